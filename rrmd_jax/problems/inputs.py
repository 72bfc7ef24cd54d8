"""Checks of a problem's data. Those that need values pass over traced ones."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rrmd_jax._util import arrays, checks, indexes, precision
from rrmd_jax.rows import weights as row_weights


def numbers(name: str, value: Any, *, complex_ok: bool = False, sparse: bool = False) -> Any:
    """`value` as finite floats, unrounded: a NumPy array, a tracer, or if `sparse` a CSR array."""
    array = arrays.read(name, value, sparse=sparse, real=not complex_ok)
    if not arrays.is_sparse(array) and not checks.is_traced(array):
        array = np.asarray(array)
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        array = precision.as_floats(array)
    elif array.dtype.itemsize < 4:
        array = array.astype(np.float32)
    if arrays.is_sparse(array):
        array.sum_duplicates()  # pyright: ignore[reportAttributeAccessIssue]
        array.eliminate_zeros()  # pyright: ignore[reportAttributeAccessIssue]
    require(name, array, np.isfinite, "is not finite: fill it in or drop its row")
    return array


def matrix(name: str, value: Any, *, complex_ok: bool = False) -> Any:
    """`numbers`, with at least one row and one column. A sparse matrix stays sparse."""
    array = numbers(name, value, complex_ok=complex_ok, sparse=True)
    if array.ndim != 2 or 0 in array.shape:
        raise ValueError(
            f"{name} must be a matrix with at least one row and one column, got shape "
            f"{array.shape}. For a batch of problems, use jax.vmap."
        )
    return array


def shaped(name: str, value: Any, shape: tuple[int, ...], *, complex_ok: bool = False) -> Any:
    """`numbers`, dense and of the given shape. A single row or column will do for a vector."""
    array = numbers(name, value, complex_ok=complex_ok, sparse=True)
    _require_shape(name, array, shape)
    return arrays.dense(array).reshape(shape)


def _require_shape(name: str, array: Any, shape: tuple[int, ...]) -> None:
    if len(shape) != 1 and array.shape != shape:
        raise ValueError(f"{name} must have shape {shape} to match A, got {array.shape}.")
    if len(shape) == 1 and array.shape not in {shape, (*shape, 1), (1, *shape)}:
        raise ValueError(
            f"{name} must be a vector of length {shape[0]} to match the matrix, got shape "
            f"{array.shape}. For a batch of problems, use jax.vmap."
        )


def weights(value: Any, shape: tuple[int, ...]) -> Any:
    """None, or a weight with mean 1 for each measurement. A view's own goes to all of its."""
    if value is None:
        return None
    array = arrays.read("weights", value, real=True)
    if array.shape == shape[:1]:
        array = array.reshape(-1, *(1,) * len(shape[1:])) * np.ones(shape, bool)
    _require_shape("weights", array, shape)
    return row_weights.read(array.reshape(shape), shape)


def measured(name: str, value: Any, shape: tuple[int, ...], weights: Any, blank: Any = 0) -> Any:
    """`shaped`, with `blank` wherever the weight is 0. None stands for the heaviest entry."""
    if weights is None:
        return shaped(name, value, shape)
    array = arrays.read(name, value, real=True)
    _require_shape(name, array, shape)
    array, unused, xp = array.reshape(shape), weights == 0, jnp if checks.is_traced(array) else np
    if checks.is_traced(weights):  # The derivative by a weight of 0 needs what stands there.
        if xp is np and np.isfinite(array).all():
            return shaped(name, array, shape)
        unused, xp = unused & ~jnp.isfinite(array), jnp
    blank = xp.ravel(array)[weights.argmax()] if blank is None else blank
    return shaped(name, xp.where(unused, blank, array), shape)


def require_same_rows(**named: Any) -> None:
    """Compare the pandas labels of a matrix's rows with those of the vectors after it."""
    (name, table), *vectors = named.items()
    indexes.require_aligned({name: table} | {n: indexes.as_vector(one) for n, one in vectors})


def require(name: str, array: Any, holds: Callable[[np.ndarray], Any], problem: str) -> None:
    """Raise for the first entry that fails a test. A sparse matrix's zeros are not tested."""
    if checks.is_traced(array):
        return
    entries = array.data if arrays.is_sparse(array) else np.asarray(array)
    passed = holds(entries)
    if np.all(passed):
        return
    first = int(np.argmin(passed))
    if arrays.is_sparse(array):
        index = [axis[first] for axis in array.tocoo().coords]
    else:
        index = np.unravel_index(first, array.shape)
    raise ValueError(f"{arrays.entry(name, index)} = {entries.flat[first]:.6g} {problem}.")


def require_nonnegative(name: str, array: Any, reason: str) -> None:
    require(name, array, lambda entries: entries >= 0, f"is negative: {reason}")


def first_row(bad: Any) -> int | None:
    """The first row that is marked, if there is one and the marks are known."""
    return None if checks.is_traced(bad) or not np.any(bad) else int(np.argmax(bad))


def require_in_range(scales: Any, names: str) -> None:
    """Raise if what was derived from the data has left the range of its precision."""
    if checks.is_traced(scales):
        return
    for scale in map(np.asarray, jax.tree.leaves(scales)):
        if not np.all(np.isfinite(scale) & (scale > 0)):
            raise ValueError(
                f"The numbers in {names} are too large or too small for {scale.dtype}: change "
                "their units" + (", or enable jax_enable_x64." if scale.itemsize < 8 else ".")
            )
