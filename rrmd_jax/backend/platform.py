"""Small facts about the platform."""

import contextlib
import os
import sys

import jax
from jaxtyping import Array, DTypeLike


def has_float64() -> bool:
    return jax.default_backend() in ("cpu", "gpu")


def rounded(x: Array, dtype: DTypeLike) -> Array:
    """A cast that XLA may not skip, as it otherwise may on an accelerator for the precision."""
    return jax.lax.optimization_barrier(x.astype(dtype))


def use_every_core() -> None:
    """One CPU device a core: runs on separate devices beat threads within one."""
    if "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    # JAX refuses once it has started, as when `main` is called from a program.
    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", cores or 1)
