"""Time in a table of assets: where it is, and which way it runs."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from rrmd_jax.io import dates
from rrmd_jax.io.cells import is_date, is_number, is_whole
from rrmd_jax.io.frame import Column
from rrmd_jax.io.messages import InputError, listed, quoted
from rrmd_jax.io.table import Table

_HEADING = re.compile(
    r"\W?(?i:(?:period|year|quarter|month|week|weekday|day|hour|minute|second|time|step|date)s?"
    r"|yr|qtr|epoch|jahr|monat|tag|ann[ée]e|mois|jour|a[ñn]o|mes|d[ií]a|[年月日])\W?|t"
)
_SETTLE = "pass --oldest-first or --newest-first to take the rows as they stand"


def one_a_row(table: Table, *, prices: bool) -> Table:
    """A table with time running down its rows, and no column of time among its numbers."""
    table = _upright(table)
    if not table.is_picked:
        table = _without_time(table)
        _require_no_other_time(table, prices)
    time = time_columns(table)
    return replace(table, labels=joined(time)) if time else table


def _upright(table: Table) -> Table:
    names = table.names or ()
    if len(names) < 2 or table.is_oriented or not _are_dates(names):
        return table
    if any(column.role == "dates" or _are_dates(column.cells) for column in table.aside):
        return table
    if table.labels is None:
        raise InputError(
            f"{table.source} has dates as its header ({listed(names, 3)}), so it may be "
            "transposed. Add :transpose=yes to its name if each row is an asset, and "
            ":transpose=no if not."
        )
    return table.transpose().noting("the dates are in the header, so each row is an asset")


def _without_time(table: Table) -> Table:
    """A year may be a covariate elsewhere, but here it is no asset."""
    time, found, width = time_columns(table), {}, table.shape[1]
    for j in range(width):
        column, left = table.column(j), width - len(found) - 1
        before = [*time, *found.values()]
        is_first = not j and not time
        is_part = left > 1 and len(before) == 1 and _divides(before[0], column)
        is_part = is_part or (left > 2 and is_first and _divides(column, table.column(1)))
        is_index = time and not j and column.number < time[0].number and _counts(table.values[:, 0])
        if left and (is_index or is_part or _is_time(column, is_first=is_first)):
            found[j] = replace(column, role="index" if is_index else "dates")
    if not found:
        return table
    return replace(table.without([*found], "the periods"), aside=[*table.aside, *found.values()])


def _require_no_other_time(table: Table, prices: bool) -> None:
    time, (count, width) = time_columns(table), table.shape
    for j in range(width if width > 1 and count > 2 else 0):
        values = table.values[:, j]
        # Three relatives, or three prices beside their dates, may well be 1, 2 and 3.
        is_count = j == 0 and _counts(values) and (count > 3 or (prices and not time))
        if is_count or (not time and _creeps(values)):
            table.reject(
                None,
                j,
                f"this counts the periods, by the look of it. Add :-{table.column(j).number} to "
                f"the file's name if it does, and :{table.column(0).number}- if it is an asset.",
            )
    # Some vendors give each asset a column of dates of its own.
    for first, other in pairwise(time):
        is_between = first.number + 1 < other.number < table.column(width - 1).number
        are_alike = all(map(is_date, (first.cells[0], other.cells[0])))
        if is_between and are_alike and list(first.cells) != list(other.cells):
            raise InputError(
                f"{table.source} has different dates in columns {first.number} and "
                f"{other.number}. Save it with one column of dates for all assets."
            )


def is_newest_first(table: Table) -> bool | None:
    """The order of the rows, or None if they have no labels; other labels must tell it."""
    time = time_columns(table)
    varying = [column for column in table.aside if column.role and len(set(column.cells)) > 1]
    # An index says only how the rows were once numbered, so any other label comes first.
    named = [column for column in varying if column.role != "index"]
    witnesses = time or named or varying
    if not witnesses:
        return None
    labels = joined(witnesses)
    found = dates.directions(labels)
    if not found and len(witnesses) > 1:
        found = {sign for column in witnesses for sign in dates.directions(column.cells)}
    if len(found) == 1:
        return found == {-1}
    readings = dates.steps(labels)
    if not readings:
        table.reject(
            0,
            None,
            f"the labels {listed(list(map(quoted, labels)), 3)} do not tell the order of time. "
            f"If each row is an asset, add :transpose=yes to the file's name; if not, {_SETTLE}.",
        )
    signs = max(readings, key=lambda signs: abs(sum(signs)))
    usual = -1 if sum(signs) < 0 else 1
    row = next((row for row, sign in enumerate(signs) if sign != usual), 0)
    pair = " and ".join(map(quoted, labels[row : row + 2]))
    problem = "are out of order, or their order is ambiguous. Sort them by dates like 2024-01-31"
    if not signs[row]:
        problem = "are the same time. If a column of numbers tells them apart, name it 'time'"
    table.reject(row + 1, None, f"{pair} {problem}. Or {_SETTLE}.")


def time_columns(table: Table) -> list[Column]:
    """The columns that together tell the time, such as a date and an hour."""
    is_dated = any(column.role == "dates" for column in table.aside)
    found = []
    for column in sorted(table.aside, key=lambda column: column.number):
        cells, is_first = column.cells, not is_dated and not found
        if column.role == "labels":
            is_part = bool(found) and all(re.fullmatch("[QH][1-4]", cell) for cell in cells)
            is_time = is_part or _HEADING.fullmatch(column.name or "") or _are_dates(cells)
        else:
            is_time = column.role == "dates" or _is_time(column, is_first=is_first)
            is_time = is_time or (len(found) == 1 and _divides(found[0], column))
        if not column.role and is_first and all(re.fullmatch(r"\d+\.?\d*", c) for c in cells):
            values = np.array(list(cells), float)
            is_time = is_time or (len(values) > 2 and (_counts(values) or _creeps(values)))
        if is_time:
            found.append(column)
    # Beside a whole date, a word like MAR is a ticker, and a weekday adds nothing.
    if any(is_date(column.cells[0]) for column in found):
        return [column for column in found if re.search(r"\d", column.cells[0])]
    return found


def _is_time(column: Column, *, is_first: bool) -> bool:
    """Whether numbers are time, by their heading or by their digits."""
    cells = column.cells
    if _HEADING.fullmatch(column.name or "") and all(map(is_number, cells)):
        return all(map(is_whole, cells)) or (is_first and bool(dates.directions(cells)))
    if len(cells) < 2:
        return False
    if dates.are_compact(cells) or dates.are_epochs(cells):
        return (is_first and len(set(cells)) > 1) or bool(dates.directions(cells))
    is_years = is_first and dates.are_years(cells)
    return is_years and len(set(dates.steps(cells)[0]) - {0}) == 1


def _divides(years: Column, column: Column) -> bool:
    """Whether a column counts through each year, as quarters, months and weeks do."""
    if not dates.are_years(years.cells) or not all(map(is_whole, column.cells)):
        return False
    pairs = pairwise(zip(years.cells, map(int, column.cells), strict=True))
    steps = {after - before for (year, before), (same, after) in pairs if year == same}
    return steps in ({1}, {-1}) and max(map(int, column.cells)) <= 53


def _counts(values: np.ndarray) -> bool:
    """Whether numbers count from 0 or 1, downwards or upwards."""
    count = values.min() + np.arange(len(values))
    return count[0] in (0, 1) and any(np.array_equal(values, count[::way]) for way in (1, -1))


def _creeps(values: np.ndarray) -> bool:
    """Whether numbers move one way in steps that suit years or day numbers, and no price."""
    if not 1800 <= values.min() <= values.max() < 1e19:
        return False
    steps = np.diff(values) * np.sign(values[-1] - values[0])
    is_even = np.ptp(steps) < 0.02 and values.max() < 2200  # Such as 2020.25, 2020.5.
    is_small = np.all(steps > 0) and np.median(steps) < 0.006 * values.min()
    return bool(is_small and (is_even or np.all(values % 1 == 0)))


def _are_dates(labels: Sequence[str]) -> bool:
    if all(map(is_whole, labels)):
        return dates.are_calendar(labels)
    # R puts an X before a name that starts with a digit.
    return all(is_date(label.removeprefix("X")) for label in labels) or dates.are_dates(labels)


def joined(columns: list[Column]) -> tuple[str, ...]:
    return tuple(map(" ".join, zip(*(column.cells for column in columns), strict=True)))
