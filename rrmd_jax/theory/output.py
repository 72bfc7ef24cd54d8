"""The randomly drawn iterate of which the complexity theorems speak."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Key, PyTree

from rrmd_jax import checks, orders, trees
from rrmd_jax.finite_sum import FiniteSum
from rrmd_jax.solver import Solver, State


class Output(NamedTuple):
    """An iterate x_k, the k − 1 epochs finished before it, and α_k, at which 𝒢(x_k) is taken."""

    params: PyTree
    epoch: Int[Array, ""]
    step_size: Float[Array, ""]


def sample_output(
    f: FiniteSum, x0: PyTree, solver: Solver, *, epochs: int, key: Key[Array, ""]
) -> Output:
    """One of x_1 = x0, …, x_T, drawn with probability proportional to its step.

    The draw does not depend on the run, so it comes first: no path is stored, and no epoch is run
    past the drawn one. The path is that of `minimize` under the same key. It works under `jit` and
    `vmap`.

    Args:
        f: The objective.
        x0: The start.
        solver: The method and its step.
        epochs: T.
        key: The random key, of both the run and the draw.

    Returns:
        A named tuple `(params, epoch, step_size)`, where `epoch` counts the finished epochs.

    Examples:
        >>> import jax, jax.numpy as jnp, rrmd_jax as rr
        >>> f = rr.FiniteSum(lambda x, b: (x - b) ** 2 / 2, jnp.zeros(1))
        >>> solver = rr.Solver(rr.kernels.Euclidean(), 0.5)
        >>> x, epoch, _ = rr.theory.sample_output(f, 1.0, solver, epochs=9, key=jax.random.key(0))
        >>> float(x) == 0.5 ** int(epoch)
        True
    """
    state, steps = start_run(f, x0, solver, epochs, key)
    output = _run_to_draw(f, solver, state, steps)
    finite = trees.all_finite(output.params)
    if not checks.is_traced(finite) and not finite:
        message = "The run diverged before the drawn epoch: lower step_size to theory.safe_step."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return output


def start_run(
    f: FiniteSum, x0: PyTree, solver: Solver, epochs: int, key: Key[Array, ""]
) -> tuple[State, Float[Array, " epochs"]]:
    """The first state and every epoch's step, after the checks that `minimize` would make."""
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an rr.Solver, got {solver!r}.")
    epochs = checks.count("epochs", epochs)
    state, steps = solver.init(f, x0, key), solver._steps(epochs)
    orders.check_order(solver.order, state.key[None], np.arange(epochs, dtype=np.int32), f.size)
    if not checks.is_traced(steps) and not np.any(steps):
        raise ValueError(f"step_size is 0 in all {epochs} epochs: give a positive one.")
    return state, jnp.asarray(steps)


@jax.jit
def _run_to_draw(f: FiniteSum, solver: Solver, state: State, steps: Array) -> Output:
    # The orders fold in epoch numbers, none of which is this large.
    key = jax.random.fold_in(state.key, np.uint32(2**32 - 1))
    drawn = jax.random.choice(key, len(steps), p=steps / steps.max())
    state = lax.fori_loop(0, drawn, lambda _, state: solver.epoch(f, state), state)
    return Output(state.params, state.epoch, steps[drawn])
