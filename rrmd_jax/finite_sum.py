"""The objective: a mean of losses, one for each row of the data."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from rrmd_jax import checks, closures, trees

# What the intermediate values of a full pass may take, for each run.
_CHUNK_BYTES = 4 << 20
# Gathered rows that stay in a CPU core's own cache from the forward to the backward pass.
_CACHE_BYTES = 512 << 10
_PIECES_AT_ONCE = 4


class FiniteSum(eqx.Module):
    """The objective f(x) = (1/n) Σ loss(x, row_i).

    Matrix products in the loss run at full precision, unless `jax.default_matmul_precision` or
    their own `precision` says otherwise.

    Args:
        loss: A function of a pytree `x` and one row of the data, which returns a real scalar.
        data: A pytree of arrays, each with n rows along its first axis.

    Examples:
        >>> import jax.numpy as jnp, rrmd_jax as rr
        >>> f = rr.FiniteSum(lambda x, row: (x - row) ** 2, jnp.array([1.0, 3.0]))
        >>> f.size, float(f.value(0.0)), float(f.grad(0.0))
        (2, 5.0, -4.0)
    """

    loss: Callable[[PyTree, PyTree], Float[Array, ""]]
    data: PyTree

    def __init__(self, loss: Callable[[Any, Any], Any], data: PyTree) -> None:
        self.loss = closures.jittable("loss", loss, "x, row")
        count_rows(data)
        self.data = jax.tree.map_with_path(_as_array, data)
        for path, leaf in jax.tree.leaves_with_path(self.data):
            row = _first_nan(leaf) if eqx.is_inexact_array(leaf) else -1
            if not checks.is_traced(row) and row >= 0:
                raise ValueError(
                    f"data{jax.tree_util.keystr(path)} has NaN in row {row}: "
                    "drop that row or fill it in."
                )

    @property
    def size(self) -> int:
        """The number of rows, n."""
        return jax.tree.leaves(self.data)[0].shape[0]

    @jax.jit
    def value(self, x: PyTree) -> Float[Array, ""]:
        """f(x), taken in chunks of rows where a single pass would need much memory."""
        return self._over_chunks(self._total, as_float(x), self.size) / self.size

    @jax.jit
    def grad(self, x: PyTree) -> PyTree:
        """∇f(x). For complex x it points uphill: it is the conjugate of `jax.grad`'s."""
        total = self._over_chunks(self._total_grad, as_float(x), self.size)
        return jax.tree.map(lambda leaf: leaf / self.size, total)

    def _total(self, x: PyTree, batch: PyTree, keep: Bool[Array, " b"] | None) -> Float[Array, ""]:
        """The sum of the losses of the rows in `batch` that `keep` marks."""
        with jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest"):  # pyright: ignore[reportAttributeAccessIssue]
            losses = jax.vmap(lambda row: _real_scalar(self.loss(x, row)))(batch)
        return jnp.sum(losses, where=keep, dtype=jnp.promote_types(losses.dtype, jnp.float32))

    def _total_grad(self, x: PyTree, batch: PyTree, keep: Bool[Array, " b"] | None) -> PyTree:
        return jax.tree.map(jnp.conj, jax.grad(self._total)(x, batch, keep))

    def _batch_grad(
        self,
        x: PyTree,
        anchor: PyTree | None,
        rows: Int[Array, " b"] | slice,
        keep: Bool[Array, " b"] | None,
        stacked: bool = False,
    ) -> PyTree:
        """Σ ∇f_i(x) over some rows, less the same at `anchor` if there is one.

        `rows` is a vector of indices, or `slice(start, None, count)` for adjacent rows.
        `stacked` says that many runs share these rows under a `vmap`.
        """

        def whole(rows: Array | slice, keep: Array | None) -> PyTree:
            batch = self._take(rows)
            grad = self._total_grad(x, batch, keep)
            if anchor is None:
                return grad
            return jax.tree.map(jnp.subtract, grad, self._total_grad(anchor, batch, keep))

        size = rows.step if isinstance(rows, slice) else len(rows)
        row_bytes = max(1, trees.byte_size(self.data) // self.size)
        piece = math.gcd(size, 1 << (max(1, _CACHE_BYTES // row_bytes).bit_length() - 1))
        # Pieces pay off where reading the rows is the cost: for one run of a small model.
        bound_by_reading = not stacked and trees.byte_size(x) <= 2 * row_bytes
        if not bound_by_reading or piece < 4 or size * row_bytes <= _CACHE_BYTES:
            return whole(rows, keep)

        def part(start: Array) -> PyTree:
            cut = lambda vector: lax.dynamic_slice_in_dim(vector, start, piece)  # noqa: E731
            some = slice(rows.start + start, None, piece) if isinstance(rows, slice) else cut(rows)
            return whole(some, None if keep is None else cut(keep))

        def side_by_side(starts: Array) -> PyTree:
            # XLA gives the pieces to its threads, which it does not do within one product.
            return jax.tree.map(lambda leaf: leaf.sum(0), jax.vmap(part)(starts))

        starts = jnp.arange(0, size, piece, dtype=jnp.uint32)
        starts = starts.reshape(-1, math.gcd(len(starts), _PIECES_AT_ONCE))
        return lax.platform_dependent(
            cpu=lambda: sum_over(side_by_side, starts, like=x), default=lambda: whole(rows, keep)
        )

    def _take(self, rows: Int[Array, " b"] | slice) -> PyTree:
        if isinstance(rows, slice):
            return jax.tree.map(
                lambda leaf: lax.dynamic_slice_in_dim(leaf, rows.start, rows.step), self.data
            )
        return jax.tree.map(lambda leaf: leaf.at[rows].get(mode="promise_in_bounds"), self.data)

    def _over_chunks(self, total: Callable, x: PyTree, count: int | Array) -> PyTree:
        """The sum of `total(x, chunk, keep)` over the first `count` rows."""
        n, size = self.size, self._chunk_size(total, x)
        if size == n:
            return total(x, self.data, None if isinstance(count, int) else jnp.arange(n) < count)

        def part(first_new: Array) -> PyTree:
            # The last chunk moves back to keep its size, and leaves out the rows seen before.
            start = jnp.minimum(first_new, n - size)
            rows = start + jnp.arange(size)
            keep = (rows >= first_new) & (rows < count)
            return total(x, self._take(slice(start, None, size)), keep)

        starts = jnp.arange(0, n, size)
        return sum_over(part, starts, like=jax.eval_shape(part, starts[0]))

    def _chunk_size(self, total: Callable, x: PyTree) -> int:
        """As many rows as keep the intermediate values of `total` within the budget."""

        def footprint(size: int) -> int:
            batch = jax.tree.map(
                lambda leaf: jax.ShapeDtypeStruct((size, *leaf.shape[1:]), leaf.dtype), self.data
            )
            return _intermediate_bytes(jax.make_jaxpr(total)(x, batch, None).jaxpr)

        if self.size <= 16:
            return self.size
        per_row = max(1, footprint(3) - footprint(2))
        budget = max(_CHUNK_BYTES, 4 * trees.byte_size(x))
        if self.size * per_row <= budget:
            return self.size
        # A chunk, unlike the whole, is copied out of the data.
        return max(8, budget // (per_row + trees.byte_size(self.data) // self.size))


def sum_over(part: Callable, inputs: Array, *, like: PyTree) -> PyTree:
    """Σ part(input), one term at a time; `like` has the shapes of a term."""
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)
    return lax.scan(lambda total, one: (trees.add(total, part(one)), None), zeros, inputs)[0]


def count_rows(data: PyTree) -> int:
    """The number of rows that all leaves of `data` share."""
    lengths = {}
    for path, leaf in jax.tree.leaves_with_path(data):
        name = f"data{jax.tree_util.keystr(path)}"
        if hasattr(leaf, "tocsr"):
            raise TypeError(f"{name} is a sparse matrix: pass a dense array, or use rr.problems.")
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
    return next(iter(lengths.values()))


def as_float(x: PyTree, name: str = "x") -> PyTree:
    """`x` with floating leaves of at least single precision."""

    def convert(path: tuple, leaf: Any) -> Array:
        if not eqx.is_array_like(leaf):
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} is a {type(leaf).__name__}, not an array: "
                "split such leaves off with eqx.partition, and eqx.combine them in the loss."
            )
        dtype = jnp.result_type(leaf)
        dtype = dtype if jnp.issubdtype(dtype, jnp.inexact) else jnp.result_type(float)
        return jnp.asarray(leaf, jnp.promote_types(dtype, jnp.float32))

    return jax.tree.map_with_path(convert, x)


def _as_array(path: tuple, leaf: Any) -> Array:
    name = f"data{jax.tree_util.keystr(path)}"
    if isinstance(leaf, jax.Array):
        return leaf
    if np.ma.is_masked(leaf):
        raise ValueError(f"{name} has masked entries: drop their rows or fill them in.")
    leaf = np.asarray(leaf)
    if leaf.dtype.kind in "OSUTMm":
        raise TypeError(f"{name} must hold numbers, got dtype {leaf.dtype}: encode it first.")
    if leaf.dtype.kind in "iu" and leaf.size:
        limits = np.iinfo(jax.dtypes.canonicalize_dtype(leaf.dtype))
        if leaf.min() < limits.min or leaf.max() > limits.max:
            raise ValueError(
                f"{name} has integers that {limits.dtype} cannot hold: convert it to float, "
                "or enable jax_enable_x64."
            )
    return jnp.asarray(leaf)


def _real_scalar(loss: Any) -> Float[Array, ""]:
    if not eqx.is_array_like(loss):
        raise TypeError(f"loss must return one scalar for a row, got a {type(loss).__name__}.")
    loss = jnp.asarray(loss)
    if loss.shape:
        raise ValueError(
            f"loss must return a scalar for one row, got shape {loss.shape}: sum or squeeze it."
        )
    if not jnp.issubdtype(loss.dtype, jnp.floating):
        raise TypeError(f"loss must return a real floating scalar, got {loss.dtype}.")
    return loss


@jax.jit
def _first_nan(leaf: Array) -> Int[Array, ""]:
    bad = jnp.isnan(leaf).any(tuple(range(1, leaf.ndim)))
    return jnp.where(bad.any(), jnp.argmax(bad), -1)


def _intermediate_bytes(jaxpr: jax.extend.core.Jaxpr) -> int:
    shapes = (var.aval for equation in jaxpr.eqns for var in equation.outvars)
    own = trees.byte_size([shape for shape in shapes if isinstance(shape, jax.core.ShapedArray)])
    return own + sum(map(_intermediate_bytes, jax.extend.core.subjaxprs(jaxpr)))
