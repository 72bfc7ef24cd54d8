"""A nonconvex problem with known constants, and the theory's quantities for it in plain NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy_reference import MAPS

from rrmd_jax import FiniteSum, kernels

_RNG = np.random.default_rng(0)
A = _RNG.normal(size=(4, 2))
A /= np.linalg.norm(A, axis=1, keepdims=True)
B = _RNG.normal(size=4)
X0 = np.array([0.75, 0.5])


def wave(x, row):
    a, b = row
    return jnp.cos(jnp.sum(a * x) - b)


def waves():
    """Rows have unit length, so that G = 1 and ‖∇²f_i‖ ≤ 1."""
    return FiniteSum(wave, (A, B))


def value(x):
    return np.cos(A @ x - B).mean()


def gradients(x):
    return -np.sin(A @ x - B)[:, None] * A


class Geometry(NamedTuple):
    """`extremes(p, radius)` gives μ_j and L_j on a dual ball, once for each coordinate."""

    kernel: kernels.Kernel
    h: Callable
    mirror: Callable
    inverse: Callable
    extremes: Callable
    blocks: int

    def divergence(self, x, y):
        return self.h(x) - self.h(y) - self.mirror(y) @ (x - y)


def _quartic_extremes(p, radius):
    duals = np.maximum(np.linalg.norm(p) + np.array([-radius, radius]), 0)
    near, far = (MAPS["quartic"][1](np.array([dual]))[0] for dual in duals)
    return np.full(2, 1 + near**2), np.full(2, 1 + 3 * far**2)


def _cosh_extremes(p, radius):
    return np.hypot(1, np.maximum(np.abs(p) - radius, 0)), np.hypot(1, np.abs(p) + radius)


# Both have ∇²h ⪰ I, so L = μ = 1.
QUARTIC = Geometry(
    kernels.Power(2.0),
    lambda x: (x @ x) ** 2 / 4 + x @ x / 2,
    *MAPS["quartic"],
    _quartic_extremes,
    1,
)
COSH = Geometry(kernels.Cosh(), lambda x: np.cosh(x).sum(), *MAPS["cosh"], _cosh_extremes, 2)
GEOMETRIES = {"one_block": QUARTIC, "two_blocks": COSH}


def inner_iterates(geometry, x, rows, step):
    """y_1 = x, …, y_n+1."""
    path = [x]
    for row in rows:
        path.append(geometry.inverse(geometry.mirror(path[-1]) - step * gradients(path[-1])[row]))
    return path


def stationarity(geometry, x, length):
    ahead = geometry.inverse(geometry.mirror(x) - length * gradients(x).mean(0))
    return geometry.divergence(x, ahead) / length**2
