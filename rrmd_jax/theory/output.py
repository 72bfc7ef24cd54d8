"""The randomly drawn iterate of which the complexity theorems speak."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key, PyTree

from rrmd_jax import schedules
from rrmd_jax._util import checks, programs, trees
from rrmd_jax.drivers import preparing
from rrmd_jax.drivers.stepping import Stepper
from rrmd_jax.methods.solver import Solver
from rrmd_jax.objectives.finite_sum import FiniteSum
from rrmd_jax.objectives.objective import as_start
from rrmd_jax.theory import coverage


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
    run, steps = start_run(f, x0, solver, epochs, key)
    run.advance(drawn := _draw(checks.random_keys("key", key), steps))
    output = Output(run.state().params, drawn, steps[drawn])
    finite = trees.all_finite(output.params)
    if not checks.is_traced(finite) and not finite:
        message = "The run diverged before the drawn epoch: lower step_size to theory.safe_step."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return output


def start_run(
    f: FiniteSum, x0: PyTree, solver: Solver, epochs: int, key: Key[Array, ""]
) -> tuple[Stepper, Float[Array, " epochs"]]:
    """The run and every epoch's step, after the checks that `minimize` would make."""
    coverage.departures(solver)
    x0, key = as_start(f, x0), checks.random_keys("key", key)
    f.require_exact("The theory")
    epochs = checks.count("epochs", epochs)
    f, solvers = preparing.prepared(f, x0, [solver], key[None], epochs)
    steps = schedules.table(solver.step_size, epochs)
    if not checks.is_traced(steps) and not np.any(steps):
        raise ValueError(f"step_size is 0 in all {epochs} epochs: give a positive one.")
    return Stepper(f, x0, solvers, key, epochs), jnp.asarray(steps)


@programs.jit
def _draw(key: Key[Array, ""], steps: Array) -> Int[Array, ""]:
    # The orders fold in epoch numbers, none of which is this large.
    key = jax.random.fold_in(key, np.uint32(2**32 - 1))
    return jax.random.choice(key, len(steps), p=steps / steps.max()).astype(jnp.int32)
