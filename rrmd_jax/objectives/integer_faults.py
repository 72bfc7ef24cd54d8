"""Two faults of a loss that JAX passes over: an index out of range, and integers that wrap round.

Each operation that commits one marks those entries of its result. The marks are carried forward,
and dropped where the loss masks them. A fault counts only if its marks reach the loss's value.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from rrmd_jax.objectives import host_operations
from rrmd_jax.objectives.dataflow import Node, size_of

# `jax.nn.one_hot` gives zeros for a label that is out of range.
ONE_HOT = "_one_hot"
READS = {"gather", "dynamic_slice"}
# Whoever goes on with these, as a hash does, means the integers to wrap round.
_MODULAR = {"rem", "and", "or", "xor", "shift_left", "shift_right_logical", "bitcast_convert_type"}
_FROM_ZERO = "Indices count from 0: subtract 1 from labels that count from 1."

# For each fault, in words, flags shaped like a node's values.
Marks = dict[str, np.ndarray]


def watched(node: Node) -> tuple[Node, ...]:
    """The known values in which this node's own fault would show."""
    if node.name in READS:
        found = node.operands[1:]
    elif node.name.startswith("scatter"):
        found = node.operands[1:2]
    elif node.name == ONE_HOT:
        found = node.operands[:1]
    else:
        return (node,) if node.may_wrap and node.sources else ()
    return found if size_of(node.aval) and all(a.is_known for a in found) else ()


def find(nodes: list[Node], result: Node) -> Marks:
    """The faults that reach `result`."""
    marks: dict[Node, Marks] = {}
    for node in nodes:
        given = [marks.get(a, {}) | _wrapped(a, node) for a in node.operands]
        found: Marks = {}
        if not size_of(node.aval):
            continue
        for fault, flags in (*_carried(node, given), *_out_of_range(node)):
            if flags.any():
                found[fault] = flags | found.get(fault, False)
        if found:
            marks[node] = found
    return marks.get(result, {})


def _wrapped(node: Node, user: Node) -> Marks:
    if not (node.may_wrap and node.sources) or user.may_wrap or user.name in _MODULAR:
        return {}
    exact, held = node.exact(), node.value()
    if exact is None or held is None or not (flags := exact != held).any():
        return {}
    words = (
        f"computes with {node.aval.dtype} integers that wrap round, so that {exact[flags][0]} "
        f"becomes {held[flags][0]}. Convert that data to float, or to a wider signed type."
    )
    return {words: flags}


def _out_of_range(node: Node) -> Iterator[tuple[str, np.ndarray]]:
    indices: list[Any] = [a.value() for a in watched(node) if a is not node]
    if not indices or any(index is None for index in indices):
        return
    yield from (_reads if node.name in READS else _drops)(node, *indices)


def _reads(node: Node, *indices: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    equation, lengths = node.equation, node.operands[0].aval.shape
    fill = equation.params.get("fill_value")
    is_filled = host_operations.fills(equation) and fill is not None and fill == fill
    if is_filled or equation.params.get("mode") is jax.lax.GatherScatterMode.CLIP:
        return  # The user has said what such an index means.
    for axis, at in host_operations.starts(equation, *indices).items():
        # A longer window is often meant to stop at the edge.
        flags = ((at < 0) | (at >= lengths[axis])) & (equation.params["slice_sizes"][axis] == 1)
        if flags.any():
            index = at[flags][0]
            index -= lengths[axis] * (index < 0)  # JAX has added the length to a negative one.
            words = (
                f"reads entry {index} of an axis of length {lengths[axis]}, for which JAX gives "
                f"the nearest entry or NaN. {_FROM_ZERO} If the nearest is meant, use jnp.clip."
            )
            yield words, flags


def _drops(node: Node, labels: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """These are often meant to drop a label. So only labels that count from 1 are a fault."""
    if node.name == ONE_HOT:
        columns = [(labels, size_of(node.aval) // size_of(node.operands[0].aval))]
    else:
        axes = node.equation.params["dimension_numbers"].scatter_dims_to_operand_dims
        columns = [(labels[..., k], node.aval.shape[axis]) for k, axis in enumerate(axes)]
    for column, length in columns:
        if node.sources and column.min() >= 1 and column.max() == length:
            words = f"uses the labels {column.min()} … {length} for an axis of length {length}"
            yield f"{words}, so JAX drops the last. {_FROM_ZERO}", _whole(node, column == length)


def _carried(node: Node, given: list[Marks]) -> Iterator[tuple[str, np.ndarray]]:
    for place, marks in enumerate(given):
        for fault, flags in marks.items():
            yield fault, _rule(node, place)(flags)


def _rule(node: Node, place: int) -> Callable[[np.ndarray], np.ndarray]:
    """From flags on one operand to flags on the result."""
    name, equation, operands = node.name, node.equation, node.operands
    spread = functools.partial(host_operations.spread, equation)

    def among(others: Callable[[Node], np.ndarray], flags: np.ndarray) -> list[np.ndarray]:
        return [flags if k == place else others(a) for k, a in enumerate(operands)]

    if name == "select_n" and place and not operands[0].moves:
        which = operands[0].value()  # A mask that cannot be worked out is trusted.
        return lambda flags: spread(flags) & (which is not None and spread(which) == place - 1)
    if name == "mul":
        return lambda flags: np.logical_and(*map(spread, among(_may_be_nonzero, flags)))
    if name == "dot_general":
        return lambda flags: host_operations.meet(equation, *among(_may_be_nonzero, flags))
    if name in host_operations.MOVES:
        return lambda flags: host_operations.apply(equation, node.number, *among(_no_flags, flags))
    if name.startswith("reduce_") and "axes" in equation.params:
        return functools.partial(host_operations.reduced, np.any, equation)
    if len(equation.outvars) == 1 and (
        name in host_operations.ENTRYWISE or operands[place].aval.shape == node.aval.shape
    ):
        return spread
    return functools.partial(_whole, node)


def _no_flags(node: Node) -> np.ndarray:
    return np.broadcast_to(False, (1, *node.aval.shape))


def _may_be_nonzero(node: Node) -> np.ndarray:
    value = node.value()
    return ~_no_flags(node) if value is None else value != 0


def _whole(node: Node, flags: np.ndarray) -> np.ndarray:
    """All of the node's entries, in each row that has a flag."""
    rows = flags.reshape(len(flags), -1).any(1).reshape(-1, *[1] * len(node.aval.shape))
    return np.broadcast_to(rows, (len(flags), *node.aval.shape))
