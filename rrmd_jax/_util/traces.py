"""What a function traces to, with the arrays and numbers that it closes over set apart.

A program that takes those as arguments serves every function with the same trace.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.extend
import numpy as np
from jaxtyping import PyTree

from rrmd_jax._util import checks, fingerprints, replay, tracing, trees
from rrmd_jax._util.fingerprints import Fingerprint, Gap

# These stay in the program, like infinities and exponents, since the compiler simplifies by them.
_NEUTRAL_NUMBERS = (0, 1, -1)
# A custom derivative may use another one, which `solve` needs for its Hessian.
_RULES_ORDER = 2


class Call(NamedTuple):
    """The types of a function's arrays and arguments, and the settings that shape its trace."""

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    x64: bool
    precision: Any
    mesh: Any
    is_sharded: bool

    @classmethod
    def of(cls, function: trees.Frozen, arguments: Sequence[PyTree]) -> tuple["Call", list]:
        """The call, and the values that go with its `leaves`."""
        values, structure = jax.tree.flatten((function.leaves, [*map(trees.Frozen, arguments)]))
        settings: Any = jax.config
        x64, precision = settings.jax_enable_x64, settings.jax_default_matmul_precision
        types, mesh = tuple(tracing.abstract(values)), jax.sharding.get_abstract_mesh()
        return cls(structure, types, x64, precision, mesh, any(map(_is_sharded, values))), values

    def in_settings(self, compute: Callable[[], Any]) -> Any:
        with (
            jax.enable_x64(self.x64),
            jax.default_matmul_precision(self.precision),
            jax.sharding.use_abstract_mesh(self.mesh),
        ):
            return compute()


class Trace(NamedTuple):
    """A function's trace at one `Call`.

    Attributes:
        program: A trace whose arguments are the `constants` and then the call's values. It is None
            if only the Python function can be run, since the fingerprint has gaps.
        constants: What the function has closed over. Without a program, the digest covers it.
        result: The types of the result.
        operations: The names of all that it has.
    """

    program: Any
    constants: list
    result: trees.Frozen
    operations: frozenset[str]
    fingerprint: Fingerprint

    @classmethod
    def of(cls, function: trees.Frozen, call: Call) -> "Trace":
        return call.in_settings(lambda: _traced(function, call))

    @property
    def is_complete(self) -> bool:
        """Whether it is sure to differ from the trace of the function after any change."""
        return Gap.VALUES not in self.fingerprint.gaps and not checks.is_traced(self.constants)

    def agrees_with(self, other: "Trace") -> bool:
        is_alike = self.fingerprint == other.fingerprint
        return is_alike and all(map(_is_same, self.constants, other.constants))

    def run(self, constants: Sequence, values: Sequence) -> PyTree:
        """The function's result, from other constants of the same types."""
        found = replay.run(replay.operation, self.program, *constants, *values)
        return jax.tree.structure(self.result).unflatten(found).thaw()


def _traced(function: trees.Frozen, call: Call) -> Trace:
    def of_trees(first: trees.Frozen, arrays: tuple, rest: list[trees.Frozen]) -> trees.Frozen:
        thawed = trees.replace(function, leaves=arrays).thaw()
        return trees.Frozen(thawed(first.thaw(), *(argument.thaw() for argument in rest)))

    def of_values(*values: Any) -> trees.Frozen:
        arrays, (first, *rest) = call.structure.unflatten(values)
        return of_trees(first, arrays, rest)

    plain, result = jax.make_jaxpr(of_values, return_shape=True)(*call.leaves)
    constants, names = _constants(plain), frozenset(replay.names(*plain.eqns))
    if (found := _with_constants_apart(plain, constants, call)) is not None:
        return Trace(found[0], [*map(_own_copy, constants.values())], result, names, found[1])
    arrays, (first, *rest) = call.structure.unflatten(call.leaves)
    return Trace(None, [], result, names, fingerprints.of_function(of_trees, first, arrays, rest))


def _with_constants_apart(
    plain: Any, constants: dict[int, Any], call: Call
) -> tuple[Any, Fingerprint] | None:
    """The program and its fingerprint, or None if that would not tell it from every other."""
    if any(isinstance(value, jax.Ref) or _is_sharded(value) for value in constants.values()):
        return None

    def program(*given: Any) -> list:
        replacements = dict(zip(constants, given, strict=False))
        return _run_with(replacements, plain, *given[len(constants) :])

    types = [*tracing.abstract([*constants.values()]), *call.leaves]
    traces = [jax.make_jaxpr(program)(*types)]
    fingerprint = fingerprints.of_traces(*traces)
    if Gap.RULES in fingerprint.gaps:
        # A constant that is known now will never be differentiated.
        moving = [*map(checks.is_traced, constants.values()), *(True for _ in call.leaves)]

        def of_moving(some: list, others: list) -> list:
            return program(*(a if m else b for m, a, b in zip(moving, some, others, strict=True)))

        try:
            traces.append(fingerprints.derivative(of_moving, types, types, order=_RULES_ORDER))
        # A rule that closes over a value of the function's own trace works only from Python.
        except (jax.errors.UnexpectedTracerError, *fingerprints.NO_DERIVATIVE):
            return None
        fingerprint = fingerprints.of_traces(*traces)
    return (traces[0], fingerprint) if fingerprint.gaps <= {Gap.RULES} else None


def _constants(trace: Any) -> dict[int, Any]:
    """The values that a trace closes over, by the `id` of their variables."""
    jaxpr = getattr(trace, "jaxpr", trace)
    found = dict(zip(map(id, jaxpr.constvars), trace.consts, strict=True))
    for equation in jaxpr.eqns:
        operands = equation.invars[:1] if equation.primitive.name == "pow" else equation.invars
        found |= {id(var): var.val for var in operands if _is_setting(var)}
        if _holds_arrays(equation):
            found |= _constants(equation.params["jaxpr"])
    return found


def _run_with(replacements: dict[int, Any], trace: Any, *arguments: Any) -> list:
    def rule(equation: Any) -> Callable:
        operation = replay.operation(equation)
        if _holds_arrays(equation):
            operation = functools.partial(_run_with, replacements, equation.params["jaxpr"])
        names = [id(var) for var in equation.invars]
        return lambda *operands: operation(*map(replacements.get, names, operands))

    results = replay.run(rule, trace, *arguments)
    return [*map(replacements.get, map(id, getattr(trace, "jaxpr", trace).outvars), results)]


def _holds_arrays(equation: Any) -> bool:
    """Whether it calls a jitted function that closes over arrays."""
    if equation.primitive.name != "jit":
        return False
    inner = equation.params["jaxpr"]
    return bool(inner.consts) or any(map(_holds_arrays, inner.eqns))


def _is_setting(var: Any) -> bool:
    """Whether it is a literal that a user may well vary, such as the weight of a penalty."""
    if not isinstance(var, jax.extend.core.Literal):
        return False
    if isinstance(var.val, jax.Array) or np.ndim(var.val):
        return True
    is_float = np.issubdtype(_dtype(var.val), np.floating)
    return is_float and math.isfinite(var.val) and var.val not in _NEUTRAL_NUMBERS


def _is_sharded(value: Any) -> bool:
    return not jax.typeof(value).sharding.mesh.empty


def _own_copy(value: Any) -> Any:
    """An array that its owner cannot change, and that does not tie a program to its device."""
    if checks.is_traced(value) or (isinstance(value, jax.Array) and not value.committed):
        return value
    with jax.core.eval_context():
        copy = np.array(trees.raw_keys(value), None if trees.is_key(value) else _dtype(value))
        return trees.wrap_keys(jax.device_put(copy), like=value)


def _dtype(value: Any) -> Any:
    return jax.typeof(value).dtype


def _is_same(one: Any, other: Any) -> bool:
    if one is other or checks.is_traced((one, other)):
        return one is other
    with jax.core.eval_context():
        first, second = (
            np.asarray(a, _dtype(a)).ravel().view(np.uint8) for a in trees.raw_keys([one, other])
        )
    return np.array_equal(first, second)
