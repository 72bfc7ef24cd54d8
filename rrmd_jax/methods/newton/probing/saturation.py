"""Whether a direction is flat only because the rows that depend on it have saturated.

A peak far from the data can fit the nearest row with its tail. All other rows then have slopes far
below rounding, and the Hessian is singular, exactly as where there are many minimisers. But there
no row has a slope along the flat direction. Each row's own slope keeps its digits however small it
is, so that tells the two apart.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rrmd_jax.domains.packing import irregular
from rrmd_jax.domains.region import Vector
from rrmd_jax.methods.newton.model import Model, is_near_zero
from rrmd_jax.methods.newton.probing.probes import takes_part
from rrmd_jax.methods.newton.readings import RowSlopes
from rrmd_jax.methods.newton.setting import RunSetting

# A row has saturated if its slope is below eps to this power, times the length of x in the metric.
# Rounding alone gives a row that is fitted exactly more than that, unless it gives it none.
_SATURATED_POWER = 1.5
# It leans along the flat direction if it has this share of its slope there.
_LEANING_SHARE = 0.01
# Below this share of its weight in the metric, an entry has lost its own curvature.
_LIVE_SHARE = 0.01
# `Splitting.flat` keeps this share of the noise only if rounding drowns the direction's curvature.
_SINGULAR_SHARE = 0.05


def request(setting: RunSetting, model: Model, z: Vector, flat: Vector) -> RowSlopes:
    """Along the flat direction in the entries that have curvature, and another in the same entries.

    They are scaled so that a row has saturated if its slope is below 1. If the Hessian is not known
    to be singular, they are 0.
    """
    # A factor that lies just inside its bound at 0 would give its rows a slope as faint.
    is_on_bound = is_near_zero(z, setting.eps) & (setting.region.inward(z, -2 * z) > z / 2)
    root, z = jnp.sqrt(model.metric), jnp.where(is_on_bound, 0, z)
    size = jnp.max(jnp.abs(scaled := root * flat))
    is_live = takes_part(setting, model, flat) & (model.diagonal > _LIVE_SHARE * model.metric)
    is_live &= ~is_on_bound
    length = jnp.max(jnp.abs(root * z), where=is_live, initial=0)
    least = setting.eps**_SATURATED_POWER * length
    both = jnp.stack([scaled, jnp.abs(scaled) * irregular(flat)]) / (size * least * root[None])
    is_singular = model.is_complete & (size > _SINGULAR_SHARE)
    both = jnp.where(is_singular & is_live[None] & jnp.isfinite(both), both, 0)
    # A row that has nothing left to gain hides nothing.
    return RowSlopes(z, both, setting.eps * length**2)


def count(slopes: Float[Array, "2 b"]) -> Bool[Array, "2 b"]:
    """Which rows have saturated, and which of those lean along the flat direction."""
    along, across = jnp.abs(slopes)
    is_saturated = (across > 0) & (across < 1)
    return jnp.stack([is_saturated, is_saturated & (along > _LEANING_SHARE * across)])


def hides_a_slope(setting: RunSetting, counts: Float[Array, " 2"]) -> Bool[Array, ""]:
    """A few rows may lean by chance, but not most. If none has a slope, x is simply exact."""
    return (2 * counts[1] > counts[0]) & (counts[0] < setting.rows)
