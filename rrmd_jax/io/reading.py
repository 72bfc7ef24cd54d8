"""From what the user typed to the reader of the file's format."""

import os
import re
from pathlib import Path

import numpy as np

from rrmd_jax.io import arrays, delimited, images, matlab, sparse_text
from rrmd_jax.io.messages import InputError, quoted
from rrmd_jax.io.table import Table
from rrmd_jax.io.text import decode, read_bytes

_SPREADSHEETS = {".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".numbers"}
_ARCHIVES = {".gz", ".bz2", ".xz", ".zst", ".zip", ".7z", ".tar", ".tgz"}
_OTHERS = {".pkl", ".pickle", ".pt", ".parquet", ".feather", ".rds", ".rdata", ".json", ".h5"}
_IMAGES = re.compile(r"\.(?:png|jpe?g|tiff?|bmp|gif|webp|p[bgp]m)")
_IMAGE_START = re.compile(rb"\x89PNG|\xff\xd8\xff|II[*+]\0|MM\0[*+]|GIF8[79]a|RIFF....WEBP", re.S)


def read_table(spec: str | os.PathLike[str]) -> Table:
    """Reads a matrix from CSV or other text, NumPy, MATLAB, Matrix Market, LIBSVM or an image.

    Args:
        spec: `FILE`, or `FILE:PART` for a variable of a `.mat` or `.npz` file, for columns of a
            text table (names or numbers from 1, with commas between) or for an image's frame.
    """
    return _read(spec, vector=False)


def read_vector(spec: str | os.PathLike[str]) -> Table:
    """Reads a vector, saved as a row or as a column, into a dense table of one column."""
    return _read(spec, vector=True).as_column()


def read_image(spec: str | os.PathLike[str]) -> np.ndarray:
    """Reads an image, upright, as float64 grey levels from 0 (black) to 1 (white)."""
    path, part, source = _split(spec)
    read_bytes(path, 1)  # Explains a missing file or a folder.
    return images.read(path, part, source).values


def _split(spec: str | os.PathLike[str]) -> tuple[Path, str | None, str]:
    """The longest prefix that is a file is the path, so a name or a drive may hold a colon."""
    source = os.fspath(spec)
    if not source or "\0" in source:
        raise InputError(f"{quoted(source)} is not a file's name. Give the path of a file.")
    if not os.path.exists(source):
        for colon in reversed(list(re.finditer(":", source))):
            if os.path.isfile(source[: colon.start()]):
                return Path(source[: colon.start()]), source[colon.end() :] or None, source
    return Path(source), None, source


def _read(spec: str | os.PathLike[str], *, vector: bool) -> Table:
    path, part, source = _split(spec)
    head, suffix = read_bytes(path, 128), path.suffix.lower()
    if not head:
        raise InputError(f"{path} is empty. Save it again with its numbers.")
    if suffix in _SPREADSHEETS:
        raise InputError(f"{path} is a workbook. Save the sheet as CSV, and name that file.")
    if suffix in _ARCHIVES:
        raise InputError(f"{path} is compressed. Unpack it, and name the file inside.")
    if head.startswith(b"\x93NUMPY"):
        _refuse_part(path, part)
        return arrays.read_npy(path, source)
    if head.startswith(b"PK\x03\x04") or suffix == ".npz":
        return arrays.read_npz(path, part, source)
    if matlab.has_header(head) or (suffix == ".mat" and b"\0" in head):
        return matlab.read(path, part, source)
    if _IMAGE_START.match(head) or _IMAGES.fullmatch(suffix):
        return images.read(path, part, source)
    if suffix in _OTHERS or suffix == ".npy":
        raise InputError(
            f"{path} is not in a format that can be read, or is damaged. Save the numbers as CSV "
            "or with numpy.save."
        )
    text, notes = decode(path)
    if suffix == ".mtx" or sparse_text.is_matrix_market(text):
        _refuse_part(path, part)
        return sparse_text.read_matrix_market(text, source).noting(*notes)
    if sparse_text.is_libsvm(text):
        _refuse_part(path, part)
        return sparse_text.read_libsvm(text, source).noting(*notes)
    return delimited.read(text, part, str(path), vector=vector).noting(*notes)


def _refuse_part(path: Path, part: str | None) -> None:
    if part is not None:
        raise InputError(f"{path} holds one matrix, without names. Leave out {quoted(':' + part)}.")
