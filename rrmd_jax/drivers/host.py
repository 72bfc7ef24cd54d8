"""The host's loop over compiled stretches of epochs: progress, saves, callbacks and Ctrl-C."""

import sys
import time
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from rrmd_jax._util import trees
from rrmd_jax.drivers import devices, loop
from rrmd_jax.drivers.checkpoint.archive import Checkpoint
from rrmd_jax.drivers.groups import Tasks
from rrmd_jax.drivers.solution import Status
from rrmd_jax.methods.adapter import Method

# Long enough to hide the dispatch, short enough for Ctrl-C to answer.
_STRETCH_SECONDS = 0.25
_SAVE_SECONDS = 3.0
# Slow saves come less often, to keep them to this share of the time.
_SAVE_SHARE = 0.01


def run_in_stretches(
    job: loop.Job,
    groups: Sequence[tuple[Method, Tasks]],
    runs: list[loop.Run],
    checkpoint: Checkpoint | None,
    progress: bool | str,
    watch: Callable[[list[loop.Run], int], bool] | None,
) -> list[loop.Run]:
    """The runs after all their epochs, going on from the checkpoint if it has been saved.

    `watch` gets them at each entry of the history, with its index, and tells whether to stop.
    """
    reached = (0, runs) if checkpoint is None else checkpoint.resume(runs)
    advances = [_advancer(job, *group) for group in groups]
    bar = progress_bar(progress, reached[0], job.epochs, "epoch")
    stretch, save_at = 1, time.monotonic() + _SAVE_SECONDS

    def is_told_to_stop(done: int, runs: list[loop.Run]) -> bool:
        if watch is None or (done % job.record_every and done < job.epochs):
            return False
        return bool(devices.agree(np.int32(watch(runs, job.slot(done))), job.mesh))

    try:
        while not (stop := is_told_to_stop(*reached)) and reached[0] < job.epochs:
            began, (first, runs) = time.monotonic(), reached
            last = min(first + stretch, job.epochs)
            if watch is not None:
                last = min(last, job.slot(first + 1) * job.record_every)
            span = (np.int32(first), np.int32(last))
            runs = [
                jax.block_until_ready(advance(some, span))
                for advance, some in zip(advances, runs, strict=True)
            ]
            # One assignment, so that an interrupt never sees runs with the wrong epoch.
            reached = (last, runs)
            now = time.monotonic()
            fitting = int((last - first) * _STRETCH_SECONDS / max(now - began, 1e-6))
            choice = np.array([min(max(fitting, 1), job.epochs), now >= save_at], np.int32)
            stretch, save = devices.agree(choice, job.mesh).tolist()
            if checkpoint is not None and (save or last == job.epochs):
                checkpoint.save(*reached)
                save_at = now + max(_SAVE_SECONDS, (time.monotonic() - now) / _SAVE_SHARE)
            if bar is not None:
                bar.update(last - first)
    except BaseException:  # Ctrl-C, or a fault in the callback or on the disk that holds the data.
        # A save needs every process, and the others may not have been interrupted.
        if checkpoint is not None and not devices.spans_processes(job.mesh):
            checkpoint.save(*reached)
        raise
    finally:
        if bar is not None:
            bar.close()
    if not stop:
        return reached[1]
    if checkpoint is not None:  # As runs that can go on.
        checkpoint.save(*reached)
    return [loop.stopped(some, job.slot(reached[0])) for some in reached[1]]


def _advancer(job: loop.Job, shared: Method, tasks: Tasks) -> Callable:
    """`loop.advance`, which goes without the method's guards until a run diverges."""
    quick = shared.unguarded()
    group = quick, trees.replace(tasks, method=trees.replace(tasks.method, guards=quick.guards))
    verdict = loop.vet(job, *group)

    def diverged(runs: loop.Run) -> int:
        return int(np.sum(devices.to_host(runs.status) == Status.DIVERGED))

    def advance(runs: loop.Run, span: tuple) -> loop.Run:
        nonlocal group
        after = loop.advance(job, *group, runs, span, verdict=verdict)
        if group[0].guards or diverged(after) == diverged(runs):
            return after
        group = shared, tasks
        return advance(runs, span)

    return advance


def progress_bar(progress: bool | str, done: int, total: int, unit: str) -> PyTree:
    if not progress or jax.process_index() != 0:
        return None
    from tqdm import tqdm

    label = progress if isinstance(progress, str) else None
    # A log file gets a line now and then, not ten a second.
    interval = 0.1 if sys.stderr.isatty() else 10.0
    return tqdm(total=total, initial=done, unit=unit, desc=label, mininterval=interval)
