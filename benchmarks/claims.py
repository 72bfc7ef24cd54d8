"""The paper's claims against saved results: python benchmarks/claims.py results/paper"""

import argparse
import re
from pathlib import Path
from typing import NamedTuple

import measuring
import numpy as np
from scipy import stats

from rrmd_jax.cli.config import METHODS
from rrmd_jax.experiments import folder, tables
from rrmd_jax.experiments.results import Results

HOLDS, FAILS, UNCLEAR = "holds", "fails", "unclear"
# Each claim is that, in every pair, the first method ends with the smaller error.
CLAIMS = {
    "RRMD beats IMD": [("RRMD", "IMD")],
    "IMD beats SMD": [("IMD", "SMD")],
    "RRMD is the best plain method": [("RRMD", "IMD"), ("RRMD", "SMD")],
    "momentum helps all three": [(f"{method}-M", method) for method in METHODS[:3]],
    "RRMD-M is the best": [("RRMD-M", method) for method in METHODS[:5]],
}


def beats(first: np.ndarray, second: np.ndarray) -> str:
    """Welch's test at 5% on the logarithms of the seeds' final errors."""
    if np.isinf(first).any() and np.isinf(second).any():
        return UNCLEAR
    if np.isinf(first).any() or np.isinf(second).any():
        return FAILS if np.isinf(first).any() else HOLDS
    if min(len(first), len(second)) < 2:
        return UNCLEAR
    test = stats.ttest_ind(np.log(first), np.log(second), equal_var=False)
    return UNCLEAR if not test.pvalue < 0.05 else HOLDS if test.statistic < 0 else FAILS


def verdict(errors: dict[str, np.ndarray], pairs: list[tuple[str, str]]) -> str:
    found = {beats(errors[first], errors[second]) for first, second in pairs}
    return next(word for word in (FAILS, UNCLEAR, HOLDS) if word in found)


def spread(errors: np.ndarray) -> str:
    if np.isinf(errors).any():
        return "diverged"
    return f"{_short(errors.mean())} ± {errors.std(ddof=1) / errors.mean():.0%}"


def _short(error: float) -> str:
    return f"{error:.2e}".replace("e-0", "e-").replace("e+0", "e")


class Outcome(NamedTuple):
    """A method's final errors, and those of a better setting under the seeds that it survived."""

    reported: np.ndarray
    lenient: np.ndarray
    cell: str


def outcome(saved: Results, best: int, curves: np.ndarray | None) -> Outcome:
    runs, reported = saved.runs, np.array([np.inf]) if curves is None else curves[:, -1]
    if (rival := runs.rival(best)) is None:
        return Outcome(reported, reported, spread(reported))
    lost = runs.diverged[rival]
    lenient = saved.error(runs.objective[rival, ~lost, -1])
    aside = f"{_short(lenient.mean())}; {lost.sum()} of {len(lost)} diverged"
    return Outcome(reported, lenient, f"{spread(reported)} ({aside})")


def verdicts(outcomes: dict[str, Outcome], pairs: list[tuple[str, str]]) -> str:
    strict = verdict({method: one.reported for method, one in outcomes.items()}, pairs)
    lenient = verdict({method: one.lenient for method, one in outcomes.items()}, pairs)
    return strict if lenient == strict else f"{strict} ({lenient})"


def report(results: Path) -> None:
    members = [manifest.parent for manifest in results.glob(f"*/{folder.MANIFEST}")]
    instances, notes = {}, []
    for member in sorted(
        members, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(9), path.name)
    ):
        name, saved = member.name.split("_")[-1], folder.read(member)
        instances[name] = {
            method: outcome(saved, best, curves) for method, best, curves in saved.best_curves()
        }
        notes += [f"{name}, {row[0]}: {row[-1]}" for row in tables.summary(saved) if row[-1]]
    print(f"{results.name}: the mean final error ± the standard deviation over seeds.")
    print("In brackets: the same if diverged seeds are left out, where that changes it.\n")
    rows = [[name, *(one.cell for one in found.values())] for name, found in instances.items()]
    measuring.print_table(["instance", *METHODS], rows)
    rows = [
        [claim, *(verdicts(e, pairs) for e in instances.values())]
        for claim, pairs in CLAIMS.items()
    ]
    measuring.print_table(["claim", *instances], rows)
    print(*notes, sep="\n", end="\n\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, nargs="+", help="what `rrmd run paper` wrote")
    for results in parser.parse_args().results:
        report(results)


if __name__ == "__main__":
    main()
