"""A different domain for each part of a pytree."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from rrmd_jax._util.partition import Partition, spell
from rrmd_jax.domains.base import Domain, Piece
from rrmd_jax.domains.box import BoxRegion
from rrmd_jax.domains.region import Region, Scalar, Vector


class Product(Domain):
    parts: Partition  # of domains

    def describe(self) -> str:
        named = zip(self.parts.paths, self.parts.named, strict=True)
        rules = [f"in {spell([path])}, {domain.describe()}" for path, domain in named]
        if self.parts.default is not None:
            rules.append(f"elsewhere, {self.parts.default.describe()}")
        return "; ".join(rules)

    def inside(self, x: PyTree) -> PyTree:
        return self.parts.map(lambda domain: domain.inside, x)

    def interior(self, x: PyTree) -> PyTree:
        return self.parts.map(lambda domain: domain.interior, x)

    def moved_inside(self, x: PyTree, *, from_beyond: bool) -> PyTree:
        return self.parts.map(
            lambda domain: functools.partial(domain.moved_inside, from_beyond=from_beyond), x
        )

    def regions(self, x: PyTree, l1: PyTree) -> list[Piece]:
        parts, structure = self.parts.split(x)
        weights = [None] * len(parts) if l1 is None else structure.flatten_up_to(l1)
        return [
            piece
            for (_, domain, part), weight in zip(parts, weights, strict=True)
            if domain is not None
            for piece in domain.regions(part, weight)
        ]

    @property
    def boxlike(self) -> bool:
        return all(domain.boxlike for domain in self.parts.members)

    @property
    def restricted(self) -> bool:
        return any(domain.restricted for domain in self.parts.members)

    @property
    def is_everywhere(self) -> bool:
        return all(domain.is_everywhere for domain in self.parts.members)

    @property
    def has_declared_bounds(self) -> bool:
        return all(domain.has_declared_bounds for domain in self.parts.members)

    @property
    def has_chart(self) -> bool:
        return any(domain.has_chart for domain in self.parts.members)

    def to_chart(self, x: PyTree) -> PyTree:
        return self.parts.map(lambda domain: domain.to_chart, x)

    def from_chart(self, y: PyTree) -> PyTree:
        return self.parts.map(lambda domain: domain.from_chart, y)


class ProductRegion(Region):
    """Regions side by side."""

    parts: tuple[Region, ...]
    sizes: tuple[int, ...] = eqx.field(static=True)

    def _each(self, method: Callable[..., Any], *vectors: Vector) -> list:
        ends = list(itertools.accumulate(self.sizes))[:-1]
        return list(map(method, self.parts, *(jnp.split(vector, ends) for vector in vectors)))

    def _joined(self, method: Callable[..., Vector], *vectors: Vector) -> Vector:
        return jnp.concatenate(self._each(method, *vectors))

    def step(self, z: Vector, weights: Vector, force: Vector, margin: Scalar | float) -> Vector:
        return self._joined(lambda part, *own: part.step(*own, margin), z, weights, force)

    def move(self, z: Vector, s: Vector) -> Vector:
        return self._joined(lambda part, *own: part.move(*own), z, s)

    def inward(self, z: Vector, s: Vector) -> Vector:
        return self._joined(lambda part, *own: part.inward(*own), z, s)

    def metric(self, z: Vector, weights: Vector) -> Vector:
        return self._joined(lambda part, *own: part.metric(*own), z, weights)

    def reduced(self, z: Vector, force: Vector) -> Vector:
        return self._joined(lambda part, *own: part.reduced(*own), z, force)

    def penalty(self, z: Vector) -> ArrayLike:
        return sum(self._each(lambda part, own: part.penalty(own), z))

    def penalty_change(self, z: Vector, s: Vector) -> ArrayLike:
        return sum(self._each(lambda part, *own: part.penalty_change(*own), z, s))

    def without_penalty(self) -> Region:
        return ProductRegion(tuple(part.without_penalty() for part in self.parts), self.sizes)

    def width(self, z: Vector) -> Vector:
        return self._joined(lambda part, own: part.width(own), z)

    def least_damping(self, eps: float) -> float:
        return max(part.least_damping(eps) for part in self.parts)

    def absolute_error(self, z: Vector, eps: float) -> ArrayLike:
        return self._joined(lambda part, own: 0 * own + part.absolute_error(own, eps), z)

    @property
    def magnifies_rounding(self) -> bool:
        return any(part.magnifies_rounding for part in self.parts)

    @property
    def projects(self) -> bool:
        return all(part.projects for part in self.parts)


def joined(pieces: list[Piece]) -> Region:
    """One region for all. Adjacent boxes become one, so that many leaves cost no more than one."""
    merged: list[Piece] = []
    for is_box, some in itertools.groupby(pieces, lambda piece: type(piece.region) is BoxRegion):
        if is_box:
            box = jax.tree.map(lambda *sides: jnp.concatenate(sides), *(box for box, _ in some))
            merged.append(Piece(box, len(box.low)))
        else:
            merged += some
    return merged[0].region if len(merged) == 1 else ProductRegion(*zip(*merged, strict=True))
