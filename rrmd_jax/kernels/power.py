"""Kernels of polynomial growth."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from rrmd_jax._util import checks, parameters, vectors
from rrmd_jax._util.blocks import as_axis, check_axis
from rrmd_jax.domains import floats
from rrmd_jax.kernels import special
from rrmd_jax.kernels.geometry import Geometry, Layout, entrywise, point_map

_UNIT = 2.0**32


class Power(Geometry):
    """A kernel for losses that grow like ‖x‖^(r+2), such as phase retrieval's for r = 2.

    h(x) = ‖x‖^(r+2)/(r+2) + ½‖x‖² for real or complex x, with κ_δ = (r+1)(1+δ)^r + 1.

    Args:
        r: The exponent, r ≥ 0.
        axis: If None, the norm is that of the whole pytree. Otherwise h is summed over the
            vectors that lie along this axis of each leaf, and each is a block.

    Examples:
        >>> import jax.numpy as jnp
        >>> from rrmd_jax.kernels import Power
        >>> x = jnp.array([[3.0, 4.0], [0.0, 1.0]])
        >>> print(Power(r=2.0, axis=1).mirror(x).round())
        [[ 78. 104.]
         [  0.   2.]]
    """

    r: Any = 2.0
    axis: int | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        parameters.settle(self, "r")
        checks.number("r", self.r, zero=True)
        if self.axis is not None:
            as_axis(self.axis)

    def check_leaf(self, leaf: Array, label: str) -> None:
        if self.axis is not None:
            check_axis(self, self.axis, leaf, label)

    @property
    def block_axes(self) -> Layout:
        return "whole" if self.axis is None else (self.axis,)

    @property
    def ignores_layout(self) -> bool:
        return self.block_axes == "whole"

    @property
    def radial(self) -> bool:
        return True

    def sum_blocks(self, tree: PyTree) -> PyTree:
        return vectors.block_sums(tree, self.axis)

    def _norms(self, x: PyTree) -> PyTree:
        return vectors.block_norms(x, self.axis)

    def _dots(self, x: PyTree, y: PyTree) -> PyTree:
        return self.sum_blocks(jax.tree.map(vectors.dot, x, y))

    def _growth(self, norm: Array) -> Array:
        """norm^r, with derivative 0 at 0."""
        r = vectors.cast(self.r, norm)
        return jnp.where(norm == 0, r == 0, jnp.where(norm == 0, 1, norm) ** r)

    def gain(self, norm: Array) -> Array:
        return 1 + self._growth(norm)

    @point_map
    def value(self, x: PyTree) -> Array:
        def block(norm: Array, square: Array) -> Array:
            return square * (self._growth(norm) / (vectors.cast(self.r, norm) + 2) + 0.5)

        return vectors.total(jax.tree.map(block, self._norms(x), self._dots(x, x)))

    @point_map
    def mirror(self, x: PyTree) -> PyTree:
        return vectors.map_blocks(jnp.multiply, jax.tree.map(self.gain, self._norms(x)), x)

    @point_map
    def inverse(self, p: PyTree) -> PyTree:
        # A norm may overflow, or its contraction underflow, though p and x are both in range.
        norms, reduced = self._norms(p), vectors.block_norms(p, self.axis, divisor=_UNIT)

        def contract(norm: Array, reduced: Array) -> Array:
            r, huge = vectors.cast(self.r, norm), norm > jnp.finfo(norm.dtype).max / _UNIT
            norm, unit = jnp.where(huge, reduced, norm), vectors.cast(jnp.where(huge, _UNIT, 1), r)
            factor = _contraction(*jax.lax.stop_gradient((norm, r, unit)))
            return jnp.stack([1 / unit, factor, _variation(norm, r, unit, factor)])

        def apply(factors: Array, leaf: Array) -> Array:
            return leaf * factors[0] * factors[1] * factors[2]

        return vectors.map_blocks(apply, jax.tree.map(contract, norms, reduced), p)

    def _lengths(self, x: PyTree, y: PyTree, difference: PyTree) -> tuple[PyTree, PyTree, PyTree]:
        """‖x‖, ‖y‖ and ‖x‖ − ‖y‖, the last without cancellation."""
        a, b = self._norms(x), self._norms(y)
        sums = jax.tree.map(lambda s, t: jnp.where(s + t == 0, 1, s + t), a, b)
        mean = vectors.map_blocks(lambda s, leaf: leaf / s, sums, jax.tree.map(jnp.add, x, y))
        return a, b, self._dots(difference, mean)

    def block_divergence(self, x: PyTree, y: PyTree, difference: PyTree) -> PyTree:
        def block(a: Array, b: Array, rise: Array, square: Array) -> Array:
            # The divergence of s ↦ s^k/2k at s = ‖·‖², plus a multiple of ‖x − y‖².
            k = vectors.cast(self.r, a) / 2 + 1
            near, log = _close_log_ratio(a, b, rise, 2 * k)
            curved = k * special.remainder_series(2 * k * log) - special.remainder_series(2 * log)
            grown_a, grown_b = self._growth(a), self._growth(b)
            close = 2 * grown_b * (b * log) ** 2 * curved
            far = ((grown_a - grown_b) * a * a - grown_b * rise * (a + b) * (k - 1)) / (2 * k)
            radial = jnp.where(near, close, far)
            return jnp.where(radial < 0, 0, radial) + (1 + grown_b) * square / 2

        squares = self._dots(difference, difference)
        return jax.tree.map(block, *self._lengths(x, y, difference), squares)

    def mirror_difference(self, x: PyTree, y: PyTree, difference: PyTree) -> PyTree:
        def change(a: Array, b: Array, rise: Array) -> Array:
            r = vectors.cast(self.r, a)
            near, log = _close_log_ratio(a, b, rise, r + 1)
            close = self._growth(b) * jnp.expm1(r * log)
            return jnp.where(near, close, self._growth(a) - self._growth(b))

        a, b, rise = self._lengths(x, y, difference)
        means = jax.tree.map(lambda s, t: 1 + (self._growth(s) + self._growth(t)) / 2, a, b)
        middle = jax.tree.map(lambda s, t: (s + t) / 2, x, y)
        along = vectors.map_blocks(jnp.multiply, jax.tree.map(change, a, b, rise), middle)
        return jax.tree.map(jnp.add, along, vectors.map_blocks(jnp.multiply, means, difference))

    @entrywise
    def condition_bound(self, delta: Array) -> Array:
        r = vectors.cast(self.r, delta)
        return (r + 1) * (1 + delta) ** r + 1

    def curvatures(self, p: PyTree, radius: PyTree) -> tuple[PyTree, PyTree]:
        def extreme(norm: Array, reach: Array, sign: int) -> Array:
            r = vectors.cast(self.r, norm)
            dual = jnp.maximum(norm + sign * vectors.cast(reach, norm), 0)
            size = dual * _contraction(dual, r, jnp.ones_like(dual))
            grown = self._growth(jnp.where(jnp.isinf(dual), dual, size))
            return 1 + (r + 1 if sign > 0 else 1) * grown

        norms = self._norms(p)
        radii = jax.tree.broadcast(radius, norms)
        least = jax.tree.map(lambda norm, reach: extreme(norm, reach, -1), norms, radii)
        return least, jax.tree.map(lambda norm, reach: extreme(norm, reach, 1), norms, radii)

    def kink(self, p: PyTree) -> PyTree:
        return jax.tree.map(lambda _: 0.0, p)


def _close_log_ratio(a: Array, b: Array, rise: Array, power: Array) -> tuple[Array, Array]:
    """Where (a/b)^power is within reach of the series, and log(a/b) there."""
    near = power * jnp.abs(rise) < special.SERIES_LIMIT * jnp.minimum(a, b)
    return near, special.log_ratio(*(jnp.where(near, v, 1) for v in (a, b)), near * rise)


def _contraction(norm: Array, r: Array, unit: Array) -> Array:
    """t/norm, where t^(r+1) + t = unit·norm. A fixed count of steps fuses, as a loop would not."""
    # w = r log t solves w + r·softplus(w) = target. The guess is within 0.4 of it for every r,
    # and each of Halley's steps triples the digits.
    target = jnp.maximum(r * (jnp.log(floats.positive(norm)) + jnp.log(unit)), -60)
    guess = jax.nn.softplus(target + jnp.log1p(r)) / (r + 1)
    w = guess + jnp.log(-jnp.expm1(-guess))
    for _ in range(2):
        share = jax.nn.sigmoid(w)
        excess, slope = w + r * jax.nn.softplus(w) - target, 1 + r * share
        w = w - excess / (slope - excess * r * share * (1 - share) / (2 * slope))
    # Logarithms of large numbers cost digits, which a Newton step on the equation itself restores.
    factor = jnp.exp(jnp.log(unit) - jax.nn.softplus(w))
    grown = _power_over(factor * norm, r, unit)
    return (1 + r * grown * factor) / (1 / unit + (r + 1) * grown)


@jax.custom_jvp
def _variation(norm: Array, r: Array, unit: Array, factor: Array) -> Array:
    """1, differentiated as the contraction over `factor`, whose own derivative would underflow."""
    return jnp.ones_like(factor)


@_variation.defjvp
def _variation_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (norm, r, unit, factor), (dnorm, dr, _, _) = primals, tangents
    one = _variation(*primals)
    safe = jnp.where(norm == 0, 1, norm)
    t = one * factor * safe
    share = jnp.where(norm == 0, 0, one * factor * _power_over(t, r, unit))
    return one, -one * share / (1 + r * share) * (r * (dnorm / safe) + jnp.log(t) * dr)


def _power_over(t: Array, r: Array, unit: Array) -> Array:
    """t^r/unit, where t^r itself may overflow if unit > 1."""
    half = t ** jnp.where(unit > 1, r / 2, r)
    return jnp.where(unit > 1, half / unit * half, half)
