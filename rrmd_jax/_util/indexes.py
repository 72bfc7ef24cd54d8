"""pandas objects are read by position, so their labels must not say otherwise."""

import itertools
import warnings
from typing import Any

import numpy as np


def is_pandas(value: Any) -> bool:
    """Whether `value` is a DataFrame, a Series or one of pandas' own arrays."""
    return hasattr(type(value), "isna") and hasattr(type(value), "ndim") and not _is_multi(value)


def columns(table: Any) -> Any:
    """The labels of a DataFrame's columns, as a Series that has them for its index, or None."""
    return table.dtypes if _axes(table)[1:] else None


def as_vector(value: Any) -> Any:
    """A DataFrame of one row as that row, whose labels are then its index."""
    return value.iloc[0] if _axes(value)[1:] and len(value) == 1 < value.shape[1] else value


def require_aligned(named: dict[str, Any]) -> None:
    """Refuse arrays that have the same labels along an axis, but in another order.

    They go together row by row, so other differences between their indexes give a warning.
    """
    for axis in (0, 1):
        distinct: dict[str, Any] = {}
        for name, value in named.items():
            axes = _axes(value)
            if axes[axis:] and not any(map(axes[axis].equals, distinct.values())):
                distinct[name] = axes[axis]
        for (name, labels), (other, others) in itertools.combinations(distinct.items(), 2):
            if len(labels) == len(others):
                _compare(
                    f"{name} and {other}", labels.to_flat_index(), others.to_flat_index(), axis
                )


def _compare(names: str, labels: Any, others: Any, axis: int) -> None:
    shared = labels.isin(others)
    if shared.all() and others.isin(labels).all():
        raise ValueError(
            f"{names} have the same labels in their {'columns' if axis else 'index'}, but in "
            "another order. Match them with .reindex, or pass .to_numpy() to go by position."
        )
    unlabelled = not shared.any() and (_counts_up(labels) or _counts_up(others))
    if not axis and not unlabelled:
        warnings.warn(
            f"{names} have different indexes, and are paired by position. Match them with .align, "
            "or pass .to_numpy() if that is what you mean.",
            RuntimeWarning,
            stacklevel=5,
        )


def _axes(value: Any) -> list:
    return value.axes if hasattr(type(value), "iloc") else []


def _is_multi(value: Any) -> bool:
    return hasattr(type(value), "levels")  # A MultiIndex has no `isna` that works.


def _counts_up(labels: Any) -> bool:
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))
