"""What is too large to read, decided before anything is allocated."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import psutil

from rrmd_jax.io.messages import InputError

MAX_SIDE = 10**9
MAX_ENTRIES = 10**10
MAX_PIXELS = 150 * 10**6

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def require_memory(n_bytes: float, what: str) -> None:
    """Refuses work that needs more memory than the machine, or the container, has free.

    Args:
        n_bytes: The estimate.
        what: The subject of the message, such as "A.npy: a 10 × 10 array".
    """
    if n_bytes < 2**20:  # Asking the system costs more than reading a small file.
        return
    free = min([psutil.virtual_memory().available, *_container_headroom()])
    if n_bytes > free:
        raise InputError(
            f"{what} needs about {_in_units(n_bytes)} of memory, and {_in_units(free)} is free. "
            "Make it smaller, or use a machine with more memory."
        )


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
    shape = [int(side) for side in shape]
    size = " × ".join(map(str, shape))
    entries = math.prod(shape) if stored is None else int(stored)
    if entries > MAX_ENTRIES or not all(0 <= side <= MAX_SIDE for side in shape):
        raise InputError(
            f"{source} declares {size} with {entries:,} entries ({_in_units(8 * entries)}); the "
            f"limits are {MAX_SIDE:,} rows or columns and {MAX_ENTRIES:,} entries. If the file "
            "is not damaged, save a part of it."
        )
    # Even an empty sparse matrix costs a pointer a row, and an unknown a column.
    require_memory(entries * entry_bytes + 16 * sum(shape), f"{source}: reading {size} numbers")


def _container_headroom() -> Iterator[int]:
    """The bytes left under each cgroup limit on this process, which psutil does not see."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers == "":
            root, files = _CGROUPS, ("memory.max", "memory.current", "inactive_file")
        elif "memory" in controllers.split(","):
            root = _CGROUPS / "memory"
            files = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (root / level for level in (own, *own.parents)):
            try:
                limit, used = (int((folder / name).read_text()) for name in files[:2])
                stats = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                yield max(0, limit - used + int(stats.get(files[2], 0)))  # Cache is given back.
            except (OSError, ValueError):  # No such group here, or its limit is "max".
                continue


def _in_units(n_bytes: float) -> str:
    n_bytes = min(n_bytes, 1e300)
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if n_bytes < 999.5:
            return f"{n_bytes:.3g} {unit}"
        n_bytes /= 1000
    return f"{n_bytes:.3g} PB"
