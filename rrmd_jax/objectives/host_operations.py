"""The operations by which a loss may work out an index, in NumPy.

Every array has one more axis in front than the trace says, for the rows. Its length may be 1.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return np.select([which == number for number in range(len(cases))], cases, cases[0])


ENTRYWISE: dict[str, Callable[..., np.ndarray]] = {
    "abs": np.abs,
    "add": np.add,
    "and": np.bitwise_and,
    "ceil": np.ceil,
    "clamp": lambda low, a, high: np.clip(a, low, high),
    "convert_element_type": np.asarray,
    "copy": np.asarray,
    "div": _divide,
    "eq": np.equal,
    "floor": np.floor,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "rem": np.fmod,
    "round": np.rint,
    "select_n": _select,
    "sign": np.sign,
    "square": np.square,
    "stop_gradient": np.asarray,
    "sub": np.subtract,
}


def _later(axes: Any) -> tuple[int, ...]:
    return tuple(axis + 1 for axis in axes)


def shape_of(equation: Any) -> tuple[int, ...]:
    return equation.outvars[0].aval.shape


def _along(array: np.ndarray, axes: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A view of this shape, with the array's own axes at these places, in their order."""
    lengths = dict(zip(axes, array.shape[1:], strict=True))
    thin = array.reshape(len(array), *(lengths.get(axis, 1) for axis in range(len(shape))))
    return np.broadcast_to(thin, (len(array), *shape))


def _count(axis: int, shape: tuple[int, ...]) -> np.ndarray:
    return _along(np.arange(shape[axis])[None], [axis], shape)


def _reshape(equation: Any, a: np.ndarray) -> np.ndarray:
    order = equation.params.get("dimensions") if equation.primitive.name == "reshape" else None
    return a.transpose(0, *_later(order or range(a.ndim - 1))).reshape(len(a), *shape_of(equation))


def _slice(equation: Any, a: np.ndarray) -> np.ndarray:
    starts, ends = equation.params["start_indices"], equation.params["limit_indices"]
    return a[:, *map(slice, starts, ends, equation.params["strides"] or [1] * len(starts))]


def _alike(parts: tuple[np.ndarray, ...]) -> list[np.ndarray]:
    rows = max(map(len, parts))
    return [np.broadcast_to(part, (rows, *part.shape[1:])) for part in parts]


# These only move the entries of their operands.
MOVES: dict[str, Callable] = {
    "broadcast_in_dim": lambda e, a: _along(a, e.params["broadcast_dimensions"], shape_of(e)),
    "concatenate": lambda e, *parts: np.concatenate(_alike(parts), e.params["dimension"] + 1),
    "reshape": _reshape,
    "rev": lambda e, a: np.flip(a, _later(e.params["dimensions"])),
    "slice": _slice,
    "split": lambda e, a: np.split(a, np.cumsum(e.params["sizes"])[:-1], e.params["axis"] + 1),
    "squeeze": _reshape,
    "stack": lambda e, *parts: np.stack(_alike(parts), e.params["axis"] + 1),
    "transpose": lambda e, a: a.transpose(0, *_later(e.params["permutation"])),
    "unstack": lambda e, a: np.moveaxis(a, e.params["axis"] + 1, 0),
}


def starts(equation: Any, *indices: np.ndarray) -> dict[int, np.ndarray]:
    """Where a gather or a dynamic slice starts along each axis, for each entry of its result."""
    shape = shape_of(equation)
    if equation.primitive.name == "dynamic_slice":
        return {axis: _along(index, [], shape) for axis, index in enumerate(indices)}
    numbers = equation.params["dimension_numbers"]
    places = [axis for axis in range(len(shape)) if axis not in numbers.offset_dims]
    mapped = enumerate(numbers.start_index_map)
    return {axis: _along(indices[0][..., column], places, shape) for column, axis in mapped}


def _gather(equation: Any, a: np.ndarray, *indices: np.ndarray) -> np.ndarray | None:
    shape, sizes = shape_of(equation), equation.params["slice_sizes"]
    counted = dict(enumerate(range(len(sizes))))  # From an axis of `a` to one of the result.
    if (numbers := equation.params.get("dimension_numbers")) is not None:
        gone = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
        kept = (axis for axis in range(len(sizes)) if axis not in gone)
        places = [axis for axis in range(len(shape)) if axis not in numbers.offset_dims]
        shared = (places[axis] for axis in numbers.start_indices_batching_dims)
        counted = dict(zip(kept, numbers.offset_dims, strict=True))
        counted |= dict(zip(numbers.operand_batching_dims, shared, strict=True))
    first, where = starts(equation, *indices), [_along(np.arange(len(a)), [], shape)]
    for axis, size in enumerate(sizes):
        start = np.clip(first.get(axis, 0), 0, a.shape[axis + 1] - size)
        if fills(equation) and np.any(start != first.get(axis, 0)):
            return None
        where.append(start + (_count(counted[axis], shape) if axis in counted else 0))
    return a[tuple(where)]


def fills(equation: Any) -> bool:
    """Whether a gather gives a fixed value for an index that is out of range."""
    return equation.params.get("mode") is jax.lax.GatherScatterMode.FILL_OR_DROP


def reduced(function: Callable, equation: Any, a: np.ndarray) -> np.ndarray:
    return function(a, axis=_later(equation.params["axes"]))


_OTHERS: dict[str, Callable[..., np.ndarray | None]] = {
    "dynamic_slice": _gather,
    "gather": _gather,
    "integer_pow": lambda e, a: a ** e.params["y"],
    "iota": lambda e: _count(e.params["dimension"], shape_of(e)),
    "reduce_and": lambda e, a: reduced(np.all, e, a),
    "reduce_or": lambda e, a: reduced(np.any, e, a),
    "reduce_sum": lambda e, a: reduced(np.sum, e, a),
}


def can_apply(equation: Any) -> bool:
    return any(equation.primitive.name in table for table in (ENTRYWISE, MOVES, _OTHERS))


def apply(equation: Any, number: int, *operands: np.ndarray) -> Any:
    """The equation's result of this number, in any dtype, or None if it cannot be had."""
    name = equation.primitive.name
    if name in ENTRYWISE:
        return ENTRYWISE[name](*(spread(equation, operand) for operand in operands))
    found: Any = (MOVES.get(name) or _OTHERS[name])(equation, *operands)
    return found[number] if equation.primitive.multiple_results else found


def spread(equation: Any, operand: np.ndarray) -> np.ndarray:
    """An operand of an entrywise operation, which may be a scalar, in the shape of the result."""
    return _along(operand, range(operand.ndim - 1), shape_of(equation))


def meet(equation: Any, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For each entry of a `dot_general`, whether two true flags meet in one of its terms."""
    summed, paired = equation.params["dimension_numbers"]

    def as_matrices(flags: np.ndarray, side: int) -> np.ndarray:
        free = [
            axis for axis in range(flags.ndim - 1) if axis not in (*summed[side], *paired[side])
        ]
        groups = [_later(axes) for axes in (paired[side], free, summed[side])]
        lengths = [int(np.prod([flags.shape[axis] for axis in group])) for group in groups]
        return flags.transpose(0, *sum(groups, ())).reshape(len(flags), *lengths).astype("f")

    counts = as_matrices(left, 0) @ as_matrices(right, 1).swapaxes(2, 3)
    return counts.reshape(len(counts), *shape_of(equation)) > 0
