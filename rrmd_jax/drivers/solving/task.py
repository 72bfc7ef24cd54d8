"""A problem as the Newton method takes it, and what is left of a run on it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Key, PyTree

from rrmd_jax._util import tracing, trees
from rrmd_jax.backend import compiling
from rrmd_jax.backend.bundles import Bundle
from rrmd_jax.domains.base import Domain
from rrmd_jax.domains.region import Vector
from rrmd_jax.drivers.solution import History, Solution
from rrmd_jax.methods.newton import iteration, readings
from rrmd_jax.methods.newton.dense import DenseModel, cost_in_passes
from rrmd_jax.methods.newton.limited_memory import LimitedMemory
from rrmd_jax.methods.newton.model import Model
from rrmd_jax.methods.newton.readings import Certificate, FlatObjective, Point
from rrmd_jax.methods.newton.setting import RunSetting
from rrmd_jax.methods.newton.state import NewtonState, Record
from rrmd_jax.objectives.finite_sum import FiniteSum

# Up to this many unknowns a dense step takes milliseconds, so the model is dense from the start.
_FEW = 300
# Up to this many it takes under a second, so the dense model takes over if a run drags on.
_MOST_FOR_DENSE = 2000
# The dense model usually converges in about so many steps.
_DENSE_STEPS = 8

State = Bundle[NewtonState]


@trees.struct
class Task:
    objective: FlatObjective
    setting: RunSetting
    start: Vector

    @classmethod
    def of(
        cls,
        f: FiniteSum,
        domain: Domain,
        x0: PyTree,
        l1: PyTree,
        tol: ArrayLike,
        passes: int,
        key: Key[Array, ""],
        certificate: Certificate | None = None,
    ) -> "Task":
        """From arguments that have been checked."""
        objective, z = readings.flat_objective(f, domain, x0, l1, certificate)
        error = np.asarray(tol, z.dtype) if isinstance(tol, float) else jnp.asarray(tol, z.dtype)
        rows, error, budget = jax.device_put(
            (np.int32(f.size), error, np.array(passes, jnp.result_type(float)))
        )
        region, eps = objective.parts.region, objective.parts.packing.eps
        setting = RunSetting(
            region, rows, error, budget, key, z.size, eps, not tracing.is_transformed()
        )
        return cls(objective, setting, z)

    @property
    def may_be_dense(self) -> bool:
        """Whether the dense model can serve. A working set is too large for it to pay."""
        return self.start.size <= _MOST_FOR_DENSE and self.objective.parts.subset is None

    @property
    def first_model(self) -> type[Model]:
        # The limited-memory model needs a true projection to be quick.
        is_small = self.start.size <= _FEW or not self.setting.region.projects
        return DenseModel if self.may_be_dense and is_small else LimitedMemory

    @property
    def handover(self) -> int | None:
        """The passes after which the dense model takes over, if it ever does."""
        if self.first_model is DenseModel or not self.may_be_dense:
            return None
        # The cheap model gets the time that the dense one would take, and at most a step an entry.
        size = self.start.size
        return min(size, round(_DENSE_STEPS * cost_in_passes(self.objective.rows, size)))

    def begin(self, earlier: Record | None = None, kind: type[Model] | None = None) -> State:
        """The state at the start, for one pass."""
        kind = kind or self.first_model
        return iteration.start(self.objective, self.setting, kind, self.start, earlier)

    def at(self, z: Vector | np.ndarray) -> "Task":
        return trees.replace(self, start=z)


class Result(NamedTuple):
    """What is left of a run's last state, whatever its model."""

    point: Point
    metric: Vector
    record: Record
    status: Array
    reason: Array

    @classmethod
    def of(cls, state: State) -> "Result":
        return state.get(lambda s: cls(s.point, s.model.metric, s.record, s.status, s.reason))

    def solution(self, task: Task) -> Solution:
        epochs, passes, objective = jax.device_put(self.record.history)
        x = _unflatten(task.objective.parts.packing, task.objective.parts.chart, self.point.z)
        return Solution(x, self.status, History(epochs, passes, objective, None))


_unflatten = compiling.jit_hastily(readings.unflatten)
