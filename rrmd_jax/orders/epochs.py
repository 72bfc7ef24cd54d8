"""From a user's `order` to the rows of an epoch."""

import difflib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, Key, PyTree

from rrmd_jax._util import arrays, checks, functions, programs, trees
from rrmd_jax.orders.base import AbstractOrder
from rrmd_jax.orders.named import Given, Named

Order = str | Int[ArrayLike, " n"] | Callable[[Array, Array, int], ArrayLike] | AbstractOrder


def epoch_indices(order: Order, key: Key[Array, ""], epoch: ArrayLike, n: int) -> Int[Array, " n"]:
    """The rows that an epoch visits, in order: exactly those of `Solver` under the same key.

    A key's permutations differ between the CPU and accelerators, which draw them differently.

    Args:
        order: `"reshuffle"` (a fresh permutation each epoch), `"shuffle_once"`,
            `"incremental"` (0, 1, …), `"replacement"` (n independent draws), `"flip_flop"`
            (a fresh permutation, then its reverse), a permutation as an integer array, or a
            traceable function of `(key, epoch, n)` that returns one. The function gets the same
            key in every epoch: for a fresh one, use `jax.random.fold_in(key, epoch)`. Or an order
            from `rr.orders` that keeps no state.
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
    checks.row_count("n asks for", n)
    if not checks.is_traced(epoch):
        epoch = checks.count("epoch", epoch, least=0)
    epoch = jnp.asarray(epoch, jnp.int32)
    require_stateless(order)
    check_order(order, key[None], epoch[None], n)
    return _rows(trees.Frozen(order, trees.is_number), key, epoch, n=n)


def as_order(order: Any) -> Order:
    """A user's `order`, checked and made a pytree."""
    if isinstance(order, AbstractOrder):
        return order
    if isinstance(order, type):
        raise TypeError(f"order must be an instance: write {order.__name__}().")
    if isinstance(order, str):
        names = [name.value for name in Named]
        if order not in names:
            nearest = [*difflib.get_close_matches(order, names, 1), "reshuffle"][0]
            raise ValueError(f"order {order!r} is none of {names}. Did you mean {nearest!r}?")
        return Named(order)
    if callable(order):
        return functions.jittable("order", order, "key, epoch, n")
    is_array = isinstance(order, list | tuple) or np.shape(order)
    rows: Any = arrays.read("order", order) if is_array else order
    rows = rows if checks.is_traced(rows) else np.asarray(rows)
    if rows.ndim != 1 or not jnp.issubdtype(rows.dtype, jnp.integer):
        raise TypeError(
            "order must be a name, a vector of integers, a function of (key, epoch, n) or an "
            f"rr.orders.AbstractOrder; got dtype {rows.dtype} and shape {rows.shape}."
        )
    if isinstance(rows, np.ndarray):
        missing = np.setdiff1d(np.arange(rows.size), rows)
        if missing.size:
            raise ValueError(
                f"order must be a permutation, with each of 0 … {rows.size - 1} once, "
                f"but row {missing[0]} is missing."
            )
    return rows.astype(np.int32)


def as_part(order: Order) -> AbstractOrder:
    return order if isinstance(order, AbstractOrder) else Given(order)  # pyright: ignore[reportArgumentType]


def keeps_state(order: Order) -> bool:
    return type(as_part(order)).init is not AbstractOrder.init


def require_stateless(order: Order) -> None:
    if keeps_state(order):
        raise ValueError(
            f"The rows of {type(order).__name__} depend on the run, so a key does not tell them. "
            "Give it to a solver."
        )


def draw(
    order: Order, key: Key[Array, ""], epoch: Array, n: int, state: PyTree = None
) -> tuple[Int[Array, " n"], PyTree]:
    """An epoch's rows and the order's next state, for arguments that have been checked."""
    part = as_part(order)
    rows, state = checks.pair(part, "draw", "rows", part.draw(key, epoch, n, state))
    rows = jnp.asarray(rows)
    if rows.shape != (n,) or not jnp.issubdtype(rows.dtype, jnp.integer):
        raise ValueError(
            f"order must give {'a permutation' if part.permutes else f'{n} indices'} of the "
            f"data's {n} rows, got dtype {rows.dtype} and shape {rows.shape}."
        )
    return rows.astype(jnp.int32), state


def check_order(order: Order, keys: Key[Array, " k"], epochs: Int[ArrayLike, " t"], n: int) -> None:
    """Refuse a user's order that strays from the rows, or from permutations if it promises them."""
    if (trees.is_ours(order) and not callable(order)) or keeps_state(order):
        return
    valid = _are_valid(trees.Frozen(order, trees.is_number), keys, epochs, n=n)
    if not checks.is_traced(valid) and not np.all(valid):
        wanted = "a permutation, with each of {} once" if as_part(order).permutes else "rows in {}"
        raise ValueError(
            f"order must return {wanted.format(f'0 … {n - 1}')}, "
            f"but does not for epoch {np.asarray(epochs)[np.argmin(valid)]}."
        )


@programs.jit
def _are_valid(frozen: trees.Frozen, keys: Array, epochs: Array, *, n: int) -> Bool[Array, " t"]:
    order = frozen.thaw()

    def valid(key: Array, epoch: Array) -> Array:
        rows, _ = draw(order, key, epoch, n)
        covered = jnp.zeros(n, bool).at[rows].set(True, mode="drop").all()
        return ((rows >= 0) & (rows < n)).all() & (covered | (not as_part(order).permutes))

    return lax.map(lambda epoch: jax.vmap(valid, (0, None))(keys, epoch).all(), epochs)


@programs.jit
def _rows(order: trees.Frozen, key: Array, epoch: Array, *, n: int) -> Int[Array, " n"]:
    return draw(order.thaw(), key, epoch, n)[0]
