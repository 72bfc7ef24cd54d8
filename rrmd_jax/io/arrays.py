"""NumPy's `.npy` and `.npz`, and sparse matrices that SciPy saved as `.npz`."""

import math
import zipfile
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from rrmd_jax.io.frame import Column, Declared, Frame, cells_of
from rrmd_jax.io.limits import require_shape
from rrmd_jax.io.messages import InputError
from rrmd_jax.io.request import Request


def read_npy(request: Request) -> Declared:
    with request.open() as file:
        shape, dtype = _header(file)
    if not is_readable(dtype, request):
        raise InputError(
            f"{request.source} holds text, dates or pickled objects, which are not read. Save "
            "plain numbers, as with numpy.save(path, array.astype(float))."
        )

    def load() -> np.ndarray | Frame:
        with request.open() as file:
            array = _load(file, request.size())
            if file.read(6) == b"\x93NUMPY":
                raise InputError(
                    f"{request.source} holds several arrays in a row. Save them with numpy.savez."
                )
        return typed(request, array)

    return Declared(request, shape, load, entry_bytes(dtype))


def read_npz(request: Request) -> Declared:
    with request.open() as file, zipfile.ZipFile(file) as archive:
        headers = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as stream:
                    headers[member.removesuffix(".npy")] = _header(stream)
    if request.part not in headers and {"format", "shape", "data"} <= headers.keys():
        return _read_sparse(request, headers)
    numeric = [name for name, (_, dtype) in headers.items() if is_readable(dtype, request)]
    name, request = request.choose(list(headers), numeric)

    def load() -> np.ndarray | Frame:
        with request.open() as file, zipfile.ZipFile(file) as archive:
            member = archive.getinfo(f"{name}.npy")
            with archive.open(member) as stream:
                return typed(request, _load(stream, member.file_size))

    return Declared(request, headers[name][0], load, entry_bytes(headers[name][1]))


def _read_sparse(
    request: Request, headers: dict[str, tuple[tuple[int, ...], np.dtype]]
) -> Declared:
    for shape, dtype in headers.values():
        require_shape(request.source, shape, entry_bytes=dtype.itemsize + 40)
    if math.prod(headers["shape"][0]) > 32:
        raise ValueError("its shape has too many axes")
    with request.open() as file, np.load(file, allow_pickle=False) as saved:
        shape = tuple(map(int, saved["shape"]))

    def load() -> Any:
        with request.open() as file:
            return checked(sparse.load_npz(file))

    return Declared(request, shape, load, stored=math.prod(headers["data"][0]))


def checked(matrix: Any) -> Any:
    """Checks a stored matrix's indices, which SciPy's compiled routines would take on trust."""
    if hasattr(matrix, "check_format"):
        if np.any(np.diff(matrix.indptr) < 0):
            raise ValueError("its pointers are out of order")
        matrix.check_format(full_check=True)
    return matrix


def is_readable(dtype: np.dtype, request: Request) -> bool:
    """Whether a type is numbers, records of numbers, dates and text, or words that name classes."""
    if dtype.names:
        return all(dtype[name].kind in "biufcMSU" for name in dtype.names)
    return dtype.kind in ("biufcSU" if request.use == "classes" else "biufc")


def entry_bytes(dtype: np.dtype) -> int:
    parts = [dtype[name] for name in dtype.names or ()] or [dtype]
    return dtype.itemsize + sum(
        9 if p.kind in "biuf" else 32 if p.kind == "c" else 96 for p in parts
    )


def typed(request: Request, array: np.ndarray) -> np.ndarray | Frame:
    """Records and words as columns, and numbers as they are."""
    if array.dtype.kind in "biufc":
        return array
    if array.size != max(array.shape, default=1) or not array.size:
        raise InputError(f"{request.source} has the shape {array.shape}. Save one entry a row.")
    array = array.ravel()
    columns = [
        Column(number, cells_of(array[name] if name else array), name)
        for number, name in enumerate(array.dtype.names or [None], 1)
    ]
    return Frame(request, columns, range(1, len(array) + 1))


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    return shape, dtype


def _load(file: IO[bytes], size: int) -> np.ndarray:
    shape, dtype = _header(file)
    if math.prod(shape) * dtype.itemsize > size - file.tell():
        raise ValueError(f"it is too small for the shape {shape}")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)
