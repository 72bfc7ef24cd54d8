"""What the text of a cell is: a number in some spelling, a date, a label or a gap."""

import re
from collections.abc import Sequence
from itertools import pairwise

from rrmd_jax.io.messages import quoted

BOOLEANS = {"false": "0", "true": "1"}
# What a workbook's formula is read as if the file has no value for it.
UNCOMPUTED = "#UNCOMPUTED!"
CURRENCY = "$€£¥₹"
_SPACES = " \u00a0\u202f\u2009"
GROUPING = f"'’{_SPACES}"
_TIDY = str.maketrans(
    "−–‐‑－＋．，０１２３４５６７８９dD", "-----+.,0123456789ee", "\u200b\u200e\u200f\ufeff"
)
_MONEY = re.compile(rf"^([-+]?)[{CURRENCY}][{_SPACES}]?|[{_SPACES}]?[{CURRENCY}]$")
_PLAIN = r"(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?+"
_COMPLEX = rf"(?:[-+]?{_PLAIN} ?[-+] ?|[-+]?){_PLAIN}[ij]"


def _spelling(decimal: str, thousands: str) -> str:
    grouped = (
        rf"[1-9][0-9]{{0,2}}(?:[{thousands}{GROUPING}][0-9]{{3}})++"
        rf"|[1-9][0-9]?(?:[{thousands}][0-9]{{2}})++[{thousands}][0-9]{{3}}"  # India's 1,00,000
    )
    fraction = rf"[{decimal}][0-9]++"
    return rf"[-+]?(?:(?:{grouped}|[0-9]++)(?:{fraction})?|{fraction})(?:[eE][-+]?[0-9]++)?"


WITH_POINT = re.compile(rf"[-+]?{_PLAIN}|{_spelling('.', ',')}|{_COMPLEX}|\({_COMPLEX}\)")
WITH_COMMA = re.compile(_spelling(",", "."))
_MISSING = re.compile(
    r"|[-–—.?]+|n/?a|n\.a\.|<na>|null|none|missing|[-+]?(?:nan|inf|infinity|∞)"
    rf"|#(?:n/a|nv|div/0!|value!|wert!|ref!|name\?|num!|null!|#+)|{UNCOMPUTED}",
    re.IGNORECASE,
)
# A number with a unit, a percent sign, brackets, a hedge, or a slip of the finger.
_NEARLY = re.compile(
    r"(?:about|approx|circa)?[^\w#]*+(?:[0-9]\S*+(?: ?\S{1,4})?|[OolI][.,][0-9]++)"
)
_MONTH = r"[^\W\d_]{3,9}\.?"
_DATE = re.compile(
    r"(?:\d{4}[-/]\d\d?(?:[-/]\d\d?)?|\d{4}\. ?\d\d?\. ?\d\d?\.?|\d{4}[年년].*"
    r"|\d\d?([-/]|\. ?)\d\d?\1\d\d(?:\d\d)?|\d\d?[-/]\d{4}|\d{8}[T ]\d[\d:]{3,}Z?"
    rf"|\d\d?\.?[-/ ]?{_MONTH}[-/ ]?\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}|\d\d?-{_MONTH}"
    rf"|\d{{4}}[-/]{_MONTH}(?:[-/]\d\d?)?|\w{{3}} {_MONTH} +\d\d? \d\d:\d\d:\d\d"
    r"|\d{4}[- ]?[HMQSWmqw]\d\d?(?:-\d)?|[HQW]\d\d?[-/ ]\d{4}|\d[HQ] ?\d\d(?:\d\d)?"
    r"|\d\d?:\d\d(?::[\d.]+)?)(?:,?[T ].*)?"
)


def is_number(cell: str) -> bool:
    if WITH_POINT.fullmatch(cell):
        return True
    cell = tidied(cell)
    return bool(WITH_POINT.fullmatch(cell) or WITH_COMMA.fullmatch(cell))


def is_whole(cell: str) -> bool:
    """Whether a cell is digits alone, as in an index or a year."""
    return cell.isascii() and cell.isdigit() and len(cell) < 20


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_date(cell: str) -> bool:
    return _DATE.fullmatch(cell) is not None


def is_label(cell: str) -> bool:
    """Whether a cell is a word or a date, rather than a number, a flawed number or a gap."""
    if is_number(cell) or is_missing(cell):
        return False
    return is_date(cell) or _NEARLY.fullmatch(cell) is None


def counts_up(cells: Sequence[str]) -> bool:
    """Whether two or more cells run like 0, 1, 2 or 2019, 2020."""
    if len(cells) < 2 or not all(map(is_whole, cells)):
        return False
    return all(int(after) == int(before) + 1 for before, after in pairwise(cells))


def tidied(cell: str) -> str:
    """A number with ASCII signs and digits, E for Fortran's D, and no currency sign."""
    return _MONEY.sub(r"\1", cell.translate(_TIDY))


def fault(cell: str) -> str:
    """Why a cell is not a number, and the remedy."""
    if not cell:
        return "the cell is empty. Fill it in, or remove its row or column."
    if cell == UNCOMPUTED:
        return (
            "this formula has never been computed. Open the workbook in a spreadsheet program, and "
            "save it."
        )
    if is_missing(cell):
        return f"{quoted(cell)} is not a finite number. Fill it in, or remove its row or column."
    if cell.endswith("%"):
        return f"{quoted(cell)} is a percentage. Save it as a plain number, such as 0.05 for 5%."
    return f"{quoted(cell)} is not a number. Correct it, or remove its row or column."
