"""How often each row counts. Weights have mean 1, and lie beside the rows as one more column."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from rrmd_jax._util import arrays, checks


def read(weights: Any, shape: tuple[int, ...]) -> Float[Array | np.ndarray, "..."]:
    """A user's `weights`, checked, and divided by their mean in all the digits that they have."""
    weights = arrays.read("weights", weights, real=True)
    if weights.shape != shape:
        raise ValueError(f"weights must have shape {shape}, one for each row, got {weights.shape}.")
    if checks.is_traced(weights):
        weights = weights.astype(jnp.result_type(float))
        return normalised(jnp.where(weights < 0, jnp.nan, weights))
    weights = np.asarray(weights, np.float64)
    if not (usable := (weights >= 0) & np.isfinite(weights)).all():
        index = np.unravel_index(np.argmin(usable), shape)
        fault = "negative" if weights[index] < 0 else "not finite"
        raise ValueError(
            f"{arrays.entry('weights', index)} = {weights[index]:.6g} is {fault}: a weight "
            "says how often its row counts."
        )
    if not weights.any():
        raise ValueError("weights are all zeros: give some row a positive weight.")
    return normalised(weights)


def normalised(weights: Any) -> Any:
    weights = weights / weights.max()  # Their sum could overflow.
    return weights / weights.mean()


def column(weights: Any) -> tuple[Array, ...]:
    """What the weights add to a tuple of data: themselves, or nothing if there are none."""
    return () if weights is None else (jnp.asarray(weights, float),)


def applied(terms: Array, weights: Array | None = None) -> Array:
    return terms if weights is None else weights.astype(terms.real.dtype) * terms


def stand_in(weights: Any) -> UInt32[Array, ""] | None:
    """The row to read in place of those of weight 0, if there may be any.

    A factor of 0 would not keep a NaN out of the gradient.
    """
    if not checks.is_traced(weights) and np.all(weights):
        return None
    return jnp.asarray(weights.argmax(), jnp.uint32)


@jax.custom_jvp
def are_differentiated(weights: Array) -> Bool[Array, ""]:
    """Whether a derivative by the weights is being taken, perhaps outside a `jit`."""
    return jnp.array(False)


@are_differentiated.defjvp
def _(primals: tuple, tangents: tuple) -> tuple:
    # JAX calls this only if the weights have a tangent.
    return jnp.array(True), np.zeros((), jax.dtypes.float0)
