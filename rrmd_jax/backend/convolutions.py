"""Convolutions in the one order of axes for which XLA has a quick kernel on a CPU.

XLA transposes them so by itself, but not inside a loop, and those of a gradient have other orders.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from jax import lax
from jaxtyping import Array, PyTree

from rrmd_jax._util import functions, replay

_CONVOLUTION = "conv_general_dilated"


def in_usual_order(compute: Callable[[], PyTree], loss: Callable | None = None) -> PyTree:
    """`compute()`, with each convolution's features last. It has none unless the `loss` has."""
    if not functions.may_use(loss, _CONVOLUTION):
        return compute()
    return replay.rewritten(compute, _rule)()


def _rule(equation: Any) -> Callable:
    plain = replay.operation(equation)
    if equation.primitive.name == "jit" and _CONVOLUTION in replay.names(equation):
        return functools.partial(replay.run, _rule, equation.params["jaxpr"])
    if equation.primitive.name != _CONVOLUTION:
        return plain
    # Each of these lists the axes of batch or output, of features or input, and then of space.
    image, kernel, result = equation.params["dimension_numbers"]
    last, space = len(image) - 1, range(len(image) - 2)
    usual = (0, last, *(axis + 1 for axis in space))
    wanted = lax.ConvDimensionNumbers(usual, (last, last - 1, *space), usual)
    quick = replay.operation(
        equation.replace(params=equation.params | {"dimension_numbers": wanted})
    )

    def moved(array: Array, source: Sequence[int], target: Sequence[int]) -> Array:
        return lax.transpose(array, [source[target.index(axis)] for axis in range(array.ndim)])

    def transposed(left: Array, right: Array) -> Array:
        found = quick(moved(left, image, usual), moved(right, kernel, wanted.rhs_spec))
        return moved(found, usual, result)

    return functools.partial(lax.platform_dependent, cpu=transposed, default=plain)
