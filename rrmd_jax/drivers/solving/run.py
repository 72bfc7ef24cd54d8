"""The loop of `solve`: which model runs when, the budget and the history."""

import time
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Key, PyTree

from rrmd_jax._util import tracing, trees
from rrmd_jax.backend import platform
from rrmd_jax.backend.loops import only_if
from rrmd_jax.drivers import host
from rrmd_jax.drivers.solution import History
from rrmd_jax.methods.newton import iteration
from rrmd_jax.methods.newton.dense import DenseModel, cost_in_passes
from rrmd_jax.methods.newton.iteration import NewtonState
from rrmd_jax.methods.newton.landscape import Iterate, Landscape
from rrmd_jax.methods.newton.limited_memory import LimitedMemory
from rrmd_jax.methods.newton.model import Model
from rrmd_jax.methods.newton.stopping import Ending

# Up to the first size the model is dense. Up to the second it becomes so if a run drags on.
_FEW, _MOST_FOR_DENSE = 300, 2000
_DENSE_STEPS = 8
_SECONDS_BETWEEN_REPORTS = 0.25
_EVERY_STEP, _ENTRIES = 64, 128


class Goal(eqx.Module):
    """A caller's own proof of optimality, from what a step has read anyway. This one has none."""

    def verdicts(self, x: PyTree, value: Array, grad: PyTree) -> tuple[Array, Array]:
        """Whether it proves x optimal, and whether it allows that x is.

        Once proved, a run goes on at most as long again, for x to settle. Until it is allowed, a
        run goes on while it can.
        """
        return jnp.array(False), jnp.array(True)


class Task(eqx.Module):
    land: Landscape
    start: Array
    tol: ArrayLike
    budget: ArrayLike
    key: Key[Array, ""]
    goal: Goal


class _Run(NamedTuple):
    state: NewtonState
    history: History
    proved_at: Float[Array, ""]


class Result(NamedTuple):
    params: PyTree
    ending: Int[Array, ""]
    history: History
    point: Iterate
    metric: Array
    steps: Int[Array, ""]  # failed ones too


def run(task: Task, progress: bool | str) -> Result:
    size = task.start.size
    # The limited-memory model needs a true projection to be quick.
    few = _FEW if task.land.region.projects else _MOST_FOR_DENSE
    kind = DenseModel if size <= few else LimitedMemory
    # The cheap model gets the time that the dense one would take, and at most a step an unknown.
    chance = min(size, round(_DENSE_STEPS * cost_in_passes(task.land.f.size, size)))
    handover = chance if few < size <= _MOST_FOR_DENSE else None
    if tracing.is_transformed():
        return _whole(task, kind, handover)
    bar = host.progress_bar(progress, 0, int(task.budget), "pass")  # pyright: ignore[reportArgumentType]
    try:
        now, result = _in_stretches(task, _start(task, kind), handover, bar)
        if handover and _needs_dense(task, now):
            _, result = _in_stretches(task, _hand_over(task, now), None, bar)
    finally:
        if bar is not None:
            bar.close()
    return result


def _in_stretches(task: Task, now: _Run, limit: int | None, bar: PyTree) -> tuple[_Run, Result]:
    """Back on the host now and then, for the progress bar and for Ctrl-C."""
    passes, stretch, last = 1.0, 4.0, float(limit or np.inf)
    while True:
        began = time.monotonic()
        now, result, going = _stretch(task, now, min(passes + stretch, last))
        before, passes = passes, float(now.state.passes)
        if bar is not None:
            bar.update(int(passes) - bar.n)
        if not going or passes >= last:
            return now, result
        stretch = max(
            1.0, (passes - before) * _SECONDS_BETWEEN_REPORTS / (time.monotonic() - began)
        )


@jax.jit(static_argnums=(1, 2))
def _whole(task: Task, kind: type[Model], handover: int | None) -> Result:
    now, result, _ = _stretch(task, _start(task, kind), handover or jnp.inf)
    if handover is None:
        return result
    return only_if(
        _needs_dense(task, now), lambda: _stretch(task, _hand_over(task, now), jnp.inf)[1], result
    )


def _precisely(function: Callable) -> Callable:
    """With the method's own matrix products at full precision, like those of a loss."""

    def precise(*arguments: PyTree) -> PyTree:
        with platform.full_precision():
            return function(*arguments)

    return precise


@jax.jit(static_argnums=1)
@_precisely
def _start(task: Task, kind: type[Model]) -> _Run:
    land = task.land
    state = iteration.start(land, kind, task.start)
    history = jax.tree.map(lambda entry: jnp.full(_ENTRIES, entry), _entry(land, state))
    return _Run(state, history, _consult(task, state, jnp.asarray(jnp.inf, float))[0])


@jax.jit
def _needs_dense(task: Task, now: _Run) -> Bool[Array, ""]:
    ending = now.state.ending
    unfinished = (ending == Ending.RUNNING) | (ending == Ending.UNRESOLVED)
    unproved = _consult(task, now.state, now.proved_at + jnp.inf)[0] == jnp.inf
    return unfinished & unproved & (now.state.passes + 2 <= task.budget)


@jax.jit
@_precisely
def _hand_over(task: Task, now: _Run) -> _Run:
    old = now.state
    new = iteration.start(task.land, DenseModel, old.point.z)
    new = new._replace(first=old.first, passes=old.passes + 1, steps=old.steps, moves=old.moves)
    return now._replace(state=new)


@jax.jit
@_precisely
def _stretch(task: Task, now: _Run, until: ArrayLike) -> tuple[_Run, Result, Bool[Array, ""]]:
    land = task.land
    tol = jnp.asarray(task.tol, task.start.dtype)

    def going(now: _Run) -> Bool[Array, ""]:
        return (now.state.ending == Ending.RUNNING) & (now.state.passes + 1 <= task.budget)

    def advance(now: _Run) -> _Run:
        state = iteration.iterate(land, now.state, tol, jnp.asarray(task.budget, float), task.key)
        proved_at, allowed = _consult(task, state, now.proved_at)
        early = (state.ending == Ending.CONVERGED) & ~allowed & ~iteration.is_tired(now.state)
        enough = allowed & (state.passes >= 2 * proved_at + 1)
        ending = jnp.select([enough, early], [Ending.CONVERGED, Ending.RUNNING], state.ending)
        state = state._replace(ending=ending.astype(jnp.int32))
        later = jnp.arange(_ENTRIES) >= jnp.maximum(_slot(state.moves), 1)
        return _Run(state, trees.select(later, _entry(land, state), now.history), proved_at)

    now = lax.while_loop(lambda now: going(now) & (now.state.passes < until), advance, now)
    state = now.state
    x = land.chart.unflatten(state.point.z)
    result = Result(x, state.ending, now.history, state.point, state.model.metric, state.steps)
    return now, result, going(now)


def _consult(task: Task, state: NewtonState, proved_at: Array) -> tuple[Array, Array]:
    """The passes after which the goal first proved a point optimal, and if it allows this one."""
    chart, point = task.land.chart, state.point
    x, grad = chart.unflatten(point.z), chart.layout.unflatten(point.raw_grad)
    proved, allowed = task.goal.verdicts(x, point.value, grad)
    return jnp.where(proved, jnp.minimum(proved_at, state.passes), proved_at), allowed


def _entry(land: Landscape, state: NewtonState) -> History:
    passes = jnp.ceil(state.passes - 1e-3).astype(jnp.int32)
    return History(state.moves, passes, iteration.objective(land, state.point), None)


def _slot(steps: Array) -> Array:
    """Each step has its own entry at first, and then eight share each doubling."""
    thinned = _EVERY_STEP + jnp.ceil(8 * jnp.log2(steps / _EVERY_STEP))
    return jnp.where(steps <= _EVERY_STEP, steps, jnp.minimum(thinned, _ENTRIES - 1))
