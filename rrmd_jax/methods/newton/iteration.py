"""One damped Newton step of `solve`, and the tests that end a run."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, Key

from rrmd_jax._util import trees
from rrmd_jax.backend.platform import only_if
from rrmd_jax.methods.newton.landscape import Landscape, Point
from rrmd_jax.methods.newton.model import Doubts, Model, Step, faintest, no_step
from rrmd_jax.methods.newton.regions import Scalar, Vector

_FIRST_DAMPING = 1e-3
_FIRST_KEEP = 0.03


class Ending(enum.IntEnum):
    """Why a run has stopped."""

    RUNNING = 0
    CONVERGED = 1
    UNRESOLVED = 2  # Rounding, or a kink, hides the minimiser.
    FADED = 3  # The slope has vanished in rounding while x was still on its way.
    UNBOUNDED = 4
    BAD_START = 5


class Progress(NamedTuple):
    """The best that has been seen, by which to tell progress from noise."""

    objective: Scalar
    residual: Vector
    longest: Scalar
    idle: Int[Array, ""]


class State(NamedTuple):
    point: Point
    model: Model
    damping: Scalar
    keep: Scalar  # the share of its distance from the boundary that a step must leave
    progress: Progress
    first: Point
    peak: Vector  # the greatest curvature that each entry has had
    latest: Vector  # the last one that was not 0
    passes: Array
    steps: Int[Array, ""]
    failures: Int[Array, ""]  # in a row
    moves: Int[Array, ""]  # the steps that were taken
    ending: Int[Array, ""]


def start(land: Landscape, kind: type[Model], z: Vector) -> State:
    point, model = kind.start(land, z)
    zero, zeros = jnp.int32(0), jnp.zeros_like(z)
    finite = trees.all_finite((point.value, point.grad))
    return State(
        point=point,
        model=model,
        damping=jnp.asarray(_FIRST_DAMPING, z.dtype),
        keep=jnp.asarray(_FIRST_KEEP, z.dtype),
        progress=Progress(objective(land, point), zeros + jnp.inf, zeros[0], zero),
        first=point,
        peak=zeros,
        latest=zeros,
        passes=jnp.ones((), float),
        steps=zero,
        failures=zero,
        moves=zero,
        ending=jnp.int32(jnp.where(finite, Ending.RUNNING, Ending.BAD_START)),
    )


def objective(land: Landscape, point: Point) -> Scalar:
    return point.value + land.region.penalty(point.z)


def iterate(land: Landscape, state: State, tol: Scalar, budget: Array, key: Key) -> State:
    """Try one step. It takes one pass, and more only if the budget has them."""
    region, point, eps = land.region, state.point, land.eps
    key = jax.random.fold_in(key, state.steps)
    model, cost = state.model.refresh(land, point, key, budget - state.passes - 1)
    passes = state.passes + cost
    peak = jnp.maximum(state.peak, model.curved)
    latest = jnp.where(model.curved > 0, model.curved, state.latest)

    # What each entry may be off by. An offset must not widen it, nor a value of 0 close it.
    size, reach = jnp.abs(point.z), model.reach(point.z)
    spread = model.scatter / model.metric
    grain = region.grain(point.z, eps) + (size + reach) * eps ** (0.7 if model.complete else 0.85)
    tight = tol / model.caution * jnp.minimum(size + 1e-3 * spread, spread) + grain
    tight += 8 * eps * spread
    loose = jnp.maximum(tol * (size + 0.1 * (spread + reach)), tight)

    tired = state.progress.idle >= model.patience
    least = jnp.asarray(region.least_damping(eps), point.z.dtype)
    before = _residual(land, model, point)
    # Strong damping stands for a length of step, which a heavier metric must not shorten.
    shift = (before @ (before / model.metric)) / (before @ (before / state.model.metric))
    damping = jnp.where(shift < 1, jnp.maximum(state.damping * shift, 1), jnp.inf)
    damping = jnp.maximum(jnp.minimum(state.damping, damping), least)

    def within(step: Step, bound: Vector) -> Bool[Array, ""]:
        return jnp.all(jnp.maximum(jnp.abs(step.s), jnp.abs(before) / model.metric) <= bound)

    def is_small(step: Step) -> Bool[Array, ""]:
        return within(step, tight)

    # A step may be small only because it is damped, so it is then taken again without.
    def propose(turn: tuple) -> tuple:
        count, damped, _ = turn
        step = model.step(land, point, jnp.where(count == 0, damping, least), state.keep)
        return count + 1, trees.select(count == 0, step, damped), step

    def more(turn: tuple) -> Bool[Array, ""]:
        return (turn[0] == 0) | (turn[0] == 1) & (tired | is_small(turn[1]))

    _, step, free = lax.while_loop(
        more, propose, (jnp.int32(0), no_step(point.z), no_step(point.z))
    )
    model, fresh = model.vouch(is_small(step) | tired)
    ending = (is_small(step) | tired) & fresh
    saddle = ending & jnp.any(model.escape != 0)
    doubts = Doubts(ending & ~saddle, ~is_small(free), passes + 2 <= budget, loose)
    factor, flat, read = model.audit(land, point, doubts, key)
    passes += read
    close = within(trees.select(flat, step, free), loose / factor) & (factor < jnp.inf) & ~saddle
    arrived = ending & close & is_small(step) & (is_small(free) | flat)

    undamped = ending & ~flat
    step, damping = trees.select(undamped, (free, least), (step, damping))
    step = trees.select(saddle, _escape(land, state, model, loose), step)
    trial, extra = model.read(land, region.move(point.z, step.s))
    decrease, blur = _decrease(land, state, model, trial)
    ratio = jnp.where(jnp.isfinite(decrease), decrease / jnp.abs(step.decrease), -jnp.inf)
    after = _residual(land, model, trial)
    # On a curved boundary rounding can drown the slopes too, but not the residual.
    nearer = 4 * after @ (after / model.metric) < before @ (before / model.metric)
    ratio = jnp.where(nearer & (jnp.abs(decrease) <= blur) & ~(ratio > 0.25), 1, ratio)
    taken = ratio > 1e-4

    # Beside a singularity the steps are small too, but each leaves much of the slope.
    moved = trial.z - point.z
    sliding = taken & (after @ moved < 0.25 * (before @ moved)) & (before @ moved < 0)
    back = region.step(point.z, model.metric, -4 * model.metric * moved, 0) + 4 * moved
    sliding &= (decrease > blur) | (model.metric @ back**2 > model.metric @ moved**2)
    reached = arrived & ~sliding | tired & fresh & close

    vanished = model.curved < 1e3 * faintest(point.z.dtype)
    faded = jnp.any(
        vanished & (latest < jnp.where(peak > 0, eps**0.5 * peak + faintest(point.z.dtype), 0))
    )
    huge = float(jnp.finfo(point.z.dtype).max) ** 0.45
    far = jnp.max(jnp.abs(trial.z)) > jnp.maximum(huge, 2 * jnp.max(jnp.abs(state.first.z)))
    verdict = jnp.select(
        [
            far & taken | (trial.value == -jnp.inf),
            (reached | tired) & faded,
            reached,
            tired & fresh,
        ],
        [Ending.UNBOUNDED, Ending.FADED, Ending.CONVERGED, Ending.UNRESOLVED],
        Ending.RUNNING,
    )
    # A last step that is more than rounding's doing would undo the verdict.
    taken &= ~(tired & fresh)

    new = trees.select(taken, trial, point)
    progress = _progress(
        state.progress,
        model,
        objective(land, new),
        jnp.where(taken, after, before),
        moved * taken,
        blur,
    )
    # While a failed step is long, a shorter one may yet succeed.
    hopeful = (
        ~taken & ~ending & (state.failures < 20) & jnp.any(jnp.abs(step.s) > tol * (size + reach))
    )
    progress = trees.select(hopeful, state.progress, progress)
    damping, keep = _adapt(state, model, step, damping, ratio, eps)
    model = model.learn(land, point, trial, extra, ratio, taken)
    # DBG
    return State(
        new, model, damping, keep, progress, state.first, peak, latest, passes + 1, state.steps + 1,
        jnp.where(taken, 0, state.failures + 1), state.moves + taken, verdict.astype(jnp.int32),
    )  # fmt: skip


def _residual(land: Landscape, model: Model, point: Point) -> Vector:
    """The gradient, less what the bounds and the ℓ1 term hold back."""
    return -model.metric * land.region.step(point.z, model.metric, -point.grad, 0)


def _decrease(land: Landscape, state: State, model: Model, trial: Point) -> tuple[Scalar, Scalar]:
    """How far the objective fell, and the rounding in its values.

    Where that drowns the difference, the slopes at both ends of the step still tell it.
    """
    point, eps = state.point, land.eps
    s = trial.z - point.z
    penalty = land.region.penalty_change(point.z, s)
    measured = point.value - trial.value - penalty
    first, last = -(point.grad @ s) - penalty, -(trial.grad @ s) - penalty
    inferred = (first + last) / 2
    terms = jnp.abs(point.raw_grad) + land.f.size**0.5 * model.scatter
    blur = 8 * eps * (jnp.abs(point.value) + terms @ jnp.abs(point.z))
    # A loss may cancel large numbers of its own. Its values then contradict its slopes.
    scale = jnp.abs(point.value) + jnp.abs(state.first.value - point.value)
    erratic = jnp.abs(measured - inferred) > 2 * (jnp.abs(first) + jnp.abs(last))
    drowned = (
        (jnp.abs(measured) + jnp.abs(inferred) <= 8 * blur)
        | (trial.value == point.value)
        | erratic & (jnp.abs(measured) <= 100 * eps**0.75 * scale)
    )
    usable = jnp.isfinite(trial.value) & jnp.isfinite(inferred)
    # After a large overshoot, only the slope at the end is a safe bound.
    inferred = jnp.where(last < -jnp.abs(first) / 2, last, inferred)
    return jnp.where(usable, jnp.where(drowned, inferred, measured), -jnp.inf), blur


def _adapt(
    state: State, model: Model, step: Step, damping: Scalar, ratio: Scalar, eps: float
) -> tuple[Scalar, Scalar]:
    """The damping and the share to keep, after a step whose gain was `ratio` of the predicted."""
    keep, z = state.keep, state.point.z
    length, size = (model.metric * step.s) @ step.s, (model.metric * z) @ z
    bend = jnp.where(length > 0, jnp.maximum(step.bend, 0) / length, 1)
    # Far below the curvature along the step, less damping would only set rounding errors free.
    eased = jnp.maximum(jnp.where(ratio > 0.7, 0.03, 0.3) * damping, eps**0.25 * bend)
    # The parabola through what was seen says how much shorter the step should have been.
    shorter = jnp.clip(jnp.nan_to_num(2 - ratio), 2, 10) * 4.0 ** state.failures.astype(ratio.dtype)
    # Where f is nearly straight, the model's step can be too long by any factor.
    excess = jnp.sqrt(length) / jnp.sqrt(size)
    shorter = jnp.where((state.failures > 0) & (size > 0), jnp.maximum(shorter, excess), shorter)
    raised = (damping + bend) * jnp.where(ratio > 1e-4, 1.5, shorter) - bend
    if not model.complete:
        eased, raised = 1e-3 * damping, jnp.where(ratio > 1e-4, damping / 4, raised)
    damping = jnp.where(ratio > 0.25, jnp.minimum(eased, damping), raised)
    nearer = jnp.maximum(jnp.minimum(keep * 0.3, keep**1.5), 4 * eps)
    keep = jnp.select([ratio > 0.7, ratio > 0.25], [nearer, keep], jnp.maximum(keep**0.5, 0.01))
    return jnp.minimum(damping, jnp.finfo(damping.dtype).max ** 0.9), jnp.minimum(keep, 0.5)


def _progress(
    old: Progress, model: Model, value: Scalar, residual: Vector, moved: Vector, blur: Scalar
) -> Progress:
    root = jnp.sqrt(model.metric)
    length = jnp.max(jnp.abs(root * moved))
    flatter = jnp.linalg.norm(residual / root) < 0.9 * jnp.linalg.norm(old.residual / root)
    lower = value < old.objective - 4 * blur
    # Leaving a saddle, the slope grows and f may not show it, but the steps lengthen.
    longer = (length > 1.5 * old.longest) & (old.longest > 0)
    return Progress(
        jnp.where(lower, value, old.objective),
        jnp.where(lower | flatter, residual, old.residual),
        jnp.where(lower | flatter, length, jnp.maximum(length, old.longest)),
        jnp.where(lower | flatter, 0, old.idle + ~longer),
    )


def _escape(land: Landscape, state: State, model: Model, loose: Vector) -> Step:
    """A short step along negative curvature. Later steps double it."""
    point, region = state.point, land.region
    length = 10 * jnp.linalg.norm(jnp.sqrt(model.metric) * loose)
    length = jnp.where(
        length > 0, length, 1e-3 * jnp.sqrt(jnp.abs(point.value) + (point.value == 0))
    )
    # Each failure turns it round, since a bound may block one side.
    idle = state.progress.idle
    way = jnp.where(idle % 2 == 0, 1, -1) * length / 4.0 ** idle.astype(length.dtype) * model.escape
    s = region.step(point.z, model.metric, model.metric * way - point.grad, state.keep)
    return Step(s, land.eps**0.4 * (model.metric @ (s * s)), jnp.zeros_like(length))
