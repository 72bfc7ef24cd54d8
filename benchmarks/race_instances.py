"""The instances of the race, each with its objective in NumPy and the peers that apply to it."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special
from skimage import data, transform
from sklearn import datasets

import rrmd_jax as rr
from rrmd_jax import io


class Instance(NamedTuple):
    """`smooth` gives L-BFGS-B a value and a gradient above `floor`, and `value` judges everyone."""

    problem: rr.problems.Problem
    shape: tuple[int, int]
    smooth: Callable[[np.ndarray], tuple[float, np.ndarray]]
    floor: Any
    value: Callable[[np.ndarray], float]
    em_step: Callable[[np.ndarray], np.ndarray] | None = None
    classes: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def x0(self) -> np.ndarray:
        return np.asarray(self.problem.x0)


def counts(A: Any, b: np.ndarray) -> Instance:
    A, b = A.astype(float), b.astype(float).ravel()
    problem, totals = rr.problems.poisson(A, b), A.T @ np.ones(len(b))
    constant = np.sum(special.xlogy(b, b) - b)

    def smooth(x: np.ndarray) -> tuple[float, np.ndarray]:
        means = (A @ x).clip(1e-300)
        value = constant + means.sum() - b @ np.log(means)
        return value / len(b), (totals - A.T @ (b / means)) / len(b)

    def em_step(x: np.ndarray) -> np.ndarray:
        return x * (A.T @ (b / (A @ x).clip(1e-300))) / totals.clip(1e-300)

    def value(x: np.ndarray) -> float:
        return float(np.mean(special.kl_div(b, A @ x)))

    return Instance(problem, A.shape, smooth, 1e-12 * np.asarray(problem.x0), value, em_step)


def proportions(table: np.ndarray, weights: np.ndarray | None = None) -> Instance:
    weights = np.ones(len(table)) if weights is None else weights.ravel()
    shares = weights / weights.sum()

    # L-BFGS-B has no simplex. With its known multiplier, the sum comes out as 1 by itself.
    def smooth(x: np.ndarray) -> tuple[float, np.ndarray]:
        mixed = table @ x
        return (x.sum() - 1) - shares @ np.log(mixed), 1 - table.T @ (shares / mixed)

    def value(x: np.ndarray) -> float:
        return -shares @ np.log(table @ x / x.sum())

    def em_step(x: np.ndarray) -> np.ndarray:
        return x * (table.T @ (shares / (table @ x)))

    return Instance(rr.problems.mixture(table, weights), table.shape, smooth, 1e-14, value, em_step)


def two_classes(A: np.ndarray, labels: np.ndarray) -> Instance:
    def smooth(x: np.ndarray) -> tuple[float, np.ndarray]:
        scores = A @ x
        value = np.logaddexp(0, scores).sum() - labels @ scores + x @ x / 2
        return value / len(labels), (A.T @ (special.expit(scores) - labels) + x) / len(labels)

    problem = rr.problems.logistic(A, labels)
    return Instance(problem, A.shape, smooth, -np.inf, lambda x: smooth(x)[0], None, (A, labels))


def magnitudes(unknowns: int) -> Instance:
    signal = np.random.default_rng(1).random(unknowns)
    A, b = (part.astype(float) for part in rr.problems.phase_retrieval_data(signal, seed=1)[:2])

    def smooth(x: np.ndarray) -> tuple[float, np.ndarray]:
        images = A @ x
        misfits = images**2 - b**2
        return misfits @ misfits / len(b), A.T @ (images * misfits) * (4 / len(b))

    return Instance(
        rr.problems.phase_retrieval(A, b), A.shape, smooth, -np.inf, lambda x: smooth(x)[0]
    )


def drawn_counts(rows: int, unknowns: int) -> Instance:
    return counts(*rr.problems.poisson_data(unknowns=unknowns, rows=rows, seed=1)[:2])


def correlated_features(rows: int, unknowns: int) -> Instance:
    """Each feature is 0.98 of the one before, and the rest is its own."""
    rng, steps = np.random.default_rng(1), np.arange(unknowns)
    root = np.linalg.cholesky(0.98 ** np.abs(steps[:, None] - steps))
    A = rng.normal(size=(rows, unknowns)) @ root.T
    scores = A @ rng.normal(size=unknowns) / unknowns**0.5
    return two_classes(A, 1.0 * (rng.logistic(size=rows) < scores))


def deconvolution(rows: int, unknowns: int) -> Instance:
    """The distribution, on a grid, of means that are seen through Gaussian noise."""
    rng = np.random.default_rng(1)
    seen = rng.normal(rng.laplace(size=rows) * (rng.random(rows) < 0.4))
    grid = np.linspace(seen.min(), seen.max(), unknowns)
    return proportions(np.exp(-0.5 * np.subtract.outer(seen, grid) ** 2))


def tomography(side: int) -> Instance:
    """The Shepp-Logan phantom under parallel beams, with each pixel in its nearest detector."""
    image = transform.resize(data.shepp_logan_phantom(), (side, side)).ravel()
    angles = np.linspace(0, np.pi, 3 * side, endpoint=False)[:, None]
    down, across = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    bins = np.rint(across * np.cos(angles) + down * np.sin(angles) + side).astype(int)
    beams = np.unique(bins + 2 * side * np.arange(len(angles))[:, None], return_inverse=True)[1]
    pixels = np.tile(np.arange(side**2), len(angles))
    A = sparse.csr_array((np.ones(pixels.size), (beams.ravel(), pixels)))
    return counts(A, np.random.default_rng(1).poisson(A @ (20 * image)))


def instances(tiny: bool) -> Iterator[tuple[str, Callable[[], Instance]]]:
    """Those on public data come only if `RRMD_DATA` names its folder."""
    if tiny:
        yield "Poisson", lambda: drawn_counts(200, 5)
        yield "logistic", lambda: correlated_features(200, 5)
        return
    if folder := os.environ.get("RRMD_DATA"):

        def read(*names: str) -> list:
            return [io.read_table(Path(folder) / name).values for name in names]

        yield "crabs", lambda: counts(*read("poisson/crabs_rep1_A.csv", "poisson/crabs_rep1_y.csv"))
        yield "DJIA", lambda: proportions(*read("portfolio/djia.csv"))
        yield "NYSE", lambda: proportions(*read("portfolio/nyse_o.csv"))
        yield "tacks", lambda: proportions(*read("mixture/tacks_L.csv", "mixture/tacks_w.csv"))
        yield "3C 273", lambda: counts(*read("poisson/3c273_A.mtx", "poisson/3c273_y.csv"))
    yield "breast cancer", lambda: two_classes(*datasets.load_breast_cancer(return_X_y=True))
    yield "Poisson", lambda: drawn_counts(5000, 100)
    yield "Poisson, tall", lambda: drawn_counts(1_000_000, 100)
    yield "logistic, correlated", lambda: correlated_features(200_000, 200)
    yield "mixture", lambda: deconvolution(100_000, 100)
    yield "Poisson, wide", lambda: drawn_counts(5000, 1000)
    yield "phase retrieval", lambda: magnitudes(2048)
    yield "tomography, sparse", lambda: tomography(64)
