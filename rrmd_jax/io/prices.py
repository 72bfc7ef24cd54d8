"""Price relatives: each period's closing price over the one before."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from rrmd_jax.io import assets, dates, long_format, periods
from rrmd_jax.io.limits import require_shape
from rrmd_jax.io.messages import InputError
from rrmd_jax.io.table import Table

_ENOUGH_PERIODS = 30


@np.errstate(over="ignore")  # Near the largest float, even a median overflows.
def price_relatives(
    table: Table, *, prices: bool = False, returns: bool = False, newest_first: bool | None = None
) -> Table:
    """A dense table of price relatives, one row a period and one column an asset.

    Args:
        table: Relatives; what are evidently prices or returns is refused.
        prices: Whether the table holds prices, to be converted.
        returns: Whether it holds returns, to be converted.
        newest_first: The order of the prices, if their labels are not to decide it.
    """
    if np.iscomplexobj(table.values):
        raise InputError(f"{table.source} holds complex numbers. Give real prices or relatives.")
    if sparse.issparse(table.values):
        require_shape(table.source, table.shape)
        table = replace(table, values=table.values.toarray())
    require_shape(table.source, table.shape, entry_bytes=32)
    table = assets.only_prices(periods.one_a_row(table, prices=prices), by_values=prices)
    if prices:
        table.require(
            lambda price: price > 0, "is not a positive price. Correct it, or remove its row."
        )
        return _from_prices(long_format.widened(table), newest_first)
    if table.is_shifted and dates.directions(table.labels or ()) == {-1}:
        raise InputError(
            f"{table.source}: the newest row is empty, so each change seems to be taken backwards "
            "in time. Sort the prices oldest first before taking changes, or delete that row."
        )
    if returns:
        table.require(
            lambda gain: gain >= -1, "is a loss of more than all. Write a return of 5% as 0.05."
        )
        if table.values.min() > 0.5:
            raise InputError(
                f"{table.source} has only values above 0.5, which is not like returns. If it "
                "holds price relatives, leave out --returns."
            )
        table = replace(table, values=1 + table.values).noting("added 1 to each return")
    table.require(
        lambda relative: relative >= 0,
        "is negative, so it is not a price relative. If the table holds returns, pass --returns "
        "to add 1 to each.",
    )
    table = long_format.widened(table)
    values = table.values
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
            "returns, pass --returns; if prices, pass --prices.",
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


def _from_prices(table: Table, newest_first: bool | None) -> Table:
    if table.shape[0] < 2:
        raise InputError(
            f"{table.source} has one row of prices. Give one row a period, two or more."
        )
    is_near_one = np.all(abs(np.median(table.values, axis=0) - 1) < 0.05)
    if is_near_one and _wanders(table.values) is False:
        raise InputError(f"{table.source} already holds price relatives. Leave out --prices.")
    if newest_first is None:
        newest_first = periods.is_newest_first(table)
    if newest_first is None:
        table = table.noting("no dates: the first row is the oldest, unless --newest-first")
    order = slice(None, None, -1 if newest_first else 1)
    values, rows = table.values[order], table.rows or range(1, table.shape[0] + 1)
    values = values[1:] / values[:-1]
    labels = table.labels and table.labels[order][1:]
    table = replace(table, values=values, rows=rows[order][1:], labels=labels, aside=())
    table.require(np.isfinite, "times the price before is too large a rise. Correct it.")
    turned = "; the file has the newest first, so it was turned round" * (order.step < 0)
    return table.noting(f"divided each row of prices by the one before{turned}")
