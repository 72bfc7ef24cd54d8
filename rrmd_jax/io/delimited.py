"""From the rows of a text table or a sheet to its columns."""

from collections import Counter

from rrmd_jax.io.cells import BOOLEANS, is_missing, is_number
from rrmd_jax.io.frame import Column, Frame
from rrmd_jax.io.layout import Layout, arrange
from rrmd_jax.io.messages import InputError, counted, numbered
from rrmd_jax.io.request import Request
from rrmd_jax.io.splitting import Row, split, typical


def read(text: str, request: Request) -> Frame:
    rows, empty, delimiter = split(text, request.source, vector=request.is_vector)
    notes = [f"set aside the empty {numbered('row', empty)}"] * bool(empty)
    return frame(rows, request, delimiter, notes)


def frame(rows: list[Row], request: Request, delimiter: str | None, notes: list[str]) -> Frame:
    # The layout is told by where the numbers are, so words that are values stand in as one.
    words = _values_in_words(rows, request)
    # Where rows have numbers too, one without any is a header, which may be named like a class.
    is_mixed = bool(words) and any(map(is_number, rows[len(rows) // 2].cells))
    masked = [
        row._replace(cells=["0.5" if cell in words else cell for cell in row.cells])
        if not is_mixed or any(map(is_number, row.cells))
        else row
        for row in (rows if words else ())
    ]
    layout = arrange(masked or rows, request, delimiter)
    written = {row.number: row for row in rows if words}
    body = [written.get(row.number, row) for row in layout.body]
    used = _used_columns(layout, request.source)
    notes = (
        layout.notes + notes + ["set aside empty columns at the edge"] * (len(used) < layout.width)
    )
    cells = zip(*(row.cells[used.start : used.stop] for row in body), strict=True)
    names = layout.names and layout.names + [""] * layout.width
    columns = [
        Column(
            j + 1,
            column,
            names[j] if names else None,
            tuple(level[j] for level in layout.levels),
            "index" if j < layout.indices else None,
        )
        for j, column in zip(used, cells, strict=True)
    ]
    return Frame(request.noting(*notes), columns, [row.number for row in body], delimiter)


def _values_in_words(rows: list[Row], request: Request) -> set[str]:
    """The spellings of true and false, and the two classes if the last column holds those."""
    sample = {cell for row in typical(rows[1:] or rows) for cell in row.cells if len(cell) < 6}
    words = set()
    if any(cell.lower() in BOOLEANS for cell in sample):
        words = {cell for row in rows for cell in row.cells if cell.lower() in BOOLEANS}
    if request.use == "classes" and rows:
        last = [next(filter(None, row.cells[::-1])) for row in rows[::-1]]
        last = [cell.casefold() for cell in (last if len(rows) > 1 else rows[0].cells)]
        common = dict(Counter(cell for cell in last if not is_missing(cell)).most_common(2))
        if 2 * sum(common.values()) >= len(last) and not any(map(is_number, common)):
            words |= {cell for row in rows for cell in row.cells if cell.casefold() in common}
    return words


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
