"""Loops and branches that depend on data. An accelerator waits for the host at each test."""

from collections.abc import Callable
from typing import Any

import jax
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
