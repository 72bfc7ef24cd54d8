"""Where a run of the Newton method stands between two iterations."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rrmd_jax._util import trees
from rrmd_jax.backend.bundles import Bundle
from rrmd_jax.domains.region import Scalar
from rrmd_jax.methods.newton.damping import Control, first_control
from rrmd_jax.methods.newton.degeneracy import Degeneracy
from rrmd_jax.methods.newton.epoch_plan import EpochPlan
from rrmd_jax.methods.newton.fading import Fading
from rrmd_jax.methods.newton.model import CurvatureRequest, Model, Step, no_step
from rrmd_jax.methods.newton.readings import Curvature, Point, Proof
from rrmd_jax.methods.newton.setting import PASS_ROUNDING, RunSetting, program
from rrmd_jax.methods.newton.stopping import Progress
from rrmd_jax.methods.status import Reason, Status

# The history has a fixed length, as `jit` needs. Each step has its own entry at first, and then so
# many entries share each doubling of the steps.
_ENTRIES, _EVERY_STEP, _ENTRIES_A_DOUBLING = 128, 64, 8


class Record(NamedTuple):
    """What a run has done. It outlasts a change of model."""

    passes: Float[Array, ""]
    steps: Int[Array, ""]
    accepted_steps: Int[Array, ""]
    escapes: Int[Array, ""]
    first_value: Scalar
    first_size: Scalar  # the largest entry of the start
    proved_after: Float[Array, ""]  # the passes after which a point was first proved optimal
    history: tuple[Array, Array, Array]  # the accepted steps, the passes and the objective

    def after(self, setting: RunSetting, point: Point) -> "Record":
        """With the point that these counts have led to. Later entries of the history repeat it."""
        later = jnp.arange(_ENTRIES) >= jnp.maximum(entry_of(self.accepted_steps), self.steps > 0)
        passes = jnp.ceil(self.passes - PASS_ROUNDING).astype(jnp.int32)
        history = trees.select(
            later, (self.accepted_steps, passes, objective(setting, point)), self.history
        )
        proved_after = jnp.where(point.proof == Proof.OPTIMAL, self.passes, jnp.inf)
        return self._replace(
            history=history, proved_after=jnp.minimum(self.proved_after, proved_after)
        )


class NewtonState(NamedTuple):
    point: Point
    model: Model
    request: CurvatureRequest
    control: Control
    plan: EpochPlan | None  # None if the run takes no epochs
    progress: Progress
    fading: Fading
    record: Record
    degeneracy: Degeneracy
    escape: Step  # The next step, if probing has found one. Otherwise it has no decrease.
    status: Int[Array, ""]
    reason: Int[Array, ""]
    goes_on: Bool[Array, ""]  # It has not ended, and the budget has a pass for a step.

    def ready(self, setting: RunSetting) -> "NewtonState":
        """With the `request` and `goes_on` that follow from the rest."""
        passes = self.record.passes + 1
        goes_on = (self.status == Status.FINISHED) & setting.affords(passes)
        request = self.model.request(setting, setting.budget - passes)
        return self._replace(request=request, goes_on=goes_on)


@program
def start(
    setting: RunSetting,
    point: Point,
    curvature: Curvature | None,
    noise: Scalar | None,
    earlier: Record | None,
    *,
    kind: type[Model],
) -> Bundle[NewtonState]:
    """The state after one pass at a point.

    Args:
        setting: The setting.
        point: The first result of the model's `read_start`.
        curvature: Its second result.
        noise: As for `EpochPlan.first`, or None for a run without epochs.
        earlier: The record of the run that has led here, if there was one.
        kind: The model's class.
    """
    z, zeros, value = point.z, jnp.zeros_like(point.z), objective(setting, point)
    if earlier is None:
        none, never = jnp.int32(0), jnp.asarray(jnp.inf, float)
        history = jax.tree.map(lambda entry: jnp.full(_ENTRIES, entry), (none, none, value))
        record = Record(
            jnp.ones((), float), none, none, none, point.value, jnp.max(jnp.abs(z)), never, history
        )
        record = record.after(setting, point)
    else:
        record = earlier._replace(passes=earlier.passes + 1)
    is_finite = trees.all_finite((point.value, point.reduced_grad))
    state = NewtonState(
        point=point,
        model=kind.start(setting, point, curvature),
        request=CurvatureRequest(is_finite, setting.rows),
        control=first_control(z.dtype),
        plan=None if noise is None else EpochPlan.first(jnp.asarray(noise, z.dtype)),
        progress=Progress.at_start(value, z),
        fading=Fading(zeros, zeros, zeros),
        record=record,
        degeneracy=Degeneracy.none(),
        escape=no_step(z),
        status=jnp.where(is_finite, Status.FINISHED, Status.DIVERGED).astype(jnp.int32),
        reason=jnp.where(is_finite, Reason.NONE, Reason.BAD_START).astype(jnp.int32),
        goes_on=is_finite,
    )
    return setting.bundled(state.ready(setting))


def objective(setting: RunSetting, point: Point) -> Scalar:
    """f with the ℓ1 term."""
    return point.value + setting.region.penalty(point.z)


def entry_of(accepted_steps: Any, xp: ModuleType = jnp) -> Any:
    """The index in the history of the point that so many steps have reached."""
    doublings = xp.log2(xp.maximum(accepted_steps, 1) / _EVERY_STEP)
    thinned = xp.minimum(_EVERY_STEP + xp.ceil(_ENTRIES_A_DOUBLING * doublings), _ENTRIES - 1)
    return xp.where(accepted_steps <= _EVERY_STEP, accepted_steps, thinned)
