"""The Bregman proximal step of an ℓ1 term, which is soft thresholding of the dual point."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from rrmd_jax.kernels.vectors import cast


def shrink(p: Array, kink: ArrayLike, threshold: ArrayLike) -> Array:
    """Move p towards `kink` by at most `threshold`."""
    kink, threshold = cast(kink, p), cast(threshold, p)
    if jnp.iscomplexobj(p):
        stays = (jnp.abs(p - kink) <= threshold) & (threshold > 0)
        return jnp.where(stays, kink, p - threshold * _phase(p - kink))
    return jnp.clip(kink, p - threshold, p + threshold)


def direction(p: Array, kink: ArrayLike, grad: Array, step: ArrayLike, l1: ArrayLike) -> Array:
    """(shrink(p − step·grad, kink, step·l1) − p)/step, without that subtraction."""
    kink, step, l1 = cast(kink, p), cast(step, p), cast(l1, p)
    if jnp.iscomplexobj(p):
        target = p - kink - step * grad
        stays = jnp.abs(target) < step * l1
        return jnp.where(stays, (kink - p) / step, -grad - l1 * _phase(target))
    reachable = jnp.isfinite(kink)
    to_kink = jnp.where(reachable, (jnp.where(reachable, kink, 0) - p) / step, kink)
    return jnp.clip(to_kink, -grad - l1, -grad + l1)


def _phase(z: Array) -> Array:
    return z * (1 / jnp.abs(jnp.where(z == 0, 1, z)))
