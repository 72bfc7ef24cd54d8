"""Fetch blocks of streamed rows from inside a compiled program."""

import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from rrmd_jax._util import trees
from rrmd_jax.backend import fetching
from rrmd_jax.rows import tickets
from rrmd_jax.rows.chosen import Chosen
from rrmd_jax.rows.streamed import Streamed


def fetch(
    streams: dict[int, Streamed],
    rows: Int[Array, "..."],
    ahead: Int[Array, "..."] | None,
    stand_in: Int[Array, ""] | None,
) -> dict[int, Chosen]:
    """The rows of each stream, under its key. The rows `ahead` will be asked for next."""

    def with_stand_in(some: Array) -> Array:
        some = some.ravel().astype(jnp.uint32)
        return some if stand_in is None else jnp.append(some, stand_in)

    wanted = [with_stand_in(some) for some in (rows, ahead) if some is not None]
    types = [stream.layout.block_types(len(wanted[0])) for stream in streams.values()]
    numbers = jnp.stack([stream.ticket.number for stream in streams.values()])
    found = iter(fetching.from_host(_read, [*itertools.chain(*types)], numbers, *wanted))
    blocks = {
        key: stream.layout.chosen([next(found) for _ in some])
        for (key, stream), some in zip(streams.items(), types, strict=True)
    }
    if stand_in is None:
        return blocks
    return {
        key: trees.replace(block.piece(jnp.uint32(0), rows.size), stand_in=block.numbers[-1])
        for key, block in blocks.items()
    }


def _read(numbers: np.ndarray, *wanted: np.ndarray) -> list[np.ndarray]:
    hosts = [tickets.find(number) for number in numbers]
    if None in hosts:
        raise ValueError(
            "This program reads a streamed array that has been freed. Keep the objective for as "
            "long as the program is used, or pass it as an argument."
        )
    # A traced index may lie outside, and then its batch gives NaN.
    rows = [np.minimum(some, hosts[0].layout.shape[0] - 1).astype(np.intp) for some in wanted]
    # The data may hold an array twice.
    blocks = {host: host.fetch(*rows) for host in dict.fromkeys(hosts)}
    return [array for host in hosts for array in blocks[host]]
