"""A user's `data`: a pytree of arrays with a row for each term."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from rrmd_jax._util import arrays, checks, indexes, precision
from rrmd_jax.backend import memory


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
    array = array if isinstance(array, jax.Array) else jnp.asarray(array)
    row = _first_nan(array) if eqx.is_inexact_array(array) else -1
    if not checks.is_traced(row) and row >= 0:
        raise ValueError(f"{name} has NaN in row {row}: drop that row or fill it in.")
    return array


@jax.jit
def _first_nan(leaf: Array) -> Int[Array, ""]:
    bad = jnp.isnan(leaf).any(tuple(range(1, leaf.ndim)))
    return jnp.where(bad.any(), jnp.argmax(bad), -1)
