"""What a step has achieved, even where rounding drowns the values of f."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from rrmd_jax.methods.newton.landscape import Iterate, Landscape
from rrmd_jax.methods.newton.model import Model, Step
from rrmd_jax.methods.newton.regions import ConvexSet, Scalar, Vector


class Trial(NamedTuple):
    """The outcome of a step.

    Attributes:
        ratio: The objective's decrease over the predicted one.
        residual: That of the new point.
        blur: The rounding in the objective's values.
        sliding: Whether the step has left much of the slope, as a short one does near a barrier.
    """

    ratio: Scalar
    residual: Vector
    blur: Scalar
    sliding: Bool[Array, ""]

    @property
    def taken(self) -> Bool[Array, ""]:
        return self.ratio > 1e-4


def residual(land: Landscape, model: Model, point: Iterate) -> Vector:
    """The gradient, less what the bounds and the ℓ1 term hold back."""
    return -model.metric * land.region.step(point.z, model.metric, -point.grad, 0)


def judge(
    land: Landscape,
    model: Model,
    step: Step,
    old: Iterate,
    new: Iterate,
    before: Vector,
    fall: Scalar,
) -> Trial:
    """`before` is the old point's residual, and `fall` how far f has fallen since the start."""
    s, eps, metric = new.z - old.z, land.eps, model.metric
    after = residual(land, model, new)
    nearer = 4 * after @ (after / metric) < before @ (before / metric)
    penalty = land.region.penalty_change(old.z, s)
    measured = old.value - new.value - penalty

    # The slopes at both ends tell the decrease too. After an overshoot, only the last is safe.
    first, last = -(old.grad @ s) - penalty, -(new.grad @ s) - penalty
    inferred = jnp.where((last < -jnp.abs(first) / 8) & ~nearer, last, (first + last) / 2)
    terms = jnp.abs(old.raw_grad) + land.f.size**0.5 * model.scatter
    blur = 8 * eps * (jnp.abs(old.value) + terms @ jnp.abs(old.z))
    # A loss may cancel large numbers of its own. Its values then contradict its slopes.
    erratic = jnp.abs(measured - (first + last) / 2) > 2 * (jnp.abs(first) + jnp.abs(last))
    erratic &= jnp.abs(measured) <= 100 * eps**0.75 * (jnp.abs(old.value) + jnp.abs(fall))
    drowned = (jnp.abs(measured) + jnp.abs(inferred) <= 8 * blur) | (new.value == old.value)
    decrease = jnp.where(drowned | erratic, inferred, measured)

    usable = jnp.isfinite(new.value) & jnp.isfinite(last)
    ratio = jnp.where(usable, decrease / jnp.abs(step.decrease), -jnp.inf)
    # On a curved boundary rounding can drown the slopes too, but not the residual.
    ratio = jnp.where(usable & nearer & (jnp.abs(decrease) <= blur) & ~(ratio > 0.25), 1, ratio)

    leaving = _leaves_boundary(land.region, old.z, s, metric)
    sliding = (after @ s < before @ s / 4) & (before @ s < 0) & (leaving | (decrease > blur))
    return Trial(ratio, after, blur, sliding & (ratio > 0))


def _leaves_boundary(region: ConvexSet, z: Vector, s: Vector, metric: Vector) -> Bool[Array, ""]:
    """Whether the boundary lies within a few such steps behind z."""
    s = region.tangent(z, s)
    blocked = region.without_penalty().step(z, metric, -4 * metric * s, 0) + 4 * s
    return (metric * blocked) @ blocked > (metric * s) @ s
