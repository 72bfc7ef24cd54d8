"""The step of a dense model: a convex quadratic over a region, by semismooth Newton steps.

With H the Hessian and μ the damping, the step is the fixed point w = s(w) of
s(w) = region.step(μ, −g − Hw). It maximises a concave dual function whose gradient is H(s − w),
and Newton's matrix is I + JH, for J the derivative of the region's step. That finds the bounds that
hold all at once. If they keep changing, μ is raised and brought down again in stages.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from rrmd_jax._util import trees
from rrmd_jax.backend.loops import only_if
from rrmd_jax.methods.newton.landscape import Iterate
from rrmd_jax.methods.newton.model import Step, better, no_step
from rrmd_jax.methods.newton.regions import ConvexSet, Scalar, Vector

_MOST_STEPS = 150
_STAGE = 0.03


class _Dual(NamedTuple):
    """In the units of the metric."""

    w: Vector
    force: Vector  # −g − Hw, updated by differences so that it keeps its small entries
    damping: Scalar


class _Continuation(NamedTuple):
    dual: _Dual
    best: Step
    bold: Bool[Array, ""]  # Steps are whole and go straight to the damping, while that helps.
    gap: Scalar
    stride: Scalar
    steps: Int[Array, ""]
    at_stage: Int[Array, ""]
    done: Bool[Array, ""]


def solve(
    region: ConvexSet,
    point: Iterate,
    hessian: Float[Array, "d d"],
    metric: Vector,
    damping: Scalar,
    keep: Scalar,
) -> Step:
    """`hessian` is scaled by the metric on both sides."""
    root, z = jnp.sqrt(metric), point.z
    first = _Dual(jnp.zeros_like(z), -point.grad / root, jnp.maximum(damping, 1))
    precision = jnp.clip(damping, max(1e-8, 10 * float(jnp.finfo(z.dtype).eps)), 1e-3)

    def respond(force: Vector, level: Scalar) -> Vector:
        return root * region.step(z, level * metric, root * force, keep)

    def iterate(search: _Continuation) -> _Continuation:
        w, force, level = search.dual
        s, push = jax.linearize(respond, force, level)
        bend = s @ hessian @ s
        gap, last = (s - w) @ hessian @ (s - w), level <= damping
        settled = gap <= jnp.where(last, precision, 0.1) * (bend + level * s @ s)
        done = settled & last | ~jnp.isfinite(gap)
        exact = settled & last & jnp.isfinite(bend)
        best = better(search.best, region, point, s / root, bend, damping * metric, exact)

        bold = search.bold
        quick = settled & (search.at_stage <= 1)
        stride = jnp.where(quick, search.stride**2, jnp.where(settled, _STAGE, search.stride))
        aim = jnp.where(bold, damping, jnp.maximum(jnp.where(settled, stride, 1) * level, damping))

        def advance() -> _Dual:
            # While the same bounds hold, s is linear in 1/level.
            ahead = s + push(jnp.zeros_like(z), level * (1 - level / aim))
            response = jax.vmap(push, (0, None))(hessian, jnp.zeros_like(level)) * (level / aim)
            change = jnp.linalg.solve(jnp.eye(z.size, dtype=z.dtype) + response.T, ahead - w)
            pull = hessian @ change
            length = _line_search(
                lambda t: pull @ (respond(force - t * pull, level) - w - t * change),
                pull @ (s - w),
                ~bold & (aim == level),
            )
            moved = w + length * change
            centred = region.centre(z + moved / root, root * (force - length * pull)) / root
            return _Dual(moved, centred, aim)

        restart = bold & (search.steps > 1) & ~(gap < 0.7 * search.gap)
        dual = only_if(~done & ~restart, advance, first)
        at_stage = jnp.where(settled | restart, 0, search.at_stage + 1)
        stride = jnp.where(bold, _STAGE, stride)
        return _Continuation(
            dual, best, bold & ~restart, gap, stride, search.steps + 1, at_stage, done
        )

    zero, yes, stride = jnp.int32(0), jnp.array(True), jnp.asarray(_STAGE, z.dtype)
    start = _Continuation(first, no_step(z), yes, 0 * stride, stride, zero, zero, ~yes)
    end = lax.while_loop(lambda search: ~search.done & (search.steps < _MOST_STEPS), iterate, start)
    return end.best


def _line_search(slope: Callable[[Scalar], Scalar], first: Scalar, wanted: Array) -> Scalar:
    """A length in (0, 1] near which a falling slope, which starts at `first`, reaches 0."""

    def halve(state: tuple) -> tuple:
        t, width, count, _ = state
        here = slope(t)
        found = (jnp.abs(here) <= 0.1 * first) | (here > 0) & (count == 0)
        t = trees.select(found, t, t + jnp.where(here > 0, width, -width))
        return t, width / 2, count + 1, ~found & (count < 40)

    one = jnp.ones_like(first)
    return lax.while_loop(lambda state: state[3], halve, (one, one / 2, jnp.int32(0), wanted))[0]
