"""Long tables, which have a row for each date and asset."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rrmd_jax.io.frame import Column
from rrmd_jax.io.messages import InputError, listed, quoted
from rrmd_jax.io.periods import joined, time_columns
from rrmd_jax.io.table import Table


def widened(table: Table) -> Table:
    """A long table with a column for each asset, and any other table as it is."""
    time, (count, width) = time_columns(table), table.shape
    periods = joined(time)
    repeats = len(set(periods)) < len(periods)
    others = [column for column in table.aside if column not in time]
    groups = [c for c in others if c.role in ("labels", "dates") or (c.role and repeats)]
    groups = [column for column in groups if 1 < len(set(column.cells)) < count]
    for column in groups if repeats else ():
        if len(set(zip(periods, column.cells, strict=True))) == count:
            return _pivoted(table, periods, column)
    # Assets may go by numbers, and so may periods.
    others += map(table.column, range(width if repeats or groups else 0))
    if repeats:
        groups += [column for column in others if _is_grid(periods, column.cells)]
    elif width > 1:
        groups = [g for g in groups if not time and any(_is_grid(g.cells, c.cells) for c in others)]
    if groups:
        raise _long(table, groups[0], "Save it with one row a date and one column an asset")
    return table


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
        raise _long(table, assets, f"Give {quoted(asset)} a price for {quoted(period)} too")
    sources = np.empty((len(rows), len(columns)), int)
    sources[[rows[p] for p in periods], [columns[a] for a in assets.cells]] = range(len(periods))
    first = sources.min(axis=1).tolist()
    time = [
        replace(c, cells=[c.cells[i] for i in first], role="dates") for c in time_columns(table)
    ]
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
