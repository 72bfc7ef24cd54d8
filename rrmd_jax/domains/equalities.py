"""Equalities that a user's kernel enforces in its `inverse`, and declares nowhere else.

Such an inverse is a Bregman projection, as Sinkhorn's scaling is onto the couplings. So the round
trip inverse(mirror(x)) leaves just those points alone that meet the equalities. If it takes a fixed
number of iterations, its own results miss them near the boundary.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from rrmd_jax._util import trees
from rrmd_jax.domains.packing import irregular

# A probe moves the start's entries by up to this share, far more than any inverse errs by.
_PROBE = 1 / 4
# There is an equality if the round trip takes back this much of the probe.
_TAKEN_BACK = 1 / 8
# A point may be this many times as far off as the start, which the user has chosen.
_SLACK = 4


def are_broken(maps: Any, x: PyTree, start: PyTree, tolerance: float) -> Bool[Array, ""]:
    """Whether `maps.inverse` enforces equalities, and x misses them by more than this share."""

    def probed(leaf: Array) -> Array:
        return leaf * (1 - _PROBE * jnp.abs(irregular(leaf.real.ravel())).reshape(leaf.shape))

    def miss(point: PyTree) -> Array:
        back = maps.inverse(maps.mirror(point))
        shares = map(_share, *map(jax.tree.leaves, (trees.subtract(back, point), point)))
        return functools.reduce(jnp.maximum, shares)

    # The equalities are affine, so x meets them if the point halfway does. There, the maps work.
    points = trees.scale(1 / 2, trees.add(x, start)), start, jax.tree.map(probed, start)
    stacked = lax.stop_gradient(jax.tree.map(lambda *leaves: jnp.stack(leaves), *points))
    # In a loop, the maps are compiled once.
    here, at_start, of_probe = lax.map(miss, stacked)
    return (of_probe > _PROBE * _TAKEN_BACK) & (here > tolerance + _SLACK * at_start)


def _share(part: Array, whole: Array) -> Array:
    size = jnp.max(jnp.abs(whole), initial=0)
    return jnp.max(jnp.abs(part), initial=0) / jnp.where(size > 0, size, 1)
