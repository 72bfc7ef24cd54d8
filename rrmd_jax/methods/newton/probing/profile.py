"""Where f clearly falls or rises along some rays, given its rounding and the error allowed to x."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rrmd_jax.methods.newton import stopping, trial
from rrmd_jax.methods.newton.model import projected_gradient
from rrmd_jax.methods.newton.probing import probes
from rrmd_jax.methods.newton.probing.probes import Rays
from rrmd_jax.methods.newton.setting import RunSetting
from rrmd_jax.methods.newton.state import NewtonState

# Probes in different directions enclose x once so many of them have risen. On one line, one does.
RISES_FOR_A_WALL = 6
# What f can gain within so many tight tolerances is only the error that x is allowed.
_TOLERANCES = 10
# A tangent plane is trusted to this share of its terms.
_PLANE_ERROR = 0.1

OnRays = Float[Array, "2 k"]


class Profile(NamedTuple):
    """The decrease of the objective at each probe, and the least that counts.

    Where the values hide it, it is only an estimate from the slope, with the right sign.
    """

    gain: OnRays
    least: OnRays
    least_in_values: OnRays
    is_hidden: Bool[Array, "2 k"]

    def by_values(self) -> "Profile":
        return self._replace(
            gain=jnp.where(self.is_hidden, 0, self.gain), least=self.least_in_values
        )

    @property
    def falls(self) -> Bool[Array, "2 k"]:
        return self.gain > self.least

    @property
    def rises(self) -> Bool[Array, "2 k"]:
        return self.gain < -self.least

    def open_falls(self, wall: int) -> Bool[Array, "2 k"]:
        """The falls that fewer than so many rises come before."""
        return self.falls & (jnp.cumsum(self.rises, 1) < wall)


def of(
    setting: RunSetting, state: NewtonState, moves: Rays, values: OnRays, grads: Rays
) -> Profile:
    """As in the trial of a step, the slopes stand in for values that rounding has drowned."""
    point, model, eps = state.point, state.model, setting.eps
    penalty = probes.each(lambda s: setting.region.penalty_change(point.z, s), moves)
    of_slopes = probes.each(lambda s: trial.slope_rounding(setting, model, point, s), moves)
    measured = point.value - values - penalty
    first, last = -(moves @ point.reduced_grad) - penalty, -jnp.sum(grads * moves, -1) - penalty
    of_values = trial.DROWNED * (trial.value_rounding(setting, model, point) + of_slopes)
    size = jnp.abs(point.value) + jnp.abs(state.record.first_value - point.value)
    is_hidden = jnp.abs(measured) <= of_values
    is_hidden |= trial.are_erratic(measured, first, last, size, eps)
    gain = jnp.where(is_hidden, last / 2, measured)

    slope = jnp.abs(projected_gradient(setting.region, model.metric, point))
    allowed = _TOLERANCES * slope @ stopping.tolerance(setting, model, point).tight
    is_finite = jnp.isfinite(measured) & jnp.isfinite(last)
    # So much is gained by moving x within its rounding, or from just inside a bound onto it.
    least = of_slopes + allowed + eps**2 * model.diagonal @ point.z**2
    return Profile(jnp.where(is_finite, gain, -jnp.inf), least, least + of_values, is_hidden)


def is_convex(
    profile: Profile, moves: Rays, grads: Rays, counts: Bool[Array, "#2 k"]
) -> Bool[Array, ""]:
    """Whether no probe that `counts` lies clearly below the tangent plane at another."""
    gain, least = profile.by_values().gain.ravel(), profile.least_in_values.ravel()
    counts = jnp.broadcast_to(counts, profile.gain.shape).ravel() & jnp.isfinite(gain)
    moves, grads = (part.reshape(len(gain), -1) for part in (moves, grads))
    slopes = grads @ moves.T
    planes = slopes - (jnp.diagonal(slopes) + gain)[:, None]
    rounding = _PLANE_ERROR * (jnp.abs(grads) @ jnp.abs(moves).T) + least[:, None] + least[None]
    # Where the values show nothing, a tangent is only rounding, which distance magnifies.
    pairs = (counts & ~profile.is_hidden.ravel())[:, None] & counts[None]
    return ~jnp.any(
        pairs & (planes + gain[None] > rounding + _PLANE_ERROR * jnp.abs(gain)[:, None])
    )
