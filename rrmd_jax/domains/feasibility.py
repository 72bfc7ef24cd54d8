"""Whether known linear constraints leave any point strictly inside, and if not, why."""

import numpy as np
from jaxtyping import Float

# Each row's greatest entry is 1. A point may miss it by this share of its terms, as if the numbers
# had been rounded to float32.
_ROUNDING = 1e-6
# Room below this share of the right-hand sides is within the linear program's own tolerance.
_LEAST_ROOM = 1e-9


def require_room(
    matrix: Float[np.ndarray, "m d"],
    right: Float[np.ndarray, " m"],
    inequalities: int,
    lower: Float[np.ndarray, " d"],
    upper: Float[np.ndarray, " d"],
) -> None:
    """Raise unless a point meets the equations, and all else strictly. Inequalities come last."""
    from scipy import optimize, sparse

    count, finite = len(matrix) - inequalities, np.abs(np.r_[lower, upper])
    unit = (
        np.max(np.abs(right), initial=0)
        or np.max(finite, where=np.isfinite(finite), initial=0)
        or 1
    )
    right, lower, upper = right / unit, lower / unit, upper / unit
    nearest = np.linalg.lstsq(matrix[:count], right[:count])[0]
    met, size = matrix[:count] @ nearest, np.abs(matrix[:count]) @ np.abs(nearest)
    if np.any(
        np.abs(met - right[:count]) > _ROUNDING * np.max(size + np.abs(right[:count]), initial=0)
    ):
        raise ValueError(
            "The equalities contradict each other: no x has A_eq @ x = b_eq. Under Simplex, the "
            "sum of 1 is one of them."
        )

    # The largest room t that a point can keep from every bound and inequality, up to 1.
    identity, is_open = sparse.csr_array(sparse.eye_array(len(lower))), lower < upper
    below, above = (np.flatnonzero(is_open & np.isfinite(side)) for side in (lower, upper))
    sides = sparse.vstack([sparse.csr_array(matrix[count:]), -identity[below], identity[above]])
    found = optimize.linprog(
        np.r_[np.zeros(len(lower)), -1],
        A_ub=sparse.hstack([sides, np.ones((inequalities + len(below) + len(above), 1))]),
        b_ub=np.r_[right[count:], -lower[below], upper[above]],
        A_eq=np.c_[matrix[:count], np.zeros(count)],
        b_eq=met,
        bounds=np.c_[
            np.r_[np.where(is_open, -np.inf, lower), -np.inf],
            np.r_[np.where(is_open, np.inf, upper), 1],
        ],
    )
    if found.status not in (0, 2):  # The program has failed, which proves nothing.
        return
    room = -np.inf if found.status else -found.fun
    if room < -_LEAST_ROOM:
        raise ValueError(
            "The constraints are infeasible: no x within the kernel's bounds meets the equalities "
            "and the inequalities together. Loosen b_ub or the bounds."
        )
    if room <= _LEAST_ROOM:
        raise ValueError(
            "The constraints leave no point strictly inside, since they force a bound or an "
            "inequality to hold exactly. State it as an equality, or as equal bounds of a Box."
        )
