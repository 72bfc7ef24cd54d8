"""What a format's reader finds: columns whose roles are still open, or an array not yet loaded."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from rrmd_jax.io.request import Request

Role = Literal["index", "dates", "labels"]


class Numbers(Sequence[str]):
    """A typed column, which is spelt out only as far as somebody looks at it."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, index: Any) -> Any:
        found = self.array[index]
        return Numbers(found) if isinstance(index, slice) else spelt(found.item())

    def __iter__(self) -> Iterator[str]:
        return map(spelt, map(self.array.item, range(len(self))))


def spelt(value: object) -> str:
    """A typed cell as text, with every digit."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e19:
        return str(int(value))
    return "" if value is None else str(value).strip()


def cells_of(array: np.ndarray) -> Sequence[str]:
    """The cells of a vector of numbers, dates or text."""
    if array.dtype.kind in "biufc":
        return Numbers(array)
    if array.dtype.kind == "M":
        return np.datetime_as_string(array, "auto").tolist()
    return [
        spelt(v.decode(errors="replace") if isinstance(v, bytes) else v) for v in array.tolist()
    ]


@dataclass(frozen=True, eq=False)
class Column:
    """A column of a file.

    Attributes:
        number: Its place, from 1.
        cells: Its cells.
        name: Its name, if the file has a header.
        headings: All that stands above it, in a header of several rows.
        role: What it is, if it names the rows.
    """

    number: int
    cells: Sequence[str]
    name: str | None = None
    headings: tuple[str, ...] = ()
    role: Role | None = None


@dataclass(frozen=True)
class Frame:
    """Columns of equal length.

    Attributes:
        request: What was asked for.
        columns: The columns.
        rows: The file's own number for each row.
        delimiter: What separated the cells, if they were text.
    """

    request: Request
    columns: list[Column]
    rows: Sequence[int]
    delimiter: str | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)


@dataclass(frozen=True)
class Declared:
    """An array of which only the header has been read.

    Attributes:
        request: What was asked for.
        shape: The shape that it declares.
        load: Reads it, as a NumPy or SciPy array, a `Frame` or a `Table`.
        entry_bytes: The peak cost of an entry.
        stored: The declared number of entries, if it is sparse.
    """

    request: Request
    shape: tuple[int, ...]
    load: Callable[[], Any]
    entry_bytes: int = 17
    stored: int | None = None
