"""How long the next step may be.

The damping is that of Levenberg and Marquardt, which follows the gain ratio as the radius of a
trust region does (Nocedal and Wright, sections 4.1 and 10.3). It differs in that it is raised
relative to the curvature along the failed step, and so by as much as is needed at once.

The margin is the "fraction to the boundary" rule of interior-point methods (their section 19.2). It
keeps a step from landing where a loss such as −log x is too steep for the next model to help.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, DTypeLike, Int

from rrmd_jax.domains.region import Scalar, Vector
from rrmd_jax.methods.newton.model import Model, Step
from rrmd_jax.methods.newton.trial import FAIR_RATIO, GOOD_RATIO, Trial

# A first step is nearly Newton's, and may go 97% of the way to a bound.
_FIRST_DAMPING, _FIRST_MARGIN = 1e-3, 0.03
# A rejected step is shortened by a factor within these limits, as in a backtracking line search.
# Each further rejection in a row multiplies the factor.
_LEAST_CUT, _GREATEST_CUT, _FURTHER_CUT = 2, 10, 4.0
# A step that was accepted though its gain ratio was poor is shortened by this one.
_MILD_CUT = 1.5
# What is left of a dense model's damping after a good step, and after a fair one.
_AFTER_GOOD, _AFTER_FAIR = 0.03, 0.3
# Likewise for a limited-memory model after a fair or good step, and after a poor one. It has learnt
# from that very step, and so needs less.
_LEARNT_AFTER_FAIR, _LEARNT_AFTER_POOR = 1e-3, 0.25
# After a good step the margin shrinks by this factor or to this power, so that an entry reaches its
# bound superlinearly. It stays above a few eps, and a poor step brings it back within the limits.
_MARGIN_FACTOR, _MARGIN_POWER, _LEAST_MARGIN_IN_EPS = 0.3, 1.5, 4
_WARY_MARGINS = 0.01, 0.5
# The damping is not eased below eps to this power, times the curvature along the last step. Less
# would no longer change the step, and only set rounding errors free in flat directions.
_LEAST_DAMPING_POWER = 0.25
# The damping stays below this power of the largest float, so that it can still be multiplied.
_GREATEST_POWER = 0.9


class Control(NamedTuple):
    damping: Scalar  # a multiple of the metric, which is added to the model's Hessian
    margin: Scalar  # the share of its distance from the boundary that a step must leave
    rejections: Int[Array, ""]  # in a row


def first_control(dtype: DTypeLike) -> Control:
    return Control(
        jnp.asarray(_FIRST_DAMPING, dtype), jnp.asarray(_FIRST_MARGIN, dtype), jnp.int32(0)
    )


def rescaled(control: Control, old: Vector, new: Vector, grad: Vector) -> Control:
    """The control under a new metric.

    A damping above 1 stands for a length of step along `grad`, which heavier weights must not cut.
    """
    ratio = (grad @ (grad / new)) / (grad @ (grad / old))
    limit = jnp.where(ratio < 1, jnp.maximum(control.damping * ratio, 1), jnp.inf)
    return control._replace(damping=jnp.minimum(control.damping, limit))


def adapted(
    control: Control, model: Model, z: Vector, step: Step, trial: Trial, eps: float
) -> Control:
    """The control after a trial of this step from z."""
    (damping, margin, rejections), ratio = control, trial.gain_ratio
    length, size = (model.metric * step.s) @ step.s, (model.metric * z) @ z
    curvature = jnp.where(length > 0, jnp.maximum(step.curvature, 0) / length, 1)

    # The parabola through what was seen has its minimum at 1/(2 − ratio) of the step.
    cut = jnp.clip(jnp.nan_to_num(2 - ratio), _LEAST_CUT, _GREATEST_CUT)
    cut *= _FURTHER_CUT ** rejections.astype(ratio.dtype)
    # Where f is nearly straight, a step can be too long by any factor. It is cut to the size of z.
    excess = jnp.where((rejections > 0) & (size > 0), jnp.sqrt(length) / jnp.sqrt(size), 0)
    cut = jnp.where(trial.accepted, _MILD_CUT, jnp.maximum(cut, excess))
    raised = (damping + curvature) * cut - curvature
    if model.is_complete:
        eased = jnp.where(ratio > GOOD_RATIO, _AFTER_GOOD, _AFTER_FAIR) * damping
        eased = jnp.maximum(eased, eps**_LEAST_DAMPING_POWER * curvature)
    else:
        eased = _LEARNT_AFTER_FAIR * damping
        raised = jnp.where(trial.accepted, _LEARNT_AFTER_POOR * damping, raised)
    damping = jnp.where(ratio > FAIR_RATIO, jnp.minimum(eased, damping), raised)

    narrower = jnp.minimum(margin * _MARGIN_FACTOR, margin**_MARGIN_POWER)
    narrower = jnp.maximum(narrower, _LEAST_MARGIN_IN_EPS * eps)
    wider = jnp.clip(jnp.sqrt(margin), *_WARY_MARGINS)
    return Control(
        jnp.minimum(damping, jnp.finfo(damping.dtype).max ** _GREATEST_POWER),
        jnp.where(ratio > GOOD_RATIO, narrower, jnp.where(ratio > FAIR_RATIO, margin, wider)),
        jnp.where(trial.accepted, 0, rejections + 1),
    )
