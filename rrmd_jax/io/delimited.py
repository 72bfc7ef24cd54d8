"""CSV and other delimited text: which columns hold the numbers, and the table that they make."""

import re
from dataclasses import replace
from itertools import pairwise
from typing import NoReturn

import numpy as np

from rrmd_jax.io.cells import (
    as_dates,
    counts_up,
    is_date,
    is_label,
    is_missing,
    is_number,
    is_whole,
)
from rrmd_jax.io.decimals import to_numbers
from rrmd_jax.io.layout import Layout, arrange
from rrmd_jax.io.messages import InputError, counted, listed, numbered, quoted
from rrmd_jax.io.splitting import split
from rrmd_jax.io.table import Table

_INDEX = re.compile(r"|unnamed: 0|index|idx|id|row|#|no\.?|nr\.?|obs", re.IGNORECASE)
_TIME = re.compile(r"dates?|datum|day|datetime|timestamp", re.IGNORECASE)
_ANSWERS = {"true", "false", "yes", "no"}


def read(text: str, part: str | None, source: str, *, vector: bool) -> Table:
    rows, empty, delimiter = split(text, source, vector=vector)
    layout = arrange(rows, source)
    body, notes = layout.body, layout.notes
    names = layout.names and (layout.names + [""] * layout.width)[: layout.width]
    if empty:
        notes.append(f"set aside the empty {numbered('row', empty)}")
    used = _used_columns(layout, source)
    notes += ["set aside empty columns at the edge"] * (len(used) < layout.width)

    set_aside, labels = [], None
    for j in used:
        # Past the first column, a number in the first row settles it.
        if j > used[0] and is_number(body[0].cells[j]):
            continue
        column = [row.cells[j] for row in body]
        leading = j == used[0] + len(set_aside)
        if kind := _label_kind(column, names[j] if names else None, leading, len(used) == 1):
            set_aside.append(j)
            if labels is None or (kind == "dates" and not is_date(labels[0])):
                labels = tuple(column)
            notes.append(f"set aside the {kind} in column {j + 1}: {listed(column, 2)}")
    kept = sorted(set(used) - set(set_aside)) or used
    if part is not None:
        kept = _pick(part, names, used, source)
        notes.append(f"read only {numbered('column', [j + 1 for j in kept])}")

    table = Table(
        source,
        np.broadcast_to(0.0, (len(body), len(kept))),
        names=tuple(names[j] for j in kept) if names else None,
        labels=labels,
        rows=[row.number for row in body],
        columns=[j + 1 for j in kept],
    )

    def reject(index: int, problem: str) -> NoReturn:
        row, column = divmod(index, len(kept))
        if row == 0 and not names and len(body) > 1 and is_label(body[0].cells[kept[column]]):
            problem += " If this row is a header, give every column a name that is not a number."
        if names and len(kept) > 2 and is_missing(body[row].cells[kept[column]]):
            problem += " To read only some columns, add :NAME,NAME to the file's name."
        table.reject(row, column, problem)

    cells = [row.cells[j] for row in body for j in kept]
    values, spelling = to_numbers(cells, len(kept), delimiter, reject)
    table = replace(table, values=values).noting(*notes, *spelling)
    is_pairs = delimiter == "," and len(kept) == 2 and not names and not labels
    if is_pairs and all(is_whole(cell.lstrip("-")) for cell in cells):
        doubt = "the commas separate two columns; if they are decimal commas, use points instead"
        if vector and len(body) > 1:
            table.reject(0, 1, f"one column is expected, but {doubt}. Otherwise keep one column.")
        table = table.noting(doubt)
    return table.noting(*_doubts(table, cells))


def _used_columns(layout: Layout, source: str) -> range:
    """All but empty, unnamed columns at either edge; every row has to reach the last of them."""
    rows = [row.cells for row in layout.body] + [layout.names or []]
    filled = [j for j in range(layout.width) if any(j < len(row) and row[j] for row in rows)]
    used = range(filled[0], filled[-1] + 1) if filled else range(layout.width)
    for number, cells, *_ in layout.body:
        if len(cells) < used.stop or any(cells[layout.width :]):
            raise InputError(
                f"{source}, row {number}, column {min(len(cells), layout.width) + 1}: this row has "
                f"{counted(len(cells), 'cell')}, where {layout.width} are expected. Make the rows "
                "equally long; look for a stray separator, or a file that was cut short."
            )
    return used


def _label_kind(column: list[str], name: str | None, leading: bool, alone: bool) -> str | None:
    """What a column is, if it names the rows instead of holding their numbers."""
    if alone:
        return None
    numbers = sum(map(is_number, column))
    if numbers == len(column):
        if not leading or not all(map(is_whole, column)):
            return "dates" if leading and name and _TIME.fullmatch(name) else None
        distinct = len(set(column)) == len(column)
        if name is not None and _INDEX.fullmatch(name) and distinct:
            return "index"
        is_named = name is not None and _TIME.fullmatch(name) and distinct
        return "dates" if is_named or _are_compact_dates(column) else None
    if numbers and (name is None or not leading or 2 * numbers >= len(column)):
        return None
    if 2 * sum(map(is_date, column)) > len(column):
        return "dates"
    if 2 * sum(map(is_label, column)) <= len(column) or {c.lower() for c in column} <= _ANSWERS:
        return None
    # Further right, repeated words are a category, which the user may have meant as data.
    is_names = len(column) > 2 and len(set(column)) in (1, len(column))
    return "labels" if leading or is_names else None


def _are_compact_dates(column: list[str]) -> bool:
    """Whether a column runs through dates like 20240102, forwards or backwards."""
    if len(column) < 2 or not all(re.fullmatch(r"(?:19|20)\d{6}", cell) for cell in column):
        return False
    steps = {np.sign(int(after) - int(before)) for before, after in pairwise(column)}
    return steps in ({1}, {-1}) and bool(as_dates(column))


def _pick(part: str, names: list[str] | None, used: range, source: str) -> list[int]:
    names, picked = names or [], []
    for wanted in [part] if part in names else map(str.strip, part.split(",")):
        matches = [j for j, name in enumerate(names) if name == wanted]
        if not matches and is_whole(wanted) and int(wanted) - 1 in used:
            matches = [int(wanted) - 1]
        if len(matches) != 1:
            choice = f", or one of {listed([name for name in names if name], 20)}" if names else ""
            raise InputError(
                f"{source} has {len(matches) or 'no'} columns named {quoted(wanted)}. Give a "
                f"number from {used.start + 1} to {used.stop}{choice}."
            )
        picked += matches
    return picked


def _doubts(table: Table, cells: list[str]) -> list[str]:
    """Notes on what was kept as numbers but might not be."""
    (rows, columns), values, notes = table.shape, table.values, []
    if columns > 1 and rows > 3 and counts_up(cells[::columns]):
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
