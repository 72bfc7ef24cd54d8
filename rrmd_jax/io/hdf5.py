"""HDF5, through h5py: plain datasets, and the layouts of MATLAB v7.3 and Octave."""

from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from rrmd_jax.io import arrays, fill_values, matlab
from rrmd_jax.io.frame import Declared
from rrmd_jax.io.limits import require_shape
from rrmd_jax.io.messages import InputError, quoted
from rrmd_jax.io.request import Request

# They say that the stored numbers are not the table: pandas' blocks, and netCDF's packing.
_ENCODINGS = ("pandas_type", "scale_factor", "add_offset")


def read(request: Request) -> Declared:
    with request.open() as stream, h5py.File(stream, "r") as file:
        nodes = dict(_variables(file, "/" * (request.part or "").startswith("/"), {file}))
        numeric = [name for name, node in nodes.items() if _is_numeric(node, request)]
        name, request = request.choose(list(nodes), numeric)
        node, source = nodes[name], request.source
        _require_plain(node, source)
        # MATLAB and Octave store by columns, so HDF5 sees the transpose.
        by_columns = "MATLAB_class" in node.attrs or "OCTAVE_NEW_FORMAT" in node.attrs
        if isinstance(node, h5py.Dataset) or "MATLAB_sparse" not in node.attrs:
            node = node if isinstance(node, h5py.Dataset) else _member(node, "value")
            shape, stored = node.shape[:: -1 if by_columns else 1], None
            cost = 49 if _is_complex(node) else arrays.entry_bytes(node.dtype)
        else:
            starts = _member(node, "jc")
            shape = (int(node.attrs["MATLAB_sparse"]), len(starts) - 1)
            stored, cost = int(starts[-1]), 56
        place = node.name

    def load() -> Any:
        with request.open() as stream, h5py.File(stream, "r") as file:
            if stored is None:
                array = _numbers(file[place], source)
                return arrays.typed(request, array.T if by_columns else array)
            parts = [np.zeros(0), np.zeros(0), np.zeros(shape[1] + 1)]
            if stored:
                parts = [_numbers(_member(file[place], k), source) for k in ("data", "ir", "jc")]
        data, rows, starts = parts[0], *(part.astype(np.int64) for part in parts[1:])
        return arrays.checked(sparse.csc_array((data, rows, starts), shape))

    return Declared(request, shape, load, cost, stored)


def _variables(group: Any, prefix: str, seen: set[Any]) -> Iterator[tuple[str, Any]]:
    """Each variable under its path. None stands for a link to data elsewhere."""
    for name in group:
        node = _member(group, name)
        marks = ("MATLAB_class", "OCTAVE_NEW_FORMAT", *_ENCODINGS)
        if name.startswith("#"):
            continue
        if not isinstance(node, h5py.Group) or any(mark in node.attrs for mark in marks):
            yield prefix + name, node
        elif node not in seen:
            seen.add(node)
            yield from _variables(node, f"{prefix}{name}/", seen)


def _member(group: Any, name: str) -> Any:
    """A member, if it is stored in this very file."""
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        return None
    node = group[name]
    return None if isinstance(node, h5py.Dataset) and (node.external or node.is_virtual) else node


def _require_plain(node: Any, source: str) -> None:
    if node is None:
        raise InputError(
            f"{source} holds a link to data elsewhere, which is not followed. Save the numbers in "
            "the file itself."
        )
    if node.attrs.get("MATLAB_empty", 0):
        raise InputError(f"{source} is empty. Save it again with its numbers.")
    for mark in _ENCODINGS:
        if mark in node.attrs:
            raise InputError(
                f"{source} is encoded in a way that is not read ({quoted(mark)}). Save it as "
                "Parquet, as CSV or as a plain dataset."
            )


def _is_numeric(node: Any, request: Request) -> bool:
    if node is None or "pandas_type" in node.attrs:
        return True  # So that it is refused with the cause.
    if (kind := node.attrs.get("MATLAB_class")) is not None:
        return (kind.decode() if isinstance(kind, bytes) else kind) in matlab.NUMERIC
    if "OCTAVE_NEW_FORMAT" in node.attrs:
        if not _member(node, "type")[()].endswith((b"matrix", b"scalar", b"bool")):
            return False
        node = _member(node, "value")
    if not isinstance(node, h5py.Dataset) or node.shape is None:
        return False
    is_text = h5py.check_string_dtype(node.dtype) is not None
    return arrays.is_readable(node.dtype, request) or (is_text and request.use == "classes")


def _is_complex(dataset: Any) -> bool:
    return dataset.dtype.names == ("real", "imag")


def _numbers(dataset: Any, source: str) -> np.ndarray:
    for shape in (dataset.shape, dataset.chunks or ()):
        require_shape(source, shape, entry_bytes=arrays.entry_bytes(dataset.dtype))
    array = np.asarray(dataset[()])
    if _is_complex(dataset):
        return array["real"] + np.complex128(1j) * array["imag"]
    if array.dtype.kind in "iuf" and (gaps := fill_values.gaps(dataset, array)).any():
        return np.where(gaps, np.nan, array)
    return array
