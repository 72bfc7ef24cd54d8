"""The numbers that kernels are built from: checked when given, fitted to a point when used."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from rrmd_jax._util import arrays, checks, partition, points, trees
from rrmd_jax._util.vectors import as_inexact, cast


def match(parameter: PyTree, x: PyTree, name: str) -> PyTree:
    """Give each leaf of x its part of `parameter`: a number, an array, or a prefix of x's tree."""
    if jax.tree_util.treedef_is_leaf(jax.tree.structure(x)) and isinstance(parameter, list | tuple):
        parameter = jnp.asarray(parameter)
    try:
        return partition.broadcast(parameter, x)
    except ValueError as error:
        raise ValueError(
            f"{name} has the structure {jax.tree.structure(parameter)}, but the point has "
            f"{jax.tree.structure(x)}. Pass one number, or a pytree laid out like the point."
        ) from error


def fit(parameter: ArrayLike, leaf: Array, name: str) -> Array:
    """Broadcast `parameter` to the shape and real dtype of `leaf`."""
    try:
        # The zeros bring the leaf's sharding with them.
        return jnp.broadcast_to(cast(parameter, leaf), leaf.shape) + jnp.zeros_like(leaf.real)
    except ValueError as error:
        raise ValueError(
            f"{name} has shape {jnp.shape(parameter)}, which does not broadcast to the point's "
            f"{leaf.shape}. Pass one number, or one for each coordinate."
        ) from error


def spread(parameter: PyTree, x: PyTree, name: str) -> PyTree:
    """`parameter` as a real tree shaped like x."""
    return jax.tree.map(lambda leaf, part: fit(part, leaf, name), x, match(parameter, x, name))


def is_number(parameter: PyTree) -> bool:
    """Whether it is one number for all of x, or is absent."""
    return parameter is None or (jax.tree_util.all_leaves([parameter]) and not jnp.ndim(parameter))


class SomeEntries(NamedTuple):
    """Some entries of x: those that `take` takes from the leaf of this number."""

    x: PyTree
    leaf: int
    take: Callable[[Array], Array]

    def narrow(self, kernel: Any, *names: str) -> Any:
        """The kernel with these parameters cut down to the entries."""

        def own(name: str, parameter: PyTree) -> Any:
            part = jax.tree.leaves(match(parameter, self.x, name))[self.leaf]
            like = jax.tree.leaves(self.x)[self.leaf]
            return self.take(fit(part, like, name)) if jnp.ndim(part) else part

        given = {name: value for name in names if (value := getattr(kernel, name)) is not None}
        return trees.replace(kernel, **{name: own(name, value) for name, value in given.items()})


def _read(name: str, value: Any) -> Any:
    """A user's parameter with floats for integers, so that kernels stack and differentiate alike.

    Nothing is rounded, since the kernel may be used in either precision.
    """

    def convert(name: str, leaf: Any) -> Any:
        if isinstance(leaf, int | float):
            return leaf if isinstance(leaf, float) else float(leaf)
        if not arrays.is_array(leaf):
            raise TypeError(f"{name} must be a real number, got {leaf!r}.")
        array = arrays.read(name, leaf)
        return array.astype(float) if array.dtype.kind in "biu" else array

    return arrays.map_named(convert, name, value)


def as_floats(name: str, value: Any) -> Any:
    """A number, a nested list or an array as an array of floats, which is NumPy's unless traced."""
    if checks.is_traced(value):
        return as_inexact(jnp.asarray(value))
    array = arrays.read(name, value, sparse=True)
    array = array.toarray() if arrays.is_sparse(array) else np.asarray(array)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, got {array.dtype}.")
    return array.astype(float)


def settle(kernel: Any, *names: str) -> None:
    """Read a new kernel's fields. A field's converter could not compare it with the others."""
    given = {name: value for name in names if (value := getattr(kernel, name)) is not None}
    points.require_alike(given)
    for name, value in given.items():
        object.__setattr__(kernel, name, _read(name, value))


def own_arrays(module: Any) -> None:
    """Replace the NumPy arrays in a new module's fields by copies that nobody can change."""

    def is_shared(leaf: Any) -> bool:
        return isinstance(leaf, np.ndarray) and (leaf.flags.writeable or not leaf.flags.owndata)

    def own(leaf: Any) -> Any:
        if is_shared(leaf):
            leaf = leaf.copy()
            leaf.flags.writeable = False
        return leaf

    for field in dataclasses.fields(module):
        value = getattr(module, field.name, None)
        if any(map(is_shared, jax.tree.leaves(value))):
            object.__setattr__(module, field.name, jax.tree.map(own, value))


def require(
    value: PyTree, holds: Callable[[np.ndarray], Any], name: str, rule: str, *, finite: bool = True
) -> None:
    """Raise unless every known entry of `value` is a (finite) real number for which `holds`."""
    for leaf in jax.tree.leaves(value, is_leaf=lambda node: node is None):
        if checks.is_traced(leaf):
            continue
        entries = np.asarray(leaf)
        if entries.dtype.kind not in "fiuV":  # V is bfloat16
            raise TypeError(f"{name} must be a real number, got {leaf!r}.")
        if not np.all((np.isfinite(entries) | (not finite)) & holds(entries)):
            raise ValueError(f"{name} must be {rule}, got {leaf}.")


def as_matrices(value: Any) -> Any:
    """Turn nested lists of numbers into arrays, and leave a pytree of arrays as it is."""

    def is_table(node: Any) -> bool:
        return isinstance(node, list | tuple) and not any(map(np.ndim, jax.tree.leaves(node)))

    def stack(node: Any) -> Any:
        return arrays.read("matrix", node) if is_table(node) else node

    return jax.tree.map(stack, _read("matrix", value), is_leaf=is_table)


def require_order(lower: PyTree, upper: PyTree, *, may_be_equal: bool = False) -> None:
    """Raise unless lower < upper, if both are known."""
    less, rule = (np.less_equal, "at most") if may_be_equal else (np.less, "below")
    if not checks.is_traced((lower, upper)) and not _ordered(lower, upper, less):
        raise ValueError(f"lower must be {rule} upper, got {lower} and {upper}.")


def _ordered(lower: Any, upper: Any, less: Callable) -> bool:
    """Whether lower < upper throughout, for two prefixes of one pytree."""
    if jax.tree_util.all_leaves([lower]) or jax.tree_util.all_leaves([upper]):
        # Next to an array, a list of numbers stands for an array.
        sides = [
            [np.asarray(side)] if isinstance(side, list | tuple) and np.ndim(other) else side
            for side, other in ((lower, upper), (upper, lower))
        ]
        lows, highs = map(jax.tree.leaves, sides)
        return all(np.all(less(low, high)) for low in lows for high in highs)
    lows, highs = map(partition.children, (lower, upper))
    if lows.keys() != highs.keys():
        raise ValueError(f"lower has the parts {[*lows]}, but upper has {[*highs]}.")
    return all(_ordered(low, highs[name], less) for name, low in lows.items())
