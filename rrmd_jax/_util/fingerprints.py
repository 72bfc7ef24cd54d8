"""Digests of traces, by which two functions are seen to compute the same."""

import contextlib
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

from rrmd_jax._util import checks, replay, trees

_CUSTOM_RULES = ("custom_jvp", "custom_vjp")
_CALLBACKS = ("pure_callback", "io_callback", "buffer_callback")
# Its callback only fetches the streamed rows that its operands name.
_FETCHING_MODULE = "rrmd_jax.backend.fetching"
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


class Dependence(NamedTuple):
    """A digest of only what the results depend on, and the callbacks among that.

    So a debug print does not count. It can be compared between processes, but cannot key a program.
    """

    digest: str
    callbacks: list[Callable]


# A callable stands for a callback.
_Token = str | Gap | Callable


def of_function(function: Callable, *arguments: PyTree) -> Fingerprint:
    return of_traces(*traces_of(function, *arguments))


def traces_of(function: Callable, *arguments: PyTree) -> list:
    """That of `function` as it is now, and that of its derivative if that has custom rules."""
    # A new function each time, since JAX would answer from its cache.
    traces = [jax.make_jaxpr(lambda *given: function(*given))(*arguments)]
    if any(name.startswith(_CUSTOM_RULES) for name in replay.names(*traces[0].eqns)):
        with contextlib.suppress(*NO_DERIVATIVE):
            traces.append(derivative(function, *arguments))
    return traces


def of_traces(*traces: Any) -> Fingerprint:
    tokens = list(_tokens(traces, whole=True))
    return Fingerprint(_digest(tokens), frozenset(t for t in tokens if isinstance(t, Gap)))


def of_results(*traces: Any) -> Dependence:
    tokens = list(_tokens(traces, whole=False))
    return Dependence(_digest(tokens), list(filter(callable, tokens)))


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


def _digest(tokens: list[_Token]) -> str:
    text = "\0".join(token for token in tokens if isinstance(token, str))
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _tokens(part: Any, whole: bool) -> Iterator[_Token]:
    """A trace's operations, types, wiring and constants, without its names and addresses.

    Unless it is taken `whole`, only those count on which its results depend.
    """
    if hasattr(part, "eqns"):  # A closed jaxpr or an open one, which later JAXes do not tell apart.
        yield from _trace_tokens(part, whole)
    elif isinstance(part, tuple | list):
        yield f"{len(part)} items"
        for item in part:
            yield from _tokens(item, whole)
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


def _trace_tokens(trace: Any, whole: bool) -> Iterator[_Token]:
    jaxpr = getattr(trace, "jaxpr", trace)
    equations, constvars = (jaxpr.eqns, jaxpr.constvars) if whole else _needed(jaxpr)
    constants = dict(zip(jaxpr.constvars, getattr(trace, "consts", ()), strict=False))
    for value in (constants[var] for var in constvars if var in constants):
        yield _constant(value[...] if isinstance(value, jax.Ref) and not whole else value)
    made = (var for equation in equations for var in equation.outvars)
    numbers = {var: i for i, var in enumerate([*constvars, *jaxpr.invars, *made])}

    def spelt(variables: list) -> Iterator[str | Gap]:
        for var in variables:
            is_literal = isinstance(var, jax.extend.core.Literal)
            yield _constant(var.val) if is_literal else str(numbers[var])
            yield f"{getattr(var.aval, 'dtype', '')} {getattr(var.aval, 'shape', '')}"

    for equation in equations:
        name, params = equation.primitive.name, dict(sorted(equation.params.items()))
        params.pop("name", None)
        if name in _CALLBACKS:
            callback = params.pop("callback")
            callback = getattr(callback, "callback_func", callback)
            if getattr(callback, "__module__", None) != _FETCHING_MODULE:
                yield from (Gap.VALUES, Gap.OBJECTS, callback)
        if name.startswith(_CUSTOM_RULES):
            # The other parameters are the rules, which are Python that has not been traced yet.
            params = {key: value for key, value in params.items() if hasattr(value, "eqns")}
            yield Gap.RULES
        yield name
        yield from spelt(equation.invars)
        yield from _tokens(list(params.values()), whole)
    yield from spelt(jaxpr.outvars)
    if jaxpr.effects:
        yield Gap.OBJECTS


def _needed(jaxpr: Any) -> tuple[list, list]:
    """The equations, and the variables of constants, on which a trace's results depend."""
    needed, equations = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        may_write = any(hasattr(var.aval, "inner_aval") for var in equation.invars)  # To a `Ref`.
        if may_write or not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            equations.append(equation)
    return equations[::-1], [var for var in jaxpr.constvars if id(var) in needed]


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
