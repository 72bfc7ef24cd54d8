"""The step of a dense model: a convex quadratic over a region, by the semismooth Newton method.

That method (Qi and Sun, Math. Program. 58, 1993) is Newton's for an equation that is only piecewise
smooth. With H the Hessian and μ the damping, the step is the fixed point w = s(w) of
s(w) = region.step(μ, −g − Hw). It maximises a concave dual function whose gradient is H(s − w), and
Newton's matrix is I + JH, for J the derivative of the region's step. On a box this is the
primal-dual active set method (Hintermüller, Ito and Kunisch, SIAM J. Optim. 13, 2002), which
changes many active bounds at once.

What differs is the safeguard. Whole steps are tried first, and usually do. If they stop closing the
gap, the search starts again at a large μ, and follows the solution down in stages with a line
search.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from rrmd_jax._util import trees
from rrmd_jax.backend.loops import only_if
from rrmd_jax.domains.packing import irregular
from rrmd_jax.domains.region import Region, Scalar, Vector
from rrmd_jax.methods.newton.model import Step, better, no_step
from rrmd_jax.methods.newton.readings import Point

# Hard programs take a few dozen Newton steps. Beyond this many, the best so far is given.
_MOST_STEPS = 150
# The factor by which μ falls in a stage. It is squared after each stage that needs no correction.
_STAGE = 0.03
# The gap, as a share of the step's squared length, at which a stage ends.
_STAGE_GAP = 0.1
# That of the last stage is the damping, within these limits: a damped step need not be exact.
_FINEST_GAP, _COARSEST_GAP, _FINEST_GAP_IN_EPS = 1e-8, 1e-3, 10
# The rounding of the force, in eps.
_ROUNDINGS = 8
# Whole steps go on as long as each leaves at most this share of the gap.
_LEAST_PROGRESS = 0.7
# The line search ends once the slope is this share of the first: the strong Wolfe condition.
_SLOPE_SHARE, _MOST_HALVINGS = 0.1, 40


class _Dual(NamedTuple):
    """In the units of the metric."""

    w: Vector
    force: Vector  # −g − Hw, updated by differences so that it keeps its small entries
    damping: Scalar


class _Continuation(NamedTuple):
    dual: _Dual
    best: Step
    is_direct: Bool[Array, ""]  # Steps are whole, and go straight to the wanted damping.
    gap: Scalar
    stage: Scalar  # the factor by which the damping falls next
    steps: Int[Array, ""]
    steps_in_stage: Int[Array, ""]
    done: Bool[Array, ""]


def solve(
    region: Region,
    point: Point,
    hessian: Float[Array, "d d"],
    metric: Vector,
    damping: Scalar,
    margin: Scalar,
) -> Step:
    """`Model.step`, for a positive semidefinite `hessian` that is scaled by the metric."""
    root, z, eps = jnp.sqrt(metric), point.z, float(jnp.finfo(point.z.dtype).eps)
    first = _Dual(jnp.zeros_like(z), -point.reduced_grad / root, jnp.maximum(damping, 1))
    finest = max(_FINEST_GAP, _FINEST_GAP_IN_EPS * eps)
    last_gap = jnp.clip(damping, finest, _COARSEST_GAP)

    def primal(force: Vector, level: Scalar) -> Vector:
        return root * region.step(z, level * metric, root * force, margin)

    def iterate(search: _Continuation) -> _Continuation:
        (w, force, level), is_direct = search.dual, search.is_direct
        s, derivative = jax.linearize(primal, force, level)
        curvature, miss, is_last = s @ hessian @ s, s - w, level <= damping
        # With its rounding, since a long miss where H is nearly singular could pass for none.
        gap = jnp.abs(miss @ hessian @ miss) + eps * (jnp.abs(jnp.diagonal(hessian)) @ miss**2)
        allowed = jnp.where(is_last, last_gap, _STAGE_GAP) * (curvature + level * s @ s)
        if region.magnifies_rounding:  # No step can close what the force's rounding opens.
            noise = derivative(_ROUNDINGS * eps * irregular(z) * force, jnp.zeros_like(level))
            allowed += jnp.trace(hessian) * (noise @ noise)
        settled = gap <= allowed
        done = settled & is_last | ~jnp.isfinite(gap)
        exact = settled & is_last & jnp.isfinite(curvature)
        best = better(search.best, region, point, s / root, curvature, damping * metric, exact)

        was_easy = settled & (search.steps_in_stage <= 1)
        stage = jnp.where(was_easy, search.stage**2, jnp.where(settled, _STAGE, search.stage))
        aim = jnp.where(
            is_direct, damping, jnp.maximum(jnp.where(settled, stage, 1) * level, damping)
        )

        def newton_step() -> _Dual:
            # While the same bounds are active, s is linear in 1/level.
            ahead = s + derivative(jnp.zeros_like(z), level * (1 - level / aim))
            response = jax.vmap(derivative, (0, None))(hessian, jnp.zeros_like(level))
            matrix = jnp.eye(z.size, dtype=z.dtype) + response.T * (level / aim)
            change = jnp.linalg.solve(matrix, ahead - w)
            pull = hessian @ change
            length = _line_search(
                lambda t: pull @ (primal(force - t * pull, level) - w - t * change),
                pull @ (s - w),
                # Rounding can hide the ascent and leave the gap as it was. A whole step gets out.
                ~is_direct & (aim == level) & (gap != search.gap),
            )
            moved = w + length * change
            reduced = region.reduced(z + moved / root, root * (force - length * pull)) / root
            return _Dual(moved, reduced, aim)

        restart = is_direct & (search.steps > 1) & ~(gap < _LEAST_PROGRESS * search.gap)
        return _Continuation(
            dual=only_if(~done & ~restart, newton_step, first),
            best=best,
            is_direct=is_direct & ~restart,
            gap=gap,
            stage=jnp.where(is_direct, _STAGE, stage),
            steps=search.steps + 1,
            steps_in_stage=jnp.where(settled | restart, 0, search.steps_in_stage + 1),
            done=done,
        )

    zero, yes, stage = jnp.int32(0), jnp.array(True), jnp.asarray(_STAGE, z.dtype)
    start = _Continuation(first, no_step(z), yes, 0 * stage, stage, zero, zero, ~yes)
    end = lax.while_loop(lambda search: ~search.done & (search.steps < _MOST_STEPS), iterate, start)
    return end.best


def _line_search(slope: Callable[[Scalar], Scalar], first: Scalar, wanted: Array) -> Scalar:
    """By bisection, a length in (0, 1] near which a slope that falls from `first` reaches 0."""

    def halve(state: tuple) -> tuple:
        length, width, count, _ = state
        here = slope(length)
        found = (jnp.abs(here) <= _SLOPE_SHARE * first) | (here > 0) & (count == 0)
        length = trees.select(found, length, length + jnp.where(here > 0, width, -width))
        return length, width / 2, count + 1, ~found & (count < _MOST_HALVINGS)

    one = jnp.ones_like(first)
    return lax.while_loop(lambda state: state[3], halve, (one, one / 2, jnp.int32(0), wanted))[0]
