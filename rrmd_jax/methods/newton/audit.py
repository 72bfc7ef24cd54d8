"""One more pass at the end of a run that leaves doubts, and what it finds.

It reads f and its slope along the ladders of `ladder.py`. A point that is clearly lower, with no
rise before it, shows that x is no minimiser, and the run leaps there. So it leaves a saddle along
negative curvature (Nocedal and Wright, section 3.4), and likewise a point where only higher
derivatives fall. If there is no such point, x may still lie on a plateau or in a pit.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from rrmd_jax._util import trees
from rrmd_jax.backend.bundles import Bundle
from rrmd_jax.domains.region import Vector
from rrmd_jax.methods.newton import ladder, saturation, stopping, trial
from rrmd_jax.methods.newton.damping import first_control
from rrmd_jax.methods.newton.doubts import Doubts
from rrmd_jax.methods.newton.ladder import Moves
from rrmd_jax.methods.newton.model import Step, projected_gradient
from rrmd_jax.methods.newton.readings import FlatObjective, Soundings
from rrmd_jax.methods.newton.setting import RunSetting, program
from rrmd_jax.methods.newton.state import NewtonState, objective
from rrmd_jax.methods.status import Reason, Status

# Rungs in different directions wall x in once so many of them have risen. On one line, one does.
_RISES_FOR_A_WALL = 6
# What f can gain within so many loose tolerances is only the error that x is allowed.
_TOLERANCES = 10
# A fall of x^p is finite for p > 0. Below this p, it cannot be told from that of log x.
_LEAST_POWER = 0.02
# If f is constant for so many times the size of x, that is too far to call it a minimum.
_WIDEST_FLOOR = 10
# A run that leaps more often than this is following rounding errors.
_MOST_LEAPS = 12


class Profile(NamedTuple):
    """What a ladder shows, by sign and rung. The gain is the objective's decrease."""

    gain: Float[Array, "2 rungs"]
    falls: Bool[Array, "2 rungs"]
    rises: Bool[Array, "2 rungs"]

    def open_falls(self, wall: int) -> Bool[Array, "2 rungs"]:
        """The falls that fewer than so many rises come before."""
        return self.falls & (jnp.cumsum(self.rises, 1) < wall)


def audited(
    objective: FlatObjective, setting: RunSetting, state: Bundle[NewtonState]
) -> Bundle[NewtonState]:
    """The state with a leap, with another status, or with its status confirmed."""
    moves, stacked, directions = _request(setting, state)
    z = state.get(lambda state: state.point.z)
    found = objective.sounded(z, stacked, directions, count=saturation.count)
    return _verdict(setting, state, moves, *found)


@program
def _request(setting: RunSetting, state: NewtonState) -> tuple[Moves, Array, Array]:
    flat = ladder.flat_directions(setting, state)
    moves = ladder.moves(setting, state, flat)
    return moves, moves.stacked(), saturation.directions(setting, state.model, flat[0])


@program
def _verdict(
    setting: RunSetting, state: NewtonState, moves: Moves, found: Soundings, counts: Array
) -> Bundle[NewtonState]:
    doubts, point, record = state.doubts, state.point, state.record
    ladders, rungs = jnp.stack([moves.bent, moves.flat]), ladder.heights(state.model)
    on_ladders = Soundings(*(part[:-3].reshape(ladders.shape[:-1]) for part in found))
    both = _profile(setting, state, ladders, on_ladders)
    bent, flat = (
        trees.zero_unless(doubt, Profile(*(part[index] for part in both)))
        for index, doubt in enumerate((doubts.is_bent, doubts.is_flat))
    )

    is_near, flat_falls = (rungs <= 1)[None], flat.open_falls(_RISES_FOR_A_WALL)
    bent_falls = bent.open_falls(1)
    is_first = jnp.cumsum(bent_falls, 1) == 1
    ways = jnp.stack([bent_falls & (is_near | is_first), flat_falls & is_near])
    gains = jnp.where(ways, both.gain, 0).ravel()
    best = jnp.argmax(gains)
    leap = Step(ladders.reshape(-1, point.z.size)[best], gains[best], jnp.zeros_like(point.value))

    is_pit = doubts.is_steep & _is_pit(found.slopes[-3:])
    is_constant = jnp.all((point.grad == 0) & (state.model.diagonal == 0)) & (point.value != 0)
    is_plateau = (
        jnp.any(flat_falls) & ~jnp.any(flat.rises & is_near)
        | is_constant & ~jnp.any(flat.rises & (rungs <= _WIDEST_FLOOR)[None])
        | saturation.hides_a_slope(counts)
    )
    has_way = leap.decrease > 0
    leaps = has_way & ~is_pit & (record.leaps < _MOST_LEAPS)
    status, reason = stopping.first_of(
        [
            (is_pit, Status.DIVERGED, Reason.PIT),
            (leaps, Status.FINISHED, Reason.NONE),
            (doubts.is_flat & is_plateau, Status.STALLED, Reason.PLATEAU),
            (has_way, Status.STALLED, Reason.UNRESOLVED),
        ],
        otherwise=(state.status, state.reason),
    )
    record = record._replace(passes=record.passes + 1, leaps=record.leaps + leaps)
    state = state._replace(
        control=first_control(point.z.dtype),
        progress=stopping.Progress.at_start(objective(setting, point), point.z),
        record=record.after(setting, point),
        doubts=Doubts.none(),
        leap=trees.zero_unless(leaps, leap),
        status=status,
        reason=reason,
    )
    return setting.bundled(state.ready(setting))


def _profile(setting: RunSetting, state: NewtonState, moves: Array, found: Soundings) -> Profile:
    """As in the trial of a step, the slopes stand in for values that rounding has drowned."""
    point, model, eps = state.point, state.model, setting.eps

    def each(function: Callable[[Vector], ArrayLike]) -> Array:
        return jax.vmap(function)(moves.reshape(-1, point.z.size)).reshape(moves.shape[:-1])

    penalty = each(lambda s: setting.region.penalty_change(point.z, s))
    of_slopes = each(lambda s: trial.slope_rounding(setting, model, point, s))
    measured = point.value - found.values - penalty
    first, last = -(moves @ point.reduced_grad) - penalty, -found.slopes - penalty
    rounding = trial.value_rounding(setting, model, point) + of_slopes
    size = jnp.abs(point.value) + jnp.abs(state.record.first_value - point.value)
    is_hidden = jnp.abs(measured) <= trial.DROWNED * rounding
    is_hidden |= trial.are_erratic(measured, first, last, size, eps)
    gain = jnp.where(is_hidden, last / 2, measured)

    slope = jnp.abs(projected_gradient(setting.region, model.metric, point))
    allowed = _TOLERANCES * slope @ stopping.tolerance(setting, model, point.z).loose
    least = of_slopes + allowed + eps**2 * jnp.abs(point.value)
    is_finite = jnp.isfinite(measured) & jnp.isfinite(last)
    return Profile(gain, is_finite & (gain > least), ~is_finite | (gain < -least))


def _is_pit(slopes: Float[Array, " 3"]) -> Bool[Array, ""]:
    """Whether the slope grows towards the boundary like 1/distance, or faster.

    Its differences leave out the smooth part of f.
    """
    nearest, middle, farthest = slopes / ladder.DEPTH_RATIO ** jnp.arange(3, dtype=slopes.dtype)
    inner, outer = nearest - middle, middle - farthest
    is_clear = inner > nearest / 2
    return is_clear & (inner > ladder.DEPTH_RATIO ** (1 - _LEAST_POWER) * outer) & (nearest > 0)
