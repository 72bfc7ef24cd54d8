"""The derivative of a minimiser, from the equation that it solves and not from the run."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array, PyTree

from rrmd_jax._util import trees
from rrmd_jax.drivers.solving.run import Result, Task, run
from rrmd_jax.rows import chunks

# Up to this many unknowns the linear system is formed, and may be singular.
_MOST_FOR_MATRIX = 300


def differentiable_run(task: Task) -> Result:
    """`run`, whose point and last objective have their implicit derivatives."""
    result = _without_derivative(lambda: run(task, False))
    land, root = task.land, jnp.sqrt(result.metric)
    found = result.point.z

    # At a minimiser the projected gradient step is 0. Entries on a bound drop out by themselves.
    def equations(unknowns: tuple[Array, Array]) -> tuple[Array, Array]:
        z = found + unknowns[0] / root
        point = land.point(z)
        step = land.region.step(z, result.metric, -point.grad, 0)
        return -root * step, unknowns[1] - point.value - land.region.penalty(z)

    def tangent(linear: Callable, right: tuple[Array, Array]) -> tuple[Array, Array]:
        zero = jnp.zeros_like(right[1])
        change = _solve(lambda v: linear((v, zero))[0], right[0], land.eps)
        return change, right[1] - linear((change, zero))[1]

    last = result.history.objective[-1]
    with jax.default_matmul_precision("highest"):
        shift, value = lax.custom_root(equations, (0 * found, last), lambda _, at: at, tangent)
    moved = land.chart.unflatten(found + shift / root)
    params = trees.add(result.params, trees.subtract(moved, lax.stop_gradient(moved)))
    final = result.history.epochs == result.history.epochs[-1]
    objective = jnp.where(final, value, result.history.objective)
    history = eqx.tree_at(lambda history: history.objective, result.history, objective)
    return result._replace(params=params, history=history)


def _without_derivative(compute: Callable[[], PyTree]) -> PyTree:
    """`compute()`, with all that it closes over held constant, even what a loss hides."""
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    outputs = jax.core.eval_jaxpr(traced.jaxpr, lax.stop_gradient(traced.consts))
    return jax.tree.structure(shapes).unflatten(outputs)


def _solve(linear: Callable[[Array], Array], right: Array, eps: float) -> Array:
    def directly(times: Callable[[Array], Array], right: Array) -> Array:
        identity = jnp.eye(right.size, dtype=right.dtype)
        matrix = lax.map(times, identity, batch_size=chunks.POINTS_AT_PEAK).T
        return jnp.linalg.lstsq(matrix, right, rcond=8 * eps)[0]

    def iteratively(times: Callable[[Array], Array], right: Array) -> Array:
        size = jnp.linalg.norm(right)
        unit = right / jnp.where(size > 0, size, 1)
        found, _ = gmres(
            times, unit, tol=eps**0.7, restart=60, maxiter=50, solve_method="incremental"
        )
        solved = jnp.linalg.norm(times(found) - unit) <= eps**0.4
        return jnp.where(solved, size * found, jnp.nan)

    method = directly if right.size <= _MOST_FOR_MATRIX else iteratively
    return lax.custom_linear_solve(linear, right, method, method)
