"""A `Solver` without a step: it measures one before each epoch, and undoes an epoch that fails.

The step is the lesser of two. The greatest curvature sets how long it may be. The least curvature
sets how long it need be, and any more would only add noise. Both fall to 0 towards the end.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Key, PyTree

from rrmd_jax._util import trees, vectors
from rrmd_jax.kernels import l1 as l1_term
from rrmd_jax.kernels.geometry import as_geometry
from rrmd_jax.methods import curvature, traits, underflow
from rrmd_jax.methods.base import AbstractSolver
from rrmd_jax.methods.curvature import Reading
from rrmd_jax.methods.estimators.tallied import Tallied
from rrmd_jax.methods.solver import Solver, State, estimator_of, update_of
from rrmd_jax.objectives.objective import Objective
from rrmd_jax.orders.epochs import as_part

_READINGS_PER_EPOCH = 3
# The load to aim at. At 2, a run would be unstable.
_AIM = 1.5
# The share of the epochs over which the step falls, with noise in the gradients and without.
_COOLING, _QUIET_COOLING = 0.6, 0.3
# The e-folds by which a run should shrink its error. A path's curvature overstates the least one.
_FOLDS = 40
# Too short a step costs more than too long a one, so the need for it is forgotten slowly.
_FORGETTING, _GREATEST_NEED = 1.05, 16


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


class MeasuredStep(AbstractSolver):
    """`solver` with steps of its own choice, in a run that has `remaining` epochs to go."""

    solver: Solver
    remaining: ArrayLike

    def init(self, f: Objective, x0: PyTree, key: Key[Array, ""]) -> MeasuredState:
        f.require_exact("A Solver without a step_size, which it measures,")
        frozen = trees.Frozen(self.solver, trees.is_number)
        step, grad = curvature.first_step(*trees.held((frozen, f, x0)), key)
        inner = self._with_step(step).init(f, x0, key)
        pace = Pace(step, jnp.ones_like(step), jnp.full_like(step, _AIM), jnp.int32(0), grad)
        ceiling = jnp.full_like(inner.estimator.loss, -jnp.inf)
        return MeasuredState(inner, inner, step, pace, ceiling, jnp.array(True))

    def epoch(self, f: Objective, state: MeasuredState) -> MeasuredState:
        old, solver = state.inner, self.solver
        rows = curvature.sample(solver, f.size, old.key, old.epoch + 2)

        def attempt(f: Objective) -> tuple:
            own, fixed, dual = trees.held((solver, f, old.dual))
            pace, before = state.pace, curvature.read(fixed, trees.held(old.x), rows)
            load = curvature.load(own, fixed, dual, rows, before, pace.grad, pace.stable)
            pace = pace._replace(stable=_adjusted(pace.stable, load / pace.aim))
            step = self._step(pace, old.epoch, f.size)
            new = self._with_step(step).epoch(f, old)
            return pace, step, new, before, curvature.read(fixed, trees.held(new.x), rows)

        def is_finite(tried: tuple) -> Bool[Array, ""]:
            _, _, new, *readings = tried
            return trees.all_finite((new.params, new.dual, new.estimator.loss, readings))

        tried = underflow.guarded(attempt, f, as_geometry(solver.kernel), is_finite)
        pace, step, new, before, after = tried
        # A sample judges the epoch's end at once, but can miss the few rows that have gone wrong.
        # The tally has them all, but what it shows may be the fault of the epoch before.
        rose = self._rose(old, new, before, after) | ~trees.all_finite(
            (new.params, new.dual, after)
        )
        lapsed = self._lapsed(state, new.estimator.loss, f.size) & ~rose | ~trees.all_finite(before)

        ceiling = jnp.maximum(state.ceiling, new.estimator.loss)
        learnt = self._learnt(pace, trees.held(old), trees.held(new), before, after, f.size)
        kept = MeasuredState(new, old, step, learnt, ceiling, jnp.array(False))
        undone = dataclasses.replace(
            state,
            inner=self._at_rest(trees.select(lapsed, state.earlier, old)),
            step=step,
            pace=_backed_off(pace, lapsed),
            afresh=state.afresh | lapsed,
        )
        state = trees.select(rose | lapsed, undone, kept)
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
        move, shift = trees.subtract(new.dual, old.dual), trees.subtract(new.x, old.x)
        change = jax.tree.map(lambda a, b: (a - b).mean(0), after.grads, before.grads)
        solver = trees.held(self.solver)
        steps = (self.remaining + old.epoch) * n / min(solver.batch_size, n)
        rate = pace.stable * vectors.inner(change, shift) / vectors.inner(move, shift)
        # The e-folds by which a run would shrink an error along that path. A parabola's mean is ⅓.
        folds = rate * update_of(solver).gains[0] * steps / 3
        need = jnp.clip(
            jnp.where(folds > 0, _FOLDS / folds, jnp.inf), pace.need / _FORGETTING, _GREATEST_NEED
        )
        grad = curvature.batch_grad(solver, n, after)
        return pace._replace(need=need.astype(pace.need.dtype), failures=jnp.int32(0), grad=grad)

    def _rose(self, old: State, new: State, before: Reading, after: Reading) -> Bool[Array, ""]:
        """Whether the sample's parts agree that the objective is higher."""
        penalty = functools.partial(l1_term.value, self.solver.l1)
        rise = after.values - before.values + (penalty(new.x) - penalty(old.x))
        rounding = jnp.finfo(before.values.dtype).eps * jnp.abs(before.values)
        return jnp.all(rise > rounding)

    def _lapsed(self, state: MeasuredState, loss: Array, n: int) -> Bool[Array, ""]:
        """Whether an epoch's loss is above that of the first, on the same rows."""
        rounding = 4 * jnp.finfo(loss.dtype).eps * math.ceil(n / self.solver.batch_size) ** 0.5
        above = loss - state.ceiling > rounding * jnp.abs(loss)
        return ~jnp.isfinite(loss) | above & ~state.afresh & as_part(self.solver.order).permutes

    def _at_rest(self, state: State) -> State:
        """`state` without its momentum, which would carry the run into the same failure."""
        update = update_of(self.solver)
        velocity, threshold = update.init(state.x), trees.scale(0, state.threshold)
        params = update.output(state.x, velocity)
        return dataclasses.replace(state, params=params, velocity=velocity, threshold=threshold)


def extra_passes(solver: Solver, n: int) -> tuple[float, float]:
    """The passes that the samples take before the first epoch, and in each."""
    share = math.prod(curvature.sample_shape(solver, n)) / n
    return curvature.FIRST_READINGS * share, _READINGS_PER_EPOCH * share


def _adjusted(step: Array, excess: Array) -> Array:
    """The step moved part of the way to its aim, and warily upwards: one sample's load is noisy."""
    rise = jnp.maximum(excess**-0.3, (4 * excess) ** -0.5)
    factor = jnp.clip(jnp.where(excess < 1, rise, 2 / (1 + excess)), 1 / 4, 8)
    return _within_reach(step * jnp.where(jnp.isnan(excess), 1, factor))


def _backed_off(pace: Pace, lapsed: Bool[Array, ""]) -> Pace:
    """The pace after a failure. Each further one in a row cuts twice as many octaves."""
    octaves = jnp.left_shift(1, jnp.minimum(pace.failures, 5)).astype(pace.stable.dtype)
    stable = _within_reach(pace.stable * 0.5**octaves)
    # A failure that the sample did not even see shows that its loads are far too light.
    aim = pace.aim * jnp.where(lapsed, 0.25, 0.8)
    return pace._replace(stable=stable, aim=aim, failures=pace.failures + 1)


def _within_reach(step: Array) -> Array:
    return jnp.clip(step, 2**-curvature.REACH, 2**curvature.REACH)
