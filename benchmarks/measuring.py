"""Timing, memory and the description of the machine, for all the benchmarks."""

import contextlib
import os
import platform
import re
import statistics
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil
import threadpoolctl

# OpenBLAS's threads spin for a while after a call, and would slow the next contender.
_PAUSE_SECONDS = 0.15


def use_every_core() -> jax.sharding.Mesh:
    """A mesh of all devices, with one for each core of a CPU."""
    with contextlib.suppress(RuntimeError):  # JAX has started already.
        jax.config.update("jax_num_cpu_devices", os.cpu_count())
    return jax.make_mesh((jax.device_count(),), ("runs",))


def machine() -> str:
    # Not at the top, since `report.py` also runs with checkouts that lack it.
    from rrmd_jax.backend.products import native

    device, info = jax.devices()[0], Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    blas = [
        f"{pool['internal_api']} {pool.get('architecture', '')} ({pool['num_threads']} threads)"
        for pool in threadpoolctl.threadpool_info()
        if pool["user_api"] == "blas"
    ]
    return (
        f"{jax.device_count()} × {device.device_kind}; "
        f"{model[1] if model else platform.processor()}, {os.cpu_count()} cores; "
        f"jax {jax.__version__}; numpy {np.__version__} on {blas[0] if blas else 'unknown BLAS'}; "
        f"row products: {native.kernels()}"
    )


def seconds(run: Callable[[], Any]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - began


def interleaved(runs: Mapping[Any, Callable[[], Any]], rounds: int) -> dict[Any, float]:
    """The median seconds of each run, taken in turn so that a noisy moment hits all alike."""
    times: dict[Any, list[float]] = {name: [] for name in runs}
    for _ in range(rounds):
        for name, run in runs.items():
            time.sleep(_PAUSE_SECONDS * (rounds > 1))
            times[name].append(seconds(run))
    return {name: statistics.median(found) for name, found in times.items()}


@contextlib.contextmanager
def sampled(measure: Callable[[], float]) -> Iterator[list[float]]:
    """Gives the values that `measure` takes while the block runs."""
    seen, ended = [measure()], threading.Event()

    def watch() -> None:
        while not ended.wait(0.005):
            seen.append(measure())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield seen
    finally:
        ended.set()
        watcher.join()


@contextlib.contextmanager
def first_call() -> Iterator[dict[str, float]]:
    """Gives, after the block, its seconds of compiling and the peak of its added memory in MB."""
    process, device, found = psutil.Process(), jax.devices()[0], {}
    spans: list[tuple[float, float]] = []

    def used() -> int:
        return (device.memory_stats() or {}).get("bytes_in_use") or process.memory_info().rss

    def listen(event: str, duration: float, **_: Any) -> None:
        if "/compile/" in event:
            spans.append((time.perf_counter() - duration, time.perf_counter()))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        with sampled(used) as seen:
            yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    # Traces nest, so count each moment once.
    total = reached = 0.0
    for start, end in sorted(spans):
        total, reached = total + max(0, end - max(start, reached)), max(reached, end)
    found |= {"compile": total, "memory": (max(seen) - seen[0]) / 1e6}


def print_table(header: list[str], rows: list[list[str]]) -> None:
    for cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(cells) + " |")
    print(flush=True)
