"""For many unknowns under an ℓ1 term: steps on those few that may be other than 0.

This is the working-set method of sparse solvers such as glmnet and Celer (Massias, Gramfort and
Salmon, ICML 2018). The set holds the entries that are not 0, and those whose gradients come nearest
to their weights. The others stay 0. Once their gradients exceed their weights by more than is left
to gain within the set, it is chosen again. A run has converged only if none should.

Here a set has one of two sizes, since each size is compiled. An answer that fits in neither is
found on all the unknowns. The sets are chosen on the host, so under `jit` there are none.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from rrmd_jax._util import trees
from rrmd_jax.domains.box import BoxRegion
from rrmd_jax.drivers.solving.task import State, Task
from rrmd_jax.methods.newton.readings import Subset

# Shares of the unknowns. With the first, a step takes less time than a pass over sparse rows does.
_SHARES = (1 / 8, 1 / 3)
# A set that is fuller than this has too little room for new entries.
_FULLEST = 3 / 4
# Of the entries that the gradient would move off 0, about this share is not 0 in the answer.
_STAYING = 1 / 2
# Choosing a set, starting on it, one step and the last check take a pass each.
PASSES_FOR_A_SET = 4


class WholeGradient(NamedTuple):
    """What a whole gradient shows.

    Attributes:
        z: The point, with all its entries.
        urgency: Each entry's gradient over its weight. It is infinite if the entry has to be free.
    """

    z: Float[np.ndarray, " d"]
    urgency: Float[np.ndarray, " d"]

    def finds_others(self, chosen: Int[np.ndarray, " k"]) -> bool:
        """Whether any entry but these should not be 0."""
        return bool(np.any(np.delete(self.urgency, chosen) > 1))

    def choice(self) -> Int[np.ndarray, " k"] | None:
        """The entries of a working set, or None if too many have to be in it."""
        free = np.count_nonzero(np.isinf(self.urgency))
        expected = free + _STAYING * (np.count_nonzero(self.urgency > 1) - free)
        if (size := _size_for(expected, self.z.size)) is None:
            return None
        return np.sort(np.argpartition(-self.urgency, size)[:size]).astype(np.int32)


def suits(task: Task) -> bool:
    """Whether a run should start on a working set."""
    region = task.setting.region
    if not isinstance(region, BoxRegion) or region.l1 is None or task.may_be_dense:
        return False
    if task.objective.parts.chart is not None or task.setting.budget < PASSES_FOR_A_SET:
        return False
    is_free = (np.asarray(task.start) != 0) | (np.asarray(region.l1) == 0)
    return bool(_size_for(int(is_free.sum()), is_free.size))


def survey(task: Task, z: Float[np.ndarray, " d"]) -> WholeGradient:
    """It takes one pass."""
    grad, weights = np.asarray(task.objective.point(z).grad), np.asarray(task.setting.region.l1)  # pyright: ignore[reportAttributeAccessIssue]
    with np.errstate(all="ignore"):
        urgency = np.abs(grad) / weights
    return WholeGradient(z, np.where((z != 0) | np.isnan(urgency), np.inf, urgency))


def restricted(task: Task, z: Float[np.ndarray, " d"], chosen: Int[np.ndarray, " k"]) -> Task:
    """The task on the chosen entries, from z. Its budget leaves a pass for the last check."""
    region = jax.tree.map(lambda side: np.asarray(side)[chosen], task.setting.region)
    budget = np.asarray(task.setting.budget)
    others = np.array(task.setting.region.l1)  # pyright: ignore[reportAttributeAccessIssue]
    others[chosen] = np.inf
    made = region, z[chosen], Subset(chosen, others), budget - 1  # pyright: ignore[reportArgumentType]
    region, start, subset, budget = jax.device_put(made)
    setting = trees.replace(task.setting, region=region, unknowns=len(chosen), budget=budget)
    return Task(task.objective.with_parts(region=region, subset=subset, slope=None), setting, start)


def entries(task: Task) -> Int[np.ndarray, " k"]:
    """Those of the working set that a task is on."""
    subset = task.objective.parts.subset
    assert subset is not None
    return np.asarray(subset.entries)


def is_outgrown(state: State) -> bool:
    """Whether there is more to gain outside the set than within it."""
    excess, within = state.get(lambda state: (state.point.excess, state.progress.projected_grad))
    return bool(excess > np.linalg.norm(within))


def whole_point(task: Task, part: Task, z: Float[np.ndarray, " k"]) -> Float[np.ndarray, " d"]:
    """A point of the `part` with all its entries."""
    whole = np.zeros(task.start.shape, task.start.dtype)
    whole[entries(part)] = z
    return whole


def _size_for(needed: float, unknowns: int) -> int | None:
    sizes = (int(share * unknowns) for share in _SHARES)
    return next((size for size in sizes if needed < _FULLEST * size), None)
