"""A workbook's cells that have no value: errors, and formulas that have never been computed.

calamine gives them as empty cells, so a row or a column of them would vanish. It is therefore shown
a copy of the workbook in which they are text, as they would be in a CSV file.
"""

import re

from rrmd_jax.io.cells import UNCOMPUTED, is_missing

ERROR = "#N/A"
_UNCOMPUTED_BLOCK = re.compile(rf"{UNCOMPUTED}(?:([A-Z]+)(\d+):([A-Z]+)(\d+))?")

_XLSX_SIGN = re.compile(rb"""[<:]f[\s/>]|["']e["']""")
_XLSX_CELL = re.compile(rb"<(\w+:|)c(\s[^<>]*+|)(?<!/)>((?:[^<]++|<(?!/?\1c[\s/>]))*+)</\1c>")
_XLSX_TYPE = re.compile(rb"""\st\s*=\s*["'](\w*)["']""")
_XLSX_VALUE = re.compile(rb"<(?:\w+:)?(?:v|is)(?:\s[^<>]*+)?(?<=[^/])>([^<]*+)|<(?:\w+:)?v\s*/>")
_XLSX_FORMULA = re.compile(rb"<(?:\w+:)?f([\s/][^<>]*+|)>")
_XLSX_BLOCK = re.compile(rb"""\sref\s*=\s*["']([A-Z]+\d+:[A-Z]+\d+)["']""")

_ODS_CELL = re.compile(rb"""(<table:table-cell)(\s(?:[^<>"/]++|"[^"]*+")*+)""")
_ODS_VALUE = re.compile(rb'\s(?:office|calcext):(?:string-value|value-type|value)="[^"]*+"')

# The records BOOLERR and FORMULA of an .xls file, up to the byte that tells an error from a truth.
_XLS_CONSTANT = re.compile(rb"(?<=\x05\x02\x08\x00.{7})\x01", re.DOTALL)
_XLS_RESULT = re.compile(rb"(?<=\x06\x00.{8})\x02(?=\x00.\x00\x00\x00\xff\xff)", re.DOTALL)


def as_text(name: str, content: bytes) -> bytes:
    """A member of an .xlsx or .ods archive, with text in those cells."""
    if name == "content.xml":
        return _ODS_CELL.sub(_ods_cell, content)
    is_sheet = b"sheetData" in content and _XLSX_SIGN.search(content)
    return _XLSX_CELL.sub(_xlsx_cell, content) if is_sheet else content


def as_truths(content: bytes) -> bytes:
    """An .xls file with a truth for each error, since its records cannot grow to hold text."""
    return _XLS_RESULT.sub(b"\x01", _XLS_CONSTANT.sub(b"\x00", content))


def uncomputed_block(cell: object) -> tuple[int, int] | None:
    """The rows and columns that an uncomputed formula would fill, from the cell that holds it."""
    found = _UNCOMPUTED_BLOCK.fullmatch(cell) if isinstance(cell, str) else None
    if found is None or found[1] is None:
        return found and (1, 1)
    left, right = (column_number(letters.encode()) for letters in found.group(1, 3))
    return max(1, int(found[4]) - int(found[2]) + 1), max(1, right - left + 1)


def column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**i for i, letter in enumerate(letters[::-1]))


def _xlsx_cell(cell: re.Match[bytes]) -> bytes:
    prefix, attributes, body = cell.groups()
    kind, value = _XLSX_TYPE.search(attributes), _XLSX_VALUE.search(body)
    kind, text = kind and kind[1], (value and value[1]) or b""
    # Only a formula of text can have been computed and give nothing.
    has_value = bool(text) or (value is not None and kind in (b"str", b"inlineStr"))
    if not has_value and (formula := _XLSX_FORMULA.search(body)):
        block = _XLSX_BLOCK.search(formula[1]) if b"shared" not in formula[1] else None
        text = UNCOMPUTED.encode() + (block[1] if block else b"")
    elif kind != b"e":
        return cell[0]
    elif not text or not is_missing(text.decode(errors="replace")):
        text = ERROR.encode()
    parts = prefix, _XLSX_TYPE.sub(b"", attributes), prefix, text, prefix, prefix
    return b'<%bc%b t="str"><%bv>%b</%bv></%bc>' % parts


def _ods_cell(cell: re.Match[bytes]) -> bytes:
    opening, attributes = cell.groups()
    if b'calcext:value-type="error"' in attributes:
        text = ERROR
    elif b"table:formula=" in attributes and not _ODS_VALUE.search(attributes):
        text = UNCOMPUTED
    else:
        return cell[0]
    parts = opening, text.encode(), _ODS_VALUE.sub(b"", attributes)
    return b'%b office:value-type="string" office:string-value="%b"%b' % parts
