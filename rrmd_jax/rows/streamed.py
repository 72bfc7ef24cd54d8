"""Arrays that stay on the host or on a disk, and whose rows are fetched in blocks."""

import abc
import math
import mmap
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rrmd_jax._util import arrays, precision, stored_arrays
from rrmd_jax.backend import fetching
from rrmd_jax.backend.products.form import Csr
from rrmd_jax.rows import sparse
from rrmd_jax.rows.chosen import Chosen
from rrmd_jax.rows.stores import Store

# Pages take none of the process's own memory, so a block may have so many times more of them.
_PAGED_BLOCKS = 4


class HostRows(abc.ABC):
    """Rows that compiled programs know only by their shape and dtype."""

    given: Any
    shape: tuple[int, ...]
    dtype: np.dtype
    row_bytes: int  # what a row takes of a block
    entries: int
    is_sparse = False

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __repr__(self) -> str:
        return f"streamed {self.dtype}{list(self.shape)}"

    @property
    def key(self) -> str:
        return f"{id(self.given)} {self!r}"

    @abc.abstractmethod
    def block_types(self, count: int) -> list[jax.ShapeDtypeStruct]:
        """Those of the arrays that `read` gives for so many rows."""

    @abc.abstractmethod
    def read(self, rows: np.ndarray) -> list[np.ndarray]: ...

    @abc.abstractmethod
    def chosen(self, block: list[Array]) -> Chosen:
        """All rows of a block that has reached the device."""


class HostArray(HostRows):
    """Any array that reads its rows when it is indexed."""

    def __init__(self, name: str, given: Any) -> None:
        self.name, self.given, self.source = name, given, stored_arrays.unread(name, given)
        self.shape, self.entries = tuple(self.source.shape), math.prod(self.source.shape)
        self.dtype = precision.fit_data(name, self._take(np.arange(min(self.shape[0], 64)))).dtype
        self.row_bytes = math.prod(self.shape[1:]) * self.source.dtype.itemsize

    def block_types(self, count: int) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct((count, *self.shape[1:]), self.dtype)]

    def read(self, rows: np.ndarray) -> list[np.ndarray]:
        return [precision.fit(self.name, self._take(rows), self.dtype)]

    def chosen(self, block: list[Array]) -> Chosen:
        return Chosen(block[0], jnp.uint32(0), None, len(block[0]), self.dtype)

    def _take(self, rows: np.ndarray) -> np.ndarray:
        return arrays.read(self.name, stored_arrays.take(self.source, rows))


class Pages(HostArray):
    """An array of which fetching only brings the rows into the page cache, and gives zeros."""

    def __init__(self, of: HostArray) -> None:
        vars(self).update(vars(of), row_bytes=of.row_bytes // _PAGED_BLOCKS)

    def block_types(self, count: int) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct((count,), np.uint32)]

    def read(self, rows: np.ndarray) -> list[np.ndarray]:
        size = self.source[0].nbytes
        places = np.add.outer(rows * size, np.r_[0 : size : mmap.PAGESIZE, size - 1])
        self.source.ravel().view(np.uint8).take(places)
        return [np.zeros(len(rows), np.uint32)]


class HostSparse(HostRows):
    """A sparse matrix. A block holds each of its rows once, so the longest rows bound its size."""

    is_sparse = True

    def __init__(self, matrix: Any) -> None:
        self.given, self.csr = matrix, sparse.on_host(matrix)
        self.shape, self.dtype, self.entries = matrix.shape, matrix.dtype, matrix.nnz
        self.row_bytes = (self.csr.columns.nbytes + self.csr.values.nbytes) // self.shape[0]
        self._capacities = np.cumsum(np.sort(np.diff(matrix.indptr))[::-1])

    def block_types(self, count: int) -> list[jax.ShapeDtypeStruct]:
        sizes = count, count + 1, self._capacity(count), self._capacity(count)
        dtypes = np.uint32, np.uint32, np.uint32, self.csr.values.dtype
        return [jax.ShapeDtypeStruct((n,), dtype) for n, dtype in zip(sizes, dtypes, strict=True)]

    def read(self, rows: np.ndarray) -> list[np.ndarray]:
        distinct, places = np.unique(rows, return_inverse=True)
        block = sparse.compressed(self.csr, distinct, self._capacity(len(rows)))
        offsets = np.pad(block.offsets, (0, len(rows) - len(distinct)), "edge")
        return [places.astype(np.uint32), offsets, block.columns, block.values]  # pyright: ignore[reportReturnType]

    def chosen(self, block: list[Array]) -> Chosen:
        places, offsets, columns, values = block
        matrix = Csr(offsets, columns, values, self.csr.width, self.csr.longest)
        return Chosen(matrix, places, None, len(places), self.dtype)

    def _capacity(self, count: int) -> int:
        return max(1, int(self._capacities[min(count, self.shape[0]) - 1]))


class Streamed(Store):
    """Rows on the host. A CPU may read them `in_place`, as it can those of a memory map."""

    host: HostRows = eqx.field(static=True)
    in_place: Array | None = None

    @classmethod
    def of(cls, name: str, given: Any) -> "Streamed":
        host = HostArray(name, given)
        shared = fetching.in_place(host.source) if host.dtype == host.source.dtype else None
        return cls(host) if shared is None else cls(Pages(host), shared)

    def __repr__(self) -> str:
        return repr(self.host)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.host.shape

    @property
    def dtype(self) -> np.dtype:
        return self.host.dtype

    @property
    def on_device(self) -> Array | None:
        return self.in_place

    @property
    def on_host(self) -> HostRows:
        return self.host

    @property
    def is_sparse(self) -> bool:
        return self.host.is_sparse

    @property
    def entries(self) -> int:
        return self.host.entries

    def given(self) -> Any:
        return self.host.given
