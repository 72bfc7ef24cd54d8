"""Whether code is being traced, and the types that it is traced with."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

import jax
import jax.core
import jax.extend
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from rrmd_jax._util import replay

Given = ParamSpec("Given")
Result = TypeVar("Result")


def is_transformed() -> bool:
    """Whether this call is under jit, vmap or grad. A tracer may hide in a closure."""
    return jax.extend.core.get_opaque_trace_state() != _untransformed()


def numpy_like() -> ModuleType:
    """For arithmetic that is traced under a transformation, and otherwise compiles nothing."""
    return jnp if is_transformed() else np


@functools.cache
def _untransformed() -> Any:
    with jax.core.eval_context():
        return jax.extend.core.get_opaque_trace_state()


def with_standard_promotion(function: Callable[Given, Result]) -> Callable[Given, Result]:
    """`function` under JAX's usual rules for mixing dtypes, whatever the caller has chosen.

    The library multiplies floats by counts and flags, which `strict` promotion refuses.
    """

    @functools.wraps(function)
    def call(*arguments: Given.args, **named: Given.kwargs) -> Result:
        with jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **named)

    return call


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
