"""Numbers together with where in a file they came from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from rrmd_jax.io.frame import Column, Numbers
from rrmd_jax.io.messages import InputError, counted, listed, printable, quoted
from rrmd_jax.io.request import Request


@dataclass(frozen=True, eq=False)
class Table:
    """A matrix of finite numbers, as read from a file.

    Attributes:
        source: The file, as the user named it.
        values: A 2-D float64 or complex128 array, or a `scipy.sparse.csr_array` of either.
        names: The columns' names, if the file has a header. Show them through `printable`.
        labels: The rows' names, if it has a column of labels or dates.
        targets: The labels of a LIBSVM file, as a table of one column.
        notes: All that was set aside or inferred.
        rows: The file's own number for each row, if not 1, 2, ...
        columns: The same for the columns.
        transposed: Whether the file holds these columns as rows.
        classes: The words that 0 and 1 stand for, in a vector of classes.
        headings: For each column, all that stands above it in a header of several rows.
        aside: The columns that name the rows and, among periods, those that were not picked.
        origin: For a vector, the file and the column that it was picked from.
        is_shifted: Whether an empty first row was set aside, as pandas' pct_change leaves it.
        is_picked: Whether the user has named the columns, so that none is in doubt.
        is_oriented: Whether the user has said which way the table lies.
        may_have_header: Whether the first row is 0, 1, 2, ..., as pandas names columns.
    """

    source: str
    values: Any
    names: tuple[str, ...] | None = None
    labels: tuple[str, ...] | None = None
    targets: "Table | None" = None
    notes: tuple[str, ...] = ()
    rows: Sequence[int] | None = None
    columns: Sequence[int] | None = None
    transposed: bool = False
    classes: tuple[str, ...] | None = None
    headings: Sequence[tuple[str, ...]] | None = None
    aside: Sequence[Column] = ()
    origin: tuple[Request, Column] | None = None
    is_shifted: bool = False
    is_picked: bool = False
    is_oriented: bool = False
    may_have_header: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape

    def describe(self) -> str:
        """The shape that was read, then one indented line a note; safe to print."""
        line = f"{self.source}: {counted(self.shape[0], 'row')} × "
        line += counted(self.shape[1], "column")
        if np.iscomplexobj(self.values):
            line += ", complex"
        if sparse.issparse(self.values):
            line += f", sparse with {self.values.nnz} stored"
        return "\n  ".join(map(printable, (line, *self.notes)))

    def noting(self, *notes: str) -> "Table":
        return replace(self, notes=(*self.notes, *notes))

    def place(self, row: int | None = None, column: int | None = None) -> str:
        """Where a row, a column or an entry of `values` (from 0) is in the file (from 1)."""
        parts = []
        for noun, index, numbers, names in (
            ("column" if self.transposed else "row", row, self.rows, self.labels),
            ("row" if self.transposed else "column", column, self.columns, self.names),
        ):
            if index is not None:
                name = f" ({quoted(names[index])})" if names and names[index] else ""
                parts.append(f"{noun} {index + 1 if numbers is None else numbers[index]}{name}")
        return ", ".join([self.source, *(parts[::-1] if self.transposed else parts)])

    def reject(self, row: int | None, column: int | None, problem: str) -> NoReturn:
        """Raises a `ValueError` about a row, a column or an entry of `values`."""
        raise InputError(f"{self.place(row, column)}: {problem}")

    def require(self, holds: Callable[[np.ndarray], np.ndarray], problem: str) -> None:
        """Rejects the first entry that fails a test; a sparse table's zeros are not tested.

        Args:
            holds: The test, entry by entry, such as `lambda y: y >= 0`.
            problem: What follows the value in the message: "is negative. Correct it."
        """
        is_sparse = sparse.issparse(self.values)
        entries = self.values.data if is_sparse else self.values
        passed = holds(entries)
        if passed.all():
            return
        first = int(np.argmin(passed))
        if is_sparse:
            row = np.searchsorted(self.values.indptr, first, side="right") - 1
            column = self.values.indices[first]
        else:
            row, column = divmod(first, self.shape[1])
        self.reject(int(row), int(column), f"{entries.flat[first]:.12g} {problem}")

    def require_finite(self) -> None:
        self.require(np.isfinite, "is not a finite number. Fill it in, or remove its row.")

    def column(self, index: int) -> Column:
        """A column of a dense table, with what the file says about it."""
        return Column(
            self.columns[index] if self.columns else index + 1,
            Numbers(self.values[:, index]),
            self.names[index] if self.names else None,
            self.headings[index] if self.headings else (),
        )

    def without(self, indices: Sequence[int], what: str) -> "Table":
        """A dense table without some of its columns, which a note calls `what`."""
        gone = set(indices)
        kept = [j for j in range(self.shape[1]) if j not in gone]
        columns = list(map(self.column, kept))
        shown = [c.name or f"column {c.number}" for c in map(self.column, indices)]
        return replace(
            self,
            values=self.values[:, kept],
            names=names_of(columns),
            columns=[column.number for column in columns],
            headings=[column.headings for column in columns],
        ).noting(f"set aside {what}: {listed(shown)}")

    def transpose(self) -> "Table":
        return Table(
            self.source,
            self.values.T.tocsr() if sparse.issparse(self.values) else self.values.T,
            names=self.labels,
            labels=self.names,
            notes=self.notes,
            rows=self.columns,
            columns=self.rows,
            transposed=not self.transposed,
            classes=self.classes,
            aside=[Column(1, self.names, role="labels")] if self.names else (),
        )

    def as_column(self) -> "Table":
        """A vector saved as a row or as a column, as one dense column."""
        if 1 not in self.shape:
            pick = f"{self.source}:{self.names[-1][:40] if self.names else self.shape[1]}"
            raise InputError(
                f"{self.source} has {self.shape[0]} rows and {self.shape[1]} columns, where one "
                f"row or one column is expected. Keep just one, or pick it, as in {pick}."
            )
        values = self.values.toarray() if sparse.issparse(self.values) else self.values
        table = replace(self, values=values)
        if self.shape[1] == 1:
            return table
        return table.transpose().noting("saved as a row, read as a column")


def names_of(columns: Sequence[Column]) -> tuple[str, ...] | None:
    """The row of the header that tells the columns apart, or else all of its rows together."""
    if not columns or columns[0].name is None:
        return None
    names = tuple(column.name or "" for column in columns)
    joined = tuple(" ".join(column.headings) or column.name or "" for column in columns)
    levels = zip(*(column.headings[::-1] for column in columns), strict=True)
    choices = levels if names == joined else (names, *levels)
    return next((level for level in choices if len(set(level)) == len(level)), joined)


def require_same_rows(matrix: Table, vector: Table) -> None:
    """Refuses a column that does not have one entry for each row of a matrix."""
    (rows, columns), length = matrix.shape, vector.shape[0]
    if rows == length:
        if matrix.may_have_header and vector.may_have_header and min(matrix.shape) > 1:
            matrix.reject(
                0,
                None,
                f"this and {vector.place(0)} could be the headers that pandas writes. Add :rows=2- "
                "to both files' names if they are, and :rows=1- if they are numbers.",
            )
        ours, theirs = matrix.labels, vector.labels
        if ours and theirs and ours != theirs and sorted(ours) == sorted(theirs):
            row = next(row for row in range(rows) if ours[row] != theirs[row])
            vector.reject(row, None, f"this does not match {matrix.place(row)}. Sort both alike.")
        return
    longer = matrix if rows > length else vector
    remedy = f"Give one value a row: {longer.place(min(rows, length))} is the first without a match"
    if columns == length:
        remedy = f"Transpose the matrix, as with {matrix.source}:transpose=yes"
    elif length == rows + 1 and vector.may_have_header:
        remedy += f"; if the 0 in {vector.place(0)} is the header that pandas writes, "
        remedy += "add :rows=2- to the file's name"
    elif abs(rows - length) == 1:
        remedy += "; look for a missing value, a total, or a header that was read as a row"
    raise InputError(
        f"{matrix.source} has {counted(rows, 'row')} but {vector.source} has "
        f"{counted(length, 'value')}. {remedy}."
    )


def from_array(source: str, array: Any, notes: Sequence[str] = ()) -> Table:
    """A table of a dense or sparse array of any numeric type."""
    notes, shape = list(notes), " × ".join(map(str, array.shape))
    if 0 in array.shape:
        raise InputError(f"{source} is empty ({shape}). Save it again with its numbers.")
    if array.ndim > 2:
        array = array.squeeze()
        notes.append(f"set aside the axes of length 1 in {shape}")
    if array.ndim > 2:
        raise InputError(f"{source} is {shape}. Save a matrix or a vector instead.")
    if array.ndim < 2:
        array = array.reshape(-1, 1)
    dtype = np.complex128 if array.dtype.kind == "c" else np.float64
    with np.errstate(all="ignore"):  # What overflows is refused later, with its place.
        if sparse.issparse(array):
            values = sparse.csr_array(array.astype(dtype, copy=False))
            values.sum_duplicates()
        else:
            values = np.ascontiguousarray(array, dtype)
    return Table(source, values, notes=tuple(notes))
