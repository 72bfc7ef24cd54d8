"""Problems on the simplex: portfolios, mixtures and designs of experiments."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rrmd_jax import checks
from rrmd_jax.finite_sum import FiniteSum
from rrmd_jax.kernels import BurgSimplex, Kernel, Simplex
from rrmd_jax.problems import inputs
from rrmd_jax.problems.base import Problem, ratio, widened
from rrmd_jax.problems.matrix import Layout, Matrix, as_matrix, squared


def portfolio(R: Any) -> Problem:
    """The constantly rebalanced portfolio that grew most, in hindsight.

    f_i = −log⟨r_i, x⟩ on the simplex, so the final wealth is exp(−n·f). The kernel, the start, L
    and the duality gap are those of `mixture`.

    Args:
        R: Price relatives, each a closing price over the one before: a row a period, a column an
            asset.

    Examples:
        >>> import jax.numpy as jnp, rrmd_jax as rr
        >>> problem = rr.problems.portfolio([[1, 2], [1, 0.5]])
        >>> print(f"{jnp.exp(-2 * problem.objective.value(problem.x0)):.3f}")
        1.125
    """
    R = inputs.matrix("R", R)
    inputs.require_nonnegative("R", R, "give price relatives, which are returns plus 1")
    return _mixture("R", R, None)


def mixture(likelihoods: Any, weights: Any = None) -> Problem:
    """The most likely proportions of known components.

    f = −Σ w_i log⟨l_i, x⟩ / Σ w_i on the simplex. The kernel is `Simplex` and the start uniform.
    With M and m a row's greatest and least entry, L is the largest (w_i/mean w)(M − m)²/4Mm. That
    is infinite if a row holds a 0; relative to `BurgSimplex` it is always max w/mean w. The
    certificate is the duality gap log max_j(−∂_j f).

    Args:
        likelihoods: An n × d matrix, dense or SciPy sparse: the likelihood of observation i under
            component j.
        weights: How often each row was observed, or any multiple of that. The default is once.

    Examples:
        >>> import jax.numpy as jnp, rrmd_jax as rr
        >>> problem = rr.problems.mixture(jnp.eye(2), weights=[1, 3])
        >>> bool(problem.certificate(jnp.array([0.25, 0.75])) < 1e-6)
        True
    """
    likelihoods = inputs.matrix("likelihoods", likelihoods)
    inputs.require_nonnegative("likelihoods", likelihoods, "give likelihoods, not their logarithms")
    if weights is not None:
        weights = inputs.vector("weights", weights, likelihoods.shape[0])
        inputs.require_nonnegative("weights", weights, "it says how often its row was observed")
        if inputs.first_row((weights == 0).all()) is not None:
            raise ValueError("weights are all zeros: give some row a positive weight.")
        weights = weights / weights.max()
        weights = weights / weights.mean()
    return _mixture("likelihoods", likelihoods, weights)


def d_optimal(A: Any) -> Problem:
    """The share of trials to give each candidate experiment, for the least confidence ellipsoid.

    f = −log det Σ x_i a_i a_iᵀ on the simplex. It is no sum over the candidates, so n = 1 and an
    epoch is one step. The kernel is `BurgSimplex`, with L = 1, and the start is uniform. The
    certificate is the duality gap p·log(max_i(−∂_i f)/p).

    Args:
        A: The candidates' p regressors, a row each. The columns must be independent.

    Examples:
        >>> import jax.numpy as jnp, rrmd_jax as rr
        >>> line = rr.problems.d_optimal([[1, -1], [1, 0], [1, 1]])
        >>> bool(line.certificate(jnp.array([0.5, 0.0, 0.5])) < 1e-6)
        True
    """
    A = inputs.matrix("A", A.toarray() if inputs.is_sparse(A) else A)
    xp = jnp if checks.is_traced(A) else np
    units = xp.abs(A).max(axis=0)
    A = A / xp.where(units > 0, units, 1)[None]
    if xp is np and (rank := np.linalg.matrix_rank(A)) < A.shape[1]:
        raise ValueError(
            f"The {A.shape[1]} columns of A have rank {rank}, so every design is singular: drop "
            "the columns that depend on others, or add candidate rows."
        )
    # An orthonormal basis changes f by a constant, and spares it the square of A's condition.
    basis, triangle = xp.linalg.qr(A)
    offset = -2 * (xp.log(units).sum() + xp.log(xp.abs(xp.diagonal(triangle))).sum())
    objective = FiniteSum(_design_loss, (basis[None], xp.reshape(offset, 1)))
    x0 = jnp.full(len(A), 1 / len(A), objective.data[0].dtype)
    return Design(objective, BurgSimplex(), x0, jnp.ones((), x0.dtype))


def _mixture(name: str, table: Any, weights: Any) -> Problem:
    xp = jnp if checks.is_traced(table) else np
    top, bottom = (
        xp.ravel(side.toarray() if inputs.is_sparse(side) else side)
        for side in (table.max(axis=1), table.min(axis=1))
    )
    weights = np.ones(len(top), top.dtype) if weights is None else weights
    if (row := inputs.first_row((top == 0) & (weights > 0))) is not None:
        raise ValueError(f"Row {row} of {name} is all zeros, so f is infinite: drop that row.")
    # Likelihoods can be tiny. Powers of two bring each row near 1 without rounding it.
    limit = np.finfo(top.dtype).maxexp - 2
    shifts = xp.clip(xp.round(xp.log2(xp.where(top > 0, top, 1))), -limit, limit)
    factors = xp.ldexp(xp.ones_like(top), -shifts.astype(np.int32))
    table = table * factors[:, None]
    matrix = as_matrix(table.tocsr() if inputs.is_sparse(table) else table)
    objective = FiniteSum(_Loss(matrix.layout), (matrix.rows, weights, shifts))

    share = jnp.asarray(bottom / xp.where(top > 0, top, 1))
    spreads = ratio((1 - share) ** 2, 4 * share, jnp.inf)
    smoothness = jnp.max(jnp.where(weights > 0, weights * spreads, 0))
    x0 = jnp.full(table.shape[1], 1 / table.shape[1], smoothness.dtype)
    return Mixture(objective, Simplex(), x0, smoothness)


class _Loss(eqx.Module):
    layout: Layout

    def __call__(self, x: Array, row: tuple) -> Float[Array, ""]:
        likelihoods, weight, shift = row
        total = jnp.where(weight > 0, self.layout.dot(likelihoods, x), 1)
        return -weight * (jnp.log(total) + widened(shift, x) * float(np.log(2)))


def _design_loss(x: Array, row: tuple) -> Float[Array, ""]:
    basis, offset = row
    factor = jnp.linalg.cholesky(widened(basis, x).T @ (x[:, None] * basis))
    return offset - 2 * jnp.sum(jnp.log(jnp.diagonal(factor)))


class OnSimplex(Problem):
    """An f for which f(cx) = f(x) − m log c. So the multiplier is known beforehand: it is m."""

    @property
    def _nonnegative(self) -> bool:
        return True

    @property
    def _quick_kernel(self) -> Kernel:
        return Simplex()

    @property
    def _magnitude(self) -> Array | float:
        return self._multiplier

    def _certificate(self, x: Array) -> Float[Array, ""]:
        m = self._multiplier
        gap = m * jnp.log(-jnp.min(self.objective.grad(x)) / m)
        on_simplex = jnp.abs(jnp.sum(x) - 1) <= float(np.finfo(np.float32).eps) ** 0.5
        return jnp.where(on_simplex, gap, jnp.nan)


class Mixture(OnSimplex):
    @property
    def _multiplier(self) -> int:
        return 1

    def _curvature(self, x: Array) -> Float[Array, " d"]:
        rows, weights, _ = self.objective.data
        matrix = Matrix(self.objective.loss.layout, rows)  # pyright: ignore[reportFunctionMemberAccess]
        return matrix.column_means(ratio(weights, matrix.times(x) ** 2), squared)


class Design(OnSimplex):
    @property
    def _multiplier(self) -> int:
        return self.objective.data[0].shape[-1]

    def _curvature(self, x: Array) -> Float[Array, " d"]:
        return self.objective.grad(x) ** 2
