"""Checks of arguments. Those that need values pass silently over traced ones."""

import operator
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Key

from rrmd_jax._util import arrays, trees

# Rows are numbered in 32 bits, with a sign, whether or not `jax_enable_x64` is on.
_MOST_ROWS = 2**31 - 1


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_at_hand(array: Any) -> bool:
    """Whether NumPy can read it: it is not traced, and no part of it lies on another host."""
    return not is_traced(array) and getattr(array, "is_fully_addressable", True)


def count(name: str, value: Any, *, least: int = 1) -> int:
    """`value` as a Python integer of at least `least`."""
    try:
        if isinstance(value, bool) or np.ma.is_masked(value):
            raise TypeError
        whole = operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} must be an integer (and static under jit), got {value!r}."
        ) from None
    if whole < least:
        raise ValueError(f"{name} must be at least {least}, got {whole}.")
    return whole


def row_count(subject: str, n: int) -> int:
    """`n`, if so many rows can be numbered. A refusal starts with the `subject`."""
    if n > _MOST_ROWS:
        raise ValueError(
            f"{subject} {n:,} rows, and the limit is 2³¹ − 1 = {_MOST_ROWS:,}. Reshape the "
            "data so that a row holds several terms, and let the loss take their mean."
        )
    return n


def number(name: str, value: Any, *, zero: bool = False, below: float | None = np.inf) -> Any:
    """`value` as a positive scalar, which is a Python float unless it is traced.

    `zero` admits 0, and `below=None` admits infinity.
    """
    is_one = arrays.is_array(value) and not np.shape(value)
    if not is_one or arrays.read(name, value).dtype.kind in "bc":
        raise TypeError(f"{name} must be one real number, got {value!r}.")
    if is_traced(value):
        return value
    value = float(value)
    if not ((value >= 0 if zero else value > 0) and (below is None or value < below)):
        low = "0 or more" if zero else "greater than 0"
        high = "" if below is None else " and finite" if below == np.inf else f" and below {below}"
        raise ValueError(f"{name} must be {low}{high}, got {value}.")
    return value


def instance(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be an {kind.__name__}, such as {example}; got {value!r}.")


def pair(owner: Any, method: str, first: str, result: Any) -> tuple[Any, Any]:
    """The result of a user's method, which has to be `(first, state)`."""
    if type(result) is not tuple or len(result) != 2:
        raise TypeError(
            f"{type(owner).__name__}.{method} must return the pair ({first}, state), "
            f"got {type(result).__name__}."
        )
    return result


def same_types(what: str, name: str, found: Any, expected: Any, *, dtypes: bool = True) -> None:
    """Refuse a tree whose structure, shapes or dtypes are not as expected, and say where."""
    old, new = (
        {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}
        for tree in (expected, found)
    )

    def spell(leaf: Any) -> str:
        if leaf is None:
            return "missing"
        kind = jax.typeof(leaf)
        return f"{kind.dtype}{list(kind.shape)}" if dtypes else f"of shape {kind.shape}"

    for path in old | new:
        before, after = spell(old.get(path)), spell(new.get(path))
        if before != after:
            raise TypeError(f"{what}, but {name}{path} should be {before} and is {after}.")
    before, after = jax.tree.structure(expected), jax.tree.structure(found)
    if before != after:
        raise TypeError(f"{what}, but {name} should have the structure {before} and has {after}.")


def random_keys(name: str, key: Any, *, ndim: int = 0) -> Key[Array, "..."]:
    """`key` as typed random keys with `ndim` axes; raw `PRNGKey` arrays are converted."""
    remedy = "jax.random.split(jax.random.key(0), 5)" if ndim else "jax.random.key(0)"
    if ndim and isinstance(key, list | tuple) and key:
        key = jnp.stack([random_keys(f"{name}[{i}]", one) for i, one in enumerate(key)])
    dtype = getattr(key, "dtype", None)
    if dtype is not None and dtype == np.uint32 and np.shape(key)[-1:] == (2,):
        key = jax.random.wrap_key_data(jnp.asarray(arrays.read(name, key)))
    elif not trees.is_key(key):
        raise TypeError(f"{name} must come from jax.random, such as {remedy}; got {key!r}.")
    keys = jnp.asarray(key)
    if keys.ndim != ndim or keys.size == 0:
        wanted = "a non-empty vector of keys" if ndim else "a single key"
        raise ValueError(f"{name} must be {wanted}, such as {remedy}; got shape {keys.shape}.")
    return keys
