"""From cells to numbers, under one decimal mark for the whole table."""

import re
from collections.abc import Callable
from typing import NoReturn

import numpy as np

from rrmd_jax.io.cells import CURRENCY, GROUPING, WITH_COMMA, WITH_POINT, fault, tidied
from rrmd_jax.io.messages import quoted

Reject = Callable[[int, str], NoReturn]


def to_numbers(
    cells: list[str], width: int, delimiter: str, reject: Reject
) -> tuple[np.ndarray, list[str]]:
    """Converts a table's cells, which must agree on one decimal mark.

    Args:
        cells: The cells, row after row.
        width: How many make a row.
        delimiter: What separated them.
        reject: Raises an error about the cell at an index.

    Returns:
        The matrix, and notes on the spelling.
    """
    marks = _characters(cells) - set("0123456789eE+-")
    notes = []
    # Nearly every file passes one of these two tests, which look at no single cell.
    if marks <= {"."} and (delimiter != ";" or not marks or _proves(cells, WITH_COMMA, ".")):
        plain = cells
    elif marks == {","} and _proves(cells, WITH_POINT, ",") and not _ends_in_comma(cells):
        plain, notes = (cell.replace(",", ".") for cell in cells), ["decimal commas"]
    else:
        plain = None
    try:
        values = None if plain is None else np.fromiter(map(float, plain), float, len(cells))
    except ValueError:
        values = None
    if values is None:
        values, notes = _convert_each(cells, width, delimiter, reject)
    if not (finite := np.isfinite(values)).all():
        index = int(np.argmin(finite))
        reject(index, f"{quoted(cells[index])} is too large for float64. Correct it.")
    return values.reshape(-1, width), notes


def _characters(cells: list[str]) -> set[str]:
    return set("".join(cells).encode(errors="replace").translate(None, b"0123456789").decode())


def _proves(cells: list[str], other: re.Pattern[str], mark: str) -> bool:
    """Whether `mark` is somewhere a decimal mark and cannot be a thousands separator."""
    return any(mark in cell and not other.fullmatch(cell) for cell in cells)


def _ends_in_comma(cells: list[str]) -> bool:
    return any(cell.endswith(",") for cell in cells)


def _convert_each(
    cells: list[str], width: int, delimiter: str, reject: Reject
) -> tuple[np.ndarray, list[str]]:
    tidy = [cell if WITH_POINT.fullmatch(cell) else tidied(cell) for cell in cells]
    point, comma = (
        np.fromiter((spelling.fullmatch(cell) is not None for cell in tidy), bool, len(tidy))
        for spelling in (WITH_POINT, WITH_COMMA)
    )
    if not (known := point | comma).all():
        index = int(np.argmin(known))
        reject(index, fault(cells[index]))
    decimal = _decimal_mark(tidy, point, comma, width, delimiter, reject)
    separators = GROUPING + ("," if decimal == "." else ".")
    marks = _characters(tidy)
    notes = ["decimal commas"] if decimal == "," and "," in marks else []
    plain = str.maketrans(decimal + "i", ".j", separators + "()")
    is_complex = bool(marks & set("ij"))
    if marks & set(separators) and not is_complex:
        example = next(cell for cell in tidy if set(cell) & set(separators))
        notes.append(f"thousands separators: {quoted(example)} is {example.translate(plain)}")
    if signs := _characters(cells) & set(CURRENCY):
        notes.append(f"set aside the currency sign {' '.join(sorted(signs))}")
    kind = complex if is_complex else float
    return np.fromiter((kind(cell.translate(plain)) for cell in tidy), kind, len(tidy)), notes


def _decimal_mark(
    cells: list[str],
    point: np.ndarray,
    comma: np.ndarray,
    width: int,
    delimiter: str,
    reject: Reject,
) -> str:
    """Decides between 1,234.5 and 1.234,5, given which cells can be read in which way."""
    if not point.all() and not comma.all():
        rare, usual = sorted((~point, ~comma), key=np.count_nonzero)
        index, example = int(np.argmax(rare)), cells[int(np.argmax(usual))]
        reject(
            index,
            f"{quoted(cells[index])} has another decimal mark than {quoted(example)}. Use points "
            "or commas throughout.",
        )
    has = {mark: np.array([mark in cell for cell in cells]) for mark in ".,"}
    if point.all() != comma.all():
        decimal, thousands = ".," if point.all() else ",."
        # Among 0,998 and 1,002, a lone 1.015 is more likely a slip than a thousand.
        certain = (has[thousands] & ~(point & comma)).any()
        fractional = has[decimal].reshape(-1, width).any(axis=0, keepdims=True)
        doubtful = has[thousands].reshape(-1, width) & fractional & (not certain)
    else:
        # Semicolons are there to free the comma; elsewhere 1.234 means what it does in Python.
        decimal = "," if delimiter == ";" and has[","].any() else "."
        if delimiter != ";":
            doubtful = has[","]
        elif has[","].any() or not has["."].all():
            doubtful = has["."]
        else:
            return decimal
    if doubtful.any():
        index = int(np.argmax(doubtful))
        cell = cells[index]
        reject(
            index,
            f"{quoted(cell)} could be {cell.replace(',', '.')} or {re.sub('[.,]', '', cell)}. Save "
            "the table without thousands separators, and with decimal points or a fourth decimal.",
        )
    return decimal
