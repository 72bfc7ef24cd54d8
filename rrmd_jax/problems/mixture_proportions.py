"""The proportions of a mixture of known components."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rrmd_jax._util import arrays, checks
from rrmd_jax._util.precision import widened
from rrmd_jax.kernels import Simplex
from rrmd_jax.objectives.finite_sum import FiniteSum
from rrmd_jax.problems import inputs
from rrmd_jax.problems.base import Problem, SimplexProblem, ratio
from rrmd_jax.rows import weights as row_weights
from rrmd_jax.rows.matrix import as_matrix, squared


def mixture(likelihoods: Any, weights: Any = None) -> Problem:
    """The most likely proportions of known components.

    f = −Σ w_i log⟨l_i, x⟩ / Σ w_i on the simplex. The kernel is `Simplex` and the start uniform.
    With M and m a row's greatest and least entry, L is the largest (w_i/mean w)(M − m)²/4Mm. That
    is infinite if a row holds a 0; relative to `BurgSimplex` it is always max w/mean w. The
    certificate is the duality gap log max_j(−∂_j f).

    Args:
        likelihoods: An n × d matrix, dense or sparse: the likelihood of observation i under
            component j.
        weights: How often each row was observed, or any multiple of that. The default is once.

    Examples:
        >>> import jax.numpy as jnp, rrmd_jax as rr
        >>> problem = rr.problems.mixture(jnp.eye(2), weights=[1, 3])
        >>> bool(problem.certificate(jnp.array([0.25, 0.75])) < 1e-6)
        True
    """
    inputs.require_same_rows(likelihoods=likelihoods, weights=weights)
    likelihoods = inputs.matrix("likelihoods", likelihoods)
    inputs.require_nonnegative("likelihoods", likelihoods, "give likelihoods, not their logarithms")
    return from_table("likelihoods", likelihoods, weights)


def from_table(name: str, table: Any, weights: Any) -> Problem:
    xp = jnp if checks.is_traced(table) else np
    top, bottom = (xp.ravel(arrays.dense(side)) for side in (table.max(axis=1), table.min(axis=1)))
    if weights is None:
        weights = np.ones(len(top), top.dtype)
    else:
        inputs.weights(weights, top.shape)
        # In their own dtype, since a checkpoint knows the problem by the bits of its data.
        weights = row_weights.normalised(inputs.shaped("weights", weights, top.shape))
    if (row := inputs.first_row((top == 0) & (weights > 0))) is not None:
        raise ValueError(f"Row {row} of {name} is all zeros, so f is infinite: drop that row.")
    # Likelihoods can be tiny. Powers of two bring each row near 1 without rounding it.
    limit = np.finfo(top.dtype).maxexp - 2
    shifts = xp.clip(xp.round(xp.log2(xp.where(top > 0, top, 1))), -limit, limit)
    factors = xp.ldexp(xp.ones_like(top), -shifts.astype(np.int32))
    table = table * factors[:, None]
    matrix = as_matrix(name, table.tocsr() if arrays.is_sparse(table) else table)
    objective = FiniteSum(_MixtureLoss(matrix.layout), (matrix.rows, jnp.asarray(weights), shifts))

    share = jnp.asarray(bottom / xp.where(top > 0, top, 1))
    spreads = ratio((1 - share) ** 2, 4 * share, jnp.inf)
    smoothness = jnp.max(jnp.where(weights > 0, weights * spreads, 0))
    x0 = jnp.full(table.shape[1], 1 / table.shape[1], smoothness.dtype)
    return Mixture(objective, Simplex(), x0, smoothness)


class _MixtureLoss(eqx.Module):
    layout: Any

    def __call__(self, x: Array, row: tuple) -> Float[Array, ""]:
        likelihoods, weight, shift = row
        total = self.layout.dot(likelihoods, x)
        # The derivative by a weight of 0 needs that row's logarithm, so it is kept if it is safe.
        total = jnp.where((weight > 0) | (total > jnp.finfo(total.dtype).tiny ** 0.3), total, 1)
        return -row_weights.applied(jnp.log(total) + widened(shift, x) * float(np.log(2)), weight)


class Mixture(SimplexProblem):
    @property
    def multiplier(self) -> int:
        return 1

    def curvature(self, x: Array) -> Float[Array, " d"]:
        rows, weights, _ = self.objective.data
        matrix = self.objective.loss.layout.matrix(rows)  # pyright: ignore[reportFunctionMemberAccess]
        return matrix.column_means(ratio(weights, matrix.times(x) ** 2), squared)
