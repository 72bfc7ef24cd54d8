"""Which rows of a table are its title, its header, its numbers and its footer.

Only a row that cannot be a flawed row of numbers is set aside. A doubtful one stays in the body,
where its first bad cell is refused.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

from rrmd_jax.io import dates
from rrmd_jax.io.cells import counts_up, fault, is_date, is_label, is_missing, is_number, is_whole
from rrmd_jax.io.messages import InputError, listed, numbered, quoted
from rrmd_jax.io.request import Request
from rrmd_jax.io.splitting import Row, typical

_SUMMARY = re.compile(r"(?:grand )?totals?:?|(?:sum|mean|average|summe|gesamt|somme):?", re.I)


class Layout(NamedTuple):
    names: list[str] | None
    levels: list[list[str]]  # the rows of a header that has several
    body: list[Row]
    width: int
    indices: int  # how many columns the header shows to be pandas' index
    notes: list[str]


@dataclass(frozen=True)
class _Pattern:
    """What most rows of numbers look like."""

    width: int
    numeric: list[int]  # the columns that hold numbers
    dated: bool  # whether a date starts the row

    @classmethod
    def of(cls, rows: list[Row]) -> "_Pattern":
        sample = [row.cells for row in typical(rows)]
        width = max((n, width) for width, n in Counter(map(len, sample)).items())[1]
        sample = [cells for cells in sample if len(cells) == width]
        numeric = [j for j in range(width) if any(is_number(cells[j]) for cells in sample)]
        return cls(width, numeric, is_date(sample[-1][0]))

    def over_numbers(self, row: Row) -> list[str]:
        return [row.cells[j] if j < len(row.cells) else "" for j in self.numeric]

    def is_data(self, row: Row) -> bool:
        numbers = sum(map(is_number, self.over_numbers(row)))
        if self.dated and is_date(row.cells[0]) and numbers:
            return not row.is_comment
        is_prose = is_label(row.cells[0]) and any(row.cells[self.width :])
        return 2 * numbers > len(self.numeric) and not row.is_comment and not is_prose

    def is_spanned(self, row: Row) -> bool:
        """Whether a row reaches the last column of numbers, and ends with the table."""
        return len(row.cells) > self.numeric[-1] and not any(row.cells[self.width :])

    def is_header(self, row: Row) -> bool:
        names = [cell for cell in self.over_numbers(row) if cell]
        if not self.is_spanned(row) or any(map(is_number, row.cells)):
            return False
        if 2 * len(names) <= len(self.numeric) and row.cells[0]:
            return False
        if self.dated and is_date(row.cells[0]):
            return False
        return any(map(is_label, names)) or (len(names) > 1 and not any(map(is_missing, names)))

    def is_remark(self, row: Row, *, apart: bool) -> bool:
        """Whether a row is prose; `apart` says that an empty row parts it from the numbers."""
        filled = [cell for cell in row.cells if cell]
        if row.is_comment:
            return True
        if not any(is_label(cell) and not is_date(cell) for cell in filled):
            return len(filled) == 1 < len(self.numeric) and " " in filled[0] and not self.dated
        if self.dated and is_date(row.cells[0]):
            return False
        if not any(map(is_number, filled)):
            return len(filled) == 1 or not all(map(is_missing, filled[1:]))
        if not is_label(filled[0]) or self.dated:
            return is_label(filled[0])
        is_sentence = row.is_spaced and is_label(filled[1])
        if self.numeric[0] > 0:  # Rows of numbers start with a word too, so only length tells.
            return len(row.cells) != self.width and (is_sentence or apart)
        return is_sentence or not len(self.numeric) <= len(filled) <= self.width


def arrange(rows: list[Row], request: Request, delimiter: str | None) -> Layout:
    source, wanted = request.source, request.rows
    inside = [row for row in rows if not wanted or row.number in wanted]
    with_numbers = [row for row in inside if not row.is_comment and any(map(is_number, row.cells))]
    if not with_numbers:
        cells = ((row, j, cell) for row in inside for j, cell in enumerate(row.cells, 1))
        for row, j, cell in cells:
            if cell and not is_label(cell) and not row.is_comment:
                raise InputError(f"{source}, row {row.number}, column {j}: {fault(cell)}")
        raise InputError(f"{source} holds no numbers. Save the table as CSV, with its values.")
    pattern = _Pattern.of(with_numbers)
    if wanted:
        above = [row for row in rows if row.number < wanted.start]
        body = [row for row in inside if not row.is_comment]
        below = [row for row in rows if row.number >= wanted.stop]
        header, notes = _find_header(above, body, pattern, delimiter), []
        header = header or next((row for row in above[-1:] if pattern.is_spanned(row)), None)
    else:
        above, header, body, below, notes = _guess(
            rows, with_numbers[0], pattern, request, delimiter
        )
    levels = _levels(above, header, pattern) if header else []
    headers = sorted({row.number: row for row in (*levels, header) if row}.values())
    titles = [row for row in above if row.number not in [one.number for one in headers]]
    notes += _set_aside("the text", titles) + _set_aside("the header", headers)
    notes += _set_aside("the footer", below)
    span = range(body[0].number, body[-1].number)
    comments = [row.number for row in rows if row.is_comment and row.number in span]
    notes += [f"set aside comments in {numbered('row', comments)}"] * bool(comments)
    # A merged cell is written once, over the first of its columns.
    padded = [row.cells + [""] * (pattern.width - len(row.cells)) for row in levels]
    filled = [list(accumulate(cells, lambda last, cell: cell or last)) for cells in padded[:-1]]
    indices = _index_columns(header.cells) if header else 0
    if levels and not indices:
        is_named = above[-1].number > levels[-1].number and not any(above[-1].cells[1:])
        indices = int(
            is_named or (body[0].cells[0] == "0" and counts_up([r.cells[0] for r in body]))
        )
    return Layout(
        header and header.cells, filled + padded[-1:], body, pattern.width, indices, notes
    )


def _guess(
    rows: list[Row], first: Row, pattern: _Pattern, request: Request, delimiter: str | None
) -> tuple[list[Row], Row | None, list[Row], list[Row], list[str]]:
    """The rows above the numbers, the header, the numbers, the rows below, and notes."""
    start = next((i for i, row in enumerate(rows) if pattern.is_data(row)), None)
    start = rows.index(first) if start is None else start
    above, body = rows[:start], rows[start:]
    below = _take_footer(body, pattern)
    body = [row for row in body if not row.is_comment]

    header, notes = _find_header(above, body, pattern, delimiter), []
    if (header is None or header.is_comment) and _is_numeric_header(body, pattern, request, notes):
        header = body.pop(0)
    for index, row in enumerate(above):
        if header is not None and row.number <= header.number:
            continue
        apart = body[0].number - row.number > len(above) - index
        # Under a header, a lone label is a row whose numbers are missing.
        is_bare = header is not None and not any(row.cells[1:]) and not row.is_comment
        is_bare = is_bare and pattern.numeric[0] > 0 and not pattern.dated
        # Under a header of several rows, it is where pandas names the index.
        is_bare = is_bare and not (header and _levels(above, header, pattern))
        if is_bare or not pattern.is_remark(row, apart=apart):
            above, body = above[:index], [r for r in above[index:] if not r.is_comment] + body
            break

    if header is None and above:
        _refuse_misfit(above[-1], body[0], pattern, request.source)
    return above, header, body, below, notes


def _levels(above: list[Row], header: Row, pattern: _Pattern) -> list[Row]:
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


def _refuse_misfit(row: Row, first: Row, pattern: _Pattern, source: str) -> None:
    """Too few or too many names show that the rows were not split as their writer meant."""
    if row.is_comment or row.is_spaced or row.number + 1 < first.number or pattern.is_spanned(row):
        return
    if len(row.cells) > 1 and all(map(is_label, row.cells)):
        raise InputError(
            f"{source}, row {row.number}: this header has {len(row.cells)} names, but the rows "
            f"have {pattern.width} cells. Name every column, or delete the header; if commas are "
            "also decimal marks, separate the columns by semicolons."
        )


def _set_aside(what: str, rows: list[Row]) -> list[str]:
    if not rows:
        return []
    cells = listed([cell for row in rows for cell in row.cells if cell], 5)
    return [f"set aside {what} in {numbered('row', [row.number for row in rows])}: {cells}"]


def _take_footer(body: list[Row], pattern: _Pattern) -> list[Row]:
    """Removes totals and remarks from the end of the body, and returns them."""

    def is_summary(row: Row) -> bool:
        first = next(cell for cell in row.cells if cell)
        return _SUMMARY.fullmatch(first) is not None and any(map(is_number, row.cells))

    end = len(body)
    while end > 1 and (is_summary(body[end - 1]) or not pattern.is_data(body[end - 1])):
        end -= 1
    last, apart = end - 1, False
    for index in range(end, len(body)):
        row = body[index]
        apart = apart or row.number > body[index - 1].number + 1
        is_short = sum(map(bool, row.cells)) == 1 < pattern.width
        is_short = is_short and (pattern.dated or pattern.numeric[0] == 0)
        is_remark = (apart or is_short) and pattern.is_remark(row, apart=apart)
        if not (row.is_comment or is_summary(row) or is_remark):
            last, apart = index, False
    footer = body[last + 1 :]
    del body[last + 1 :]
    return footer


def _lacks_corner(last: Row, body: list[Row], pattern: _Pattern, delimiter: str | None) -> bool:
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
        return is_list or delimiter != ","
    return is_list and (pattern.numeric[0] > 0 or (delimiter != "," and all(map(is_whole, first))))


def _find_header(
    above: list[Row], body: list[Row], pattern: _Pattern, delimiter: str | None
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


def _is_numeric_header(
    body: list[Row], pattern: _Pattern, request: Request, notes: list[str]
) -> bool:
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
    if request.use == "periods" and not is_number(corner) and _are_periods(names):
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


def _is_pandas(row: Row, below: Sequence[Row]) -> bool:
    """Whether a row numbers the columns after a corner that is empty, or a word above numbers."""
    is_corner = not row.cells[0] or all(is_number(other.cells[0]) for other in below)
    return is_corner and _index_columns(row.cells) > 0


def _index_columns(names: list[str]) -> int:
    """How many headings stand before 0, 1, 2 and so on, which pandas gives unnamed columns."""
    start = next((j for j, name in enumerate(names) if is_number(name)), 0)
    is_numbered = names[start:] == list(map(str, range(len(names) - start)))
    return start if is_numbered and all(not name or is_label(name) for name in names[:start]) else 0


def _are_periods(names: list[str]) -> bool:
    """Whether numbers run through years or dates, as above a table with one row an asset."""
    if len(names) < 2 or not all(map(is_whole, names)):
        return False
    is_calendar = dates.are_years(names) or dates.are_compact(names) or dates.are_epochs(names)
    return is_calendar and bool(dates.directions(names))
