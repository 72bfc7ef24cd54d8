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
_HEADROOM = 1.15
_MOST_ENTRIES = 1 << 20
# Up to this many rows, comparing all pairs is quicker than bisection.
_FEW_ROWS = 32


class Tile(NamedTuple):
    """Some segments. Their padding has the value 0, and a place and column that do not exist."""

    owners: Int[Array, " segment"]  # places among the chosen rows
    places: UInt32[Array, "segment entry"]  # in the matrix's `values`
    columns: UInt32[Array, "segment entry"]
    values: Num[Array, "segment entry"]


class Tiling(NamedTuple):
    segments: int
    length: int  # of each segment
    is_single: bool  # whether one tile holds any rows of the matrix

    @property
    def entries(self) -> int:
        return self.segments * self.length


def tiling(matrix: Csr, count: int) -> Tiling:
    """That for `count` rows."""
    mean = len(matrix.columns) / matrix.shape[0]
    length = min(1 << max(0, round(math.log2(mean / _SEGMENTS_A_ROW))), _LONGEST_SEGMENT)
    most = count * max(1, math.ceil(matrix.longest / length))
    usual = math.ceil(_HEADROOM * count * (mean / length + 0.5))
    segments = min(most, usual, _MOST_ENTRIES // length)
    return Tiling(segments, length, segments == most)


def tiles(
    matrix: Csr, rows: UInt32[Array, " b"], tiling: Tiling
) -> tuple[UInt32[Array, ""], Callable[[Array], Tile]]:
    """How many tiles the rows fill, and the tile of each index. A missing row is empty."""
    (height, width), (size, length, _) = matrix.shape, tiling
    rows = jnp.minimum(rows, height)
    begins, ends = (matrix.offsets.at[at].get(mode="clip") for at in (rows, rows + 1))
    counts = (ends - begins + (length - 1)) // length
    reached = jnp.cumsum(counts, dtype=jnp.uint32)
    # Where each row's entries would begin if its first segment were the first of all.
    origins = begins - (reached - counts) * length

    def tile_at(index: Array) -> Tile:
        segments = index * size + jnp.arange(size, dtype=jnp.uint32)
        method = "compare_all" if len(rows) <= _FEW_ROWS else "scan_unrolled"
        owners = jnp.searchsorted(reached[:-1], segments, "right", method=method)
        firsts = origins[owners] + segments * length
        places = firsts[:, None] + jnp.arange(length, dtype=jnp.uint32)[None]
        used = places < ends[owners][:, None]
        columns = jnp.where(used, matrix.columns.at[places].get(mode="clip"), width)
        values = jnp.where(used, matrix.values.at[places].get(mode="clip"), False)
        return Tile(owners, jnp.where(used, places, len(matrix.columns)), columns, values)

    return (reached[-1] + (size - 1)) // size, tile_at


def fold(
    visit: Callable[[PyTree, Tile], PyTree], state: PyTree, matrix: Csr, rows: UInt32[Array, " b"]
) -> PyTree:
    """`state` after `visit(state, tile)` for each tile."""
    chosen = tiling(matrix, len(rows))
    count, tile_at = tiles(matrix, rows, chosen)
    if chosen.is_single:
        return visit(state, tile_at(jnp.uint32(0)))
    return lax.fori_loop(jnp.zeros_like(count), count, lambda i, s: visit(s, tile_at(i)), state)
