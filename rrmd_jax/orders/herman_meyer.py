"""The order of Herman and Meyer, from tomography."""

import jax.numpy as jnp
from jaxtyping import Array, Key

from rrmd_jax.orders.base import AbstractOrder


class HermanMeyer(AbstractOrder):
    """A fixed order that keeps each row far from those just visited, for rows such as angles.

    It writes 0, 1, … in the mixed radix of n's prime factors, and reverses the digits. For a prime
    n that changes nothing.

    Examples:
        >>> import jax, rrmd_jax as rr
        >>> rr.epoch_indices(rr.orders.HermanMeyer(), jax.random.key(0), 0, 12).tolist()
        [0, 6, 3, 9, 1, 7, 4, 10, 2, 8, 5, 11]

    References:
        Herman and Meyer, "Algebraic reconstruction techniques can be made computationally
        efficient", IEEE Transactions on Medical Imaging 12(3), 1993.
    """

    permutes = True

    def draw(self, key: Key[Array, ""], epoch: Array, n: int, state: None) -> tuple[Array, None]:
        rest, rows = jnp.arange(n), jnp.zeros(n, int)
        for prime in _prime_factors(n):
            rest, rows = rest // prime, rows * prime + rest % prime
        return rows, state


def _prime_factors(n: int) -> list[int]:
    factors, trial = [], 2
    while trial * trial <= n:
        if n % trial:
            trial += 1
        else:
            factors, n = [*factors, trial], n // trial
    return [*factors, n]
