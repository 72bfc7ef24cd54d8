"""Bring arrays from the host to the device, or into a running program."""

import mmap
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from rrmd_jax._util import tracing

# The name of the call in a trace.
OPERATION = "pure_callback"
# As in NumPy.
_HUGE_PAGES_FROM = 4 << 20


def is_on_host() -> bool:
    """Whether the device's memory is the host's."""
    return jax.default_backend() == "cpu"


def in_place(array: Any) -> Array | None:
    """A JAX array on the very memory of a NumPy one, if the device is a CPU and can use it."""
    suits = isinstance(array, np.ndarray) and array.flags.c_contiguous and array.dtype.isnative
    if not suits or not array.size or not is_on_host() or tracing.is_transformed():
        return None
    # A copy is made in silence, as for a start that is not aligned, so a few entries go first.
    probe = jax.device_put(array.ravel()[:16], may_alias=True)
    shared = probe.unsafe_buffer_pointer() == array.ctypes.data
    return jax.device_put(array, may_alias=True) if shared else None


def copied(array: np.ndarray) -> Array:
    """A copy on the device.

    For a CPU, NumPy allocates it, because it asks Linux for huge pages and XLA does not. Shuffled
    rows are read sooner from those.
    """
    if not is_on_host() or tracing.is_transformed():
        return jnp.asarray(array)
    if array.nbytes < _HUGE_PAGES_FROM:
        # `jnp.asarray` would compile a program for each shape, and JAX keeps thousands of those.
        return jax.device_put(np.array(array))
    room = np.empty(array.nbytes + mmap.PAGESIZE, np.uint8)
    copy = room[-room.ctypes.data % mmap.PAGESIZE :][: array.nbytes].view(array.dtype)
    np.copyto(copy := copy.reshape(array.shape), array)
    return jax.device_put(copy, may_alias=True)


def from_host(
    function: Callable[..., Sequence[np.ndarray]],
    shapes: Sequence[jax.ShapeDtypeStruct],
    *arguments: Array,
) -> list[Array]:
    """`function(*arguments)`, which takes and gives NumPy arrays."""

    # `jax.enable_x64` does not hold in the thread that calls back, which would narrow wide numbers.
    def is_wide(like: jax.ShapeDtypeStruct | np.ndarray) -> bool:
        return like.dtype.itemsize > (8 if like.dtype.kind == "c" else 4)

    def call(*arguments: Array) -> list[np.ndarray]:
        found = map(np.ascontiguousarray, function(*map(np.asarray, arguments)))
        return [a.reshape(-1).view(np.uint32).reshape(-1, 2) if is_wide(a) else a for a in found]

    def packed(like: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        words = jax.ShapeDtypeStruct((like.size * like.dtype.itemsize // 8, 2), jnp.uint32)
        return words if is_wide(like) else like

    def unpacked(found: Array, like: jax.ShapeDtypeStruct) -> Array:
        if not is_wide(like):
            return found
        if like.dtype.kind != "c":
            return lax.bitcast_convert_type(found, like.dtype).reshape(like.shape)
        parts = lax.bitcast_convert_type(found, jnp.float64)
        return lax.complex(parts[::2], parts[1::2]).reshape(like.shape)

    found = jax.pure_callback(call, list(map(packed, shapes)), *arguments, vmap_method="sequential")
    return list(map(unpacked, found, shapes))
