"""From the columns of a file to a table of numbers."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NoReturn

import numpy as np

from rrmd_jax.io import roles
from rrmd_jax.io.cells import BOOLEANS, counts_up, fault, is_label, is_missing, is_number, is_whole
from rrmd_jax.io.decimals import to_numbers
from rrmd_jax.io.frame import Column, Frame, Numbers
from rrmd_jax.io.messages import InputError, listed, numbered, quoted
from rrmd_jax.io.table import Table, names_of


def to_table(frame: Frame, taken: Sequence[Table] = ()) -> Table:
    """The numbers of a frame, without the columns that name its rows.

    Args:
        frame: The columns.
        taken: Vectors that were read beside it, which are no part of the matrix.
    """
    request, notes = frame.request, []
    if 0 in frame.shape:
        raise InputError(f"{request.source} is empty. Save it again with its numbers.")
    picked, unwanted = [], []
    if request.part:
        picked, unwanted = roles.pick(request.part, frame.columns, request.source)
    used = [column for column in frame.columns if _is_taken(column, frame, picked, taken)]
    kept, aside = _divide(frame, picked, [*unwanted, *used])
    for column in aside:
        shown = listed(column.cells, 2)
        notes.append(f"set aside the {column.role} in column {column.number}: {shown}")
    for column in used:
        name = f" ({quoted(column.name)})" if column.name else ""
        notes.append(f"set aside column {column.number}{name}, which is already read as a vector")
    if request.part:
        notes.append(f"read only {numbered('column', [column.number for column in kept])}")
    if not kept:
        raise InputError(f"{request.source} has no column of numbers left. Pick other columns.")

    rows, span = frame.rows, slice(None)
    if request.use == "periods":
        shown = {column.number for column in (*kept, *aside)}
        span = _filled_rows(kept)
        aside += [column for column in frame.columns if column.number not in shown]
        if gaps := [*rows[: span.start], *rows[span.stop :]]:
            notes.append(f"set aside {numbered('row', gaps)}, without numbers")
        kept, aside = ([replace(c, cells=c.cells[span]) for c in some] for some in (kept, aside))
    labelling = sorted((c for c in aside if c.role), key=lambda column: column.role != "dates")
    table = Table(
        request.source,
        np.broadcast_to(0.0, (len(rows[span]), len(kept))),
        names=names_of(kept),
        labels=tuple(labelling[0].cells) if labelling else None,
        notes=(*request.notes, *notes),
        rows=rows[span],
        columns=[column.number for column in kept],
        headings=[column.headings for column in kept],
        aside=aside,
        is_shifted=bool(span.start),
        is_picked=bool(picked),
        origin=(request, kept[0]) if request.is_vector and len(kept) == 1 else None,
    )
    if request.use == "classes" and 1 in table.shape:
        words = [cell for column in kept for cell in column.cells]
        if not any(map(is_number, words)):
            return _with_classes(table, words)
    return _with_numbers(table, kept, frame)


def _is_taken(column: Column, frame: Frame, picked: list[Column], taken: Sequence[Table]) -> bool:
    """Whether a column is one of the vectors: in the same file, or as a copy with its name."""
    for request, vector in (table.origin for table in taken if table.origin):
        is_same = vector.number == column.number and request.part is not None
        is_same = is_same and request.path.samefile(frame.request.path)
        is_copy = vector.name and vector.name == column.name and not is_number(vector.name)
        is_copy = is_copy and column not in picked and len(frame.columns) > 1
        is_same = is_same and request.variable == frame.request.variable
        if is_same or (is_copy and list(vector.cells) == list(column.cells)):
            return True
    return False


def _divide(
    frame: Frame, picked: list[Column], unwanted: list[Column]
) -> tuple[list[Column], list[Column]]:
    """The columns of numbers, and those that name the rows."""
    kept, aside, leading = [], [], True
    chosen, left = set(picked), set(unwanted)
    periods = frame.request.use == "periods"
    for column in frame.columns:
        is_open = column not in chosen and (periods or column not in left) and frame.shape[1] > 1
        if role := is_open and roles.role(column, leading=leading, periods=periods):
            aside.append(replace(column, role=role))
        else:
            leading = leading and column in left
            kept.append(column)
    if not kept and frame.request.use == "classes" and frame.shape[0] > 1:
        kept = [aside.pop()]
    elif not kept:
        kept, aside = frame.columns, []
    return [column for column in picked or kept if column not in left], aside


def _filled_rows(kept: list[Column]) -> slice:
    """All but the first or last row if it has no numbers, as a ratio of shifted rows leaves it."""
    count = len(kept[0].cells)
    first, last = (all(is_missing(column.cells[i]) for column in kept) for i in (0, -1))
    return slice(int(first), count - last) if count > first + last else slice(0, count)


def _with_classes(table: Table, words: list[str]) -> Table:
    """Words as 0 and 1, in alphabetical order as in R and scikit-learn."""
    spellings = {word.casefold(): word for word in reversed(words)}
    folded = [word.casefold() for word in words]
    counts = Counter(word for word in folded if not is_missing(word))
    codes = {word: code for code, word in enumerate(sorted(dict(counts.most_common(2))))}
    classes = tuple(spellings[word] for word in codes)
    for index, word in enumerate(folded):
        if word not in codes:
            third = f"is a third label, beside {' and '.join(map(quoted, classes))}"
            problem = f"{quoted(words[index])} {third}. Give two classes."
            problem = fault(words[index]) if is_missing(word) else problem
            table.reject(*divmod(index, table.shape[1]), problem)
    values = np.array([codes[word] for word in folded], float).reshape(table.shape)
    return replace(table, values=values, classes=classes)


def _with_numbers(table: Table, kept: list[Column], frame: Frame) -> Table:
    arrays = [column.cells.array for column in kept if isinstance(column.cells, Numbers)]
    if len(arrays) == len(kept):
        kind = complex if any(map(np.iscomplexobj, arrays)) else float
        with np.errstate(all="ignore"):
            table = replace(table, values=np.stack(arrays, axis=1, dtype=kind))
        table.require_finite()
        return table.noting(*_doubts(table, kept[0].cells))

    def reject(index: int, problem: str) -> NoReturn:
        row, j = divmod(index, len(kept))
        cell = kept[j].cells[row]
        if row == 0 and not table.names and table.shape[0] > 1 and is_label(cell):
            problem += " If this row is a header, add :rows=2- to the file's name."
        elif table.names and len(kept) > 1 and not is_number(cell):
            problem += f" To leave the column out, add :-{kept[j].number} to the file's name."
        table.reject(row, j, problem)

    truths = [column.number for column in kept if _is_boolean(column)]
    columns = [
        [BOOLEANS.get(cell.lower(), cell) for cell in c.cells] if _is_boolean(c) else c.cells
        for c in kept
    ]
    cells = [cell for row in zip(*columns, strict=True) for cell in row]
    values, notes = to_numbers(cells, len(kept), frame.delimiter or ",", reject)
    notes += [f"true is 1 and false is 0 in {numbered('column', truths)}"] * bool(truths)
    is_bare = not table.names and not table.labels
    is_pairs = is_bare and frame.delimiter == "," and len(frame.columns) == len(kept) == 2
    if is_pairs and not truths and all(is_whole(cell.lstrip("-")) for cell in cells):
        doubt = "the commas separate two columns; if they are decimal commas, use points instead"
        if frame.request.is_vector and table.shape[0] > 1:
            pick = f"Otherwise pick one, as in {table.source}:2."
            table.reject(0, 1, f"one column is expected, but {doubt}. {pick}")
        notes.append(doubt)
    is_open = is_bare and not frame.request.rows and not frame.request.part
    is_counted = all(column.cells[0] == str(j) for j, column in enumerate(kept))
    table = replace(table, values=values, may_have_header=is_open and is_counted)
    return table.noting(*notes, *_doubts(table, kept[0].cells))


def _is_boolean(column: Column) -> bool:
    return column.cells[0].lower() in BOOLEANS


def _doubts(table: Table, first: Sequence[str]) -> list[str]:
    """Notes on what was kept as numbers but might not be."""
    (rows, columns), values, notes = table.shape, table.values, []
    if columns > 1 and rows > 2 and not table.is_picked and counts_up(first):
        notes.append(f"kept {table.place(column=0)} as numbers, though it counts up like an index")
    for lines, place in (
        (values, table.place(rows - 1)),
        (values.T, table.place(None, columns - 1)),
    ):
        with np.errstate(all="ignore"):
            is_sum = len(lines) > 3 and np.allclose(lines[:-1].sum(axis=0), lines[-1], 1e-6, 0)
        if is_sum and lines[-1].any():
            notes.append(f"kept {place} as numbers, though it is the total of the others")
    return [note.replace(f"{table.source}, ", "", 1) for note in notes]
