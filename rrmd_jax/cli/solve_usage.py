"""The problems that can be posed in files, and what each takes. `--help` imports this."""

from collections.abc import Collection, Sequence
from typing import NamedTuple


class Usage(NamedTuple):
    files: str
    summary: str
    options: tuple[str, ...] = ()


PROBLEMS = {
    "poisson": Usage(
        "A y", "x >= 0 from counts y ~ Poisson(Ax)", ("background", "form", "weights")
    ),
    "portfolio": Usage(
        "R",
        "the best constant portfolio for price relatives R",
        ("prices", "returns", "oldest_first", "newest_first", "weights"),
    ),
    "mixture": Usage("L [w]", "mixture proportions for likelihoods L, with row weights w"),
    "logistic": Usage(
        "A [y]",
        "logistic regression; a LIBSVM file holds y",
        ("l2", "intercept", "positive", "weights"),
    ),
    "phase_retrieval": Usage("A b", "x from magnitudes b = |Ax|", ("weights",)),
    "d_optimal": Usage("A", "the D-optimal design over the rows of A"),
}


def own_name(spelling: str) -> str:
    """The key of `PROBLEMS` that a user means."""
    name = spelling.lower().replace("-", "_")
    name = "d_optimal" if name in ("design", "d_optimal_design") else name
    if name not in PROBLEMS:
        raise ValueError(f"There is no problem {spelling!r}. Choose from {', '.join(PROBLEMS)}.")
    return name


def check(name: str, files: Sequence[str], options: Collection[str]) -> None:
    """Refuse files and options that the problem does not take."""
    usage = PROBLEMS[name]
    most = len(usage.files.split())
    if not most - usage.files.count("[") <= len(files) <= most:
        raise ValueError(f"{name} takes the files {usage.files}, but got {len(files)}.")
    for option in options:
        if option not in usage.options:
            raise ValueError(f"{_flag(option)} is not an option of {name}. Leave it out.")
        if option.endswith("_first") and "prices" not in options:
            raise ValueError(f"{_flag(option)} gives the order of prices. Pass --prices too.")
    for pair in (("prices", "returns"), ("oldest_first", "newest_first")):
        if all(option in options for option in pair):
            raise ValueError(f"{' and '.join(map(_flag, pair))} contradict each other. Pass one.")


def _flag(option: str) -> str:
    return f"--{option.replace('_', '-')}"
