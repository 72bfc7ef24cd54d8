"""Which rows of a table are its title, its header, its numbers and its footer.

Only a row that cannot be a flawed row of numbers is set aside. A doubtful one stays in the body,
where its first bad cell is refused.
"""

import re
from itertools import accumulate
from typing import NamedTuple

from rrmd_jax.io import headers
from rrmd_jax.io.cells import counts_up, fault, is_label, is_number
from rrmd_jax.io.messages import InputError, listed, numbered
from rrmd_jax.io.request import Request
from rrmd_jax.io.row_pattern import RowPattern
from rrmd_jax.io.splitting import Row

_SUMMARY = re.compile(r"(?:grand )?totals?:?|(?:sum|mean|average|summe|gesamt|somme):?", re.I)


class Layout(NamedTuple):
    names: list[str] | None
    levels: list[list[str]]  # the rows of a header that has several
    body: list[Row]
    width: int
    indices: int  # how many columns the header shows to be pandas' index
    notes: list[str]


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
    pattern = RowPattern.of(with_numbers)
    if wanted:
        above = [row for row in rows if row.number < wanted.start]
        body = [row for row in inside if not row.is_comment]
        below = [row for row in rows if row.number >= wanted.stop]
        header, notes = headers.find(above, body, pattern, delimiter), []
        header = header or next((row for row in above[-1:] if pattern.is_spanned(row)), None)
    else:
        above, header, body, below, notes = _guess(
            rows, with_numbers[0], pattern, request, delimiter
        )
    levels = headers.levels_of(above, header, pattern) if header else []
    heads = sorted({row.number: row for row in (*levels, header) if row}.values())
    titles = [row for row in above if row.number not in [one.number for one in heads]]
    notes += _set_aside("the text", titles) + _set_aside("the header", heads)
    notes += _set_aside("the footer", below)
    span = range(body[0].number, body[-1].number)
    comments = [row.number for row in rows if row.is_comment and row.number in span]
    notes += [f"set aside comments in {numbered('row', comments)}"] * bool(comments)
    # A merged cell is written once, over the first of its columns.
    padded = [row.cells + [""] * (pattern.width - len(row.cells)) for row in levels]
    filled = [list(accumulate(cells, lambda last, cell: cell or last)) for cells in padded[:-1]]
    indices = headers.index_columns(header.cells) if header else 0
    if levels and not indices:
        is_named = above[-1].number > levels[-1].number and not any(above[-1].cells[1:])
        indices = int(
            is_named or (body[0].cells[0] == "0" and counts_up([r.cells[0] for r in body]))
        )
    return Layout(
        header and header.cells, filled + padded[-1:], body, pattern.width, indices, notes
    )


def _guess(
    rows: list[Row], first: Row, pattern: RowPattern, request: Request, delimiter: str | None
) -> tuple[list[Row], Row | None, list[Row], list[Row], list[str]]:
    """The rows above the numbers, the header, the numbers, the rows below, and notes."""
    start = next((i for i, row in enumerate(rows) if pattern.is_data(row)), None)
    start = rows.index(first) if start is None else start
    above, body = rows[:start], rows[start:]
    below = _take_footer(body, pattern)
    body = [row for row in body if not row.is_comment]

    header, notes = headers.find(above, body, pattern, delimiter), []
    if (header is None or header.is_comment) and headers.is_numeric(body, pattern, request, notes):
        header = body.pop(0)
    for index, row in enumerate(above):
        if header is not None and row.number <= header.number:
            continue
        apart = body[0].number - row.number > len(above) - index
        # Under a header, a lone label is a row whose numbers are missing.
        is_bare = header is not None and not any(row.cells[1:]) and not row.is_comment
        is_bare = is_bare and pattern.numeric[0] > 0 and not pattern.dated
        # Under a header of several rows, it is where pandas names the index.
        is_bare = is_bare and not (header and headers.levels_of(above, header, pattern))
        if is_bare or not pattern.is_remark(row, apart=apart):
            above, body = above[:index], [r for r in above[index:] if not r.is_comment] + body
            break

    if header and not request.is_vector and not request.part:
        headers.refuse_title_or_names(header, above, request.source)
    if header is None and above:
        headers.refuse_misfit(above[-1], body[0], pattern, request.source)
    return above, header, body, below, notes


def _set_aside(what: str, rows: list[Row]) -> list[str]:
    if not rows:
        return []
    cells = listed([cell for row in rows for cell in row.cells if cell], 5)
    return [f"set aside {what} in {numbered('row', [row.number for row in rows])}: {cells}"]


def _take_footer(body: list[Row], pattern: RowPattern) -> list[Row]:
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
