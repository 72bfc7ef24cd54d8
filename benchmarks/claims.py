"""The paper's claims against saved results: python benchmarks/claims.py results/paper"""

import argparse
import re
from pathlib import Path

import measuring
import numpy as np
from scipy import stats

from rrmd_jax.cli.config import METHODS
from rrmd_jax.experiments import folder, tables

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
    if np.isinf(first).any() or np.isinf(second).any():
        return FAILS if np.isinf(first).any() else HOLDS
    test = stats.ttest_ind(np.log(first), np.log(second), equal_var=False)
    return UNCLEAR if not test.pvalue < 0.05 else HOLDS if test.statistic < 0 else FAILS


def verdict(errors: dict[str, np.ndarray], pairs: list[tuple[str, str]]) -> str:
    found = {beats(errors[first], errors[second]) for first, second in pairs}
    return next(word for word in (FAILS, UNCLEAR, HOLDS) if word in found)


def spread(errors: np.ndarray) -> str:
    if np.isinf(errors).any():
        return "diverged"
    return f"{errors.mean():.2e} ± {errors.std(ddof=1) / errors.mean():.0%}".replace("e-0", "e-")


def report(results: Path) -> None:
    members = [manifest.parent for manifest in results.glob(f"*/{folder.MANIFEST}")]
    instances, notes = {}, []
    for member in sorted(
        members, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(9), path.name)
    ):
        name, saved = member.name.split("_")[-1], folder.read(member)
        instances[name] = {
            method: np.array([np.inf]) if curves is None else curves[:, -1]
            for method, _, curves in saved.best_curves()
        }
        notes += [f"{name}, {row[0]}: {row[-1]}" for row in tables.summary(saved) if row[-1]]
    print(f"{results.name}: the mean final error ± the standard deviation over seeds\n")
    rows = [[name, *map(spread, errors.values())] for name, errors in instances.items()]
    measuring.print_table(["instance", *METHODS], rows)
    rows = [
        [claim, *(verdict(e, pairs) for e in instances.values())] for claim, pairs in CLAIMS.items()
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
