"""Entropy on a box."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rrmd_jax._util import parameters
from rrmd_jax.domains.base import Domain
from rrmd_jax.domains.box import Between
from rrmd_jax.kernels import special
from rrmd_jax.kernels.geometry import entrywise
from rrmd_jax.kernels.separable import Separable


class FermiDirac(Separable):
    """Entropy on a box, under which x is a rescaled sigmoid of its dual point.

    h(x) = Σ (x − lower) log(x − lower) + (upper − x) log(upper − x), with κ_δ = e^δ.

    Args:
        lower: The box's lower corner: a number, an array, or a pytree laid out like x.
        upper: Its upper corner, likewise.

    Examples:
        >>> from rrmd_jax.kernels import FermiDirac
        >>> print(FermiDirac().inverse(0.0), FermiDirac(-1.0, 5.0).inverse(0.0))
        0.5 2.0
    """

    lower: Any = 0.0
    upper: Any = 1.0

    def __check_init__(self) -> None:
        parameters.settle(self, "lower", "upper")
        for name, corner in (("lower", self.lower), ("upper", self.upper)):
            parameters.require(
                corner, np.isfinite, name, "finite (Shannon and Burg suit a half-line)"
            )
        parameters.require_order(self.lower, self.upper)

    @property
    def domain(self) -> Domain:
        return Between(self.lower, self.upper)

    def leaf_value(self, x: Array) -> Array:
        return special.entropy(x - self.lower) + special.entropy(self.upper - x)

    def leaf_mirror(self, x: Array) -> Array:
        below, above = x - self.lower, self.upper - x
        # Far from the origin the centre is rounded, and near it the two distances are.
        centred = jnp.abs(x) < jnp.minimum(below, above)
        difference = jnp.where(centred, 2 * x - (self.lower + self.upper), below - above)
        return special.log_ratio(below, above, difference)

    def leaf_inverse(self, p: Array) -> Array:
        # Measure from the nearest of the two faces and the centre, any of which may be 0.
        width, odds = self.upper - self.lower, jnp.exp(-jnp.abs(p))
        tail = width * odds / (1 + odds)
        outer = jnp.where(p > 0, self.upper - tail, self.lower + tail)
        inner = (self.lower + self.upper) / 2 + width / 2 * jnp.tanh(p / 2)
        return jnp.where(jnp.abs(p) < 1, inner, outer)

    def leaf_divergence(self, x: Array, y: Array, difference: Array) -> Array:
        below = special.relative_entropy(x - self.lower, y - self.lower, difference)
        return below + special.relative_entropy(self.upper - x, self.upper - y, -difference)

    def leaf_mirror_difference(self, x: Array, y: Array, difference: Array) -> Array:
        below = special.log_ratio(x - self.lower, y - self.lower, difference)
        return below - special.log_ratio(self.upper - x, self.upper - y, -difference)

    def leaf_gap(self, p: Array, direction: Array, step: Array) -> Array:
        # A coordinate is a simplex with two vertices.
        p, direction = (jnp.stack([a, jnp.zeros_like(a)]) for a in (p, direction))
        return (self.upper - self.lower) * special.softmax_remainder(p, direction, step, 0)[0]

    def leaf_curvature(self, p: Array) -> Array:
        return (2 + 2 * jnp.cosh(p)) / (self.upper - self.lower)

    @entrywise
    def condition_bound(self, delta: Array) -> Array:
        return jnp.exp(delta)
