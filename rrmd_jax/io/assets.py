"""Which columns are assets' prices, among the volumes, highs and lows that data vendors add."""

import re
from collections import defaultdict

import numpy as np

from rrmd_jax.io.messages import InputError, listed
from rrmd_jax.io.table import Table

# The words for a closing price, from the best down, and those for an asset's other prices.
_CLOSES = ({"adj", "adjusted", "adjclose"}, {"close", "closing", "last"}, {"price"})
_FIELDS = {"open", "high", "low", "bid", "ask"}.union(*_CLOSES)
_VOLUME = re.compile(r"volumen?|turnover|qty|umsatz|объ[её]м|成交量|出来高|거래량")


def only_prices(table: Table, *, by_values: bool) -> Table:
    """A table with one column an asset.

    Headings can set a column aside. Values alone only refuse it, since any may be an odd asset.

    Args:
        table: A dense table.
        by_values: Whether it holds prices, which move in a way that tells them from the rest.
    """
    if table.is_picked:
        return table
    if table.names:
        known = {_words(table, j) - _FIELDS for j in range(table.shape[1])} - {frozenset()}
        volumes = [j for j in range(table.shape[1]) if _is_volume(table, j, known)]
        if len(volumes) == table.shape[1]:
            raise InputError(f"{table.source} holds only volumes. Give prices.")
        table = table.without(volumes, "the volumes") if volumes else table
        others = _other_fields(table)
        table = table.without(others, "all but the closing prices") if others else table
        _require_one_each(table)
    if by_values and table.shape[0] > 2 and table.shape[1] > 1:
        _require_price_moves(table)
    return table


def _words(table: Table, index: int) -> frozenset[str]:
    column = table.column(index)
    heading = re.sub("(?<=[a-z])(?=[A-Z])", " ", " ".join(column.headings) or column.name or "")
    return frozenset(re.findall(r"[^\W_]+", heading.casefold()))


def _is_volume(table: Table, index: int, known: set[frozenset[str]]) -> bool:
    words = _words(table, index)
    # VOL may be a ticker, and Low Vol a fund.
    is_short = "vol" in words and (
        not np.any(table.values[:, index] % 1) or words - {"vol"} in known
    )
    return is_short or any(map(_VOLUME.fullmatch, words))


def _other_fields(table: Table) -> list[int]:
    """Where headings differ only in words like open and close, all but the closing price."""
    words = [_words(table, j) for j in range(table.shape[1])]
    owners, plain = defaultdict(list), []
    for j, some in enumerate(words):
        (owners[some - _FIELDS] if some & _FIELDS else plain).append(j)
    extras = {owner: [j for j in plain if owner <= words[j]] for owner in owners}
    others = set()
    for owner, own in owners.items():
        # One such word alone may be part of a name, unless other assets have the same extras.
        if len(own) == 1 and not (len(owners) > 1 and all(extras.values())):
            continue
        # An adjusted high is no closing price.
        closes = [j for j in own if words[j] & _FIELDS <= set().union(*_CLOSES)]
        best = next(filter(None, ([j for j in closes if words[j] & c] for c in _CLOSES)), [])
        if len(best) == 1:
            others |= {*own, *extras[owner]} - {*best}
        elif len({words[j] for j in own}) > 2:
            _refuse(table, own[0], "this is one of several prices of an asset")
    return sorted(others)


def _require_one_each(table: Table) -> None:
    """A header of groups over the same few names lists each asset under several fields."""
    levels = list(zip(*(table.headings or ()), strict=True))
    groups = [list(dict.fromkeys(level)) for level in levels if 1 < len(set(level)) < len(level)]
    if len(groups) > 1 and not any(len(set(level)) == len(level) for level in levels):
        raise InputError(
            f"{table.source} has a header of several rows, with {listed(groups[0], 6)} over "
            f"{listed(groups[1], 6)}. Pick the heading of the prices, as in "
            f"{table.source}:{groups[0][0][:40]}."
        )


def _require_price_moves(table: Table) -> None:
    values = table.values
    logs = np.log(np.maximum(values, 1e-300))
    moves, sizes = np.median(abs(np.diff(logs, axis=0)), axis=0), np.median(logs, axis=0)
    is_count = np.all(values % 1 == 0, axis=0) & (sizes > np.log(1000)) & (moves > 0.2)
    if 0 < is_count.sum() < len(is_count):
        is_count &= (sizes > sizes[~is_count].max() + np.log(20)) & (moves > moves[~is_count].max())
        for j in np.flatnonzero(is_count):
            _refuse(table, int(j), "these large, jumping whole numbers look like volumes")
    # A day's high and low enclose its open and close, about as tightly as a day's move.
    for j in range(table.shape[1] - 3 if len(values) >= 10 else 0):
        four = logs[:, j : j + 4]
        low, high = four.min(axis=1, keepdims=True), four.max(axis=1, keepdims=True)
        has_ends = np.all(four == low, axis=0).any() and np.all(four == high, axis=0).any()
        if has_ends and 0 < np.median(high - low) < 4 * moves[j : j + 4].min():
            _refuse(
                table, j, "this and the next three look like an asset's open, high, low and close"
            )


def _refuse(table: Table, index: int, problem: str) -> None:
    number = table.column(index).number
    table.reject(
        None,
        index,
        f"{problem}. Name the columns of prices, as in {table.source}:2,3, or add :-{number} to "
        "the file's name to leave this one out.",
    )
