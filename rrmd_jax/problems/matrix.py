"""A dense or sparse matrix, stored so that a `FiniteSum` can take its rows one by one."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int, PyTree

from rrmd_jax._util import arrays
from rrmd_jax.problems.base import widened

# Padding may multiply the stored entries of a sparse matrix by this much.
_PADDING = 3


class Dense(eqx.Module):
    """Rows as they are."""

    def dot(self, row: Array, x: Array) -> Array:
        return widened(row, x) @ x

    def column_sums(self, rows: Array, weights: Array, of: Callable) -> Array:
        return jnp.sum(weights[:, None] * of(rows), axis=0)

    def row_reduce(self, rows: Array, factors: Array, of: Callable, reduce: str) -> Array:
        terms = of(rows) * factors[None]
        return terms.sum(1) if reduce == "add" else terms.max(1)


class Sparse(eqx.Module):
    """Rows as (columns, values, slot), padded with zeros to one length.

    One full row would make that as large as a dense matrix. So the tails of the longest rows are
    kept here, and a row's slot says which tail is its own. Slot 0 is empty.
    """

    slots: Int[Array, " tails"]
    columns: Int[Array, " tails"]
    values: Inexact[Array, " tails"]
    slot_count: int = eqx.field(static=True)
    width: int = eqx.field(static=True)

    def dot(self, row: tuple, x: Array) -> Array:
        columns, values, slot = row
        head = jnp.sum(widened(values, x) * x.at[columns].get(mode="promise_in_bounds"))
        if self.slot_count == 1:
            return head
        # The tails do not depend on the row, so a batch computes them once.
        terms = widened(self.values, x) * x[self.columns]
        return head + jax.ops.segment_sum(terms, self.slots, self.slot_count, True)[slot]

    def column_sums(self, rows: tuple, weights: Array, of: Callable) -> Array:
        columns, values, slots = rows
        heads = weights[:, None] * of(values)
        tails = jax.ops.segment_sum(weights, slots, self.slot_count)[self.slots] * of(self.values)
        return jnp.zeros(self.width, heads.dtype).at[columns].add(heads).at[self.columns].add(tails)

    def row_reduce(self, rows: tuple, factors: Array, of: Callable, reduce: str) -> Array:
        columns, values, slots = rows
        heads, terms = of(values) * factors[columns], of(self.values) * factors[self.columns]
        tails = jnp.zeros(self.slot_count, heads.dtype).at[self.slots]
        if reduce == "add":
            return heads.sum(1) + tails.add(terms)[slots]
        return jnp.maximum(heads.max(1), tails.max(terms)[slots])


Layout = Dense | Sparse


class Matrix(eqx.Module):
    """The rows, which go into a `FiniteSum`'s data, and their layout, which goes into its loss.

    A function `of` is applied to each entry first, and must map 0 to 0.
    """

    layout: Layout
    rows: PyTree

    @property
    def dtype(self) -> np.dtype:
        return (self.rows if isinstance(self.layout, Dense) else self.layout.values).dtype

    def times(self, x: Array) -> Array:
        """Ax."""
        with jax.default_matmul_precision("highest"):
            return jax.vmap(self.layout.dot, (0, None))(self.rows, x)

    def column_means(self, weights: Array, of: Callable = lambda entry: entry) -> Array:
        """(1/n) Σ_i weights_i · of(A_ij)."""
        return self.layout.column_sums(self.rows, weights / len(weights), of)

    def row_sums(self, factors: Array, of: Callable = lambda entry: entry) -> Array:
        """Σ_j of(A_ij) · factors_j."""
        return self.layout.row_reduce(self.rows, factors, of, "add")

    def row_maxima(self, factors: Array) -> Array:
        """max_j A_ij · factors_j, where none of these is negative."""
        return self.layout.row_reduce(self.rows, factors, lambda entry: entry, "max")


def as_matrix(array: Any) -> Matrix:
    """The result of `inputs.matrix` on the device, in memory proportional to its entries."""
    if not arrays.is_sparse(array):
        return Matrix(Dense(), jnp.asarray(array))
    (n, width), lengths = array.shape, np.diff(array.indptr)
    length = max(1, min(lengths.max(), -(-_PADDING * array.nnz // n)))
    row = np.repeat(np.arange(n), lengths)
    place = np.arange(array.nnz) - array.indptr[row]
    head, long = place < length, lengths > length
    columns, values = np.zeros((n, length), np.uint32), np.zeros((n, length), array.dtype)
    columns[row[head], place[head]] = array.indices[head]
    values[row[head], place[head]] = array.data[head]
    slots = (np.cumsum(long) * long).astype(np.uint32)
    tails = slots[row[~head]], array.indices[~head].astype(np.uint32), array.data[~head]
    layout = Sparse(*map(jnp.asarray, tails), int(long.sum()) + 1, width)  # pyright: ignore[reportCallIssue]
    return Matrix(layout, tuple(map(jnp.asarray, (columns, values, slots))))


def squared(entry: Array) -> Array:
    """|entry|², with a derivative at 0."""
    return entry.real**2 + entry.imag**2 if jnp.iscomplexobj(entry) else entry**2
