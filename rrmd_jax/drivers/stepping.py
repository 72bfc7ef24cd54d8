"""Runs whose caller looks at them between epochs, and decides itself how far they go."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Key, PyTree

from rrmd_jax._util import programs, tracing, trees
from rrmd_jax.drivers import host, loop
from rrmd_jax.drivers.epochs import EpochCourse
from rrmd_jax.drivers.groups import make_groups
from rrmd_jax.methods.status import Status
from rrmd_jax.objectives.objective import Objective
from rrmd_jax.rows.watching import Watch


class Stepper:
    """Solvers that differ only in their steps, side by side under one key and with no history.

    The arguments have been checked. `epochs` is as in `make_groups`.
    """

    def __init__(
        self,
        f: Objective,
        x0: PyTree,
        solvers: Sequence[Any],
        key: Key[Array, ""],
        epochs: int | None = None,
    ) -> None:
        (group,) = make_groups(f, x0, solvers, trees.take_keys(key, None), epochs, 1)
        self._arguments = loop.Job(f, x0), group.shared, group.tasks
        self._watch = None if tracing.is_transformed() else Watch(f.data)
        self._runs = loop.start(*self._arguments)
        self._count = len(solvers)
        self.finished: Any = 0

    def advance(self, until: ArrayLike) -> None:
        """Go on until so many epochs have been finished, or every run has diverged."""
        job, *group = self._arguments
        if self._watch is None or tracing.is_transformed():
            self._runs = loop.advance(job, *group, self._runs, (self.finished, until))
        else:
            course = EpochCourse(job, [tuple(group)], int(until))  # pyright: ignore[reportArgumentType]
            start = loop.Epochs(int(self.finished), [self._runs])
            (self._runs,) = host.run(course, start, self._watch).runs
        self.finished = until

    def epochs_run(self) -> int:
        """The epochs that were computed. None are once every run has diverged."""
        return min(int(np.max(np.asarray(self._runs.finite.epoch))) + 1, self.finished)

    def state(self) -> Any:
        """The first solver's state."""
        return _first(self._runs.state)

    def points(self) -> tuple[PyTree, Bool[Array, " solver"]]:
        """Each solver's params, and whether its run is still finite, on the host."""
        params, status = jax.device_get((self._runs.state.params, self._runs.status))
        found = params, status == Status.FINISHED
        return jax.tree.map(lambda leaf: leaf[0, : self._count], found)


@programs.jit
def _first(states: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0, 0], states)
