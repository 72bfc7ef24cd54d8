"""What a row product is: its operands, and which of its three results is wanted.

With A the matrix, the sum Σ u[g, k, i] · A[rows[g, i], j] · x[g, k, j] is linear in each of A, x
and u. Its derivative by u is the product, that by x the transposed product, and that by A's values
an outer product. So the derivatives of any of the three, of every order, are again among them.

The axis k runs over vectors that meet the same rows, and g over groups that have their own rows.
"""

import dataclasses
import enum
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Num, UInt32

# No matrix has a row of this number.
NO_ROW = np.uint32(2**32 - 1)


class Csr(eqx.Module):
    """A matrix in compressed sparse row form. Row i has the entries from `offsets[i]` on."""

    offsets: UInt32[Array, " n+1"]
    columns: UInt32[Array, " entries"]
    values: Num[Array, " entries"]
    width: int = eqx.field(static=True)
    longest: int = eqx.field(static=True)  # No row has more entries.

    @property
    def shape(self) -> tuple[int, int]:
        return self.offsets.shape[-1] - 1, self.width


class Factor(enum.IntEnum):
    VALUES = 0
    X = 1
    U = 2


@dataclasses.dataclass(frozen=True)
class Form:
    """All that is static about a product.

    Attributes:
        wanted: The factor that is left out, in whose shape the result comes.
        shape: That of the result.
        dtype: That of the result.
        first_column: The column of a dense matrix that meets the first entry of x.
        precision: As for `lax.dot_general`, but None is the highest.
        longest: That of a `Csr`, or None for a dense matrix.
        interleaved: Whether x was a matrix with the vectors as its columns. It only spares a copy.
    """

    wanted: Factor
    shape: tuple[int, ...]
    dtype: np.dtype
    first_column: int = 0
    precision: Any = None
    longest: int | None = None
    interleaved: bool = False


class Operands(NamedTuple):
    """The arrays of a product. The wanted factor is None, and so is a dense matrix's pattern."""

    rows: Any  # (g, b), or (g,) for the first of b adjacent rows
    offsets: Any
    columns: Any
    values: Any  # (n, ...) if dense, with the further axes taken as one, or else (entries,)
    x: Any  # (g, k, width)
    u: Any  # (g, k, b)

    @classmethod
    def of(cls, form: Form, given: Any) -> "Operands":
        """From the arguments of the primitive, which are the operands that are not None."""
        rows, *pattern, first, second = given
        factors = [first, second]
        factors.insert(form.wanted, None)
        offsets, columns = pattern or (None, None)
        return cls(rows, offsets, columns, *factors)

    @property
    def given(self) -> list:
        return [operand for operand in self if operand is not None]

    def factor(self, which: Factor) -> Any:
        return getattr(self, which.name.lower())

    def with_factor(self, which: Factor, value: Any) -> "Operands":
        return self._replace(**{which.name.lower(): value})

    def shape_of(self, which: Factor, form: Form) -> tuple[int, ...]:
        return form.shape if which == form.wanted else self.factor(which).shape
