"""A user's `data`: a pytree of arrays with a row for each term."""

from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from rrmd_jax._util import arrays, checks, indexes, precision, trees
from rrmd_jax.backend import platform
from rrmd_jax.objectives.sparse_rows import SparseMatrix
from rrmd_jax.objectives.streaming import HostArray, InPlace, is_host, is_small, streamed

_WRAPPERS = SparseMatrix, InPlace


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


def as_given(data: PyTree) -> PyTree:
    """An objective's `data` as arrays that a user might have passed."""

    def original(leaf: Any) -> Any:
        if isinstance(leaf, SparseMatrix):
            return trees.replace(leaf, rows=as_given(leaf.rows)).to_scipy()
        leaf = leaf.pages if isinstance(leaf, InPlace) else leaf
        return leaf.given if is_host(leaf) else leaf

    return jax.tree.map(original, data, is_leaf=_is_whole)


def stored(data: PyTree, stream: bool, weights: Any = None) -> PyTree:
    """`data`, checked, as JAX arrays, `SparseMatrix`es and what `streamed` makes."""
    if not isinstance(stream, bool | np.bool_):
        raise TypeError(f"stream must be a bool, got {stream!r}.")
    count_rows(data)

    def stays(array: Any) -> bool:
        return stream and not isinstance(array, jax.Array) and not is_small(array)

    def kept(name: str, array: Any) -> Any:
        if stays(array):
            return HostArray(name, array)
        return array if isinstance(array, jax.Array) else jnp.asarray(array)

    def store(name: str, leaf: Any) -> Any:
        if stays(leaf) and not arrays.is_sparse(leaf):
            return streamed(name, leaf)
        array = precision.fit_data(name, arrays.read(name, leaf, sparse=True, keys=True))
        if (row := _first_nan(array, weights)) is not None:
            raise ValueError(f"{name} has NaN in row {row}: drop that row or fill it in.")
        if not arrays.is_sparse(array):
            return kept(name, array)
        matrix = SparseMatrix.of(array)
        return trees.replace(matrix, rows=tuple(kept(name, part) for part in matrix.rows))

    return arrays.map_named(store, "data", data)


def on_device(name: str, tree: PyTree) -> PyTree:
    """The arrays of a pytree that has no rows, such as a model. Its other leaves stay."""

    def place(name: str, leaf: Any) -> Any:
        if not hasattr(type(leaf), "__array__") or isinstance(leaf, jax.Array):
            return leaf
        return jnp.asarray(precision.fit(name, arrays.read(name, leaf)))

    return arrays.map_named(place, name, tree)


def rows_of(data: PyTree) -> PyTree:
    """`data` with nothing but the leaves that have n rows."""
    return jax.tree.map(
        lambda a: a.rows if isinstance(a, _WRAPPERS) else a, data, is_leaf=_is_whole
    )


def for_loss(data: PyTree, rows: PyTree) -> PyTree:
    """Some of `rows_of(data)`, with the layouts of those that are sparse."""
    return with_rows(data, rows, (SparseMatrix,))


def with_rows(data: PyTree, rows: PyTree, kept: tuple = _WRAPPERS) -> PyTree:
    """`data` with other `rows_of` it."""

    def join(old: Any, new: Any) -> Any:
        return trees.replace(old, rows=new) if isinstance(old, kept) else new

    return jax.tree.map(join, data, rows, is_leaf=_is_whole)


def dense_shapes(data: PyTree, leading: tuple[int, ...] = ()) -> PyTree:
    """A row as the loss sees it, or several along `leading` axes."""

    def describe(leaf: Any) -> jax.ShapeDtypeStruct:
        if _is_sparse(leaf):
            return jax.ShapeDtypeStruct((*leading, leaf.layout.width), leaf.layout.values.dtype)
        leaf = rows_of(leaf)
        return jax.ShapeDtypeStruct((*leading, *leaf.shape[1:]), leaf.dtype)

    return jax.tree.map(describe, data, is_leaf=_is_whole)


def as_weights(weights: Any, shape: tuple[int, ...]) -> Float[Array | np.ndarray, "..."]:
    """A user's `weights`, checked, and divided by their mean in all the digits that they have."""
    weights = arrays.read("weights", weights, real=True)
    if weights.shape != shape:
        raise ValueError(f"weights must have shape {shape}, one for each row, got {weights.shape}.")
    if checks.is_traced(weights):
        weights = weights.astype(jnp.result_type(float))
        weights = jnp.where(weights < 0, jnp.nan, weights)
    else:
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
    weights = weights / weights.max()
    return weights / weights.mean()


def _is_sparse(leaf: Any) -> bool:
    return isinstance(leaf, SparseMatrix)


def _is_whole(leaf: Any) -> bool:
    return isinstance(leaf, _WRAPPERS) or is_host(leaf)


def _first_nan(array: Any, weights: Any) -> int | None:
    """The first row with a NaN, among those that count."""
    entries = array.data if arrays.is_sparse(array) else array
    if (
        checks.is_traced((entries, weights))
        or not eqx.is_inexact_array(entries)
        or not entries.size
    ):
        return None
    # On the host nothing has to be compiled, and the least entry is NaN if any is.
    entries = entries if isinstance(entries, np.ndarray) else platform.shareable(entries)
    with jax.core.eval_context(), np.errstate(invalid="ignore"):
        least = entries.min()
        if least == least:
            return None
        rows = np.flatnonzero((entries != entries).reshape(len(entries), -1).any(1))
    if arrays.is_sparse(array):
        rows = np.searchsorted(array.indptr, rows, "right") - 1
    return next((int(row) for row in rows if weights is None or weights[row]), None)
