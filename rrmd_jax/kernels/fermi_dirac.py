"""Entropy on a box."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from rrmd_jax._util import parameters, trees
from rrmd_jax.domains.base import Domain
from rrmd_jax.domains.box import Between
from rrmd_jax.kernels import special
from rrmd_jax.kernels.geometry import entrywise
from rrmd_jax.kernels.separable import Separable

# Beyond this dual value, the farther face changes no digit of a float64 near the nearer one.
_ONE_SIDED = 40
# Dual points any closer together call for steps below the range in which those are measured.
_FINEST_DUAL = 2.0**-100


class FermiDirac(Separable):
    """Entropy on a box, under which x is a rescaled sigmoid of its dual point.

    h(x) = Σ (x − lower) log(x − lower) + (upper − x) log(upper − x), with κ_δ = e^δ.

    If one bound is huge, it acts as `Shannon` does beside the other. A bound beyond the dtype
    counts as the dtype's largest number, with a warning.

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
            parameters.require(corner, np.isfinite, name, "finite (Box takes infinite bounds)")
        parameters.require_order(self.lower, self.upper)

    @property
    def domain(self) -> Domain:
        return Between(self.lower, self.upper)

    def _fitted(self, leaf: Array, names: list[str], values: tuple) -> Self:
        fitted, largest = super()._fitted(leaf, names, values), float(jnp.finfo(leaf.dtype).max)
        lower = jnp.where(fitted.lower == -jnp.inf, -largest, fitted.lower)
        upper = jnp.where(fitted.upper == jnp.inf, largest, fitted.upper)
        return trees.replace(fitted, lower=lower, upper=upper)

    @property
    def _radius(self) -> Array:
        """Half of the width, which unlike the width cannot overflow."""
        return self.upper / 2 - self.lower / 2

    def _to_face(self, p: Array) -> Array:
        """The distance from the nearer face. In a wide box, e^−|p| would underflow before it."""
        root = jnp.exp(-jnp.abs(p) / 2)
        return self._radius * root * (2 * root / (1 + root * root))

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
        tail = self._to_face(p)
        outer = jnp.where(p > 0, self.upper - tail, self.lower + tail)
        inner = (self.lower / 2 + self.upper / 2) + self._radius * jnp.tanh(p / 2)
        return jnp.where(jnp.abs(p) < 1, inner, outer)

    def leaf_divergence(self, x: Array, y: Array, difference: Array) -> Array:
        below = special.relative_entropy(x - self.lower, y - self.lower, difference)
        return below + special.relative_entropy(self.upper - x, self.upper - y, -difference)

    def leaf_mirror_difference(self, x: Array, y: Array, difference: Array) -> Array:
        below = special.log_ratio(x - self.lower, y - self.lower, difference)
        return below - special.log_ratio(self.upper - x, self.upper - y, -difference)

    def leaf_gap(self, p: Array, direction: Array, step: Array) -> Array:
        # A coordinate is a simplex with two vertices.
        duals, moves = (jnp.stack([a, jnp.zeros_like(a)]) for a in (p, direction))
        both = self._radius * (2 * special.softmax_remainder(duals, moves, step, 0)[0])
        # Beside one face it is Shannon's, in a form that takes the width in before it underflows.
        inward = -jnp.sign(p) * direction
        is_beside = jnp.abs(p) - jnp.maximum(step * inward, 0) > _ONE_SIDED
        log_distance = jnp.log(self._radius) + math.log(2) - jnp.abs(p)
        one = special.exp_remainder(log_distance, jnp.where(is_beside, inward, 0), step)
        return jnp.where(is_beside, one, both)

    def leaf_curvature(self, p: Array) -> Array:
        return (1 + jnp.exp(-jnp.abs(p))) / self._to_face(p)

    def spacing(self, like: PyTree) -> PyTree:
        bounds = (parameters.match(getattr(self, name), like, name) for name in ("lower", "upper"))
        return jax.tree.map(spacing_between, like, *bounds)

    @entrywise
    def condition_bound(self, delta: Array) -> Array:
        return jnp.exp(delta)


def spacing_between(leaf: Any, lower: Any, upper: Any) -> np.ndarray:
    """`Geometry.spacing` of one leaf."""
    limits = np.finfo(leaf.dtype)
    sizes = [np.abs(np.asarray(edge, float)) for edge in (lower, upper)]
    sizes = [np.clip(size, limits.tiny, limits.max) for size in sizes]
    # The dual point is the log of their ratio, and a unit of it moves x by the lesser.
    dual = np.abs(np.log(sizes[0]) - np.log(sizes[1]))
    return np.minimum(*sizes) * np.maximum(limits.eps / 2 * dual, _FINEST_DUAL)
