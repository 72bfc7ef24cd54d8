"""How bold the next step is."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, DTypeLike, Int

from rrmd_jax.methods.newton.model import Model, Step
from rrmd_jax.methods.newton.regions import Scalar, Vector
from rrmd_jax.methods.newton.trial import Trial


class Control(NamedTuple):
    damping: Scalar  # a multiple of the metric, which is added to the model's Hessian
    keep: Scalar  # the share of its distance from the boundary that a step must leave
    failures: Int[Array, ""]  # in a row


def first_control(dtype: DTypeLike) -> Control:
    return Control(jnp.asarray(1e-3, dtype), jnp.asarray(0.03, dtype), jnp.int32(0))


def rescaled(control: Control, old: Vector, new: Vector, residual: Vector) -> Control:
    """Strong damping stands for a length of step, which a heavier new metric must not shorten."""
    shift = (residual @ (residual / new)) / (residual @ (residual / old))
    limit = jnp.where(shift < 1, jnp.maximum(control.damping * shift, 1), jnp.inf)
    return control._replace(damping=jnp.minimum(control.damping, limit))


def adapted(
    control: Control, model: Model, z: Vector, step: Step, trial: Trial, eps: float
) -> Control:
    (damping, keep, failures), ratio = control, trial.ratio
    length, size = (model.metric * step.s) @ step.s, (model.metric * z) @ z
    bend = jnp.where(length > 0, jnp.maximum(step.bend, 0) / length, 1)

    # The parabola through what was seen says how much shorter the step should have been. Where f
    # is nearly straight, it can be too long by any factor.
    shorter = jnp.clip(jnp.nan_to_num(2 - ratio), 2, 10) * 4.0 ** failures.astype(ratio.dtype)
    excess = jnp.where((failures > 0) & (size > 0), jnp.sqrt(length) / jnp.sqrt(size), 0)
    raised = (damping + bend) * jnp.where(trial.taken, 1.5, jnp.maximum(shorter, excess)) - bend
    if model.complete:
        # Far below the curvature along the step, less damping would only set rounding errors free.
        eased = jnp.maximum(jnp.where(ratio > 0.7, 0.03, 0.3) * damping, eps**0.25 * bend)
    else:
        # The model has learnt from this very step.
        eased, raised = 1e-3 * damping, jnp.where(trial.taken, damping / 4, raised)
    damping = jnp.where(ratio > 0.25, jnp.minimum(eased, damping), raised)

    nearer = jnp.maximum(jnp.minimum(keep * 0.3, keep**1.5), 4 * eps)
    keep = jnp.select([ratio > 0.7, ratio > 0.25], [nearer, keep], jnp.clip(keep**0.5, 0.01, 0.5))
    largest = jnp.finfo(damping.dtype).max ** 0.9
    return Control(jnp.minimum(damping, largest), keep, jnp.where(trial.taken, 0, failures + 1))
