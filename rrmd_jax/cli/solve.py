"""The command `rrmd solve PROBLEM FILE...`: its arguments, and the order of its work."""

import argparse
import math
import sys
import warnings
from pathlib import Path

import jax

from rrmd_jax import problems
from rrmd_jax.backend import platform
from rrmd_jax.cli.solve_usage import PROBLEMS, own_name


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    lines = [f"  {f'{name} {one.files}':<22}{one.summary}" for name, one in PROBLEMS.items()]
    parser.epilog = "\n".join(["problems and their files:", *lines])
    add = parser.add_argument
    add("problem", metavar="PROBLEM", help="one of those listed below")
    add(
        "files",
        metavar="FILE",
        nargs="+",
        help="CSV or other text, .xlsx, Parquet, .npy, .npz, .mat, HDF5, Matrix Market, LIBSVM or "
        "an image, compressed or not; FILE:NAME picks a variable, a sheet or columns, and "
        "FILE:-NAME leaves a column out",
    )
    add("--json", action="store_true", help="print one JSON object, and all else on stderr")
    add("--out", metavar="FILE", type=Path, help="save the answer as .csv, .json or .npy")
    add("--overwrite", action="store_true", help="let --out replace a file")
    add("--passes", metavar="N", type=int, help="the budget (default 10000; less for large data)")
    add("--tol", type=float, default=1e-9, help="the relative certificate to reach (default 1e-9)")
    add("--start", metavar="FILE", help="begin at this x, such as an earlier --out")
    add("--prices", action="store_true", help="portfolio: the file holds prices, not relatives")
    add("--returns", action="store_true", help="portfolio: the file holds returns, such as 0.05")
    add("--oldest-first", action="store_true", help="with --prices: time runs down the rows")
    add("--newest-first", action="store_true", help="with --prices: time runs up the rows")
    add("--background", metavar="R", help="poisson: known mean counts, as a number or a file")
    add("--form", choices=("likelihood", "printed"), help="poisson: which way the divergence goes")
    add("--weights", metavar="FILE", help="how often each row counts; not for mixture or d_optimal")
    add("--l2", type=float, help="logistic: the weight of the penalty (default 1/rows)")
    add("--intercept", action="store_true", help="logistic: fit a constant too")
    add("--positive", metavar="LABEL", help="logistic: the label that a positive score stands for")


def main(args: argparse.Namespace) -> int:
    """Solve the problem. The exit status is 0 whenever there is an answer, certified or not."""
    name = own_name(args.problem)
    for option, least in (("passes", 1), ("tol", 0), ("l2", 0)):
        value = getattr(args, option)
        if value is not None and not least <= value < math.inf:
            raise ValueError(f"--{option} must be finite and at least {least}, got {value}.")

    # Late, so that the other commands do not wait for the readers of file formats.
    from rrmd_jax.cli import solve_files, solve_report

    if args.out is not None:
        solve_report.check_destination(args.out, overwrite=args.overwrite)
    aside = sys.stderr if args.json else sys.stdout
    options = {option: getattr(args, option) for one in PROBLEMS.values() for option in one.options}
    with jax.enable_x64(platform.has_float64()):
        posed = solve_files.load(name, args.files, **options)
        print(*(table.describe() for table in posed.tables), sep="\n", file=aside, flush=True)
        x0 = None if args.start is None else solve_files.load_start(args.start, posed)
        with warnings.catch_warnings(record=True) as caveats:
            warnings.simplefilter("always", RuntimeWarning)
            answer = problems.solve(
                posed.problem, tol=args.tol, passes=args.passes, progress=sys.stderr.isatty(), x0=x0
            )
    report = solve_report.Report(name, posed, answer)
    try:
        # First, since a print waits for its reader, and the command may be killed meanwhile.
        if args.out is not None:
            report.save(args.out)
    finally:  # An answer that cannot be saved is at least shown.
        print(report.as_json() if args.json else report.as_text(), flush=True)
        for caveat in caveats:
            print(str(caveat.message).replace("Give l2", "Give --l2"), file=aside)
    if args.out is not None:
        print(f"Saved to {solve_report.printable(args.out)}.", file=aside)
    return 0
