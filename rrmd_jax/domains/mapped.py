"""The points that an affine map takes into another domain."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from rrmd_jax._util import parameters, trees, vectors
from rrmd_jax.domains.base import Domain, Piece
from rrmd_jax.domains.box import box_regions

# The roundings on the way from an edge of the inner domain to x, and back.
_ROUNDINGS_OF_AN_EDGE = 3


class AffineMap(eqx.Module):
    """x ↦ Ax + b, with the fields of the kernel `Affine`."""

    diagonal: Any
    offset: Any
    matrix: Any

    def linear(self, x: PyTree, *, inverse: bool = False, transpose: bool = False) -> PyTree:
        if self.matrix is None:
            return jax.tree.map(jnp.divide if inverse else jnp.multiply, x, self.diagonals(x))

        def apply(leaf: Array, matrix: Array) -> Array:
            matrix = jnp.linalg.inv(matrix) if inverse else matrix
            return _times(matrix.mT if transpose else matrix, leaf)

        return jax.tree.map(apply, x, self.matrices(x))

    def diagonals(self, x: PyTree) -> PyTree:
        return parameters.spread(1.0 if self.diagonal is None else self.diagonal, x, "diagonal")

    def matrices(self, x: PyTree) -> PyTree:
        return jax.tree.map(vectors.cast, parameters.match(self.matrix, x, "matrix"), x)

    def shifted(self, y: PyTree, operation: Callable[[Array, Array], Array]) -> PyTree:
        if self.offset is None:
            return y
        return jax.tree.map(operation, y, parameters.spread(self.offset, y, "offset"))

    def forward(self, x: PyTree) -> PyTree:
        return self.shifted(self.linear(x), jnp.add)

    def backward(self, y: PyTree) -> PyTree:
        return self.linear(self.shifted(y, jnp.subtract), inverse=True)


class Mapped(Domain):
    """Unless it is a box, `solve` works in the coordinates of the `inner` domain."""

    inner: Domain
    map: AffineMap

    def describe(self) -> str:
        image = "diagonal * x" if self.map.matrix is None else "matrix @ x"
        return (
            f"in {image}{'' if self.map.offset is None else ' + offset'}, {self.inner.describe()}"
        )

    def inside(self, x: PyTree) -> PyTree:
        return self.inner.inside(self.map.forward(vectors.widen(x)))

    def interior(self, x: PyTree) -> PyTree:
        if self.map.matrix is not None:
            return x

        def clip(leaf: Array, one: Array, other: Array) -> Array:
            low, high = jnp.minimum(one, other), jnp.maximum(one, other)
            info = jnp.finfo(leaf.dtype)
            share = max(_ROUNDINGS_OF_AN_EDGE * float(jnp.finfo(low.dtype).eps), float(info.eps))
            margins = (share * jnp.abs(edge) + float(info.tiny) for edge in (low, high))
            return _keep_off(leaf, low, high, *margins)

        return jax.tree.map(clip, x, *map(self.map.backward, self.inner.bounds(vectors.widen(x))))

    def moved_inside(self, x: PyTree, *, from_beyond: bool) -> PyTree:
        y = self.map.forward(x)
        moved = self.inner.moved_inside(y, from_beyond=from_beyond)

        def choose(leaf: Array, back: Array, before: Array, after: Array) -> Array:
            stays = before == after
            stays = stays if self.map.matrix is None else jnp.all(stays, -1, keepdims=True)
            return jnp.where(stays, leaf, back)

        return jax.tree.map(choose, x, self.map.backward(moved), y, moved)

    def preimage(self, y: PyTree) -> PyTree:
        """The x for a point of the inner domain. It is inside in spite of rounding."""
        if self.map.matrix is None:
            return self.interior(self.map.backward(y))
        reach = jax.tree.map(_round_trip, self.map.matrices(y), self.map.shifted(y, jnp.subtract))
        return self.map.backward(jax.tree.map(_keep_off, y, *self.inner.bounds(y), reach))

    def regions(self, x: PyTree, l1: PyTree) -> list[Piece]:
        return (
            box_regions(self, x, l1)
            if self.is_box
            else self.inner.regions(self.map.forward(x), None)
        )

    @property
    def boxlike(self) -> bool:
        return self.map.matrix is None and self.inner.boxlike

    @property
    def restricted(self) -> bool:
        return self.inner.restricted

    @property
    def slanted(self) -> bool:
        return self.inner.slanted if self.map.matrix is None else not self.is_everywhere

    @property
    def is_everywhere(self) -> bool:
        return self.inner.is_everywhere

    @property
    def has_declared_bounds(self) -> bool:
        return self.inner.has_declared_bounds

    @property
    def has_chart(self) -> bool:
        return not self.is_box

    def to_chart(self, x: PyTree) -> PyTree:
        return x if self.is_box else self.inner.to_chart(self.map.forward(x))

    def from_chart(self, y: PyTree) -> PyTree:
        if self.is_box:
            return y
        y = self.inner.from_chart(y)
        # The value stays inside the domain, and the derivative is that of the plain map.
        plain, inside = self.map.backward(y), lax.stop_gradient(self.preimage(y))
        return trees.add(inside, trees.subtract(plain, lax.stop_gradient(plain)))


def _times(matrix: Array, x: Array) -> Array:
    return jnp.einsum("...ij,...j->...i", matrix, x, precision="highest")


def _round_trip(matrix: Array, y: Array) -> Array:
    """How far rounding may take A(A⁻¹y) from y."""
    matrix, y = jax.lax.stop_gradient((matrix, y))
    info = jnp.finfo(y.dtype)
    size = _times(jnp.abs(jnp.linalg.inv(matrix)), jnp.abs(y))
    # The inverse and the product round once each, and a sum of n terms about √n times.
    error = (2 + y.shape[-1] ** 0.5) * (float(info.eps) * size + float(info.tiny))
    return _times(jnp.abs(matrix), error) + 2 * float(info.tiny)


def _keep_off(x: Array, low: Array, high: Array, *margins: Array) -> Array:
    """x, at least a margin (or one for each) inside those of its edges that are finite."""
    if jnp.iscomplexobj(x):
        return x
    low = jnp.where(jnp.isfinite(low), low + margins[0], -jnp.inf)
    high = jnp.where(jnp.isfinite(high), high - margins[-1], jnp.inf)
    return jnp.clip(x, *jax.lax.stop_gradient((low.astype(x.dtype), high.astype(x.dtype))))
