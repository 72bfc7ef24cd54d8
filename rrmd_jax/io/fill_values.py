"""The entries of an HDF5 dataset that are marked as missing, by netCDF's conventions."""

import contextlib
from typing import Any

import numpy as np

# What netCDF leaves in entries that were never written. Every value of a byte counts as data.
_DEFAULTS = {
    "int16": -(2**15) + 1,
    "int32": -(2**31) + 1,
    "int64": -(2**63) + 2,
    "uint16": 2**16 - 1,
    "uint32": 2**32 - 1,
    "uint64": 2**64 - 2,
    "float32": 9.969209968386869e36,
    "float64": 9.969209968386869e36,
}
_NETCDF_MARKS = ("_NCProperties", "_nc3_strict", "_Netcdf4Coordinates", "_Netcdf4Dimid")


def gaps(dataset: Any, array: np.ndarray) -> np.ndarray:
    """Where `array`, which holds the dataset's real numbers, has none."""
    fills = _declared(dataset, "_FillValue") or _default(dataset)
    found = np.zeros(array.shape, bool)
    # NumPy compares a Python float in the array's own precision, in which the file has rounded it.
    for mark in (*fills, *_declared(dataset, "missing_value")):
        found |= array == mark
    limits = _declared(dataset, "valid_range")
    for least in limits[:1] or _declared(dataset, "valid_min"):
        found |= array < least
    for most in limits[1:2] or _declared(dataset, "valid_max"):
        found |= array > most
    return found


def _declared(dataset: Any, attribute: str) -> list[float]:
    """An attribute's numbers, which some writers give as text."""
    values = np.ravel(dataset.attrs.get(attribute, ()))
    with contextlib.suppress(TypeError, ValueError):
        return (values if values.dtype.kind in "iuf" else values.astype(float)).tolist()
    return []


def _default(dataset: Any) -> list[float]:
    if (default := _DEFAULTS.get(dataset.dtype.name)) is None:
        return []
    is_netcdf = any(
        mark in node.attrs for mark in _NETCDF_MARKS for node in (dataset, dataset.file)
    )
    # In other files such a whole number is likely to be data, as 65535 is in a picture.
    is_fill = is_netcdf or dataset.dtype.kind == "f" or dataset.fillvalue == default
    return [default] if is_fill else []
