"""What the iteration asks of a quadratic model of f."""

import abc
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, DTypeLike, Key, PyTree

from rrmd_jax._util import trees
from rrmd_jax.methods.newton.landscape import Iterate, Landscape
from rrmd_jax.methods.newton.regions import ConvexSet, Scalar, Vector


class Step(NamedTuple):
    """A step, with the decrease that the model predicts of it and the model's sᵀBs."""

    s: Vector
    decrease: Scalar
    bend: Scalar


class Doubts(NamedTuple):
    """What the iteration asks of an audit."""

    wanted: Bool[Array, ""]
    wandering: Bool[Array, ""]  # Only the damping keeps the step small.
    affordable: Bool[Array, ""]  # The budget has a pass for it.
    tolerance: Vector


class Trust(NamedTuple):
    factor: Scalar  # by which the undamped step may understate the distance to a minimiser
    flat: Bool[Array, ""]  # There are many minimisers, and the undamped step runs along them.
    read: Bool[Array, ""]  # It took a pass.


class Model(eqx.Module):
    """⟨g, s⟩ + ½ sᵀBs, where B stands for the Hessian.

    Attributes:
        metric: Positive weights near B's diagonal. They take the units out of every test.
        scatter: The standard error of each entry of the gradient, as a mean over the rows.
        curved: The diagonal as it was measured, which is 0 where f is straight.
        escape: A direction of negative curvature, of length 1 in the metric, or zeros.
    """

    metric: Vector
    scatter: Vector
    curved: Vector
    escape: Vector

    # By this factor the step may understate the distance to the minimiser.
    caution: ClassVar[float]
    # After so many steps without progress, only rounding is left.
    patience: ClassVar[int]
    # Whether B holds the Hessian's least eigenvalues too.
    complete: ClassVar[bool]

    @classmethod
    @abc.abstractmethod
    def start(cls, land: Landscape, z: Vector) -> tuple[Iterate, Self]:
        """One pass at z, and a model that is yet to be refreshed."""

    @abc.abstractmethod
    def refresh(
        self, land: Landscape, point: Iterate, key: Key, spare: Scalar
    ) -> tuple[Self, Scalar]:
        """The model made ready for a step, and the passes that took, which are at most `spare`."""

    @abc.abstractmethod
    def step(self, land: Landscape, point: Iterate, damping: Scalar, keep: Scalar) -> Step:
        """The minimiser over the region of the model plus ½·damping·Σ metric·s²."""

    @abc.abstractmethod
    def read(self, land: Landscape, z: Vector) -> tuple[Iterate, PyTree]:
        """One pass at z, with anything that `learn` is to be given."""

    @abc.abstractmethod
    def learn(
        self,
        land: Landscape,
        old: Iterate,
        new: Iterate,
        extra: PyTree,
        ratio: Scalar,
        taken: Array,
    ) -> Self:
        """The model after a trial, whose decrease was `ratio` times the predicted one."""

    @abc.abstractmethod
    def reach(self, z: Vector) -> Vector:
        """For each entry, the size of the entries that its gradient depends on, in its units."""

    @abc.abstractmethod
    def audit(self, land: Landscape, point: Iterate, doubts: Doubts) -> Trust:
        """How far a small step can be trusted."""

    @abc.abstractmethod
    def vouch(self, wanted: Array) -> tuple[Self, Bool[Array, ""]]:
        """The model, told whether a verdict is wanted, and whether it is fresh enough for one."""


def no_step(z: Vector) -> Step:
    return Step(jnp.zeros_like(z), jnp.zeros((), z.dtype), jnp.zeros((), z.dtype))


def better(
    best: Step,
    region: ConvexSet,
    point: Iterate,
    s: Vector,
    bend: Scalar,
    damping: Vector,
    exact: Array,
) -> Step:
    """`best`, or the best part of s if that lowers the damped model further."""
    slope = point.grad @ s + region.penalty_change(point.z, s)
    share = -slope / (bend + (damping * s) @ s)
    # The whole step lands exactly on the bounds and the kinks.
    share = jnp.where(exact | (share > 0.7) | (slope < 0) & (share < 0), 1, jnp.maximum(share, 0))
    new = Step(share * s, -share * slope - share**2 * bend / 2, share**2 * bend)

    def gain(step: Step) -> Scalar:
        return step.decrease - (damping * step.s) @ step.s / 2

    return trees.select(exact | (gain(new) > (1 - 1e-3) * gain(best)), new, best)


def faintest(dtype: DTypeLike) -> float:
    """The least curvature that can be worked with."""
    return float(jnp.finfo(dtype).tiny / jnp.finfo(dtype).eps)


def as_metric(region: ConvexSet, point: Iterate, curved: Vector) -> Vector:
    """The measured diagonal, with a weight that allows a long step where f is straight."""
    length = jnp.max(jnp.abs(point.z))
    straight = jnp.abs(point.grad) / jnp.where(length > 0, length, 1)
    weights = jnp.where(curved > 0, curved, straight)
    usable = weights > faintest(weights.dtype)
    typical = jnp.exp(jnp.sum(jnp.log(weights), where=usable) / jnp.maximum(usable.sum(), 1))
    return region.metric(point.z, jnp.where(usable, weights, typical.astype(weights.dtype)))
