"""The small problem that the tests of solvers and drivers share."""

import jax
import jax.numpy as jnp
import numpy as np

import rrmd_jax as rr


def loss(x, row):
    a, b = row
    residual = a @ x - b
    return jnp.real(residual * jnp.conj(residual)) / 2


def instance(dtype=np.float32, n=10, seed=0):
    """A, b, and a start that lies in the domain of every basic kernel."""
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(n, 3)), rng.normal(size=n)
    return A.astype(dtype), b.astype(dtype), np.array([0.25, 0.125, 0.625], dtype)


def problem(dtype=np.float32, n=10, seed=0):
    A, b, x0 = instance(dtype, n, seed)
    return rr.FiniteSum(loss, (A, b)), x0


def assert_close(actual, expected, dtype=np.float32):
    """To 200 roundings of numbers of order 1."""
    slack = 200 * np.finfo(dtype).eps
    jax.tree.map(lambda a, e: np.testing.assert_allclose(a, e, slack, slack), actual, expected)


def assert_same_bits(actual, expected):
    jax.tree.map(lambda a, e: np.testing.assert_array_equal(a, e, strict=True), actual, expected)
