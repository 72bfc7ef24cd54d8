"""The arrays by whose checksums earlier releases knew a sparse matrix, for their files to open.

They padded the rows to one length, and kept the tails of longer ones apart in tiles. Nothing here
may change.
"""

from typing import Any

import numpy as np

_PADDING, _TILE = 3, 32


def _heads_and_tails(matrix: Any) -> list[np.ndarray]:
    """As for a user's own loss."""
    n, lengths = matrix.shape[0], np.diff(matrix.indptr)
    length = int(max(1, min(lengths.max(), -(-_PADDING * matrix.nnz // n))))
    row = np.repeat(np.arange(n), lengths)
    place = np.arange(matrix.nnz) - matrix.indptr[row]
    head, long, tile = place < length, lengths > length, min(length, _TILE)
    slots = (np.cumsum(long) * long).astype(np.uint32)
    starts = np.r_[0, 0, np.cumsum(-((length - lengths[long]) // tile))]

    def laid_out(shape: tuple[int, int], chosen: np.ndarray, places: np.ndarray) -> tuple:
        columns, values = np.zeros(shape, np.uint32), np.zeros(shape, matrix.dtype)
        columns.ravel()[places] = matrix.indices[chosen]
        values.ravel()[places] = matrix.data[chosen]
        return columns, values

    heads = laid_out((n, length), head, row[head] * length + place[head])
    places = starts[slots[row[~head]]] * tile + place[~head] - length
    tails = laid_out((starts[-1], tile), ~head, places)
    return [starts.astype(np.int32), *tails, *heads, slots]


def _heads(matrix: Any) -> list[np.ndarray]:
    """As for a ready-made problem, whose loss held the tails."""
    return _heads_and_tails(matrix)[3:]


LAYOUTS = _heads_and_tails, _heads
