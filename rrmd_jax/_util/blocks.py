"""The axes along which a kernel forms its blocks."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# One axis, several, or None for all those of a leaf.
Axes = int | tuple[int, ...] | None


def as_axis(axis: Any) -> int:
    """`axis` as a Python integer."""
    if not isinstance(axis, int | np.integer):
        raise TypeError(f"axis must be an integer, got {axis!r}.")
    return int(axis)


def as_axes(axis: Any) -> Axes:
    if isinstance(axis, tuple | list) and axis:
        return tuple(map(as_axis, axis))
    return None if axis is None else as_axis(axis)


def listed(axis: Axes, ndim: int) -> tuple[int, ...]:
    """As numbers from 0."""
    return tuple(range(ndim)) if axis is None else tuple(int(a) % ndim for a in np.atleast_1d(axis))


def count(axis: Axes, shape: tuple[int, ...]) -> int:
    """The entries of a block."""
    return int(np.prod([shape[a] for a in listed(axis, len(shape))]))


def check_axis(kernel: Any, axis: Axes, leaf: Array, label: str) -> None:
    """Raise unless `leaf` has the axes along which `kernel` forms its blocks."""
    if axis is None:
        return
    if not all(-leaf.ndim <= a < leaf.ndim for a in np.atleast_1d(axis)):
        raise ValueError(
            f"{type(kernel).__name__} works along axis {axis}, but {label} has shape "
            f"{leaf.shape}. Choose another axis, or give this leaf its own kernel with Blocks."
        )
    if len(set(numbers := listed(axis, leaf.ndim))) < len(numbers):
        raise ValueError(f"axis {axis} names an axis of {label} twice.")


def along(function: Callable[..., Array], axis: Axes, *arrays: Array) -> Array:
    """`function(*arrays, one_axis)`, which keeps that axis or reduces it to the length 1."""
    if isinstance(axis, int):
        return function(*arrays, axis)
    shape = arrays[0].shape
    chosen = listed(axis, len(shape))
    last = tuple(range(len(shape) - len(chosen), len(shape)))
    outer = [size for a, size in enumerate(shape) if a not in chosen]
    flat = (jnp.moveaxis(a, chosen, last).reshape(*outer, count(axis, shape)) for a in arrays)
    result = function(*flat, -1)
    inner = [shape[a] if result.shape[-1] > 1 else 1 for a in chosen]
    return jnp.moveaxis(result.reshape((*outer, *inner)), last, chosen)
