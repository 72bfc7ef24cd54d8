"""Many runs in one program. A *task* is one key, and its *lanes* are the solvers that share it."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, PyTree

# Reading a batch costs about as much as this many more solvers working on it.
_READING_COST = 8


def lanes_per_task(solvers: int, keys: int, devices: int) -> int:
    """The width that leaves the busiest device least to do."""

    def cost(width: int) -> int:
        return math.ceil(math.ceil(solvers / width) * keys / devices) * (width + _READING_COST)

    width = min((math.ceil(solvers / blocks) for blocks in range(1, devices + 1)), key=cost)
    # Matrix products work on 8 columns at a time, so that 16 lanes are quicker than 14.
    spare = -width % 8
    return width + spare if 7 * spare <= width else width


def over_lanes(function: Callable, size: int) -> Callable:
    """`jax.vmap`, except that a lone run keeps its matrix-vector products."""
    if size > 1:
        return jax.vmap(function, axis_size=size)

    def lone(*arguments: PyTree) -> PyTree:
        result = function(*jax.tree.map(lambda leaf: leaf[0], arguments))
        return jax.tree.map(lambda leaf: leaf[None], result)

    return lone


def over_tasks(function: Callable, size: int) -> Callable:
    """`jax.vmap`, except on a CPU, which is quicker to take tasks in turn."""
    if size == 1:
        return over_lanes(function, 1)
    once = jax.jit(function)
    return lambda *tasks: lax.platform_dependent(
        *tasks, cpu=lambda *tasks: lax.map(lambda t: once(*t), tasks), default=jax.vmap(once)
    )


def varying(function: Callable, *lanes: PyTree) -> list[bool]:
    """For each leaf of the result of `function`, whether it depends on the lane.

    Leaves that do not, such as a key, can be kept out of the `vmap`. The lanes then read each batch
    once, and their matrix-vector products become one matrix product.
    """
    found: list[bool] = []

    @custom_vmap
    def spy(*leaves: Array) -> tuple:
        return leaves

    @spy.def_vmap
    def _(_size: int, batched: list[bool], *leaves: Array) -> tuple:
        found.extend(batched)
        return leaves, tuple(batched)

    def watched(marker: Array, *lane: PyTree) -> Any:
        return spy(marker, *jax.tree.leaves(function(*lane)))

    jax.eval_shape(jax.vmap(watched), jnp.zeros(len(jax.tree.leaves(lanes)[0])), *lanes)
    return found[1:]


@custom_vmap
def any_run(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`jnp.any`, taken over the axes of every enclosing `vmap` too.

    A `cond` on a batched flag would run both branches and copy the data for each run.
    """
    return jnp.any(flags)


@any_run.def_vmap
def _any_run_batched(_size: int, _batched: Any, flags: Array) -> tuple[Array, bool]:
    return any_run(flags), False
