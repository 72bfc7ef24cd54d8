"""A problem's matrix, stored so that a `FiniteSum` can take its rows one by one."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from rrmd_jax._util import arrays
from rrmd_jax.objectives.sparse_rows import Sparse, SparseMatrix
from rrmd_jax.problems.base import widened


class Dense(eqx.Module):
    """The layout of rows as they are."""

    def dot(self, row: Array, x: Array) -> Array:
        return widened(row, x) @ x


def same(entry: Array) -> Array:
    return entry


def squared(entry: Array) -> Array:
    """|entry|², with a derivative at 0."""
    return entry.real**2 + entry.imag**2 if jnp.iscomplexobj(entry) else entry**2


class Matrix(eqx.Module):
    """The rows, which go into a `FiniteSum`'s data, and their layout, which goes into its loss.

    The rows' `weights` have mean 1. A function `of` is applied to each entry first. Unless the
    matrix is dense, it is `same` or `squared`.
    """

    layout: Any
    rows: PyTree
    weights: Array | None = None

    @property
    def dtype(self) -> np.dtype:
        return self.rows.dtype

    def weighted(self, by_row: Any) -> Array:
        return by_row if self.weights is None else self.weights * by_row

    def mean(self, by_row: Array) -> Array:
        return jnp.mean(self.weighted(by_row))

    def largest(self, by_row: Array) -> Array:
        """The greatest weighted value among the terms of f."""
        return jnp.max(self.weighted(by_row).reshape(len(by_row), -1).mean(1))

    def times(self, x: Array) -> Array:
        """Ax."""
        with jax.default_matmul_precision("highest"):
            return jax.vmap(self.layout.dot, (0, None))(self.rows, x)

    def column_means(self, factors: Array, of: Callable = same) -> Array:
        """The weighted mean over i of factors_i · of(A_ij)."""
        return self.column_sums(self.weighted(factors) / factors.size, of)

    def column_sums(self, factors: Array, of: Callable) -> Array:
        return jnp.sum(factors[:, None] * of(self.rows), axis=0)

    def row_sums(self, factors: Array, of: Callable = same) -> Array:
        """Σ_j of(A_ij) · factors_j."""
        return jnp.sum(of(self.rows) * factors[None], 1)

    def row_maxima(self, factors: Array) -> Array:
        """max_j A_ij · factors_j or a bound on it, where none of these is negative."""
        return jnp.max(self.rows * factors[None], 1)


class _SparseRows(Matrix):
    @property
    def dtype(self) -> np.dtype:
        return self.layout.values.dtype

    def column_sums(self, factors: Array, of: Callable) -> Array:
        (columns, values, slots), rest = self.rows, self.layout
        heads = factors[:, None] * of(values)
        tails = jax.ops.segment_sum(factors, slots, len(rest.starts))[rest.slots, None]
        total = jnp.zeros(rest.width, heads.dtype).at[columns].add(heads)
        return total.at[rest.columns].add(tails * of(rest.values))

    def row_sums(self, factors: Array, of: Callable = same) -> Array:
        heads, terms, tails = self._terms(factors, of)
        return heads.sum(1) + tails.add(terms.sum(1))[self.rows[2]]

    def row_maxima(self, factors: Array) -> Array:
        heads, terms, tails = self._terms(factors, same)
        return jnp.maximum(heads.max(1), tails.max(terms.max(1))[self.rows[2]])

    def _terms(self, factors: Array, of: Callable) -> tuple[Array, Array, Any]:
        (columns, values, _), rest = self.rows, self.layout
        heads, terms = of(values) * factors[columns], of(rest.values) * factors[rest.columns]
        return heads, terms, jnp.zeros(len(rest.starts), heads.dtype).at[rest.slots]


def matrix_of(layout: Any, rows: PyTree, weights: Array | None = None) -> Matrix:
    """The matrix whose parts a problem's objective holds."""
    kind = _SparseRows if isinstance(layout, Sparse) else getattr(layout, "whole", Matrix)
    return kind(layout, rows, weights)


def as_matrix(array: Any) -> Matrix:
    """The result of `inputs.matrix` on the device, in memory proportional to its entries."""
    if not arrays.is_sparse(array):
        return Matrix(Dense(), jnp.asarray(array))
    sparse = SparseMatrix.of(array)
    return _SparseRows(sparse.layout, tuple(map(jnp.asarray, sparse.rows)))


def with_weights(data: tuple, weights: Any) -> tuple:
    """A problem's data. Its weights lie there, so that its loss and data are all of it."""
    return data if weights is None else (*data, jnp.asarray(weights, float))


def row_term(losses: Array, weights: Array | None = None) -> Array:
    """A row's term of f, from the loss of each of its measurements."""
    losses = losses if weights is None else weights.astype(losses.dtype) * losses
    return losses.mean() if losses.ndim else losses
