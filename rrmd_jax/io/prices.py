"""Price relatives: each period's closing price over the one before."""

import re
from dataclasses import replace
from datetime import datetime
from itertools import pairwise

import numpy as np
from scipy import sparse

from rrmd_jax.io.cells import as_dates, is_whole
from rrmd_jax.io.limits import require_shape
from rrmd_jax.io.messages import InputError, quoted
from rrmd_jax.io.table import Table

_ENOUGH_PERIODS = 30
_PERIOD = re.compile(r"(?:period|year|quarter|month|week|day|time|step)s?", re.IGNORECASE)


def price_relatives(table: Table, *, prices: bool = False) -> Table:
    """A dense table of price relatives, one row a period and one column an asset.

    Args:
        table: Relatives; what are evidently prices or returns is refused.
        prices: Whether the table holds prices, to be converted.
    """
    if np.iscomplexobj(table.values):
        raise InputError(f"{table.source} holds complex numbers. Give real prices or relatives.")
    if sparse.issparse(table.values):
        require_shape(table.source, table.shape)
        table = replace(table, values=table.values.toarray())
    require_shape(table.source, table.shape, entry_bytes=32)
    table = _without_periods(table)
    if prices:
        return _from_prices(table)

    values = table.values
    table.require(
        lambda relative: relative >= 0,
        "is negative, so it is not a price relative. If the table holds returns, add 1 to each.",
    )
    # No asset doubles in every period. One that is sometimes worth 0 is a bet, at any odds.
    lowest, middle = values.min(axis=0), np.median(values, axis=0)
    too_high = (lowest > 2) | ((lowest > 0) & (middle > 5))
    if too_high.any() or _wanders(values):
        column = int(np.argmax(too_high))
        otherwise = "" if too_high.any() else " If they are relatives, shuffle the rows."
        table.reject(
            0,
            column,
            f"{values[0, column]:.12g} and the rest look like prices, not price relatives (each "
            f"price over the one before). Pass --prices to convert them.{otherwise}",
        )
    if values.max() < 0.5:
        table.reject(
            0,
            0,
            "every value is below 0.5, which is not like price relatives. If the table holds "
            "returns, add 1 to each; if prices, pass --prices.",
        )
    return table


def _without_periods(table: Table) -> Table:
    """A first column of years or periods may be a covariate elsewhere, but here it is no asset."""
    first, width = table.values[:, 0], table.shape[1]
    if width == 1 or np.any(first != np.round(first)):
        return table
    if table.names and _PERIOD.fullmatch(table.names[0]):
        return replace(
            table,
            values=table.values[:, 1:],
            names=table.names[1:],
            labels=table.labels or tuple(f"{period:.0f}" for period in first),
            columns=(table.columns or range(1, width + 1))[1:],
        ).noting(f"set aside the periods, {quoted(table.names[0])}")
    starts_a_count = first[0] in (0, 1) or 1800 <= first[0] <= 2200
    if len(first) > 3 and starts_a_count and np.all(first[1:] == first[:-1] + 1):
        table.reject(
            None, 0, "this counts the periods, so it is no asset. Delete it, or name it 'period'."
        )
    return table


def _wanders(values: np.ndarray) -> bool | None:
    """Whether most columns stay near their last value, as prices do; None if it is too soon to say.

    The steps of independent relatives spread √2 times as widely as the relatives themselves.
    """
    moving = values[:, (values.min(axis=0) > 0) & (values.min(axis=0) < values.max(axis=0))]
    if len(moving) < _ENOUGH_PERIODS or not moving.size:
        return None
    logs = np.log(moving)
    wandering = np.diff(logs, axis=0).std(axis=0) < 0.7 * logs.std(axis=0)
    return bool(2 * wandering.sum() > len(wandering))


def _from_prices(table: Table) -> Table:
    table.require(
        lambda price: price > 0, "is not a positive price. Correct it, or remove its row."
    )
    if table.shape[0] < 2:
        raise InputError(
            f"{table.source} has one row of prices. Give one row a period, two or more."
        )
    is_near_one = np.all(abs(np.median(table.values, axis=0) - 1) < 0.05)
    if is_near_one and _wanders(table.values) is False:
        raise InputError(f"{table.source} already holds price relatives. Leave out --prices.")
    order = slice(None, None, -1 if _is_newest_first(table) else 1)
    values, rows = table.values[order], table.rows or range(1, table.shape[0] + 1)
    with np.errstate(over="ignore"):
        values = values[1:] / values[:-1]
    labels = table.labels and table.labels[order][1:]
    table = replace(table, values=values, rows=rows[order][1:], labels=labels)
    table.require(np.isfinite, "times the price before is too large a rise. Correct it.")
    turned = "; the file has the newest first, so it was turned round" * (order.step < 0)
    return table.noting(f"divided each row of prices by the one before{turned}")


def _is_newest_first(table: Table) -> bool:
    """Dividing in the wrong direction would turn every gain into a loss."""
    labels = table.labels or ()
    if all(map(is_whole, labels)):
        # Years and a spreadsheet's day numbers tell the time. A falling index may or may not.
        counts = list(map(int, labels))
        orders = [counts] if min(counts, default=0) >= 1000 else [counts, range(len(counts))]
    else:
        orders = [[(date - datetime.min).total_seconds() for date in d] for d in as_dates(labels)]
    readings = [
        [(after > before) - (after < before) for before, after in pairwise(dates)]
        for dates in orders
    ]
    directions = {sum(steps) < 0 for steps in readings if not {1, -1} <= set(steps)}
    if readings and len(directions) != 1:
        steps = readings[0]
        against = 1 if sum(steps) < 0 else -1
        table.reject(
            steps.index(against) + 1 if against in steps else 0,
            None,
            "the dates are out of order, or their order is ambiguous. Sort the rows, and write "
            "dates as 2024-01-31.",
        )
    return directions == {True}
