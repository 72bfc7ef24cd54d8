"""From what the user typed to the reader of the file's format, and from that to a table."""

import math
import os
import re
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from rrmd_jax.io import (
    arrays,
    delimited,
    images,
    matlab,
    octave,
    parquet,
    sparse_text,
    unpacking,
    workbooks,
)
from rrmd_jax.io.columns import to_table
from rrmd_jax.io.frame import Column, Declared, Frame, Numbers
from rrmd_jax.io.limits import require_limits, require_shape
from rrmd_jax.io.messages import InputError, counted, opening, quoted
from rrmd_jax.io.request import Request, Use
from rrmd_jax.io.table import Table, from_array, require_same_rows
from rrmd_jax.io.text import decode

Spec = str | os.PathLike[str]

_PACKED = {".gz", ".bz2", ".xz", ".zip"}
# A file with such a name is not taken for text.
_BINARY = re.compile(
    r"\.(?:np[yz]|xls[xmb]|ods|numbers|h5|hdf5?|parquet|gz|bz2|xz|zip|zst|7z|tar|tgz|pkl|pickle"
    r"|pt|feather|rds|rdata|json)"
)
_IMAGES = re.compile(r"\.(?:png|jpe?g|tiff?|bmp|gif|webp|p[bgp]m)")
_IMAGE_START = re.compile(rb"\x89PNG|\xff\xd8\xff|II[*+]\0|MM\0[*+]|GIF8[79]a|RIFF....WEBP", re.S)
_LARGE = 2**20


def read_table(spec: Spec) -> Table:
    """Reads a matrix from a file of any format in docs/files.md.

    Args:
        spec: `FILE`, or `FILE:PART` for a variable, a sheet, columns or an image's frame.
    """
    return read_together(spec)[0]


def read_vector(spec: Spec, length: int | None = None) -> Table:
    """Reads a vector, saved as a row or as a column, into a dense table of one column.

    Args:
        spec: As for `read_table`.
        length: If given, a large array that declares another length is refused unread.
    """
    found, kind = _open(Request.of(spec, "vector"))
    if length is not None and _is_large(found) and length not in _lengths(found, is_vector=True):
        raise InputError(
            f"{found.request.source} holds {math.prod(found.shape)} numbers, where {length} are "
            "expected. Give a vector of that length."
        )
    return _table(found, kind).as_column()


def read_image(spec: Spec) -> np.ndarray:
    """Reads an image, upright, as float64 grey levels from 0 (black) to 1 (white)."""
    request = Request.of(spec)
    with opening(request.source, "image"):
        found = images.read(request)
    table = _table(found, "image")
    table.require(
        lambda level: (level >= 0) & (level <= 1), "is not a grey level from 0 to 1. Rescale it."
    )
    return table.values


def read_together(
    matrix: Spec,
    *vectors: Spec,
    use: Use = "matrix",
    check: Callable[[str, tuple[int, int], int | None], None] | None = None,
) -> list[Table]:
    """Reads a matrix, and vectors with a value for each of its rows.

    Declared shapes are compared before any array is loaded, and a column that is read as a vector
    is left out of the matrix.

    Args:
        matrix: The matrix's file.
        vectors: The vectors' files.
        use: "classes" if the vectors may hold words, or "periods" if the rows are in time.
        check: May refuse the matrix's source, shape and stored entries before it is loaded.
    """
    found, kind = _open(Request.of(matrix, "periods" if use == "periods" else "matrix"))
    others = [
        _open(Request.of(spec, "classes" if use == "classes" else "vector")) for spec in vectors
    ]
    source, shape = found.request.source, _sides(found)
    for other, _ in others:
        _compare(found, other)
    if check and isinstance(found, Declared) and not found.request.part:
        check(source, shape, found.stored)
    columns = [_table(*other).as_column() for other in others]
    table = _table(found, kind, columns)
    for column in columns:
        require_same_rows(table, column)
    return [table, *columns]


def _sides(found: Declared | Frame) -> tuple[int, int]:
    shape = found.shape if len(found.shape) < 3 else [side for side in found.shape if side != 1]
    rows, columns = (*shape[:1], 1)[0], math.prod(shape[1:])
    return (columns, rows) if found.request.transpose else (rows, columns)


def _is_large(found: Declared | Frame) -> bool:
    """Small files are read before they are compared, for a message with names and places."""
    return isinstance(found, Declared) and math.prod(found.shape) > _LARGE


def _lengths(found: Declared | Frame, *, is_vector: bool) -> range:
    """How many rows a table may come to have, since columns can be set aside before it turns."""
    rows, columns = _sides(found)
    is_row = is_vector and rows == 1
    length = columns if is_row else rows
    may_shrink = isinstance(found, Frame) or found.request.part
    return range(
        1 if may_shrink and is_row != bool(found.request.transpose) else length, length + 1
    )


def _compare(matrix: Declared | Frame, vector: Declared | Frame) -> None:
    """Refuses large files that cannot match."""
    ours, theirs = _lengths(matrix, is_vector=False), _lengths(vector, is_vector=True)
    is_large = _is_large(matrix) or _is_large(vector)
    if is_large and max(ours.start, theirs.start) >= min(ours.stop, theirs.stop):
        raise InputError(
            f"{matrix.request.source} has {counted(ours.stop - 1, 'row')} but "
            f"{vector.request.source} has {theirs.stop - 1}. Give one value a row, or transpose "
            "the matrix with :transpose=yes after its name."
        )


def _open(request: Request) -> tuple[Declared | Frame, str]:
    """What a file holds, and the name of its format."""
    with opening(request.source, "file"):
        kind, read = _format(request)
    with opening(request.source, kind):
        found = read(request)
    if isinstance(found, Request):
        return _open(found)
    if isinstance(found, Declared):
        require_limits(found.request.source, found.shape, found.stored)
        if request.rows:
            raise InputError(f"{request.path} has no titles or header. Leave out :rows=.")
    return found, kind


def _format(request: Request) -> tuple[str, Callable[[Request], Declared | Frame | Request]]:
    with request.open() as file:
        head = file.read(2056)
    path, suffix = request.path, _suffix(request)
    if not head:
        raise InputError(f"{path} is empty. Save it again with its numbers.")
    if unpacking.START.match(head):
        return "compressed file", lambda request: unpacking.unpack_stream(request, head)
    if head.startswith(b"\x93NUMPY"):
        return ".npy file", arrays.read_npy
    if head.startswith(b"PK\x03\x04"):
        with request.open() as file, zipfile.ZipFile(file) as archive:
            names = archive.namelist()
        if {"[Content_Types].xml", "content.xml"} & set(names):
            return "workbook", workbooks.read
        if suffix == ".npz" or all(name.endswith(".npy") for name in names):
            return ".npz file", arrays.read_npz
        return "archive", unpacking.unpack_zip
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        return "workbook", workbooks.read
    if head.startswith(b"PAR1") and b"\0" in head:
        return "Parquet file", parquet.read
    if any(head.startswith(b"\x89HDF\r\n\x1a\n", start) for start in (0, 512, 1024, 2048)):
        from rrmd_jax.io import hdf5  # Late, since h5py is slow to import.

        return "HDF5 file", hdf5.read
    if matlab.has_header(head) or (suffix == ".mat" and b"\0" in head[:128]):
        return "MATLAB file", matlab.read
    if _IMAGE_START.match(head) or _IMAGES.fullmatch(suffix):
        return "image", images.read
    if _BINARY.fullmatch(suffix) or head.startswith(b"ustar", 257):
        raise InputError(
            f"{path} is not in a format that can be read, or is damaged. Save the numbers as CSV "
            "or with numpy.save."
        )
    text, notes = decode(request)
    if suffix == ".mtx" or sparse_text.is_matrix_market(text):
        kind, read = "Matrix Market file", sparse_text.read_matrix_market
    elif octave.is_octave(text):
        kind, read = "Octave file", octave.read
    elif sparse_text.is_libsvm(text):
        kind, read = "LIBSVM file", sparse_text.read_libsvm
    else:
        kind, read = "table", delimited.read
    return kind, lambda request: read(text, request.noting(*notes))


def _suffix(request: Request) -> str:
    path = request.path
    is_inner = request.unpacked is not None and path.suffix.lower() in _PACKED
    return os.path.splitext(path.stem if is_inner else path)[1].lower()


def _table(found: Declared | Frame, kind: str, taken: Sequence[Table] = ()) -> Table:
    request = found.request
    content: Any = found
    if isinstance(found, Declared):
        require_shape(
            request.source, found.shape, stored=found.stored, entry_bytes=found.entry_bytes
        )
        with opening(request.source, kind):
            content = found.load()
            if not isinstance(content, Frame | Table):
                content = from_array(request.source, content, request.notes)
    if isinstance(content, Table):
        content = _with_columns(content, request, taken)
    table = to_table(content, taken) if isinstance(content, Frame) else content
    if request.transpose:
        table = table.transpose().noting("transposed")
    return replace(table, is_oriented=request.transpose is not None)


def _with_columns(table: Table, request: Request, taken: Sequence[Table]) -> Table | Frame:
    """An array as it is, or column by column if some are to be left out."""
    is_shared = any(t.origin and t.origin[0].path.samefile(request.path) for t in taken)
    if sparse.issparse(table.values):
        if request.part:
            raise InputError(
                f"{request.source} is sparse, so columns cannot be picked. Leave out "
                f"{quoted(':' + request.part)}."
            )
    elif request.part or is_shared or (request.use == "periods" and np.isnan(table.values).any()):
        columns = [Column(j, Numbers(column)) for j, column in enumerate(table.values.T, 1)]
        return Frame(replace(request, notes=table.notes), columns, range(1, table.shape[0] + 1))
    table.require_finite()
    return table
