"""Kernels that are a sum of one scalar function over the coordinates."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from rrmd_jax.kernels import parameters, vectors
from rrmd_jax.kernels.base import Kernel, Layout


class Separable(Kernel):
    """A kernel whose blocks are the coordinates.

    A subclass writes its formulas for one array. They see each field broadcast to that array.
    """

    @abc.abstractmethod
    def _leaf_value(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _leaf_mirror(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _leaf_inverse(self, p: Array) -> Array: ...

    @abc.abstractmethod
    def _leaf_divergence(self, x: Array, y: Array, difference: Array) -> Array: ...

    @abc.abstractmethod
    def _leaf_mirror_difference(self, x: Array, y: Array, difference: Array) -> Array: ...

    @abc.abstractmethod
    def _leaf_gap(self, p: Array, direction: Array, step: Array) -> Array: ...

    @abc.abstractmethod
    def _leaf_curvature(self, p: Array) -> Array:
        """h″ at the point whose dual is p. It must be monotone on each side of p = 0."""

    def _leaf_inside(self, x: Array) -> Array:
        return jnp.isfinite(x)

    def _leaf_interior(self, x: Array) -> Array:
        return x

    def _map(self, method: Callable[..., Array], x: PyTree, *others: PyTree) -> PyTree:
        """Call method(kernel, leaf of x, *leaves of others) with the fields fitted to the leaf."""
        names = [field.name for field in dataclasses.fields(self)]
        fields = [parameters.match(getattr(self, name), x, name) for name in names]

        def apply(leaf: Array, *rest: Any) -> Array:
            return method(self._fitted(leaf, names, rest), leaf, *rest[len(names) :])

        return jax.tree.map(apply, x, *fields, *others)

    def _fitted(self, leaf: Array, names: list[str], values: tuple) -> Self:
        pairs = zip(names, values, strict=False)
        return type(self)(**{name: parameters.fit(value, leaf, name) for name, value in pairs})

    def _value(self, x: PyTree) -> PyTree:
        return self._map(type(self)._leaf_value, x)

    def _mirror(self, x: PyTree) -> PyTree:
        return self._map(type(self)._leaf_mirror, x)

    def _inverse(self, p: PyTree) -> PyTree:
        return self._interior(self._map(type(self)._leaf_inverse, p))

    def _divergence(self, x: PyTree, y: PyTree, difference: PyTree) -> PyTree:
        return self._map(type(self)._leaf_divergence, x, y, difference)

    def _mirror_difference(self, x: PyTree, y: PyTree, difference: PyTree) -> PyTree:
        return self._map(type(self)._leaf_mirror_difference, x, y, difference)

    def _inside(self, x: PyTree) -> PyTree:
        return self._map(type(self)._leaf_inside, vectors.widen(x))

    def _interior(self, x: PyTree) -> PyTree:
        return self._map(type(self)._leaf_interior, x)

    @property
    def _blocks(self) -> Layout:
        return ()

    def _sum_blocks(self, tree: PyTree) -> PyTree:
        return tree

    def _gap(self, p: PyTree, direction: PyTree, step: Array) -> PyTree:
        return self._map(lambda h, q, v: h._leaf_gap(q, v, vectors.cast(step, q)), p, direction)

    def _curvatures(self, p: PyTree, radius: PyTree) -> tuple[PyTree, PyTree]:
        def candidates(kernel: Self, q: Array, reach: Array) -> Array:
            low, high = q.real - vectors.cast(reach, q), q.real + vectors.cast(reach, q)
            duals = low, high, jnp.clip(0, low, high)
            return jnp.stack([kernel._leaf_curvature(dual) for dual in duals])

        found = self._map(candidates, p, jax.tree.broadcast(radius, p))
        return jax.tree.map(lambda c: c.min(0), found), jax.tree.map(lambda c: c.max(0), found)

    def _dual_of(self, x: PyTree) -> PyTree:
        def extended(kernel: Self, leaf: Array) -> Array:
            inside, nearest = kernel._leaf_inside(leaf), kernel._leaf_interior(leaf)
            beyond = jnp.where(leaf > nearest, jnp.inf, -jnp.inf)
            centre = kernel._leaf_inverse(jnp.full_like(leaf, -1))
            return jnp.where(inside, kernel._leaf_mirror(jnp.where(inside, leaf, centre)), beyond)

        return self._map(extended, x)
