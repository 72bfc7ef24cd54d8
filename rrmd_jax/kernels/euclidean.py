"""The kernel of plain gradient descent."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from rrmd_jax._util.vectors import dot
from rrmd_jax.kernels.geometry import entrywise
from rrmd_jax.kernels.separable import Separable


class Euclidean(Separable):
    """The kernel under which mirror descent is gradient descent.

    h(x) = ½‖x‖² for real or complex x, with κ_δ = 1.

    Examples:
        >>> from rrmd_jax.kernels import Euclidean
        >>> print(Euclidean().divergence(3.0, 1.0))
        2.0
    """

    @property
    def radial(self) -> bool:
        return True

    @property
    def uniform(self) -> bool:
        return True

    def gain(self, norm: Array) -> Array:
        return jnp.ones_like(norm)

    def leaf_value(self, x: Array) -> Array:
        return dot(x, x) / 2

    def leaf_mirror(self, x: Array) -> Array:
        return x

    def leaf_inverse(self, p: Array) -> Array:
        return p

    def leaf_divergence(self, x: Array, y: Array, difference: Array) -> Array:
        return self.leaf_value(difference)

    def leaf_mirror_difference(self, x: Array, y: Array, difference: Array) -> Array:
        return difference

    def leaf_gap(self, p: Array, direction: Array, step: Array) -> Array:
        return self.leaf_value(direction)

    def leaf_curvature(self, p: Array) -> Array:
        return jnp.ones_like(p)

    @entrywise
    def condition_bound(self, delta: Array) -> Array:
        return jnp.ones_like(delta)

    def kink(self, p: PyTree) -> PyTree:
        return jax.tree.map(lambda _: 0.0, p)

    def check_leaf(self, leaf: Array, label: str) -> None:
        """Any array will do."""
