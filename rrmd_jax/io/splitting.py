"""From the text of a table to rows of cells."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from rrmd_jax.io.cells import BOOLEANS, CURRENCY, fault, is_date, is_number
from rrmd_jax.io.limits import require_memory
from rrmd_jax.io.messages import InputError

T = TypeVar("T")

ONE_COLUMN = "\0"  # A delimiter that no decoded text holds.
_LINE_BYTES = 400
_COMMENT = re.compile(r"\s*+(?:#++|%++|//)(?: |$)")
_DECIMAL_COMMA = re.compile(r"[-+−]?[0-9]++(?:,[0-9]++)?(?:[eE][-+]?[0-9]++)?")


class Row(NamedTuple):
    """A row that is not empty."""

    number: int  # of its first line in the file
    cells: list[str]
    is_comment: bool = False
    is_inset: bool = False  # starts with a space or a quotation mark
    is_spaced: bool = False  # has spaces between its cells, as a sentence would
    is_quoted: bool = False  # starts with a quotation mark


def typical(items: Sequence[T]) -> Sequence[T]:
    """Up to about 60 lines or rows, spread over all but the top, where titles and headers are."""
    return items[len(items) // 3 :: max(1, len(items) // 60)]


def split(text: str, source: str, *, vector: bool) -> tuple[list[Row], list[int], str]:
    """The rows of a table, the numbers of the empty rows among them, and its delimiter."""
    what = f"{source}: reading this text (.npy would need less)"
    require_memory(_LINE_BYTES * text.count("\n"), what)
    lines = text.split("\n")
    if declared := re.fullmatch(r'"?sep=([^"])"?[,;\s]*', lines[0]):  # Excel's own hint.
        lines[0], delimiter = "", declared[1]
    else:
        delimiter = _find_delimiter(lines, vector)
    # Cells with currency signs or the like are held twice: as written, and tidied.
    is_ornate = any(re.search(rf"[{CURRENCY}−\u00a0\u202f]", line) for line in typical(lines))
    cell_bytes = 220 if is_ornate else 96
    cost = 3 * len(text) + cell_bytes * _count_cells(lines, delimiter) + _LINE_BYTES * len(lines)
    require_memory(cost, what)
    comments, insets = set(), [line.startswith((" ", '"')) for line in lines]
    gap = " " if delimiter == " " else f"{delimiter} "
    for index, line in enumerate(lines):
        # This is how pandas writes a missing value. Under a title, it is only an empty row.
        if line == '""' and (index == 0 or is_number(lines[index - 1].strip('"\n'))):
            raise InputError(f"{source}, row {index + 1}, column 1: {fault('')}")
        if comment := _COMMENT.match(line):
            comments.add(index + 1)
            line = line[comment.end() :].replace('"', "")
        lines[index] = (" ".join(line.split()) if delimiter == " " else line) + "\n"
    # A last line that is empty shows whether a quotation mark was left open.
    reader = csv.reader([*lines, "\n"], delimiter=delimiter, skipinitialspace=delimiter != " ")
    rows, empty, number = [], [], 1
    try:
        for cells in reader:
            if cells and reader.line_num > len(lines):
                raise csv.Error
            if any(cells := [cell.strip() for cell in cells]):
                marks = number in comments, insets[number - 1], gap in lines[number - 1]
                rows.append(Row(number, cells, *marks, lines[number - 1].startswith('"')))
            elif number > 1 or not declared:
                empty.append(number)
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{source}, row {number}: a quotation mark is never closed, or a cell is endless. "
            "Close it, and separate numbers by commas, semicolons, tabs or spaces."
        ) from None
    return rows, [number for number in empty if rows and number < rows[-1].number], delimiter


def _count_cells(lines: list[str], delimiter: str) -> int:
    if delimiter == " ":  # Runs of spaces count once, so a sample is split.
        sample = typical(lines)
        return len(lines) * sum(len(line.split()) for line in sample) // len(sample)
    return sum(line.count(delimiter) for line in lines)


def _find_delimiter(lines: list[str], vector: bool) -> str:
    filled = [line.strip() for line in lines if line.strip() and not _COMMENT.match(line)]
    numeric = [line for line in filled if re.search(r"\d", line)]
    if len(numeric) < 2 < len(filled) and not any(map(_has_number, numeric)):
        numeric = []  # The digit is in a heading.
    sample = [re.sub(r'"[^"]*"', '"', line[:4000]) for line in typical(numeric or filled)]

    def is_usual(pattern: str) -> bool:
        return 2 * sum(re.search(pattern, line) is not None for line in sample) >= len(sample)

    for delimiter, pattern in {";": ";", "|": r"\|", "\t": r"[^,]\t", ",": ","}.items():
        if is_usual(pattern):
            spaced = sum(_runs_together(line, delimiter) for line in sample)
            if delimiter in "\t," and 2 * spaced > len(sample):
                return " "
            return ONE_COLUMN if delimiter == "," and _is_one_column(filled, vector) else delimiter
    # Without numbers, a space is inside a label, unless it parts truths or quotations.
    if not numeric:
        return " " if is_usual(rf'(?i)(?:"|{"|".join(BOOLEANS)}) ') else ONE_COLUMN
    return " " if is_usual(r"[ \t]") and not all(map(_is_amount, sample)) else ONE_COLUMN


def _has_number(line: str) -> bool:
    return any(map(is_number, re.split(r'[\s,;|"]', line)))


def _is_amount(line: str) -> bool:
    """Whether a line is one number with spaces in it, such as 1 + 2i or 12 €."""
    return is_number(line) and not re.search(r"\d[ \t]+[-+]?\d", line)


def _runs_together(line: str, delimiter: str) -> bool:
    """Whether a delimiter leaves several numbers in one cell, as the comma does in 1,5 2,5."""
    for cell in line.split(delimiter):
        words = cell.split()
        if len(words) > 1 and is_number(words[-1]) and (is_number(words[-2]) or is_date(words[-2])):
            if is_date(cell.strip()) and not is_date(words[0]):
                continue
            if delimiter == "," or not is_number(cell.strip()):
                return True
    return False


def _is_one_column(lines: list[str], vector: bool) -> bool:
    """Whether lines like 1,5 are decimal commas rather than two columns of whole numbers."""
    start = next((i for i, line in enumerate(lines) if _DECIMAL_COMMA.fullmatch(line)), None)
    if start is None or any(line.count(",") > 1 for line in typical(lines[start:])):
        return False
    pairs = [line.partition(",") for line in lines[start:] if _DECIMAL_COMMA.fullmatch(line)]
    if 2 * len(pairs) <= len(lines) - start or (start and re.search(r",\S", lines[start - 1])):
        return False
    # Nobody writes a whole number as 05 or -0, unless the other column is padded too.
    padded = any(re.match("0[0-9]", whole) for whole, _, _ in pairs)
    if not padded and any(w == "-0" or re.match("0[0-9]", f) for w, _, f in pairs):
        return True
    if not vector or len(pairs) < 2:
        return False
    wholes, commas, fractions = map(set, zip(*pairs, strict=True))
    is_long = 2 * sum(len(fraction) > 3 for _, _, fraction in pairs) > len(pairs)
    return start > 0 or is_long or "" in commas or wholes == {"0"} or fractions == {"0"}
