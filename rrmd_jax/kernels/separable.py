"""Kernels that are a sum of one scalar function over the coordinates."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from rrmd_jax._util import parameters, trees, vectors
from rrmd_jax.kernels.geometry import Geometry, Layout, point_map


class Separable(Geometry):
    """A kernel whose blocks are the coordinates.

    A subclass writes its formulas for one array. They see each field broadcast to that array.
    """

    @abc.abstractmethod
    def leaf_value(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def leaf_mirror(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def leaf_inverse(self, p: Array) -> Array: ...

    @abc.abstractmethod
    def leaf_divergence(self, x: Array, y: Array, difference: Array) -> Array: ...

    @abc.abstractmethod
    def leaf_mirror_difference(self, x: Array, y: Array, difference: Array) -> Array: ...

    @abc.abstractmethod
    def leaf_gap(self, p: Array, direction: Array, step: Array) -> Array: ...

    @abc.abstractmethod
    def leaf_curvature(self, p: Array) -> Array:
        """h″ at the point whose dual is p. It must be monotone on each side of p = 0."""

    def _map(self, method: Callable[..., Array], x: PyTree, *others: PyTree) -> PyTree:
        """Call method(kernel, leaf of x, *leaves of others) with the fields fitted to the leaf."""
        names = [field.name for field in dataclasses.fields(self)]
        fields = [parameters.match(getattr(self, name), x, name) for name in names]

        def apply(leaf: Array, *rest: Any) -> Array:
            return method(self._fitted(leaf, names, rest), leaf, *rest[len(names) :])

        return jax.tree.map(apply, x, *fields, *others)

    def _fitted(self, leaf: Array, names: list[str], values: tuple) -> Self:
        pairs = zip(names, values, strict=False)
        fitted = {name: parameters.fit(value, leaf, name) for name, value in pairs}
        return trees.replace(self, **fitted)

    @point_map
    def value(self, x: PyTree) -> Array:
        return vectors.total(self._map(type(self).leaf_value, x))

    @point_map
    def mirror(self, x: PyTree) -> PyTree:
        return self._map(type(self).leaf_mirror, x)

    @point_map
    def inverse(self, p: PyTree) -> PyTree:
        return self.domain.interior(self._map(type(self).leaf_inverse, p))

    def block_divergence(self, x: PyTree, y: PyTree, difference: PyTree) -> PyTree:
        return self._map(type(self).leaf_divergence, x, y, difference)

    def mirror_difference(self, x: PyTree, y: PyTree, difference: PyTree) -> PyTree:
        return self._map(type(self).leaf_mirror_difference, x, y, difference)

    @property
    def block_axes(self) -> Layout:
        return ()

    @property
    def ignores_layout(self) -> bool:
        return all(parameters.is_number(getattr(self, f.name)) for f in dataclasses.fields(self))

    def of_entries(self, entries: parameters.SomeEntries) -> Geometry:
        return entries.narrow(self, *(field.name for field in dataclasses.fields(self)))

    def sum_blocks(self, tree: PyTree) -> PyTree:
        return tree

    def spread(self, flags: PyTree) -> PyTree:
        return flags

    def gap(self, p: PyTree, direction: PyTree, step: Array) -> PyTree:
        return self._map(lambda h, q, v: h.leaf_gap(q, v, vectors.cast(step, q)), p, direction)

    def curvatures(self, p: PyTree, radius: PyTree) -> tuple[PyTree, PyTree]:
        def candidates(kernel: Self, q: Array, reach: Array) -> Array:
            low, high = q.real - vectors.cast(reach, q), q.real + vectors.cast(reach, q)
            duals = low, high, jnp.clip(0, low, high)
            return jnp.stack([kernel.leaf_curvature(dual) for dual in duals])

        found = self._map(candidates, p, jax.tree.broadcast(radius, p))
        return jax.tree.map(lambda c: c.min(0), found), jax.tree.map(lambda c: c.max(0), found)

    def dual_of(self, x: PyTree) -> PyTree:
        def extended(kernel: Self, leaf: Array) -> Array:
            inside, nearest = kernel.domain.inside(leaf), kernel.domain.interior(leaf)
            beyond = jnp.where(leaf > nearest, jnp.inf, -jnp.inf)
            centre = kernel.leaf_inverse(jnp.full_like(leaf, -1))
            return jnp.where(inside, kernel.leaf_mirror(jnp.where(inside, leaf, centre)), beyond)

        return self._map(extended, x)
