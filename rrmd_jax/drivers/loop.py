"""The compiled part of a sweep: many epochs of many runs, with their histories."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from rrmd_jax import fusing, orders, stationarity, trees
from rrmd_jax.drivers import devices
from rrmd_jax.drivers.groups import Group, Tasks
from rrmd_jax.drivers.solution import History, Solution, Status
from rrmd_jax.finite_sum import FiniteSum
from rrmd_jax.solver import Solver, State, epoch_rows

# A run that ends this far above its start has blown up, though it is still finite.
_BLOW_UP = 1000


class Job(eqx.Module):
    """What all runs of a sweep have in common."""

    f: FiniteSum
    x0: PyTree
    record: Callable | None
    tol: ArrayLike | None
    epochs: int = eqx.field(static=True)
    record_every: int = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    @property
    def entries(self) -> int:
        return self.slot(self.epochs) + 1

    def slot(self, epoch: Any) -> Any:
        """The first entry of the history at or after `epoch`."""
        return (epoch + self.record_every - 1) // self.record_every


class Point(eqx.Module):
    params: PyTree
    epoch: Int[Array, ""]


class Entry(eqx.Module):
    epoch: Int[Array, ""]
    objective: Float[Array, ""]
    record: PyTree


class Run(eqx.Module):
    """One run between epochs. These names, and `State`'s, are part of the checkpoint format."""

    state: State  # without key and epoch, which a task's lanes share; junk once the run stops
    status: Int[Array, ""]
    finite: Point  # the last finite iterate
    recorded: PyTree  # the last iterate whose objective was seen to be finite
    entry: Entry  # its entry
    history: Entry


@jax.jit
def start(job: Job, tasks: Tasks) -> Run:
    """All runs of a group before their first epoch."""

    def on_device(job: Job, _: None, tasks: Tasks) -> Run:
        x0, value = job.x0, job.f.value(job.x0)

        def one(solver: Solver) -> Run:
            state = dataclasses.replace(solver._start(x0, tasks.key[0]), key=None, epoch=None)
            point = Point(x0, jnp.int32(0))
            entry = _entry(job, solver, point, value)
            status = jnp.where(jnp.isfinite(entry.objective), Status.FINISHED, Status.DIVERGED)
            history = jax.tree.map(lambda leaf: lax.broadcast(leaf, (job.entries,)), entry)
            return Run(state, status.astype(jnp.int32), point, x0, entry, history)

        count, width = len(tasks.key), tasks.width
        return jax.vmap(jax.vmap(one, axis_size=width), axis_size=count)(tasks.solver)

    return devices.over_tasks(on_device, job, None, tasks)


def vet(job: Job, tasks: Tasks) -> fusing.Verdict | None:
    """The verdict for `advance`. Stacked runs need the matrix products that fusing would lose."""
    if not fusing.is_possible() or tasks.width > 1 or not isinstance(job.f, FiniteSum):
        return None
    return jax.tree.map(lambda leaf: leaf[0, 0], tasks.solver)._vet(job.f, job.x0)


@fusing.jit
def advance(
    job: Job, order: orders.Order, tasks: Tasks, runs: Run, span: tuple[int, int] | None, fuse: bool
) -> Run:
    """The runs after the epochs in `range(*span)`.

    One program serves every span, so the result does not depend on where a run is paused.
    None means all epochs, in a loop of static length that `jax.grad` can reverse.
    """

    def on_device(job: Job, shared: tuple, lanes: tuple[Tasks, Run]) -> Run:
        order, span = shared

        @jax.jit
        def one(task: Tasks, runs: Run) -> Run:
            epoch = functools.partial(_epoch_of_task, job, order, fuse, task)
            first, last = span or (0, job.epochs)
            return lax.fori_loop(first, last, epoch, runs)

        if len(lanes[0].key) == 1:
            return _vmap(one, 1)(*lanes)
        # Tasks read different rows, and a CPU is quicker to take them in turn.
        return lax.platform_dependent(
            *lanes, cpu=lambda *lanes: lax.map(lambda t: one(*t), lanes), default=jax.vmap(one)
        )

    return devices.over_tasks(on_device, job, (order, span), (tasks, runs))


@functools.partial(jax.jit, static_argnames="single")
def finish(groups: Sequence[Group], runs: Sequence[Run], single: bool) -> Solution:
    """The solution with leading axes (solvers, keys), or with none if `single`."""

    def solution(group: Group, runs: Run) -> Solution:
        epochs, objective = runs.history.epoch, runs.history.objective
        first, last = objective[..., 0], objective[..., -1]
        blown_up = last - first > _BLOW_UP * jnp.maximum(1, jnp.abs(first))
        passes = epochs * (3 if group.tasks.solver.variance_reduction else 1)
        history = History(epochs, passes, objective, runs.history.record)
        status = jnp.where(blown_up, jnp.int32(Status.DIVERGED), runs.status)
        return group.collect(Solution(runs.recorded, status, history))

    parts = list(map(solution, groups, runs))
    if single:
        return jax.tree.map(lambda leaf: leaf[0, 0], parts[0])
    place = jnp.argsort(jnp.concatenate([group.members for group in groups]))
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[place], *parts)


def _epoch_of_task(
    job: Job, order: orders.Order, fuse: bool, task: Tasks, finished: Array, runs: Run
) -> Run:
    finished = jnp.asarray(finished, jnp.int32)
    width, epoch = len(runs.status), finished + 1

    def move(runs: Run) -> Run:
        rows = epoch_rows(order, task.solver.batch_size, task.key, finished, job.f.size)

        def one(solver: Solver, step: Array, run: Run) -> Run:
            state = dataclasses.replace(run.state, epoch=finished)
            state, _ = solver._epoch(job.f, state, step, rows, fuse=fuse, stacked=width > 1)
            return _judge(job, solver, step, run, state)

        return _vmap(one, width)(task.solver, jnp.asarray(task.steps)[:, finished], runs)

    def record(runs: Run) -> Run:
        return _vmap(functools.partial(_record, job), width)(task.solver, runs)

    history, runs = runs.history, dataclasses.replace(runs, history=None)
    running = trees.any_run(task.needed & (runs.status == Status.FINISHED))
    runs = lax.cond(running, move, lambda r: r, runs)
    due = (epoch % job.record_every == 0) | (epoch == job.epochs)
    moved = trees.any_run(runs.finite.epoch != runs.entry.epoch)
    runs = lax.cond(due & moved, record, lambda r: r, runs)
    history = jax.tree.map(lambda h, e: h.at[:, job.slot(epoch)].set(e), history, runs.entry)
    return dataclasses.replace(runs, history=history)


def _judge(job: Job, solver: Solver, step: Array, run: Run, state: State) -> Run:
    """The run once it has taken in the state that an epoch reached."""
    running = run.status == Status.FINISHED
    finite = trees.all_finite((state.params, state.dual))
    status = jnp.where(finite, Status.FINISHED, Status.DIVERGED)
    if job.tol is not None:
        dual, params, x0 = lax.stop_gradient((state.dual, state.params, job.x0))
        whole_step = step * (job.f.size / min(solver.batch_size, job.f.size))
        grad = job.f.grad(params)
        met = stationarity.is_met(solver.kernel, x0, dual, grad, whole_step, solver.l1, job.tol)
        status = jnp.where(finite & (step > 0) & met, Status.CONVERGED, status)
    return dataclasses.replace(
        run,
        state=dataclasses.replace(state, epoch=None),
        status=jnp.where(running, status, run.status).astype(jnp.int32),
        finite=trees.select(running & finite, Point(state.params, state.epoch), run.finite),
    )


def _record(job: Job, solver: Solver, run: Run) -> Run:
    entry = _entry(job, solver, run.finite, job.f.value(run.finite.params))
    good = jnp.isfinite(entry.objective)
    params, entry = trees.select(good, (run.finite.params, entry), (run.recorded, run.entry))
    status = jnp.where(good, run.status, jnp.int32(Status.DIVERGED))
    return Run(run.state, status, Point(params, entry.epoch), params, entry, run.history)


def _entry(job: Job, solver: Solver, point: Point, value: Array) -> Entry:
    if solver.l1 is not None:
        norm = sum(jnp.abs(leaf).sum() for leaf in jax.tree.leaves(point.params))
        value = value + jnp.asarray(solver.l1 * norm, value.dtype)  # pyright: ignore[reportOperatorIssue]
    record = None if job.record is None else job.record(point.params)
    return Entry(point.epoch, value, jax.tree.map(_strongly_typed, record))


def _strongly_typed(leaf: ArrayLike) -> Array:
    return jnp.asarray(leaf, jnp.result_type(leaf))


def _vmap(function: Callable, size: int) -> Callable:
    """`jax.vmap`, except that a lone run keeps its matrix-vector products."""
    if size > 1:
        return jax.vmap(function)

    def lone(*arguments: PyTree) -> PyTree:
        result = function(*jax.tree.map(lambda leaf: leaf[0], arguments))
        return jax.tree.map(lambda leaf: leaf[None], result)

    return lone
