"""Bounds on each entry, in SciPy's form."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from rrmd_jax._util import parameters, trees
from rrmd_jax.domains.base import Domain
from rrmd_jax.domains.box import BetweenOrFixed
from rrmd_jax.kernels.euclidean import Euclidean
from rrmd_jax.kernels.fermi_dirac import FermiDirac, spacing_between
from rrmd_jax.kernels.geometry import entrywise
from rrmd_jax.kernels.separable import Separable
from rrmd_jax.kernels.shannon import Shannon


class Box(Separable):
    """Bounds on each entry, which may be finite, infinite or equal.

    An entry between two bounds has the kernel `FermiDirac`, one beside a single bound has `Shannon`
    of its distance from it, and a free one `Euclidean`. An entry whose bounds are equal is fixed.
    κ_δ = e^δ.

    Args:
        lower: The lower bounds: a number, an array, or a pytree laid out like x. None is −∞.
        upper: The upper bounds, likewise.

    Examples:
        >>> import jax.numpy as jnp, rrmd_jax as rr
        >>> box = rr.kernels.Box([0, -jnp.inf, 2, None], [1, 0, 2, None])
        >>> sol = rr.solve(lambda x: jnp.sum((x - 3) ** 2), jnp.zeros(4), box)
        >>> print(*(f"{abs(x):.3f}" for x in sol.params))
        1.000 0.000 2.000 3.000
    """

    lower: Any = None
    upper: Any = None

    def __check_init__(self) -> None:
        for name, none in (("lower", -np.inf), ("upper", np.inf)):
            filled = jax.tree.map(
                lambda bound, none=none: none if bound is None else bound,
                getattr(self, name),
                is_leaf=lambda node: node is None,
            )
            object.__setattr__(self, name, filled)
        parameters.settle(self, "lower", "upper")
        parameters.require(self.lower, lambda low: low < np.inf, "lower", "below ∞", finite=False)
        parameters.require(self.upper, lambda up: up > -np.inf, "upper", "above −∞", finite=False)
        parameters.require_order(self.lower, self.upper, may_be_equal=True)

    @property
    def domain(self) -> Domain:
        return BetweenOrFixed(self.lower, self.upper)

    # Each formula is taken for every entry. Where it does not apply it gets harmless numbers, so
    # that no NaN reaches a derivative.

    @property
    def _is_between(self) -> Array:
        return jnp.isfinite(self.lower) & jnp.isfinite(self.upper) & (self.lower < self.upper)

    @property
    def _side(self) -> Array:
        """1 above a single bound, −1 below one, and otherwise 0."""
        return jnp.isfinite(self.lower).astype(self.lower.dtype) - jnp.isfinite(self.upper)

    @property
    def _bound(self) -> Array:
        """The single bound, or 0."""
        return jnp.where(self._side > 0, self.lower, jnp.where(self._side < 0, self.upper, 0))

    @property
    def _between(self) -> FermiDirac:
        lower, upper = (
            jnp.where(self._is_between, bound, stand_in)
            for bound, stand_in in ((self.lower, -1), (self.upper, 1))
        )
        return trees.replace(FermiDirac(), lower=lower, upper=upper)

    def _by_kind(self, between: Array, beside: Array, free: Array, fixed: Array) -> Array:
        others = jnp.where(
            self._side != 0, beside, jnp.where(self.lower == self.upper, fixed, free)
        )
        return jnp.where(self._is_between, between, others)

    def _of_points(
        self, method: str, points: tuple, vectors: tuple = (), *, is_odd: bool = False
    ) -> Array:
        """A formula of some points and of their difference. An odd one changes sign with x."""
        side, is_beside = self._side, self._side != 0
        between = (jnp.where(self._is_between, a, 0) for a in (*points, *vectors))
        distances = (jnp.where(is_beside, side * (x - self._bound), 1) for x in points)
        beside = getattr(Shannon(), method)(*distances, *(side * v for v in vectors))
        is_free = jnp.isinf(self.lower) & jnp.isinf(self.upper)
        free = (jnp.where(is_free, a, 0) for a in (*points, *vectors))
        return self._by_kind(
            getattr(self._between, method)(*between),
            side * beside if is_odd else beside,
            getattr(Euclidean(), method)(*free),
            _zero_or_nan(jnp.stack(points)).sum(0),
        )

    def leaf_value(self, x: Array) -> Array:
        return self._of_points("leaf_value", (x,))

    def leaf_mirror(self, x: Array) -> Array:
        return self._of_points("leaf_mirror", (x,), is_odd=True)

    def leaf_divergence(self, x: Array, y: Array, difference: Array) -> Array:
        return self._of_points("leaf_divergence", (x, y), (difference,))

    def leaf_mirror_difference(self, x: Array, y: Array, difference: Array) -> Array:
        return self._of_points("leaf_mirror_difference", (x, y), (difference,), is_odd=True)

    def leaf_inverse(self, p: Array) -> Array:
        between, outward = self._duals(p)
        beside = self._bound + self._side * Shannon().leaf_inverse(outward)
        return self._by_kind(self._between.leaf_inverse(between), beside, p, _zero_or_nan(p))

    def leaf_gap(self, p: Array, direction: Array, step: Array) -> Array:
        between, beside = zip(self._duals(p), self._duals(direction), strict=True)
        return self._by_kind(
            self._between.leaf_gap(*between, step),
            Shannon().leaf_gap(*beside, step),
            Euclidean().leaf_gap(p, direction, step),
            _zero_or_nan(direction),
        )

    def leaf_curvature(self, p: Array) -> Array:
        (between, outward), one = self._duals(p), jnp.ones_like(p)
        beside = Shannon().leaf_curvature(outward)
        return self._by_kind(self._between.leaf_curvature(between), beside, one, one)

    def _duals(self, p: Array) -> tuple[Array, Array]:
        """A dual vector as `FermiDirac` and as `Shannon` get it."""
        return jnp.where(self._is_between, p, 0), self._side * jnp.where(self._side != 0, p, 0)

    def spacing(self, like: PyTree) -> PyTree:
        def of_leaf(leaf: Any, *bounds: Any) -> np.ndarray:
            lower, upper = (np.asarray(bound, float) for bound in bounds)
            finite = [np.abs(bound) <= np.finfo(leaf.dtype).max for bound in (lower, upper)]
            # Beside one bound, x is that bound plus an exponential.
            size = np.maximum(np.abs(np.where(finite[0], lower, np.where(finite[1], upper, 0))), 1)
            beside = np.finfo(leaf.dtype).eps / 2 * size * np.log(size)
            between = np.where(lower < upper, spacing_between(leaf, lower, upper), 0)
            return np.where(finite[0] & finite[1], between, beside)

        bounds = (parameters.match(getattr(self, name), like, name) for name in ("lower", "upper"))
        return jax.tree.map(of_leaf, like, *bounds)

    @entrywise
    def condition_bound(self, delta: Array) -> Array:
        return jnp.exp(delta)


def _zero_or_nan(a: Array) -> Array:
    """What a fixed entry adds to any formula."""
    return jnp.where(jnp.isnan(a), jnp.nan, jnp.zeros_like(a))
