"""The order in which an epoch visits the rows."""

import difflib
import enum
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, Key

from rrmd_jax import checks, closures


@jax.tree_util.register_static
class Named(enum.StrEnum):
    """The built-in orders: strings that pass through `jax.jit`."""

    RESHUFFLE = "reshuffle"
    SHUFFLE_ONCE = "shuffle_once"
    INCREMENTAL = "incremental"
    REPLACEMENT = "replacement"
    FLIP_FLOP = "flip_flop"

    def __repr__(self) -> str:
        return repr(self.value)


Order = str | Int[ArrayLike, " n"] | Callable[[Key[Array, ""], Int[Array, ""], int], ArrayLike]


def epoch_indices(order: Order, key: Key[Array, ""], epoch: ArrayLike, n: int) -> Int[Array, " n"]:
    """The rows that an epoch visits, in order: exactly those of `Solver` under the same key.

    A key's permutations differ between the CPU and accelerators, which draw them differently.

    Args:
        order: `"reshuffle"` (a fresh permutation each epoch), `"shuffle_once"`,
            `"incremental"` (0, 1, …), `"replacement"` (n independent draws), `"flip_flop"`
            (a fresh permutation, then its reverse), a permutation as an integer array, or a
            traceable function of `(key, epoch, n)` that returns one. The function gets the same
            key in every epoch: for a fresh one, use `jax.random.fold_in(key, epoch)`.
        key: The run's random key.
        epoch: The number of finished epochs.
        n: The number of rows.

    Examples:
        >>> import jax, rrmd_jax as rr
        >>> there, back = (rr.epoch_indices("flip_flop", jax.random.key(0), k, 5) for k in (0, 1))
        >>> there.tolist() == back.tolist()[::-1]
        True
    """
    order, key, n = as_order(order), checks.random_keys("key", key), checks.count("n", n)
    if not checks.is_traced(epoch):
        epoch = checks.count("epoch", epoch, least=0)
    epoch = jnp.asarray(epoch, jnp.int32)
    check_order(order, key[None], epoch[None], n)
    return draw(order, key, epoch, n)


def as_order(order: Any) -> Order:
    """A user's `order`, checked and made a pytree."""
    if isinstance(order, str):
        names = [name.value for name in Named]
        if order not in names:
            nearest = [*difflib.get_close_matches(order, names, 1), "reshuffle"][0]
            raise ValueError(f"order {order!r} is none of {names}. Did you mean {nearest!r}?")
        return Named(order)
    if callable(order):
        return closures.jittable("order", order, "key, epoch, n")
    rows = jnp.asarray(order) if checks.is_traced(order) else np.asarray(order)
    if rows.ndim != 1 or not jnp.issubdtype(rows.dtype, jnp.integer):
        raise TypeError(
            "order must be a name, a vector of integers or a function of (key, epoch, n); "
            f"got dtype {rows.dtype} and shape {rows.shape}."
        )
    if isinstance(rows, np.ndarray):
        missing = np.setdiff1d(np.arange(rows.size), rows)
        if missing.size:
            raise ValueError(
                f"order must be a permutation, with each of 0 … {rows.size - 1} once, "
                f"but row {missing[0]} is missing."
            )
    return rows.astype(np.int32)


def check_order(order: Order, keys: Key[Array, " k"], epochs: Int[ArrayLike, " t"], n: int) -> None:
    """Refuse a function that strays from permutations: a gather would hide that."""
    if callable(order):
        valid = _gives_permutations(order, keys, epochs, n)
        if not checks.is_traced(valid) and not np.all(valid):
            epoch = np.asarray(epochs)[np.argmin(valid)]
            raise ValueError(
                f"order must return a permutation, with each of 0 … {n - 1} once, "
                f"but does not for epoch {epoch}."
            )


@functools.partial(jax.jit, static_argnames="n")
def _gives_permutations(order: Order, keys: Array, epochs: Array, n: int) -> Bool[Array, " t"]:
    def valid(key: Array, epoch: Array) -> Array:
        rows = draw(order, key, epoch, n)
        return jnp.zeros(n, bool).at[rows].set(True, mode="drop").all() & (rows >= 0).all()

    return lax.map(lambda epoch: jax.vmap(valid, (0, None))(keys, epoch).all(), epochs)


@functools.partial(jax.jit, static_argnames="n")
def draw(order: Order, key: Key[Array, ""], epoch: Int[Array, ""], n: int) -> Int[Array, " n"]:
    """`epoch_indices` for arguments that have been checked."""
    match order:
        case Named.RESHUFFLE:
            return _permutation(jax.random.fold_in(key, epoch), n)
        case Named.SHUFFLE_ONCE:
            return _permutation(jax.random.fold_in(key, 0), n)
        case Named.INCREMENTAL:
            return jnp.arange(n, dtype=jnp.int32)
        case Named.REPLACEMENT:
            return jax.random.randint(jax.random.fold_in(key, epoch), (n,), 0, n, jnp.int32)
        case Named.FLIP_FLOP:
            rows = _permutation(jax.random.fold_in(key, epoch // 2), n)
            return jnp.where(epoch % 2 == 1, rows[::-1], rows)
    rows = jnp.asarray(order(key, epoch, n) if callable(order) else order)
    if rows.shape != (n,) or not jnp.issubdtype(rows.dtype, jnp.integer):
        raise ValueError(
            f"order must give a permutation of the data's {n} rows, "
            f"got dtype {rows.dtype} and shape {rows.shape}."
        )
    return rows.astype(jnp.int32)


def _permutation(key: Key[Array, ""], n: int) -> Int[Array, " n"]:
    # Sorting suits an accelerator, but on a CPU it can cost ten times the epoch's arithmetic.
    return lax.platform_dependent(
        key,
        cpu=lambda key: _fisher_yates(key, n),
        default=lambda key: jax.random.permutation(key, jnp.arange(n, dtype=jnp.int32)),
    )


def _fisher_yates(key: Key[Array, ""], n: int) -> Int[Array, " n"]:
    # One word a draw costs a third of `randint`. Its bias, n / 2³², is `randint`'s for large n.
    rows = jnp.arange(n, dtype=jnp.uint32)
    slots = lax.rem(jax.random.bits(key, (n,), jnp.uint32), rows + 1)

    def insert(row: Array, order: Array) -> Array:
        row = row.astype(jnp.uint32)
        slot = lax.dynamic_index_in_dim(slots, row, keepdims=False)
        order = lax.dynamic_update_index_in_dim(
            order, lax.dynamic_index_in_dim(order, slot), row, 0
        )
        return lax.dynamic_update_index_in_dim(order, row, slot, 0)

    return lax.fori_loop(0, n, insert, rows).astype(jnp.int32)
