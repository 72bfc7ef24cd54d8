"""Mirror descent as a plain NumPy loop in double precision, sharing no code with the library."""

import numpy as np
from scipy import optimize, special


def power_inverse(p, r):
    size = np.linalg.norm(p)
    if size == 0:
        return p
    return p / size * optimize.brentq(lambda t: t ** (r + 1) + t - size, 0, size, xtol=1e-300)


def power(r):
    return lambda x: (np.linalg.norm(x) ** r + 1) * x, lambda p: power_inverse(p, r)


MAPS = {
    "euclidean": (lambda x: x, lambda p: p),
    "shannon": (np.log, np.exp),
    "burg": (lambda x: 2 * x - 1 / x, lambda p: (p + np.sqrt(p**2 + 8)) / 4),
    "fermi_dirac": (special.logit, special.expit),
    "quartic": power(2),
    "power": power(0.7),
    "cosh": (np.sinh, np.arcsinh),
    "simplex": (np.log, special.softmax),
}


def row_gradients(x, A, b):
    """Of ½|⟨a, x⟩ − b|²."""
    return (A @ x - b)[:, None] * A.conj()


def objective(x, A, b):
    return np.mean(np.abs(A @ x - b) ** 2) / 2


def run(maps, A, b, x, rows_by_epoch, steps, batch_size, momentum=0.0, variance_reduction=False):
    """The start and each epoch's last point."""
    A, b, x = (np.asarray(v).astype(np.promote_types(v.dtype, float)) for v in (A, b, x))
    mirror, inverse = maps
    dual, velocity, path = mirror(x), 0, [x]
    batch_size = min(batch_size, len(b))
    for rows, step in zip(np.asarray(rows_by_epoch), steps, strict=True):
        at_anchor = row_gradients(x, A, b)
        correction = (at_anchor.mean(0) - at_anchor) * variance_reduction
        for start in range(0, len(rows), batch_size):
            batch = rows[start : start + batch_size]
            gradients = row_gradients(x, A[batch], b[batch]) + correction[batch]
            velocity = momentum * velocity + step * gradients.sum(0) / batch_size
            dual = dual - velocity
            x = inverse(dual)
        path.append(x)
    return np.array(path)
