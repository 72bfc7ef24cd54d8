"""Small tools for pytrees."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar, dataclass_transform

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

from rrmd_jax._util import partition

Node = TypeVar("Node")


def scale(factor: ArrayLike, tree: PyTree) -> PyTree:
    """factor · tree, in each leaf's own precision."""
    return jax.tree.map(lambda leaf: jnp.asarray(factor, leaf.real.dtype) * leaf, tree)


def add(left: PyTree, right: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, left, right)


def subtract(left: PyTree, right: PyTree) -> PyTree:
    return jax.tree.map(jnp.subtract, left, right)


def select(condition: ArrayLike, chosen: PyTree, otherwise: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def zero_unless(condition: ArrayLike, tree: PyTree) -> PyTree:
    return select(condition, tree, jax.tree.map(jnp.zeros_like, tree))


def held(tree: PyTree) -> PyTree:
    """`tree` as a constant to differentiation, whatever else than floats it holds."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_inexact_array(x) else x, tree)


def spread(name: str, prefix: PyTree, x: PyTree, absent: Any) -> PyTree:
    """The argument `name`, which has an entry for each part of x, with one for each leaf."""
    filled = jax.tree.map(lambda v: absent if v is None else v, prefix, is_leaf=lambda v: v is None)
    try:
        return partition.broadcast(filled, x)
    except ValueError as error:
        raise ValueError(
            f"{name} must be laid out like x, with one entry for each leaf or subtree. It is "
            f"{jax.tree.structure(prefix)}, and x is {jax.tree.structure(x)}."
        ) from error


def all_finite(tree: PyTree) -> Bool[Array, ""]:
    flags = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)])
    # The compiler would repeat a plain chain of ANDs for each leaf that the result selects, which
    # takes a time quadratic in the leaves. It never repeats a root.
    return jnp.sqrt((~flags.all()).astype(jnp.float32)) == 0


def byte_size(tree: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def raw_keys(tree: PyTree) -> PyTree:
    """`tree` with its random keys as integers, which NumPy can hold."""
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if is_key(leaf) else leaf, tree)


def wrap_keys(tree: PyTree, *, like: PyTree) -> PyTree:
    """The inverse of `raw_keys(like)`."""

    def wrap(leaf: Array, other: Array) -> Array:
        if not is_key(other):
            return leaf
        return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(other))

    return jax.tree.map(wrap, tree, like)


def take_keys(keys: Array, index: Any) -> Array:
    """`keys[index]`, for which nothing is compiled if their values are at hand."""
    raw = jax.random.key_data(keys)
    if isinstance(raw, jax.core.Tracer) or not raw.is_fully_addressable:
        return keys[index]
    return wrap_keys(np.asarray(raw)[index], like=keys)


def replace(node: Node, **changes: Any) -> Node:
    """`dataclasses.replace` for any object. It does not call `__init__`, which may be a user's."""
    if isinstance(node, tuple):
        return node._replace(**changes)  # pyright: ignore[reportAttributeAccessIssue]
    if isinstance(node, eqx.Module):
        # equinox keeps for ever a module whose `__new__` runs without `__init__`, as in `copy`.
        node, changes = object.__new__(type(node)), vars(node) | changes
    else:
        node = copy.copy(node)
    for name, value in changes.items():
        object.__setattr__(node, name, value)
    return node


def is_number(leaf: Any) -> bool:
    """Whether a leaf is an array, or a Python number that cannot be a size."""
    return eqx.is_array(leaf) or isinstance(leaf, float | complex)


def is_ours(tree: PyTree) -> bool:
    """Whether a tree holds no class or function of a user's, but for those that have a version."""

    def is_foreign(node: Any) -> bool:
        if isinstance(node, Frozen) or is_number(node):
            return False
        package = type(node).__module__.partition(".")[0]
        return package != "rrmd_jax" and (package != "builtins" or callable(node))

    def is_end(node: Any) -> bool:
        return isinstance(node, Frozen) or is_foreign(node)

    return not any(map(is_foreign, jax.tree.leaves(tree, is_end)))


def static() -> Any:
    """A field of a `struct` that is no leaf."""
    return dataclasses.field(metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def struct(cls: type[Node]) -> type[Node]:
    """A frozen dataclass that is a pytree.

    It serves where the host calls a program every millisecond. An equinox module would take a tenth
    of that for each call of a method.
    """
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


@struct
class Flattened(Generic[Node]):
    """A pytree that is flattened once, and not at each call of a program."""

    leaves: list
    structure: Any = static()

    @classmethod
    def of(cls, tree: Node) -> "Flattened[Node]":
        return cls(*jax.tree.flatten(tree))

    @functools.cached_property
    def tree(self) -> Node:
        return self.structure.unflatten(self.leaves)


class Frozen(eqx.Module):
    """Any tree as one that `jax.jit` accepts: all but the leaves that are `traced` is static."""

    leaves: tuple
    rest: Any = eqx.field(static=True)

    def __init__(self, tree: PyTree, traced: Callable[[Any], bool] = eqx.is_array) -> None:
        leaves, structure = jax.tree.flatten(tree)
        self.leaves = tuple(leaf if traced(leaf) else None for leaf in leaves)
        self.rest = structure, *(None if traced(leaf) else _Constant(leaf) for leaf in leaves)

    def thaw(self) -> Any:
        structure, *constants = self.rest.value if isinstance(self.rest, Unkeyed) else self.rest
        pairs = zip(self.leaves, constants, strict=True)
        return structure.unflatten(leaf if known is None else known.value for leaf, known in pairs)

    def unkeyed(self) -> "Frozen":
        """The tree with its static part left out of programs' keys. A digest must stand for it."""
        return replace(self, rest=Unkeyed(self.rest))


class Unkeyed:
    """A static value that equals any other, and so never causes a new program to be compiled."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Unkeyed)

    def __hash__(self) -> int:
        return 0


class _Constant:
    """A value that is compared by type and content, or by identity if it has no hash."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self.key = type(value), value
        except TypeError:
            self.key = None, id(value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __reduce__(self) -> tuple:
        return _Constant, (self.value,)

    def __repr__(self) -> str:
        return repr(self.value)
