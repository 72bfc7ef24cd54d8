"""The random instances of the paper's experiments.

They are drawn with NumPy and rounded to float32, so that a seed gives the same numbers on every
device and in both precisions.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import ArrayLike

from rrmd_jax._util import checks, precision
from rrmd_jax.problems import inputs

_BLOCK_ENTRIES = 1 << 18


def phase_retrieval_data(
    signal: ArrayLike, *, rows: int | None = None, noise_variance: float = 0.1, seed: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Noisy magnitudes of a signal: a ~ N(0, I) and b = |⟨a, x⟩| + N(0, noise_variance).

    Args:
        signal: The true x, such as an image with pixels in [0, 1]. It is flattened.
        rows: n. The default is six times the signal's size.
        noise_variance: The variance of the noise.
        seed: The seed of A and of the noise.

    Returns:
        A, b and the flattened signal, as float32 NumPy arrays.

    Examples:
        >>> import numpy as np, rrmd_jax as rr
        >>> A, b, truth = rr.problems.phase_retrieval_data(np.eye(4), seed=0)
        >>> A.shape, b.shape, truth.shape
        ((96, 16), (96,), (16,))
    """
    truth = precision.fit("signal", inputs.numbers("signal", signal), np.float32).ravel()
    size = checks.count("The size of signal", truth.size)
    rows = 6 * size if rows is None else checks.count("rows", rows)
    deviation = checks.number("noise_variance", noise_variance, zero=True) ** 0.5
    entries, noise = _generators(seed, 2)
    A, clean = _measure(lambda shape: entries.standard_normal(shape, np.float32), rows, truth)
    return A, (np.abs(clean) + deviation * noise.standard_normal(rows)).astype(np.float32), truth


def poisson_data(
    *, unknowns: int, rows: int, seed: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Counts b ~ Poisson⟨a, x⟩, with x uniform in [0, 10] and each entry of a drawn as |t₅|.

    Args:
        unknowns: d.
        rows: n.
        seed: The seed of A, x and the counts.

    Returns:
        A, b and the true x, as float32 NumPy arrays.

    Examples:
        >>> import rrmd_jax as rr
        >>> A, b, truth = rr.problems.poisson_data(unknowns=50, rows=1000, seed=0)
        >>> A.shape, b.shape, truth.shape
        ((1000, 50), (1000,), (50,))
    """
    unknowns, rows = checks.count("unknowns", unknowns), checks.count("rows", rows)
    entries, signal, noise = _generators(seed, 3)
    truth = signal.uniform(0, 10, unknowns).astype(np.float32)
    A, means = _measure(lambda shape: np.abs(entries.standard_t(5, shape)), rows, truth)
    return A, noise.poisson(means).astype(np.float32), truth


def _generators(seed: int, count: int) -> list[np.random.Generator]:
    return np.random.Generator(np.random.PCG64(checks.count("seed", seed, least=0))).spawn(count)


def _measure(draw: Callable, rows: int, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A in float32 and A·truth in float64, a block of rows at a time."""
    A, products = np.empty((rows, truth.size), np.float32), np.empty(rows)
    step, wide = max(1, _BLOCK_ENTRIES // truth.size), truth.astype(np.float64)
    for start in range(0, rows, step):
        block = A[start : start + step]
        block[:] = draw(block.shape)
        # Not BLAS, whose order of summation depends on the processor.
        products[start : start + step] = (block * wide).sum(axis=1)
    return A, products
