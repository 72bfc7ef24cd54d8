"""NumPy's `.npy` and `.npz`, and sparse matrices that SciPy saved as `.npz`."""

import math
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.lib.recfunctions import structured_to_unstructured
from scipy import sparse

from rrmd_jax.io.limits import require_shape
from rrmd_jax.io.messages import InputError, listed, opening, quoted
from rrmd_jax.io.table import Table, from_array


def read_npy(path: Path, source: str) -> Table:
    with opening(source, ".npy file"), path.open("rb") as file:
        table = _load(file, source, path.stat().st_size)
        if file.read(6) == b"\x93NUMPY":
            raise InputError(f"{source} holds several arrays in a row. Save them with numpy.savez.")
        return table


def read_npz(path: Path, variable: str | None, source: str) -> Table:
    with opening(source, ".npz file"), zipfile.ZipFile(path) as archive:
        members = {
            info.filename.removesuffix(".npy"): info
            for info in archive.infolist()
            if info.filename.endswith(".npy")
        }
        headers = {}
        for name, info in members.items():
            with archive.open(info) as file:
                headers[name] = _header(file)
        if variable is None and {"format", "shape", "data"} <= members.keys():
            for shape, dtype in headers.values():
                require_shape(source, shape, entry_bytes=dtype.itemsize + 40)
            with np.load(path, allow_pickle=False) as saved:
                require_shape(source, saved["shape"][:32], stored=math.prod(headers["data"][0]))
            return from_sparse(source, sparse.load_npz(path))
        numeric = [name for name, (_, dtype) in headers.items() if _is_numeric(dtype)]
        name, notes = choose_variable(path, variable, list(members), numeric)
        with archive.open(members[name]) as file:
            return _load(file, source, members[name].file_size).noting(*notes)


def choose_variable(
    path: Path, wanted: str | None, names: Sequence[str], numeric: Sequence[str]
) -> tuple[str, list[str]]:
    """The variable that was asked for, or else the only numeric one; and a note on the rest."""
    if not numeric or (wanted in names and wanted not in numeric):
        raise InputError(
            f"{path}{f':{wanted}' if wanted else ''} holds no array of numbers; text, objects, "
            "cells, structs and tables are not read. Save a plain matrix."
        )
    if wanted is not None:
        if wanted not in names:
            raise InputError(
                f"{path} has no variable {quoted(wanted)}. Name one of {listed(numeric, 20)}."
            )
        return wanted, []
    if len(numeric) > 1:
        raise InputError(
            f"{path} holds several variables: {listed(numeric, 20)}. Name one, as in "
            f"{path}:{numeric[0]}."
        )
    others = [name for name in names if name != numeric[0]]
    rest = f"; set aside what is not numbers: {listed(others)}" if others else ""
    return numeric[0], [f"read the variable {quoted(numeric[0])}{rest}"]


def from_sparse(source: str, matrix: Any) -> Table:
    """Checks a stored matrix's indices, which SciPy's compiled routines would take on trust."""
    if hasattr(matrix, "check_format"):
        if np.any(np.diff(matrix.indptr) < 0):
            raise ValueError("its pointers are out of order")
        matrix.check_format(full_check=True)
    return from_array(source, matrix)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    return shape, dtype


def _is_numeric(dtype: np.dtype) -> bool:
    return all(part.kind in "biufc" for part in [dtype[n] for n in dtype.names or ()] or [dtype])


def _load(file: IO[bytes], source: str, size: int) -> Table:
    shape, dtype = _header(file)
    if not _is_numeric(dtype):
        raise InputError(
            f"{source} holds text, dates or pickled objects, which are not read. Save plain "
            "numbers, as with numpy.save(path, array.astype(float))."
        )
    width = (32 if dtype.kind == "c" else 9) * len(dtype.names or [None])
    require_shape(source, shape, entry_bytes=dtype.itemsize + width)
    if math.prod(shape) * dtype.itemsize > size - file.tell():
        raise ValueError(f"it is too small for the shape {shape}")
    file.seek(0)
    array = npy.read_array(file, allow_pickle=False)
    if array.dtype.names:
        table = from_array(source, structured_to_unstructured(array.reshape(-1)))
        return replace(table, names=array.dtype.names)
    return from_array(source, array)
