"""Parquet, through pyarrow, which is an extra."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from rrmd_jax.io.frame import Column, Declared, Frame, Numbers, cells_of, spelt
from rrmd_jax.io.limits import require_memory
from rrmd_jax.io.messages import InputError
from rrmd_jax.io.request import Request


def read(request: Request) -> Declared:
    try:
        from pyarrow import parquet
    except ImportError:
        raise InputError(
            f"{request.path} is a Parquet file. Install pyarrow, as with pip install "
            "'rrmd-jax[parquet]', or save the table as CSV."
        ) from None
    with request.open() as file:
        about = parquet.read_metadata(file)

    def load() -> Frame:
        size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        require_memory(4 * size, f"{request.source}: unpacking this file")
        # As dictionaries, so that a long text in every row is held once.
        paths = [about.schema.column(j).path for j in range(about.num_columns)]
        with request.open() as file:
            stored = parquet.ParquetFile(file, read_dictionary=paths, pre_buffer=False)
            return _frame(request, stored.read(use_threads=False))

    return Declared(request, (about.num_rows, about.num_columns), load, 96)


def _frame(request: Request, table: Any) -> Frame:
    """pandas puts its index last, or only describes it if it is a range."""
    about = table.schema.pandas_metadata or {}
    index, found = about.get("index_columns", []), []
    for level in index:
        if isinstance(level, dict) and (level["start"], level["step"]) != (0, 1):
            steps = level["start"] + level["step"] * np.arange(table.num_rows)
            found.append((Numbers(steps), str(level["name"] or ""), "index"))
    named = list(zip(table.column_names, table.columns, strict=True))
    for name, column in sorted(named, key=lambda pair: pair[0] not in index):
        found.append((_cells(column), name, "index" if name in index else None))
    # A header of several levels is spelt as a tuple.
    depth = len(about.get("column_indexes", []))
    columns = []
    for number, (cells, name, role) in enumerate(found, 1):
        levels = [*re.findall(r"'([^']*)'[,)]", name), *[name] * depth][:depth] if depth > 1 else []
        columns.append(Column(number, cells, levels[-1] if levels else name, tuple(levels), role))
    return Frame(request, columns, range(1, table.num_rows + 1))


def _cells(column: Any) -> Sequence[str]:
    from pyarrow import types

    column = column.combine_chunks()
    column = getattr(column, "storage", column)  # Such as the integers of pandas' periods.
    if not types.is_dictionary(column.type):
        return cells_of(column.to_numpy(zero_copy_only=False))
    words = list(map(spelt, column.dictionary.to_pylist()))
    return ["" if code is None else words[code] for code in column.indices.to_pylist()]
