"""Which columns name the rows instead of holding their numbers, and which the user has picked."""

import re
from collections.abc import Sequence

from rrmd_jax.io import dates
from rrmd_jax.io.cells import (
    BOOLEANS,
    counts_up,
    is_date,
    is_label,
    is_missing,
    is_number,
    is_whole,
)
from rrmd_jax.io.frame import Column, Role
from rrmd_jax.io.messages import InputError, listed, quoted
from rrmd_jax.io.request import span

# What pandas, R and Arrow put above an index, whatever its values.
_WRITERS = re.compile(r"|Unnamed: 0(?:\.\d)?|__index_level_\d__|\.\.\.1|row[._]?names?")
_INDEX = re.compile(r"index|idx|row|#|no\.?|nr\.?|obs|level_\d", re.IGNORECASE)
_IDENTIFIER = re.compile(r"(?i:(?:.*[\W_])?id)|.*[a-z]I[dD]")
_DATE = re.compile(r"(.+[\W_])?\W?(?:dates?|datum|datetime|timestamp)\W?", re.IGNORECASE)
_UNIT = re.compile(r"sample|subject|case|record|observation|i", re.IGNORECASE)
_ANSWERS = {"yes", "no"}


def role(column: Column, *, leading: bool, periods: bool) -> Role | None:
    """What a column is, if it names the rows.

    Args:
        column: The column.
        leading: Whether no column of numbers stands before it.
        periods: Whether the rows are periods, so that no word can be meant as data.
    """
    cells, name = column.cells, column.name
    if leading and name is not None and _WRITERS.fullmatch(name):
        return _role_of_words(cells, leading, periods) or ("index" if any(cells) else None)
    if column.role:
        return _role_of_words(cells, True, periods) or column.role
    # Past the first columns, a number in the first row settles it, unless the heading objects.
    is_named = name and (_DATE.fullmatch(name) or _IDENTIFIER.fullmatch(name))
    if not leading and not is_named and is_number(cells[0]):
        return None
    numbers = sum(map(is_number, cells))
    if numbers == len(cells):
        return _role_of_numbers(cells, name or "", leading)
    if numbers and (name is None or not leading or 2 * numbers >= len(cells)):
        return None
    return _role_of_words(cells, leading, periods)


def _role_of_numbers(cells: Sequence[str], name: str, leading: bool) -> Role | None:
    if heading := _DATE.fullmatch(name):
        is_sure = (leading and not heading[1]) or dates.are_compact(cells)
        return "dates" if is_sure or dates.are_epochs(cells) else None
    # A column that was once of floats has 1.0 for 1. A stock index may too, but does not count.
    bare = [re.sub(r"[.,]0$", "", cell) for cell in cells]
    cells = (
        bare if counts_up(bare) or _IDENTIFIER.fullmatch(name) or dates.are_compact(bare) else cells
    )
    if not all(map(is_whole, cells)):
        return None
    distinct = len(set(cells)) == len(cells)
    if distinct and _IDENTIFIER.fullmatch(name):
        return "index"
    if not leading:
        return None
    if _INDEX.fullmatch(name) and (distinct or name in ("index", "level_0")):
        return "index"
    if _UNIT.fullmatch(name) and counts_up(cells):
        return "index"
    if name.lower() == "day" and distinct:
        return "dates"
    is_stamp = dates.are_compact(cells) or ("time" in name.lower() and dates.are_epochs(cells))
    return "dates" if is_stamp and dates.directions(cells) else None


def _role_of_words(cells: Sequence[str], leading: bool, periods: bool) -> Role | None:
    if 2 * sum(map(is_date, cells)) > len(cells):
        return "dates"
    if periods and not any(map(is_number, cells)):
        if dates.are_dates(cells):
            return "dates"
        filled = [cell for cell in cells if not is_missing(cell)]
        # Such as 3月 or 7203.T, which elsewhere might be numbers with a unit.
        if filled and (leading or all(re.search(r"[^\W\d]", cell) for cell in filled)):
            return "labels"
    words = {cell.lower() for cell in cells}
    if 2 * sum(map(is_label, cells)) <= len(cells) or words - {""} <= {*BOOLEANS, *_ANSWERS}:
        return None
    # Further right, repeated words are a category, which the user may have meant as data.
    is_names = len(cells) > 2 and len(set(cells)) in (1, len(cells))
    return "labels" if leading or is_names else None


def pick(part: str, columns: list[Column], source: str) -> tuple[list[Column], list[Column]]:
    """The columns that `FILE:PART` asks for, and those that it leaves out with a minus sign."""
    wanted, unwanted = [], []
    for item in [part] if _named(part, columns) else map(str.strip, part.split(",")):
        is_unwanted = item.startswith("-") and not _named(item, columns)
        item = item[is_unwanted:]
        found = _named(item, columns)
        if len(found) > 1 and not found[0].headings:
            raise _no_column(item, len(found), columns, source)
        numbers = span(f"{item}-{item}" if is_whole(item) else item)
        if not found and (item.endswith("-") or numbers.stop <= columns[-1].number + 1):
            found = [column for column in columns if column.number in numbers]
        if not found:
            raise _no_column(item, 0, columns, source)
        (unwanted if is_unwanted else wanted).extend(found)
    return wanted, unwanted


def _named(name: str, columns: list[Column]) -> list[Column]:
    """The columns under a heading; case counts only where it tells them apart."""
    headings = [
        (column.name or "", *column.headings, " ".join(column.headings)) for column in columns
    ]
    for spell in (str, str.casefold) if name else ():
        if found := [
            c for c, own in zip(columns, headings, strict=True) if spell(name) in map(spell, own)
        ]:
            return found
    return []


def _no_column(name: str, count: int, columns: list[Column], source: str) -> InputError:
    names = [column.name for column in columns if column.name]
    choice = f", or one of {listed(names, 20)}" if names else ""
    return InputError(
        f"{source} has {count or 'no'} columns named {quoted(name)}. Give a number from "
        f"{columns[0].number} to {columns[-1].number}{choice}."
    )
