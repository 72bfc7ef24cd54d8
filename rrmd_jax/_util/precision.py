"""The results of `arrays.read` in dtypes that JAX has, with nothing lost in silence."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike

from rrmd_jax._util import arrays

# A column that spans fewer steps of its dtype than this is rounded by over 1% of its spread.
_LEAST_STEPS = 50
# A spread below this share of a column's size is only the rounding of float64.
_NOISE = 1e-13
_SAMPLE_ROWS = 8


def fit(name: str, array: Any, dtype: DTypeLike | None = None) -> Any:
    """`array` in `dtype`, by default the one that JAX would give it. It refuses an overflow."""
    return _cast(name, array, dtype)[0]


def fit_data(name: str, array: Any) -> Any:
    """`fit` for rows of data. It also warns of a column that rounding has made into another."""
    result, underflowed = _cast(name, array, None)
    if result.dtype == array.dtype or result.dtype != np.float32 or 0 in array.shape:
        return result
    table = array.reshape(-1, array.shape[-1] if array.ndim > 1 else 1)
    limits = np.finfo(np.float32)

    def warn(column: int, fault: str, remedy: str) -> None:
        subject = f"Column {column} of {name}" if array.ndim > 1 else name
        message = f"{subject} {fault}: {remedy}, or enable jax_enable_x64."
        warnings.warn(message, RuntimeWarning, stacklevel=4)

    def is_flat(size: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return spread < _LEAST_STEPS * limits.eps * size

    if underflowed:
        size, _ = _extents(table)
        for j in np.flatnonzero((size > 0) & (size < limits.tiny))[:1]:
            warn(j, f"is at most {size[j]:.3g}, which is 0 in float32", "change its units")
    # A few rows clear nearly every column.
    suspects = np.flatnonzero(is_flat(*_extents(table[:: -(-table.shape[0] // _SAMPLE_ROWS)])))
    if suspects.size:
        part = table[:, suspects]
        size, spread = _extents(part)
        for k in np.flatnonzero(is_flat(size, spread) & (spread > _NOISE * size)):
            column = arrays.dense(part[:, [k]])
            if np.abs(column.astype(np.float32) - column).max() > spread[k] / (2 * _LEAST_STEPS):
                fault = f"varies by only {spread[k]:.3g} at a size of {size[k]:.3g}"
                warn(suspects[k], f"{fault}, which float32 blurs", "subtract its offset")
                break
    return result


def as_floats(array: Any) -> Any:
    """Integers or booleans as JAX's default floats, or as float64 if those would round them."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    if not isinstance(array, jax.Array) and array.dtype.itemsize > 2 and array.size:
        dtype = dtype if array.min() >= -(2**24) and array.max() <= 2**24 else np.float64
    return array.astype(dtype)


def widened(value: Any, like: Array) -> Array:
    """`value` in at least the precision of `like`, so that float32 data has a float64 objective."""
    return value.astype(jnp.promote_types(value.dtype, like.real.dtype))


def _cast(name: str, array: Any, dtype: DTypeLike | None) -> tuple[Any, bool]:
    """The result of `fit`, and whether an entry has underflowed."""
    if dtype is None:
        if isinstance(array, jax.Array):
            return array, False
        dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    dtype, faults = np.dtype(dtype), set()
    if dtype == array.dtype:
        return array, False
    if dtype.kind in "iu" and array.size:
        limits = np.iinfo(dtype)  # pyright: ignore[reportCallIssue, reportArgumentType]
        if array.min() < limits.min or array.max() > limits.max:
            raise ValueError(
                f"{name} has integers that {dtype} cannot hold: convert it to float, "
                "or enable jax_enable_x64."
            )
    # The processor's flags spare a second pass over the entries.
    with np.errstate(all="call", call=lambda fault, _: faults.add(fault)):
        result = array.astype(dtype)
    if "overflow" in faults:
        raise ValueError(
            f"{name} has numbers that are too large for {dtype}: change their units"
            + ("." if np.finfo(dtype).bits > 32 else ", or enable jax_enable_x64.")
        )
    return result, "underflow" in faults


def _extents(table: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each column's greatest magnitude, and the distance between its extremes."""
    low, high = (np.ravel(arrays.dense(side)) for side in (table.min(axis=0), table.max(axis=0)))
    with np.errstate(invalid="ignore"):
        return np.maximum(-low, high), high - low
