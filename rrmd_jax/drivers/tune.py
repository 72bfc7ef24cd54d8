"""`tune`: a step schedule without a hand-made grid."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Key, PyTree

from rrmd_jax import checks, orders
from rrmd_jax.drivers import run
from rrmd_jax.drivers.tune_race import Track
from rrmd_jax.drivers.tune_search import search
from rrmd_jax.finite_sum import FiniteSum
from rrmd_jax.solver import Solver, as_start

# Work is counted in entries of data read, never in seconds, so that a call always gives the same
# schedule. A problem gets spare races while they take about as long as compiling does.
_SPARE_WORK = 6e8
_LARGE_EPOCH = 1e6
_ROW_WORK, _STEP_WORK = 20, 500


class NoProgressError(ValueError):
    """No step lowers the objective from the start."""


def tune(f: FiniteSum, x0: PyTree, solver: Solver, *, epochs: int, key: Key[Array, ""]) -> Solver:
    """Find the step schedule that leaves the lowest objective after a number of epochs.

    Short runs find the scale, wherever it lies. Then schedules of several shapes race side by
    side over all the epochs, reading each batch once. A large problem gets two such races, and a
    small one more. `tune` decides on the host, so it does not work under `jit`, `vmap` or `grad`.

    Args:
        f: The objective.
        x0: The start of the run to be tuned.
        solver: The method. Its `step_size` is ignored, and all else is kept.
        epochs: The length of the run to be tuned. The schedule may be 0 from then on.
        key: The random key of the races. Under this key, `minimize` repeats the winning run.

    Returns:
        `solver`, with a schedule as its `step_size`.

    Raises:
        ValueError: If no step lowers the objective. The message gives the likely cause.

    Example:
        >>> import jax, jax.numpy as jnp, rrmd_jax as rr
        >>> f = rr.FiniteSum(lambda x, b: 1e9 * (x - b * jnp.log(x)), jnp.array([1.0, 2.0, 6.0]))
        >>> key = jax.random.key(0)
        >>> solver = rr.tune(f, 1.0, rr.Solver(rr.kernels.Shannon()), epochs=50, key=key)
        >>> round(float(rr.minimize(f, 1.0, solver, epochs=50, key=key).params), 2)
        3.0
    """
    return tune_with_cost(f, x0, solver, epochs=epochs, key=key)[0]


def tune_with_cost(
    f: FiniteSum, x0: PyTree, solver: Solver, *, epochs: int, key: Key[Array, ""]
) -> tuple[Solver, int]:
    """`tune`'s solver, and the gradient passes of all the runs that it took to find it."""
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an rr.Solver, such as rr.Solver(kernel); got {solver!r}.")
    if run._is_transformed():
        raise ValueError(
            "tune cannot work under jit, vmap or grad: call it outside, on one typical problem, "
            "and pass in the solver that it returns."
        )
    x0, key = as_start(f, x0), checks.random_keys("key", key)
    epochs = checks.count("epochs", epochs)
    solver._check(x0)
    orders.check_order(solver.order, key[None], np.arange(epochs, dtype=np.int32), f.size)
    track = Track(f, x0, solver)
    _check_start(track)
    schedule = search(track, epochs, key, _spare_races(f, x0, solver, epochs))
    if schedule is None:
        raise NoProgressError(
            f"No step size makes progress: none from 1e-35 to 1e35 lowers the objective from "
            f"{track.origin.end.value:.7g}. Either x0 is already a minimiser to this precision, or "
            "the gradient of the loss is wrong, or its noise hides the way down: then try "
            "variance_reduction=True, a larger batch_size or more epochs."
        )
    return dataclasses.replace(solver, step_size=schedule), track.passes


def _check_start(track: Track) -> None:
    value, _, grad = track.origin.end
    if not np.isfinite(value):
        raise ValueError(
            f"No step size can make progress, since the objective at x0 is {value}: start where "
            "the loss is finite for every row, and look for infinities in the data."
        )
    if not np.isfinite(grad).all():
        raise ValueError(
            "No step size can make progress, since the gradient at x0 is not finite: start "
            "elsewhere, or look in the loss for a root, norm or logarithm of 0."
        )


def _spare_races(f: FiniteSum, x0: PyTree, solver: Solver, epochs: int) -> int:
    entries, unknowns = (sum(map(np.size, jax.tree.leaves(tree))) for tree in (f.data, x0))
    steps = -(-f.size // solver.batch_size)
    work = max(entries, f.size * unknowns) + _ROW_WORK * f.size
    if work > _LARGE_EPOCH:
        return 0
    work += steps * (_STEP_WORK + _ROW_WORK * unknowns)
    return int(_SPARE_WORK / (work * epochs * (2 if solver.variance_reduction else 1)))
