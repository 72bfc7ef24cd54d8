"""Which rows of a table name its columns."""

import re
from collections.abc import Sequence
from itertools import pairwise

from rrmd_jax.io import dates
from rrmd_jax.io.cells import counts_up, is_label, is_number, is_whole
from rrmd_jax.io.messages import InputError, quoted
from rrmd_jax.io.request import Request
from rrmd_jax.io.row_pattern import RowPattern
from rrmd_jax.io.splitting import Row, typical


def find(
    above: list[Row], body: list[Row], pattern: RowPattern, delimiter: str | None
) -> Row | None:
    # pandas' to_string gives the name of the index a row of its own.
    is_named = len(above) > 1 and len(above[-1].cells) == 1 and above[-2].is_inset
    for row in above[-1 - is_named :][::-1]:
        if _lacks_corner(row, body, pattern, delimiter):
            return row._replace(cells=["", *row.cells])
    if above and _is_pandas(above[-1], typical(body)) and pattern.is_spanned(above[-1]):
        return above[-1]
    headers = [row for row in above if pattern.is_header(row)]
    # Of several, the names are neither a repeated group heading nor units in brackets.
    distinct = [row for row in headers if len(set(row.cells)) == len(row.cells)]
    named = [row for row in distinct if not row.cells[-1].startswith(("(", "["))]
    if not headers:
        return None
    header = (named or headers)[-1]
    first, *rest = header.cells
    return header._replace(cells=[first.lstrip("#") or first, *rest])


def _lacks_corner(last: Row, body: list[Row], pattern: RowPattern, delimiter: str | None) -> bool:
    """Whether a row names all columns but an index, as R and pandas' to_string write it."""
    if len(last.cells) != pattern.width - 1 or any(map(is_number, last.cells)):
        return False
    first = [row.cells[0] for row in body]
    if last.is_inset and (pattern.numeric[0] > 0 or counts_up(first)):
        return True
    if last.is_comment or last.number + 1 < body[0].number or len(set(first)) < len(first):
        return False
    if last.is_quoted and body[0].is_quoted and all(map(is_whole, first)):
        return True
    # A title may have as many words, and a decimal comma may make a cell too many.
    is_list = len(last.cells) > 1 and not last.is_spaced
    if counts_up(first) and first[0] in ("0", "1"):
        return is_list or (delimiter != "," and not any(" " in name for name in last.cells))
    return is_list and (pattern.numeric[0] > 0 or (delimiter != "," and all(map(is_whole, first))))


def _is_pandas(row: Row, below: Sequence[Row]) -> bool:
    """Whether a row numbers the columns after a corner that is empty, or a word above numbers."""
    is_corner = not row.cells[0] or all(is_number(other.cells[0]) for other in below)
    return is_corner and index_columns(row.cells) > 0


def index_columns(names: list[str]) -> int:
    """How many headings stand before 0, 1, 2 and so on, which pandas gives unnamed columns."""
    start = next((j for j, name in enumerate(names) if is_number(name)), 0)
    is_numbered = names[start:] == list(map(str, range(len(names) - start)))
    return start if is_numbered and all(not name or is_label(name) for name in names[:start]) else 0


def levels_of(above: list[Row], header: Row, pattern: RowPattern) -> list[Row]:
    """The rows of a header that has several, such as fields over tickers."""
    rows = {row.number: row for row in above} | {header.number: header}
    levels = [header]
    for step in (-1, 1):
        row = header
        while (row := rows.get(row.number + step)) and pattern.is_spanned(row):
            is_units = row.cells[-1].startswith(("(", "["))
            if row.is_comment or is_units or not any(pattern.over_numbers(row)[1:]):
                break
            levels.append(row)
    return sorted(levels) if len(levels) > 1 else []


def is_numeric(body: list[Row], pattern: RowPattern, request: Request, notes: list[str]) -> bool:
    """Whether the first row's numbers are names, such as years or the 0, 1, 2 of pandas."""
    if len(body) < 2:
        return False
    first, rest = body[0], typical(body[1:])
    corner, names = first.cells[0], [cell for cell in first.cells[1:] if cell]
    if pattern.dated and not re.search(r"\d", corner):
        return bool(corner) or all(map(is_whole, names))
    if not corner and names and all(map(is_whole, names)):
        index = [row.cells[0] for row in body[1:]]
        if all(map(is_label, index)) or (counts_up(index) and int(index[0]) < 2):
            return True
    if _is_pandas(first, rest):
        return True
    # Above a table with one row an asset, they may run through years or dates.
    is_calendar = request.use == "periods" and not is_number(corner) and dates.are_calendar(names)
    if is_calendar and dates.directions(names):
        return True

    names = [corner, *names] if is_number(corner) else names
    cells = [cell for row in rest for cell in pattern.over_numbers(row)]
    # Whoever writes the number 2 as 2.0 does not write a number as 0.
    is_floats = any(cell.endswith(".0") for cell in cells) and not any(map(is_whole, cells))
    if is_floats and first.cells == list(map(str, range(pattern.width))):
        return True
    if len(names) < 2 or not all(map(is_whole, names)):
        return False
    if all(counts_up(pattern.over_numbers(row)) for row in rest):
        return False
    is_years = counts_up(names) and 1800 <= int(names[0]) <= 2200
    is_count = counts_up(names) and int(names[0]) < 2
    is_pandas = is_count and names[0] == "0" and len(names) > 2
    stands_out = 10 * sum(is_whole(cell.lstrip("-")) for cell in cells) <= len(cells)
    if stands_out and (is_years or is_pandas):
        return True
    # Such as wavelengths over spectra: whole and rising, beside the heading of the labels.
    is_scale = is_label(corner) and all(int(a) < int(b) for a, b in pairwise(names))
    shown = quoted(", ".join(names[:20]))
    if (
        (is_years and len(names) > 2)
        or (is_pandas and len(names) > 3)
        or (stands_out and (is_count or is_scale) and len(body) > 5)
    ):
        raise InputError(
            f"{request.source}, row {first.number}: {shown} could be a header or numbers. Add "
            f":rows={first.number + 1}- to the file's name if it is a header, and "
            f":rows={first.number}- if not."
        )
    if is_years or is_scale or (is_count and len(names) > 2):
        notes.append(f"kept row {first.number} as numbers, though {shown} could be a header")
    return False


def refuse_title_or_names(header: Row, above: list[Row], source: str) -> None:
    """R's names, without a corner or quotation marks, may read like a title with as many words."""
    row = next((row for row in above if row.number == header.number), header)
    is_prose = (row.is_spaced or len(row.cells) == 1) and not row.is_inset
    text = " ".join(row.cells)
    if len(row.cells) < len(header.cells) and is_prose and re.match("[A-Z][a-z]", text):
        raise InputError(
            f"{source}, row {row.number}: {quoted(text)} could be a title, or name the columns "
            "after an index. Add :1- to the file's name if it is a title, and :2- if not."
        )


def refuse_misfit(row: Row, first: Row, pattern: RowPattern, source: str) -> None:
    """Too few or too many names show that the rows were not split as their writer meant."""
    if row.is_comment or row.is_spaced or row.number + 1 < first.number or pattern.is_spanned(row):
        return
    if len(row.cells) > 1 and all(map(is_label, row.cells)):
        raise InputError(
            f"{source}, row {row.number}: this header has {len(row.cells)} names, but the rows "
            f"have {pattern.width} cells. Name every column, or delete the header; if commas are "
            "also decimal marks, separate the columns by semicolons."
        )
