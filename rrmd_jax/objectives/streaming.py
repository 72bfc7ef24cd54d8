"""Rows that stay on the host or on a disk, and are fetched a block ahead of the steps."""

import dataclasses
import functools
import math
import mmap
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from rrmd_jax._util import arrays, precision, stored_arrays
from rrmd_jax.backend import fetching
from rrmd_jax.objectives.batch import Batch

# A block is large enough to hide the call to the host, and small enough for malloc to reuse it.
_BLOCK_BYTES, _BLOCK_ROWS = 24 << 20, 1 << 14
# Pages take none of the process's own memory, so they come in larger blocks.
_PAGED_BLOCKS = 4
_READERS = ThreadPoolExecutor(thread_name_prefix="rrmd_jax")


@jax.tree_util.register_static
class HostArray:
    """A leaf of the data that compiled programs know only by its shape and dtype."""

    def __init__(self, name: str, given: Any) -> None:
        self.name, self.given, self.source = name, given, stored_arrays.unread(name, given)
        self.shape = tuple(self.source.shape)
        self.dtype = precision.fit_data(name, self._read(np.arange(min(self.shape[0], 64)))).dtype

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HostArray) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __repr__(self) -> str:
        return f"streamed {self.dtype}{list(self.shape)}"

    @property
    def key(self) -> str:
        return f"{id(self.given)} {self!r}"

    @property
    def row_bytes(self) -> int:
        return math.prod(self.source.shape[1:]) * self.source.dtype.itemsize

    def rows(self, indices: np.ndarray) -> np.ndarray:
        return precision.fit(self.name, self._read(indices), self.dtype)

    def _read(self, indices: np.ndarray) -> np.ndarray:
        return arrays.read(self.name, stored_arrays.take(self.source, indices))


@jax.tree_util.register_static
class _Pages(HostArray):
    """An array of which fetching only brings the rows into the page cache, and gives zeros."""

    def __init__(self, of: HostArray) -> None:
        self.name, self.given, self.source = of.name, of.given, of.source
        self.shape, self.dtype = of.shape[:1], np.dtype(np.uint32)

    def rows(self, indices: np.ndarray) -> np.ndarray:
        size = self.row_bytes
        places = np.add.outer(indices * size, np.r_[0 : size : mmap.PAGESIZE, size - 1])
        self.source.ravel().view(np.uint8).take(places)
        return np.zeros(len(indices), self.dtype)


class InPlace(eqx.Module):
    """A streamed array that the device reads where it lies, as a CPU can a memory map."""

    rows: Array
    pages: _Pages


def is_small(given: Any) -> bool:
    """Whether an array, such as one of labels, takes less room whole than a block would."""
    return isinstance(given, np.ndarray) and given.nbytes <= _BLOCK_BYTES


def streamed(name: str, given: Any) -> HostArray | InPlace:
    host = HostArray(name, given)
    shared = fetching.in_place(host.source) if host.dtype == host.source.dtype else None
    return host if shared is None else InPlace(shared, _Pages(host))


def is_host(leaf: Any) -> bool:
    return isinstance(leaf, HostArray)


def is_fetched(leaf: Any) -> bool:
    return type(leaf) is HostArray


def host_arrays(table: PyTree) -> list[HostArray]:
    return list(filter(is_host, jax.tree.leaves(table, is_host)))


def shapes(table: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), table, is_leaf=is_host)


def block_rows(table: PyTree) -> float:
    """The most rows to fetch at once, unless one batch has more."""
    if not (hosts := host_arrays(table)):
        return math.inf
    row_bytes = max(1, sum(a.row_bytes // (1 if is_fetched(a) else _PAGED_BLOCKS) for a in hosts))
    return max(1, min(_BLOCK_BYTES // row_bytes, _BLOCK_ROWS))


def take(table: PyTree, batch: Batch, ahead: Batch | None = None) -> PyTree:
    """`batch.take(table)`, wherever its leaves are. The batch `ahead` will be asked for next."""
    fetched = batch.fetched or {}
    if missing := [one for one in host_arrays(table) if one.key not in fetched]:
        fetched = fetched | _fetch(missing, batch.rows, None if ahead is None else ahead.rows)
    return jax.tree.map(
        lambda a: fetched[a.key] if is_host(a) else a, batch.take(table), is_leaf=is_host
    )


def scan(
    step: Callable[[PyTree, Batch], PyTree], state: PyTree, batches: Batch, table: PyTree
) -> PyTree:
    """The state after a step on each batch, in blocks of batches if rows have to be fetched."""

    def steps(state: PyTree, some: Batch) -> PyTree:
        return lax.scan(lambda state, batch: (step(state, batch), None), state, some)[0]

    if not (hosts := host_arrays(table)):
        return steps(state, batches)
    count = jnp.shape(batches.scale)[0]
    length = min(count, max(1, int(block_rows(table)) // batches.size))
    blocks, rest = divmod(count, length)

    def block(start: Any, length: int) -> Batch:
        return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, length), batches)

    def through(state: PyTree, some: Batch, ahead: Batch | None) -> PyTree:
        fetched = _fetch(hosts, some.rows, None if ahead is None else ahead.rows)
        # The steps have to depend on the paging, or it would be compiled away.
        zero = sum(fetched.pop(one.key).min() for one in hosts if isinstance(one, _Pages))
        return steps(state, dataclasses.replace(some, where=some.where + zero, fetched=fetched))

    def whole_block(state: PyTree, start: Array) -> tuple[PyTree, None]:
        # Nothing is read that will not be called for, lest a later run find it stale.
        ahead = jnp.minimum(start + length, (blocks - 1) * length)
        return through(state, block(start, length), block(ahead, length)), None

    state = lax.scan(whole_block, state, length * jnp.arange(blocks))[0]
    return through(state, block(count - rest, rest), None) if rest else state


def _fetch(
    hosts: list[HostArray], rows: Int[Array, "..."], ahead: Int[Array, "..."] | None
) -> dict[str, Array]:
    like = [jax.ShapeDtypeStruct((rows.size, *one.shape[1:]), one.dtype) for one in hosts]
    wanted = [some.ravel().astype(jnp.uint32) for some in (rows, ahead) if some is not None]
    found = fetching.from_host(_reader(tuple(hosts)), like, *wanted)
    return {
        one.key: a.reshape(*rows.shape, *a.shape[1:]) for one, a in zip(hosts, found, strict=True)
    }


class _Reader:
    """Rows from some arrays. Those that will be needed next are read in another thread."""

    def __init__(self, hosts: tuple[HostArray, ...]) -> None:
        self.hosts, self.lock = hosts, threading.Lock()
        self.pending: dict[bytes, Future] = {}

    def __call__(self, rows: np.ndarray, ahead: np.ndarray | None = None) -> list[np.ndarray]:
        with self.lock:
            early = self.pending.pop(rows.tobytes(), None)
            if ahead is not None and not np.array_equal(ahead, rows):
                self.pending[ahead.tobytes()] = _READERS.submit(self._read, ahead.copy())
                # Each device has one block on its way. Any more were never called for.
                if len(self.pending) > jax.local_device_count():
                    self.pending.pop(next(iter(self.pending))).cancel()
        return self._read(rows) if early is None else early.result()

    def _read(self, rows: np.ndarray) -> list[np.ndarray]:
        # A traced index may lie outside, and then its batch gives NaN.
        rows = np.minimum(rows, self.hosts[0].shape[0] - 1).astype(np.intp)
        return [one.rows(rows) for one in self.hosts]


_reader = functools.lru_cache(8)(_Reader)
