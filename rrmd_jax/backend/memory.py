"""How much memory is free, on the host and on a device."""

from collections.abc import Iterator
from pathlib import Path

import jax
import psutil

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def shortage(n_bytes: float, free: float | None = None) -> str | None:
    """If the bytes exceed those `free`, by default on the host, words that say so."""
    if n_bytes < 2**20:  # Asking the system costs more than so little work.
        return None
    if free is None:
        free = min([psutil.virtual_memory().available, *_container_headroom()])
    if n_bytes <= free:
        return None
    return f"needs about {in_units(n_bytes)} of memory, and {in_units(free)} is free"


def device_shortage(n_bytes: float, devices: int = 1) -> str | None:
    """`shortage` for arrays spread over some devices. A CPU's devices share the host's memory."""
    if jax.default_backend() == "cpu":
        return shortage(n_bytes)
    stats = jax.local_devices()[0].memory_stats() or {}
    free = stats.get("bytes_limit", float("inf")) - stats.get("bytes_in_use", 0)
    return shortage(n_bytes / devices, free)


def device_capacity() -> int | None:
    """The bytes that an accelerator has in all, if there is one that tells."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")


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


def in_units(n_bytes: float) -> str:
    n_bytes = min(n_bytes, 1e300)
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if n_bytes < 999.5:
            return f"{n_bytes:.3g} {unit}"
        n_bytes /= 1000
    return f"{n_bytes:.3g} PB"
