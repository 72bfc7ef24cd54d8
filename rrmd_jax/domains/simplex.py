"""Positive arrays that sum to 1 along an axis."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from rrmd_jax._util import blocks, parameters, vectors
from rrmd_jax.domains import floats
from rrmd_jax.domains.base import Domain, Piece
from rrmd_jax.domains.region import Region, Scalar, Vector

# In eps. A step subtracts a multiplier, which rounds more than a box's step does.
_LEAST_DAMPING = 32


class Simplices(Domain):
    """`where` is None, or 0 for the entries that are held at 0."""

    axis: blocks.Axes = eqx.field(static=True)
    where: Any = None

    def describe(self) -> str:
        along = "" if self.axis is None else f" along axis {self.axis}"
        others = "" if self.where is None else ", and be 0 where the mask is False"
        return f"entries must be positive (x > 0) and sum to 1{along}{others}"

    def _each(self, function: Callable[[Array, Array | None], Any], x: PyTree) -> PyTree:
        """`function` of each leaf, and of its flags for the entries that may be positive."""
        if self.where is None:
            return jax.tree.map(lambda leaf: function(leaf, None), x)
        mask = parameters.spread(self.where, x, "where")
        return jax.tree.map(lambda leaf, flags: function(leaf, flags != 0), x, mask)

    def _inside(self, leaf: Array, allowed: Array | None) -> Array:
        sums = jnp.sum(vectors.widen(leaf), self.axis, keepdims=True)
        # `interior` may have raised each entry.
        raised = blocks.count(self.axis, leaf.shape) * float(jnp.finfo(leaf.dtype).tiny)
        is_one = jnp.abs(sums - 1) <= floats.sum_tolerance(leaf) + raised
        return _choose(allowed, floats.is_positive(leaf), leaf == 0) & is_one

    def inside(self, x: PyTree) -> PyTree:
        return self._each(self._inside, x)

    def interior(self, x: PyTree) -> PyTree:
        def clip(leaf: Array, allowed: Array | None) -> Array:
            below_one = 1 - float(jnp.finfo(leaf.dtype).epsneg)
            top = below_one if blocks.count(self.axis, leaf.shape) > 1 else 1
            return _choose(allowed, jnp.minimum(floats.positive(leaf), top), 0)

        return self._each(clip, x)

    def moved_inside(self, x: PyTree, *, from_beyond: bool) -> PyTree:
        def moved(leaf: Array, allowed: Array | None) -> Array:
            stays = jnp.all(self._inside(leaf, allowed), self.axis, keepdims=True)
            if not from_beyond:
                stays |= jnp.any(leaf < 0, self.axis, keepdims=True)
            return jnp.where(stays, leaf, as_shares(leaf, self.axis, allowed))

        return self._each(moved, x)

    def regions(self, x: PyTree, l1: PyTree) -> list[Piece]:
        regions = self._each(lambda leaf, allowed: SimplexRegion(leaf.shape, self.axis, allowed), x)
        regions = jax.tree.structure(x).flatten_up_to(regions)
        return [Piece(region, math.prod(region.shape)) for region in regions]

    @property
    def boxlike(self) -> bool:
        return True

    @property
    def restricted(self) -> bool:
        return True


def as_shares(x: Array, axis: blocks.Axes, allowed: Array | None = None) -> Array:
    """Positive numbers with the sum 1, in the proportions of those entries that are positive."""
    kept = _choose(allowed, jnp.maximum(x, 0), 0)
    largest = jnp.max(kept, axis, keepdims=True, initial=0)
    kept = kept / jnp.where(largest > 0, largest, 1)
    least = floats.START_SHARE / blocks.count(axis, x.shape)
    kept = _choose(allowed, jnp.where(kept < jnp.finfo(x.dtype).tiny ** 0.5, least, kept), 0)
    return kept / jnp.sum(kept, axis, keepdims=True)


def _choose(allowed: Array | None, usual: Array, otherwise: ArrayLike) -> Array:
    return usual if allowed is None else jnp.where(allowed, usual, otherwise)


class SimplexRegion(Region):
    shape: tuple[int, ...] = eqx.field(static=True)
    axis: blocks.Axes = eqx.field(static=True)
    allowed: Array | None = None

    def _sum(self, array: Array) -> Array:
        return jnp.sum(array, self.axis, keepdims=True)

    def step(self, z: Vector, weights: Vector, force: Vector, margin: Scalar | float) -> Vector:
        """By Michelot's method (J. Optim. Theory Appl. 50, 1986), with weights.

        It solves for the multiplier of the sum, fixes the entries that then cross their bound, and
        repeats until none does.
        """
        z, weights, force = (vector.reshape(self.shape) for vector in (z, weights, force))
        least = (margin - 1) * z
        # The sum is 1 but for rounding. A derivative in z must still see that z + s returns to it.
        excess = self._sum(z - lax.stop_gradient(z))

        def on_face(free: Array) -> Array:
            inverse = jnp.where(free, 1 / weights, 0)
            level = excess + self._sum(jnp.where(free, force * inverse, least))
            return (force - level / self._sum(inverse)) / weights

        # The entry that would be fixed last stays free, whatever the rounding.
        limits = _choose(self.allowed, force - weights * least, -jnp.inf)
        last = limits == jnp.max(limits, self.axis, keepdims=True)

        def fix(state: tuple[Array, Array]) -> tuple[Array, Array]:
            free = state[0] & (on_face(state[0]) > least) | last
            return free, jnp.any(free != state[0])

        first = _choose(self.allowed, last | True, False)
        free, _ = lax.while_loop(lambda state: state[1], fix, (first, jnp.array(True)))
        return jnp.where(free, on_face(free), least).ravel()

    def move(self, z: Vector, s: Vector) -> Vector:
        moved = jnp.maximum(z + s, floats.floor(z.dtype)).reshape(self.shape)
        moved = _choose(self.allowed, moved, 0)
        return (moved / self._sum(moved)).ravel()

    def inward(self, z: Vector, s: Vector) -> Vector:
        return self.tangent(z, jnp.where(z + s < 0, z, 0))

    def reduced(self, z: Vector, force: Vector) -> Vector:
        force = _choose(self.allowed, force.reshape(self.shape), 0)
        return _choose(self.allowed, force - self._sum(z.reshape(self.shape) * force), 0).ravel()

    def metric(self, z: Vector, weights: Vector) -> Vector:
        if blocks.count(self.axis, self.shape) == 1:
            return weights
        # The reduced curvature of an entry vanishes as it nears 1, since the way to its vertex is
        # then so short. An entry that outweighs the rest gets at least the least weight of theirs.
        z, weights = z.reshape(self.shape), weights.reshape(self.shape)
        others = jnp.min(jnp.where(2 * z > 1, jnp.inf, weights), self.axis, keepdims=True)
        return jnp.maximum(weights, others).ravel()

    def width(self, z: Vector) -> Vector:
        return _choose(self.allowed, jnp.ones(self.shape, z.dtype), 0).ravel()

    def least_damping(self, eps: float) -> float:
        return _LEAST_DAMPING * eps

    def absolute_error(self, z: Vector, eps: float) -> ArrayLike:
        # At a vertex no Hessian shows that the other entries share the rounding of the sum.
        return eps
