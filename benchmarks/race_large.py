"""The race's instances with tens of thousands of unknowns, which are users' own losses."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import fft, sparse, special
from skimage import data, transform
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.linear_model import LogisticRegression

import rrmd_jax as rr


class LargeInstance(NamedTuple):
    """`value` judges everyone. The peer is `fit` at a tolerance, or L-BFGS-B on `smooth`."""

    arguments: tuple  # of `rr.solve`
    shape: str
    value: Callable[[np.ndarray], float]
    smooth: Callable[[np.ndarray], tuple[float, np.ndarray]] | None = None
    fit: Callable[[float], np.ndarray] | None = None
    floor: Any = 1e-12

    @property
    def x0(self) -> np.ndarray:
        return self.arguments[1].ravel()


def text(documents: int, words: int, C: float) -> LargeInstance:
    """Sixty words a document by Zipf's law, as tf-idf. A twentieth of the words tells the label."""
    rng, shares = np.random.default_rng(1), 1 / np.arange(1, words + 1)
    columns = rng.choice(words, 60 * documents, p=shares / shares.sum()).astype(np.int32)
    rows = np.arange(documents, dtype=np.int32).repeat(60)
    counts = sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), (documents, words))
    A = TfidfTransformer(sublinear_tf=True).fit_transform(counts)
    scores = A @ (15 * rng.normal(size=words) * (rng.random(words) < 0.05))
    signs, l1 = np.sign(scores + rng.logistic(size=documents)), 1 / (C * documents)

    def value(x: np.ndarray) -> float:
        return np.logaddexp(0, -signs * (A @ x)).mean() + l1 * np.abs(x).sum()

    def fit(tol: float) -> np.ndarray:
        options = {"solver": "liblinear", "fit_intercept": False, "random_state": 0}
        with warnings.catch_warnings(action="ignore"):
            return LogisticRegression(l1_ratio=1, C=C, tol=tol, **options).fit(A, signs).coef_[0]

    f = rr.FiniteSum(lambda x, row: jnp.logaddexp(0, -row[1] * (row[0] @ x)), (A, signs))
    arguments = f, np.zeros(words), rr.kernels.Euclidean(), l1
    return LargeInstance(arguments, f"{documents:,} × {words:,}", value, fit=fit)


def deblurring(side: int) -> LargeInstance:
    """Counts of a photograph under a periodic Gaussian blur, with smoothed total variation."""
    weight, background = 0.02, 1.0
    spread = np.exp(-0.5 * (np.fft.fftfreq(side, 1 / side) / 1.5) ** 2)
    response = fft.rfft2(np.outer(spread, spread) / spread.sum() ** 2).real

    def blurred(x: Any, transforms: Any = fft) -> Any:
        return transforms.irfft2(response * transforms.rfft2(x))

    image = 200 * transform.resize(data.camera(), (side, side))
    counts = np.random.default_rng(1).poisson(blurred(image) + background).astype(float)
    constant = float(np.sum(special.xlogy(counts, counts) - counts))

    def loss(x: Array, counts: Array) -> Array:
        means = blurred(x, jnp.fft) + background
        lengths = jnp.sqrt(sum((jnp.roll(x, -1, axis) - x) ** 2 for axis in (0, 1)) + 1)
        return constant + jnp.sum(means - counts * jnp.log(means) + weight * lengths)

    def smooth(flat: np.ndarray) -> tuple[float, np.ndarray]:
        x = flat.reshape(side, side)
        means, steps = blurred(x) + background, [np.roll(x, -1, axis) - x for axis in (0, 1)]
        lengths, grad = np.sqrt(steps[0] ** 2 + steps[1] ** 2 + 1), blurred(1 - counts / means)
        for axis, step in enumerate(steps):
            pull = weight * step / lengths
            grad += np.roll(pull, 1, axis) - pull
        return constant + np.sum(means - counts * np.log(means) + weight * lengths), grad.ravel()

    start = np.full((side, side), counts.mean())
    arguments = rr.FiniteSum(loss, counts[None]), start, rr.kernels.Shannon()
    return LargeInstance(arguments, f"{side} × {side} pixels", lambda x: smooth(x)[0], smooth)


def large_instances(tiny: bool) -> Iterator[tuple[str, Callable[[], LargeInstance]]]:
    size = (200, 20) if tiny else (20_000, 50_000)
    yield "ℓ1 logistic, C = 1", lambda: text(*size, C=1)
    if not tiny:
        yield "ℓ1 logistic, C = 10", lambda: text(*size, C=10)
    yield "deblurring", lambda: deblurring(4 if tiny else 256)
