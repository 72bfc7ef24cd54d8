"""The derivative of a minimiser, from the equation that it solves and not from the run.

That is the implicit function theorem, applied to the fixed point of the projected gradient step
(Blondel and others, Efficient and Modular Implicit Differentiation, NeurIPS 2022).
"""

from collections.abc import Callable

import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array, PyTree

from rrmd_jax._util import trees
from rrmd_jax.drivers.solution import Solution
from rrmd_jax.drivers.solving.run import on_device
from rrmd_jax.drivers.solving.task import Task
from rrmd_jax.rows import chunks

# Up to this many unknowns the linear system is formed, and may be singular. Beyond, GMRES solves
# it.
_MOST_FOR_MATRIX = 300
# A singular value below this many eps of the largest counts as 0.
_SINGULAR = 8
# GMRES aims at a relative residual of eps to this power, which rounding still allows.
_AIM_POWER = 0.7
# With fewer digits than this share, it has failed.
_FAILURE_POWER = 0.4
# The vectors in its basis, and its most restarts. They bound its memory and its time.
_BASIS, _RESTARTS = 60, 50


def differentiable_run(task: Task) -> Solution:
    """The whole run, whose point and last objective have their implicit derivatives."""
    result = _without_derivative(lambda: on_device(task))
    objective, region, root = task.objective, task.setting.region, jnp.sqrt(result.metric)
    found, solution = result.point.z, _without_derivative(lambda: result.solution(task))

    # At a minimiser the projected gradient step is 0. Entries on a bound drop out by themselves.
    def equations(unknowns: tuple[Array, Array]) -> tuple[Array, Array]:
        z = found + unknowns[0] / root
        point = objective.point(z)
        step = region.step(z, result.metric, -point.reduced_grad, 0)
        return -root * step, unknowns[1] - point.value - region.penalty(z)

    def tangent(linear: Callable, right: tuple[Array, Array]) -> tuple[Array, Array]:
        zero = jnp.zeros_like(right[1])
        change = _solve(lambda v: linear((v, zero))[0], right[0], task.setting.eps)
        return change, right[1] - linear((change, zero))[1]

    history = solution.history
    with jax.default_matmul_precision("highest"):
        guess = 0 * found, history.objective[-1]
        shift, value = lax.custom_root(equations, guess, lambda _, at: at, tangent)
    moved = objective.unflatten(found + shift / root)
    params = trees.add(solution.params, trees.subtract(moved, lax.stop_gradient(moved)))
    values = jnp.where(history.epochs == history.epochs[-1], value, history.objective)
    return Solution(params, solution.status, trees.replace(history, objective=values))


def _without_derivative(compute: Callable[[], PyTree]) -> PyTree:
    """`compute()`, with all that it closes over held constant, even what a loss hides."""
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    outputs = jax.core.eval_jaxpr(traced.jaxpr, lax.stop_gradient(traced.consts))
    return jax.tree.structure(shapes).unflatten(outputs)


def _solve(linear: Callable[[Array], Array], right: Array, eps: float) -> Array:
    def directly(times: Callable[[Array], Array], right: Array) -> Array:
        identity = jnp.eye(right.size, dtype=right.dtype)
        matrix = lax.map(times, identity, batch_size=chunks.POINTS_AT_PEAK).T
        return jnp.linalg.lstsq(matrix, right, rcond=_SINGULAR * eps)[0]

    def iteratively(times: Callable[[Array], Array], right: Array) -> Array:
        size = jnp.linalg.norm(right)
        unit = right / jnp.where(size > 0, size, 1)
        found, _ = gmres(
            times,
            unit,
            tol=eps**_AIM_POWER,
            restart=_BASIS,
            maxiter=_RESTARTS,
            solve_method="incremental",
        )
        solved = jnp.linalg.norm(times(found) - unit) <= eps**_FAILURE_POWER
        return jnp.where(solved, size * found, jnp.nan)

    method = directly if right.size <= _MOST_FOR_MATRIX else iteratively
    return lax.custom_linear_solve(linear, right, method, method)
