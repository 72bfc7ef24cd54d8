"""A uniform random permutation. The one that a key gives is part of the stored formats."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, Key


def permutation(key: Key[Array, ""], n: int) -> Int[Array, " n"]:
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
