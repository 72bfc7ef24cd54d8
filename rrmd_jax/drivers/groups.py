"""Sort a sweep's solvers into groups that can share every batch they read."""

import dataclasses
import math
from collections.abc import Hashable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Key, PyTree

from rrmd_jax import checks, orders
from rrmd_jax.solver import Solver

# Reading a batch costs about as much as this many more solvers working on it.
_READING_COST = 8


class Tasks(eqx.Module):
    """Solvers stacked along the axes (task, lane). The lanes of a task share its key and rows.

    Schedules come as a table of steps, so that schedules of any kind can share a task.
    """

    solver: Solver
    steps: Float[ArrayLike, "task lane epochs"]
    key: Key[Array, " task"]
    needed: Bool[ArrayLike, " task"]  # the others only make the count fit the devices

    @property
    def width(self) -> int:
        return np.shape(self.steps)[1]


class Group(eqx.Module):
    """Solvers that differ in numbers alone, and where each (solver, key) pair runs."""

    order: orders.Order
    tasks: Tasks
    members: Int[np.ndarray, " solver"]
    # Spare lanes repeat a run, so the first of these indexes the runs and the second the lanes.
    run_of_lane: tuple[Int[np.ndarray, "task lane"], Int[np.ndarray, "task 1"]]
    lane_of_run: tuple[Int[np.ndarray, "solver key"], Int[np.ndarray, "solver 1"]]

    def collect(self, lanes: PyTree) -> PyTree:
        """From leading axes (task, lane) to (solver, key)."""
        return jax.tree.map(lambda leaf: leaf[self.lane_of_run], lanes)

    def spread(self, runs: PyTree) -> PyTree:
        """From leading axes (solver, key) to (task, lane)."""
        return jax.tree.map(lambda leaf: leaf[self.run_of_lane], runs)


def make_groups(
    solvers: Sequence[Solver], keys: Key[Array, " key"], epochs: int, devices: int
) -> list[Group]:
    """Groups whose numbers of tasks are multiples of `devices`."""
    members: dict[Hashable, list[int]] = {}
    for index, solver in enumerate(solvers):
        members.setdefault(_signature(solver), []).append(index)
    return [
        _stack([solvers[index] for index in indices], indices, keys, epochs, devices)
        for indices in members.values()
    ]


def _signature(solver: Solver) -> Hashable:
    kernel, structure = jax.tree.flatten(solver.kernel)
    order, order_structure = jax.tree.flatten(solver.order)
    return (
        (structure, *map(np.shape, kernel)),
        (order_structure, *(id(x) if checks.is_traced(x) else x.tobytes() for x in order)),
        solver.batch_size,
        solver.variance_reduction,
        solver.transform,
    )


def _stack(
    solvers: list[Solver], members: list[int], keys: Array, epochs: int, devices: int
) -> Group:
    count, key_count = len(solvers), len(keys)
    width = _lanes_per_task(count, key_count, devices)
    needed = math.ceil(count / width) * key_count
    block, key_of_task = np.divmod(np.arange(needed + -needed % devices) % needed, key_count)
    solver_of_lane = np.minimum(block[:, None] * width + np.arange(width), count - 1)
    block_of_solver, lane_of_solver = np.divmod(np.arange(count)[:, None], width)

    # No momentum is momentum 0, and likewise l1, so such solvers can join the others.
    optional = [
        name for name in ("momentum", "l1") if any(getattr(s, name) is not None for s in solvers)
    ]

    def numbers(solver: Solver) -> tuple[Solver, ArrayLike]:
        zeros = {name: 0.0 for name in optional if getattr(solver, name) is None}
        bare = dataclasses.replace(solver, step_size=None, order="reshuffle", **zeros)
        return bare, solver._steps(epochs)

    def stack(*leaves: ArrayLike) -> ArrayLike:
        return (jnp if checks.is_traced(leaves) else np).stack(leaves)[solver_of_lane]  # pyright: ignore[reportArgumentType, reportCallIssue]

    solver, steps = jax.tree.map(stack, *map(numbers, solvers))
    return Group(
        order=solvers[0].order,
        tasks=Tasks(solver, steps, _take(keys, key_of_task), np.arange(len(block)) < needed),
        members=np.array(members),
        run_of_lane=(solver_of_lane, key_of_task[:, None]),
        lane_of_run=(block_of_solver * key_count + np.arange(key_count), lane_of_solver),
    )


@jax.jit
def _take(keys: Array, indices: np.ndarray) -> Array:
    return keys[indices]


def _lanes_per_task(solvers: int, keys: int, devices: int) -> int:
    """The width that leaves the busiest device least to do."""

    def cost(width: int) -> int:
        return math.ceil(math.ceil(solvers / width) * keys / devices) * (width + _READING_COST)

    width = min((math.ceil(solvers / blocks) for blocks in range(1, devices + 1)), key=cost)
    # Matrix products work on 8 columns at a time, so that 16 lanes are quicker than 14.
    spare = -width % 8
    return width + spare if 7 * spare <= width else width
