"""Dense, sparse or operator rows as one matrix, for sums over all of it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from rrmd_jax._util import arrays, trees
from rrmd_jax._util.precision import widened
from rrmd_jax.backend import fetching
from rrmd_jax.rows import in_place
from rrmd_jax.rows import weights as row_weights
from rrmd_jax.rows.chosen import Chosen
from rrmd_jax.rows.sparse import SparseMatrix


class Entries(eqx.Module):
    """The layout of rows that a loss sees as arrays of their entries, be they dense or sparse."""

    def dot(self, row: Array, x: Array) -> Array:
        return widened(row, x) @ x

    def matrix(self, rows: Any, weights: Array | None = None) -> "Matrix":
        return (_SparseRows if isinstance(rows, SparseMatrix) else Matrix)(self, rows, weights)


def same(entry: Array) -> Array:
    return entry


def squared(entry: Array) -> Array:
    """|entry|², with a derivative at 0."""
    return entry.real**2 + entry.imag**2 if jnp.iscomplexobj(entry) else entry**2


class Matrix(eqx.Module):
    """The rows, which go into a `FiniteSum`'s data, and their layout, which goes into its loss.

    A layout has `dot(row, x)`, and `matrix(rows, weights)` to put the two together again. A
    function `of` is applied to each entry first. Unless the matrix is dense, it is `same` or
    `squared`.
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
            products = jax.vmap(lambda row: self.layout.dot(row, x))
            return in_place.where_possible(lambda call: call(products, self._all(same)))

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

    def _all(self, of: Callable) -> Chosen:
        rows = of(self.rows)
        return Chosen(rows, jnp.uint32(0), None, len(rows), rows.dtype)


class _SparseRows(Matrix):
    def column_sums(self, factors: Array, of: Callable) -> Array:
        rows = self._all(of)
        return rows.transposed(factors[None].astype(jnp.result_type(factors, rows.dtype)))[0]

    def row_sums(self, factors: Array, of: Callable = same) -> Array:
        rows = self._all(of)
        return rows.times(factors[None].astype(jnp.result_type(factors, rows.dtype)))[0]

    def row_maxima(self, factors: Array) -> Array:
        csr, n = self.rows.csr, self.rows.shape[0]
        lengths = jnp.diff(csr.offsets).astype(jnp.int32)
        owners = jnp.repeat(jnp.arange(n), lengths, total_repeat_length=len(csr.values))
        terms = csr.values * factors[csr.columns]
        return jnp.zeros(n, terms.dtype).at[owners].max(terms, indices_are_sorted=True)

    def _all(self, of: Callable) -> Chosen:
        csr = trees.replace(self.rows.csr, values=of(self.rows.csr.values))
        return Chosen(csr, jnp.uint32(0), None, csr.shape[0], csr.values.dtype)


def as_matrix(name: str, array: Any) -> Matrix:
    """A NumPy, JAX or CSR array on the device, in memory proportional to its entries."""
    if arrays.is_sparse(array):
        return Entries().matrix(SparseMatrix.of(name, array))
    return Entries().matrix(array if isinstance(array, jax.Array) else fetching.copied(array))


def row_term(losses: Array, weights: Array | None = None) -> Array:
    """A row's term of f, from the loss of each of its measurements."""
    losses = row_weights.applied(losses, weights)
    return losses.mean() if losses.ndim else losses
