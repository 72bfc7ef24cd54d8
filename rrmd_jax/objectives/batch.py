"""Some rows of an objective, each with its weight."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from rrmd_jax._util import arrays, checks, points


class Batch(eqx.Module):
    """The rows of one step. `f.grad(x, batch)` is Σ weights_i ∇f_i(x), and `f.value` is alike.

    All batches of an epoch have one length B. A short last one repeats a row, with weight 0.
    """

    where: Int[Array, " b"] | Int[Array, ""]  # the rows, or the first of adjacent ones
    count: Int[Array, ""] | None  # None if no batch is short
    factors: Float[Array, " b"] | None
    scale: Float[ArrayLike, ""]  # 1/B, or NaN if a row does not exist
    size: int = eqx.field(static=True)
    least: int = eqx.field(static=True, default=0)  # the count of the epoch's short batch
    fetched: dict[str, Array] | None = None  # its rows of streamed arrays, if they have come

    @property
    def rows(self) -> Int[Array, " b"]:
        """The indices of the rows."""
        if self.where.ndim > jnp.ndim(self.scale):
            return self.where
        return self.where[..., None] + self._places().astype(jnp.uint32)

    @property
    def weights(self) -> Float[Array, " b"]:
        """1/B for each row, times the order's weight if it gives one, and 0 for the padding."""
        scales = jnp.repeat(jnp.asarray(self.scale, float)[..., None], self.size, -1)
        return scales if self.mask is None else scales * self.mask

    @property
    def share(self) -> Float[ArrayLike, ""]:
        """The batch's own rows over B: 1, or less for a short batch.

        A term that belongs to every row, such as a full gradient, is to be multiplied by it.
        """
        return 1.0 if self.count is None else self.count.astype(float) / self.size

    @property
    def mask(self) -> Array | None:
        # The weights without their common scale: None, booleans or floats.
        if self.count is None:
            return self.factors
        keep = self._places() < self.count[..., None]
        return keep if self.factors is None else keep * self.factors

    def _places(self) -> Int[Array, " b"]:
        return jnp.broadcast_to(jnp.arange(self.size), (*jnp.shape(self.scale), self.size))

    def __iter__(self) -> Iterator["Batch"]:
        """The batches of an epoch one by one, for a loop in Python."""
        if not jnp.ndim(self.scale):
            raise TypeError("This is a single batch: its indices are batch.rows.")
        count = jnp.shape(self.scale)[0]
        return (jax.tree.map(lambda leaf, i=i: leaf[i], self) for i in range(count))

    def sum(self, per_row: PyTree) -> PyTree:
        """Σ weights_i · per_row_i, for a pytree with a row along each leaf's first axis."""

        def weigh(leaf: Array) -> Array:
            weights = self.weights.astype(jnp.result_type(leaf.real.dtype, 1.0))
            return jnp.sum(jnp.expand_dims(weights, range(1, leaf.ndim)) * leaf, axis=0)

        return jax.tree.map(weigh, points.read("per_row", per_row))

    def take(self, data: PyTree) -> PyTree:
        """The batch's rows of any pytree with n rows along each leaf's first axis."""
        if self.where.ndim:
            return jax.tree.map(lambda a: a.at[self.where].get(mode="promise_in_bounds"), data)
        return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, self.where, self.size), data)


def piece_of(batch: Batch, start: Array, size: int) -> Batch:
    def part(vector: Array | None) -> Any:
        return None if vector is None else lax.dynamic_slice_in_dim(vector, start, size)

    where = part(batch.where) if batch.where.ndim else batch.where + start
    count = None if batch.count is None else batch.count - start.astype(jnp.int32)
    fetched = jax.tree.map(part, batch.fetched)
    return Batch(where, count, part(batch.factors), batch.scale, size, fetched=fetched)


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
