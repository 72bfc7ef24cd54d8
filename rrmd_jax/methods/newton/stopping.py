"""When x is near enough to a minimiser, and when it will come no nearer.

The undamped Newton step estimates the error of x, so a run has converged once each entry of that
step is within its tolerance, and the gradient at its end confirms it. That is the relative step
test of Dennis and Schnabel (Numerical Methods for Unconstrained Optimization, 1996, section 7.2).
Where they ask the user for each entry's typical size, its standard error serves here, so that the
test depends neither on units nor on offsets.

Rounding may not allow that much. A run that has stopped making progress is *stagnant*. It has then
converged if it meets a looser tolerance, and has otherwise stalled.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from rrmd_jax.domains.region import Scalar, Vector
from rrmd_jax.methods.newton.model import Model, Step, least_curvature
from rrmd_jax.methods.newton.readings import Point
from rrmd_jax.methods.newton.setting import RunSetting
from rrmd_jax.methods.status import Reason, Status

# An entry at 0 is held to `tol` times this share of its standard error. In the loose tolerance the
# share is larger, and counts for the coupled entries too.
_TIGHT_SHARE, _LOOSE_SHARE = 1e-3, 0.1
# A step is rounded by eps to this power, relative to z. A complete model amplifies rounding by its
# condition number. An incomplete one does so far less, and can be held to more.
_ROUNDING_POWER, _INCOMPLETE_ROUNDING_POWER = 0.7, 0.85
# An entry that has arrived at 0 may be off by this many times itself, since steps can overshoot.
_WHOLE_ENTRY = 4
# The rounding of the gradient, in eps times its standard error.
_GRADIENT_ROUNDINGS = 8
# The projected gradient at the end of the last step has to be within so many loose tolerances.
_CONFIRMATION = 10
# It is progress if the objective falls by this many of its roundings.
_LOWER_BY = 4
# It is also progress if the projected gradient falls below this share of the best so far.
_SMALLER_SHARE = 0.9
# A step that is this many times as long as any since the last progress is not idle.
_LONGER_FACTOR = 1.5
# A step crawls if its damping is at most so many eps, and it moves z by less than this share.
_LEAST_DAMPINGS, _CRAWL_SHARE = 64, 0.01
# Beyond this power of the largest float, the square of an entry is about to overflow.
_HUGE_POWER = 0.45


class Tolerance(NamedTuple):
    """What each entry may be off by.

    Attributes:
        tight: The aim. An offset must not widen it, nor a value of 0 close it, so it also goes by
            the entry's standard error.
        loose: What will do once rounding allows no more.
        relative: The plain share of the entry, and of those that it is coupled with.
        at_zero: The part of the loose one that is for entries that have arrived at 0.
    """

    tight: Vector
    loose: Vector
    relative: Vector
    at_zero: Vector


def tolerance(setting: RunSetting, model: Model, point: Point) -> Tolerance:
    z = point.z
    size, coupled, tol, eps = jnp.abs(z), model.coupled_size(z), setting.tol, setting.eps
    error = jnp.minimum(model.standard_error / model.metric, setting.region.width(z))
    power = _ROUNDING_POWER if model.is_complete else _INCOMPLETE_ROUNDING_POWER
    rounding = (size + coupled) * eps**power + _GRADIENT_ROUNDINGS * eps * error
    tight = tol / model.safety_factor * jnp.minimum(size + _TIGHT_SHARE * error, error)
    at_zero, nearly_at_zero = _tolerances_at_zero(setting, model, point)
    tight += rounding + at_zero + setting.region.absolute_error(z, eps)
    loose = jnp.maximum(tol * (size + _LOOSE_SHARE * (error + coupled)), tight + nearly_at_zero)
    return Tolerance(tight, loose, tol * (size + coupled), at_zero + nearly_at_zero)


def _tolerances_at_zero(setting: RunSetting, model: Model, point: Point) -> tuple[Vector, Vector]:
    """A tight and a loose one, for entries that belong at 0 and have no standard error.

    No relative test is ever met there. Such an entry has arrived once its part of f underflows, or
    once it is lost in the rounding of another's and the next step would cancel it. The loose
    tolerance does without that step, which leaves two thirds of x on x⁴.
    """
    z, size, root = point.z, jnp.abs(point.z), jnp.sqrt(model.metric)
    # An entry on a plateau has as small a part of f, but is not small itself.
    is_small = size < setting.eps**0.5 * jnp.max(size, initial=1)
    underflows = size * root < least_curvature(z.dtype) ** 0.5
    is_lost = size * root < _GRADIENT_ROUNDINGS * setting.eps * jnp.max(size * root)
    cancels = jnp.abs(z - point.reduced_grad / model.metric) <= setting.tol * size
    tight, loose = is_small & (underflows | is_lost & cancels), is_small & is_lost
    return jnp.where(tight, _WHOLE_ENTRY * size, 0), jnp.where(loose, _WHOLE_ENTRY * size, 0)


class Evidence(NamedTuple):
    """What a step shows, from which `verdict` decides.

    Attributes:
        is_tight: The model puts the error of x within the tight tolerance.
        is_loose: It puts it within the loose one, however badly the problem is conditioned.
        is_exhausted: The run is stagnant, and has tried its last step.
        is_confirmed: The gradient at the end of the step is as small as the model says.
        has_faded: The curvature along some entry has vanished by degrees.
        is_unbounded: f or x has left the range of floats.
    """

    is_tight: Bool[Array, ""]
    is_loose: Bool[Array, ""]
    is_exhausted: Bool[Array, ""]
    is_confirmed: Bool[Array, ""]
    has_faded: Bool[Array, ""]
    is_unbounded: Bool[Array, ""]


def verdict(evidence: Evidence) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """The `Status`, which is FINISHED if the run is to go on, and the `Reason`."""
    is_exhausted = evidence.is_exhausted
    has_arrived = evidence.is_confirmed & (evidence.is_tight | is_exhausted & evidence.is_loose)
    cases = [
        (evidence.is_unbounded, Status.DIVERGED, Reason.UNBOUNDED),
        ((has_arrived | is_exhausted) & evidence.has_faded, Status.STALLED, Reason.FADED),
        (has_arrived, Status.CONVERGED, Reason.NONE),
        (is_exhausted, Status.STALLED, Reason.UNRESOLVED),
    ]
    return first_of(cases, otherwise=(jnp.int32(Status.FINISHED), jnp.int32(Reason.NONE)))


def first_of(
    cases: list[tuple[Array, Status, Reason]], otherwise: tuple[Array, Array]
) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """The status and the reason of the first case that holds."""
    status, reason = otherwise
    for holds, new_status, new_reason in reversed(cases):
        status = jnp.where(holds, int(new_status), status)
        reason = jnp.where(holds, int(new_reason), reason)
    return status, reason


def confirms(projected_grad: Vector, metric: Vector, tolerance: Tolerance) -> Bool[Array, ""]:
    return jnp.all(jnp.abs(projected_grad) / metric <= _CONFIRMATION * tolerance.loose)


class Progress(NamedTuple):
    """The best that has been seen, by which to tell progress from noise."""

    objective: Scalar
    projected_grad: Vector
    longest_step: Scalar
    idle_steps: Int[Array, ""]  # since the last progress

    @classmethod
    def at_start(cls, objective: Scalar, z: Vector) -> "Progress":
        return cls(objective, jnp.full_like(z, jnp.inf), jnp.zeros_like(objective), jnp.int32(0))

    def is_stagnant(self, model: Model) -> Bool[Array, ""]:
        return self.idle_steps >= model.patience

    def after(
        self,
        metric: Vector,
        move: Vector,
        objective: Scalar,
        rounding: Scalar,
        projected_grad: Vector,
        is_excused: Bool[Array, ""],
    ) -> "Progress":
        """After a step that has made this `move`, and does not count as idle if it is excused."""
        root = jnp.sqrt(metric)
        length = jnp.max(jnp.abs(root * move))
        is_lower = objective < self.objective - _LOWER_BY * rounding
        new, old = (jnp.linalg.norm(grad / root) for grad in (projected_grad, self.projected_grad))
        is_better = is_lower | (new < _SMALLER_SHARE * old)
        # Leaving a saddle, the slope grows and f may not show it, but the steps lengthen.
        is_longer = (length > _LONGER_FACTOR * self.longest_step) & (self.longest_step > 0)
        return Progress(
            jnp.where(is_lower, objective, self.objective),
            jnp.where(is_better, projected_grad, self.projected_grad),
            jnp.where(is_better, length, jnp.maximum(length, self.longest_step)),
            jnp.where(is_better, 0, self.idle_steps + ~(is_longer | is_excused)),
        )


def crawls(step: Step, damping: Scalar, metric: Vector, z: Vector, eps: float) -> Bool[Array, ""]:
    """Whether a step is short, though the least damping is all that holds it back.

    Rounding has then drowned the curvature. f may go on falling, but x gets nowhere.
    """
    length = (metric * step.s) @ step.s
    is_drowned = (damping <= _LEAST_DAMPINGS * eps) & (step.curvature < damping * length)
    return is_drowned & (length < _CRAWL_SHARE**2 * (metric * z) @ z)


def has_run_off(z: Vector, first_size: Scalar) -> Bool[Array, ""]:
    """Whether z is huge, and has at least doubled since the start."""
    huge = float(jnp.finfo(z.dtype).max) ** _HUGE_POWER
    return jnp.max(jnp.abs(z)) > jnp.maximum(huge, 2 * first_size)
