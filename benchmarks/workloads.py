"""The benchmarks' problems, written as a user would write them for JAX and for NumPy."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import rrmd_jax as rr


class Workload(NamedTuple):
    """f_i(x) = term(⟨a_i, x⟩, b_i). The NumPy functions take one point, or one in each row."""

    A: np.ndarray
    b: np.ndarray
    x0: np.ndarray
    step: float  # for a batch of 128
    kernel: rr.kernels.Kernel
    loss: Callable[[Array, tuple[Array, Array]], Array]
    slope: Callable  # of the term
    mirror: Callable  # both take the array module first, so the JAX peers use them too
    inverse: Callable

    def objective(self) -> rr.FiniteSum:
        return rr.FiniteSum(self.loss, (self.A, self.b))


def magnitude_loss(x: Array, row: tuple[Array, Array]) -> Array:
    a, b = row
    return ((a @ x) ** 2 - b**2) ** 2


def count_loss(x: Array, row: tuple[Array, Array]) -> Array:
    a, b = row
    mean = a @ x
    return mean - b + b * jnp.log(b / mean)


def phase_retrieval(rows: int, unknowns: int) -> Workload:
    truth, x0 = np.random.default_rng(0).random((2, unknowns), np.float32)
    A, b, _ = rr.problems.phase_retrieval_data(truth, rows=rows)

    def inverse(xp: ModuleType, p: Array) -> Array:
        norm = xp.sqrt((p * p).sum(-1, keepdims=True))
        return p * (2 / 3**0.5 * xp.sinh(xp.arcsinh(1.5 * 3**0.5 * norm) / 3) / norm)

    return Workload(
        *(A, b, x0, 2e-4, rr.kernels.Power(2.0), magnitude_loss),
        slope=lambda z, b: 4 * z * (z * z - b * b),
        mirror=lambda xp, x: (1 + (x * x).sum(-1, keepdims=True)) * x,
        inverse=inverse,
    )


def poisson(rows: int, unknowns: int) -> Workload:
    A, b, _ = rr.problems.poisson_data(unknowns=unknowns, rows=rows)
    return Workload(
        *(A, b, np.ones(unknowns, np.float32), 1.0, rr.kernels.Burg(1.0), count_loss),
        slope=lambda z, b: 1 - b / z,
        mirror=lambda xp, x: x - 1 / x,
        inverse=lambda xp, p: (p + xp.sqrt(p * p + 4)) / 2,
    )
