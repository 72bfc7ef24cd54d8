"""Convex sets of flat real vectors, each with the projected step that a model is solved by."""

import abc
import itertools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from rrmd_jax.kernels import l1 as l1_term

Vector = Float[Array, " d"]
Scalar = Float[Array, ""]


class ConvexSet(eqx.Module):
    """The closure of a kernel's domain, with the ℓ1 term if there is one."""

    @abc.abstractmethod
    def step(self, z: Vector, weights: Vector, force: Vector, keep: Scalar | float) -> Vector:
        """The s that minimises ½ Σ weights·s² − ⟨force, s⟩ + penalty(z + s).

        z + s stays in the region, and keeps the share `keep` of its distance from the boundary.
        """

    def move(self, z: Vector, s: Vector) -> Vector:
        """z + s, strictly inside in spite of rounding."""
        return z + s

    def centre(self, z: Vector, force: Vector) -> Vector:
        """A force without its part that the region's equations cancel. It is linear."""
        return force

    def tangent(self, z: Vector, s: Vector) -> Vector:
        """A step without its part that breaks the region's equations."""
        return jax.linear_transpose(lambda force: self.centre(z, force), z)(s)[0]

    def metric(self, z: Vector, weights: Vector) -> Vector:
        """The nearest weights for which `step` has a formula."""
        return weights

    def penalty(self, z: Vector) -> ArrayLike:
        return 0.0

    def penalty_change(self, z: Vector, s: Vector) -> ArrayLike:
        """penalty(z + s) − penalty(z), however small s is."""
        return 0.0

    def without_penalty(self) -> "ConvexSet":
        return self

    def least_damping(self, eps: float) -> float:
        """The share of the metric below which rounding spoils `step`."""
        return 8 * eps

    @property
    def projects(self) -> bool:
        """Whether `step` is as stated, and no stand-in with another quadratic term."""
        return True

    def extent(self, z: Vector) -> Vector:
        """How far each entry can range."""
        return jnp.full_like(z, jnp.inf)

    def grain(self, z: Vector, eps: float) -> ArrayLike:
        """The error of a step's entries that is not relative to those of z."""
        return 0.0


class Box(ConvexSet):
    """Bounds on each entry, which may be infinite."""

    low: Vector
    high: Vector
    l1: Vector | None

    def step(self, z: Vector, weights: Vector, force: Vector, keep: Scalar | float) -> Vector:
        if self.l1 is None:
            s = force / weights
        else:
            s = _clip(-z, (force - self.l1) / weights, (force + self.l1) / weights)
        return _clip(s, (1 - keep) * (self._low(z) - z), (1 - keep) * (self.high - z))

    def move(self, z: Vector, s: Vector) -> Vector:
        return _clip(z + s, self._low(z), self.high)

    def _low(self, z: Vector) -> Vector:
        """Where the other entries dwarf the floor, it leaves room for a small factor too."""
        limits = jnp.finfo(z.dtype)
        higher = jnp.minimum(limits.tiny ** (1 / 3), limits.eps**2 * jnp.max(jnp.abs(z)))
        lift = lax.stop_gradient(jnp.maximum(jnp.minimum(higher, z) - self.low, 0))
        return self.low + jnp.where(self.low == floor(z.dtype), lift, 0)

    def extent(self, z: Vector) -> Vector:
        return self.high - self.low

    def penalty(self, z: Vector) -> ArrayLike:
        return 0.0 if self.l1 is None else jnp.sum(self.l1 * jnp.sign(z) * z)

    def penalty_change(self, z: Vector, s: Vector) -> ArrayLike:
        if self.l1 is None:
            return 0.0
        same = jnp.sign(z) == jnp.sign(z + s)
        return jnp.sum(self.l1 * jnp.where(same, jnp.sign(z) * s, jnp.abs(z + s) - jnp.abs(z)))

    def without_penalty(self) -> ConvexSet:
        return Box(self.low, self.high, None)


class Plane(ConvexSet):
    """Complex numbers: their real parts, then their imaginary parts."""

    l1: Scalar | None

    def step(self, z: Vector, weights: Vector, force: Vector, keep: Scalar | float) -> Vector:
        if self.l1 is None:
            return force / weights
        length = 1 / jnp.split(weights, 2)[0]
        way = l1_term.direction(as_complex(z), 0, -as_complex(force), length, self.l1)
        zero = jnp.abs(as_complex(z) / length + as_complex(force)) < self.l1
        return as_pairs(jnp.where(zero, -as_complex(z), length * way))

    def metric(self, z: Vector, weights: Vector) -> Vector:
        return jnp.tile(weights.reshape(2, -1).mean(0), 2)

    def penalty(self, z: Vector) -> ArrayLike:
        return 0.0 if self.l1 is None else self.l1 * jnp.sum(jnp.abs(as_complex(z)))

    def penalty_change(self, z: Vector, s: Vector) -> ArrayLike:
        if self.l1 is None:
            return 0.0
        both = jnp.abs(as_complex(z + s)) + jnp.abs(as_complex(z))
        squares = ((2 * z + s) * s).reshape(2, -1).sum(0)
        return self.l1 * jnp.sum(squares / jnp.where(both > 0, both, 1))

    def without_penalty(self) -> ConvexSet:
        return Plane(None)


class Simplices(ConvexSet):
    """An array that is positive and sums to 1 along an axis."""

    shape: tuple[int, ...] = eqx.field(static=True)
    axis: int = eqx.field(static=True)

    def _sum(self, array: Array) -> Array:
        return jnp.sum(array, self.axis, keepdims=True)

    def step(self, z: Vector, weights: Vector, force: Vector, keep: Scalar | float) -> Vector:
        z, weights, force = (vector.reshape(self.shape) for vector in (z, weights, force))
        least = (keep - 1) * z
        # The sum is 1 but for rounding. A derivative in z must still see that z + s returns to it.
        excess = self._sum(z - lax.stop_gradient(z))

        def unbounded(free: Array) -> Array:
            inverse = jnp.where(free, 1 / weights, 0)
            level = excess + self._sum(jnp.where(free, force * inverse, least))
            return (force - level / self._sum(inverse)) / weights

        # Michelot's method. The entry that would be fixed last stays free, whatever the rounding.
        limits = force - weights * least
        last = limits == jnp.max(limits, self.axis, keepdims=True)

        def fix(state: tuple[Array, Array]) -> tuple[Array, Array]:
            free = state[0] & (unbounded(state[0]) > least) | last
            return free, jnp.any(free != state[0])

        free, _ = lax.while_loop(lambda state: state[1], fix, (last | True, jnp.array(True)))
        return jnp.where(free, unbounded(free), least).ravel()

    def move(self, z: Vector, s: Vector) -> Vector:
        moved = jnp.maximum(z + s, floor(z.dtype)).reshape(self.shape)
        return (moved / self._sum(moved)).ravel()

    def centre(self, z: Vector, force: Vector) -> Vector:
        force = force.reshape(self.shape)
        return (force - self._sum(z.reshape(self.shape) * force)).ravel()

    def metric(self, z: Vector, weights: Vector) -> Vector:
        # Near a vertex its own weight vanishes, since the way to it is so short.
        z, weights = z.reshape(self.shape), weights.reshape(self.shape)
        if self.shape[self.axis] == 1:
            return weights.ravel()
        others = jnp.min(jnp.where(z > 0.5, jnp.inf, weights), self.axis, keepdims=True)
        return jnp.maximum(weights, others).ravel()

    def least_damping(self, eps: float) -> float:
        return 32 * eps

    def grain(self, z: Vector, eps: float) -> ArrayLike:
        # At a vertex no Hessian shows that the other entries share the rounding of the sum.
        return eps

    def extent(self, z: Vector) -> Vector:
        return jnp.ones_like(z)


class Densities(ConvexSet):
    """Positive definite Hermitian matrices of trace 1."""

    shape: tuple[int, ...] = eqx.field(static=True)
    is_complex: bool = eqx.field(static=True)

    def _matrix(self, vector: Vector) -> Array:
        matrix = (as_complex(vector) if self.is_complex else vector).reshape(self.shape)
        return (matrix + matrix.mT.conj()) / 2

    def step(self, z: Vector, weights: Vector, force: Vector, keep: Scalar | float) -> Vector:
        nearest = _nearest_density(self._matrix(z + force / (weights * (1 - keep))))
        return (1 - keep) * (as_pairs(nearest) - z)

    def move(self, z: Vector, s: Vector) -> Vector:
        matrix, size = self._matrix(z + s), self.shape[-1]
        least = jnp.linalg.eigvalsh(matrix)[..., :1, None]
        lift = jnp.maximum(4 * size**0.5 * jnp.finfo(z.dtype).eps - least, 0)
        matrix = matrix + lift * _identity(matrix)
        return as_pairs(matrix / jnp.linalg.trace(matrix).real[..., None, None])

    def centre(self, z: Vector, force: Vector) -> Vector:
        matrix = self._matrix(force)
        level = jnp.sum((self._matrix(z).conj() * matrix).real, (-2, -1), keepdims=True)
        return as_pairs(matrix - level * _identity(matrix))

    def metric(self, z: Vector, weights: Vector) -> Vector:
        stacked = weights.reshape(-1, *self.shape)
        return jnp.broadcast_to(stacked.mean((0, -2, -1), keepdims=True), stacked.shape).ravel()

    def least_damping(self, eps: float) -> float:
        # The eigenvectors of z + force/weights are only as accurate as its largest entry allows.
        return eps ** (1 / 3)

    def grain(self, z: Vector, eps: float) -> ArrayLike:
        return 4 * eps ** (2 / 3)

    def extent(self, z: Vector) -> Vector:
        return jnp.ones_like(z)


def _identity(like: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(like.shape[-1], dtype=like.real.dtype), like.shape)


def _spectrum(matrix: Array) -> tuple[Array, Array, Array]:
    """Eigenvalues less the level above which they sum to 1, that excess, and the eigenvectors."""
    values, vectors = jnp.linalg.eigh(matrix)
    values = values - values[..., -1:]
    counts = jnp.cumsum(jnp.ones_like(values), -1)
    values -= jnp.max((jnp.cumsum(values[..., ::-1], -1) - 1) / counts, -1, keepdims=True)
    return values, jnp.maximum(values, 0), vectors


@jax.custom_jvp
def _nearest_density(matrix: Array) -> Array:
    _, kept, vectors = _spectrum(matrix)
    return (vectors * kept[..., None, :]) @ vectors.mT.conj()


@_nearest_density.defjvp
def _nearest_density_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Divided differences, since the derivative of eigh is infinite at a repeated eigenvalue.
    values, kept, vectors = _spectrum(primals[0])
    on = (values > 0).astype(values.dtype)
    across = on[..., :, None] != on[..., None, :]
    gaps = jnp.where(across, values[..., :, None] - values[..., None, :], 1)
    slopes = jnp.where(across, (kept[..., :, None] - kept[..., None, :]) / gaps, on[..., None])
    change = slopes * (vectors.mT.conj() @ tangents[0] @ vectors)
    level = jnp.linalg.trace(change).real[..., None] * on / on.sum(-1, keepdims=True)
    change -= level[..., None] * _identity(change)
    adjoint = vectors.mT.conj()
    return (vectors * kept[..., None, :]) @ adjoint, vectors @ change @ adjoint


class Product(ConvexSet):
    """Regions side by side."""

    parts: tuple[ConvexSet, ...]
    sizes: tuple[int, ...] = eqx.field(static=True)

    def _each(self, method: Callable[..., Any], *vectors: Vector) -> list:
        ends = list(itertools.accumulate(self.sizes))[:-1]
        return list(map(method, self.parts, *(jnp.split(vector, ends) for vector in vectors)))

    def step(self, z: Vector, weights: Vector, force: Vector, keep: Scalar | float) -> Vector:
        return jnp.concatenate(self._each(lambda r, *some: r.step(*some, keep), z, weights, force))

    def move(self, z: Vector, s: Vector) -> Vector:
        return jnp.concatenate(self._each(lambda r, *some: r.move(*some), z, s))

    def centre(self, z: Vector, force: Vector) -> Vector:
        return jnp.concatenate(self._each(lambda r, *some: r.centre(*some), z, force))

    def metric(self, z: Vector, weights: Vector) -> Vector:
        return jnp.concatenate(self._each(lambda r, *some: r.metric(*some), z, weights))

    def penalty(self, z: Vector) -> ArrayLike:
        return sum(self._each(lambda r, some: r.penalty(some), z))

    def penalty_change(self, z: Vector, s: Vector) -> ArrayLike:
        return sum(self._each(lambda r, *some: r.penalty_change(*some), z, s))

    def without_penalty(self) -> ConvexSet:
        return Product(tuple(part.without_penalty() for part in self.parts), self.sizes)

    def least_damping(self, eps: float) -> float:
        return max(part.least_damping(eps) for part in self.parts)

    @property
    def projects(self) -> bool:
        return all(part.projects for part in self.parts)

    def grain(self, z: Vector, eps: float) -> ArrayLike:
        return jnp.concatenate(self._each(lambda r, some: 0 * some + r.grain(some, eps), z))

    def extent(self, z: Vector) -> Vector:
        return jnp.concatenate(self._each(lambda r, some: r.extent(some), z))


def floor(dtype: Any) -> float:
    """How near an entry may come to a bound at 0. Its square must not underflow in a loss."""
    return math.pow(jnp.finfo(dtype).tiny, 0.45)


def irregular(like: Vector) -> Vector:
    """A fixed vector that no structure in a problem is likely to be orthogonal to."""
    return jnp.cos(jnp.arange(1, like.size + 1, dtype=like.dtype) ** 2 % 1009)


def as_pairs(array: Array) -> Vector:
    flat = array.ravel()
    return jnp.concatenate([flat.real, flat.imag]) if jnp.iscomplexobj(array) else flat


def as_complex(pairs: Vector) -> Array:
    return lax.complex(*jnp.split(pairs, 2))


def _clip(value: Array, low: Array, high: Array) -> Array:
    # At a tie, the derivative of `jnp.clip` is a half, which belongs to neither side.
    return jnp.where(value < low, low, jnp.where(value > high, high, value))
