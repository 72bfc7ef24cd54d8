"""Keep a sum of multiples of a few sparse rows as those multiples.

The gradient of a loss that sees x only through its product with sparse rows is such a sum, and is 0
in all other columns. A trace is run again to find out whether a result is one.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, UInt32

from rrmd_jax._util import axes, replay
from rrmd_jax.backend.products import primitive, xla
from rrmd_jax.backend.products.form import Csr, Factor, Operands


@dataclasses.dataclass(frozen=True, eq=False)
class Combination:
    """An array that is a sum of sparse rows along one of its axes.

    Attributes:
        factors: The multiples. They are laid out like the array, with the rows along that `axis`.
        whole: Computes the array itself.
    """

    matrix: Csr
    where: Array
    factors: Array
    axis: int
    whole: Callable[[], Array]

    @property
    def rows(self) -> UInt32[Array, " b"]:
        where = self.where[0]
        return where if where.ndim else xla.listed(where, self.factors.shape[self.axis])


def traced(function: Callable[[], PyTree]) -> PyTree:
    """`function()`, with a `Combination` in place of each array that is one."""
    trace, shapes = jax.make_jaxpr(function, return_shape=True)()
    return jax.tree.structure(shapes).unflatten(replay.run(replay.without_repeats(_rule), trace))


def as_array(value: Any) -> Any:
    return value.whole() if isinstance(value, Combination) else value


def _rule(equation: Any, inline: Callable) -> Callable:
    name = equation.primitive.name

    def plain(*operands: Any) -> Any:
        return replay.operation(equation)(*map(as_array, operands))

    def apply(*operands: Any) -> Any:
        if name == "jit":
            return inline(equation.params["jaxpr"], *operands)
        whole = functools.cache(functools.partial(plain, *operands))
        if equation.primitive is primitive.PRODUCT:
            found = _first(equation, whole, [*map(as_array, operands)])
        elif name in _RULES and any(isinstance(value, Combination) for value in operands):
            found = _RULES[name](equation, *operands)
        else:
            found = None
        return whole() if found is None else dataclasses.replace(found, whole=whole)

    return apply


def _first(equation: Any, whole: Callable, given: list) -> Combination | None:
    form = equation.params["form"]
    rows, offsets, columns, values, _, u = Operands.of(form, given)
    if form.wanted != Factor.X or form.longest is None or len(rows) > 1 or form.shape[-1] == 1:
        return None
    return Combination(
        Csr(offsets, columns, values, form.shape[-1], form.longest), rows, u, 2, whole
    )


def _move(equation: Any, sum_: Combination) -> Combination | None:
    shape, targets = list(equation.outvars[0].aval.shape), axes.of_operation(equation)
    if targets is None:
        return None
    shape[targets[sum_.axis]] = sum_.factors.shape[sum_.axis]
    factors = jnp.broadcast_to(axes.moved(sum_.factors, targets, len(shape)), shape)
    return dataclasses.replace(sum_, factors=factors, axis=targets[sum_.axis])


def _reduce(equation: Any, sum_: Combination) -> Combination | None:
    if sum_.axis in (summed := equation.params["axes"]):
        return None
    axis = sum_.axis - sum(other < sum_.axis for other in summed)
    return dataclasses.replace(sum_, factors=sum_.factors.sum(summed), axis=axis)


def _widen(equation: Any, sum_: Combination) -> Combination | None:
    dtype = equation.outvars[0].aval.dtype
    if not jnp.issubdtype(dtype, jnp.floating) or jnp.iscomplexobj(sum_.factors):
        return None
    return dataclasses.replace(sum_, factors=sum_.factors.astype(dtype))


def _linear(equation: Any, *operands: Any) -> Combination | None:
    """An operation that is linear in a single `Combination` acts on its factors alike."""
    sums = [value for value in operands if isinstance(value, Combination)]
    others = [jnp.asarray(value) for value in operands if not isinstance(value, Combination)]
    if len(sums) > 1 or any(other.ndim and other.shape[sums[0].axis] > 1 for other in others):
        return None
    return _on_factors(equation, sums[0], operands)


def _divide(equation: Any, left: Any, right: Any) -> Combination | None:
    return _linear(equation, left, right) if isinstance(left, Combination) else None


def _add(equation: Any, left: Any, right: Any) -> Combination | None:
    if not isinstance(left, Combination) or not isinstance(right, Combination):
        return None
    pairs = zip(*(jax.tree.leaves((one.matrix, one.where)) for one in (left, right)), strict=True)
    is_alike = left.axis == right.axis and left.factors.shape == right.factors.shape
    if not is_alike or not all(one is other for one, other in pairs):
        return None
    return _on_factors(equation, left, (left, right))


def _on_factors(equation: Any, like: Combination, operands: tuple) -> Combination:
    factors = (value.factors if isinstance(value, Combination) else value for value in operands)
    return dataclasses.replace(like, factors=replay.operation(equation)(*factors))


_RULES: dict[str, Callable] = {
    "broadcast_in_dim": _move,
    "reshape": _move,
    "squeeze": _move,
    "transpose": _move,
    "reduce_sum": _reduce,
    "convert_element_type": _widen,
    "neg": _linear,
    "mul": _linear,
    "div": _divide,
    "add": _add,
    "add_any": _add,
    "sub": _add,
}
