"""A second try for what fails only because an entry of x underflows inside the loss.

An unknown that belongs at 0 falls to the least normal number. Half of that is 0, and 0 · log 0 is
NaN. A floor that was always in force would spoil problems in tiny units, so it is raised only after
a failure, and no further than need be.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, PyTree

from rrmd_jax._util import trees
from rrmd_jax.backend import stacking
from rrmd_jax.kernels.geometry import Geometry
from rrmd_jax.objectives.objective import Objective, arranged

# Floors, as powers of the least normal number: room for a small factor, and then for a square.
_POWERS = (3 / 4, 1 / 3)


def guarded(
    compute: Callable[[Objective], PyTree],
    f: Objective,
    kernel: Geometry,
    is_good: Callable[[PyTree], Bool[Array, ""]] = trees.all_finite,
    worthwhile: ArrayLike = True,
) -> PyTree:
    """`compute(f)`, or if that is not good, the same with the loss kept from underflow."""
    result = compute(f)
    if kernel.radial:  # Its domain has no edge at 0.
        return result

    def retry(result: PyTree, power: Array) -> tuple[PyTree, None]:
        failed = worthwhile & ~is_good(result)

        def merge(new: Array, old: Array) -> Array:
            # A choice between keys or counters would keep a sweep's runs from sharing them.
            return jnp.where(failed, new, old) if eqx.is_inexact_array(old) else new

        def again(result: PyTree) -> PyTree:
            lifted = arranged(f, floor=jnp.where(failed, power, jnp.inf))
            return jax.tree.map(merge, compute(lifted), result)

        return lax.cond(stacking.any_run(failed), again, lambda same: same, result), None

    # Without the checkpoint, `jax.grad` would set memory aside for tries that never happen.
    retries = jax.checkpoint(lambda result: lax.scan(retry, result, jnp.array(_POWERS))[0])  # pyright: ignore[reportPrivateImportUsage]
    needed = stacking.any_run(worthwhile & ~is_good(result))
    return lax.cond(needed, retries, lambda same: same, result)
