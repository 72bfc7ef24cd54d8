"""Small facts about the platform."""

import contextlib
import os
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, DTypeLike, PyTree


def has_float64() -> bool:
    return jax.default_backend() in ("cpu", "gpu")


def rounded(x: Array, dtype: DTypeLike) -> Array:
    """A cast that XLA may not skip, as it otherwise may on an accelerator for the precision."""
    return jax.lax.optimization_barrier(x.astype(dtype))


def computed_once(tree: PyTree) -> PyTree:
    """`tree`, which XLA may not compute again for each of its uses.

    If it did, what was read from a table would be read after the table's update too, and every
    update would copy the table. XLA does not repeat a division, whereas it drops a barrier.
    """
    return jax.tree.map(lambda a: a / jax.lax.optimization_barrier(jnp.ones_like(a.real)), tree)


def use_every_core() -> None:
    """One CPU device a core: runs on separate devices beat threads within one."""
    if "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    # JAX refuses once it has started, as when `main` is called from a program.
    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", cores or 1)


def only_if(needed: Array, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`lax.cond`, but under `vmap` too nothing is computed unless some run needs it."""

    def once(_: tuple) -> tuple:
        return jnp.array(False), compute()

    return jax.lax.while_loop(lambda state: state[0], once, (needed, otherwise))[1]
