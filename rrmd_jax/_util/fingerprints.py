"""Digests of traces, by which two functions are seen to compute the same."""

import enum
import functools
import hashlib
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.extend
import numpy as np
from jaxtyping import PyTree

from rrmd_jax._util import checks, trees

_CUSTOM_RULES = ("custom_jvp", "custom_vjp")
_CALLBACKS = ("pure_callback", "io_callback")
_PLACEMENTS = (jax.sharding.Sharding, jax.sharding.Mesh, jax.sharding.AbstractMesh)
# The printed form of a parameter from one of these packages says all that it means.
_PLAIN_PACKAGES = ("builtins", "numpy", "ml_dtypes", "jax", "jaxlib", "rrmd_jax")
# What JAX raises for an operation that has no derivative in reverse mode.
NO_DERIVATIVE = (TypeError, ValueError, NotImplementedError)


class Gap(enum.Enum):
    """Something in a trace that its digest does not cover."""

    VALUES = "a callback to Python, or a traced constant"
    OBJECTS = "a Python function or object, an effect, or a placement on devices"
    RULES = "a custom derivative"


class Fingerprint(NamedTuple):
    """A digest of what a function computes, and what it leaves out."""

    digest: str
    gaps: frozenset[Gap]


def of_function(function: Callable, *arguments: PyTree) -> Fingerprint:
    """That of `function` as it is now, with the rules of its derivative in the first argument."""
    # A new function each time, since JAX would answer from its cache.
    plain = of_traces(trace := jax.make_jaxpr(lambda *given: function(*given))(*arguments))
    if Gap.RULES not in plain.gaps:
        return plain
    try:
        return of_traces(trace, derivative(function, *arguments))
    except NO_DERIVATIVE:
        return plain


def of_traces(*traces: Any) -> Fingerprint:
    tokens = list(_tokens(traces))
    text = "\0".join(token for token in tokens if isinstance(token, str))
    gaps = frozenset(token for token in tokens if isinstance(token, Gap))
    return Fingerprint(hashlib.sha256(text.encode()).hexdigest()[:32], gaps)


def derivative(function: Callable, *arguments: PyTree, order: int = 1) -> Any:
    """The trace of derivatives in the first argument, in which custom rules are spelt out."""

    def pulled_back(function: Callable, first: PyTree, *rest: PyTree) -> PyTree:
        outputs, pull_back = jax.vjp(
            lambda x: eqx.filter(function(x, *rest), eqx.is_inexact_array), first
        )
        return pull_back(outputs)

    for _ in range(order):
        function = functools.partial(pulled_back, function)
    return jax.make_jaxpr(function)(*arguments)


def _tokens(part: Any) -> Iterator[str | Gap]:
    """A trace's operations, types, wiring and constants, without its names and addresses."""
    if hasattr(part, "eqns"):  # A closed jaxpr or an open one, which later JAXes do not tell apart.
        yield from _trace_tokens(part)
    elif isinstance(part, tuple | list):
        yield f"{len(part)} items"
        for item in part:
            yield from _tokens(item)
    elif eqx.is_array(part):
        yield _constant(part)
    elif isinstance(part, _PLACEMENTS):
        # Devices change no value, so a checkpoint may go on under another mesh.
        if not getattr(getattr(part, "mesh", part), "empty", False):
            yield Gap.OBJECTS
    elif callable(part) and not isinstance(part, type):
        yield from _function_tokens(part)
    else:
        if type(part).__module__.partition(".")[0] not in _PLAIN_PACKAGES:
            yield Gap.OBJECTS
        yield re.sub("0x[0-9a-f]+", "", repr(part))


def _trace_tokens(trace: Any) -> Iterator[str | Gap]:
    yield from map(_constant, getattr(trace, "consts", ()))
    jaxpr = getattr(trace, "jaxpr", trace)
    made = (var for equation in jaxpr.eqns for var in equation.outvars)
    numbers = {var: i for i, var in enumerate([*jaxpr.constvars, *jaxpr.invars, *made])}

    def spelt(variables: list) -> Iterator[str | Gap]:
        for var in variables:
            is_literal = isinstance(var, jax.extend.core.Literal)
            yield _constant(var.val) if is_literal else str(numbers[var])
            yield f"{getattr(var.aval, 'dtype', '')} {getattr(var.aval, 'shape', '')}"

    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, dict(sorted(equation.params.items()))
        params.pop("name", None)
        if name in _CALLBACKS:
            yield Gap.VALUES
        if name.startswith(_CUSTOM_RULES):
            # The other parameters are the rules, which are Python that has not been traced yet.
            params = {key: value for key, value in params.items() if hasattr(value, "eqns")}
            yield Gap.RULES
        yield name
        yield from spelt(equation.invars)
        yield from _tokens(list(params.values()))
    yield from spelt(jaxpr.outvars)
    if jaxpr.effects:
        yield Gap.OBJECTS


def _function_tokens(function: Callable) -> Iterator[str | Gap]:
    """Only a function at the top of one of JAX's modules is known by its name."""
    module, name = (
        getattr(function, "__module__", None) or "",
        getattr(function, "__qualname__", ""),
    )
    is_known = module.partition(".")[0] == "jax" and name and "<" not in name
    yield f"{module}.{name}" if is_known else Gap.OBJECTS


def _constant(value: Any) -> str | Gap:
    if checks.is_traced(value) or isinstance(value, jax.Ref):
        return Gap.VALUES
    with jax.core.eval_context():
        array = np.asarray(trees.raw_keys(value))
    return hashlib.sha256(np.ravel(array).view(np.uint8).data).hexdigest()
