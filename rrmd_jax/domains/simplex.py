"""Positive arrays that sum to 1 along an axis."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from rrmd_jax._util import vectors
from rrmd_jax.domains import floats
from rrmd_jax.domains.base import Domain, Piece
from rrmd_jax.domains.region import Region, Scalar, Vector

# In eps. A step subtracts a multiplier, which rounds more than a box's step does.
_LEAST_DAMPING = 32


class Simplices(Domain):
    axis: int = eqx.field(static=True)

    def describe(self) -> str:
        return f"entries must be positive (x > 0) and sum to 1 along axis {self.axis}"

    def inside(self, x: PyTree) -> PyTree:
        def inside(leaf: Array) -> Array:
            sums = jnp.sum(vectors.widen(leaf), self.axis, keepdims=True)
            raised = leaf.shape[self.axis] * float(jnp.finfo(leaf.dtype).tiny)  # by `interior`
            is_one = jnp.abs(sums - 1) <= floats.sum_tolerance(leaf) + raised
            return floats.is_positive(leaf) & is_one

        return jax.tree.map(inside, x)

    def interior(self, x: PyTree) -> PyTree:
        def clip(leaf: Array) -> Array:
            top = 1 - float(jnp.finfo(leaf.dtype).epsneg) if leaf.shape[self.axis] > 1 else 1
            return jnp.minimum(floats.positive(leaf), top)

        return jax.tree.map(clip, x)

    def regions(self, x: PyTree, l1: PyTree) -> list[Piece]:
        return [Piece(SimplexRegion(a.shape, self.axis), a.size) for a in jax.tree.leaves(x)]

    @property
    def boxlike(self) -> bool:
        return True

    @property
    def restricted(self) -> bool:
        return True


class SimplexRegion(Region):
    shape: tuple[int, ...] = eqx.field(static=True)
    axis: int = eqx.field(static=True)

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
        limits = force - weights * least
        last = limits == jnp.max(limits, self.axis, keepdims=True)

        def fix(state: tuple[Array, Array]) -> tuple[Array, Array]:
            free = state[0] & (on_face(state[0]) > least) | last
            return free, jnp.any(free != state[0])

        free, _ = lax.while_loop(lambda state: state[1], fix, (last | True, jnp.array(True)))
        return jnp.where(free, on_face(free), least).ravel()

    def move(self, z: Vector, s: Vector) -> Vector:
        moved = jnp.maximum(z + s, floats.floor(z.dtype)).reshape(self.shape)
        return (moved / self._sum(moved)).ravel()

    def inward(self, z: Vector, s: Vector) -> Vector:
        return self.tangent(z, jnp.where(z + s < 0, z, 0))

    def reduced(self, z: Vector, force: Vector) -> Vector:
        force = force.reshape(self.shape)
        return (force - self._sum(z.reshape(self.shape) * force)).ravel()

    def metric(self, z: Vector, weights: Vector) -> Vector:
        if self.shape[self.axis] == 1:
            return weights
        # The reduced curvature of an entry vanishes as it nears 1, since the way to its vertex is
        # then so short. An entry that outweighs the rest gets at least the least weight of theirs.
        z, weights = z.reshape(self.shape), weights.reshape(self.shape)
        others = jnp.min(jnp.where(2 * z > 1, jnp.inf, weights), self.axis, keepdims=True)
        return jnp.maximum(weights, others).ravel()

    def width(self, z: Vector) -> Vector:
        return jnp.ones_like(z)

    def least_damping(self, eps: float) -> float:
        return _LEAST_DAMPING * eps

    def absolute_error(self, z: Vector, eps: float) -> ArrayLike:
        # At a vertex no Hessian shows that the other entries share the rounding of the sum.
        return eps
