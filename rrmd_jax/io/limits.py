"""What is too large to read, decided before anything is allocated."""

import math
from collections.abc import Sequence

from rrmd_jax.backend.memory import in_units, shortage
from rrmd_jax.io.messages import InputError

MAX_SIDE = 10**9
MAX_ENTRIES = 10**10
MAX_PIXELS = 150 * 10**6
MAX_RATIO, ANY_RATIO_BELOW = 100, 10**8  # Tables of measurements shrink less than tenfold.


def require_memory(n_bytes: float, what: str) -> None:
    """Refuses work that needs more memory than the machine, or the container, has free.

    Args:
        n_bytes: The estimate.
        what: The subject of the message, such as "A.npy: a 10 × 10 array".
    """
    if lack := shortage(n_bytes):
        raise InputError(f"{what} {lack}. Make it smaller, or use a machine with more memory.")


def require_limits(source: str, shape: Sequence[int], stored: int | None = None) -> int:
    """Checks the shape that a file declares against the limits, and returns its entries."""
    shape = [int(side) for side in shape]
    entries = math.prod(shape) if stored is None else int(stored)
    if entries > MAX_ENTRIES or not all(0 <= side <= MAX_SIDE for side in shape):
        raise InputError(
            f"{source} declares {_times(shape)} with {entries:,} entries "
            f"({in_units(8 * entries)}); the limits are {MAX_SIDE:,} rows or columns and "
            f"{MAX_ENTRIES:,} entries. If the file is not damaged, save a part of it."
        )
    return entries


def require_shape(
    source: str, shape: Sequence[int], *, stored: int | None = None, entry_bytes: int = 17
) -> None:
    """Checks the shape that a file declares against the limits and the free memory.

    Args:
        source: The file.
        shape: Its declared shape.
        stored: The declared number of entries, if it is sparse.
        entry_bytes: The peak cost of an entry: as stored, as float64, and in a mask.
    """
    entries = require_limits(source, shape, stored)
    # Even an empty sparse matrix costs a pointer a row, and an unknown a column.
    cost = entries * entry_bytes + 16 * sum(map(int, shape))
    require_memory(cost, f"{source}: reading {_times(shape)} numbers")


def require_unpacked(source: str, packed: int, unpacked: int) -> None:
    """Checks how many bytes some compressed ones have given, or say that they will give."""
    if unpacked > max(ANY_RATIO_BELOW, MAX_RATIO * packed):
        raise InputError(
            f"{source} unpacks to {in_units(unpacked)} or more, and grows over {MAX_RATIO}-fold, "
            "the limit. If it is meant to be so large, unpack it first, or save a sparse matrix."
        )
    require_memory(4 * unpacked, f"{source}: unpacking this file")


def _times(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape))
