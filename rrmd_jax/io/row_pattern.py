"""What most rows of a table look like, and which rows differ."""

from collections import Counter
from dataclasses import dataclass

from rrmd_jax.io.cells import is_date, is_label, is_missing, is_number
from rrmd_jax.io.splitting import Row, typical


@dataclass(frozen=True)
class RowPattern:
    """What most rows of numbers look like."""

    width: int
    numeric: list[int]  # the columns that hold numbers
    dated: bool  # whether a date starts the row

    @classmethod
    def of(cls, rows: list[Row]) -> "RowPattern":
        sample = [row.cells for row in typical(rows)]
        width = max((n, width) for width, n in Counter(map(len, sample)).items())[1]
        sample = [cells for cells in sample if len(cells) == width]
        numeric = [j for j in range(width) if any(is_number(cells[j]) for cells in sample)]
        return cls(width, numeric, is_date(sample[-1][0]))

    def over_numbers(self, row: Row) -> list[str]:
        return [row.cells[j] if j < len(row.cells) else "" for j in self.numeric]

    def is_data(self, row: Row) -> bool:
        numbers = sum(map(is_number, self.over_numbers(row)))
        if self.dated and is_date(row.cells[0]) and numbers:
            return not row.is_comment
        is_prose = is_label(row.cells[0]) and any(row.cells[self.width :])
        return 2 * numbers > len(self.numeric) and not row.is_comment and not is_prose

    def is_spanned(self, row: Row) -> bool:
        """Whether a row reaches the last column of numbers, and ends with the table."""
        return len(row.cells) > self.numeric[-1] and not any(row.cells[self.width :])

    def is_header(self, row: Row) -> bool:
        names = [cell for cell in self.over_numbers(row) if cell]
        if not self.is_spanned(row) or any(map(is_number, row.cells)):
            return False
        if 2 * len(names) <= len(self.numeric) and row.cells[0]:
            return False
        if self.dated and is_date(row.cells[0]):
            return False
        return any(map(is_label, names)) or (len(names) > 1 and not any(map(is_missing, names)))

    def is_remark(self, row: Row, *, apart: bool) -> bool:
        """Whether a row is prose; `apart` says that an empty row parts it from the numbers."""
        filled = [cell for cell in row.cells if cell]
        if row.is_comment:
            return True
        if not any(is_label(cell) and not is_date(cell) for cell in filled):
            return len(filled) == 1 < len(self.numeric) and " " in filled[0] and not self.dated
        if self.dated and is_date(row.cells[0]):
            return False
        if not any(map(is_number, filled)):
            return len(filled) == 1 or not all(map(is_missing, filled[1:]))
        if not is_label(filled[0]) or self.dated:
            return is_label(filled[0])
        is_sentence = row.is_spaced and is_label(filled[1])
        if self.numeric[0] > 0:  # Rows of numbers start with a word too, so only length tells.
            return len(row.cells) != self.width and (is_sentence or apart)
        return is_sentence or not len(self.numeric) <= len(filled) <= self.width
