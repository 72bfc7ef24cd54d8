"""A comparison's tables, for the terminal and as CSV."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rrmd_jax import io
from rrmd_jax.experiments.results import Results, Trials

FILES = ("summary.csv", "curves.csv", "tuning.csv")
_SUMMARY = ("method", "alpha", "cap", "relative_error", "least_error", "greatest_error", "note")
_CURVES = ("method", "alpha", "cap", "seed", "diverged", "passes", "objective", "relative_error")


def write(folder: Path, results: Results) -> None:
    first, *curves = (folder / name for name in FILES)
    io.write_csv(first, _SUMMARY, summary(results))
    for path, trials in zip(curves, (results.runs, results.tuning), strict=True):
        if trials is not None:
            io.write_csv(path, _CURVES, _curves(results, trials))


def text(results: Results) -> str:
    """The summary, and what its errors are measured against."""
    lines = [f"{'method':8}{'alpha':>9}{'cap':>10}{'relative error':>16}   over seeds"]
    for method, alpha, cap, mean, least, greatest, note in summary(results):
        numbers = "" if mean is None else f"{mean:16.2e}   {least:.2e} to {greatest:.2e}"
        lines.append(f"{method:8}{alpha:9.3g}{cap:10.3g}{numbers}   {note}".rstrip())
    scale = "|f*|" if results.scale == abs(results.optimum) else "(f(x0) - f*), since f* is 0"
    lines.append(
        f"The error is (f - f*)/{scale}, with f* = {results.optimum:.10g} "
        f"(certificate {results.certificate:.1e})."
    )
    return "\n".join(map(io.printable, lines))


def summary(results: Results) -> Iterator[tuple]:
    for (method, best, errors), note in zip(results.best_curves(), results.note, strict=True):
        spread = [None if errors is None else f(errors[:, -1]) for f in (np.mean, np.min, np.max)]
        notes = "; ".join(filter(None, (str(note), _rival_note(results.runs, best))))
        yield method, results.runs.alpha[best], results.runs.cap[best], *spread, notes


def _rival_note(trials: Trials, best: int) -> str:
    """Near the limit of stability, one seed can rule out a setting that is far better otherwise."""
    own = (trials.method == trials.method[best])[:, None]
    final = np.ma.array(trials.objective[..., -1], mask=trials.diverged | ~own).mean(axis=1)
    rival = final.argmin()
    if not (lost := trials.diverged[rival].sum()) or not final.count():
        return ""
    return (
        f"alpha = {trials.alpha[rival]:g} with cap = {trials.cap[rival]:g} did better, "
        f"but diverged under {lost} of {len(trials.seed)} seeds"
    )


def _curves(results: Results, trials: Trials) -> Iterator[tuple]:
    for i, j in np.ndindex(trials.diverged.shape):
        setting = (str(trials.method[i]), trials.alpha[i], trials.cap[i])
        objective = trials.objective[i, j]
        for entry in zip(trials.passes[i, j], objective, results.error(objective), strict=True):
            yield *setting, trials.seed[j], int(trials.diverged[i, j]), *entry
