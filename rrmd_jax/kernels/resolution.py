"""Whether a kernel's maps can resolve the points of a run.

A huge bound is often meant as none. But the iterate of mirror descent is a dual point, which holds
x only relative to its distance from the bounds. `solve` keeps x itself, and has no such limit. For
ordinary parameters the checks of a start run in NumPy alone, so nothing is compiled.
"""

import warnings

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from rrmd_jax._util import checks, tracing, trees, vectors
from rrmd_jax.backend import compiling
from rrmd_jax.domains import equalities
from rrmd_jax.kernels.geometry import Geometry

# Steps have to resolve eps to this power of x: a little under half of its digits, as `solve` does.
_DIGITS = 0.4


def check_start(kernel: Geometry, x: PyTree, name: str) -> None:
    """`kernel.check` for the start of mirror steps. It also warns if they will be too coarse."""
    warn_of_overflow(kernel, x)
    kernel.check(x, name)
    if checks.is_traced(x) or not all(map(checks.is_at_hand, jax.tree.leaves(kernel))):
        return
    with jax.core.eval_context(), np.errstate(all="ignore"):
        spacings = jax.tree.leaves(kernel.spacing(jax.tree.map(_dual_type, tracing.abstract(x))))
        for (path, leaf), spacing in zip(jax.tree.leaves_with_path(x), spacings, strict=True):
            dtype = _dual_type(jax.typeof(leaf)).dtype
            size = np.max(spacing, initial=0) / float(np.finfo(dtype).eps) ** _DIGITS
            # A start near 0 says nothing of the units, so it counts as 1.
            if size > 1 and size > float(jnp.max(jnp.abs(leaf), initial=0)):
                return warnings.warn(
                    f"The kernel's bounds or its offset are so huge beside {name}"
                    f"{jax.tree_util.keystr(path)} that mirror steps in {dtype} cannot resolve "
                    "it. If a bound stands for none, use Box, which takes infinite "
                    "bounds. Otherwise start on the scale of the answer, "
                    "or use solve.",
                    RuntimeWarning,
                    stacklevel=2,
                )


def warn_of_overflow(kernel: Geometry, x: PyTree) -> None:
    """Name a parameter that is finite, but too large for the precision of x."""
    dtypes = (_dual_type(leaf).dtype for leaf in jax.tree.leaves(tracing.abstract(x)))
    limits = np.finfo(np.result_type(np.float32, *dtypes))
    for path, leaf in jax.tree.leaves_with_path(kernel):
        is_double = isinstance(leaf, float | np.ndarray) and np.result_type(leaf) == np.float64
        if is_double and np.any(np.isfinite(leaf) & (np.abs(leaf) > float(limits.max))):
            return warnings.warn(
                f"kernel{jax.tree_util.keystr(path)} is too large for {limits.dtype}. A bound "
                f"counts as ±{limits.max:.3g}, and any other number as infinite. To keep it, use "
                "float64 (jax_enable_x64).",
                RuntimeWarning,
                stacklevel=2,
            )


def warn_of_broken_equality(kernel: Geometry, x: PyTree, start: PyTree) -> None:
    """Say if a run under a user's kernel has ended off the set that its `inverse` aims at."""
    if checks.is_traced((kernel, x, start)) or trees.is_ours(kernel):
        return
    start = vectors.widen(start)
    eps = max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(start))
    if _are_broken(kernel, x, start, tolerance=eps**_DIGITS):
        warnings.warn(
            "params breaks the equality that the kernel's inverse enforces, since "
            "inverse(mirror(params)) is another point. An iterative inverse, such as Sinkhorn's, "
            "converges slowly near the boundary: give it more iterations, or take shorter steps.",
            RuntimeWarning,
            stacklevel=3,
        )


_are_broken = compiling.jit_hastily(equalities.are_broken)


def _dual_type(leaf: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    dtype = jnp.finfo(leaf.dtype).dtype
    return jax.ShapeDtypeStruct(leaf.shape, np.float32 if dtype.itemsize < 4 else dtype)
