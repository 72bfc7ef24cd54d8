"""A few more passes at the end of a run that leaves doubts, and what they find.

One pass reads f and its gradient along the ladders of `ladder.py`. A point that is clearly lower,
with no rise before it, shows that x is no minimiser, and the run leaps there. So it leaves a saddle
along negative curvature (Nocedal and Wright, section 3.4), and likewise a point where only higher
derivatives fall. If there is no such point, x may still lie on a plateau or in a pit.

f may rise along every line and yet fall along a curve, as Peano's (y − x²)(y − 2x²) does at 0. If
the gradients on the flat ladder suggest that, a second pass reads it again, with each rung lowered
by a Newton step in the directions that do have curvature.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rrmd_jax._util import trees
from rrmd_jax.backend.bundles import Bundle
from rrmd_jax.backend.loops import chain, when
from rrmd_jax.domains.region import Scalar, Vector
from rrmd_jax.methods.newton import ladder, negative_curvature, profile, saturation, stopping
from rrmd_jax.methods.newton.damping import first_control
from rrmd_jax.methods.newton.doubts import Doubts
from rrmd_jax.methods.newton.ladder import Ladder, Moves
from rrmd_jax.methods.newton.model import Step
from rrmd_jax.methods.newton.profile import Profile
from rrmd_jax.methods.newton.readings import FlatObjective, Soundings
from rrmd_jax.methods.newton.setting import RunSetting, program
from rrmd_jax.methods.newton.state import NewtonState, objective
from rrmd_jax.methods.status import Reason, Status

# Rungs in different directions wall x in once so many of them have risen. On one line, one does.
_RISES_FOR_A_WALL = 6
# The share of a restoring step's predicted decrease that can be relied on.
_RELIABLE_SHARE = 0.98
# The fall of x^p towards 0 is finite for p > 0. Below this p, it cannot be told from that of log x.
_LEAST_POWER = 0.02
# If f is constant for so many times the size of x, that is too far to call it a minimum.
_WIDEST_FLOOR = 10
# Beyond so many times that size, the error of a flat direction bends any f.
_FARTHEST_BOWL = 1e4
# x is far out if its start is below eps to this power of it, which is more than units explain.
_FAR_OUT_POWER = 1.5
# A run that leaps more often than this is following rounding errors.
_MOST_LEAPS = 12


class _Request(NamedTuple):
    moves: Moves
    stacked: Float[Array, "k d"]
    passes: Scalar  # the run's count once they have been read
    is_lowered: Bool[Array, ""]


class _Finding(NamedTuple):
    state: Bundle[NewtonState]
    lowered: _Request
    needs_lowered: Bool[Array, ""]


def audited(
    objective: FlatObjective, setting: RunSetting, state: Bundle[NewtonState]
) -> Bundle[NewtonState]:
    """The state without its doubts: with a leap, with another status, or as it was."""
    given = state
    if not given.outline.model.is_complete:
        is_untried = given.get(lambda state: state.doubts.is_untried)
        state = when(
            is_untried, lambda: negative_curvature.searched(objective, setting, given), given
        )
    is_in_doubt = state.get(lambda state: state.doubts).exist
    return when(is_in_doubt, lambda: _sounded(objective, setting, state), state)


def _sounded(
    objective: FlatObjective, setting: RunSetting, state: Bundle[NewtonState]
) -> Bundle[NewtonState]:
    z, (first, directions) = state.get(lambda state: state.point.z), _request(setting, state)

    def read(request: _Request) -> _Finding:
        found = objective.sounded(z, request.stacked, directions, count=saturation.count)
        return _judged(setting, state, request, *found)

    _, last = chain(
        read,
        lambda _, last, __: last.needs_lowered,
        lambda _, last: last.lowered,
        first,
    )
    return last.state


@program
def _request(setting: RunSetting, state: NewtonState) -> tuple[_Request, Float[Array, "2 d"]]:
    flat = ladder.flat_directions(setting, state)
    moves = ladder.moves(setting, state, flat)
    request = _Request(moves, moves.stacked(), state.record.passes + 1, jnp.array(False))
    return request, saturation.directions(setting, state.model, flat[0])


@program
def _judged(
    setting: RunSetting, state: NewtonState, request: _Request, found: Soundings, counts: Array
) -> _Finding:
    doubts, point, record, moves = state.doubts, state.point, state.record, request.moves
    values, grads = map(moves.unstacked, found)
    bent = profile.of(setting, state, moves.bent, values.bent, grads.bent)
    flat = profile.of(setting, state, moves.flat, values.flat, grads.flat)
    # A slope along the straight line says nothing of the way along a curve.
    flat = trees.select(request.is_lowered, flat.by_values(), flat)

    leap = _best_leap(setting, state, moves, bent, flat)
    to_zero = _to_zero(state, moves.to_zero, values.to_zero, grads.to_zero)
    leap = trees.select(to_zero.decrease > 0, to_zero, leap)
    is_pit = doubts.is_steep & _is_pit(grads.inward @ moves.inward[0])
    is_plateau = _is_plateau(
        setting, state, moves.flat, grads.flat, flat
    ) | saturation.hides_a_slope(counts)
    is_plateau &= doubts.is_flat & ~request.is_lowered
    has_way = leap.decrease > 0
    leaps = has_way & ~is_pit & (record.leaps < _MOST_LEAPS)
    status, reason = stopping.first_of(
        [
            (is_pit, Status.DIVERGED, Reason.PIT),
            (leaps, Status.FINISHED, Reason.NONE),
            (is_plateau, Status.STALLED, Reason.PLATEAU),
            (has_way, Status.STALLED, Reason.UNRESOLVED),
        ],
        otherwise=(state.status, state.reason),
    )
    lowered, may_fall = _lowered(setting, state, moves.flat, grads.flat, flat.by_values())
    is_open = doubts.is_flat & may_fall & ~(request.is_lowered | is_pit | has_way | is_plateau)
    has_pass, moves = setting.affords(request.passes + 1), moves._replace(flat=lowered)
    status, reason = trees.zero_unless(has_pass | ~is_open, (status, reason))

    record = record._replace(passes=request.passes, leaps=record.leaps + leaps)
    state = state._replace(
        control=first_control(point.z.dtype),
        progress=stopping.Progress.at_start(objective(setting, point), point.z),
        record=record.after(setting, point),
        doubts=Doubts.none(),
        leap=trees.zero_unless(leaps, leap),
        status=status,
        reason=reason,
    )
    again = _Request(moves, moves.stacked(), request.passes + 1, jnp.array(True))
    return _Finding(setting.bundled(state.ready(setting)), again, is_open & has_pass)


def _best_leap(
    setting: RunSetting, state: NewtonState, moves: Moves, bent: Profile, flat: Profile
) -> Step:
    """The move to the lowest point that is near and open. If there is none, it has no decrease."""
    is_near, falls = ladder.heights(setting)[None] <= 1, bent.open_falls(1)
    # On one line nothing lies between, so a leap may be as long as all of x, or as it has to be.
    is_short = jnp.max(jnp.abs(moves.bent), -1) <= ladder.whole_size(state)
    on_bent = state.doubts.is_bent & falls & (is_near | is_short | (jnp.cumsum(falls, 1) == 1))
    on_flat = state.doubts.is_flat & flat.open_falls(_RISES_FOR_A_WALL) & is_near
    gains = jnp.where(jnp.stack([on_bent, on_flat]), jnp.stack([bent.gain, flat.gain]), 0).ravel()
    best = jnp.argmax(gains)
    return Step(moves.stacked()[best], gains[best], jnp.zeros_like(gains[best]))


def _to_zero(state: NewtonState, move: Vector, value: Scalar, grad: Vector) -> Step:
    """The move to 0, if the run has stalled on its way to a point there that has no slope.

    No relative tolerance is ever met on that way. Powell's singular function ends so.
    """
    point = state.point
    has_no_slope = jnp.all((grad == 0) | (move == 0)) & (value <= point.value)
    is_on_the_way = (state.status == Status.STALLED) & has_no_slope
    gain = jnp.where(is_on_the_way, jnp.abs(point.reduced_grad @ move) / 2, 0)
    return Step(move, gain, jnp.zeros_like(gain))


def _is_plateau(
    setting: RunSetting, state: NewtonState, moves: Ladder, grads: Ladder, flat: Profile
) -> Bool[Array, ""]:
    """Whether f is level nearby, and is not the floor of a convex bowl, as a hinge's is.

    Or else whether x has strayed so far along a curved floor that the data is lost in its rounding.
    """
    point, heights = state.point, ladder.heights(setting)[None]
    is_level = ~jnp.any(flat.rises & (heights <= 1))
    has_rim = jnp.any(flat.rises & (heights <= _WIDEST_FLOOR))
    is_constant = jnp.all((point.grad == 0) & (state.model.diagonal == 0)) & ~has_rim
    is_bowl = profile.is_convex(flat, moves, grads, heights <= _FARTHEST_BOWL) & ~is_constant
    # A loss that is 0 is as low as a loss usually can be.
    is_lower = jnp.any(flat.open_falls(_RISES_FOR_A_WALL))
    is_far_out = jnp.max(jnp.abs(point.z)) * setting.eps**_FAR_OUT_POWER > ladder.first_size(state)
    return jnp.where(is_level, is_lower | ~is_bowl & (point.value != 0), is_far_out)


def _is_pit(slopes: Float[Array, " 3"]) -> Bool[Array, ""]:
    """Whether the slope grows towards the boundary like 1/distance, or faster.

    Its differences leave out the smooth part of f.
    """
    nearest, middle, farthest = slopes
    inner, outer = nearest - middle, middle - farthest
    is_clear = (nearest > 0) & (inner > nearest / 2)
    return is_clear & (inner > ladder.DEPTH_RATIO ** (1 - _LEAST_POWER) * outer)


def _lowered(
    setting: RunSetting, state: NewtonState, moves: Ladder, grads: Ladder, flat: Profile
) -> tuple[Ladder, Bool[Array, ""]]:
    """The flat ladder after a restoring step from each rung, and whether f should fall on it."""
    restoring = state.model.split(setting, state.point, state.fading.peak).restoring
    if restoring is None:
        return moves, jnp.array(False)
    steps = ladder.each(restoring, jnp.where(jnp.isfinite(grads), grads, 0))
    gain = -jnp.sum(grads * steps, -1) / 2
    # The model holds only near x, so the first rungs that show a gain are the ones to go by.
    shows = gain > flat.least
    is_early = shows & (jnp.cumsum(shows, 1) <= _RISES_FOR_A_WALL // 2)
    expected = flat._replace(gain=flat.gain + _RELIABLE_SHARE * gain)
    is_near = ladder.heights(setting)[None] <= 1
    return ladder.within(setting, state, moves + steps), jnp.any(
        expected.falls & is_early & is_near
    )
