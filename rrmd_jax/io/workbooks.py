"""Spreadsheets, through python-calamine."""

import io
import re
import zipfile
from datetime import datetime
from typing import IO, Any

from rrmd_jax.io import delimited, valueless
from rrmd_jax.io.cells import UNCOMPUTED, is_number
from rrmd_jax.io.frame import Frame, spelt
from rrmd_jax.io.limits import require_memory, require_shape, require_unpacked
from rrmd_jax.io.request import Request
from rrmd_jax.io.splitting import Row

_CELL = re.compile(rb"""<(?:\w+:)?(?:c|row)\s[^<>]*?\br\s*=\s*["']([A-Za-z]*+)([0-9]++)""")
_CELL_BYTES = 160

_Lines = list[list[Any]]


def read(request: Request) -> Frame:
    with request.open() as file:
        is_zipped = file.read(2) == b"PK"
        file.seek(0)
        names, lines = (
            _sheets(request, _repacked(request, file)) if is_zipped else _xls(request, file)
        )
    sheets = {name: _rows(some) for name, some in lines.items()}
    filled = [name for name, rows in sheets.items() if rows]
    numeric = [name for name in filled if any(map(_may_have_numbers, sheets[name]))]
    name, request = request.choose(names, numeric or filled, "sheet")
    return delimited.frame(sheets[name], request, None, [])


def _sheets(request: Request, content: bytes) -> tuple[list[str], dict[str, _Lines]]:
    """The names of all sheets, and the cells of those that may be meant."""
    from python_calamine import CalamineWorkbook

    with CalamineWorkbook.from_filelike(io.BytesIO(content)) as book:
        names, part = book.sheet_names, request.part or ""
        asked = [name for name in names if name in (part, part.partition(":")[0])] or names
        return names, {name: _lines(book.get_sheet_by_name(name), request) for name in asked}


def _xls(request: Request, file: IO[bytes]) -> tuple[list[str], dict[str, _Lines]]:
    """An error is a cell that is empty in the file, and a truth in its copy."""
    content = file.read()
    names, sheets = _sheets(request, content)
    if (copy := valueless.as_truths(content)) != content:
        for name, lines in _sheets(request, copy)[1].items():
            for line, other in zip(sheets[name], lines, strict=True):
                pairs = zip(line, other, strict=True)
                line[:] = [valueless.ERROR if a == "" and b != "" else a for a, b in pairs]
    return names, sheets


def _lines(sheet: Any, request: Request) -> _Lines:
    lines = sheet.to_python(skip_empty_area=False) if sheet.height else []
    _spread_uncomputed(lines, request.source)
    # pandas merges the cells of an index that repeat; only the top one holds the value.
    for (top, column), (bottom, _) in sheet.merged_cell_ranges or ():
        for line in lines[top + 1 : bottom + 1]:
            if column < len(line) and any(cell != "" for cell in line):
                line[column] = lines[top][column]
    return lines


def _spread_uncomputed(lines: _Lines, source: str) -> None:
    """Mark all cells of an array formula, of which the file has only the first."""
    blocks = [
        (range(i, i + block[0]), range(j, j + block[1]))
        for i, line in enumerate(lines)
        for j, cell in enumerate(line)
        if (block := valueless.uncomputed_block(cell))
    ]
    if not blocks:
        return
    height = max(len(lines), *(rows.stop for rows, _ in blocks))
    width = max(len(lines[0]), *(columns.stop for _, columns in blocks))
    require_shape(source, (height, width), entry_bytes=_CELL_BYTES)
    lines.extend([] for _ in range(height - len(lines)))
    for line in lines:
        line.extend([""] * (width - len(line)))
    for rows, columns in blocks:
        for i in rows:
            lines[i][columns.start : columns.stop] = [UNCOMPUTED] * len(columns)


def _rows(lines: _Lines) -> list[Row]:
    rows = (Row(number, list(map(_cell, line))) for number, line in enumerate(lines, 1))
    return [row for row in rows if any(row.cells)]


def _cell(value: object) -> str:
    return value.isoformat(" ") if isinstance(value, datetime) else spelt(value)


def _may_have_numbers(row: Row) -> bool:
    return UNCOMPUTED in row.cells or any(map(is_number, row.cells))


def _repacked(request: Request, file: IO[bytes]) -> bytes:
    """The workbook with text in its cells that have no value, if there is room to read it."""
    copy = io.BytesIO()
    with zipfile.ZipFile(file) as archive, zipfile.ZipFile(copy, "w") as repacked:
        size = sum(member.file_size for member in archive.infolist())
        require_unpacked(request.source, request.size(), size)
        require_memory(8 * size, f"{request.source}: reading this workbook")
        for member in archive.infolist():
            content = archive.read(member)
            _require_room(request.source, content)
            repacked.writestr(member.filename, valueless.as_text(member.filename, content))
    return copy.getvalue()


def _require_room(source: str, content: bytes) -> None:
    """calamine allocates the rectangle around a sheet's cells, and aborts if it cannot."""
    rows, widest = 0, b""
    for cell in _CELL.finditer(content):
        rows = max(rows, int(cell[2]))
        if len(cell[1]) >= len(widest):
            widest = max(widest.rjust(len(cell[1])), cell[1].upper())
    require_shape(source, (rows, valueless.column_number(widest)), entry_bytes=_CELL_BYTES)
