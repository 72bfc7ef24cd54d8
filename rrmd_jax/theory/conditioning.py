"""A numerical estimate of κ_δ, from nothing but the derivatives of the mirror map."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Key, PyTree

from rrmd_jax._util import checks, programs, trees
from rrmd_jax.backend import platform
from rrmd_jax.kernels import Kernel
from rrmd_jax.kernels.geometry import as_geometry
from rrmd_jax.theory.blocks import (
    as_point,
    block_dots,
    block_lengths,
    block_units,
    doubled,
    flatten,
)

# The pairs tried in a round, those kept for the next, the rounds, and the steps of power iteration.
_PAIRS, _KEPT, _ROUNDS, _POWER_STEPS = 256, 16, 24, 32
# The first round's dual points have sizes from 10^−_DECADES to 10^_DECADES.
_DECADES = 16


def estimate_condition(kernel: Kernel, x: PyTree, delta: float, *, key: Key[Array, ""]) -> float:
    """An estimate from below of κ_δ, for any kernel.

    It searches the whole domain, in double precision, for two points within dual distance δ in a
    block that make λ_max(∇²h_j(y)) / λ_min(∇²h_j(z)) large. A kernel with no κ_δ, such as Σ exp x,
    gives an enormous figure however small δ is.

    Args:
        kernel: The kernel h.
        x: Any point of its domain, for its shape. A small one is quicker.
        delta: δ.
        key: The random key of the search.

    Examples:
        >>> import jax, rrmd_jax as rr
        >>> burg = rr.kernels.Burg(sigma=1.0)
        >>> round(rr.theory.estimate_condition(burg, 1.0, 5.0, key=jax.random.key(0)), 2)
        14.43
    """
    x, delta = as_point(kernel, x), checks.number("delta", delta)
    seed = jax.random.key_data(checks.random_keys("key", key))
    rng = np.random.default_rng(np.asarray(seed))
    with platform.double_precision((kernel, x)) as (kernel, x):
        x = jax.tree.map(jnp.real, doubled(x))
        centre = np.asarray(flatten(kernel.mirror(x)))
        duals, ways = _first_round(rng, centre, delta)
        best = 1.0
        for spread in np.geomspace(1, 1e-3, _ROUNDS):
            probe = rng.normal(size=centre.size)
            ratios = np.asarray(_ratios(kernel, x, delta, duals, ways, probe))
            best = max(best, float(ratios.max()))
            kept = np.resize(np.argsort(-ratios)[:_KEPT], _PAIRS)
            duals, ways = _vary(rng, duals[kept], ways[kept], spread, delta)
    return best


def _first_round(rng: np.random.Generator, centre: np.ndarray, delta: float) -> tuple:
    """Dual points of every size around 0 and around `centre`, and ways to leave them."""
    shape = (_PAIRS, centre.size)
    wide = np.geomspace(10.0**-_DECADES, 10.0**_DECADES, _PAIRS // 2)
    sizes = np.concatenate([wide, delta * np.geomspace(1e-2, 1e2, _PAIRS // 2)])[:, None]
    # Dual ranges are often orthants, and curvature often changes fastest along the radius.
    rays = rng.normal(size=shape)
    rays = np.where(_coins(rng), rays, np.abs(rays) * np.where(_coins(rng), 1, -1))
    ways = np.where(_coins(rng), rays, rng.normal(size=shape)) * np.where(_coins(rng), 1, -1)
    duals = sizes * rays + centre * (_coins(rng) & _coins(rng))
    duals[0] = centre
    return duals, ways


def _vary(
    rng: np.random.Generator, duals: np.ndarray, ways: np.ndarray, spread: float, delta: float
) -> tuple:
    """Neighbours of the given pairs, the first of which stay as they are."""

    def noise(shape: tuple) -> np.ndarray:
        size = spread * _coins(rng) * (np.arange(_PAIRS) >= _KEPT)[:, None]
        return size * rng.normal(size=shape) / np.sqrt(shape[1])

    duals = duals * np.exp(2 * noise((_PAIRS, 1))) + delta * noise(duals.shape)
    return duals, ways / np.linalg.norm(ways, axis=1, keepdims=True) + noise(ways.shape)


def _coins(rng: np.random.Generator) -> np.ndarray:
    return rng.random((_PAIRS, 1)) < 0.5


@programs.jit
def _ratios(
    kernel: Kernel, x: PyTree, delta: Array, duals: Array, ways: Array, probe: Array
) -> Float[Array, " pairs"]:
    """For each pair, the worst block's ratio of curvatures, or 0 if no block is admissible."""
    unravel = ravel_pytree(x)[1]
    norms, unit = (functools.partial(one, kernel) for one in (block_lengths, block_units))

    def largest(hessian: Callable) -> Array:
        vector = lax.fori_loop(0, _POWER_STEPS, lambda _, v: unit(hessian(v)), unravel(probe))
        return flatten(block_dots(kernel, vector, hessian(vector)))

    def ratio(dual: Array, way: Array) -> Array:
        p = unravel(dual)
        if as_geometry(kernel).domain.restricted:  # Many dual points then stand for one point.
            p = kernel.mirror(kernel.inverse(p))
        # Aim just short of δ, so that rounding seldom puts the pair out of reach.
        q = trees.add(p, trees.scale(delta * (1 - 1e-9), unit(unravel(way))))
        z, inverse_hessian = jax.linearize(kernel.inverse, p)
        y = kernel.inverse(q)
        reached, hessian = jax.linearize(kernel.mirror, y)
        # An inverse may be rounded or clipped, so measure how far apart the points really are.
        between = as_geometry(kernel).mirror_difference(y, z, trees.subtract(y, z))
        apart = jnp.maximum(flatten(norms(between)), flatten(norms(trees.subtract(reached, p))))
        found = largest(hessian) * largest(inverse_hessian)
        admissible = (apart <= delta) & jnp.isfinite(found)
        return jnp.where(admissible & kernel.contains(y) & kernel.contains(z), found, 0).max()

    return jax.vmap(ratio)(duals, ways)
