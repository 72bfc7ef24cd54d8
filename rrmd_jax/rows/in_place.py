"""Call a loss that is written for arrays on rows that stay where they lie.

The loss is traced with arrays, and the trace is run again with `Unread` values. A product or sum
along the rows' columns then becomes a row product, however it is spelt. Any other operation gets a
copy of the rows, with their zeros filled in if they are sparse.
"""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from rrmd_jax._util import axes, replay
from rrmd_jax.rows import chunks
from rrmd_jax.rows.chosen import Chosen, is_chosen
from rrmd_jax.rows.unread import Unread

# Filling in more zeros than this in each row is worth a warning.
_MANY_ZEROS = 10_000


def where_possible(compute: Callable[[Callable], PyTree]) -> PyTree:
    """`compute(call)`, in which `call(loss, rows)` is `loss(rows)` for a pytree with `Chosen` rows.

    A derivative's custom rule is traced after the loss. If it closes over a value of the loss's own
    trace, that value is gone by then, and so such a loss gets copies of its dense rows.
    """
    try:
        return compute(functools.partial(_call, chunks.stay_in_place))
    except jax.errors.UnexpectedTracerError:
        return compute(functools.partial(_call, lambda rows: rows.is_sparse))


def _call(stay: Callable[[Chosen], bool], loss: Callable, rows: PyTree) -> PyTree:
    def prepared(leaf: Any) -> Any:
        if not is_chosen(leaf):
            return leaf
        return Unread.of(leaf) if stay(leaf) else leaf.read()

    leaves, structure = jax.tree.flatten(rows, is_chosen)
    leaves = list(map(prepared, leaves))
    unread = {place: leaf for place, leaf in enumerate(leaves) if isinstance(leaf, Unread)}
    if not unread:
        return loss(structure.unflatten(leaves))

    def of_arrays(arrays: dict[int, Array]) -> PyTree:
        return loss(structure.unflatten(arrays.get(*pair) for pair in enumerate(leaves)))

    like = {place: _type_of(one.rows) for place, one in unread.items()}
    trace, shapes = jax.make_jaxpr(of_arrays, return_shape=True)(like)
    return jax.tree.structure(shapes).unflatten(_results(trace, *unread.values()))


def _type_of(rows: Chosen) -> jax.ShapeDtypeStruct:
    """Under `shard_map`, it also says along which axes of the mesh the rows vary."""
    return jax.eval_shape(Chosen.read, rows)


def _results(trace: Any, *arguments: Any) -> list[Array]:
    rules = _RULES | {"dot_general": functools.partial(_product, _permutations(trace))}
    # A product that the loss spells twice is taken once, and so is its transpose.
    found = replay.run(replay.without_repeats(functools.partial(_rule, rules)), trace, *arguments)
    return [_as_array("returning", value) for value in found]


def _permutations(trace: Any) -> dict[int, tuple[int, ...]]:
    """For the `id` of each variable that is a transpose, the order that its axes have in memory."""
    found, jaxpr = {}, getattr(trace, "jaxpr", trace)
    for equation in jaxpr.eqns:
        if equation.primitive.name == "transpose":
            found[id(equation.outvars[0])] = equation.params["permutation"]
    for inner in jax.extend.core.subjaxprs(jaxpr):
        found |= _permutations(inner)
    return found


def _rule(rules: dict[str, Callable], equation: Any, inline: Callable) -> Callable:
    name = equation.primitive.name

    def plain(*operands: Any) -> Any:
        return replay.operation(equation)(*(_as_array(name, value) for value in operands))

    def apply(*operands: Any) -> Any:
        unread = [value for value in operands if isinstance(value, Unread)]
        if unread and name == "jit":
            return inline(equation.params["jaxpr"], *operands)
        if unread and equation.primitive is jax.extend.core.primitives.remat_p:
            return _checkpointed(equation, operands)
        if len(unread) != 1 or name not in rules or not _is_exact(unread[0], equation):
            return plain(*operands)
        dtype = equation.outvars[0].aval.dtype
        widened = (dataclasses.replace(a, dtype=dtype) if a is unread[0] else a for a in operands)
        result = rules[name](equation, *widened)
        if isinstance(result, Unread):
            return dataclasses.replace(result, read=functools.partial(plain, *operands))
        return plain(*operands) if result is None else result

    return apply


def _is_exact(rows: Unread, equation: Any) -> bool:
    """Whether the result has entries, and its dtype holds the rows' own."""
    out = equation.outvars[0].aval
    if not out.size or out.dtype == bool or not jnp.issubdtype(out.dtype, jnp.number):
        return False
    return jnp.promote_types(rows.dtype, out.dtype) == out.dtype


def _as_array(operation: str, value: Any) -> Any:
    if not isinstance(value, Unread):
        return value
    if value.rows.is_sparse:
        matrix: Any = value.rows.matrix
        if matrix.width > _MANY_ZEROS + 30 * len(matrix.values) / matrix.shape[0]:
            warnings.warn(
                f"The loss needs a sparse row's zeros for {operation}, so each row costs as much "
                f"as a dense one of {matrix.width:,} entries. Use it only in products and sums, "
                "and apply other functions to the matrix beforehand.",
                RuntimeWarning,
                stacklevel=2,
            )
    return value.read()


def _checkpointed(equation: Any, operands: tuple) -> list[Array]:
    options = {name: equation.params[name] for name in ("policy", "prevent_cse")}
    body = functools.partial(_results, equation.params["jaxpr"], *operands)
    return jax.checkpoint(body, **options)()  # pyright: ignore[reportPrivateImportUsage]


def _move(equation: Any, rows: Unread) -> Unread | None:
    shape, targets = equation.outvars[0].aval.shape, axes.of_operation(equation)
    if targets is not None:
        return rows.moved(shape, targets)
    return rows.reshaped(shape) if equation.params["dimensions"] is None else None


def _slice(equation: Any, rows: Unread) -> Unread | None:
    if any(stride != 1 for stride in equation.params["strides"] or ()):
        return None
    return rows.sliced(equation.params["start_indices"], equation.outvars[0].aval.shape)


def _concatenate(equation: Any, *parts: Any) -> Unread | None:
    place = next(place for place, part in enumerate(parts) if isinstance(part, Unread))
    return parts[place].joined(equation.params["dimension"], parts[:place], parts[place + 1 :])


def _multiply(_: Any, left: Any, right: Any) -> Unread | None:
    rows, factor = (left, right) if isinstance(left, Unread) else (right, left)
    if not jnp.issubdtype(rows.dtype, jnp.inexact):  # Integers may wrap around.
        return None
    return rows.scaled(jnp.asarray(factor, rows.dtype))


def _divide(equation: Any, left: Any, right: Any) -> Unread | None:
    if not isinstance(left, Unread) or not jnp.issubdtype(left.dtype, jnp.inexact):
        return None
    return _multiply(equation, left, 1 / jnp.asarray(right, left.dtype))


def _product(permutations: dict, equation: Any, *operands: Any) -> Array | None:
    """A `dot_general` is the sum over its contracted axes, once both sides have all axes."""
    contracted, batched = equation.params["dimension_numbers"]
    shape = equation.outvars[0].aval.shape
    targets, lengths, free = [], dict(enumerate(shape)), len(batched[0])
    for operand, summed, paired in zip(operands, contracted, batched, strict=True):
        own = [axis for axis in range(len(operand.shape)) if axis not in (*summed, *paired)]
        places = (*range(len(paired)), *range(free, free + len(own)))
        places += tuple(range(len(shape), len(shape) + len(summed)))
        targets.append(dict(zip((*paired, *own, *summed), places, strict=True)))
        lengths |= {targets[-1][axis]: operand.shape[axis] for axis in summed}
        free += len(own)
    side = int(isinstance(operands[1], Unread))
    rows = operands[side].moved(tuple(lengths.values()), targets[side])
    other = jnp.asarray(operands[1 - side], rows.dtype)
    terms = rows.scaled(axes.moved(other, targets[1 - side], len(lengths)))
    if terms is None or not math.prod(lengths.values()):
        return None
    in_memory = permutations.get(id(equation.invars[1 - side]), range(other.ndim))
    long_axes = sorted(axes.longer_than_one(other.shape), key=in_memory.__getitem__)
    interleaved = len(long_axes) > 1 and long_axes[-1] not in contracted[1 - side]
    return terms.summed(range(len(shape), len(lengths)), equation.params["precision"], interleaved)


_RULES: dict[str, Callable] = {
    "convert_element_type": lambda _, rows: rows,
    "copy": lambda _, rows: rows,
    "stop_gradient": lambda _, rows: rows.held(),
    "broadcast_in_dim": _move,
    "reshape": _move,
    "squeeze": _move,
    "transpose": _move,
    "slice": _slice,
    "concatenate": _concatenate,
    "neg": lambda equation, rows: _multiply(equation, rows, -1),
    "mul": _multiply,
    "div": _divide,
    "reduce_sum": lambda equation, rows: rows.summed(equation.params["axes"]),
}
