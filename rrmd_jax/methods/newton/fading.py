"""Whether f only levels off, as a logistic loss does on separable data.

The slope and the curvature then die away together while x moves on, until rounding loses both. A
small step is no sign of a minimiser there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from rrmd_jax.domains.region import Vector
from rrmd_jax.methods.newton.model import Model, is_near_zero, least_curvature
from rrmd_jax.methods.newton.readings import Point
from rrmd_jax.methods.newton.setting import RunSetting

# Within this factor of the least that can be worked with, a curvature has vanished.
_VANISHED = 1e3
# One estimate is clearly above another if it is this many times as large.
_CLEARLY = 1e3
# An entry's own step is long if it exceeds so many loose tolerances.
_TOLERANCES = 10


class Fading(NamedTuple):
    """Each entry's greatest curvature so far, its last one but for 0, and its greatest size."""

    peak: Vector
    latest: Vector
    largest: Vector

    def after(self, z: Vector, diagonal: Vector) -> "Fading":
        latest = jnp.where(diagonal > 0, diagonal, self.latest)
        return Fading(
            jnp.maximum(self.peak, diagonal), latest, jnp.maximum(self.largest, jnp.abs(z))
        )

    def has_vanished(self, diagonal: Vector, eps: float) -> Bool[Array, " d"]:
        """Where f has become flat by degrees, as exp(−x) does. A hinge does so at once."""
        least = least_curvature(diagonal.dtype)
        is_gradual = (self.peak > 0) & (self.latest < eps**0.5 * self.peak + least)
        return (diagonal < _VANISHED * least) & is_gradual


def has_faded(
    setting: RunSetting, model: Model, fading: Fading, point: Point, grad: Vector, loose: Vector
) -> Bool[Array, ""]:
    """Whether some entry has stopped only because its slope and its curvature have died away.

    `grad` is the projected gradient, and `loose` the tolerance.
    """
    size, diagonal, eps = jnp.abs(point.z), model.diagonal, setting.eps
    # The metric follows a fall slowly, and makes the step look short. The entry's own is not.
    is_behind = (diagonal > 0) & (_CLEARLY * diagonal < model.metric)
    is_on_its_way = is_behind & (jnp.abs(grad) > _TOLERANCES * loose * diagonal)
    # A factor just inside its bound leaves its partners a slope that is as faint as itself.
    of_bounds = jnp.sum(jnp.abs(point.reduced_grad) * size, where=is_near_zero(point.z, eps))
    is_on_its_way &= jnp.abs(grad) * size > _CLEARLY * of_bounds
    # An entry that has reached 0 has not run away, and one between bounds cannot.
    is_away = (size > eps**0.5 * fading.largest) & (_CLEARLY * size < setting.region.width(point.z))
    return jnp.any(is_away & (is_on_its_way | fading.has_vanished(diagonal, eps)))
