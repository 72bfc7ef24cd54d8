"""The epochs of some groups of runs, as a course for the host's loop."""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from rrmd_jax.drivers import loop
from rrmd_jax.drivers.groups import Tasks
from rrmd_jax.drivers.host import Course
from rrmd_jax.drivers.loop import Epochs
from rrmd_jax.drivers.solution import Solution, up_to
from rrmd_jax.methods.adapter import Method


class EpochCourse(Course[Epochs]):
    """`length` epochs. Without a `finish` that makes their `Solution`, no callback can see them."""

    unit = "epoch"

    def __init__(
        self,
        job: loop.Job,
        groups: Sequence[tuple[Method, Tasks]],
        length: int,
        finish: Callable[[list[loop.Run]], Solution] | None = None,
    ) -> None:
        self.job, self.length, self.mesh, self._finish = job, length, job.mesh, finish
        self._advances = [_advancer(job, *group) for group in groups]

    def done(self, reached: Epochs) -> int:
        return reached.finished

    def is_over(self, reached: Epochs) -> bool:
        return reached.finished >= self.length

    def advance(self, reached: Epochs, stretch: int, *, to_entry: bool) -> Epochs:
        first = reached.finished
        last = min(first + stretch, self.length)
        if to_entry:
            last = min(last, self.job.slot(first + 1) * self.job.record_every)
        span = np.int32(first), np.int32(last)
        pairs = zip(self._advances, reached.runs, strict=True)
        return Epochs(last, [jax.block_until_ready(advance(runs, span)) for advance, runs in pairs])

    def entry(self, reached: Epochs) -> int | None:
        is_between = reached.finished % self.job.record_every and not self.is_over(reached)
        return None if is_between else self.job.slot(reached.finished)

    def so_far(self, reached: Epochs) -> Solution:
        assert self._finish is not None
        return up_to(self._finish(reached.runs), self.job.slot(reached.finished))

    def stopped(self, reached: Epochs) -> Epochs:
        slot = self.job.slot(reached.finished)
        return reached._replace(runs=[loop.stopped(runs, slot) for runs in reached.runs])


def _advancer(job: loop.Job, shared: Method, tasks: Tasks) -> Callable:
    """`loop.advance`, which goes without the method's guards until a run diverges."""
    group, verdicts = loop.unguarded(shared, tasks), []

    def advance(runs: loop.Run, span: tuple) -> loop.Run:
        nonlocal group
        if not verdicts:
            verdicts.append(loop.vet(job, *group, runs))
        after = loop.advance(job, *group, runs, span, verdict=verdicts[0])
        if group[0].guards or loop.diverged(after) == loop.diverged(runs):
            return after
        group = shared, tasks
        return advance(runs, span)

    return advance
