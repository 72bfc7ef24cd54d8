"""A `Solver` without a step: it measures one before each epoch, and undoes an epoch that fails.

The step is the lesser of two. The greatest curvature sets how long it may be, and `curvature.py`
measures that. The least curvature μ sets how long it need be: over T steps, about (log T)/(μT)
shrinks the first error enough, and any more only adds noise (Stich, arXiv:1907.04232). Here μ is
taken from the run's own path. Both fall to 0 towards the end.

An epoch that fails is undone and its step cut, as in the "bold driver" rule (Battiti, Complex
Systems 3, 1989). Unlike there, a sample of rows judges it, and not a pass over all of them.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Key, PyTree

from rrmd_jax._util import trees, vectors
from rrmd_jax.kernels import l1 as l1_term
from rrmd_jax.kernels.geometry import as_geometry
from rrmd_jax.methods import curvature, traits, underflow
from rrmd_jax.methods.base import AbstractSolver
from rrmd_jax.methods.curvature import Reading
from rrmd_jax.methods.estimators.tallied import Tallied
from rrmd_jax.methods.solver import Solver, State, epoch_of_run, estimator_of, update_of
from rrmd_jax.objectives.objective import Objective
from rrmd_jax.orders.epochs import as_part

# A sample is read at x, at the end of the trial step, and after the epoch.
_READINGS_PER_EPOCH = 3
# The samples of lower numbers are those of the first step.
_FIRST_SAMPLE = 2
# The load to aim at. At 2, a run would be unstable.
_AIM = 1.5
# The share of the epochs over which the step falls to 0. Noise needs most of a run to die down.
_COOLING = 0.6
# Likewise without noise, where only the end has to be gentle.
_QUIET_COOLING = 0.3
# The e-folds by which a run should shrink its error. It is several times what a float can show,
# because the curvature along a run's path overstates the least one.
_FOLDS = 40
# The step that a run needs falls along a parabola, whose mean is this share of its first value.
_MEAN_SHARE = 1 / 3
# `Pace.need` falls by at most this factor in an epoch, since too short a step costs the most.
_FORGETTING = 1.05
# Its cap. Above it, the need would shorten the step only in the last quarter of a run.
_GREATEST_NEED = 16
# One sample's load is noisy, so a step that is k times too short rises by only k to this power.
_WARY_POWER = 0.3
# A shortfall beyond this factor is no noise, and the step rises by the root of the rest of it.
_CLEAR_SHORTFALL = 4
# The least and the greatest factor by which one measurement changes the step.
_LEAST_FACTOR, _GREATEST_FACTOR = 1 / 4, 8
# Failures in a row divide the step by 2, 4, 16 and so on. The exponent doubles at most this often.
_MOST_DOUBLINGS = 5
# A failure lowers the aim for the rest of the run: a little if the sample saw it, and a lot if only
# the next epoch's mean loss did, since the sample's loads are then far too light.
_AIM_AFTER_SEEN, _AIM_AFTER_UNSEEN = 0.8, 0.25
# The rounding of a mean loss, in eps times the root of the number of batches that were added.
_ROUNDINGS = 4


class Pace(NamedTuple):
    """What a run has learnt about its step."""

    stable: Float[Array, ""]  # the step that the greatest curvature allows
    need: Float[Array, ""]  # the multiple of it that the least curvature calls for
    aim: Float[Array, ""]  # the load that `stable` is to have
    failures: Int[Array, ""]  # in a row
    grad: PyTree  # of the last sample, for the next trial step


class MeasuredState(eqx.Module):
    """The fields' names are part of the checkpoint format."""

    inner: State
    earlier: State  # before the last epoch that was kept
    step: Float[Array, ""]  # of the last epoch
    pace: Pace
    ceiling: Float[Array, ""]  # the first epoch's mean loss, which no later one may exceed
    afresh: Bool[Array, ""]  # whether the next epoch counts as a first one

    @property
    def params(self) -> PyTree:
        return self.inner.params

    def __parts__(self) -> traits.Parts:
        own = trees.replace(self.inner, estimator=self.inner.estimator.inner)
        return traits.parts(own)._replace(step=self.step)


class _Attempt(NamedTuple):
    """An epoch that has yet to be judged, with the sample's readings before and after it."""

    pace: Pace
    step: Float[Array, ""]
    new: State
    before: Reading
    after: Reading

    def is_finite(self) -> Bool[Array, ""]:
        new = self.new
        return trees.all_finite((new.params, new.dual, new.estimator.loss, self.before, self.after))


class MeasuredStep(AbstractSolver):
    """`solver` with steps of its own choice, in a run that has `remaining` epochs to go.

    Without `guards` against underflow it compiles in half the time. An epoch that would need them
    then gives NaN, so that the driver runs it again with them.
    """

    solver: Solver
    remaining: ArrayLike
    guards: bool = eqx.field(static=True)

    def init(
        self, f: Objective, x0: PyTree, key: Key[Array, ""], first: tuple | None = None
    ) -> MeasuredState:
        frozen = trees.Frozen(self.solver, trees.is_number)
        step, grad = first or first_step(trees.held(frozen), trees.held(f), trees.held(x0), key)
        inner = self._with_step(step).init(f, x0, key)
        pace = Pace(step, jnp.ones_like(step), jnp.full_like(step, _AIM), jnp.int32(0), grad)
        ceiling = jnp.full_like(inner.estimator.loss, -jnp.inf)
        return MeasuredState(inner, inner, step, pace, ceiling, jnp.array(True))

    def epoch(self, f: Objective, state: MeasuredState) -> MeasuredState:
        old, pace, solver = state.inner, state.pace, trees.held(self.solver)
        rows = curvature.sample(solver, f.size, old.key, old.epoch + _FIRST_SAMPLE)
        layout = curvature.PointLayout(solver, old.x)
        x, dual, grad = map(layout.pack, trees.held((old.x, old.dual, pace.grad)))
        trial = curvature.trial(solver, dual, grad, pace.stable)
        ends = jax.tree.map(lambda *both: jnp.stack(both), x, trial.end)

        def attempt(f: Objective) -> _Attempt:
            # In a loop, the loss is compiled once for both ends.
            readings = lax.map(lambda x: curvature.read(trees.held(f), layout, x, rows), ends)
            before, ahead = (jax.tree.map(lambda leaf, i=i: leaf[i], readings) for i in (0, 1))
            load = curvature.load(solver, f.size, trial, before, ahead)
            measured = pace._replace(stable=_adjusted(pace.stable, load / pace.aim))
            step = self._step(measured, old.epoch, f.size)
            new = epoch_of_run(self._with_step(step), f, old)
            after = curvature.read(trees.held(f), layout, layout.pack(trees.held(new.x)), rows)
            return _Attempt(measured, step, new, before, after)

        if self.guards:
            tried = underflow.guarded(attempt, f, as_geometry(solver.kernel), _Attempt.is_finite)
            return self._judged(state, tried, f.size)
        judged = self._judged(state, tried := attempt(f), f.size)
        params = trees.scale(jnp.where(tried.is_finite(), 1, jnp.nan), judged.params)
        return dataclasses.replace(judged, inner=dataclasses.replace(judged.inner, params=params))

    def _judged(self, state: MeasuredState, tried: _Attempt, n: int) -> MeasuredState:
        """The state with the attempt kept, or undone."""
        old, (pace, step, new, before, after) = state.inner, tried
        # A sample judges the epoch's end at once, but can miss the few rows that have gone wrong.
        # The tally has them all, but what it shows may be the fault of the epoch before.
        sample_rose = self._has_risen(old, new, before, after)
        sample_rose |= ~trees.all_finite((new.params, new.dual, after))
        previous_failed = self._exceeds_first(state, new.estimator.loss, n) & ~sample_rose
        previous_failed |= ~trees.all_finite(before)

        ceiling = jnp.maximum(state.ceiling, new.estimator.loss)
        learnt = self._learnt(pace, trees.held(old), trees.held(new), before, after, n)
        kept = MeasuredState(new, old, step, learnt, ceiling, jnp.array(False))
        undone = dataclasses.replace(
            state,
            inner=self._at_rest(trees.select(previous_failed, state.earlier, old)),
            step=step,
            pace=_backed_off(pace, previous_failed),
            afresh=state.afresh | previous_failed,
        )
        state = trees.select(sample_rose | previous_failed, undone, kept)
        # Outside the choice, the runs of a sweep can still share these, and so their batches.
        inner = dataclasses.replace(state.inner, key=new.key, epoch=new.epoch)
        return dataclasses.replace(state, inner=inner)

    def _with_step(self, step: Array) -> Solver:
        tallied = Tallied(estimator_of(self.solver), self.solver.l1)
        return trees.replace(self.solver, step_size=step, estimator=tallied)

    def _step(self, pace: Pace, finished: Array, n: int) -> Float[Array, ""]:
        left = self.remaining / (self.remaining + finished)
        if not traits.of(self.solver).is_noisy(n):
            return pace.stable * jnp.minimum(left / _QUIET_COOLING, 1)
        return pace.stable * jnp.minimum(jnp.minimum(left / _COOLING, 1) ** 2, pace.need * left**2)

    def _learnt(
        self, pace: Pace, old: State, new: State, before: Reading, after: Reading, n: int
    ) -> Pace:
        """The pace after a good epoch. A run's own path shows the curvature that holds it back."""
        layout = curvature.PointLayout(self.solver, old.x)
        move, shift = (
            trees.subtract(*map(layout.pack, pair))
            for pair in ((new.dual, old.dual), (new.x, old.x))
        )
        change = jax.tree.map(lambda a, b: (a - b).mean(0), after.grads, before.grads)
        solver = trees.held(self.solver)
        steps = (self.remaining + old.epoch) * n / min(solver.batch_size, n)
        rate = pace.stable * vectors.inner(change, shift) / vectors.inner(move, shift)
        # The e-folds by which a run would shrink an error along that path.
        folds = rate * update_of(solver).gains[0] * steps * _MEAN_SHARE
        need = jnp.clip(
            jnp.where(folds > 0, _FOLDS / folds, jnp.inf), pace.need / _FORGETTING, _GREATEST_NEED
        )
        grad = layout.unpack(curvature.batch_grad(solver, n, after))
        return pace._replace(need=need.astype(pace.need.dtype), failures=jnp.int32(0), grad=grad)

    def _has_risen(
        self, old: State, new: State, before: Reading, after: Reading
    ) -> Bool[Array, ""]:
        """Whether the sample's parts agree that the objective is higher."""
        penalty = functools.partial(l1_term.value, self.solver.l1)
        rise = after.values - before.values + (penalty(new.x) - penalty(old.x))
        rounding = jnp.finfo(before.values.dtype).eps * jnp.abs(before.values)
        return jnp.all(rise > rounding)

    def _exceeds_first(self, state: MeasuredState, loss: Array, n: int) -> Bool[Array, ""]:
        """Whether an epoch's loss is above that of the first, on the same rows."""
        rounding = (
            _ROUNDINGS * jnp.finfo(loss.dtype).eps * math.ceil(n / self.solver.batch_size) ** 0.5
        )
        above = loss - state.ceiling > rounding * jnp.abs(loss)
        return ~jnp.isfinite(loss) | above & ~state.afresh & as_part(self.solver.order).permutes

    def _at_rest(self, state: State) -> State:
        """`state` without its momentum, which would carry the run into the same failure."""
        update = update_of(self.solver)
        velocity, threshold = update.init(state.x), trees.scale(0, state.threshold)
        params = update.output(state.x, velocity)
        return dataclasses.replace(state, params=params, velocity=velocity, threshold=threshold)


def first_step(frozen: trees.Frozen, f: Objective, x0: PyTree, key: Key[Array, ""]) -> tuple:
    f.require_exact("A Solver without a step_size, which it measures,")
    return curvature.first_step(frozen, f, x0, key)


def extra_passes(solver: Solver, n: int) -> tuple[float, float]:
    """The passes that the samples take before the first epoch, and in each."""
    share = math.prod(curvature.sample_shape(solver, n)) / n
    return curvature.FIRST_READINGS * share, _READINGS_PER_EPOCH * share


def _adjusted(step: Array, excess: Array) -> Array:
    """The step moved part of the way to its aim, given the ratio of its load to that."""
    rise = jnp.maximum(excess**-_WARY_POWER, (_CLEAR_SHORTFALL * excess) ** -0.5)
    fall = 2 / (1 + excess)  # to the harmonic mean of the step and its aim
    factor = jnp.clip(jnp.where(excess < 1, rise, fall), _LEAST_FACTOR, _GREATEST_FACTOR)
    return _within_reach(step * jnp.where(jnp.isnan(excess), 1, factor))


def _backed_off(pace: Pace, was_unseen: Bool[Array, ""]) -> Pace:
    """The pace after a failure."""
    octaves = jnp.left_shift(1, jnp.minimum(pace.failures, _MOST_DOUBLINGS))
    stable = _within_reach(pace.stable * 0.5 ** octaves.astype(pace.stable.dtype))
    aim = pace.aim * jnp.where(was_unseen, _AIM_AFTER_UNSEEN, _AIM_AFTER_SEEN)
    return pace._replace(stable=stable, aim=aim, failures=pace.failures + 1)


def _within_reach(step: Array) -> Array:
    return jnp.clip(step, 2**-curvature.REACH, 2**curvature.REACH)
