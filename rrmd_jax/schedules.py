"""Step sizes, as functions of the number of finished epochs (0 first).

Any such function is a schedule, so optax's schedules fit too.
"""

import abc
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from rrmd_jax._util import arrays, checks, functions, precision

__all__ = ["LinearDecay", "Polynomial", "per_epoch"]


class Schedule(eqx.Module):
    """One of the library's own schedules, all of whose settings are leaves."""

    @abc.abstractmethod
    def __call__(self, finished: ArrayLike) -> Float[Array, ""]: ...


class Polynomial(Schedule):
    """The paper's schedule: min{cap, alpha / k^gamma} in epoch k = 1, 2, ….

    Args:
        alpha: The first step, before the cap.
        gamma: The rate of decay. The last iterate converges for ½ < gamma ≤ 1.
        cap: The largest step.

    Examples:
        >>> import rrmd_jax as rr
        >>> schedule = rr.schedules.Polynomial(2.0, cap=1.0)
        >>> [float(schedule(finished)) for finished in (0, 1, 3)]
        [1.0, 1.0, 0.5]
    """

    alpha: ArrayLike
    gamma: ArrayLike
    cap: ArrayLike

    def __init__(self, alpha: ArrayLike, gamma: ArrayLike = 1.0, cap: ArrayLike = math.inf) -> None:
        self.alpha = checks.number("alpha", alpha)
        self.gamma = checks.number("gamma", gamma, zero=True)
        self.cap = checks.number("cap", cap, below=None)

    def __call__(self, finished: ArrayLike) -> Float[Array, ""]:
        return jnp.minimum(self.cap, self.alpha / (_as_floats(finished) + 1) ** self.gamma)


class LinearDecay(Schedule):
    """peak · (1 − finished / epochs), and 0 from then on.

    Args:
        peak: The first step.
        epochs: The number of epochs with a positive step.

    Examples:
        >>> import rrmd_jax as rr
        >>> schedule = rr.schedules.LinearDecay(2.0, epochs=4)
        >>> [float(schedule(finished)) for finished in (0, 3, 4, 5)]
        [2.0, 0.5, 0.0, 0.0]
    """

    peak: ArrayLike
    epochs: ArrayLike

    def __init__(self, peak: ArrayLike, epochs: ArrayLike) -> None:
        self.peak = checks.number("peak", peak)
        self.epochs = epochs if checks.is_traced(epochs) else checks.count("epochs", epochs)

    def __call__(self, finished: ArrayLike) -> Float[Array, ""]:
        left = jnp.maximum(self.epochs - _as_floats(finished), 0)
        return jnp.multiply(self.peak, left / self.epochs)


def per_epoch(schedule: Callable | ArrayLike, steps_per_epoch: int) -> Callable[[ArrayLike], Array]:
    """Turn a schedule over epochs into one over steps, which is what optax counts.

    Args:
        schedule: A number, or a function of the number of finished epochs.
        steps_per_epoch: The batches in an epoch, a short last one included: ⌈n / batch_size⌉.

    Returns:
        A function of the number of finished steps, constant within each epoch.

    Examples:
        >>> import rrmd_jax as rr
        >>> learning_rate = rr.schedules.per_epoch(rr.schedules.Polynomial(1.0), 3)
        >>> [float(learning_rate(step)) for step in range(4)]
        [1.0, 1.0, 1.0, 0.5]
    """
    steps_per_epoch = checks.count("steps_per_epoch", steps_per_epoch)
    if not callable(schedule):
        schedule = checks.number("schedule", schedule)

    def learning_rate(steps: ArrayLike) -> Array:
        steps = jnp.asarray(precision.fit("steps", arrays.read("steps", steps, real=True)))
        return step_at(schedule, steps // steps_per_epoch)

    return learning_rate


def step_at(schedule: Callable | ArrayLike | None, finished: ArrayLike) -> Float[Array, ""]:
    """The step of the epoch that follows `finished` epochs."""
    if schedule is None:
        raise ValueError(
            "The solver has no step_size: give one, or let rr.tune find it. Only minimize and "
            "sweep measure a step, and only for an rr.Solver without a transform."
        )
    step = jnp.asarray(schedule(finished) if callable(schedule) else schedule, float)
    if step.shape:
        raise ValueError(f"step_size must give one number an epoch, got shape {step.shape}.")
    return step


def as_step_size(step_size: Any) -> Callable | ArrayLike | None:
    """A user's `step_size`, checked and made a pytree."""
    if step_size is None or isinstance(step_size, Schedule):
        return step_size
    if callable(step_size):
        return functions.jittable("step_size", step_size, "finished_epochs")
    return checks.number("step_size", step_size)


def table(schedule: Callable | ArrayLike | None, epochs: int) -> Float[ArrayLike, " epochs"]:
    """The steps of the first epochs, checked where they are not traced."""
    if isinstance(schedule, float):
        return np.full(epochs, schedule, jnp.result_type(float))
    # Jitting a user's function would compile anew for each one.
    steps_at = _compiled if isinstance(schedule, Schedule) else _steps_at
    try:
        steps = steps_at(functions.unwrap(schedule), np.arange(epochs, dtype=np.int32))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "step_size must be traceable: use jnp and jnp.where in place of math and if."
        ) from error
    if checks.is_traced(steps):
        return steps
    steps = np.asarray(steps)
    bad = np.flatnonzero(~(np.isfinite(steps) & (steps >= 0)))
    if bad.size:
        raise ValueError(
            f"step_size must be finite and not negative, but is {steps[bad[0]]} "
            f"after {bad[0]} epochs."
        )
    return steps


def _as_floats(finished: ArrayLike) -> Float[Array, "..."]:
    return jnp.asarray(arrays.read("finished", finished, real=True), float)


_steps_at = jax.vmap(step_at, (None, 0))
_compiled = jax.jit(_steps_at)
