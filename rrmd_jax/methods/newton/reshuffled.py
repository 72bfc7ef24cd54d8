"""For many unknowns and many more rows: an epoch of SVRG in the metric of the model, as one step.

It costs a second pass and the time of a few plain steps, so a run uses it only while it gains more.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Key

from rrmd_jax._util import trees
from rrmd_jax.backend import shuffle
from rrmd_jax.methods.newton.landscape import Iterate, Landscape
from rrmd_jax.methods.newton.limited_memory import LimitedMemory
from rrmd_jax.methods.newton.model import Model, Step
from rrmd_jax.methods.newton.regions import Scalar, Vector
from rrmd_jax.methods.newton.trial import Trial
from rrmd_jax.rows.batch import Batch

# A batch of as many rows as unknowns has as much noise as signal.
_FEWEST_BATCHES, _MOST_BATCHES = 16, 64
_COST_IN_STEPS = 3


class EpochPlan(NamedTuple):
    """The gains are running means of the logarithm by which a step has shrunk the residual."""

    stride: Scalar  # the share of the model's step that a batch takes
    plain_gain: Scalar
    epoch_gain: Scalar

    @property
    def pays(self) -> Bool[Array, ""]:
        return self.epoch_gain > _COST_IN_STEPS * jnp.maximum(self.plain_gain, 0.05)


def first_plan(land: Landscape, model: Model, z: Vector) -> EpochPlan | None:
    if not isinstance(model, LimitedMemory) or land.f.size < _FEWEST_BATCHES * z.size:
        return None
    noise = z.size / _batch_size(land, z)
    # An epoch is tried once plain steps fall well short of the best that it might do.
    return EpochPlan(*(jnp.asarray(value, z.dtype) for value in (1 / (1 + noise), 1, 1.5)))


def _batch_size(land: Landscape, z: Vector) -> int:
    return -(-land.f.size // min(land.f.size // z.size, _MOST_BATCHES))


def epoch(
    land: Landscape, model: Model, anchor: Iterate, plan: EpochPlan, plain: Step, key: Key
) -> Step:
    """The move of a whole epoch, or the model's `plain` step if that is no descent."""
    assert isinstance(model, LimitedMemory)
    n, size = land.f.size, _batch_size(land, anchor.z)
    count, zero = -(-n // size), jnp.zeros_like(anchor.value)

    def step(z: Vector, turn: tuple[Batch, Scalar]) -> tuple[Vector, None]:
        batch, share = turn
        grad = anchor.raw_grad + land.grad_change(z, anchor.z, batch)
        here = Iterate(z, zero, grad, land.region.centre(z, grad))
        found = model.stiffened(1 / (share * plan.stride)).step(land, here, zero, zero + 0.1)
        return land.region.move(z, found.s), None

    # The steps shorten towards the end, so that their noise dies down.
    shares = jnp.minimum(1, 2 * jnp.arange(count, 0, -1, dtype=zero.dtype) / count)
    batches = land.f.batches(shuffle.permutation(key, n), size)
    s = lax.scan(step, anchor.z, (batches, shares))[0] - anchor.z
    slope = -(anchor.grad @ s) - land.region.penalty_change(anchor.z, s)
    return trees.select((slope > 0) & (slope < jnp.inf), Step(s, slope / 2, slope), plain)


def revised(
    plan: EpochPlan, shuffled: Array, trial: Trial, before: Vector, metric: Vector
) -> EpochPlan:
    """The plan after a trial from a point whose residual was `before`."""
    old, new = (jnp.linalg.norm(some / jnp.sqrt(metric)) for some in (before, trial.residual))
    gain = jnp.where(trial.taken, jnp.nan_to_num(jnp.clip(jnp.log(old / new), -1, 3)), 0)
    stride = jnp.where(trial.ratio > 0.5, plan.stride, plan.stride / 2)
    return trees.select(
        shuffled,
        plan._replace(stride=stride, epoch_gain=(3 * plan.epoch_gain + gain) / 4),
        plan._replace(plain_gain=(3 * plan.plain_gain + gain) / 4),
    )
