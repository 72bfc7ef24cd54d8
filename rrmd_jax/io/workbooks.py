"""Spreadsheets, through python-calamine."""

import re
import zipfile
from datetime import datetime
from typing import IO, Any

from rrmd_jax.io import delimited
from rrmd_jax.io.cells import is_number
from rrmd_jax.io.frame import Frame, spelt
from rrmd_jax.io.limits import require_memory, require_shape, require_unpacked
from rrmd_jax.io.messages import InputError
from rrmd_jax.io.request import Request
from rrmd_jax.io.splitting import Row

_CELL = re.compile(rb"""<(?:\w+:)?(?:c|row)\s[^<>]*?\br\s*=\s*["']([A-Za-z]*+)([0-9]++)""")
# As openpyxl writes a formula. It would be read as an empty cell.
_UNCOMPUTED = re.compile(rb'<c r="\w+"(?: s="\d+")?><f>[^<]*+</f>(?:<v ?/>|<v></v>)?</c>')
_CELL_BYTES = 160


def read(request: Request) -> Frame:
    from python_calamine import CalamineWorkbook

    with request.open() as file:
        if zipfile.is_zipfile(file):
            _require_room(request, file)
        file.seek(0)
        with CalamineWorkbook.from_filelike(file) as book:
            names, part = book.sheet_names, request.part or ""
            asked = [name for name in names if name in (part, part.partition(":")[0])]
            sheets = {name: _rows(book.get_sheet_by_name(name)) for name in asked or names}
    filled = [name for name, rows in sheets.items() if rows]
    numeric = [n for n in filled if any(any(map(is_number, row.cells)) for row in sheets[n])]
    name, request = request.choose(names, numeric or filled, "sheet")
    return delimited.frame(sheets[name], request, None, [])


def _rows(sheet: Any) -> list[Row]:
    lines = sheet.to_python(skip_empty_area=False) if sheet.height else []
    # pandas merges the cells of an index that repeat; only the top one holds the value.
    for (top, column), (bottom, _) in sheet.merged_cell_ranges or ():
        for line in lines[top + 1 : bottom + 1]:
            if column < len(line) and any(cell != "" for cell in line):
                line[column] = lines[top][column]
    rows = (Row(number, list(map(_cell, line))) for number, line in enumerate(lines, 1))
    return [row for row in rows if any(row.cells)]


def _cell(value: object) -> str:
    return value.isoformat(" ") if isinstance(value, datetime) else spelt(value)


def _require_room(request: Request, file: IO[bytes]) -> None:
    """calamine allocates the rectangle around a sheet's cells, and aborts if it cannot."""
    with zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())
        require_unpacked(request.source, request.size(), size)
        require_memory(8 * size, f"{request.source}: reading this workbook")
        for member in archive.infolist():
            rows, widest = 0, b""
            content = archive.read(member)
            if _UNCOMPUTED.search(content):
                raise InputError(
                    f"{request.path} has a formula that has never been computed. Open the "
                    "workbook in a spreadsheet program, and save it."
                )
            for cell in _CELL.finditer(content):
                rows = max(rows, int(cell[2]))
                if len(cell[1]) >= len(widest):
                    widest = max(widest.rjust(len(cell[1])), cell[1].upper())
            columns = sum((letter - 64) * 26**i for i, letter in enumerate(widest[::-1]))
            require_shape(request.source, (rows, columns), entry_bytes=_CELL_BYTES)
