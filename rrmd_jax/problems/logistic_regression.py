"""Logistic regression: two classes, from a linear score."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rrmd_jax._util import arrays, checks, precision, programs, trees
from rrmd_jax._util.precision import widened
from rrmd_jax.kernels import Affine, Euclidean
from rrmd_jax.objectives.finite_sum import FiniteSum
from rrmd_jax.problems import inputs
from rrmd_jax.problems.base import Problem, Reformulation, ratio
from rrmd_jax.problems.poisson_counts import divergence
from rrmd_jax.rows import weights as row_weights
from rrmd_jax.rows.matrix import Entries, Matrix, as_matrix, row_term, squared
from rrmd_jax.rows.sparse import SparseMatrix


def logistic(
    A: Any, y: Any, *, l2: Any = None, intercept: bool = False, weights: Any = None
) -> Problem:
    """Fit the weights w of a logistic regression.

    f_i = log(1 + exp(−y⟨a, w⟩)) + (l2/2)‖w‖², with y = ±1. The start is 0 and the kernel
    ½‖t·w‖², where t² is the diagonal of f's Hessian there, so a column's units do not slow a run.
    L is max ‖a/t‖²/4 + l2/min t². The certificate is a duality gap or, for l2 = 0, the residual
    ‖∇f/t‖.

    Args:
        A: An n × d matrix of features, dense or sparse.
        y: The n labels: any two numbers, of which the greater stands for +1.
        l2: The weight of the penalty. The default, 1/n, is that of LIBLINEAR with C = 1.
        intercept: Whether to add a constant to the score. It is x's last entry, and has no penalty.
        weights: How often each row counts. Their sum takes the place of n in the default of `l2`.

    Examples:
        >>> import rrmd_jax as rr
        >>> problem = rr.problems.logistic([[1], [1], [1]], [0, 1, 1], l2=0)
        >>> print(rr.problems.reference(problem).x.round(4))  # log 2
        [0.6931]
    """
    if not isinstance(intercept, bool | np.bool_):
        raise TypeError(f"intercept must be a bool, got {intercept!r}.")
    inputs.require_same_rows(A=A, y=y, weights=weights)
    A = precision.fit_data("A", inputs.matrix("A", A))
    count, shares = A.shape[0], inputs.weights(weights, A.shape[:1])
    y = inputs.measured("y", y, A.shape[:1], shares, blank=None)
    if shares is not None:
        xp = jnp if checks.is_traced(shares) else np
        count = xp.sum(xp.asarray(arrays.read("weights", weights), float))
    signs = _signs(y, intercept).astype(A.dtype)
    l2 = 1 / count if l2 is None else checks.number("l2", l2, zero=True)
    matrix = as_matrix("A", _with_ones(A) if intercept else A)
    penalised = np.arange(A.shape[1] + intercept) < A.shape[1]
    penalties = jnp.asarray(l2 * penalised, matrix.dtype)
    data = matrix.rows, signs, *row_weights.column(shares)
    objective = FiniteSum(_LogisticLoss(matrix.layout, penalties), data)
    scale, smoothness = _scales(objective)
    inputs.require_in_range(scale, "A")
    kernel, start = Affine(Euclidean(), scale), jnp.zeros_like(scale)
    centring = _centring(objective) if intercept else None
    has_gap = checks.is_traced(l2) or bool(l2 > 0)
    return Logistic(objective, kernel, start, smoothness, scale, centring, has_gap)


def _signs(y: Any, intercept: bool) -> Any:
    low, high = y.min(), y.max()
    if not checks.is_traced(y):
        two = f"is a third label, beside {low:g} and {high:g}: give two classes"
        inputs.require("y", y, lambda y: (y == low) | (y == high), two)
        if low == high and (intercept or low not in (-1, 0, 1)):
            raise ValueError(f"Every label in y is {low:g}: give rows of both classes.")
    return 2 * ((y > low) | ((low == high) & (y > 0))) - 1


def _with_ones(A: Any) -> Any:
    ones = np.ones((A.shape[0], 1), A.dtype)
    if not arrays.is_sparse(A):
        return jnp.hstack([A, ones])
    from scipy import sparse

    return sparse.hstack([A, sparse.csr_array(ones)], format="csr")


class _LogisticLoss(eqx.Module):
    layout: Any
    penalties: Float[Array, " d"]

    def __call__(self, x: Array, row: tuple) -> Float[Array, ""]:
        a, sign, *weight = row
        penalty = jnp.sum(widened(self.penalties, x) * x * x) / 2
        return row_term(jax.nn.softplus(-sign * self.layout.dot(a, x)), *weight) + penalty


def _parts(objective: Any) -> tuple[Matrix, Array, Array]:
    rows, signs, *weights = objective.data
    return objective.loss.layout.matrix(rows, *weights), signs, objective.loss.penalties


@programs.jit
def _scales(objective: FiniteSum) -> tuple[Array, Array]:
    """t and L."""
    matrix, signs, penalties = _parts(objective)
    diagonal = matrix.column_means(jnp.ones_like(signs), squared) / 4 + penalties
    diagonal = jnp.where(diagonal > 0, diagonal, 1)
    widest = matrix.largest(matrix.row_sums(1 / diagonal, squared))
    return jnp.sqrt(diagonal), widest / 4 + jnp.max(penalties / diagonal)


@programs.jit
def _centring(objective: FiniteSum) -> tuple[Array, Array]:
    """The features' means, with 0 for the intercept's column, and t about those means."""
    matrix, signs, penalties = _parts(objective)
    means = matrix.column_means(jnp.ones_like(signs)).at[-1].set(0)
    squares = matrix.column_means(jnp.ones_like(signs), squared)
    is_dense = not isinstance(matrix.rows, SparseMatrix)
    if is_dense:
        variances = matrix.column_means(
            jnp.ones_like(signs), lambda rows: (rows - means[None]) ** 2
        )
    else:
        variances = squares - means**2
    # What is left of a constant column is rounding, which must not become a feature.
    noise = (4 * jnp.finfo(means.dtype).eps) ** (1 + is_dense) * squares
    diagonal = jnp.maximum(variances, noise) / 4 + penalties
    return means, jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))


class _Centred(Entries):
    """A layout whose rows have `means` taken off: sparse ones only after their product."""

    means: Float[Array, " d"]
    is_sparse: bool = eqx.field(static=True)

    def dot(self, row: Array, x: Array) -> Array:
        if self.is_sparse:
            return super().dot(row, x) - widened(self.means, x) @ x
        return super().dot(widened(row, x) - self.means, x)


class Logistic(Problem):
    _scale: Float[Array, " d"]
    _centring: tuple[Array, Array] | None  # None without an intercept
    _has_gap: bool = eqx.field(static=True)

    @property
    def certifies(self) -> str:
        return "duality gap" if self._has_gap else "residual"

    @property
    def magnitude(self) -> Array | float:
        # The gap is a square, and so is its rounding.
        return float(jnp.finfo(self.x0.dtype).eps) ** 0.5 if self._has_gap else 1

    @property
    def certificate_passes(self) -> int:
        return int(self._has_gap and self._centring is not None)

    def reformulation(self) -> Reformulation:
        # A feature with a large offset is nearly the intercept's column.
        if self._centring is None:
            return super().reformulation()
        means, scale = self._centring
        matrix, _, penalties = _parts(self.objective)
        loss = _LogisticLoss(_Centred(means, isinstance(matrix.rows, SparseMatrix)), penalties)
        other = trees.replace(
            self, objective=trees.replace(self.objective, loss=loss), _scale=scale
        )

        def shift(sign: int) -> Any:
            return lambda x: x.at[-1].add(sign * jnp.sum(means * x))

        return Reformulation(other, shift(1), shift(-1))

    def diagnosis(self) -> str | None:
        if self._has_gap:
            return None
        return (
            "The likely cause is separation: if the classes, or some of their rows, are separable "
            "by a plane, no finite weights are best. Give l2 above 0."
        )

    def raw_certificate(self, x: Array, value: Array, grad: Array) -> Float[Array, ""]:
        matrix, signs, penalties = _parts(self.objective)
        if not self._has_gap:
            return jnp.linalg.norm(grad / self._scale)
        if self._centring is None:
            return grad @ grad / (2 * penalties[0])
        # The dual point is each row's chance of being classified wrongly. With an intercept, it is
        # feasible once both classes carry the same total.
        margins, pull_back = jax.vjp(lambda x: signs * matrix.times(x), x)
        wrong, right = jax.nn.sigmoid(-margins), jax.nn.sigmoid(margins)
        plus, minus = (jnp.sum(matrix.weighted(wrong), where=side * signs > 0) for side in (1, -1))
        dual = wrong * ratio(jnp.minimum(plus, minus), jnp.where(signs > 0, plus, minus))
        gap = matrix.mean(divergence(dual, wrong) + divergence(right + (wrong - dual), right))
        slopes = (penalties * x - pull_back(matrix.weighted(dual) / len(dual))[0])[:-1]
        return gap + slopes @ slopes / (2 * penalties[0])

    def curvature(self, x: Array) -> Float[Array, " d"]:
        return widened(self._scale, x) ** 2
