"""From the files of `rrmd solve` to a problem. A mistake is named by its place in the file."""

import contextlib
import csv
import json
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rrmd_jax import io, problems
from rrmd_jax.cli.solve_usage import PROBLEMS, check, own_name

__all__ = ["PROBLEMS", "Posed", "load"]

# For each entry: copies on the host and the device. If sparse, also padding, and what the
# curvature's probes gather.
_DENSE_BYTES, _SPARSE_BYTES = 32, 300
# The model of the curvature keeps some dozens of vectors.
_BYTES_A_COLUMN, _BYTES_A_ROW = 2000, 300


class Posed(NamedTuple):
    """A problem, with what the files said about it.

    Attributes:
        problem: The problem.
        names: The name of each unknown, if the file has names.
        noun: What an unknown without a name belongs to in the file.
        numbers: The file's own number for each unknown.
        tables: What was read, with notes on what was set aside and inferred.
    """

    problem: problems.Problem
    names: Sequence[str] | None
    noun: str
    numbers: Sequence[int]
    tables: list[io.Table]

    def label(self, index: int) -> str:
        if index == len(self.numbers):
            return "(intercept)"
        name = self.names[index] if self.names else ""
        return name or f"{self.noun} {self.numbers[index]}"


def load(name: str, files: Sequence[str], **options: Any) -> Posed:
    """Read a problem's files. An option that is None or False counts as left out."""
    name = own_name(name)
    given = {
        key: value for key, value in options.items() if value is not None and value is not False
    }
    check(name, files, given)
    return _READERS[name](files, **given)


def load_start(spec: str, posed: Posed) -> np.ndarray:
    """A start: what `--out` has saved, or any other vector."""
    x = _saved_answer(Path(spec))
    x = io.read_vector(spec).values if x is None else x
    x = np.ravel(x.toarray() if sparse.issparse(x) else x)  # pyright: ignore[reportAttributeAccessIssue]
    if x.size != posed.problem.x0.size:
        raise ValueError(
            f"--start {io.printable(spec)} holds {x.size} numbers, but the problem has "
            f"{posed.problem.x0.size} unknowns."
        )
    return x


def _saved_answer(path: Path) -> np.ndarray | None:
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError, csv.Error):
        if path.suffix.lower() == ".json":
            saved = json.loads(path.read_bytes())
            return np.real_if_close(np.add(saved["x"], 1j * np.array(saved.get("x_imag", 0))))
        with path.open(encoding="utf-8", newline="") as file:
            if file.readline() == "name,x\n":
                cells = [complex(row[1].lstrip("'")) for row in csv.reader(file)]
                return np.real_if_close(cells)
    return None


def _poisson(files: Sequence[str], background: str | None = None) -> Posed:
    A = _matrix(files[0])
    y = _vector(files[1], A)
    A.require(lambda a: a >= 0, "is negative, but a mean count can only grow with x. Correct it.")
    y.require(
        lambda count: count >= 0,
        "is a negative count. Give raw counts, and pass what was subtracted as --background.",
    )
    tables, means = [A, y], None
    if background is not None:
        try:
            means = np.full(A.shape[0], float(background))
        except ValueError:
            tables.append(_vector(background, A))
            tables[-1].require(lambda mean: mean >= 0, "is a negative background. Correct it.")
            means = tables[-1].values[:, 0]
        if not 0 <= means[0] < math.inf:
            raise ValueError(f"--background must be finite and at least 0, got {background}.")
    impossible = _is_empty(A, axis=1) & (y.values[:, 0] > 0)
    for row in map(int, np.flatnonzero(impossible & (True if means is None else means == 0))):
        A.reject(
            row,
            None,
            f"every entry is 0, so nothing can cause the count in {y.place(row)}. Remove the row "
            "from both, or pass --background.",
        )
    return _posed(problems.poisson(A.values, y.values, background=means), *tables)


def _portfolio(files: Sequence[str], prices: bool = False) -> Posed:
    R = io.price_relatives(_matrix(files[0]), prices=prices)
    for row in map(int, np.flatnonzero(_is_empty(R, axis=1))):
        R.reject(row, None, "every relative is 0, so every portfolio is ruined. Remove the row.")
    return _posed(problems.portfolio(R.values), R, zeros_matter=False)


def _mixture(files: Sequence[str]) -> Posed:
    L = _matrix(files[0])
    L.require(lambda entry: entry >= 0, "is negative. Give likelihoods, not their logarithms.")
    tables, weights = [L], np.ones(L.shape[0])
    if files[1:]:
        tables.append(_vector(files[1], L))
        tables[1].require(lambda weight: weight >= 0, "is a negative weight. Correct it.")
        weights = tables[1].values[:, 0]
        if not weights.any():
            tables[1].reject(None, None, "every weight is 0. Give some row a positive one.")
    for row in map(int, np.flatnonzero(_is_empty(L, axis=1) & (weights > 0))):
        L.reject(row, None, "every likelihood is 0, so no mixture explains the row. Remove it.")
    return _posed(problems.mixture(L.values, weights), *tables, zeros_matter=False)


def _logistic(files: Sequence[str], l2: float | None = None, intercept: bool = False) -> Posed:
    A = _matrix(files[0], labelled=not files[1:])
    y = _vector(files[1], A) if files[1:] else A.targets
    if y is None:
        raise ValueError(
            f"{A.source} holds no labels. Name their file too, or pick columns, as "
            "in 'rrmd solve logistic data.csv:age,dose data.csv:outcome'."
        )
    labels, counts = np.unique(y.values, return_counts=True)
    if len(labels) == 1:
        y.reject(None, None, f"every label is {labels[0]:g}. Give rows of both classes.")
    low, high = np.sort(labels[np.argsort(-counts, kind="stable")[:2]])
    y.require(
        lambda label: (label == low) | (label == high),
        f"is a third label, beside {low:g} and {high:g}. Give two classes.",
    )
    problem = problems.logistic(A.values, y.values, l2=l2, intercept=intercept)
    note = f"a positive score stands for the label {high:g}, and a negative one for {low:g}"
    tables = [A, y.noting(note)] if files[1:] else [A.noting(note)]
    return _posed(problem, *tables, zeros_matter=False)


def _phase_retrieval(files: Sequence[str]) -> Posed:
    A = _matrix(files[0], complex_ok=True)
    b = _vector(files[1], A)
    return _posed(problems.phase_retrieval(A.values, b.values), A, b)


def _d_optimal(files: Sequence[str]) -> Posed:
    A = _matrix(files[0])
    rows, columns = A.shape
    io.require_memory(rows * (400 * columns + _BYTES_A_COLUMN), f"{A.source}: finding the design")
    try:
        problem = problems.d_optimal(A.values)
    except ValueError as error:
        A.reject(None, None, str(error))
    return Posed(problem, A.labels, "row", A.rows or range(1, rows + 1), [A])


_READERS: dict[str, Callable[..., Posed]] = {
    "poisson": _poisson,
    "portfolio": _portfolio,
    "mixture": _mixture,
    "logistic": _logistic,
    "phase_retrieval": _phase_retrieval,
    "d_optimal": _d_optimal,
}


def _matrix(spec: str, *, complex_ok: bool = False, labelled: bool = False) -> io.Table:
    table = io.read_table(spec)
    if not complex_ok:
        _require_real(table)
    rows, columns = table.shape
    entries = table.values.size * (_SPARSE_BYTES if sparse.issparse(table.values) else _DENSE_BYTES)
    vectors = rows * _BYTES_A_ROW + columns * _BYTES_A_COLUMN
    io.require_memory(
        (entries + vectors) * table.values.dtype.itemsize / 8,
        f"{table.source}: solving with {rows} × {columns} numbers",
    )
    unused = table.targets is not None and not labelled
    return table.noting("set aside the label at the start of each row") if unused else table


def _vector(spec: str, matrix: io.Table) -> io.Table:
    table = io.read_vector(spec)
    _require_real(table)
    io.require_same_rows(matrix, table)
    return table


def _require_real(table: io.Table) -> None:
    if np.iscomplexobj(table.values):
        table.reject(None, None, "these numbers are complex. Save them as real ones.")


def _is_empty(table: io.Table, *, axis: int) -> np.ndarray:
    return (table.values != 0).sum(axis=axis) == 0


def _posed(
    problem: problems.Problem, matrix: io.Table, *others: io.Table, zeros_matter: bool = True
) -> Posed:
    empty = np.flatnonzero(_is_empty(matrix, axis=0)) if zeros_matter else []
    if len(empty):
        more = f" and {len(empty) - 1} more columns" if len(empty) > 1 else ""
        place = matrix.place(None, empty[0]).removeprefix(f"{matrix.source}, ")
        matrix = matrix.noting(f"{place}{more}: all zeros, so the data says nothing about x there")
    numbers = matrix.columns or range(1, matrix.shape[1] + 1)
    return Posed(problem, matrix.names, "column", numbers, [matrix, *others])
