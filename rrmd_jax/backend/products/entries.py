"""The entries of chosen sparse rows, in tiles of a size that is known when a program is compiled.

Each row is cut into segments of one length, and a tile holds a fixed number of segments. So the
time is proportional to the entries, however unequal the rows are.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, Num, PyTree, UInt32

from rrmd_jax.backend.products.form import Csr

# A row's last segment is half empty on average, and longer segments save little more.
_SEGMENTS_A_ROW, _LONGEST_SEGMENT = 4, 32
# A tile has so much more room than average rows need, so that one tile mostly does.
_HEADROOM = 1.25
_MOST_ENTRIES = 1 << 20
# Up to this many rows, comparing all pairs is quicker than bisection.
_FEW_ROWS = 32


class Tile(NamedTuple):
    """Some segments. Their padding has the value 0, and a place and column that do not exist."""

    owners: Int[Array, " segment"]  # places among the chosen rows
    places: UInt32[Array, "segment entry"]  # in the matrix's `values`
    columns: UInt32[Array, "segment entry"]
    values: Num[Array, "segment entry"]


def fold(
    visit: Callable[[PyTree, Tile], PyTree], state: PyTree, matrix: Csr, rows: UInt32[Array, " b"]
) -> PyTree:
    """`state` after `visit(state, tile)` for each tile. A row that does not exist is empty."""
    (height, width), entries = matrix.shape, len(matrix.columns)
    mean = entries / height
    length = min(1 << max(0, round(math.log2(mean / _SEGMENTS_A_ROW))), _LONGEST_SEGMENT)
    most = len(rows) * max(1, math.ceil(matrix.longest / length))
    usual = math.ceil(_HEADROOM * len(rows) * (mean / length + 0.5))
    size = min(most, usual, _MOST_ENTRIES // length)

    rows = jnp.minimum(rows, height)
    begins, ends = (matrix.offsets.at[at].get(mode="clip") for at in (rows, rows + 1))
    counts = (ends - begins + (length - 1)) // length
    reached = jnp.cumsum(counts, dtype=jnp.uint32)
    # Where each row's entries would begin if its first segment were the tile's first.
    origins = begins - (reached - counts) * length

    def turn(index: Array, state: PyTree) -> PyTree:
        segments = index * size + jnp.arange(size, dtype=jnp.uint32)
        method = "compare_all" if len(rows) <= _FEW_ROWS else "scan_unrolled"
        owners = jnp.searchsorted(reached[:-1], segments, "right", method=method)
        firsts = origins[owners] + segments * length
        places = firsts[:, None] + jnp.arange(length, dtype=jnp.uint32)[None]
        used = places < ends[owners][:, None]
        columns = jnp.where(used, matrix.columns.at[places].get(mode="clip"), width)
        values = jnp.where(used, matrix.values.at[places].get(mode="clip"), False)
        return visit(state, Tile(owners, jnp.where(used, places, entries), columns, values))

    if size == most:
        return turn(jnp.uint32(0), state)
    return lax.fori_loop(jnp.uint32(0), (reached[-1] + (size - 1)) // size, turn, state)
