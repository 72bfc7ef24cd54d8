"""Arrays that stay on the host or on a disk, and whose rows are fetched in blocks."""

import abc
import math
import mmap
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from rrmd_jax._util import arrays, backing, precision, stored_arrays
from rrmd_jax.backend import fetching
from rrmd_jax.rows import sparse
from rrmd_jax.rows.layouts import BlockLayout, DenseLayout, PagedLayout, SparseLayout
from rrmd_jax.rows.stores import Store
from rrmd_jax.rows.tickets import Ticket

# Pages take none of the process's own memory, so a block may have so many times more of them.
_PAGED_BLOCKS = 4
# So many rows show at once whether an array holds numbers that fit JAX's dtypes.
_FIRST_ROWS = 64
_READERS = ThreadPoolExecutor(thread_name_prefix="rrmd_jax")
_PENDING_LOCK = threading.Lock()


class HostRows(abc.ABC):
    """The host's side of a streamed array."""

    layout: BlockLayout

    def __init__(self, given: Any) -> None:
        self.given = given
        self._pending: dict[bytes, Future] = {}

    @abc.abstractmethod
    def read(self, rows: np.ndarray) -> list[np.ndarray]:
        """The arrays of the layout's `block_types`."""

    def fetch(self, rows: np.ndarray, ahead: np.ndarray | None = None) -> list[np.ndarray]:
        """`read(rows)`. Another thread reads the rows `ahead`, which will be asked for next."""
        with _PENDING_LOCK:
            early = self._pending.pop(rows.tobytes(), None)
            if ahead is not None and not np.array_equal(ahead, rows):
                self._pending[ahead.tobytes()] = _READERS.submit(self.read, ahead)
                # Each device has one block on its way. Any more were never called for.
                if len(self._pending) > jax.local_device_count():
                    self._pending.pop(next(iter(self._pending))).cancel()
        return self.read(rows) if early is None else early.result()

    def forget(self) -> None:
        """Drop what has been read ahead."""
        with _PENDING_LOCK:
            self._pending.clear()


class HostArray(HostRows):
    """Any array that reads its rows when it is indexed."""

    def __init__(self, name: str, given: Any) -> None:
        super().__init__(given)
        self.name, self.source = name, stored_arrays.unread(name, given)
        self.backing = backing.of(name, given, self.source)
        shape = tuple(map(int, self.source.shape))
        dtype = precision.fit_data(name, self._take(np.arange(min(shape[0], _FIRST_ROWS)))).dtype
        self.layout = DenseLayout(shape, dtype, math.prod(shape[1:]) * self.source.dtype.itemsize)

    def __reduce__(self) -> tuple:
        return type(self), (self.name, self.given)

    def read(self, rows: np.ndarray) -> list[np.ndarray]:
        return [precision.fit(self.name, self._take(rows), self.layout.dtype)]

    def _take(self, rows: np.ndarray) -> np.ndarray:
        with self.backing.reading():
            return arrays.read(self.name, stored_arrays.take(self.source, rows))


class Pages(HostArray):
    """An array of which fetching only brings the rows into the page cache, and gives zeros."""

    def __init__(self, name: str, given: Any) -> None:
        super().__init__(name, given)
        dense = self.layout
        self.layout = PagedLayout(dense.shape, dense.dtype, dense.row_bytes // _PAGED_BLOCKS)

    def read(self, rows: np.ndarray) -> list[np.ndarray]:
        self.backing.require_whole()
        size = self.source[0].nbytes
        places = np.add.outer(rows * size, np.r_[0 : size : mmap.PAGESIZE, size - 1])
        self.source.ravel().view(np.uint8).take(places)
        return [np.zeros(len(rows), np.uint32)]


class HostSparse(HostRows):
    """A sparse matrix."""

    def __init__(self, matrix: Any) -> None:
        super().__init__(matrix)
        self.csr = csr = sparse.on_host(matrix)
        lengths, rows = np.unique(np.diff(matrix.indptr), return_counts=True)
        self.layout = SparseLayout(
            matrix.shape,
            matrix.dtype,
            row_bytes=(csr.columns.nbytes + csr.values.nbytes) // matrix.shape[0],
            value_dtype=csr.values.dtype,
            width=csr.width,
            longest=csr.longest,
            lengths=tuple(zip(lengths.tolist(), rows.tolist(), strict=True))[::-1],
        )

    def __reduce__(self) -> tuple:
        return HostSparse, (self.given,)

    def read(self, rows: np.ndarray) -> list[np.ndarray]:
        distinct, places = np.unique(rows, return_inverse=True)
        assert isinstance(self.layout, SparseLayout)
        block = sparse.compressed(self.csr, distinct, self.layout.capacity(len(rows)))
        offsets = np.pad(block.offsets, (0, len(rows) - len(distinct)), "edge")
        return [places.astype(np.uint32), offsets, block.columns, block.values]  # pyright: ignore[reportReturnType]


class Streamed(Store):
    """Rows on the host. A CPU may read them `in_place`, as it can those of a memory map."""

    ticket: Ticket  # of the `HostRows`
    layout: BlockLayout = eqx.field(static=True)
    in_place: Array | None = None

    @classmethod
    def of(cls, name: str, given: Any) -> "Streamed":
        host = HostArray(name, given)
        suits = host.layout.dtype == host.source.dtype
        if suits and (shared := fetching.in_place(host.source)) is not None:
            return cls.at(Pages(name, given), shared)
        return cls.at(host)

    @classmethod
    def at(cls, host: HostRows, in_place: Array | None = None) -> "Streamed":
        return cls(Ticket.of(host), host.layout, in_place)

    def __repr__(self) -> str:
        return f"streamed {self.dtype}{list(self.shape)}"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.layout.shape

    @property
    def dtype(self) -> np.dtype:
        return self.layout.dtype

    @property
    def on_device(self) -> Array | None:
        return self.in_place

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.layout, SparseLayout)

    @property
    def entries(self) -> int:
        return self.layout.entries

    @property
    def host(self) -> Any:
        """The `HostRows`, or None in a trace."""
        return self.ticket.held()

    def given(self) -> Any:
        return self.host.given
