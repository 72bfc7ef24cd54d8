"""A variable that traced code reads and writes, inside any loops and branches of its own.

JAX's `Ref` would do, but cannot be used under both `cond` and `vmap`. So `read` and `write` only
leave marks in a trace, and `threaded` runs the trace again with the value as a part of each carry.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend
from jax import lax
from jax.interpreters import ad, batching
from jaxtyping import PyTree

from rrmd_jax._util import replay

_READ, _WRITE = (jax.extend.core.Primitive(f"rrmd_{name}") for name in ("read", "write"))
_READ.multiple_results = _WRITE.multiple_results = True
_READ.def_abstract_eval(lambda *, types: types)
_WRITE.def_abstract_eval(lambda *leaves: [])


class Unthreadable(TypeError):
    """The variable is used where it has no one value."""


def _refuse(*_: Any, **__: Any) -> Any:
    raise Unthreadable("it does so under vmap or grad")


batching.fancy_primitive_batchers[_WRITE] = ad.primitive_jvps[_WRITE] = _refuse


def types_of(value: PyTree) -> tuple:
    """What `read` needs to know, in a form that can be hashed."""
    leaves, structure = jax.tree.flatten(value)
    return structure, tuple(map(jax.typeof, leaves))


def read(types: tuple) -> PyTree:
    return types[0].unflatten(_READ.bind(types=types[1]))


def write(value: PyTree) -> None:
    _WRITE.bind(*jax.tree.leaves(value))


def threaded(function: Callable[[], PyTree], value: PyTree) -> tuple[PyTree, PyTree, bool]:
    """`function()` with the variable set, its last value, and whether anything writes to it."""
    leaves, structure = jax.tree.flatten(value)
    trace, shapes = jax.make_jaxpr(function, return_shape=True)()
    leaves, results = _run(trace, leaves)
    result = jax.tree.structure(shapes).unflatten(results)
    return result, structure.unflatten(leaves), _WRITE.name in replay.names(*trace.eqns)


def _run(trace: Any, value: list, *arguments: Any) -> tuple[list, list]:
    def apply(equation: Any, *operands: Any) -> list:
        nonlocal value
        if (name := equation.primitive.name) not in _RULES:
            raise Unthreadable(f"it does so inside {name}")
        value, results = _RULES[name](equation, value, *operands)
        return results

    def rule(equation: Any) -> Callable:
        uses = {_READ.name, _WRITE.name} & set(replay.names(equation))
        return functools.partial(apply, equation) if uses else replay.operation(equation)

    results = replay.run(rule, trace, *arguments)
    return value, results


def _scan(equation: Any, value: list, *operands: Any) -> tuple[list, list]:
    body = equation.params["jaxpr"]

    def unsliced(outer: list, inner: list) -> int:
        return sum(var.aval.ndim == aval.ndim for var, aval in zip(outer, inner, strict=True))

    carried = unsliced(equation.outvars, body.out_avals)
    fixed = unsliced(equation.invars, body.in_avals) - carried

    def step(carry: tuple[list, list], slices: tuple) -> tuple[tuple[list, list], list]:
        value, results = _run(body, carry[0], *operands[:fixed], *carry[1], *slices)
        return (value, results[:carried]), results[carried:]

    first = value, list(operands[fixed : fixed + carried])
    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    (value, carry), stacked = lax.scan(step, first, operands[fixed + carried :], **options)
    return value, carry + stacked


def _while(equation: Any, value: list, *operands: Any) -> tuple[list, list]:
    params = equation.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return lax.while_loop(
        lambda carry: _run(params["cond_jaxpr"], carry[0], *operands[:first], *carry[1])[1][0],
        lambda carry: _run(params["body_jaxpr"], carry[0], *operands[first:second], *carry[1]),
        (value, list(operands[second:])),
    )


def _cond(equation: Any, value: list, index: Any, *operands: Any) -> tuple[list, list]:
    branches = [functools.partial(_run, branch) for branch in equation.params["branches"]]
    return lax.switch(index, branches, value, *operands)


_RULES: dict[str, Callable] = {
    _READ.name: lambda _, value: (value, value),
    _WRITE.name: lambda _, old, *new: (list(new), []),
    "jit": lambda equation, *rest: _run(equation.params["jaxpr"], *rest),
    "scan": _scan,
    "while": _while,
    "cond": _cond,
}
