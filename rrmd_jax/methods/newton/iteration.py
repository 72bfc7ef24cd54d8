"""One iteration of `solve`: a damped, projected Newton step.

It has the form of a trust-region method (Nocedal and Wright, algorithm 4.1): minimise a quadratic
model, evaluate f at the result, and accept or reject the step by its gain ratio. What differs is
that a damping term takes the place of the radius, and that the model is minimised over a convex
region.

`iterate` only calls compiled pieces: the objective's readings of the data, and the method's own
programs, which never see the loss. Outside `jit` it runs on the host, so that a piece is compiled
only when it is first needed. Under `jit` the same lines are traced into the body of one loop.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rrmd_jax._util import tracing
from rrmd_jax.backend.bundles import Bundle
from rrmd_jax.backend.loops import chain, when
from rrmd_jax.domains.region import Scalar, Vector
from rrmd_jax.methods.newton import correction, damping, flatness, svrg
from rrmd_jax.methods.newton import state as newton_state
from rrmd_jax.methods.newton.conclusion import conclude
from rrmd_jax.methods.newton.correction import Attempt
from rrmd_jax.methods.newton.limited_memory import LimitedMemory
from rrmd_jax.methods.newton.model import Model, projected_gradient
from rrmd_jax.methods.newton.probing import check
from rrmd_jax.methods.newton.proposal import Proposal, propose
from rrmd_jax.methods.newton.readings import Curvature, FlatObjective, Point
from rrmd_jax.methods.newton.setting import RunSetting, program
from rrmd_jax.methods.newton.state import NewtonState, Record


def start(
    objective: FlatObjective,
    setting: RunSetting,
    kind: type[Model],
    z: Vector,
    earlier: Record | None = None,
) -> Bundle[NewtonState]:
    """The state at z, for one pass. It goes on from an `earlier` record if there is one."""
    size = svrg.batch_size(objective.rows, z.size) if kind is LimitedMemory else None
    noise = None if size is None else z.size / size
    return newton_state.start(setting, *kind.read_start(objective, z), noise, earlier, kind=kind)


def iterate(
    objective: FlatObjective, setting: RunSetting, state: Bundle[NewtonState]
) -> Bundle[NewtonState]:
    """Try one step. It takes one pass, and more only if the budget has them."""
    step = _with_corrections if state.outline.model.is_complete else _with_epochs
    after = step(objective, setting, state)
    return check.checked(objective, setting, after)


def _with_epochs(
    objective: FlatObjective, setting: RunSetting, state: Bundle[NewtonState]
) -> Bundle[NewtonState]:
    """An iteration of a model that is not complete."""
    kind = type(state.outline.model)
    state = _with_curvature(objective, setting, state)
    proposal = propose(setting, state)
    if state.outline.plan is not None:
        wants_epoch = proposal.get(lambda proposal: proposal.wants_epoch)
        proposal = when(wants_epoch, lambda: _epoch(objective, setting, state, proposal), proposal)
    new, curvature = kind.read(objective, proposal.get(lambda proposal: proposal.candidate.z))
    return conclude(setting, state, proposal, new, curvature, None)


def _with_corrections(
    objective: FlatObjective, setting: RunSetting, state: Bundle[NewtonState]
) -> Bundle[NewtonState]:
    """An iteration of a complete model."""
    xp, kind = tracing.numpy_like(), type(state.outline.model)

    def attempt(given: tuple[Bundle[NewtonState], Scalar]) -> Attempt:
        """A correction has a goal, and the step itself has infinity."""
        state, goal = _with_curvature(objective, setting, given[0]), given[1]
        proposal, is_first = propose(setting, state), xp.isinf(goal)
        needs_test = is_first & proposal.get(lambda proposal: proposal.needs_flatness_test)
        proposal = when(needs_test, lambda: _tested(objective, setting, state, proposal), proposal)
        pays = is_first | correction.is_worthwhile(correction.outlook_of(proposal), goal)
        z = proposal.get(lambda proposal: proposal.candidate.z)
        unread = state.get(lambda state: (state.point, state.model.own_curvature))
        new, curvature = when(pays, lambda: kind.read(objective, z), unread)
        return Attempt(state, proposal, new, curvature, pays)

    def link(first: Attempt, last: Attempt) -> tuple[Bundle[NewtonState], Scalar]:
        return _moved(setting, last.state, last.new, last.curvature), first.goal

    no_goal = xp.full((), xp.inf, setting.tol.dtype)
    with np.errstate(all="ignore"):
        first, last = chain(attempt, correction.is_wanted, link, (state, no_goal))
        has_succeeded = correction.has_succeeded(first, last)
    end = when(has_succeeded, lambda: (last.new, last.curvature), (first.new, first.curvature))
    return conclude(setting, first.state, first.proposal, *end, last.passes)


def _with_curvature(
    objective: FlatObjective, setting: RunSetting, state: Bundle[NewtonState]
) -> Bundle[NewtonState]:
    """The state with the curvature that its model has asked for, if any."""

    def absorbed() -> Bundle[NewtonState]:
        if state.outline.model.own_curvature is not None:
            return _absorb(setting, state, None, None)
        now = state.opened()
        found = now.model.measure(objective, setting, now.point.z, now.request, now.record.steps)
        return _absorb(setting, state, *found)

    return when(state.get(lambda state: state.request.wanted), absorbed, state)


def _tested(
    objective: FlatObjective,
    setting: RunSetting,
    state: Bundle[NewtonState],
    bundle: Bundle[Proposal],
) -> Bundle[Proposal]:
    """The proposal with the candidate that the flatness test chooses."""
    now, proposal = state.opened(), bundle.opened()
    given = now.point.z, now.model.metric, proposal.conditioning, proposal.tolerance.loose
    is_flat = flatness.is_flat(objective, setting, *given)
    return when(
        is_flat, lambda: setting.bundled(proposal._replace(candidate=proposal.if_flat)), bundle
    )


def _epoch(
    objective: FlatObjective,
    setting: RunSetting,
    state: Bundle[NewtonState],
    bundle: Bundle[Proposal],
) -> Bundle[Proposal]:
    """The proposal with the move of an epoch in place of its step."""
    proposal = bundle.opened()
    step, z = svrg.epoch(objective, setting, state, proposal.candidate.step)
    return setting.bundled(proposal._replace(candidate=proposal.candidate._replace(step=step, z=z)))


@program
def _absorb(
    setting: RunSetting, state: NewtonState, curvature: Curvature | None, directions: Array | None
) -> Bundle[NewtonState]:
    model = state.model.absorbed(setting, state.point, curvature, directions)
    grad = projected_gradient(setting.region, model.metric, state.point)
    control = damping.rescaled(state.control, state.model.metric, model.metric, grad)
    share = state.request.rows.astype(float) / setting.rows
    record = state.record._replace(passes=state.record.passes + share)
    return setting.bundled(state._replace(model=model, control=control, record=record))


@program
def _moved(
    setting: RunSetting, state: NewtonState, new: Point, curvature: Curvature | None
) -> Bundle[NewtonState]:
    """The state from which a correction starts, as if the step to `new` had been a good one."""
    ratio, accepted = jnp.ones_like(new.value), jnp.array(True)
    state = state._replace(
        point=new,
        model=state.model.updated(setting, state.point, new, curvature, ratio, accepted),
        progress=state.progress._replace(idle_steps=jnp.int32(0)),
        record=state.record._replace(passes=state.record.passes + 1),
    )
    return setting.bundled(state.ready(setting))
