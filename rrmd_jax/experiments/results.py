"""What a comparison found, as NumPy arrays. Their names are part of the result folder's format."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int


class Trials(NamedTuple):
    """Every setting under every seed."""

    method: np.ndarray
    alpha: Float[np.ndarray, " setting"]
    cap: Float[np.ndarray, " setting"]
    seed: Int[np.ndarray, " seed"]
    passes: Int[np.ndarray, "setting seed entry"]
    objective: Float[np.ndarray, "setting seed entry"]
    diverged: Bool[np.ndarray, "setting seed"]

    def best(self, method: str, *, margin: bool = False) -> int:
        """The setting with the least mean final objective, among those that never diverged.

        With a `margin`, the next larger cap must not have diverged either, where that leaves a
        choice: a setting on the brink under these seeds may be over it under others.
        """
        (own,) = np.nonzero(self.method == method)
        failed = self.diverged[own].sum(axis=1) > 0
        # Settings come cap by cap, from the least.
        alphas = len(set(self.alpha[own]))
        risky = margin & np.append(failed[alphas:], np.zeros(alphas, bool))
        return int(own[np.lexsort((self.objective[own, :, -1].mean(axis=1), risky, failed))[0]])


class Results(NamedTuple):
    """The runs to report, the runs that chose their steps (if others did), and the yardstick."""

    runs: Trials
    tuning: Trials | None
    method: np.ndarray
    note: np.ndarray  # for each method
    solution: np.ndarray  # for each method, under the first seed
    truth: np.ndarray | None
    optimum: float
    certificate: float
    scale: float  # what the error is relative to

    def error(self, objective: np.ndarray) -> np.ndarray:
        return (objective - self.optimum) / self.scale

    def best_curves(self) -> Iterator[tuple[str, int, Float[np.ndarray, "seed entry"] | None]]:
        """Each method, its best setting, and the errors there, or None if that diverged too."""
        for method in self.method.tolist():
            best = self.runs.best(method)
            failed = self.runs.diverged[best].any()
            yield method, best, None if failed else self.error(self.runs.objective[best])
