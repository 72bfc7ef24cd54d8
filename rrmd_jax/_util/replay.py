"""Run a function's trace again, with some of its operations replaced."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend
from jaxtyping import PyTree

# From an equation of a trace to the function that stands for it.
Rule = Callable[[Any], Callable]


def rewritten(function: Callable, rule: Rule) -> Callable:
    """`function`, with `rule(equation)` in place of each equation of its trace."""

    def call(*arguments: PyTree) -> PyTree:
        trace, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return jax.tree.structure(shapes).unflatten(run(rule, trace, *jax.tree.leaves(arguments)))

    return call


def run(rule: Rule, trace: Any, *arguments: Any) -> list:
    jaxpr = getattr(trace, "jaxpr", trace)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*trace.consts, *arguments], strict=True))

    def read(var: Any) -> Any:
        return var.val if isinstance(var, jax.extend.core.Literal) else values[var]

    for equation in jaxpr.eqns:
        with equation.ctx.manager:
            results = rule(equation)(*map(read, equation.invars))
        results = results if equation.primitive.multiple_results else [results]
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def operation(equation: Any) -> Callable:
    """The rule that changes nothing."""
    primitive = equation.primitive
    return functools.partial(primitive.bind, **primitive.get_bind_params(equation.params))


def names(*equations: Any) -> Iterator[str]:
    """The operations of some equations, and of all that they contain."""
    for equation in equations:
        yield equation.primitive.name
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from names(*inner.eqns)
