"""Labels as points in time.

A column is read as a whole, in every way that makes each of its labels a date. 01/02/2024 may have
two readings, and a word has none. The order is known if the readings that have one agree.
"""

import contextlib
import functools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from decimal import Decimal
from itertools import pairwise
from typing import Any

import numpy as np

_PLAIN = re.compile(r"[-+]?[0-9]{1,30}(?:\.[0-9]{1,30})?(?:e[-+]?[0-9]{1,2})?")
_CLOCK = re.compile(
    r"(?<!\d)(\d\d?)(?:[:h](\d\d)(?::(\d\d(?:\.\d++)?))?(?!\d)|(?= ?[ap]m\b))"
    r" ?(?:([ap])\.?m\b\.?)? ?(?:[-+]\d\d:?\d\d)?"
)
_TOKEN = re.compile(r"[0-9]{1,30}|[^\x00-\x60{-\x7f،]++")
_YEAR, _MONTH, _DAY = r"(?P<y>(?:1[89]|2[01])\d\d)", r"(?P<m>0\d|1[012])", r"(?P<d>[012]\d|3[01])"
_SHORT_YEAR = r"(?P<y>\d\d)"
# The digits of a date without separators. The first group that fits is the surest.
_COMPACT = [
    [re.compile(f"{_YEAR}{_MONTH}(?:{_DAY}(?:[0-5]\\d){{0,3}})?")],
    [re.compile("".join(parts)) for parts in ((_DAY, _MONTH, _YEAR), (_MONTH, _DAY, _YEAR))],
    [re.compile(_MONTH + _YEAR)],
    [
        re.compile("".join(parts))
        for parts in (
            (_SHORT_YEAR, _MONTH, _DAY),
            (_DAY, _MONTH, _SHORT_YEAR),
            (_MONTH, _DAY, _SHORT_YEAR),
        )
    ],
]


def steps(labels: Sequence[str]) -> list[list[int]]:
    """For each reading, whether time goes on (1), stands (0) or goes back (−1) at each row."""
    return [
        [(after > before) - (after < before) for before, after in pairwise(reading)]
        for reading in _readings([_plainly(label) for label in labels])
    ]


def directions(labels: Sequence[str]) -> set[int]:
    """The directions of the readings in which every row is later, or earlier, than the last."""
    return {signs[0] for signs in steps(labels) if set(signs) in ({1}, {-1})}


def are_years(cells: Sequence[str]) -> bool:
    """Whether numbers are years, none of which is far from the one before."""
    if not all(re.fullmatch(_YEAR, cell) for cell in cells):
        return False
    return all(abs(int(after) - int(before)) <= 1 for before, after in pairwise(cells))


def are_compact(cells: Sequence[str]) -> bool:
    """Whether numbers spell dates, as 202401 and 20240131 do."""
    return all(map(_COMPACT[0][0].fullmatch, cells)) and len(set(map(len, cells))) == 1


def are_epochs(cells: Sequence[str]) -> bool:
    """Whether numbers are the seconds from 1970 to this era, or their thousandths and so on."""
    return all(re.fullmatch(r"(?:[3-9]\d{8}|[12]\d{9})(?:\d{3}){0,3}(?:\.\d+)?", c) for c in cells)


def are_calendar(cells: Sequence[str]) -> bool:
    """Whether whole numbers are years, dates or epochs."""
    return are_years(cells) or are_compact(cells) or are_epochs(cells)


def are_dates(labels: Sequence[str]) -> bool:
    """Whether labels are dates beyond doubt: each has a year or a month, and they can be read."""
    plain = [_plainly(label) for label in labels]
    has_years = all(re.search(rf"(?<![\d.]){_YEAR}(?!\d)", label) for label in plain)
    has_months = all(_month(_TOKEN.findall(label), "en") for label in plain)
    return (has_years or has_months) and bool(_readings(plain))


def _plainly(label: str) -> str:
    """In lower case, with ASCII digits, and without the points of abbreviations."""
    if not label.isascii():
        shown = (c for c in unicodedata.normalize("NFKC", label) if unicodedata.category(c) != "Cf")
        label = "".join(str(unicodedata.decimal(char, char)) for char in shown)
    return re.sub(r"(?<=[^0-9])\.", "", label[:100].casefold())


def _readings(labels: list[str]) -> list[Sequence[Any]]:
    if not labels:
        return []
    if not all(map(_PLAIN.fullmatch, labels)):
        with contextlib.suppress(ValueError):
            moments = [datetime.fromisoformat(label.upper()) for label in labels]
            return [[moment.replace(tzinfo=moment.tzinfo or UTC) for moment in moments]]
        if all(re.fullmatch(r"[^\W\d]+ ?[0-9]{1,3}", label) for label in labels):
            counts = {re.sub("[0-9]", "", label) for label in labels}
            if len(counts) == 1:  # Such as day 1, day 2.
                return _counted([Decimal(re.sub("[^0-9]", "", label)) for label in labels])
        return list(_written(labels))
    if all(map(str.isdigit, labels)):
        return _spelt(labels) or _counted(list(map(Decimal, labels)))
    is_number = any(re.search("[-+e]", label) for label in labels)
    # 2020.10 may be a month, or a tenth of a year.
    return [*_counted(list(map(Decimal, labels))), *([] if is_number else _written(labels))]


def _counted(counts: list[Decimal]) -> list[Sequence[Any]]:
    """Years, day numbers and epochs tell the time. A small falling count may or may not."""
    is_sure = counts[0] < counts[-1] or min(counts) >= 1000
    return [counts] if is_sure else [counts, [-count for count in counts]]


def _spelt(labels: list[str]) -> list[Sequence[Any]]:
    """The readings of digits like 31012024, which may have lost a leading zero."""
    padded = [label.zfill(len(label) + len(label) % 2) for label in labels]
    for patterns in _COMPACT:
        found = []
        for pattern in patterns:
            dates = [date for label in padded if (date := pattern.fullmatch(label))]
            if len(dates) == len(labels):
                fields = [[int(d.groupdict().get(k) or 0) for k in "ymd"] for d in dates]
                found.append(_by_year(fields, list(map(int, labels))))
        if found:
            # With five digits, they could as well be a spreadsheet's day numbers.
            return found + [list(map(int, labels))] * all(len(label) == 5 for label in labels)
    return []


def _written(labels: list[str]) -> Iterator[Sequence[Any]]:
    """The readings of numbers, months' names and clocks, with anything between them."""
    clocks = [_seconds(_CLOCK.search(label)) for label in labels]
    tokens = [_TOKEN.findall(_CLOCK.sub(" ", label, 1)) for label in labels]
    words = [tuple(token for token in row if not token.isdigit()) for row in tokens]
    counts = {len(row) - len(some) for row, some in zip(tokens, words, strict=True)}
    if len(counts) > 1:
        return
    for months in _months(set(words), anywhere=len(set(words)) > 1 and max(counts) < 3):
        fields, others, places = [], [], set()
        for row, some in zip(tokens, words, strict=True):
            name, month = months.get(some, (None, 0))
            kept = [token for token in row if token.isdigit()]
            if name:
                place = sum(map(str.isdigit, row[: len(row) - row[::-1].index(name)]))
                kept.insert(place, str(month))
                places.add(place)
            fields.append(tuple(map(int, kept)))
            others.append(tuple(word for word in some if word != name))
        # A word that is not understood, such as a weekday, must follow from a whole date.
        follows = len(set(zip(fields, others, strict=True))) == len(set(fields))
        if len(places) < 2 and (len(set(others)) == 1 or (follows and len(fields[0]) > 2)):
            yield from _arranged(fields, clocks, min(places, default=None))


def _arranged(
    fields: list[tuple[int, ...]], clocks: list[float], month: int | None
) -> Iterator[Sequence[Any]]:
    """The readings of each way to take the fields as year, month and day."""
    count = len(fields[0])
    least, most = ([pick(field) for field in zip(*fields, strict=True)] for pick in (min, max))

    def is_month(j: int) -> bool:
        return 1 <= least[j] <= most[j] <= 12 and month in (None, j)

    def ordered(*first: int) -> list[Any]:
        return _by_year([[*(row[j] for j in first), *row[len(first) :]] for row in fields], clocks)

    if count == 0:
        yield from _cyclic(clocks, 86400) if any(clocks) else ()
    elif least[0] >= 1000:
        yield ordered(0, 2, 1) if month == 2 else ordered()
    elif count == 1:
        yield from _cyclic([row[0] for row in fields], 12) if month == 0 else ()
    elif count == 2:
        for big, small in ((0, 1), (1, 0)):
            if month != big and most[small] <= 53:
                yield ordered(big, small)
            if is_month(big) and most[small] <= 31:
                days = [31 * row[big] + row[small] for row in fields]
                yield from _cyclic(np.add(days, np.divide(clocks, 86400)), 372)
    else:
        for y, m, d in ((0, 1, 2), (2, 1, 0), (2, 0, 1)):
            if is_month(m) and most[d] <= 31:
                yield ordered(y, m, d)


def _by_year(fields: list[list[int]], last: Sequence[float]) -> list[Any]:
    years = [row[0] for row in fields]
    years = np.unwrap(years, period=100).tolist() if max(years) < 100 else years
    return [(year, *row[1:], end) for year, row, end in zip(years, fields, last, strict=True)]


def _cyclic(times: Any, period: int) -> list[Sequence[Any]]:
    """Without a year, January may come before December or after it."""
    return [np.asarray(times).tolist(), np.unwrap(times, period=period).tolist()]


def _seconds(clock: re.Match[str] | None) -> float:
    if clock is None:
        return 0
    hours = int(clock[1]) % 12 + 12 * (clock[4] == "p") if clock[4] else int(clock[1])
    return 3600 * hours + 60 * int(clock[2] or 0) + float(clock[3] or 0)


def _months(
    phrases: set[tuple[str, ...]], *, anywhere: bool
) -> list[dict[tuple[str, ...], tuple[str, int]]]:
    """The month in each phrase, for each language that has one in all. English needs no other."""
    from babel.localedata import locale_identifiers

    found = []
    others = sorted(name for name in locale_identifiers() if "_" not in name) if anywhere else []
    for language in ["en", *others]:
        months = {phrase: month for phrase in phrases if (month := _month(phrase, language))}
        if len(months) == len(phrases) and months not in found:
            found.append(months)
            if language == "en":
                break
    return found or [{}]


def _month(words: Sequence[str], language: str) -> tuple[str, int] | None:
    """The last word that names a month, since a weekday comes first, and the month's number."""
    names = _month_names(language)
    return next(((word, names[word]) for word in reversed(words) if word in names), None)


@functools.cache
def _month_names(language: str) -> dict[str, int]:
    """Each name of a month in Unicode's CLDR, and each start of one that tells it from the rest."""
    from babel.dates import get_month_names

    found: dict[str, set[int]] = {}
    for width in ("wide", "abbreviated"):
        for context in ("format", "stand-alone"):
            for number, name in get_month_names(width, context, language).items():
                name = _plainly(name)
                for end in range(min(3, len(name)), len(name) + 1):
                    found.setdefault(name[:end], set()).add(number)
    return {name: min(numbers) for name, numbers in found.items() if len(numbers) == 1}
