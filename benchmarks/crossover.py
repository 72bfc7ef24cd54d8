"""Time and passes to an accuracy, beside L-BFGS-B and EM: python benchmarks/crossover.py"""

import argparse
import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import measuring
import numpy as np
import threadpoolctl
from scipy import optimize, special

import rrmd_jax as rr

TARGETS = (1e-2, 1e-4, 1e-6)
MOST_PASSES = 200


class Reached(NamedTuple):
    x: np.ndarray
    passes: int
    seconds: float
    tuning: float = 0.0


def lbfgs(A: np.ndarray, b: np.ndarray, x0: np.ndarray, serial: str) -> list[Reached]:
    """In float64, which its line search needs. Every point that it evaluates counts.

    NumPy and SciPy each bring a BLAS, whose threads fight over the cores. Those with `serial` in
    their path get one thread.
    """
    pools = threadpoolctl.ThreadpoolController()
    pools = pools.select(filepath=[p["filepath"] for p in pools.info() if serial in p["filepath"]])
    A, b, path = A.astype(float), b.astype(float), []
    constant = np.mean(special.xlogy(b, b) - b)

    def value_and_grad(x: np.ndarray) -> tuple[float, np.ndarray]:
        mean = A @ x
        value, grad = np.mean(mean - b * np.log(mean)) + constant, (1 - b / mean) @ A / len(b)
        path.append(Reached(x.copy(), len(path) + 1, time.perf_counter() - began))
        return value, grad

    options = {"ftol": 1e-11, "gtol": 0, "maxfun": MOST_PASSES}
    bounds = optimize.Bounds(1e-12, np.inf)
    with pools.limit(limits=1):
        began = time.perf_counter()
        optimize.minimize(
            value_and_grad, x0, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
    return path


def subsets_em(
    A: np.ndarray, b: np.ndarray, x0: np.ndarray, subsets: int, epochs: int
) -> list[Reached]:
    began, x, path = time.perf_counter(), x0, []
    parts = list(zip(np.array_split(A, subsets), np.array_split(b, subsets), strict=True))
    sums = [np.ones(len(rows), A.dtype) @ rows for rows, _ in parts]
    for epoch in range(epochs):
        for (rows, counts), total in zip(parts, sums, strict=True):
            x = x * ((counts / (rows @ x)) @ rows / total)
        path.append(Reached(x, epoch + 1, time.perf_counter() - began))
    return path


def library(problem: rr.problems.Problem, reduced: bool, most: int) -> Iterator[Reached]:
    """A fresh `tune` and `minimize` for each budget of epochs, timed after they have compiled."""
    f, x0, key = problem.objective, problem.x0, jax.random.key(0)
    solver = rr.Solver(problem.kernel, batch_size=128, momentum=0.9, variance_reduction=reduced)
    rr.tune(f, x0, solver, epochs=1, key=key)
    for epochs in (2**power for power in range(int(math.log2(most / (1 + 2 * reduced))) + 1)):
        began = time.perf_counter()
        tuned = rr.tune(f, x0, solver, epochs=epochs, key=key)
        tuning = time.perf_counter() - began
        run = functools.partial(
            rr.minimize, f, x0, tuned, epochs=epochs, key=key, record_every=epochs
        )
        found = run()
        seconds = min(measuring.seconds(run) for _ in range(3))
        yield Reached(np.asarray(found.params), int(found.history.passes[-1]), seconds, tuning)


def cells(paths: list, error: Callable[[np.ndarray], float]) -> list[str]:
    """For each target, the quickest of the paths to reach it."""
    best: dict[float, Reached] = {}
    least = math.inf
    for path in paths:
        for point in path:
            least = min(least, found := error(point.x))
            for target in TARGETS:
                if found <= target and (target not in best or point.seconds < best[target].seconds):
                    best[target] = point
            if found <= TARGETS[-1]:
                break

    def text(point: Reached) -> str:
        tuning = f" (+ {1e3 * point.tuning:,.0f})" if point.tuning else ""
        return f"{1e3 * point.seconds:,.1f}{tuning} ms; {point.passes}"

    return [text(best[t]) if t in best else f"ends at {least:.0e}" for t in TARGETS]


def compare(rows: int, unknowns: int, most: int) -> list[list[str]]:
    A, b, _ = rr.problems.poisson_data(unknowns=unknowns, rows=rows)
    problem = rr.problems.poisson(A, b)
    x0, optimum = np.asarray(problem.x0), rr.problems.reference(problem).objective
    wide = A.astype(float)

    def error(x: np.ndarray) -> float:
        return float(np.mean(special.kl_div(b, wide @ x))) / optimum - 1

    paths = {
        "L-BFGS-B": [lbfgs(A, b, x0, serial) for serial in ("scipy.libs", "") for _ in range(2)],
        "ordered-subsets EM": [
            subsets_em(A, b, x0, max(1, rows // size), most) for size in (32, 128, 512, 2048)
        ],
        "rrmd_jax": [library(problem, False, most)],
        "rrmd_jax, variance reduced": [library(problem, True, most)],
    }
    return [[f"{rows:,}", name, *cells(found, error)] for name, found in paths.items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[5000, 100_000, 1_000_000])
    parser.add_argument("--unknowns", type=int, default=100)
    parser.add_argument("--passes", type=int, default=MOST_PASSES, help="fewer for large n")
    args = parser.parse_args()
    print(measuring.machine(), end="\n\n")
    table = []
    for rows in args.rows:
        table += compare(rows, args.unknowns, min(args.passes, max(24, 10**7 // rows)))
    measuring.print_table(["n", "method", *(f"to {target:.0e}" for target in TARGETS)], table)


if __name__ == "__main__":
    main()
