"""The kernel of plain gradient descent."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from rrmd_jax.kernels.separable import Separable
from rrmd_jax.kernels.vectors import dot


class Euclidean(Separable):
    """The kernel under which mirror descent is gradient descent.

    h(x) = ½‖x‖² for real or complex x, with κ_δ = 1.

    Examples:
        >>> from rrmd_jax.kernels import Euclidean
        >>> print(Euclidean().divergence(3.0, 1.0))
        2.0
    """

    @property
    def _radial(self) -> bool:
        return True

    @property
    def _uniform(self) -> bool:
        return True

    def _gain(self, norm: Array) -> Array:
        return jnp.ones_like(norm)

    def _leaf_value(self, x: Array) -> Array:
        return dot(x, x) / 2

    def _leaf_mirror(self, x: Array) -> Array:
        return x

    def _leaf_inverse(self, p: Array) -> Array:
        return p

    def _leaf_divergence(self, x: Array, y: Array, difference: Array) -> Array:
        return self._leaf_value(difference)

    def _leaf_mirror_difference(self, x: Array, y: Array, difference: Array) -> Array:
        return difference

    def _leaf_gap(self, p: Array, direction: Array, step: Array) -> Array:
        return self._leaf_value(direction)

    def _leaf_curvature(self, p: Array) -> Array:
        return jnp.ones_like(p)

    def _condition_bound(self, delta: Array) -> Array:
        return jnp.ones_like(delta)

    def _kink(self, p: PyTree) -> PyTree:
        return jax.tree.map(lambda _: 0.0, p)

    def _check_leaf(self, leaf: Array, label: str) -> None:
        """Any array will do."""
