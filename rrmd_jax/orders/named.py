"""The orders that are given by name, as an array, or as a function."""

import enum
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, Key

from rrmd_jax.backend.shuffle import permutation
from rrmd_jax.orders.base import AbstractOrder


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


class Given(AbstractOrder):
    """A name, an array or a function of `(key, epoch, n)`, as a part of a solver."""

    rule: Named | Int[ArrayLike, " n"] | Callable

    @property
    def permutes(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.rule is not Named.REPLACEMENT

    def draw(self, key: Key[Array, ""], epoch: Array, n: int, state: None) -> tuple[Array, None]:
        match self.rule:
            case Named.RESHUFFLE:
                rows = permutation(jax.random.fold_in(key, epoch), n)
            case Named.SHUFFLE_ONCE:
                rows = permutation(jax.random.fold_in(key, 0), n)
            case Named.INCREMENTAL:
                rows = jnp.arange(n, dtype=jnp.int32)
            case Named.REPLACEMENT:
                rows = jax.random.randint(jax.random.fold_in(key, epoch), (n,), 0, n, jnp.int32)
            case Named.FLIP_FLOP:
                rows = permutation(jax.random.fold_in(key, epoch // 2), n)
                rows = jnp.where(epoch % 2 == 1, rows[::-1], rows)
            case rule:
                rows = jnp.asarray(rule(key, epoch, n) if callable(rule) else rule)
        return rows, state
