"""What a mirror step adds to a jitted Adam update of a million float32 parameters."""

import functools
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

import rrmd_jax as rr
from rrmd_jax.kernels import Euclidean, FermiDirac, Shannon, Simplex

SHAPE, STEPS, ROUNDS = (1000, 1000), 20, 7


def timer(tx: optax.GradientTransformation) -> Callable[[], float]:
    """A function that times one step, averaged over a fresh run."""
    grad = jax.random.normal(jax.random.key(0), SHAPE)

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(x: Array, state: optax.OptState, grad: Array) -> tuple:
        updates, state = tx.update(grad, state, x)
        return optax.apply_updates(x, updates), state

    def seconds() -> float:
        x = jnp.full(SHAPE, 1 / SHAPE[-1], jnp.float32)
        x, state = jax.block_until_ready(step(x, tx.init(x), grad))
        start = time.perf_counter()
        for _ in range(STEPS):
            x, state = step(x, state, grad)
        jax.block_until_ready((x, state))
        return (time.perf_counter() - start) / STEPS

    return seconds


def main() -> None:
    adam = optax.adam(1e-3)
    timers = {"Adam alone": timer(adam)} | {
        type(kernel).__name__: timer(optax.chain(adam, rr.mirror_step(kernel)))
        for kernel in (Euclidean(), Shannon(), FermiDirac(), Simplex())
    }
    rounds = [{name: seconds() for name, seconds in timers.items()} for _ in range(ROUNDS)]
    best = {name: min(times[name] for times in rounds) for name in timers}
    for name, seconds in best.items():
        print(f"{name:12}{1e3 * seconds:7.2f} ms{seconds / best['Adam alone']:7.1f} x")


if __name__ == "__main__":
    main()
