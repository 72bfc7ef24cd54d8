"""Whether code is being traced, and what a function traces to."""

import contextlib
import hashlib
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.extend
import jax.extend.linear_util
import numpy as np
from jaxtyping import PyTree

from rrmd_jax._util import checks, replay, trees

# Parameters that say where an operation runs, or hold Python code that has not been traced yet.
_NO_ARITHMETIC = (
    jax.sharding.Sharding,
    jax.sharding.Mesh,
    jax.sharding.AbstractMesh,
    jax.extend.linear_util.WrappedFun,
)


def is_transformed() -> bool:
    """Whether this call is under jit, vmap or grad. A tracer may hide in a closure."""
    current = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return current != jax.extend.core.get_opaque_trace_state()


def abstract(tree: PyTree) -> PyTree:
    """The shapes and dtypes of a tree's arrays, on no device."""

    def describe(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)

    return jax.tree.map(describe, tree)


def ignores_shape(function: Callable, like: Any) -> bool:
    """Whether a function of an array holds none of that shape, and never counts its entries."""
    shape = jax.export.symbolic_shape(",".join(f"n{axis}" for axis in range(like.ndim)))
    try:
        trace = jax.make_jaxpr(function)(jax.ShapeDtypeStruct(shape, like.dtype))
    except (TypeError, ValueError, jax.errors.InconclusiveDimensionOperation):
        return False
    return not {"dim_as_value", "iota"} & set(replay.names(*trace.eqns))


class Fingerprint(NamedTuple):
    """A digest of what a function computes.

    It is not `complete` if the function calls back to Python, or closes over a traced value.
    """

    digest: str
    complete: bool


def fingerprint(function: Callable, *arguments: PyTree, rules: bool = True) -> Fingerprint:
    """That of `function` as it is now, with the `rules` of its derivative in the first argument."""

    def pulled_back(first: PyTree, *rest: PyTree) -> PyTree:
        outputs, pull_back = jax.vjp(
            lambda x: eqx.filter(function(x, *rest), eqx.is_inexact_array), first
        )
        return pull_back(outputs)

    # A new function each time, since JAX would answer from its cache.
    tokens = list(_tokens(jax.make_jaxpr(lambda *given: function(*given))(*arguments)))
    if rules and any(token.startswith(("custom_jvp", "custom_vjp")) for token in tokens):
        with contextlib.suppress(Exception):  # Not every function has a derivative.
            tokens += _tokens(jax.make_jaxpr(pulled_back)(*arguments))
    digest = hashlib.sha256("\0".join(tokens).encode()).hexdigest()[:32]
    return Fingerprint(digest, not {"tracer", "pure_callback", "io_callback"} & set(tokens))


def _tokens(part: Any) -> Iterator[str]:
    """A trace's operations, types, wiring and constants, without its names and addresses."""
    if hasattr(part, "eqns"):  # A closed jaxpr or an open one, which later JAXes do not tell apart.
        yield from map(_constant, getattr(part, "consts", ()))
        part = getattr(part, "jaxpr", part)
        made = (var for equation in part.eqns for var in equation.outvars)
        numbers = {var: i for i, var in enumerate([*part.constvars, *part.invars, *made])}

        def name(var: Any) -> str:
            known = isinstance(var, jax.extend.core.Literal)
            kind = getattr(var.aval, "dtype", ""), getattr(var.aval, "shape", "")
            return f"{_constant(var.val) if known else numbers[var]} {kind}"

        for equation in part.eqns:
            yield from (equation.primitive.name, *map(name, equation.invars))
            yield from _tokens([v for key, v in sorted(equation.params.items()) if key != "name"])
        yield from map(name, part.outvars)
    elif isinstance(part, tuple | list):
        yield f"{len(part)} items"
        for item in part:
            yield from _tokens(item)
    elif eqx.is_array(part):
        yield _constant(part)
    elif not isinstance(part, _NO_ARITHMETIC) and not callable(part):
        yield re.sub("0x[0-9a-f]+", "", repr(part))


def _constant(value: Any) -> str:
    if checks.is_traced(value):
        return "tracer"
    with jax.core.eval_context():
        array = np.asarray(trees.raw_keys(value))
    return hashlib.sha256(np.ravel(array).view(np.uint8).data).hexdigest()
