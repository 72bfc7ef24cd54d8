"""A pytree laid end to end, as a real vector."""

import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from rrmd_jax._util import tracing
from rrmd_jax.backend import shuffle
from rrmd_jax.domains.region import Vector


class Packing(eqx.Module):
    """The shapes of a pytree. A complex leaf gives its real parts, and then its imaginary parts."""

    structure: Any = eqx.field(static=True)
    leaves: tuple[jax.ShapeDtypeStruct, ...] = eqx.field(static=True)

    def __init__(self, x: PyTree) -> None:
        leaves, self.structure = jax.tree.flatten(tracing.abstract(x))
        self.leaves = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)

    @property
    def sizes(self) -> list[int]:
        return [leaf.size * (1 + (leaf.dtype.kind == "c")) for leaf in self.leaves]

    @property
    def eps(self) -> float:
        return max(float(jnp.finfo(leaf.dtype).eps) for leaf in self.leaves)

    @property
    def is_mixed(self) -> bool:
        return len({jnp.finfo(leaf.dtype).bits for leaf in self.leaves}) > 1

    def flatten(self, x: PyTree) -> Vector:
        return jnp.concatenate([as_pairs(leaf) for leaf in jax.tree.leaves(x)])

    def unflatten(self, z: Vector) -> PyTree:
        def restore(part: Vector, like: jax.ShapeDtypeStruct) -> Array:
            part = as_complex(part) if like.dtype.kind == "c" else part
            return part.reshape(like.shape).astype(like.dtype)

        parts = jnp.split(z, list(itertools.accumulate(self.sizes))[:-1])
        return self.structure.unflatten(map(restore, parts, self.leaves))


def as_pairs(array: Array) -> Vector:
    flat = array.ravel()
    return jnp.concatenate([flat.real, flat.imag]) if jnp.iscomplexobj(array) else flat


def as_complex(pairs: Vector) -> Array:
    return lax.complex(*jnp.split(pairs, 2))


def irregular(like: Vector) -> Vector:
    """A fixed vector in [−1, 1] that no structure in a problem is likely to be orthogonal to."""
    return shuffle.noise(like.shape, like.dtype)
