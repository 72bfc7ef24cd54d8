"""The objective: a mean of losses, one for each row of the data."""

import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from rrmd_jax._util import functions, trees
from rrmd_jax.backend import chunks, platform
from rrmd_jax.objectives.batch import Batch, piece_of
from rrmd_jax.objectives.data import on_device
from rrmd_jax.objectives.objective import Objective, Quantity


class FiniteSum(Objective):
    """The objective f(x) = (1/n) Σ loss(x, row_i).

    Matrix products in the loss run at full precision, unless `jax.default_matmul_precision` or
    their own `precision` says otherwise.

    A new `FiniteSum` takes the loss as it is now, with all that it reads, and shares compiled
    programs with an earlier one only if the loss still traces to the same. So after changing a
    helper or a setting, build a new one.

    Args:
        loss: A function of a pytree `x` and one row of the data, which returns a real scalar.
        data: A pytree of [arrays](arrays.md), each with n rows along its first axis.

    Examples:
        >>> import jax.numpy as jnp, rrmd_jax as rr
        >>> f = rr.FiniteSum(lambda x, row: (x - row) ** 2, jnp.array([1.0, 3.0]))
        >>> f.size, float(f.value(0.0)), float(f.grad(0.0))
        (2, 5.0, -4.0)
    """

    loss: Callable[[PyTree, PyTree], Float[Array, ""]]
    data: PyTree
    # Whether many runs share each batch under a `vmap`, and how many may share a device's memory.
    _stacked: bool = eqx.field(default=False, static=True, init=False, repr=False)
    _runs: int = eqx.field(default=1, static=True, init=False, repr=False)
    _floor: Float[Array, ""] | None = eqx.field(default=None, init=False, repr=False)

    def __init__(self, loss: Callable[[Any, Any], Any], data: PyTree) -> None:
        self.data = on_device(data)
        row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), self.data)
        self.loss = functions.jittable("loss", loss, "x, row", like=row)

    @property
    def size(self) -> int:
        """The number of rows, n."""
        return jax.tree.leaves(self.data)[0].shape[0]

    def sum_all(self, quantity: Quantity, x: PyTree, count: Array | None = None) -> PyTree:
        # Over the first `count` rows, and in chunks where a single pass would need much memory.
        cost = chunks.row_cost(lambda x, rows: self._sum(quantity, x, rows, None), x, self.data)
        summed = functools.partial(self._sum_in_chunks, quantity, x, count)
        return chunks.in_chunks(summed, cost, x, self.data, self._runs)

    def _sum_in_chunks(
        self, quantity: Quantity, x: PyTree, count: Array | None, size: int
    ) -> PyTree:
        n = self.size
        if size == n:
            return self._sum(
                quantity, x, self.data, None if count is None else jnp.arange(n) < count
            )

        def part(first_new: Array) -> PyTree:
            # The last chunk moves back to keep its size, and leaves out the rows seen before.
            start = jnp.minimum(first_new, n - size)
            rows = start + jnp.arange(size)
            keep = (rows >= first_new) & (rows < (n if count is None else count))
            return self._sum(quantity, x, Batch(start, None, None, 1.0, size).take(self.data), keep)

        starts = jnp.arange(0, n, size)
        return chunks.sum_over(part, starts, like=jax.eval_shape(part, starts[0]))

    def sum_batch(self, quantity: Quantity, x: PyTree, batch: Batch) -> PyTree:
        def over(some: Batch) -> PyTree:
            return self._sum(quantity, x, some.take(self.data), some.mask)

        if self._stacked:
            return over(batch)
        return chunks.in_pieces(
            lambda: over(batch),
            lambda start, size: over(piece_of(batch, start, size)),
            batch.size,
            x,
            self.data,
        )

    def for_each(self, quantity: Quantity, x: PyTree, batch: Batch) -> PyTree:
        each = jax.vmap(lambda row: quantity(lambda x: self._loss(x, row), x))
        with platform.full_precision():
            return each(batch.take(self.data))

    def points_at_once(self, x: PyTree) -> int:
        def value(x: PyTree, rows: PyTree) -> Array:
            return self._sum(lambda total, x: total(x), x, rows, None)

        return 1 if self.overridden() else chunks.points_at_once(value, x, self.data)

    def shared_by(self, runs: int) -> Self:
        return trees.replace(self, _runs=self._runs * runs)

    def for_stacked_runs(self) -> Self:
        return trees.replace(self, _stacked=True)

    def with_floor(self, power: Float[Array, ""]) -> Self:
        return trees.replace(self, _floor=power)

    def _sum(self, quantity: Quantity, x: PyTree, rows: PyTree, mask: Array | None) -> PyTree:
        def total(x: PyTree, axis: tuple[()] | None = None) -> Array:
            # Over no axis, it gives each row's term.
            losses = jax.vmap(lambda row: self._loss(x, row))(rows)
            losses = losses.astype(jnp.promote_types(losses.dtype, jnp.float32))
            if mask is None or mask.dtype == bool:
                return jnp.sum(losses, axis, where=mask)
            return jnp.sum(mask.astype(losses.dtype) * losses, axis, where=mask != 0)

        # Around the derivatives too, since a `custom_vjp`'s backward pass is traced after the loss.
        with platform.full_precision():
            return quantity(total, x)

    def _loss(self, x: PyTree, row: PyTree) -> Float[Array, ""]:
        if (power := self._floor) is not None:
            x = jax.tree.map(lambda leaf: _lift(leaf, power), x)
        return _real_scalar(self.loss(x, row))


def _lift(leaf: Array, power: Array) -> Array:
    """`leaf`, with its least entries moved away from 0. The derivative stays 1."""
    if jnp.iscomplexobj(leaf):
        return leaf
    floor, fixed = jnp.finfo(leaf.dtype).tiny ** power.astype(leaf.dtype), lax.stop_gradient(leaf)
    return jnp.where(jnp.abs(leaf) < floor, jnp.copysign(floor, fixed) + (leaf - fixed), leaf)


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
