"""Where an array's axes go when it is transposed, broadcast or reshaped.

A map of axes takes each one that is longer than 1 to its new place.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array


def longer_than_one(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(axis for axis, length in enumerate(shape) if length != 1)


def of_reshape(old: Sequence[int], new: Sequence[int]) -> dict[int, int] | None:
    """None if the reshape does more than add or drop axes of length 1."""
    sources, targets = longer_than_one(old), longer_than_one(new)
    if [old[axis] for axis in sources] != [new[axis] for axis in targets]:
        return None
    return dict(zip(sources, targets, strict=True))


def of_operation(equation: Any) -> dict[int, int] | None:
    """That of an equation in a trace, or None if it does anything else."""
    name, params = equation.primitive.name, equation.params
    if name == "transpose":
        return {source: target for target, source in enumerate(params["permutation"])}
    if name == "broadcast_in_dim":
        return dict(enumerate(params["broadcast_dimensions"]))
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return of_reshape(equation.invars[0].aval.shape, equation.outvars[0].aval.shape)
    return None


def moved(array: Array, targets: dict[int, int], ndim: int) -> Array:
    """`array` with `ndim` axes, of which all but the targets have length 1."""
    sources = sorted(longer_than_one(array.shape), key=targets.__getitem__)
    lengths = {targets[axis]: array.shape[axis] for axis in sources}
    rest = (axis for axis in range(array.ndim) if axis not in sources)
    ordered = array if sources == sorted(sources) else jnp.transpose(array, (*sources, *rest))
    return ordered.reshape([lengths.get(axis, 1) for axis in range(ndim)])
