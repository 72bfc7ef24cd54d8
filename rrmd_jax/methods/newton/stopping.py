"""When x is near enough to a minimiser, and when it will come no nearer."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from rrmd_jax.methods.newton.landscape import Landscape
from rrmd_jax.methods.newton.model import Model, faintest
from rrmd_jax.methods.newton.regions import Scalar, Vector


class Ending(enum.IntEnum):
    """Why a run has stopped."""

    RUNNING = 0
    CONVERGED = 1
    UNRESOLVED = 2  # Rounding, or a kink, hides the minimiser.
    FADED = 3  # The slope has vanished in rounding while x was still on its way.
    UNBOUNDED = 4
    BAD_START = 5


class Tolerance(NamedTuple):
    """What each entry may be off by.

    Attributes:
        tight: The aim. An offset must not widen it, nor a value of 0 close it, so it also goes by
            the entry's standard error.
        loose: What will do once rounding allows no more.
        relative: The plain share of the entry, and of those that it is coupled with.
    """

    tight: Vector
    loose: Vector
    relative: Vector


def tolerance(land: Landscape, model: Model, z: Vector, tol: Scalar) -> Tolerance:
    size, reach, eps = jnp.abs(z), model.reach(z), land.eps
    spread = jnp.minimum(model.scatter / model.metric, land.region.extent(z))
    # An incomplete model's step does not amplify rounding, so it can be held to less.
    rounding = (size + reach) * eps ** (0.7 if model.complete else 0.85) + 8 * eps * spread
    tight = tol / model.caution * jnp.minimum(size + 1e-3 * spread, spread)
    tight += rounding + land.region.grain(z, eps)
    loose = jnp.maximum(tol * (size + 0.1 * (spread + reach)), tight)
    return Tolerance(tight, loose, tol * (size + reach))


class Progress(NamedTuple):
    """The best that has been seen, by which to tell progress from noise."""

    objective: Scalar
    residual: Vector
    longest: Scalar
    idle: Int[Array, ""]  # the steps since


def first_progress(objective: Scalar, z: Vector) -> Progress:
    return Progress(objective, jnp.full_like(z, jnp.inf), jnp.zeros_like(objective), jnp.int32(0))


def progressed(
    old: Progress,
    metric: Vector,
    moved: Vector,
    objective: Scalar,
    blur: Scalar,
    residual: Vector,
    excused: Bool[Array, ""],
) -> Progress:
    root = jnp.sqrt(metric)
    length = jnp.max(jnp.abs(root * moved))
    lower = objective < old.objective - 4 * blur
    better = lower | (jnp.linalg.norm(residual / root) < 0.9 * jnp.linalg.norm(old.residual / root))
    # Leaving a saddle, the slope grows and f may not show it, but the steps lengthen.
    longer = (length > 1.5 * old.longest) & (old.longest > 0)
    return Progress(
        jnp.where(lower, objective, old.objective),
        jnp.where(better, residual, old.residual),
        jnp.where(better, length, jnp.maximum(length, old.longest)),
        jnp.where(better, 0, old.idle + ~(longer | excused)),
    )


class Fading(NamedTuple):
    """Each entry's greatest curvature so far, and its last one that was not 0."""

    peak: Vector
    latest: Vector

    def after(self, curved: Vector) -> "Fading":
        return Fading(jnp.maximum(self.peak, curved), jnp.where(curved > 0, curved, self.latest))

    def has_faded(self, curved: Vector, eps: float) -> Bool[Array, ""]:
        """Whether f has become flat by degrees. At the end of a hinge it does so at once."""
        faint = faintest(curved.dtype)
        gradual = (self.peak > 0) & (self.latest < eps**0.5 * self.peak + faint)
        return jnp.any((curved < 1e3 * faint) & gradual)


def has_run_off(z: Vector, start: Vector) -> Bool[Array, ""]:
    """Whether z has grown until its square is about to overflow."""
    huge = float(jnp.finfo(z.dtype).max) ** 0.45
    return jnp.max(jnp.abs(z)) > jnp.maximum(huge, 2 * jnp.max(jnp.abs(start)))
