"""A different kernel for each part of a pytree."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import keystr
from jaxtyping import Array, Float, PyTree

from rrmd_jax._util import vectors
from rrmd_jax._util.parameters import SomeEntries
from rrmd_jax._util.partition import Partition, names_of
from rrmd_jax.domains.base import Domain
from rrmd_jax.domains.product import Product
from rrmd_jax.kernels import l1 as l1_term
from rrmd_jax.kernels.base import Kernel
from rrmd_jax.kernels.geometry import Geometry, as_geometry, entrywise, point_map


class Blocks(Geometry):
    """A sum of kernels, each over its own part of x.

    h(x) = Σ_j h_j(x_j), the paper's multi-block kernel. Its κ_δ is the greatest of its parts'.

    Args:
        kernels: A prefix of x's pytree, with a kernel at each leaf. A kernel sees the whole subtree
            under it as one point. Parts are matched by key, so a dict can also name the fields of
            an equinox module or a flax model. A part of x that holds no array (`None`, or what
            `optax.masked` hides) needs no kernel, and may have one.
        default: The kernel of each array that `kernels` leaves out. Without it, that is an error.

    Examples:
        >>> import jax.numpy as jnp
        >>> from rrmd_jax.kernels import Blocks, Euclidean, Simplex
        >>> kernel = Blocks({"mixture": Simplex()}, default=Euclidean())
        >>> x = kernel.inverse({"layers": [jnp.zeros(1), jnp.ones(1)], "mixture": jnp.zeros(4)})
        >>> print(*x["layers"], x["mixture"])
        [0.] [1.] [0.25 0.25 0.25 0.25]
    """

    paths: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    kernels: tuple[Geometry, ...]
    default: Geometry | None

    def __init__(self, kernels: PyTree[Kernel], *, default: Kernel | None = None) -> None:
        leaves = jax.tree.leaves_with_path(kernels, is_leaf=lambda node: isinstance(node, Kernel))
        if not leaves:
            raise ValueError(f"kernels must hold at least one kernel, got {kernels!r}.")
        for path, leaf in leaves:
            if not isinstance(leaf, Kernel):
                raise TypeError(
                    f"kernels{keystr(path)} must be a kernel, such as Shannon(); got {leaf!r}."
                )
        if not isinstance(default, Kernel | None):
            raise TypeError(f"default must be a kernel, such as Euclidean(); got {default!r}.")
        self.paths = tuple(names_of(path) for path, _ in leaves)
        self.kernels = tuple(as_geometry(leaf) for _, leaf in leaves)
        self.default = None if default is None else as_geometry(default)

    @point_map
    def value(self, x: PyTree) -> Array:
        return vectors.total(self.parts.map(lambda h: h.value, x))

    @point_map
    def mirror(self, x: PyTree) -> PyTree:
        return self.parts.map(lambda h: h.mirror, x)

    @point_map
    def inverse(self, p: PyTree) -> PyTree:
        return self.parts.map(lambda h: h.inverse, p)

    def block_divergence(self, x: PyTree, y: PyTree, difference: PyTree) -> PyTree:
        return self.parts.map(lambda h: h.block_divergence, x, y, difference)

    def mirror_difference(self, x: PyTree, y: PyTree, difference: PyTree) -> PyTree:
        return self.parts.map(lambda h: h.mirror_difference, x, y, difference)

    def sum_blocks(self, tree: PyTree) -> PyTree:
        return self.parts.map(lambda h: h.sum_blocks, tree)

    def spread(self, flags: PyTree) -> PyTree:
        return self.parts.map(lambda h: h.spread, flags)

    def spacing(self, like: PyTree) -> PyTree:
        return self.parts.map(lambda h: h.spacing, like)

    def kink(self, p: PyTree) -> PyTree:
        return self.parts.map(lambda h: h.kink, p)

    def advance(self, p: PyTree, update: PyTree) -> PyTree:
        return self.parts.map(lambda h: h.advance, p, update)

    def shrink(self, p: PyTree, threshold: PyTree) -> PyTree:
        return self.parts.map(lambda h: h.shrink, p, l1_term.by_leaf(threshold, p))

    def direction(self, p: PyTree, grad: PyTree, step: Array, l1: PyTree) -> PyTree:
        def method(h: Geometry) -> Callable:
            return lambda q, g, weights=None: h.direction(q, g, step, weights)

        return self.parts.map(method, p, grad, *(() if l1 is None else [l1_term.by_leaf(l1, p)]))

    def gap(self, p: PyTree, direction: PyTree, step: Array) -> PyTree:
        return self.parts.map(lambda h: lambda q, v: h.gap(q, v, step), p, direction)

    def curvatures(self, p: PyTree, radius: PyTree) -> tuple[PyTree, PyTree]:
        radii = jax.tree.broadcast(radius, jax.eval_shape(self.sum_blocks, p))
        parts, structure = self.parts.split(p)
        pairs = [
            (q, q) if h is None else h.curvatures(q, reach)
            for (_, h, q), reach in zip(parts, structure.flatten_up_to(radii), strict=True)
        ]
        least, greatest = zip(*pairs, strict=True)
        return structure.unflatten(least), structure.unflatten(greatest)

    @entrywise
    def condition_bound(self, delta: Float[Array, ""]) -> Float[Array, ""]:
        return functools.reduce(jnp.maximum, [h.condition_bound(delta) for h in self.parts.members])

    @property
    def domain(self) -> Domain:
        return Product(self.parts.with_members(lambda h: h.domain))

    def of_entries(self, entries: SomeEntries) -> Geometry | None:
        leaf = entries.leaf
        for _, h, part in self.parts.split(entries.x)[0]:
            if h is not None and leaf < len(jax.tree.leaves(part)):
                return h.of_entries(entries._replace(x=part, leaf=leaf))
            leaf -= len(jax.tree.leaves(part))
        return None

    def check_layout(self, x: PyTree, name: str) -> None:
        for path, h, part in self.parts.split(x, name)[0]:
            if h is not None:
                h.check_layout(part, name + keystr(path))

    def check(self, x: PyTree, name: str) -> None:
        for path, h, part in self.parts.split(x, name)[0]:
            if h is not None:
                h.check(part, name + keystr(path))

    @property
    def parts(self) -> Partition:
        return Partition(self.paths, self.kernels, self.default)
