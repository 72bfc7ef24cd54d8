"""Time in a table of assets: where it is, how the table is laid out, and which way it runs."""

import re
from collections.abc import Sequence
from dataclasses import replace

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
_SETTLE = "Pass --oldest-first or --newest-first to take the rows as they stand"


def one_a_row(table: Table) -> Table:
    """A table with time running down its rows, and no column of time among its numbers."""
    names = table.names or ()
    if len(names) > 1 and not table.is_oriented and _are_dates(names) and not _time(table):
        if table.labels is None:
            raise InputError(
                f"{table.source} has dates as its header ({listed(names, 3)}), so it may be "
                "transposed. Add :transpose=yes to its name if each row is an asset, and "
                ":transpose=no if not."
            )
        table = table.transpose().noting("the dates are in the header, so each row is an asset")
    # A year may be a covariate elsewhere, but here it is no asset.
    found, is_dated = [], bool(_time(table))
    for j in range(0 if table.is_picked else table.shape[1]):
        column, leading = table.column(j), j == len(found)
        if len(found) + 1 < table.shape[1] and _is_time(column, leading and not is_dated):
            found.append(j)
    if found:
        aside = [*table.aside, *(replace(table.column(j), role="dates") for j in found)]
        table = replace(table.without(found, "the periods"), aside=aside)
    elif (
        not is_dated
        and not table.is_picked
        and table.shape[1] > 1
        and _may_be_time(table.column(0))
    ):
        number = table.column(0).number
        table.reject(
            None,
            0,
            f"this counts the periods, by the look of it. Add :-{number} to the file's name if it "
            f"does, and :{number}- if it is an asset.",
        )
    time = _time(table)
    return replace(table, labels=_joined(time)) if time else table


def widened(table: Table) -> Table:
    """A long table, which has a row for each date and asset, with a column for each asset."""
    time, count = _time(table), table.shape[0]
    periods = _joined(time) if time else ()
    groups = [
        column
        for column in table.aside
        if column.role and column not in time and 1 < len(set(column.cells)) < count
    ]
    groups = [c for c in groups if c.role == "labels" or len(set(periods)) < len(periods)]
    for column in groups:
        if len(set(periods)) < len(periods) == len(set(zip(periods, column.cells, strict=True))):
            return _pivoted(table, periods, column)
    if len(set(periods)) < len(periods):
        others = [*map(table.column, range(table.shape[1])), *table.aside]
        groups += [c for c in others if c not in time and _is_grid(periods, c.cells)]
    elif table.shape[1] > 1:
        return table
    if groups:
        raise _long(table, groups[0], "Save it with one row a date and one column an asset")
    return table


def is_newest_first(table: Table) -> bool:
    """Dividing in the wrong direction would turn every gain into a loss."""
    time = _time(table)
    varying = [column for column in table.aside if column.role and len(set(column.cells)) > 1]
    # An index says only how the rows were once numbered, so any other label comes first.
    named = [column for column in varying if column.role != "index"]
    witnesses = time or named or varying
    if not witnesses:
        return False
    labels = _joined(witnesses)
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
            f"{_SETTLE}; if each row is an asset, add :transpose=yes to the file's name.",
        )
    signs = max(readings, key=lambda signs: abs(sum(signs)))
    usual = -1 if sum(signs) < 0 else 1
    row = next((row for row, sign in enumerate(signs) if sign != usual), 0)
    pair = " and ".join(map(quoted, labels[row : row + 2]))
    problem = "are out of order, or their order is ambiguous" if signs[row] else "are the same time"
    table.reject(
        row + 1, None, f"{pair} {problem}. {_SETTLE}, or sort them by dates like 2024-01-31."
    )


def _time(table: Table) -> list[Column]:
    """The columns that together tell the time, such as a date and an hour."""
    is_dated = any(column.role == "dates" for column in table.aside)
    found = []
    for column in sorted(table.aside, key=lambda column: column.number):
        if column.role == "labels":
            is_part = all(re.fullmatch("[QH][1-4]", cell) for cell in column.cells) and bool(found)
            is_time = is_part or _HEADING.fullmatch(column.name or "") or _are_dates(column.cells)
        else:
            leading = not is_dated and not found
            is_time = column.role == "dates" or _is_time(column, leading)
            is_time = is_time or (leading and not column.role and _may_be_time(column))
        if is_time:
            found.append(column)
    return found


def _is_time(column: Column, leading: bool) -> bool:
    """Whether numbers are time: by their heading, by their digits, or by their first place."""
    cells = column.cells
    if _HEADING.fullmatch(column.name or "") and all(map(is_number, cells)):
        return all(map(is_whole, cells)) or (leading and bool(dates.directions(cells)))
    if len(cells) < 2:
        return False
    if leading and (dates.are_compact(cells) or dates.are_epochs(cells)):
        return len(set(cells)) > 1 or dates.are_compact(cells)
    is_years = leading and dates.are_years(cells) and (len(cells) > 2 or not column.name)
    return is_years or (dates.are_compact(cells) and bool(dates.directions(cells)))


def _may_be_time(column: Column) -> bool:
    """Whether numbers count from 0 or 1, or creep one way as a day number does and no price."""
    if len(column.cells) < 3 or not all(re.fullmatch(r"\d+\.?\d*", c) for c in column.cells):
        return False
    values = np.array(list(column.cells), float)
    with np.errstate(all="ignore"):
        steps = np.diff(values) * np.sign(values[-1] - values[0])
    if np.all(steps == 1) and values.min() in (0, 1):
        return True
    is_even = np.ptp(steps) < 0.02 and values.max() < 2200  # Such as 2020.25, 2020.5.
    is_small = values.min() >= 1800 and np.median(steps) < 0.003 * values.min()
    return bool(np.all(steps > 0) and is_small and (is_even or np.all(values % 1 == 0)))


def _are_dates(labels: Sequence[str]) -> bool:
    if all(map(is_whole, labels)):
        return dates.are_years(labels) or dates.are_compact(labels) or dates.are_epochs(labels)
    # R puts an X before a name that starts with a digit.
    return all(is_date(label.removeprefix("X")) for label in labels) or dates.are_dates(labels)


def _joined(columns: list[Column]) -> tuple[str, ...]:
    return tuple(map(" ".join, zip(*(column.cells for column in columns), strict=True)))


def _is_grid(periods: Sequence[str], cells: Sequence[str]) -> bool:
    """Whether every period has a row for each of the same few values."""
    count = len(set(periods)) * len(set(cells))
    return len(set(periods)) > 1 and count == len(cells) == len(
        set(zip(periods, cells, strict=True))
    )


def _pivoted(table: Table, periods: Sequence[str], assets: Column) -> Table:
    if table.shape[1] > 1:
        last = table.column(table.shape[1] - 1)
        remedy = f"Pick its one column of prices, as in {table.source}:{last.name or last.number}"
        raise _long(table, assets, remedy)
    rows, columns = (
        {label: index for index, label in enumerate(dict.fromkeys(labels))}
        for labels in (periods, assets.cells)
    )
    if len(rows) * len(columns) > len(periods):
        given = set(zip(periods, assets.cells, strict=True))
        period, asset = next((p, a) for p in rows for a in columns if (p, a) not in given)
        raise _long(table, assets, f"Give {quoted(asset)} a row for {quoted(period)} too")
    sources = np.empty((len(rows), len(columns)), int)
    sources[[rows[p] for p in periods], [columns[a] for a in assets.cells]] = range(len(periods))
    first = sources.min(axis=1).tolist()
    time = [replace(c, cells=[c.cells[i] for i in first], role="dates") for c in _time(table)]
    return Table(
        table.source,
        table.values[sources, 0],
        names=tuple(columns),
        labels=tuple(rows),
        notes=(*table.notes, f"long format: column {assets.number} names the assets"),
        rows=[table.rows[i] if table.rows else i + 1 for i in first],
        columns=[table.column(0).number] * len(columns),
        aside=time,
    )


def _long(table: Table, assets: Column, remedy: str) -> InputError:
    return InputError(
        f"{table.source} is in long format, with a row for each date and asset (column "
        f"{assets.number}: {listed(list(dict.fromkeys(assets.cells)), 3)}). {remedy}."
    )
