"""All that a compiled program knows of streamed rows. Arrays of one layout share their programs."""

import abc
import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rrmd_jax.backend.products.form import Csr
from rrmd_jax.rows.chosen import Chosen


@dataclasses.dataclass(frozen=True)
class BlockLayout(abc.ABC):
    """The form in which blocks of rows arrive."""

    shape: tuple[int, ...]
    dtype: np.dtype
    row_bytes: int  # what a row takes of a block

    @property
    def entries(self) -> int:
        return math.prod(self.shape)

    @abc.abstractmethod
    def block_types(self, count: int) -> list[jax.ShapeDtypeStruct]:
        """Those of the arrays that the host gives for so many rows."""

    def chosen(self, block: list[Array]) -> Chosen:
        """All rows of a block that has reached the device."""
        return Chosen(block[0], jnp.uint32(0), None, len(block[0]), self.dtype)


class DenseLayout(BlockLayout):
    def block_types(self, count: int) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct((count, *self.shape[1:]), self.dtype)]


class PagedLayout(BlockLayout):
    """The device reads the rows in place, so a block is only a zero for each."""

    def block_types(self, count: int) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct((count,), np.uint32)]


@dataclasses.dataclass(frozen=True)
class SparseLayout(BlockLayout):
    """A block holds each of its rows once, so the longest rows bound its size."""

    value_dtype: np.dtype
    width: int
    longest: int
    lengths: tuple[tuple[int, int], ...]  # from the longest down, each with its number of rows

    @property
    def entries(self) -> int:
        return sum(length * rows for length, rows in self.lengths)

    def block_types(self, count: int) -> list[jax.ShapeDtypeStruct]:
        sizes = count, count + 1, self.capacity(count), self.capacity(count)
        dtypes = np.uint32, np.uint32, np.uint32, self.value_dtype
        return [jax.ShapeDtypeStruct((n,), dtype) for n, dtype in zip(sizes, dtypes, strict=True)]

    def chosen(self, block: list[Array]) -> Chosen:
        places, offsets, columns, values = block
        matrix = Csr(offsets, columns, values, self.width, self.longest)
        return Chosen(matrix, places, None, len(places), self.dtype)

    def capacity(self, count: int) -> int:
        """The most entries that so many different rows have."""
        total = 0
        for length, rows in self.lengths:
            taken = min(rows, count)
            total, count = total + length * taken, count - taken
        return max(1, total)
