"""The data's arrays side by side, and the ways through their rows."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree, UInt32

from rrmd_jax._util import trees
from rrmd_jax.backend import platform
from rrmd_jax.rows import blocks, chunks, stores
from rrmd_jax.rows.batch import Batch, adjacent, piece_of
from rrmd_jax.rows.chosen import Chosen, is_chosen
from rrmd_jax.rows.layouts import PagedLayout
from rrmd_jax.rows.streamed import Streamed


class Taken(NamedTuple):
    """Some rows of a table."""

    data: PyTree  # with `Chosen` rows for each array
    weights: Float[Array, " b"] | None
    numbers: UInt32[Array, " b"] | None
    mask: Array | None  # the batch's

    def map(self, function: Callable[[Chosen], PyTree]) -> PyTree:
        return jax.tree.map(function, self.data, is_leaf=is_chosen)

    def are_finite(self) -> Bool[Array, " b"]:
        return jnp.stack(jax.tree.leaves(self.map(Chosen.are_finite))).all(0)

    def or_stand_in(self, keep: Bool[Array, " b"]) -> "Taken":
        return self._replace(data=self.map(lambda rows: rows.or_stand_in(keep)))


# From some rows to a pytree that is a sum over them.
Summed = Callable[[Taken], PyTree]


class AbstractTable(eqx.Module):
    """All that an objective asks of its rows, wherever they lie."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of rows."""

    @abc.abstractmethod
    def total(self, summed: Summed, batch: Batch | None, x: PyTree, runs: int = 1) -> PyTree:
        """`summed` of a batch's rows or of all, in chunks where that is needed or quicker.

        The chunks leave room for so many `runs` side by side, each with unknowns like x.
        """

    @abc.abstractmethod
    def each(self, summed: Summed, batch: Batch) -> PyTree:
        """`summed` of each row by itself and without the batch's mask, along a new first axis."""

    def own(self, batch: Batch) -> Batch:
        """The batch without any rows that have been fetched for another table."""
        return batch

    def scan(
        self, step: Callable[[PyTree, Batch], PyTree], state: PyTree, batches: Batch
    ) -> PyTree:
        """The state after `step(state, batch)` for each of an epoch's batches."""
        return lax.scan(lambda state, batch: (step(state, batch), None), state, batches)[0]


class RowTable(AbstractTable):
    """Rows that this device holds or can fetch.

    Attributes:
        data: Arrays and `Store`s.
        weights: As `weights.read` gives them.
        stand_in: As `weights.stand_in` gives it.
        numbers: Each row's number among all, if unknowns belong to the rows.
    """

    data: PyTree
    weights: Float[Array, " n"] | None = None
    stand_in: UInt32[Array, ""] | None = None
    numbers: UInt32[Array, " n"] | None = None

    @property
    def stores(self) -> list[stores.Store]:
        return stores.listed(self.data)

    @property
    def size(self) -> int:
        return self.stores[0].shape[0]

    @property
    def streams(self) -> dict[int, Streamed]:
        """The streamed arrays, by their places among the `stores`."""
        return {i: store for i, store in enumerate(self.stores) if isinstance(store, Streamed)}

    def own(self, batch: Batch) -> Batch:
        if batch.fetcher is None or batch.fetcher.value == self._identity():
            return batch
        return dataclasses.replace(batch, fetched=None, fetcher=None)

    def take(self, batch: Batch, ahead: Batch | None = None) -> Taken:
        """The batch's rows. The batch `ahead` will be asked for next."""
        fetched = batch.fetched or {}
        if missing := self._missing(batch):
            later = None if ahead is None else ahead.rows
            fetched = fetched | blocks.fetch(missing, batch.rows, later, self.stand_in)

        def choose(place: int, store: stores.Store) -> Chosen:
            if store.on_device is None:
                return fetched[place]
            return Chosen(store.on_device, batch.where, self.stand_in, batch.size, store.dtype)

        structure = jax.tree.structure(self.data, stores.is_store)
        data = structure.unflatten([choose(*pair) for pair in enumerate(self.stores)])
        weights, numbers = batch.take((self.weights, self.numbers))
        return Taken(data, weights, numbers, batch.mask)

    def total(self, summed: Summed, batch: Batch | None, x: PyTree, runs: int = 1) -> PyTree:
        if batch is None:
            return self.total_of_first(summed, None, x, runs)
        if self._missing(batch):  # One call to the host is quicker than several.
            return summed(self.take(batch))
        work = batch.size, functools.cache(lambda: self._cost(summed)), self.stores, x, runs
        if (piece := chunks.of_copies(*work)) < batch.size:
            in_pieces = functools.partial(self._in_pieces, summed, batch)
            return platform.with_size(in_pieces, piece, batch.size)
        sizes = chunks.of_batch(*work)
        return platform.with_size(lambda size: self._in_chunks(summed, batch, size), *sizes)

    def total_of_first(self, summed: Summed, count: Array | None, x: PyTree, runs: int) -> PyTree:
        """`total` of the first `count` rows, or of all."""
        batch = adjacent(self.size, count)
        most = _block_rows(missing) if (missing := self._missing(batch)) else self.size
        sizes = chunks.of_pass(self.size, lambda: self._cost(summed), self.stores, x, runs)
        return platform.with_size(
            lambda size: self._in_chunks(summed, batch, size), *(min(n, most) for n in sizes)
        )

    def points_at_once(self, summed: Summed, x: PyTree) -> int:
        """At how many points `summed` of all rows can be had for little more than at one."""
        return chunks.points_at_once(lambda: self._cost(summed), self.stores, x)

    def each(self, summed: Summed, batch: Batch) -> PyTree:
        taken = self.take(batch)

        def of_one(where: PyTree, weights: Array | None, numbers: Array | None) -> PyTree:
            def one(rows: Chosen, where: Array) -> Chosen:
                return trees.replace(rows, where=where, count=1)

            data = jax.tree.map(one, taken.data, where, is_leaf=is_chosen)
            return summed(Taken(data, weights, numbers, None))

        columns = taken.map(lambda rows: rows.numbers), taken.weights, taken.numbers
        return jax.vmap(of_one)(*jax.tree.map(lambda column: column[:, None], columns))

    def scan(
        self, step: Callable[[PyTree, Batch], PyTree], state: PyTree, batches: Batch
    ) -> PyTree:
        """If rows have to be fetched, the loop is cut into blocks of batches."""
        if not self.streams:
            return super().scan(step, state, batches)
        count = jnp.shape(batches.scale)[0]
        length = min(count, max(1, _block_rows(self.streams) // batches.size))
        whole_blocks, rest = divmod(count, length)

        def block(start: Array | int, length: int) -> Batch:
            return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, length), batches)

        def whole_block(state: PyTree, start: Array) -> tuple[PyTree, None]:
            # Nothing is read that will not be called for, lest a later run find it stale.
            ahead = block(jnp.minimum(start + length, (whole_blocks - 1) * length), length)
            return self._scan_block(step, state, block(start, length), ahead.rows), None

        state = lax.scan(whole_block, state, length * jnp.arange(whole_blocks))[0]
        return self._scan_block(step, state, block(count - rest, rest), None) if rest else state

    def _scan_block(
        self, step: Callable, state: PyTree, batches: Batch, ahead: Array | None
    ) -> PyTree:
        fetched = blocks.fetch(self.streams, batches.rows, ahead, self.stand_in)
        # The steps have to depend on the paging, or it would be compiled away.
        paged = [i for i, stream in self.streams.items() if isinstance(stream.layout, PagedLayout)]
        zero = sum(fetched.pop(key).read().min() for key in paged)
        fetcher = trees.Unkeyed(self._identity())

        def one(state: PyTree, turn: tuple[Batch, Array]) -> tuple[PyTree, None]:
            batch, start = turn
            own = {key: rows.piece(start, batch.size) for key, rows in fetched.items()}
            return step(state, dataclasses.replace(batch, fetched=own, fetcher=fetcher)), None

        starts = batches.size * jnp.arange(len(batches.where), dtype=jnp.uint32)
        return lax.scan(
            one, state, (dataclasses.replace(batches, where=batches.where + zero), starts)
        )[0]

    def _missing(self, batch: Batch) -> dict[int, Streamed]:
        """The arrays whose rows have yet to be fetched."""
        return {
            place: stream
            for place, stream in self.streams.items()
            if stream.on_device is None and place not in (batch.fetched or {})
        }

    def _identity(self) -> dict[int, int]:
        """Within one trace, tables that agree in this stream the same arrays."""
        return {place: id(stream.ticket.number) for place, stream in self.streams.items()}

    def _cost(self, summed: Summed) -> chunks.Cost:
        rows = jax.ShapeDtypeStruct((chunks.TRIAL_ROWS,), jnp.uint32)
        batch = Batch(rows, None, None, 1.0, chunks.TRIAL_ROWS)  # pyright: ignore[reportArgumentType]
        return chunks.cost(summed, jax.eval_shape(self.take, batch))

    def _in_pieces(self, summed: Summed, batch: Batch, size: int) -> PyTree:
        if size == batch.size:
            return summed(self.take(batch))
        parts = lax.map(
            lambda start: summed(self.take(piece_of(batch, start, size))),
            jnp.arange(0, batch.size, size, dtype=jnp.uint32),
            batch_size=math.gcd(batch.size // size, chunks.PIECES_AT_ONCE),
        )
        return jax.tree.map(lambda leaf: leaf.sum(0), parts)

    def _in_chunks(self, summed: Summed, batch: Batch, most: int) -> PyTree:
        if most >= batch.size:
            return summed(self.take(batch))
        size = chunks.evened(most, batch.size)

        def chunk(first_new: Array) -> Batch:
            return piece_of(batch, jnp.minimum(first_new, batch.size - size), size)

        @jax.jit  # It is traced once, for its shapes and for the loop.
        def part(first_new: Array) -> PyTree:
            taken = self.take(chunk(first_new), chunk(first_new + size))
            if not batch.size % size:
                return summed(taken)
            # The last chunk moves back to keep its size, and leaves out the rows seen before.
            new = jnp.minimum(first_new, batch.size - size) + jnp.arange(size) >= first_new
            return summed(taken._replace(mask=new if taken.mask is None else new * taken.mask))

        starts = jnp.arange(0, batch.size, size, dtype=jnp.uint32)
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(part, starts[0]))
        total, _ = lax.scan(lambda sum_, at: (trees.add(sum_, part(at)), None), zeros, starts)
        return total


def _block_rows(streams: dict[int, Streamed]) -> int:
    return chunks.of_block([stream.layout for stream in streams.values()])
