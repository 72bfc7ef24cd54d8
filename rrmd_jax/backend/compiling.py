"""Programs that take longer to compile than to run."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from rrmd_jax._util import tracing

# XLA's older code generator for CPUs takes half as long. Later versions have dropped it.
QUICKLY = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


def jit_quickly(function: Callable, **options: Any) -> Callable:
    """`jax.jit`, for a program that runs once or twice."""
    plain, quick = (jax.jit(function, compiler_options=o, **options) for o in (None, QUICKLY))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        # Only an outermost program may have options.
        return (plain if tracing.is_transformed() else quick)(*arguments)

    return call
