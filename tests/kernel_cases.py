"""The one list of kernels that the tests run over."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rrmd_jax import kernels


class Case(NamedTuple):
    """`sample(rng)` draws an interior point, as one float64 or complex128 NumPy array."""

    name: str
    kernel: kernels.Kernel
    sample: Callable[[np.random.Generator], np.ndarray]


def real(rng):
    return rng.normal(size=(2, 3))


def complex_(rng):
    return real(rng) + 1j * real(rng)


def positive(rng):
    return np.exp(real(rng))


def between(lower, upper):
    return lambda rng: lower + (upper - lower) * rng.uniform(0.05, 0.95, (2, 3))


def simplex(rng):
    x = positive(rng)
    return x / x.sum(-1, keepdims=True)


CASES = [
    Case("euclidean", kernels.Euclidean(), real),
    Case("shannon", kernels.Shannon(), positive),
    Case("burg", kernels.Burg(0.5), positive),
    Case("fermi_dirac", kernels.FermiDirac(), between(0, 1)),
    Case("box", kernels.FermiDirac(-1.5, 1.5), between(-1.5, 1.5)),
    Case("cosh", kernels.Cosh(), real),
    Case("quartic", kernels.Power(), real),
    Case("power_rows", kernels.Power(0.5, axis=-1), real),
    Case("power_complex", kernels.Power(3.0), complex_),
    Case("simplex", kernels.Simplex(), simplex),
]
