"""Programs that take longer to compile than to run."""

from collections.abc import Callable

import jax

from rrmd_jax._util import programs

# XLA's older code generator for CPUs takes half as long. Later versions have dropped it.
QUICKLY = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
# Without LLVM's optimisations it takes half as long again. Loops over long arrays are far slower.
HASTILY = QUICKLY | {"xla_backend_optimization_level": 0}


def jit_quickly(function: Callable) -> Callable:
    """`programs.jit`, for a program that runs once or twice."""
    return programs.jit(function, options=QUICKLY)
