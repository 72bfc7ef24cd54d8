"""MATLAB's `.mat`: up to v7 through SciPy, and v7.3, which is HDF5, through h5py."""

import os
import struct
import zlib
from io import BytesIO
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import sparse

from rrmd_jax.io.arrays import choose_variable, from_sparse
from rrmd_jax.io.limits import require_memory, require_shape
from rrmd_jax.io.messages import InputError, opening
from rrmd_jax.io.table import Table, from_array

_NUMERIC = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
# The v5 format's codes: a compressed element, a sparse array, and elements of numbers or a name.
_COMPRESSED, _SPARSE, _ELEMENTS = 15, 5, {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}


def has_header(head: bytes) -> bool:
    return head[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI")


def read(path: Path, variable: str | None, source: str) -> Table:
    import h5py

    with opening(source, "MATLAB file"):
        return (_read_hdf5 if h5py.is_hdf5(path) else _read_v5)(path, variable, source)


def _read_v5(path: Path, variable: str | None, source: str) -> Table:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        entries = whosmat(file)
        found = {name: rest for name, *rest in entries if not name.startswith("__")}
        numeric = [name for name, (_, kind) in found.items() if kind in _NUMERIC]
        name, notes = choose_variable(path, variable, list(found), numeric)
        index, (shape, kind) = [entry[0] for entry in entries].index(name), found[name]
        file.seek(0)
        stream, is_sparse = file, kind == "sparse"
        if has_header(head := file.read(128)):
            stream, is_sparse = _checked_variable(file, head, index, source)
        require_shape(source, shape, stored=0 if is_sparse else None, entry_bytes=25)
        array = loadmat(stream, variable_names=[name])[name]
    return (from_sparse if sparse.issparse(array) else from_array)(source, array).noting(*notes)


def _checked_variable(
    file: IO[bytes], head: bytes, index: int, source: str
) -> tuple[BytesIO, bool]:
    """One variable as a v5 file of its own, and whether it is sparse.

    SciPy trusts the tags inside a variable: a wrong type crashes the process, and a wrong size
    is allocated.
    """
    tag = struct.Struct("<II" if head.endswith(b"IM") else ">II")
    for _ in range(index):
        file.seek(tag.unpack(file.read(8))[1], os.SEEK_CUR)
    kind, size = tag.unpack(file.read(8))
    require_memory(4 * size, f"{source}: reading this variable")
    body = file.read(size)
    if kind == _COMPRESSED:
        packed = zlib.decompressobj()
        kind, size = tag.unpack(packed.decompress(body, 8))
        require_memory(4 * size, f"{source}: unpacking this variable")
        body = packed.decompress(packed.unconsumed_tail, size + 1)
    start = 16  # After the flags.
    while start < len(body):
        element, length = tag.unpack_from(body, start)
        length = 0 if element >> 16 else length  # A small element fits inside its tag.
        if element & 0xFFFF not in _ELEMENTS or start + 8 + length > len(body):
            raise ValueError("a part of the variable has a wrong type or size")
        start += 8 + length + -length % 8
    is_sparse = tag.unpack_from(body, 8)[0] & 0xFF == _SPARSE
    return BytesIO(b"".join([head, tag.pack(kind, size), body])), is_sparse


def _read_hdf5(path: Path, variable: str | None, source: str) -> Table:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        names = [name for name in map(str, file) if not name.startswith("#")]
        numeric = [name for name in names if _is_numeric(_member(file, name, source))]
        name, notes = choose_variable(path, variable, names, numeric)
        node = _member(file, name, source)
        if node.attrs.get("MATLAB_empty", 0):
            raise InputError(f"{source} is empty. Save it again with its numbers.")
        if isinstance(node, h5py.Dataset):
            # MATLAB stores by columns, so HDF5 sees the transpose.
            return from_array(source, _numbers(node, source).T, notes)
        starts = _numbers(_member(node, "jc", source), source)
        shape = (int(node.attrs["MATLAB_sparse"]), len(starts) - 1)
        require_shape(source, shape, stored=starts[-1], entry_bytes=56)
        data, rows = np.zeros(0), np.zeros(0, int)
        if starts[-1]:
            data, rows = (_numbers(_member(node, key, source), source) for key in ("data", "ir"))
        matrix = sparse.csc_array((data, rows.astype(np.int64), starts.astype(np.int64)), shape)
        return from_sparse(source, matrix).noting(*notes)


def _member(group: Any, name: str, source: str) -> Any:
    """A member that is stored in this very file."""
    import h5py

    if isinstance(group.get(name, getlink=True), h5py.HardLink):
        node = group[name]
        if not isinstance(node, h5py.Dataset) or not (node.external or node.is_virtual):
            return node
    raise InputError(
        f"{source}: the variable '{name}' is a link to data elsewhere, which is not followed. "
        "Save the numbers in the file itself."
    )


def _is_numeric(node: Any) -> bool:
    kind = node.attrs.get("MATLAB_class", "")
    return (kind.decode() if isinstance(kind, bytes) else kind) in _NUMERIC


def _numbers(dataset: Any, source: str) -> np.ndarray:
    is_complex = dataset.dtype.names == ("real", "imag")
    parts = [dataset.dtype[0], dataset.dtype[1]] if is_complex else [dataset.dtype]
    if any(part.kind not in "biufc" for part in parts):
        raise ValueError("a numeric variable holds something else")
    for shape in (dataset.shape, dataset.chunks or ()):
        require_shape(source, shape[::-1], entry_bytes=49 if is_complex else 17)
    array = np.asarray(dataset[()])
    return array["real"] + np.complex128(1j) * array["imag"] if is_complex else array
