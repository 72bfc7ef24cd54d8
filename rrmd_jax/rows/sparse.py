"""A sparse matrix on the device, in compressed sparse row form."""

from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from rrmd_jax.backend import fetching
from rrmd_jax.backend.products.form import Csr
from rrmd_jax.rows.stores import Store

# Places and columns are counted in 32 bits.
_MOST_INDICES = 2**31
# Whole numbers up to this are exact in float32.
_EXACT_INTEGERS = 2**24


class SparseMatrix(Store):
    csr: Csr
    given_dtype: np.dtype = eqx.field(static=True)

    @classmethod
    def of(cls, name: str, matrix: Any) -> "SparseMatrix":
        """A SciPy CSR array."""
        if max(matrix.nnz, matrix.shape[1]) >= _MOST_INDICES:
            raise ValueError(
                f"{name} has {matrix.nnz:,} entries in {matrix.shape[1]:,} columns, but a sparse "
                "matrix on a device must have fewer than 2³¹ of each: split it into several."
            )
        return cls(jax.tree.map(fetching.copied, on_host(matrix)), matrix.dtype)

    @property
    def shape(self) -> tuple[int, int]:
        return self.csr.shape

    @property
    def dtype(self) -> np.dtype:
        return jax.dtypes.canonicalize_dtype(self.given_dtype)  # pyright: ignore[reportReturnType]

    @property
    def on_device(self) -> Csr:
        return self.csr

    @property
    def is_sparse(self) -> bool:
        return True

    @property
    def entries(self) -> int:
        return self.csr.values.shape[-1]

    def given(self) -> Any:
        from scipy import sparse

        csr = jax.device_get(self.csr)
        used = slice(csr.offsets[-1])
        values = csr.values[used].astype(self.given_dtype, copy=False)
        return sparse.csr_array((values, csr.columns[used], csr.offsets), self.shape)


def on_host(matrix: Any) -> Csr:
    """A SciPy CSR array as a `Csr` of NumPy arrays."""
    columns, values = matrix.indices.astype(np.uint32), matrix.data
    if not len(values):  # XLA cannot index an empty array.
        columns, values = np.zeros(1, np.uint32), np.zeros(1, values.dtype)
    if values.dtype.kind in "biu" and max(-int(values.min()), int(values.max())) <= _EXACT_INTEGERS:
        values = values.astype(np.float32)  # Counts then take the quick kernels too.
    offsets = matrix.indptr.astype(np.uint32 if matrix.nnz < _MOST_INDICES else np.int64)
    return Csr(offsets, columns, values, matrix.shape[1], int(np.diff(offsets).max()))  # pyright: ignore[reportArgumentType]


def compressed(csr: Csr, rows: Any, capacity: int, xp: ModuleType = np) -> Csr:
    """The matrix of some rows, padded to `capacity` entries."""
    begins, lengths = csr.offsets[rows], csr.offsets[rows + 1] - csr.offsets[rows]
    offsets = xp.pad(xp.cumsum(lengths, dtype=xp.uint32), (1, 0))
    places = xp.arange(capacity, dtype=xp.uint32)
    owners = xp.searchsorted(offsets[1:-1], places, "right")
    used = places < offsets[-1]
    sources: Array = xp.where(used, begins[owners] + (places - offsets[owners]), 0)
    return Csr(offsets, csr.columns[sources], csr.values[sources], csr.width, csr.longest)
