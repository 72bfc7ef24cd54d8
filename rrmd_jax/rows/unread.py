"""A value of a loss that is made of rows which have not been read, and what can be done with it.

It is the rows with their axes rearranged, times a factor for each row and one for each column. A
sum over its columns is therefore a row product. A method returns None where the result would be no
such value.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from rrmd_jax._util import axes as axis_maps
from rrmd_jax._util import trees
from rrmd_jax.rows.chosen import Chosen


@dataclasses.dataclass(frozen=True, eq=False)
class Unread:
    """An axis of length 1 is neither the `row_axis` nor among the `column_axes`.

    Attributes:
        read: Computes the value as the loss has spelt it, from a copy of the rows.
        column_axes: The axes that run along a row, the slowest first.
        by_row, by_column: Factors with all axes, of length 1 along the columns and the rows.
        first_column: The column of the matrix at which a slice of the rows begins.
        before, after: Other columns, such as one of ones, that have been joined to the rows.
    """

    rows: Chosen
    read: Callable[[], Array]
    shape: tuple[int, ...]
    dtype: Any
    row_axis: int | None
    column_axes: tuple[int, ...]
    by_row: Array | None = None
    by_column: Array | None = None
    first_column: int = 0
    before: Array | None = None
    after: Array | None = None

    @classmethod
    def of(cls, rows: Chosen) -> "Unread":
        columns = tuple(axis for axis in axis_maps.longer_than_one(rows.shape) if axis)
        return cls(rows, rows.read, rows.shape, rows.dtype, 0 if rows.count > 1 else None, columns)

    @property
    def width(self) -> int:
        return math.prod(self.shape[axis] for axis in self.column_axes)

    def held(self) -> "Unread":
        """As a constant to differentiation."""
        names = ("rows", "by_row", "by_column", "before", "after")
        return dataclasses.replace(
            self, **{name: trees.held(getattr(self, name)) for name in names}
        )

    def moved(self, shape: tuple[int, ...], targets: dict[int, int]) -> "Unread":
        """In another shape, with each axis longer than 1 at its target. New axes repeat it."""

        def move(factor: Array | None) -> Array | None:
            return None if factor is None else axis_maps.moved(factor, targets, len(shape))

        return dataclasses.replace(
            self,
            shape=shape,
            row_axis=None if self.row_axis is None else targets[self.row_axis],
            column_axes=tuple(targets[axis] for axis in self.column_axes),
            by_row=move(self.by_row),
            by_column=move(self.by_column),
        )

    def reshaped(self, shape: tuple[int, ...]) -> "Unread | None":
        if (targets := axis_maps.of_reshape(self.shape, shape)) is not None:
            return self.moved(shape, targets)
        longer = axis_maps.longer_than_one(shape)
        row_axis, columns = (None, longer) if self.row_axis is None else (longer[0], longer[1:])
        if not self._is_as_stored() or (
            row_axis is not None and shape[row_axis] != self.rows.count
        ):
            return None
        return dataclasses.replace(self, shape=shape, row_axis=row_axis, column_axes=columns)

    def sliced(self, starts: Sequence[int], shape: tuple[int, ...]) -> "Unread | None":
        """Adjacent columns of dense rows. A single one, such as a label, is quicker to read."""
        cut = tuple(axis for axis, length in enumerate(shape) if length != self.shape[axis])
        is_plain = self._is_as_stored() and self.before is None and self.after is None
        if self.rows.is_sparse or not is_plain or len(cut) != 1 or cut != self.column_axes:
            return None
        first = self.first_column + starts[cut[0]]
        return (
            dataclasses.replace(self, shape=shape, first_column=first)
            if shape[cut[0]] > 1
            else None
        )

    def joined(self, axis: int, before: Sequence[Array], after: Sequence[Array]) -> "Unread | None":
        """With further columns on either side."""
        is_plain = self._is_as_stored() and self.before is None and self.after is None
        if not is_plain or self.column_axes != (axis,):
            return None

        def side(parts: Sequence[Array]) -> Array | None:
            return jnp.concatenate(parts, axis).reshape(self.rows.count, -1) if parts else None

        width = self.width + sum(part.shape[axis] for part in (*before, *after))
        shape = (*self.shape[:axis], width, *self.shape[axis + 1 :])
        return dataclasses.replace(self, shape=shape, before=side(before), after=side(after))

    def scaled(self, factor: Array) -> "Unread | None":
        """Times a number, or an array with as many axes."""
        factor = jnp.expand_dims(factor, range(len(self.shape) - factor.ndim))
        if all(factor.shape[axis] == 1 for axis in self.column_axes):
            name = "by_row"
        elif self.row_axis is None or factor.shape[self.row_axis] == 1:
            name = "by_column"
        else:
            return None
        old, shape = getattr(self, name), lax.broadcast_shapes(self.shape, factor.shape)
        return dataclasses.replace(
            self, shape=shape, **{name: factor if old is None else old * factor}
        )

    def summed(
        self, axes: Sequence[int], precision: Any = None, interleaved: bool | None = None
    ) -> Array | None:
        """The sum over some axes, if those along a row are among them. The rest is a `Form`'s."""
        if not set(self.column_axes) <= set(axes):
            return None
        x = (
            jnp.ones((1,) * len(self.shape), self.dtype)
            if self.by_column is None
            else self.by_column
        )
        rows = () if self.row_axis is None else (self.row_axis,)
        others = tuple(a for a in range(len(self.shape)) if a not in (*self.column_axes, *rows))
        # There is a vector for each place along the other axes, unless all of them are the same.
        lengths = [1 if a in rows else x.shape[a] for a in range(len(self.shape))]
        lengths = [self.shape[a] if a in self.column_axes else n for a, n in enumerate(lengths)]
        x = jnp.broadcast_to(x.astype(self.dtype), lengths)
        x = jnp.transpose(x, (*others, *rows, *self.column_axes)).reshape(-1, self.width)
        if interleaved is None:
            last = max(self.column_axes, default=len(lengths))
            interleaved = any(lengths[a] > 1 for a in others if a > last)

        found = self._times(x, precision, interleaved)
        found = found.reshape([*(lengths[a] for a in others), *(self.shape[a] for a in rows)])
        found = axis_maps.moved(found, dict(enumerate((*others, *rows))), len(self.shape))
        found = found if self.by_row is None else found * self.by_row.astype(self.dtype)
        lengths = [1 if a in self.column_axes else n for a, n in enumerate(self.shape)]
        return jnp.broadcast_to(found, lengths).sum(tuple(axes), self.dtype)

    def _times(self, x: Array, precision: Any, interleaved: bool) -> Array:
        begin, spare = (0 if side is None else side.shape[1] for side in (self.before, self.after))
        end = self.width - spare
        options = {"first_column": self.first_column, "interleaved": interleaved}
        found = self.rows.times(x[:, begin:end], precision=precision, **options)
        for side, part in ((self.before, slice(begin)), (self.after, slice(end, None))):
            if side is not None:
                found += jnp.matmul(x[:, part], side.astype(x.dtype).T, precision=precision)
        return found

    def _is_as_stored(self) -> bool:
        """Whether it has no factors, and its entries are in the order of the matrix's."""
        rows = () if self.row_axis is None else (self.row_axis,)
        in_order = axis_maps.longer_than_one(self.shape) == (*rows, *self.column_axes)
        return in_order and self.by_row is None and self.by_column is None
