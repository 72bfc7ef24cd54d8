"""A user's `data`: a pytree of arrays with a row for each term."""

from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from rrmd_jax._util import arrays, checks, indexes, precision
from rrmd_jax.backend import memory, platform


def count_rows(data: PyTree) -> int:
    """The number of rows that all arrays of `data` share. None of them is read."""
    leaves, lengths = arrays.named_leaves("data", data), {}
    for name, leaf in leaves.items():
        if not np.shape(leaf):
            raise ValueError(
                f"{name} has no rows: each leaf of data must be an array with one row a term. "
                "Wrap lists in jnp.asarray, and keep constants in the loss."
            )
        lengths[name] = np.shape(leaf)[0]
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"Every leaf of data needs the same number of rows, but {found}.")
    if not any(lengths.values()):
        raise ValueError("data has no rows: give arrays with at least one.")
    indexes.require_aligned(leaves)
    return next(iter(lengths.values()))


def on_device(data: PyTree) -> PyTree:
    """`data`, checked, as dense JAX arrays."""
    count_rows(data)
    return arrays.map_named(_place, "data", data)


def _place(name: str, leaf: Any) -> Array:
    array = precision.fit_data(name, arrays.read(name, leaf, sparse=True, keys=True))
    if arrays.is_sparse(array):
        # One copy is on the host, and one on the device.
        if lack := memory.shortage(2 * np.prod(array.shape, dtype=float) * array.dtype.itemsize):
            raise ValueError(
                f"{name} is a sparse matrix, which FiniteSum makes dense, and that {lack}. "
                "Use rr.problems, or give each row's columns and values as two arrays."
            )
        array = array.toarray()
    if eqx.is_inexact_array(array) and (row := _first_nan(array)) is not None:
        raise ValueError(f"{name} has NaN in row {row}: drop that row or fill it in.")
    return array if isinstance(array, jax.Array) else jnp.asarray(array)


def _first_nan(array: Any) -> int | None:
    if checks.is_traced(array) or not array.size:
        return None
    # On the host nothing has to be compiled, and the least entry is NaN if any is.
    array = array if isinstance(array, np.ndarray) else platform.shareable(array)
    with jax.core.eval_context(), np.errstate(invalid="ignore"):
        least = array.min()
        if least == least:
            return None
        return int((array != array).reshape(len(array), -1).any(1).argmax())
