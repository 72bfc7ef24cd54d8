"""A user's row numbers as `Batch`es."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from rrmd_jax._util import arrays, checks
from rrmd_jax.rows.batch import Batch


def cut(rows: Any, n: int, size: int, factors: Any = None) -> Batch:
    """Batches of some of n rows, stacked along a first axis. None is all rows, as they lie."""
    total = n if rows is None else len(rows := _as_rows(rows, n))
    size = min(size, total)
    starts = jnp.arange(0, total, size, dtype=jnp.uint32)
    if rows is None and not total % size and factors is None:
        return Batch(starts, None, None, jnp.full(len(starts), 1 / size), size)
    rows = jnp.arange(n) if rows is None else jnp.asarray(rows)
    if factors is not None and jnp.shape(factors) != rows.shape:
        raise ValueError(f"weights must have shape {rows.shape}, got {jnp.shape(factors)}.")

    # Padding repeats a row of the same batch, so it cannot bring in a NaN that the batch lacks.
    def pad(vector: Array) -> Array:
        return jnp.pad(vector, (0, -total % size), mode="edge").reshape(-1, size)

    exist = jnp.all((rows >= 0) & (rows < n))
    return Batch(
        pad(rows.astype(jnp.uint32)),  # Unsigned indices spare every gather its wrap-around.
        jnp.minimum(total - starts, size).astype(jnp.int32) if total % size else None,
        None if factors is None else pad(jnp.asarray(factors, float)),
        jnp.full(len(starts), jnp.where(exist, 1 / size, jnp.nan)),
        size,
        total % size,
    )


def as_batch(rows: Any, n: int) -> Batch:
    """A user's `rows` as one batch."""
    if isinstance(rows, Batch):
        if jnp.ndim(rows.scale):
            raise ValueError("rows holds all batches of an epoch: go through them with lax.scan.")
        return rows
    rows = _as_rows(rows, n)
    return jax.tree.map(lambda leaf: leaf[0], cut(rows, n, len(rows)))


def _as_rows(rows: Any, n: int) -> Int[Array | np.ndarray, " b"]:
    rows = arrays.read("rows", rows)
    rows = rows if checks.is_traced(rows) else np.asarray(rows)
    if rows.ndim != 1 or not rows.size:
        raise ValueError(
            f"rows must be a vector of one or more indices, got shape {rows.shape}. "
            "For the single row i, pass i[None]."
        )
    if not jnp.issubdtype(rows.dtype, jnp.integer):
        raise TypeError(f"rows must be integers, got {rows.dtype}. For a mask, use np.flatnonzero.")
    if isinstance(rows, np.ndarray) and (bad := rows[(rows < 0) | (rows >= n)]).size:
        raise ValueError(f"rows must lie in 0 … {n - 1}, but one is {bad[0]}.")
    return rows
