"""The objective: a mean of losses, one for each row of the data."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from rrmd_jax._util import arrays, checks, functions, indexes, tracing, trees
from rrmd_jax.backend import chunks, convolutions, platform
from rrmd_jax.objectives import data as stored_data
from rrmd_jax.objectives import sparse_loss, streaming
from rrmd_jax.objectives.batch import Batch, piece_of
from rrmd_jax.objectives.objective import Quantity
from rrmd_jax.objectives.over_rows import OverRows, real_scalar
from rrmd_jax.objectives.row_unknowns import RowUnknowns


class RowTable(NamedTuple):
    data: PyTree
    weights: Float[Array, " n"] | None  # with mean 1
    numbers: Int[Array, " n"] | None  # 0, 1, …, if unknowns belong to the rows


class _Options(eqx.Module):
    """These are no fields of `FiniteSum`, so that a user's subclass can have its own so named."""

    weights: Float[Array, " n"] | None = None
    stand_in: PyTree = None  # the heaviest row, if a weight may be 0
    traced_weights: bool = eqx.field(default=False, static=True)
    penalty: Callable | None = None
    args: trees.Frozen | None = None
    unknowns: RowUnknowns | None = None
    numbers: Int[Array, " n"] | None = None


class FiniteSum(OverRows):
    """The objective f(x) = Σ w_i loss(x, row_i) / Σ w_i + penalty(x).

    It is the mean of the n terms f_i(x) = (w_i / mean w) loss(x, row_i) + penalty(x).

    Matrix products in the loss run at full precision, unless `jax.default_matmul_precision` or
    their own `precision` says otherwise.

    A new `FiniteSum` takes the loss as it is now, with all that it reads, and shares compiled
    programs with an earlier one only if the loss still traces to the same. So after changing a
    helper or a setting, build a new one.

    Args:
        loss: A function of a pytree `x` and one row of the data, which returns a real scalar.
        data: A pytree of [arrays](arrays.md), each with n rows along its first axis. A sparse
            matrix [stays sparse](large_data.md#sparse-rows).
        weights: How often each row counts, or any multiple of that. A row of weight 0 is left out,
            even if it holds NaN. The default is once.
        penalty: A smooth function of x. It is evaluated once for a batch.
        args: A pytree that the loss needs, such as a frozen model. With it, the loss is called as
            `loss(x, row, args)`. Its arrays are arguments of the compiled programs, not constants.
        stream: Whether the data [stays on the host or on its disk](large_data.md#streaming).
        per_row: For [unknowns that belong to rows](large_data.md#unknowns-that-belong-to-rows), a
            pytree laid out like x, with True for them and False for the others. The loss gets only
            its own row's slice of them, and the penalty gets None in their place.

    Examples:
        >>> import jax.numpy as jnp, rrmd_jax as rr
        >>> f = rr.FiniteSum(lambda x, row: (x - row) ** 2, jnp.array([1.0, 3.0]))
        >>> f.size, float(f.value(0.0)), float(f.grad(0.0))
        (2, 5.0, -4.0)
        >>> f = rr.FiniteSum(f.loss, f.data, weights=[3, 1], penalty=lambda x: x + 10)
        >>> float(f.value(0.0)), float(f.grad(0.0))
        (13.0, -2.0)
    """

    _options: _Options = eqx.field(default=_Options(), repr=False)
    # Whether many runs share each batch under a `vmap`, and how many may share a device's memory.
    _stacked: bool = eqx.field(default=False, static=True, init=False, repr=False)
    _runs: int = eqx.field(default=1, static=True, init=False, repr=False)

    def __init__(
        self,
        loss: Callable[..., Any],
        data: PyTree,
        *,
        weights: ArrayLike | None = None,
        penalty: Callable[[Any], Any] | None = None,
        args: PyTree = None,
        stream: bool = False,
        per_row: PyTree = None,
        _options: Any = None,  # What `dataclasses.replace` hands on.
    ) -> None:
        data, options = stored_data.as_given(data), _options or _Options()
        n, shares = stored_data.count_rows(data), options.weights
        if indexes.is_pandas(weights):
            indexes.require_aligned(arrays.named_leaves("data", data) | {"weights": weights})
        if weights is not None or shares is not None:
            shares = stored_data.as_weights(shares if weights is None else weights, (n,))
        self.data = stored_data.stored(data, stream, shares)
        if shares is not None:
            options = _weighted(options, stored_data.rows_of(self.data), shares)
        if penalty is not None:
            options = trees.replace(options, penalty=functions.jittable("penalty", penalty, "x"))
        if args is not None:
            options = trees.replace(options, args=trees.Frozen(stored_data.on_device("args", args)))
        if per_row is not None:
            options = trees.replace(options, unknowns=RowUnknowns(per_row, n))
        if options.unknowns is not None:
            unknowns, numbers = trees.replace(options.unknowns, size=n), np.arange(n, dtype="u4")
            options = trees.replace(options, unknowns=unknowns, numbers=jnp.asarray(numbers))
        self._options = options
        like = stored_data.dense_shapes(self.data), tracing.abstract(options.args)
        parameters = "x, row" if options.args is None else "x, row, args"
        self.loss = functions.jittable("loss", loss, parameters, like=like)

    @property
    def row_table(self) -> RowTable:
        return RowTable(super().row_table, self._options.weights, self._options.numbers)

    def with_table(self, table: RowTable) -> Self:
        options = trees.replace(self._options, weights=table.weights, numbers=table.numbers)
        return trees.replace(super().with_table(table.data), _options=options)

    @property
    def row_unknowns(self) -> RowUnknowns | None:
        return self._options.unknowns

    def in_window(self, rows: Int[Array, " b"]) -> Self:
        unknowns = trees.replace(self.row_unknowns, window=rows)
        return trees.replace(self, _options=trees.replace(self._options, unknowns=unknowns))

    def sum_all(self, quantity: Quantity, x: PyTree, count: Array | None = None) -> PyTree:
        # Over the first `count` rows, and in chunks where a single pass would need much memory.
        if self.row_unknowns is not None and self.row_unknowns.window is not None:
            raise ValueError("With per_row, a step has only its batch's unknowns, not all of x.")
        shapes, most = self.table_shapes, streaming.block_rows(self.row_table)
        cost = chunks.row_cost(lambda x, rows: self._sum(quantity, x, rows, None), x, shapes)

        def summed(size: int) -> PyTree:
            return self._sum_in_chunks(quantity, x, count, int(min(size, most)))

        total = chunks.in_chunks(summed, cost, x, self.row_table, self.size, self._runs)
        rows = self.size if count is None else jnp.clip(count, 0, self.size)
        return self._with_penalty(quantity, x, total, rows)

    def _sum_in_chunks(
        self, quantity: Quantity, x: PyTree, count: Array | None, size: int
    ) -> PyTree:
        n, table = self.size, self.row_table
        if size == n and not self.is_fetched:
            return self._sum(quantity, x, table, None if count is None else jnp.arange(n) < count)

        def chunk(first_new: Array) -> Batch:
            # The last chunk moves back to keep its size, and leaves out the rows seen before.
            return Batch(jnp.minimum(first_new, n - size), None, None, 1.0, size)

        def part(first_new: Array) -> PyTree:
            now = chunk(first_new)
            rows = now.where + jnp.arange(size)
            keep = (rows >= first_new) & (rows < (n if count is None else count))
            return self._sum(quantity, x, streaming.take(table, now, chunk(first_new + size)), keep)

        starts = jnp.arange(0, n, size)
        return chunks.sum_over(part, starts, like=jax.eval_shape(part, starts[0]))

    def sum_batch(self, quantity: Quantity, x: PyTree, batch: Batch) -> PyTree:
        def over(some: Batch) -> PyTree:
            return self._sum(quantity, x, streaming.take(self.row_table, some), some.mask)

        if self._stacked or (self.is_fetched and not batch.fetched):
            total = over(batch)
        else:
            total = chunks.in_pieces(
                lambda: over(batch),
                lambda start, size: over(piece_of(batch, start, size)),
                batch.size,
                x,
                self.table_shapes,
            )
        return self._with_penalty(
            quantity, x, total, batch.size if batch.mask is None else batch.mask.sum()
        )

    def for_each(self, quantity: Quantity, x: PyTree, batch: Batch) -> PyTree:
        def one(row: RowTable) -> PyTree:
            return self._with_penalty(quantity, x, quantity(lambda x: self._term(x, row), x), 1)

        with platform.full_precision():
            return jax.vmap(one)(streaming.take(self.row_table, batch))

    def points_at_once(self, x: PyTree) -> int:
        def value(x: PyTree, rows: RowTable) -> Array:
            return self._sum(lambda total, x: total(x), x, rows, None)

        return 1 if self.overridden() else chunks.points_at_once(value, x, self.table_shapes)

    def shared_by(self, runs: int) -> Self:
        return trees.replace(self, _runs=self._runs * runs)

    def for_stacked_runs(self) -> Self:
        return trees.replace(self, _stacked=True)

    def loss_calls(self, x: PyTree, batch_size: int | None) -> dict[str, tuple]:
        loss, row = functions.unwrap(self.loss), stored_data.dense_shapes(self.data)
        seen = jax.eval_shape(lambda x: self._seen(x, jnp.uint32(0)), x)
        found: dict[str, tuple] = {"loss": (loss, seen, row)}
        if (args := self._options.args) is not None:
            found["loss"] = (lambda x, row, args: loss(x, row, args.thaw())), seen, row, args
        if self._options.penalty is not None:
            found["penalty"] = functions.unwrap(self._options.penalty), self._shared(x)
        return found

    def fixed_arrays(self) -> dict[str, PyTree]:
        return {"weights": self._options.weights, "args": self._options.args}

    def _sum(self, quantity: Quantity, x: PyTree, rows: RowTable, mask: Array | None) -> PyTree:
        def total(x: PyTree, axis: tuple[()] | None = None) -> Array:
            # Over no axis, it gives each row's term.
            losses = jax.vmap(functools.partial(self._term, x))(rows)
            if mask is None or mask.dtype == bool:
                return jnp.sum(losses, axis, where=mask)
            return jnp.sum(mask.astype(losses.dtype) * losses, axis, where=mask != 0)

        # Around the derivatives too, since a `custom_vjp`'s backward pass is traced after the loss.
        with platform.full_precision():
            return convolutions.in_usual_order(lambda: quantity(total, x))

    def _with_penalty(self, quantity: Quantity, x: PyTree, total: PyTree, rows: Any) -> PyTree:
        """`total`, with the penalty of so many rows."""
        if (penalty := self._options.penalty) is None:
            return total

        def as_a_row(x: PyTree, axis: tuple[()] | None = None) -> Array:
            try:
                value = penalty(self.above_floor(self._shared(x)))
            except (TypeError, AttributeError) as error:
                if self.row_unknowns is not None:
                    error.add_note(
                        "The penalty gets None for the per_row parts of x: penalise those in loss."
                    )
                raise
            return real_scalar(value, "penalty", "x")[None].sum(axis)

        with platform.full_precision():
            return trees.add(total, trees.scale(rows, quantity(as_a_row, x)))

    def _seen(self, x: PyTree, number: Any) -> PyTree:
        return self.above_floor(
            x if self.row_unknowns is None else self.row_unknowns.of_row(x, number)
        )

    def _shared(self, x: PyTree) -> PyTree:
        return x if self.row_unknowns is None else self.row_unknowns.shared(x)

    def _term(self, x: PyTree, row: RowTable) -> Float[Array, ""]:
        """The row's loss times its weight."""
        if row.weights is None:
            return self._loss(x, row)
        if self._options.stand_in is not None:
            # A weight of 0 would not keep a NaN out of the gradient, so another row stands in.
            own = row.weights != 0
            if self._options.traced_weights:  # The derivative by a weight needs the row itself.
                own |= trees.all_finite(
                    (self._loss(*trees.held((x, row))), trees.raw_keys(row.data))
                )
            row = row._replace(data=trees.select(own, row.data, self._options.stand_in))
        loss = self._loss(x, row)
        return row.weights.astype(loss.dtype) * loss  # pyright: ignore[reportOptionalMemberAccess]

    def _loss(self, x: PyTree, row: RowTable) -> Float[Array, ""]:
        x, frozen = self._seen(x, row.numbers), self._options.args
        args = () if frozen is None else (frozen.thaw(),)
        return sparse_loss.call(
            lambda row: real_scalar(self.loss(x, row, *args), "loss", "one row"),
            stored_data.for_loss(self.data, row.data),
        )


def _weighted(options: _Options, rows: PyTree, shares: Any) -> _Options:
    traced, stand_in = checks.is_traced(shares), None
    if traced or not np.all(shares):
        heaviest = Batch(jnp.asarray(shares.argmax(), jnp.uint32), None, None, 1.0, 1)
        stand_in = jax.tree.map(lambda leaf: leaf[0], streaming.take(rows, heaviest))
    weights = jnp.asarray(shares, float)
    return trees.replace(options, weights=weights, stand_in=stand_in, traced_weights=traced)
