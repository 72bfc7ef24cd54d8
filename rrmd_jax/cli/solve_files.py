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
from rrmd_jax.io.request import Use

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
    x = io.read_vector(spec, posed.problem.x0.size).values if x is None else x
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


def _poisson(
    files: Sequence[str],
    background: str | None = None,
    form: Any = "likelihood",
    weights: str | None = None,
) -> Posed:
    level = 0.0
    with contextlib.suppress(ValueError):  # What is no number is a file.
        level, background = 0.0 if background is None else float(background), None
    A, y, *rest = _read([*files] if background is None else [*files, background])
    A.require(lambda a: a >= 0, "is negative, but a mean count can only grow with x. Correct it.")
    y.require(
        lambda count: count >= 0,
        "is a negative count. Give raw counts, and pass what was subtracted as --background.",
    )
    if not 0 <= level < math.inf:
        raise ValueError(f"--background must be finite and at least 0, got {level:g}.")
    means = np.full(A.shape[0], level) if level else None
    for table in rest:
        table.require(lambda mean: mean >= 0, "is a negative background. Correct it.")
        means = table.values[:, 0]
    impossible = _is_empty(A, axis=1) & (y.values[:, 0] > 0)
    for row in map(int, np.flatnonzero(impossible & (True if means is None else means == 0))):
        A.reject(
            row,
            None,
            f"every entry is 0, so nothing can cause the count in {y.place(row)}. Remove the row "
            "from both, or pass --background.",
        )
    shares, more = _weights(weights, A)
    problem = problems.poisson(A.values, y.values, background=means, form=form, weights=shares)
    return _posed(problem, A, y, *rest, *more)


def _portfolio(
    files: Sequence[str],
    oldest_first: bool = False,
    newest_first: bool = False,
    weights: str | None = None,
    **holds: bool,
) -> Posed:
    order = newest_first if oldest_first or newest_first else None
    R = io.price_relatives(_read(files, use="periods")[0], newest_first=order, **holds)
    for row in map(int, np.flatnonzero(_is_empty(R, axis=1))):
        R.reject(row, None, "every relative is 0, so every portfolio is ruined. Remove the row.")
    shares, more = _weights(weights, R)
    return _posed(problems.portfolio(R.values, weights=shares), R, *more, zeros_matter=False)


def _mixture(files: Sequence[str]) -> Posed:
    L, *_ = tables = _read(files)
    L.require(lambda entry: entry >= 0, "is negative. Give likelihoods, not their logarithms.")
    weights = np.ones(L.shape[0])
    if files[1:]:
        tables[1].require(lambda weight: weight >= 0, "is a negative weight. Correct it.")
        weights = tables[1].values[:, 0]
        if not weights.any():
            tables[1].reject(None, None, "every weight is 0. Give some row a positive one.")
    for row in map(int, np.flatnonzero(_is_empty(L, axis=1) & (weights > 0))):
        L.reject(row, None, "every likelihood is 0, so no mixture explains the row. Remove it.")
    return _posed(problems.mixture(L.values, weights), *tables, zeros_matter=False)


def _logistic(
    files: Sequence[str],
    l2: float | None = None,
    intercept: bool = False,
    positive: str | None = None,
    weights: str | None = None,
) -> Posed:
    A, *rest = _read(files, use="classes")
    y = rest[0] if rest else A.targets
    if y is None:
        raise ValueError(
            f"{A.source} holds no labels. Name their file too, or pick columns, as "
            "in 'rrmd solve logistic data.csv data.csv:outcome'."
        )

    def name(label: float) -> str:
        return io.printable(y.classes[int(label)]) if y.classes else f"{label:g}"

    labels, counts = np.unique(y.values, return_counts=True)
    if len(labels) == 1:
        y.reject(None, None, f"every label is {name(labels[0])}. Give rows of both classes.")
    low, high = np.sort(labels[np.argsort(-counts, kind="stable")[:2]])
    y.require(
        lambda label: (label == low) | (label == high),
        f"is a third label, beside {low:g} and {high:g}. Give two classes.",
    )
    if positive is not None:
        asked = positive.casefold()
        with contextlib.suppress(ValueError):
            asked = f"{float(positive):g}"
        if asked not in (name(low).casefold(), name(high).casefold()):
            y.reject(
                None, None, f"--positive must be one of its labels, {name(low)} or {name(high)}."
            )
        low, high = (high, low) if asked == name(low).casefold() else (low, high)
    signs = np.where(y.values == high, 1.0, -1.0)
    shares, more = _weights(weights, A)
    problem = problems.logistic(A.values, signs, l2=l2, intercept=intercept, weights=shares)
    note = f"a positive score stands for the label {name(high)}, and a negative one for {name(low)}"
    tables = [A, y.noting(note)] if files[1:] else [A.noting(note)]
    return _posed(problem, *tables, *more, zeros_matter=False)


def _phase_retrieval(files: Sequence[str], weights: str | None = None) -> Posed:
    A, b = _read(files, complex_ok=True)
    shares, more = _weights(weights, A)
    return _posed(problems.phase_retrieval(A.values, b.values, weights=shares), A, b, *more)


def _d_optimal(files: Sequence[str]) -> Posed:
    [A] = _read(files)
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


def _read(files: Sequence[str], *, use: Use = "matrix", complex_ok: bool = False) -> list[io.Table]:
    """A matrix, and vectors with a value for each of its rows."""
    A, *vectors = io.read_together(*files, use=use, check=_require_room)
    for table in vectors if complex_ok else (A, *vectors):
        _require_real(table)
    stored = A.values.nnz if sparse.issparse(A.values) else None
    _require_room(A.source, A.shape, stored, A.values.dtype.itemsize)
    if A.targets is not None and (vectors or use != "classes"):
        A = A.noting("set aside the label at the start of each row")
    return [A, *vectors]


def _weights(spec: str | None, matrix: io.Table) -> tuple[Any, list[io.Table]]:
    """A weight for each row of the matrix, and the table that they were read from."""
    if spec is None:
        return None, []
    table = io.read_vector(spec, matrix.shape[0])
    table.require(lambda weight: weight >= 0, "is a negative weight. Correct it.")
    return table.values, [table]


def _require_room(
    source: str, shape: tuple[int, int], stored: int | None, itemsize: int = 8
) -> None:
    rows, columns = shape
    entries = rows * columns * _DENSE_BYTES if stored is None else stored * _SPARSE_BYTES
    vectors = rows * _BYTES_A_ROW + columns * _BYTES_A_COLUMN
    what = f"{source}: solving with {rows} × {columns} numbers"
    io.require_memory((entries + vectors) * itemsize / 8, what)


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
