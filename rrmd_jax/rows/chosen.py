"""Rows that have been chosen, but not yet read."""

import math
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Num, Shaped, UInt32

from rrmd_jax._util import trees
from rrmd_jax.backend.products import primitive, xla
from rrmd_jax.backend.products.form import Csr


class Chosen(eqx.Module):
    """`count` rows of a matrix that is on the device. A dense one's rows may have any shape.

    Attributes:
        where: Their numbers, or the first one's if they are adjacent.
        stand_in: The number of a row that can be read in place of one that does not count.
        dtype: That of a row when it is read.
    """

    matrix: Array | Csr
    where: primitive.Where
    stand_in: UInt32[Array, ""] | None
    count: int = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.count, *self.matrix.shape[1:]

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.matrix, Csr)

    @property
    def width(self) -> int:
        return math.prod(self.shape[1:])

    @property
    def numbers(self) -> UInt32[Array, " b"]:
        return self.where if self.where.ndim else xla.listed(self.where, self.count)

    def read(self) -> Shaped[Array, "b ..."]:
        """A copy of the rows, with their zeros."""
        if not isinstance(self.matrix, Csr):
            return xla.take(self.matrix, self.where, self.count)
        # Row i is the sum of a group of rows that has only that one.
        ones = jnp.ones((self.count, 1, 1), jnp.promote_types(self.matrix.values.dtype, jnp.uint8))
        rows = primitive.transposed_in_groups(self.matrix, self.numbers[:, None], ones, self.width)
        return rows[:, 0].astype(self.dtype)

    def times(self, x: Num[Array, "k width"], **options: Any) -> Num[Array, "k b"]:
        return primitive.times(self.matrix, self.where, self.count, x, **options)

    def transposed(self, u: Num[Array, "k b"]) -> Num[Array, "k width"]:
        return primitive.transposed(self.matrix, self.where, u, self.width)

    def are_finite(self) -> Bool[Array, " b"]:
        if isinstance(self.matrix, Csr):  # Only an entry that is not finite survives a factor of 0.
            dtype = jnp.result_type(self.matrix.values, jnp.float32)
            return self.times(jnp.zeros((1, self.width), dtype))[0] == 0
        return jnp.isfinite(trees.raw_keys(self.read())).reshape(self.count, -1).all(1)

    def piece(self, start: Array, size: int) -> Self:
        """`size` adjacent ones of these rows."""
        where = lax.dynamic_slice_in_dim(self.where, start, size) if self.where.ndim else None
        return trees.replace(self, where=self.where + start if where is None else where, count=size)

    def or_stand_in(self, keep: Bool[Array, " b"]) -> Self:
        assert self.stand_in is not None
        return trees.replace(self, where=jnp.where(keep, self.numbers, self.stand_in))


def is_chosen(leaf: Any) -> bool:
    return isinstance(leaf, Chosen)
