"""A sparse matrix whose rows can be taken like those of any array."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Num

from rrmd_jax.backend import ragged

# Padding may multiply the stored entries of a sparse matrix by this much.
_PADDING = 3
_TILE = 32


class Sparse(eqx.Module):
    """The layout of rows that are (columns, values, slot), padded with zeros to one length.

    One full row would make that as large as a dense matrix. So the tails of the longest rows are
    kept here in tiles, and a row's slot says which tail is its own. Slot 0 is empty.
    """

    starts: Int[Array, " slots+1"]
    columns: Int[Array, "tiles w"]
    values: Num[Array, "tiles w"]
    width: int = eqx.field(static=True)

    def dot(self, row: tuple, x: Num[Array, "d *more"]) -> Num[Array, "*more"]:
        columns, values, slot = row
        x = x.astype(jnp.promote_types(x.dtype, values.dtype))
        values = jnp.expand_dims(values.astype(x.dtype), range(1, x.ndim))
        head = jnp.sum(values * x.at[columns].get(mode="promise_in_bounds"), 0, x.dtype)
        if not len(self.values):
            return head
        return head + ragged.times(*self._tail(slot), x.reshape(len(x), -1)).reshape(head.shape)

    def dense(self, row: tuple) -> Num[Array, " d"]:
        columns, values, slot = row
        dtype = jnp.uint8 if values.dtype == bool else values.dtype  # Booleans cannot be added.
        rest = jnp.zeros(self.width, dtype)
        if len(self.values):
            rest = ragged.total(*self._tail(slot), self.width, dtype)
        return rest.at[columns].add(values.astype(dtype)).astype(values.dtype)

    @property
    def slots(self) -> Int[Array, " tiles"]:
        """The slot of each tile."""
        return jnp.searchsorted(self.starts[1:], jnp.arange(len(self.values)), "right")

    def _tail(self, slot: Array) -> tuple[Array, Array, Array, Array]:
        first = self.starts[slot]
        return first[None], (self.starts[slot + 1] - first)[None], self.columns, self.values


class SparseMatrix(eqx.Module):
    """Rows, which can be taken or split over devices, and their layout, which stays whole."""

    layout: Sparse
    rows: tuple

    @classmethod
    def of(cls, matrix: Any) -> "SparseMatrix":
        """A SciPy CSR array, with its rows still on the host."""
        (n, width), lengths = matrix.shape, np.diff(matrix.indptr)
        length = int(max(1, min(lengths.max(), -(-_PADDING * matrix.nnz // n))))
        row = np.repeat(np.arange(n), lengths)
        place = np.arange(matrix.nnz) - matrix.indptr[row]
        head, long, tile = place < length, lengths > length, min(length, _TILE)
        slots = (np.cumsum(long) * long).astype(np.uint32)
        starts = np.r_[0, 0, np.cumsum(-((length - lengths[long]) // tile))]

        def laid_out(shape: tuple[int, int], chosen: np.ndarray, places: np.ndarray) -> tuple:
            columns, values = np.zeros(shape, np.uint32), np.zeros(shape, matrix.dtype)
            columns.ravel()[places], values.ravel()[places] = (
                matrix.indices[chosen],
                matrix.data[chosen],
            )
            return columns, values

        heads = laid_out((n, length), head, row[head] * length + place[head])
        places = starts[slots[row[~head]]] * tile + place[~head] - length
        tails = map(jnp.asarray, laid_out((starts[-1], tile), ~head, places))
        return cls(Sparse(jnp.asarray(starts.astype(np.int32)), *tails, width), (*heads, slots))  # pyright: ignore[reportCallIssue]

    def to_scipy(self) -> Any:
        from scipy import sparse

        layout, (columns, values, slots) = jax.device_get((self.layout, self.rows))
        owners = np.repeat(np.flatnonzero(slots), np.diff(layout.starts[1:]))
        rows = np.r_[
            np.arange(len(slots)).repeat(values.shape[1]), owners.repeat(layout.values.shape[1])
        ]
        places = rows, np.r_[columns.ravel(), layout.columns.ravel()]
        entries = np.r_[values.ravel(), layout.values.ravel()]
        matrix = sparse.csr_array((entries, places), (len(slots), layout.width))
        matrix.eliminate_zeros()
        return matrix
