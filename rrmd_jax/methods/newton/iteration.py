"""One damped Newton step of `solve`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Key

from rrmd_jax._util import trees
from rrmd_jax.backend.loops import only_if
from rrmd_jax.methods.newton import reshuffled, stopping
from rrmd_jax.methods.newton.control import Control, adapted, first_control, rescaled
from rrmd_jax.methods.newton.landscape import Iterate, Landscape
from rrmd_jax.methods.newton.model import Doubts, Model, Step, no_step
from rrmd_jax.methods.newton.regions import Scalar, Vector, irregular
from rrmd_jax.methods.newton.stopping import Ending, Fading, Progress, Tolerance
from rrmd_jax.methods.newton.trial import judge, residual

_MOST_FAILURES = 20


class NewtonState(NamedTuple):
    point: Iterate
    model: Model
    control: Control
    plan: reshuffled.EpochPlan | None
    progress: Progress
    fading: Fading
    first: Iterate
    passes: Float[Array, ""]
    steps: Int[Array, ""]
    moves: Int[Array, ""]  # the steps that were taken
    ending: Int[Array, ""]


class _Proposal(NamedTuple):
    step: Step
    damping: Scalar
    final: Bool[Array, ""]  # The step is small, or the run is tired.
    arrived: Bool[Array, ""]  # x is within the tight tolerance, as far as the model can tell.
    close: Bool[Array, ""]  # It is within the loose one.
    audited: Bool[Array, ""]  # Finding that out took a pass.


def start(land: Landscape, kind: type[Model], z: Vector) -> NewtonState:
    point, model = kind.start(land, z)
    finite = trees.all_finite((point.value, point.grad))
    return NewtonState(
        point=point,
        model=model,
        control=first_control(z.dtype),
        plan=reshuffled.first_plan(land, model, z),
        progress=stopping.first_progress(objective(land, point), z),
        fading=Fading(jnp.zeros_like(z), jnp.zeros_like(z)),
        first=point,
        passes=jnp.ones((), float),
        steps=jnp.int32(0),
        moves=jnp.int32(0),
        ending=jnp.where(finite, Ending.RUNNING, Ending.BAD_START).astype(jnp.int32),
    )


def objective(land: Landscape, point: Iterate) -> Scalar:
    return point.value + land.region.penalty(point.z)


def is_tired(state: NewtonState) -> Bool[Array, ""]:
    return state.progress.idle >= state.model.patience


def iterate(
    land: Landscape, state: NewtonState, tol: Scalar, budget: Array, key: Key
) -> NewtonState:
    """Try one step. It takes one pass, and more only if the budget has them."""
    point, tired, key = state.point, is_tired(state), jax.random.fold_in(key, state.steps)
    model, cost = state.model.refresh(land, point, key, budget - state.passes - 1)
    before, allowed = residual(land, model, point), stopping.tolerance(land, model, point.z, tol)
    control = rescaled(state.control, state.model.metric, model.metric, before)
    state = state._replace(model=model, control=control, passes=state.passes + cost)

    model, proposal = _propose(land, state, before, allowed, state.passes + 2 <= budget)
    step, control = proposal.step, control._replace(damping=proposal.damping)
    passes, plan, shuffled = state.passes + proposal.audited + 1, state.plan, jnp.array(False)
    if (old_plan := plan) is not None:
        shuffled = plan.pays & ~proposal.final & (control.damping < 1) & (passes + 1 <= budget)
        step = only_if(
            shuffled,
            lambda: reshuffled.epoch(land, model, point, old_plan, proposal.step, key),
            step,
        )
    new, extra = model.read(land, land.region.move(point.z, step.s))
    trial = judge(land, model, step, point, new, before, state.first.value - point.value)
    if plan is not None:
        plan = reshuffled.revised(plan, shuffled, trial, before, model.metric)
    # An epoch that fails says nothing of the model.
    blameless = shuffled & ~(trial.ratio > 0.25)

    spent, fading = tired & proposal.final, state.fading.after(model.curved)
    confirmed = jnp.all(jnp.abs(trial.residual) / model.metric <= 10 * allowed.loose)
    reached = confirmed & (proposal.arrived & ~trial.sliding | spent & proposal.close)
    endings = {
        Ending.UNBOUNDED: (
            trial.taken & stopping.has_run_off(new.z, state.first.z) | (new.value == -jnp.inf)
        ),
        Ending.FADED: (reached | spent) & fading.has_faded(model.curved, land.eps),
        Ending.CONVERGED: reached,
        Ending.UNRESOLVED: spent,
    }
    # A tired run's last step is rounding's doing.
    taken = trial.taken & ~spent
    kept, after = trees.select(taken, (new, trial.residual), (point, before))

    # A long step that has failed, or that the damping holds back, is no sign of noise.
    long = ~proposal.final & jnp.any(jnp.abs(step.s) > allowed.relative)
    excused = long & jnp.where(taken, control.damping > 1, control.failures < _MOST_FAILURES)
    value, moved = objective(land, kept), kept.z - point.z
    progress = stopping.progressed(
        state.progress, model.metric, moved, value, trial.blur, after, excused
    )
    return NewtonState(
        point=kept,
        model=model.learn(land, point, new, extra, trial.ratio, taken),
        control=trees.select(
            blameless, control, adapted(control, model, point.z, step, trial, land.eps)
        ),
        plan=plan,
        progress=progress,
        fading=fading,
        first=state.first,
        passes=passes + shuffled,
        steps=state.steps + 1,
        moves=state.moves + taken,
        ending=jnp.select([*endings.values()], [*endings], Ending.RUNNING).astype(jnp.int32),
    )


def _propose(
    land: Landscape, state: NewtonState, before: Vector, allowed: Tolerance, affordable: Array
) -> tuple[Model, _Proposal]:
    point, model, tired = state.point, state.model, is_tired(state)
    least = jnp.asarray(land.region.least_damping(land.eps), point.z.dtype)
    damping = jnp.maximum(state.control.damping, least)

    def within(step: Step, bound: Vector) -> Bool[Array, ""]:
        return jnp.all(jnp.maximum(jnp.abs(step.s), jnp.abs(before) / model.metric) <= bound)

    # Where f is nearly straight, any distance to a bound looks small, though f may turn within it.
    # So a last step goes all the way, to see the slope there. If that fails, the next one does not.
    last = within(no_step(point.z), allowed.tight) & (state.control.failures % 2 == 0) | tired
    keep = jnp.where(last, 0, state.control.keep)

    # A step may be small only because it is damped, so it is then found again without. As a loop,
    # that compiles the model's step once.
    def find(turn: tuple) -> tuple:
        count, damped, _ = turn
        step = model.step(land, point, jnp.where(count == 0, damping, least), keep)
        return count + 1, trees.select(count == 0, step, damped), step

    def is_final(step: Step) -> Bool[Array, ""]:
        return tired | last & within(step, allowed.tight)

    def more(turn: tuple) -> Bool[Array, ""]:
        return (turn[0] == 0) | (turn[0] == 1) & is_final(turn[1])

    _, damped, free = lax.while_loop(more, find, (jnp.int32(0), no_step(point.z), no_step(point.z)))
    small, settled = within(damped, allowed.tight), within(free, allowed.tight)
    vouched, fresh = model.vouch(is_final(damped))
    final = is_final(damped) & fresh
    saddle = final & jnp.any(model.escape != 0)
    doubts = Doubts(final & ~saddle, ~settled, affordable, allowed.loose)
    factor, flat, audited = model.audit(land, point, doubts)

    step, damping = trees.select(final & ~flat, (free, least), (damped, damping))
    close = final & ~saddle & (factor < jnp.inf) & within(step, allowed.loose / factor)
    # A multiplier's rounding can hide a slope, as on a simplex over which f barely varies.
    blur = land.eps * irregular(point.z) * point.raw_grad
    shaken = residual(land, model, point._replace(grad=point.grad + blur))
    close &= jnp.all(jnp.abs(shaken - before) / model.metric <= allowed.loose)
    step = trees.select(saddle, _escape(land, state, allowed.loose), step)
    arrived = close & small & (settled | flat)
    return vouched, _Proposal(step, damping, final, arrived, close, audited)


def _escape(land: Landscape, state: NewtonState, loose: Vector) -> Step:
    """A short step along negative curvature. Later steps double it."""
    point, metric, idle = state.point, state.model.metric, state.progress.idle
    length = 10 * jnp.linalg.norm(jnp.sqrt(metric) * loose)
    unit = jnp.sqrt(jnp.abs(point.value) + (point.value == 0))
    length = jnp.where(length > 0, length, 1e-3 * unit)
    # Each failure shortens it and turns it round, since a bound may block one side.
    way = jnp.where(idle % 2 == 0, length, -length) / 4.0 ** idle.astype(length.dtype)
    force = way * metric * state.model.escape - point.grad
    s = land.region.step(point.z, metric, force, state.control.keep)
    return Step(s, land.eps**0.4 * ((metric * s) @ s), jnp.zeros_like(length))
