"""A multiple of a kernel."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from rrmd_jax._util import checks, parameters, trees, vectors
from rrmd_jax.domains.base import Domain
from rrmd_jax.kernels.geometry import Geometry, Layout, as_geometry, entrywise, point_map


class Scaled(Geometry):
    """A positive multiple of a kernel, which is how a term of a `Sum` gets its weight.

    φ(x) = factor·h(x), with κ_δ(φ) = κ_{δ/factor}(h).

    Args:
        kernel: The kernel h.
        factor: A positive number.

    Examples:
        >>> from rrmd_jax.kernels import Euclidean, Scaled
        >>> print(Scaled(Euclidean(), 4.0).inverse(2.0))
        0.5
    """

    kernel: Geometry = eqx.field(converter=as_geometry)
    factor: Any

    def __check_init__(self) -> None:
        parameters.settle(self, "factor")
        checks.number("factor", self.factor)

    @property
    def block_axes(self) -> Layout:
        return self.kernel.block_axes

    @property
    def domain(self) -> Domain:
        return self.kernel.domain

    @property
    def radial(self) -> bool:
        return self.kernel.radial

    @property
    def uniform(self) -> bool:
        return self.kernel.uniform

    @property
    def ignores_layout(self) -> bool:
        return self.kernel.ignores_layout

    def of_entries(self, entries: parameters.SomeEntries) -> Geometry | None:
        inner = self.kernel.of_entries(entries)
        return None if inner is None else trees.replace(self, kernel=inner)

    def spacing(self, like: PyTree) -> PyTree:
        return self.kernel.spacing(like)

    def gain(self, norm: Array) -> Array:
        return self._push(self.kernel.gain(norm))

    def _pull(self, p: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: leaf / vectors.cast(self.factor, leaf), p)

    def _push(self, q: PyTree) -> PyTree:
        return trees.scale(self.factor, vectors.as_inexact(q))

    @point_map
    def value(self, x: PyTree) -> Array:
        return self._push(self.kernel.value(x))

    @point_map
    def mirror(self, x: PyTree) -> PyTree:
        return self._push(self.kernel.mirror(x))

    @point_map
    def inverse(self, p: PyTree) -> PyTree:
        return self.kernel.inverse(self._pull(p))

    def block_divergence(self, x: PyTree, y: PyTree, difference: PyTree) -> PyTree:
        return self._push(self.kernel.block_divergence(x, y, difference))

    def mirror_difference(self, x: PyTree, y: PyTree, difference: PyTree) -> PyTree:
        return self._push(self.kernel.mirror_difference(x, y, difference))

    def gap(self, p: PyTree, direction: PyTree, step: Array) -> PyTree:
        return self._push(self.kernel.gap(self._pull(p), self._pull(direction), step))

    @entrywise
    def condition_bound(self, delta: Array) -> Array:
        return self.kernel.condition_bound(self._pull(delta))

    def curvatures(self, p: PyTree, radius: PyTree) -> tuple[PyTree, PyTree]:
        radius = self._pull(vectors.as_inexact(radius))
        return self._push(self.kernel.curvatures(self._pull(p), radius))

    def advance(self, p: PyTree, update: PyTree) -> PyTree:
        return self.kernel.advance(p, update)

    def kink(self, p: PyTree) -> PyTree:
        return self._push(self.kernel.kink(p))

    def dual_of(self, x: PyTree) -> PyTree:
        return self._push(self.kernel.dual_of(x))

    def sum_blocks(self, tree: PyTree) -> PyTree:
        return self.kernel.sum_blocks(tree)

    def check_layout(self, x: PyTree, name: str) -> None:
        self.kernel.check_layout(x, name)

    def check(self, x: PyTree, name: str) -> None:
        self.kernel.check(x, name)
