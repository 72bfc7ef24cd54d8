"""Loops and branches that depend on data. An accelerator waits for the host at each test."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from rrmd_jax._util import tracing, trees
from rrmd_jax.backend.stacking import any_run

_TURNS_A_TEST = 8


def settle(moving: Callable, turn: Callable, state: PyTree, *, most: int | None = None) -> PyTree:
    """`lax.while_loop`, for a `turn` that leaves a settled state as it is, to rounding.

    An accelerator takes several turns for each test, or with none if `most` are sure to do.
    """
    turn = jax.jit(turn)  # It is traced once for both platforms.

    def several(state: PyTree) -> PyTree:
        return lax.fori_loop(0, most or _TURNS_A_TEST, lambda _, state: turn(state), state)

    return lax.platform_dependent(
        state,
        cpu=lambda state: lax.while_loop(moving, turn, state),
        default=several if most else lambda state: lax.while_loop(moving, several, state),
    )


def skippable(needed: Array, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`compute()`, which equals `otherwise` unless it is `needed`. Only a CPU takes the branch."""
    compute = jax.jit(compute)
    return lax.platform_dependent(
        cpu=lambda: lax.cond(needed, compute, lambda: otherwise), default=compute
    )


def only_if(needed: Array, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`lax.cond`, but under `vmap` too nothing is computed unless some run needs it.

    A loop of at most one turn would not do: XLA moves what is invariant out of it.
    """
    return lax.cond(
        any_run(needed), lambda: trees.select(needed, compute(), otherwise), lambda: otherwise
    )


def when(needed: Array, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`only_if`, for code that runs on the host unless it is being traced."""
    if tracing.is_transformed():
        return only_if(needed, compute, otherwise)
    return compute() if needed else otherwise


def repeat(count: int, body: Callable[[Any, PyTree], PyTree], carry: PyTree) -> PyTree:
    """`lax.fori_loop`, likewise."""
    if tracing.is_transformed():
        return lax.fori_loop(0, count, body, carry)
    for index in range(count):
        carry = body(index, carry)
    return carry


def chain(
    turn: Callable[[PyTree], PyTree],
    again: Callable[[PyTree, PyTree, Any], Any],
    link: Callable[[PyTree, PyTree], PyTree],
    start: PyTree,
) -> tuple[PyTree, PyTree]:
    """The first and the last outcome of one turn or more, likewise. `turn` is compiled once.

    Args:
        turn: From an input to an outcome.
        again: From the first outcome, the last one and their number, whether to take another turn.
        link: From the first and the last outcome to the next input.
        start: The first input.
    """
    if not tracing.is_transformed():
        first = last = turn(start)
        count = 1
        while again(first, last, count):
            last, count = turn(link(first, last)), count + 1
        return first, last

    def body(carry: tuple) -> tuple:
        count, first, last = carry
        last = traced(only_if(count > 0, lambda: link(first, last), start))
        return count + 1, trees.select(count == 0, last, first), last

    traced = jax.jit(turn)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(traced, start))
    return lax.while_loop(
        lambda carry: (carry[0] == 0) | again(carry[1], carry[2], carry[0]),
        body,
        (jnp.int32(0), blank, blank),
    )[1:]
