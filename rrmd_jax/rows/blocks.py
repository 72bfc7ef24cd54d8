"""Fetch blocks of streamed rows, while another thread reads the next."""

import functools
import itertools
import threading
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from rrmd_jax._util import trees
from rrmd_jax.backend import fetching
from rrmd_jax.rows.chosen import Chosen
from rrmd_jax.rows.streamed import HostRows

_READERS = ThreadPoolExecutor(thread_name_prefix="rrmd_jax")


def fetch(
    hosts: Sequence[HostRows],
    rows: Int[Array, "..."],
    ahead: Int[Array, "..."] | None,
    stand_in: Int[Array, ""] | None,
) -> dict[str, Chosen]:
    """The rows of each host, under its key. The rows `ahead` will be asked for next."""

    def with_stand_in(some: Array) -> Array:
        some = some.ravel().astype(jnp.uint32)
        return some if stand_in is None else jnp.append(some, stand_in)

    hosts = tuple(dict.fromkeys(hosts))  # The data may hold an array twice.
    wanted = [with_stand_in(some) for some in (rows, ahead) if some is not None]
    types = [host.block_types(len(wanted[0])) for host in hosts]
    found = iter(fetching.from_host(_reader(hosts), [*itertools.chain(*types)], *wanted))
    blocks = {
        host.key: host.chosen([next(found) for _ in some])
        for host, some in zip(hosts, types, strict=True)
    }
    if stand_in is None:
        return blocks
    return {
        key: trees.replace(block.piece(jnp.uint32(0), rows.size), stand_in=block.numbers[-1])
        for key, block in blocks.items()
    }


class _Reader:
    """Rows from some arrays. Those that will be needed next are read in another thread."""

    def __init__(self, hosts: tuple[HostRows, ...]) -> None:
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
        return [array for host in self.hosts for array in host.read(rows)]


_reader = functools.lru_cache(8)(_Reader)
