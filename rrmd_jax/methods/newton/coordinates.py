"""A pytree under a kernel, as a flat real vector in a region."""

import functools
import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from rrmd_jax._util import tracing, trees
from rrmd_jax.kernels import Affine, Blocks, Custom, Scaled, VonNeumann
from rrmd_jax.kernels import l1 as l1_term
from rrmd_jax.kernels.geometry import Geometry
from rrmd_jax.kernels.simplex import OnSimplex
from rrmd_jax.methods.newton import regions
from rrmd_jax.methods.newton.regions import ConvexSet, Scalar, Vector


class Packing(eqx.Module):
    """The shapes of a pytree, which is laid end to end."""

    structure: Any = eqx.field(static=True)
    leaves: tuple[jax.ShapeDtypeStruct, ...] = eqx.field(static=True)

    def __init__(self, x: PyTree) -> None:
        leaves, self.structure = jax.tree.flatten(tracing.abstract(x))
        self.leaves = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)

    @property
    def sizes(self) -> list[int]:
        return [leaf.size * (1 + (leaf.dtype.kind == "c")) for leaf in self.leaves]

    @property
    def eps(self) -> float:
        return max(float(jnp.finfo(leaf.dtype).eps) for leaf in self.leaves)

    @property
    def is_mixed(self) -> bool:
        return len({jnp.finfo(leaf.dtype).bits for leaf in self.leaves}) > 1

    def flatten(self, x: PyTree) -> Vector:
        return jnp.concatenate([regions.as_pairs(leaf) for leaf in jax.tree.leaves(x)])

    def unflatten(self, z: Vector) -> PyTree:
        def restore(part: Vector, like: jax.ShapeDtypeStruct) -> Array:
            part = regions.as_complex(part) if like.dtype.kind == "c" else part
            return part.reshape(like.shape).astype(like.dtype)

        parts = jnp.split(z, list(itertools.accumulate(self.sizes))[:-1])
        return self.structure.unflatten(map(restore, parts, self.leaves))


class Chart(eqx.Module):
    """The flat coordinates z of x. They undo each `Affine` kernel whose domain is no box."""

    # None if there is nothing to undo, so that kernels with one kind of domain share a program.
    kernel: Geometry | None
    layout: Packing

    def __init__(self, kernel: Geometry, x: PyTree) -> None:
        self.kernel, self.layout = kernel if _is_warped(kernel) else None, Packing(x)

    def flatten(self, x: PyTree) -> Vector:
        return self.layout.flatten(_forward(self.kernel, x))

    def unflatten(self, z: Vector) -> PyTree:
        return _backward(self.kernel, self.layout.unflatten(z))


def region_of(kernel: Geometry, x0: PyTree, l1: PyTree) -> ConvexSet:
    merged: list[tuple[ConvexSet, int]] = []
    parts = _regions(kernel, x0, l1_term.by_leaf(l1, x0))
    for is_box, some in itertools.groupby(parts, lambda part: type(part[0]) is regions.Box):
        if is_box:
            box = jax.tree.map(lambda *sides: jnp.concatenate(sides), *(box for box, _ in some))
            merged.append((box, len(box.low)))
        else:
            merged += some
    return merged[0][0] if len(merged) == 1 else regions.Product(*zip(*merged, strict=True))


def _is_box(kernel: Geometry) -> bool:
    return kernel.boxlike and not kernel.restricted


def _is_warped(kernel: Geometry) -> bool:
    found = jax.tree.leaves(kernel, lambda h: isinstance(h, Affine))
    return any(isinstance(h, Affine) and not _is_box(h) for h in found)


def _forward(kernel: Geometry | None, x: PyTree) -> PyTree:
    if isinstance(kernel, Blocks):
        return kernel.map_parts(lambda h: functools.partial(_forward, h), x)
    if isinstance(kernel, Affine | Scaled) and not _is_box(kernel):
        return _forward(kernel.kernel, kernel.forward(x) if isinstance(kernel, Affine) else x)
    return x


def _backward(kernel: Geometry | None, y: PyTree) -> PyTree:
    if isinstance(kernel, Blocks):
        return kernel.map_parts(lambda h: functools.partial(_backward, h), y)
    if isinstance(kernel, Affine | Scaled) and not _is_box(kernel):
        y = _backward(kernel.kernel, y)
        if isinstance(kernel, Scaled):
            return y
        # The value stays inside the domain, and the derivative is that of the plain map.
        plain, inside = kernel.backward(y), lax.stop_gradient(kernel.backward_inside(y))
        return trees.add(inside, trees.subtract(plain, lax.stop_gradient(plain)))
    return y


def _regions(kernel: Geometry, x: PyTree, l1: Any) -> list[tuple[ConvexSet, int]]:
    """The regions of x's parts with their sizes, in the order of its leaves."""
    if isinstance(kernel, Blocks):
        parts, structure = kernel.split(x)
        weights = [None] * len(parts) if l1 is None else structure.flatten_up_to(l1)
        pairs = zip(parts, weights, strict=True)
        return [one for (_, h, y), w in pairs if h is not None for one in _regions(h, y, w)]
    layout, leaves = Packing(x), jax.tree.leaves(x)
    if _is_box(kernel):
        edges = (jax.tree.leaves(side) for side in _bounds(kernel, x))
        weights = jax.tree.leaves(l1) or [None] * len(leaves)
        found = [_box(*some) for some in zip(weights, leaves, *edges, strict=True)]
    elif isinstance(kernel, Affine | Scaled):
        return _regions(kernel.kernel, kernel.forward(x) if isinstance(kernel, Affine) else x, None)
    elif isinstance(kernel, OnSimplex):
        found = [regions.Simplices(leaf.shape, kernel.axis) for leaf in leaves]
    elif isinstance(kernel, VonNeumann):
        found = [regions.Densities(leaf.shape, jnp.iscomplexobj(leaf)) for leaf in leaves]
    else:
        return [(Domain(kernel, layout, layout.flatten(x)), sum(layout.sizes))]
    return list(zip(found, layout.sizes, strict=True))


def _box(l1: Any, start: Array, low: Array, high: Array) -> ConvexSet:
    l1 = None if l1 is None else jnp.asarray(l1, low.dtype)
    if jnp.iscomplexobj(start):
        return regions.Plane(l1)
    start, low, high = lax.stop_gradient(start.ravel()), low.ravel(), high.ravel()
    below, above = (lax.stop_gradient(_margin(gap)) for gap in (start - low, high - start))
    return regions.Box(low + below, high - above, None if l1 is None else jnp.full_like(low, l1))


def _margin(gap: Array) -> Array:
    """How near a bound a run may come, from a start at this distance."""
    floor, eps = regions.floor(gap.dtype), float(jnp.finfo(gap.dtype).eps)
    # Only tiny units lower the floor. An earlier answer lies on it, and must not sink each time.
    usual = (gap == floor) | (gap > floor) & (jnp.max(gap, initial=0) * eps > floor)
    return jnp.where(usual, floor, eps**2 * gap)


def _bounds(kernel: Geometry, x: PyTree) -> tuple[PyTree, PyTree]:
    """The box of a separable kernel. A `Custom` one may end sooner than it has declared."""
    low, high = kernel.box(x)
    if not any(isinstance(h, Custom) for h in jax.tree.leaves(kernel, lambda h: type(h) is Custom)):
        return low, high

    def edge(declared: PyTree) -> PyTree:
        def halve(_: int, pair: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            middle = jax.tree.map(_halfway, *pair)
            inside = kernel.inside(middle)
            good = jax.tree.map(jnp.where, inside, middle, pair[0])
            return good, jax.tree.map(jnp.where, inside, pair[1], middle)

        found, _ = lax.fori_loop(0, 64, halve, lax.stop_gradient((x, declared)))
        return jax.tree.map(jnp.where, kernel.inside(declared), declared, lax.stop_gradient(found))

    return edge(low), edge(high)


def _halfway(a: Array, b: Array) -> Array:
    """The float that has as many others between it and a as between it and b."""
    whole = jnp.dtype(f"int{8 * a.dtype.itemsize}")
    first, second = (
        jnp.where(c < 0, -1, 1) * lax.bitcast_convert_type(jnp.abs(c), whole) for c in (a, b)
    )
    middle = (first >> 1) + (second >> 1) + (first & second & 1)
    return jnp.where(middle < 0, -1, 1) * lax.bitcast_convert_type(jnp.abs(middle), a.dtype)


class Domain(ConvexSet):
    """A domain of unknown shape, in which the kernel's own mirror step stands for a projection."""

    kernel: Geometry
    layout: Packing
    start: Vector

    def _inverse(self, p: Vector) -> Vector:
        return self.layout.flatten(self.kernel.inverse(self.layout.unflatten(p)))

    def step(self, z: Vector, weights: Vector, force: Vector, keep: Scalar | float) -> Vector:
        dual = self.layout.flatten(self.kernel.mirror(self.layout.unflatten(z)))
        # The kernel is scaled so that its flattest direction has the given weight.
        way = regions.irregular(z)
        here, push = jax.linearize(self._inverse, dual)
        bend = lax.stop_gradient(jnp.linalg.norm(once := push(way)) ** 2 / (way @ once))
        change = force / (weights * bend * (1 - keep))
        far = self._inverse(dual + change) - here
        # A difference of two close points has lost its digits, and the derivative has not.
        near = push(change)
        blur = 16 * self.layout.eps * jnp.abs(z) + self.layout.eps**0.5 * jnp.abs(near)
        return (1 - keep) * jnp.where(jnp.all(jnp.abs(far - near) <= blur), near, far)

    def move(self, z: Vector, s: Vector) -> Vector:
        # On the boundary itself the kernel is too steep to slide along.
        margin, end = self.layout.eps**0.75, z + s
        outward = margin * (end - self.start)
        end = jnp.where(self._contains(end + outward), end, end - outward)
        return jnp.where(self._contains(end), end, z)

    def _contains(self, z: Vector) -> Array:
        return self.kernel.contains(self.layout.unflatten(z))

    @property
    def projects(self) -> bool:
        return False

    def metric(self, z: Vector, weights: Vector) -> Vector:
        return jnp.full_like(weights, weights.mean())
