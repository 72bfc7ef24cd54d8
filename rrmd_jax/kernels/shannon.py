"""Entropy on the positive orthant."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from rrmd_jax.domains.base import Domain
from rrmd_jax.domains.box import Orthant
from rrmd_jax.kernels import special
from rrmd_jax.kernels.geometry import entrywise
from rrmd_jax.kernels.separable import Separable


class Positive(Separable):
    """A separable kernel on x > 0."""

    @property
    def domain(self) -> Domain:
        return Orthant()

    def kink(self, p: PyTree) -> PyTree:
        return jax.tree.map(lambda _: -jnp.inf, p)


class Shannon(Positive):
    """Entropy on positive points, under which a step multiplies x by exp(−step·gradient).

    h(x) = Σ x log x, with κ_δ = e^δ. It is strongly convex only where x is bounded.

    Examples:
        >>> from rrmd_jax.kernels import Shannon
        >>> kernel = Shannon()
        >>> print(f"{kernel.inverse(kernel.mirror(1.0) - 0.1):.5f}")
        0.90484
    """

    def leaf_value(self, x: Array) -> Array:
        return special.entropy(x)

    def leaf_mirror(self, x: Array) -> Array:
        return 1 + jnp.log(x)

    def leaf_inverse(self, p: Array) -> Array:
        return jnp.exp(p - 1)

    def leaf_divergence(self, x: Array, y: Array, difference: Array) -> Array:
        return special.relative_entropy(x, y, difference)

    def leaf_mirror_difference(self, x: Array, y: Array, difference: Array) -> Array:
        return special.log_ratio(x, y, difference)

    def leaf_gap(self, p: Array, direction: Array, step: Array) -> Array:
        return special.exp_remainder(p - 1, direction, step)

    def leaf_curvature(self, p: Array) -> Array:
        return jnp.exp(1 - p)

    @entrywise
    def condition_bound(self, delta: Array) -> Array:
        return jnp.exp(delta)
