"""A trace as a flat graph, whose values NumPy works out on demand for some rows of the data."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.core
import jax.extend
import numpy as np

from rrmd_jax._util import checks
from rrmd_jax.objectives import host_operations

# The operations that only call a trace, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
# Wrapping round commutes with these, so a chain of them is right if its end is in range.
_RING = {"add", "sub", "mul", "neg", "square", "integer_pow", "reduce_sum"}


@dataclasses.dataclass(eq=False)
class Node:
    """One value of a trace.

    Attributes:
        aval: Its type for one row.
        number: Which of its equation's results it is.
        read: For an argument or a constant that is known, a function that gives it.
        sources: The numbers of the data's arrays that it depends on.
        moves: Whether it depends on anything that is not known, such as x.
        is_known: Whether NumPy can work it out.
    """

    aval: Any
    equation: Any = None
    operands: tuple["Node", ...] = ()
    number: int = 0
    read: Callable[[], np.ndarray] | None = None
    sources: frozenset[int] = frozenset()
    moves: bool = True
    is_known: bool = False
    found: np.ndarray | None = None

    @property
    def name(self) -> str:
        if self.equation is None:
            return ""
        name = self.equation.primitive.name
        return self.equation.params["name"] if name == "jit" else name

    @property
    def may_wrap(self) -> bool:
        """Whether it is an integer whose `exact` value may lie beyond its dtype."""
        if not self.is_known or self.aval.dtype.kind not in "iu":
            return False
        if self.name != "convert_element_type":
            return self.name in _RING
        before = self.operands[0].aval.dtype
        return before.kind in "iu" and before.itemsize >= self.aval.dtype.itemsize

    def value(self) -> np.ndarray | None:
        """As JAX has it, after a first axis for the rows. Integers are held in 64 bits."""
        exact = self.exact()
        if exact is None or not self.may_wrap:
            return exact
        return exact.astype(self.aval.dtype).astype(np.int64)

    def exact(self) -> np.ndarray | None:
        """Likewise, as if the integer arithmetic that ends here had not wrapped round."""
        pending: list[Node] = [self]
        while pending:  # A loop that the loss has unrolled would be too deep to recurse into.
            node = pending.pop()
            if node.is_known and node.found is None:
                missing = [a for a in node.operands if a.is_known and a.found is None]
                if missing:
                    pending += [node, *missing]
                else:
                    node.work_out()
        return self.found

    def work_out(self) -> None:
        """Find its value from those of its operands."""
        if self.read is not None:
            found = self.read()
        else:
            given: Any = [a.exact() if self.may_wrap else a.value() for a in self.operands]
            is_ready = all(array is not None for array in given)
            found = host_operations.apply(self.equation, self.number, *given) if is_ready else None
        self.is_known = found is not None
        if found is not None:
            found = found if self.may_wrap else found.astype(self.aval.dtype, copy=False)
            self.found = found.astype(np.int64, copy=False) if found.dtype.kind in "iu" else found


def constant(aval: Any, value: Any) -> Node:
    """A value that all rows share. It counts as unknown if it is traced, or lies on other hosts."""
    if not checks.is_at_hand(value):
        return Node(aval)
    return Node(aval, read=lambda: np.asarray(value)[None], moves=False, is_known=is_plain(aval))


def is_plain(aval: Any) -> bool:
    """Whether it is a type of arrays of real numbers or flags, which have entries."""
    dtype = aval.dtype if isinstance(aval, jax.core.ShapedArray) else None
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf" and size_of(aval) > 0


def size_of(aval: Any) -> int:
    """The number of entries, or 0 if it has none that is fixed."""
    shape = getattr(aval, "shape", (0,))
    return math.prod(shape) if all(isinstance(length, int) for length in shape) else 0


def flatten(trace: Any, arguments: Sequence[Node], nodes: list[Node], whole: str) -> list[Node]:
    """The nodes of a trace's results. All that it computes is appended to `nodes`, in order.

    The traces that it calls are a part of it, except those of the jitted function named `whole`.
    """
    jaxpr = getattr(trace, "jaxpr", trace)
    known = dict(zip(jaxpr.invars, arguments, strict=True))
    for var, value in zip(jaxpr.constvars, getattr(trace, "consts", ()), strict=True):
        known[var] = constant(var.aval, value)

    def node_of(var: Any) -> Node:
        is_literal = isinstance(var, jax.extend.core.Literal)
        return constant(var.aval, var.val) if is_literal else known[var]

    for equation in jaxpr.eqns:
        operands = tuple(map(node_of, equation.invars))
        if (inner := _CALLS.get(equation.primitive.name)) and equation.params.get("name") != whole:
            results = flatten(equation.params[inner], operands, nodes, whole)
        else:
            results = [_result(equation, operands, k) for k in range(len(equation.outvars))]
            nodes += results
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(node_of, jaxpr.outvars))


def _result(equation: Any, operands: tuple[Node, ...], number: int) -> Node:
    aval = equation.outvars[number].aval
    is_known = all(a.is_known for a in operands) and host_operations.can_apply(equation)
    return Node(
        aval,
        equation,
        operands,
        number,
        sources=frozenset().union(*(a.sources for a in operands)),
        moves=any(a.moves for a in operands),
        is_known=is_known and is_plain(aval),
    )
