"""A multiple of a kernel."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from rrmd_jax import checks, trees
from rrmd_jax.kernels import parameters, vectors
from rrmd_jax.kernels.base import Kernel, Layout, as_kernel


class Scaled(Kernel):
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

    kernel: Kernel = eqx.field(converter=as_kernel)
    factor: Any = eqx.field(converter=parameters.as_parameter)

    def __check_init__(self) -> None:
        checks.number("factor", self.factor)

    @property
    def _blocks(self) -> Layout:
        return self.kernel._blocks

    @property
    def _boxlike(self) -> bool:
        return self.kernel._boxlike

    @property
    def _radial(self) -> bool:
        return self.kernel._radial

    @property
    def _uniform(self) -> bool:
        return self.kernel._uniform

    def _gain(self, norm: Array) -> Array:
        return self._push(self.kernel._gain(norm))

    def _pull(self, p: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: leaf / vectors.cast(self.factor, leaf), p)

    def _push(self, q: PyTree) -> PyTree:
        return trees.scale(self.factor, vectors.as_inexact(q))

    def _value(self, x: PyTree) -> PyTree:
        return self._push(self.kernel._value(x))

    def _mirror(self, x: PyTree) -> PyTree:
        return self._push(self.kernel._mirror(x))

    def _inverse(self, p: PyTree) -> PyTree:
        return self.kernel._inverse(self._pull(p))

    def _divergence(self, x: PyTree, y: PyTree, difference: PyTree) -> PyTree:
        return self._push(self.kernel._divergence(x, y, difference))

    def _mirror_difference(self, x: PyTree, y: PyTree, difference: PyTree) -> PyTree:
        return self._push(self.kernel._mirror_difference(x, y, difference))

    def _gap(self, p: PyTree, direction: PyTree, step: Array) -> PyTree:
        return self._push(self.kernel._gap(self._pull(p), self._pull(direction), step))

    def _condition_bound(self, delta: Array) -> Array:
        return self.kernel._condition_bound(self._pull(delta))

    def _curvatures(self, p: PyTree, radius: PyTree) -> tuple[PyTree, PyTree]:
        radius = self._pull(vectors.as_inexact(radius))
        return self._push(self.kernel._curvatures(self._pull(p), radius))

    def _advance(self, p: PyTree, update: PyTree) -> PyTree:
        return self.kernel._advance(p, update)

    def _kink(self, p: PyTree) -> PyTree:
        return self._push(self.kernel._kink(p))

    def _dual_of(self, x: PyTree) -> PyTree:
        return self._push(self.kernel._dual_of(x))

    def _sum_blocks(self, tree: PyTree) -> PyTree:
        return self.kernel._sum_blocks(tree)

    def _domain(self) -> str:
        return self.kernel._domain()

    def _inside(self, x: PyTree) -> PyTree:
        return self.kernel._inside(x)

    def _interior(self, x: PyTree) -> PyTree:
        return self.kernel._interior(x)

    def _check_layout(self, x: PyTree, name: str) -> None:
        self.kernel._check_layout(x, name)

    def _check(self, x: PyTree, name: str) -> None:
        self.kernel._check(x, name)
