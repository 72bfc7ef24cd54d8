"""Memory, growth at ten times the size, and the cost of saving: python benchmarks/scaling.py"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import contenders
import jax
import measuring
import workloads
from contenders import Job

import rrmd_jax as rr
from rrmd_jax.drivers.checkpoint.archive import Checkpoint


def memory(job: Job, mesh: jax.sharding.Mesh) -> None:
    time.sleep(1)  # JAX frees a temporary copy of the data late, which would raise the baseline.
    with measuring.first_call() as found:
        measuring.seconds(contenders.library(job, mesh))
    print(
        f"Phase retrieval {job.work.A.shape}, {len(job.steps)} settings × {job.seeds} seeds: "
        f"{found['memory']:.0f} MB beyond the data's {job.work.A.nbytes / 1e6:.0f}, "
        "compiler included\n"
    )


def saving(job: Job, mesh: jax.sharding.Mesh) -> None:
    """Timed from inside, since two long runs differ by more than the cost."""
    spent: dict[str, list[float]] = {"__init__": [], "_write": []}

    def timed(name: str) -> Any:
        method = getattr(Checkpoint, name)

        def wrapper(*arguments: Any) -> None:
            began = time.perf_counter()
            method(*arguments)
            spent[name].append(time.perf_counter() - began)

        return mock.patch.object(Checkpoint, name, wrapper)

    solvers = [rr.Solver(job.work.kernel, step, batch_size=job.batch) for step in job.steps]
    keys = jax.random.split(jax.random.key(0), job.seeds)
    with tempfile.TemporaryDirectory() as folder, timed("__init__"), timed("_write"):
        options = {"epochs": job.epochs, "mesh": mesh, "checkpoint": Path(folder, "run")}
        total = measuring.seconds(
            lambda: rr.sweep(job.f, job.work.x0, solvers, keys=keys, **options)
        )
    print(
        f"With a checkpoint, {total:.0f} s: {len(spent['_write'])} saves took "
        f"{sum(spent['_write']) / total:.2%}, and checksums at the start "
        f"{sum(spent['__init__']):.2f} s\n"
    )


def growth(rows: int, unknowns: int, rounds: int) -> None:
    def job(rows: int, unknowns: int) -> Job:
        work = workloads.poisson(rows, unknowns)
        return Job(work, work.objective(), 128, 4, (0.01,) * 8, seeds=2)

    base = job(rows, unknowns)
    jobs: dict[str, Callable[[], Job]] = {
        f"n = {10 * rows:,}": lambda: job(10 * rows, unknowns),
        f"d = {10 * unknowns:,}": lambda: job(rows, 10 * unknowns),
        "40 epochs": lambda: base._replace(epochs=40),
        "80 settings": lambda: base._replace(steps=base.steps * 10),
        "20 seeds": lambda: base._replace(seeds=20),
    }
    small, table = contenders.library(base), []
    with measuring.first_call() as first:
        measuring.seconds(small)
    for name, make in jobs.items():
        large = contenders.library(make())
        with measuring.first_call() as found:
            measuring.seconds(large)
        times = measuring.interleaved({"small": small, "large": large}, rounds)
        table.append([name, f"{times['large'] / times['small']:.1f}", f"{found['compile']:.1f}"])
    print(
        f"From Poisson n = {rows:,}, d = {unknowns}, 4 epochs, 8 settings, 2 seeds, "
        f"which compiles in {first['compile']:.1f} s\n"
    )
    measuring.print_table(["ten times", "ratio of times", "compile, s"], table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    tiny = parser.parse_args().tiny
    mesh = measuring.use_every_core()
    print(measuring.machine(), end="\n\n")
    work = workloads.phase_retrieval(*((256, 8) if tiny else (24576, 4096)))
    job = Job(work, jax.block_until_ready(work.objective()), 128, 2, (work.step,) * 14, seeds=5)
    memory(job, mesh)
    saving(job._replace(epochs=2 if tiny else 50), mesh)
    del work, job
    growth(*((128, 16, 1) if tiny else (100_000, 100, 3)))


if __name__ == "__main__":
    main()
