"""What the audit measures of one epoch. Nothing here knows the assumed constants but δ and m."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from rrmd_jax._util import programs, trees, vectors
from rrmd_jax.kernels import Custom, Kernel
from rrmd_jax.kernels.geometry import UserGeometry, as_geometry
from rrmd_jax.kernels.stationarity import measure
from rrmd_jax.methods.solver import Solver, State, estimator_of, step
from rrmd_jax.objectives.finite_sum import FiniteSum
from rrmd_jax.rows.batch import Batch
from rrmd_jax.theory.blocks import (
    block_dots,
    block_units,
    extremes,
    flatten,
    gamma,
    normal_like,
)
from rrmd_jax.theory.estimates import relative_curvature

_POWER_STEPS = 24
# How many roundings a computed number is taken to be off by.
_ULPS = 64


class Neighbourhood(NamedTuple):
    """The dual ball X_k, in which ‖v‖²_μ = Σ_j ‖v_j‖²/μ_j is the theory's norm."""

    radius: Array  # δ/2
    least: Array  # μ_j
    condition: Array  # κ(X_k)
    eps: Array  # The precision of the loss, which may have been fixed at single.
    blur: Array  # The ‖·‖_μ by which rounding may have moved a dual point of this epoch.
    size: Array  # Σ_j L_j ‖x_j‖², the scale of terms that may cancel in a loss with L = 1.


class OrderTrials(NamedTuple):
    """Epochs from one point, with one entry for each order of the rows."""

    objective: Array  # f(x_k+1)
    deviation: Array  # Σ_i ‖∇f_πi(x_k) − ∇f_πi(y_k,i)‖²_μ
    radius: Array  # The greatest dual distance from x_k.
    gradient: Array  # The greatest ‖∇f_πi‖, at x_k or y_k,i.
    smoothness: Array  # The L that the changes of gradient call for.


class Survey(NamedTuple):
    """The start of an epoch, and the move to its end."""

    objective: Array  # f(x_k)
    stationarity: Array  # 𝒢(x_k)
    gradient_norm: Array  # ‖∇f(x_k)‖
    weighted_gradient: Array  # ‖∇f(x_k)‖²_μ
    divergence: Array  # D_h(x_k, x_k+1)
    distance: Array  # ρ_h(x_k, x_k+1)
    smoothness: Array  # The L that the Hessians at x_k, and the change of f, call for.
    convexity: Array  # μ(X_k)
    condition: Array  # κ(X_k)
    gamma: Array  # Γ(X_k)
    blur: Array
    noise: Array  # How much rounding may have changed f.


@programs.jit
def region_of(
    f: FiniteSum, solver: Solver, state: State, delta: ArrayLike, n: ArrayLike
) -> Neighbourhood:
    kernel, radius = as_geometry(solver.kernel), jnp.asarray(delta) / 2
    parts = jax.tree.leaves(kernel, lambda node: isinstance(node, Custom | UserGeometry))
    if any(isinstance(part, Custom | UserGeometry) for part in parts):
        least, greatest = _extremes_met(kernel, state.dual, f.grad(state.params), radius)
    else:
        least, greatest = map(flatten, extremes(kernel, state.dual, radius))
    primal, dual = (flatten(block_dots(kernel, v, v)) for v in (state.params, state.dual))
    scale = jnp.sqrt(jnp.sum((dual + greatest * (greatest * primal)) / least))
    eps = jnp.asarray(jnp.finfo(jax.eval_shape(f.value, state.params).dtype).eps, scale.dtype)
    blur = scale * (_ULPS * eps + n * jnp.finfo(scale.dtype).eps)
    return Neighbourhood(
        radius, least, jnp.max(greatest / least), eps, blur, jnp.sum(greatest * primal)
    )


@programs.jit
def try_orders(
    f: FiniteSum,
    solver: Solver,
    state: State,
    step_size: Array,
    orders: Int[Array, "trials rows"],
    region: Neighbourhood,
) -> OrderTrials:
    """Take the solver's own steps through one epoch, once for each order."""
    norm = vectors.block_norms

    def weighted(vector: PyTree) -> Array:
        return jnp.sqrt(_weighted_square(solver, region, vector))

    def observe(now: State, batch: Batch) -> tuple[Array, ...]:
        first, later = (f.grad(s.params, batch) for s in (state, now))
        change = weighted(trees.subtract(later, first))
        moved = trees.subtract(now.dual, state.dual)
        # Dual Lipschitz continuity says that change ≤ L √κ(X_k) ‖moved‖_μ, for any blocks.
        reach = jnp.sqrt(region.condition) * (weighted(moved) + region.blur)
        excess = change - _ULPS * region.eps * weighted(first)
        slope = jnp.where(norm(moved) <= region.radius, _quotient(excess, reach), 0)
        return change**2, norm(moved), jnp.maximum(norm(first), norm(later)), slope

    def trial(rows: Array) -> OrderTrials:
        def visit(now: State, batch: Batch) -> tuple[State, tuple[Array, ...]]:
            return step(solver, f, now, batch, step_size), observe(now, batch)

        end, seen = lax.scan(visit, state, f.batches(rows, solver.batch_size))
        squares, radii, gradients, slopes = seen
        radius = jnp.maximum(radii.max(), norm(trees.subtract(end.dual, state.dual)))
        value = f.value(end.params)
        return OrderTrials(value, squares.sum(), radius, gradients.max(), slopes.max())

    state = dataclasses.replace(
        state, estimator=estimator_of(solver).start_epoch(f, state.params, state.estimator)
    )
    return lax.map(trial, orders)


@programs.jit
def survey(
    f: FiniteSum,
    solver: Solver,
    state: State,
    end: State,
    length: ArrayLike,
    batches: Int[Array, "n b"],
    region: Neighbourhood,
    blocks: ArrayLike,
    after: ArrayLike,
) -> Survey:
    """Measure an epoch of length s = nα, which led from `state` to `end`, where f is `after`."""
    kernel, x = as_geometry(solver.kernel), state.params
    value, grad = f.value(x), f.grad(x)
    moved = trees.subtract(end.dual, state.dual)
    velocity = trees.scale(1 / jnp.asarray(length), moved)

    # `measure` keeps its digits for close points: here 𝒢, D(x_k, x_k+1)/s² and D(x_k+1, x_k)/s².
    duals = _stack(state.dual, state.dual, end.dual)
    slopes = _stack(grad, trees.scale(-1.0, velocity), velocity)
    gaps = jax.vmap(measure, (None, 0, 0, None))(kernel, duals, slopes, length)
    forward, backward = gaps[1:] * jnp.square(length)

    probe = normal_like(jax.random.fold_in(jax.random.key(0), state.epoch), state.dual)

    def component(rows: Array) -> tuple[Array, Array]:
        def iterate(probe: PyTree, _: None) -> tuple[PyTree, Array]:
            stretch, probe = relative_curvature(f, kernel, rows, state.dual, probe)
            return probe, stretch

        loss = f.value(x, rows)
        return lax.scan(iterate, probe, length=_POWER_STEPS)[1].max(), jnp.abs(loss)

    curved, largest = map(jnp.max, lax.map(component, batches))
    square = _weighted_square(solver, region, grad)
    terms = largest + jnp.abs(after) + curved * region.size
    noise = _ULPS * region.eps * terms + jnp.sqrt(square) * region.blur
    # Relative smoothness says that |f(y) − f(x) − ⟨∇f(x), y − x⟩| ≤ L·D(y, x).
    bend = jnp.abs(after - value - vectors.inner(grad, trees.subtract(end.params, x))) - noise
    room = backward + region.blur**2
    return Survey(
        objective=value,
        stationarity=gaps[0],
        gradient_norm=vectors.block_norms(grad),
        weighted_gradient=square,
        divergence=forward,
        distance=vectors.block_norms(moved),
        smoothness=jnp.maximum(curved, _quotient(bend, room)),
        convexity=region.least.min(),
        condition=region.condition,
        gamma=gamma(region.least, blocks),
        blur=region.blur,
        noise=noise,
    )


def _extremes_met(kernel: Kernel, dual: PyTree, grad: PyTree, radius: Array) -> tuple[Array, Array]:
    """μ_j and L_j along three diameters of X_k. A user's κ_δ is there to be tested."""
    ways = (block_units(kernel, way) for way in (dual, grad, jax.tree.map(jnp.ones_like, dual)))

    def at(way: PyTree, offset: Array) -> tuple[Array, ...]:
        point = trees.add(dual, trees.scale(offset, way))
        return tuple(map(flatten, extremes(kernel, point, 0.0)))

    along = jax.vmap(jax.vmap(at, (None, 0)), (0, None))
    least, greatest = along(_stack(*ways), radius * jnp.linspace(-1, 1, 17))
    return jnp.nanmin(least, (0, 1)), jnp.nanmax(greatest, (0, 1))


def _weighted_square(solver: Solver, region: Neighbourhood, vector: PyTree) -> Float[Array, ""]:
    return jnp.sum(flatten(block_dots(solver.kernel, vector, vector)) / region.least)


def _quotient(top: Array, bottom: Array) -> Array:
    """top/bottom, or 0 where underflow or overflow has left nothing to measure."""
    return jnp.where((bottom > 0) & jnp.isfinite(top), top / bottom, 0)


def _stack(*points: PyTree) -> PyTree:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *points)
