"""Programs that take longer to compile than to run."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PyTree

from rrmd_jax._util import programs

# XLA's older code generator for CPUs takes half as long. Later versions have dropped it.
QUICKLY = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
# Without LLVM's optimisations it takes half as long again. Loops over long arrays are far slower.
HASTILY = QUICKLY | {"xla_backend_optimization_level": 0}
# Unoptimised code goes through so many numbers in a few milliseconds.
_FEW_ENTRIES = 1 << 18


def is_small(tree: PyTree) -> bool:
    return sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(tree)) <= _FEW_ENTRIES


def jit_quickly(function: Callable) -> Callable:
    """`programs.jit`, for a program that each new loss compiles again."""
    return programs.jit(function, options=QUICKLY)


def jit_hastily(function: Callable) -> Callable:
    """Likewise, for one that runs only a few times. On small arguments it is not optimised."""
    hasty, quick = programs.jit(function, options=HASTILY), jit_quickly(function)

    @functools.wraps(function)
    def call(*arguments: PyTree, **static: Any) -> PyTree:
        return (hasty if is_small(arguments) else quick)(*arguments, **static)

    return call
