"""Have XLA's CPU backend compile a whole loop as one function.

It otherwise dispatches each operation of each step on its own, which at batch size 1 costs ten
times the arithmetic. It fuses the tiniest loops itself, by marking them; we put the same mark on
larger ones. That path has no threads, no fast matrix-matrix product, and lacks some operations,
so a loop is vetted first, and runs the usual way if XLA still turns it down.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.core
import jax.extend
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import PyTree

# YNNPACK's kernels cannot be called from inside a fused loop.
_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}
# Beyond this many entries in one value, threads are worth more than the dispatch.
_LARGEST = 1 << 17
_KNOWN = frozenset(
    """
    abs add add_any and argmax argmin asinh atan2 broadcast_in_dim cbrt ceil clamp closed_call
    complex concatenate cond conj convert_element_type copy cos cosh custom_jvp_call
    custom_vjp_call div dot_general dynamic_slice eq erf exp exp2 expm1 floor gather ge gt imag
    integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not or pad
    platform_index pow real reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum
    rem reshape rev round rsqrt scan select_n sign sin sinh slice split sqrt square squeeze stack
    stop_gradient sub tan tanh transpose unstack while xor bitcast_convert_type nextafter
    shift_left shift_right_arithmetic shift_right_logical
    """.split()  # noqa: SIM905
)


@jax.tree_util.register_static
class Verdict:
    """Whether a loop can be fused. Returned from a jitted function, it is cached with its trace."""

    def __init__(self, loop: Callable[[], PyTree]) -> None:
        self.fuse = all(map(_suits, _equations(jax.make_jaxpr(loop)().jaxpr)))


def jit(function: Callable) -> Callable:
    """Jit `function(*arguments, fuse)`, to be called with a `Verdict`, or None, in place of `fuse`.

    A verdict may be given only at the top level, on a CPU: see `is_possible`.
    """
    plain = jax.jit(functools.partial(function, fuse=False))
    fused = jax.jit(functools.partial(function, fuse=True), compiler_options=_OPTIONS)

    def call(*arguments: PyTree, verdict: Verdict | None = None) -> PyTree:
        if verdict is not None and verdict.fuse:
            try:
                return fused(*arguments)
            except jax.errors.JaxRuntimeError:
                verdict.fuse = False
        return plain(*arguments)

    return call


def is_possible() -> bool:
    return jax.default_backend() == "cpu" and not is_transformed()


def is_transformed() -> bool:
    """Whether this call is under jit, vmap or grad. A tracer may hide in a closure."""
    current = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return current != jax.extend.core.get_opaque_trace_state()


def as_one_function(loop: Callable, *arguments: PyTree) -> PyTree:
    """`loop(*arguments)`, fused. It must not close over traced values."""
    # XLA aborts the process if a fused function has an unused parameter, which its own
    # simplifications can bring about. So every argument is handed back, and kept alive.
    returning = jax.jit(lambda given: (loop(*given), lax.optimization_barrier(given)))
    result, given = returning(arguments)
    first, *rest = jax.tree.leaves(given)
    first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier((result, first, rest))[0]


def _equations(jaxpr: jax.extend.core.Jaxpr) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        platforms = equation.params.get("branches_platforms")
        if platforms and platforms[0] == ("cpu",):  # The CPU's part of a `platform_dependent`.
            yield from _equations(equation.params["branches"][0].jaxpr)
            continue
        yield equation
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _suits(equation: Any) -> bool:
    if equation.primitive.name == "dot_general":
        (contracted, batched), operands = equation.params["dimension_numbers"], equation.invars
        free = (
            math.prod(n for axis, n in enumerate(operand.aval.shape) if axis not in (*c, *b))
            for operand, c, b in zip(operands, contracted, batched, strict=True)
        )
        if min(free) > 1:
            return False
    values = (var.aval for var in equation.outvars)
    return equation.primitive.name in _KNOWN and all(
        value.size <= _LARGEST or not jnp.issubdtype(value.dtype, jnp.inexact) for value in values
    )
