"""Poisson counts with a linear mean."""

import warnings
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rrmd_jax._util import arrays, checks, precision, programs
from rrmd_jax._util.precision import widened
from rrmd_jax.domains.base import Domain
from rrmd_jax.domains.box import Orthant
from rrmd_jax.kernels import Burg
from rrmd_jax.objectives.finite_sum import FiniteSum
from rrmd_jax.problems import inputs, operators
from rrmd_jax.problems.base import Problem, Reformulation, ratio
from rrmd_jax.rows import weights as row_weights
from rrmd_jax.rows.matrix import Matrix, as_matrix, row_term, squared


def poisson(
    A: Any,
    b: Any,
    *,
    background: Any = None,
    form: Literal["likelihood", "printed"] = "likelihood",
    weights: Any = None,
    shape: Any = None,
    views: Any = None,
) -> Problem:
    """Recover x ≥ 0 from counts b ~ Poisson(Ax + background).

    With m = ⟨a, x⟩ + background, f_i = m − b + b log(b/m). The start gives every column an equal
    share of the counts, and the kernel is `Burg` with σ = 1/x0², so the units of a column change
    only those of its unknown. L is the largest count, and the certificate is a duality gap.

    Args:
        A: An n × d matrix without negative entries: an array, or any sparse matrix, which
            stays sparse. Or an [operator](operators.md): a linear function `A(x, view)`, or a
            list with a function of x for each view.
        b: The n counts, or an array of them for each view. Zeros and fractions are allowed.
        background: Known mean counts that x does not cause: one number, or one for each count.
        form: "printed" swaps the arguments of the divergence, as the paper's formula does:
            f_i = m log(m/b) − m + b, which needs b > 0.
        weights: How often each count or each view enters f. Where it is 0, b may hold anything.
        shape: For an operator, the shape of x.
        views: For an operator, what tells its views apart, such as angles: a pytree of arrays with
            the views along the first axis. The default is 0, 1, ….

    Examples:
        >>> import jax.numpy as jnp, rrmd_jax as rr
        >>> problem = rr.problems.poisson([[1, 0], [0, 0], [1, 1]], [0, 0, 3])
        >>> print(f"{problem.objective.value(jnp.ones(2)):.6f}")
        0.405465
        >>> bool(problem.certificate(jnp.array([0.0, 3.0])) < 1e-6)
        True
    """
    if form not in ("likelihood", "printed"):
        raise ValueError(f"form must be 'likelihood' or 'printed', got {form!r}.")
    inputs.require_same_rows(A=A, b=b, background=background, weights=weights)
    if operators.is_operator(A, shape, views):
        matrix = operators.for_counts(operators.read(A, b, shape, views, complex_ok=False))
        dark = matrix.row_sums(jnp.ones(matrix.layout.shape)) <= 0
    else:
        A = precision.fit_data("A", inputs.matrix("A", A))
        inputs.require_nonnegative("A", A, "a mean count can only grow with x")
        matrix, dark = as_matrix("A", A), A.sum(axis=1) == 0
    weights = inputs.weights(weights, dark.shape)
    counts = inputs.measured("b", b, dark.shape, weights, blank=int(form == "printed"))
    b = precision.fit_data("b", counts)
    inputs.require_nonnegative("b", b, "give raw counts, and what you subtracted as background")
    if form == "printed":
        inputs.require("b", b, lambda b: b > 0, "has no logarithm: use form='likelihood'")
    if background is not None:
        if not isinstance(background, list | tuple) and not np.shape(background):
            background = inputs.numbers("background", background)
            background = background + np.zeros(b.shape, background.dtype)
        given = inputs.measured("background", background, b.shape, weights)
        background = precision.fit("background", given)
        _warn_if_blurred(counts - given, b - background)
        inputs.require_nonnegative("background", background, "it is a mean count")
        dark = dark & (background == 0)
    _require_a_cause(b, dark if weights is None else dark & (weights != 0))

    loss = _CountLoss(matrix.layout, form == "printed")
    objective = FiniteSum(loss, (matrix.rows, b, background, *row_weights.column(weights)))
    x0, sigma, smoothness, *sums = _scales(objective)
    inputs.require_in_range((x0, sigma), "A and b")
    return Poisson(objective, Burg(sigma), x0, smoothness, *sums)


def _require_a_cause(b: Any, dark: Any) -> None:
    if (first := inputs.first_row(dark & (b > 0))) is not None:
        index = np.unravel_index(first, b.shape)
        where = f"row {first} of A is all zeros" if b.ndim == 1 else "A is 0 there for every x"
        raise ValueError(
            f"Nothing can cause the count {arrays.entry('b', index)} = {b[index]:g}, since "
            f"{where}: drop that row, give it weight 0, or give a background."
        )


def _warn_if_blurred(signal: Any, rounded: Any) -> None:
    if checks.is_traced(rounded) or rounded.dtype == signal.dtype:
        return
    if 0 < np.abs(signal).max() < 100 * np.abs(rounded - signal).max():
        warnings.warn(
            f"b exceeds background by too little for {rounded.dtype} to keep the difference: "
            "enable jax_enable_x64.",
            RuntimeWarning,
            stacklevel=3,
        )


class _CountLoss(eqx.Module):
    layout: Any
    printed: bool = eqx.field(static=True)

    def __call__(self, x: Array, row: tuple) -> Float[Array, ""]:
        a, count, background, *weight = row
        mean = self.layout.dot(a, x)
        mean = mean if background is None else mean + background
        mean, count = widened(mean, count), widened(count, mean)
        losses = divergence(mean, count) if self.printed else divergence(count, mean)
        return row_term(losses, *weight)


@jax.custom_jvp
def divergence(u: Array, v: Array) -> Array:
    """u log(u/v) − u + v. Written so, it would lose as many digits as a large count has."""
    safe = jnp.where(u == 0, 1, u)
    t = (v - u) / safe
    # One logarithm serves every size, since each is slow. The root of the ratio cannot overflow.
    near = jnp.abs(t) < 0.5
    root = jnp.sqrt(jnp.maximum(safe, v)) / jnp.sqrt(jnp.minimum(safe, v))
    logarithm = jnp.where(near, 1, 2 * jnp.sign(t)) * jnp.log1p(jnp.where(near, t, root - 1))
    # With s = t/(2 + t), t − log(1 + t) = s·t − 2(s³/3 + s⁵/5 + …).
    s = t / (2 + t)
    series = s * t - 2 * s**3 * jnp.polyval(1 / jnp.arange(15, 1, -2, dtype=s.dtype), s * s)
    value = jnp.where(jnp.abs(t) < 0.125, u * series, (v - u) - u * logarithm)
    return jnp.where(u == 0, v, value)


def _by_first(tangent: Array, _: Array, u: Array, v: Array) -> Array:
    return tangent * jnp.log(jnp.where(u == 0, 1, u) / jnp.where(u == 0, 1, v))


def _by_second(tangent: Array, _: Array, u: Array, v: Array) -> Array:
    return tangent * jnp.where(u == 0, 1, (v - u) / jnp.where(u == 0, 1, v))


divergence.defjvps(_by_first, _by_second)


def _parts(objective: Any) -> tuple[Matrix, Array, Array | float]:
    rows, b, background, *weights = objective.data
    return (
        objective.loss.layout.matrix(rows, *weights),
        b,
        0.0 if background is None else background,
    )


@programs.jit
def _scales(objective: Any) -> tuple[Array, ...]:
    """The start, Burg's σ, L, and the means of the columns, of the counts and of the background."""
    matrix, b, background = _parts(objective)
    sensitivity = columns = matrix.column_means(jnp.ones_like(b))
    # A column of zeros has no scale of its own, and its unknown never moves.
    largest = jnp.max(sensitivity)
    sensitivity = jnp.where(sensitivity > 0, sensitivity, jnp.where(largest > 0, largest, 1))
    signal = matrix.mean(jnp.maximum(b - background, 0))
    x0 = jnp.where(signal > 0, signal, 1 / b.size) / (sensitivity.size * sensitivity)
    smoothness = matrix.largest(matrix.row_maxima(x0) / 2 if objective.loss.printed else b)
    return x0, 1 / x0**2, smoothness, columns, matrix.mean(b), matrix.mean(background + 0 * b)


class Poisson(Problem):
    _sensitivity: Float[Array, "..."]
    _counts: Float[Array, ""]
    _background: Float[Array, ""]

    @property
    def domain(self) -> Domain:
        return Orthant()

    @property
    def magnitude(self) -> Array | float:
        return jnp.where(self._counts > 0, self._counts, 1 / self.objective.size)

    def reformulation(self) -> Reformulation:
        # Any value of an unknown that no row sees is as good, and 0 claims the least.
        return Reformulation(self, lambda x: x, lambda x: jnp.where(self._sensitivity > 0, x, 0))

    def raw_certificate(self, x: Array, value: Array, grad: Array) -> Float[Array, ""]:
        # f ≥ 0, which is the better bound where the counts can be fitted exactly.
        return jnp.minimum(self._gap(x, grad), value)

    def _gap(self, x: Array, grad: Array) -> Float[Array, ""]:
        """The gap to x's own dual point, moved just far enough to be feasible."""
        sensitivity = self._sensitivity
        excess = jnp.max(ratio(-grad, sensitivity), initial=0)
        slack = jnp.vdot(x, jnp.maximum(grad + excess * sensitivity, 0))
        if self.objective.loss.printed:  # pyright: ignore[reportFunctionMemberAccess]
            mean = jnp.vdot(x, sensitivity) + self._background
            return slack + mean * (jnp.expm1(excess) - excess)
        return (slack + self._counts * divergence(1 + excess, jnp.ones_like(excess))) / (1 + excess)

    def curvature(self, x: Array) -> Float[Array, " d"]:
        matrix, b, background = _parts(self.objective)
        inverse = ratio(1, matrix.times(x) + background)
        printed = self.objective.loss.printed  # pyright: ignore[reportFunctionMemberAccess]
        return matrix.column_means(inverse if printed else b * inverse * inverse, squared)
