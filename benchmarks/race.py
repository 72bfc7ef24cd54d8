"""`solve` beside L-BFGS-B, EM and scikit-learn, to a relative error of 1e-6 in float64.

    python benchmarks/race.py [NAME ...]

Everyone starts from the problem's x0, and is given the least budget that is enough.
"""

import argparse
import functools
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import measuring
import numpy as np
import threadpoolctl
from race_instances import Instance, instances
from race_large import LargeInstance, large_instances
from scipy import optimize
from sklearn.linear_model import LogisticRegression

import rrmd_jax as rr

TARGET = 1e-6
MOST_PASSES, MOST_SECONDS = 3000, 10.0


class Entry(NamedTuple):
    """A run that ends at the target, or else where its passes or its seconds gave out."""

    run: Callable[[], object]
    passes: int | None
    reached: bool


class _Done(Exception):
    pass


def lbfgsb(instance: Instance, see: Callable[[np.ndarray], None]) -> None:
    def smooth(x: np.ndarray) -> tuple[float, np.ndarray]:
        found = instance.smooth(x)
        see(x)
        return found

    x0 = np.array(instance.x0)
    bounds = optimize.Bounds(np.broadcast_to(instance.floor, x0.shape), np.inf)
    limits = {"ftol": 0, "gtol": 0, "maxfun": MOST_PASSES, "maxiter": MOST_PASSES}
    with _scipys_blas().limit(limits=1):
        optimize.minimize(smooth, x0, method="L-BFGS-B", jac=True, bounds=bounds, options=limits)


@functools.cache
def _scipys_blas() -> threadpoolctl.ThreadpoolController:
    """Its threads would compete with those of NumPy's, which does the work."""
    pools = threadpoolctl.ThreadpoolController()
    return pools.select(
        filepath=[p["filepath"] for p in pools.info() if "scipy.libs" in p["filepath"]]
    )


def em(instance: Instance, see: Callable[[np.ndarray], None]) -> None:
    x = np.array(instance.x0)
    for _ in range(MOST_PASSES):
        see(x := instance.em_step(x))


def iterative(method: Callable, instance: Instance, enough: float) -> Entry:
    """A method that shows each of its points. The timed run stops by the count, and judges none."""
    path, began = [], time.perf_counter()

    def until(is_last: Callable[[np.ndarray], bool]) -> None:
        def see(x: np.ndarray) -> None:
            if is_last(x):
                raise _Done

        try:
            method(instance, see)
        except _Done:
            return

    def judge(x: np.ndarray) -> bool:
        path.append(instance.value(x))
        return path[-1] <= enough or time.perf_counter() - began > MOST_SECONDS

    def run() -> None:
        left = iter(range(len(path) - 1, -MOST_PASSES, -1))
        until(lambda _: next(left) == 0)

    until(judge)
    return Entry(run, len(path), path[-1] <= enough)


def scikit_learn(instance: Instance, enough: float) -> Entry:
    """The quicker of its two Newton solvers, with the fewest iterations that are enough."""

    def fit(solver: str, steps: int) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):
            model = LogisticRegression(solver=solver, max_iter=steps, tol=0, fit_intercept=False)
            return model.fit(*instance.classes).coef_[0]

    entries = []
    for solver in ("newton-cholesky", "newton-cg"):
        steps = next((k for k in range(1, 40) if instance.value(fit(solver, k)) <= enough), None)
        entries.append(Entry(functools.partial(fit, solver, steps or 40), None, steps is not None))
    return min(entries, key=lambda entry: (not entry.reached, measuring.seconds(entry.run)))


def ours(instance: Instance, enough: float) -> Entry:
    def run(passes: int) -> np.ndarray:
        return rr.problems.solve(instance.problem, passes=passes).x

    passes = 2
    while not (reached := instance.value(run(passes)) <= enough) and passes < MOST_PASSES:
        passes += 1 + passes // 8
    return Entry(functools.partial(run, passes), passes, reached)


def race(instance: Instance, rounds: int) -> list[str]:
    jax.clear_caches()
    first_call = measuring.seconds(lambda: rr.problems.solve(instance.problem, passes=2))
    best = instance.value(rr.problems.solve(instance.problem, passes=MOST_PASSES).x)
    enough = best + TARGET * abs(best)
    entries = {"solve": ours(instance, enough), "L-BFGS-B": iterative(lbfgsb, instance, enough)}
    if instance.em_step is not None:
        entries["EM"] = iterative(em, instance, enough)
    if instance.classes is not None:
        entries["scikit-learn"] = scikit_learn(instance, enough)
    times = measuring.interleaved({name: entry.run for name, entry in entries.items()}, rounds)

    def cell(name: str) -> str:
        if name not in entries:
            return ""
        _, passes, reached = entries[name]
        more = "" if reached else "> "
        return f"{more}{1e3 * times[name]:,.1f}" + (f" ({passes})" if passes else "")

    ratio = f"{'' if entries['L-BFGS-B'].reached else '> '}{times['L-BFGS-B'] / times['solve']:.1f}"
    cold = f"{first_call + times['solve']:.1f}"
    return [cell("solve"), cell("L-BFGS-B"), ratio, cell("EM"), cell("scikit-learn"), cold]


def large_race(instance: LargeInstance, rounds: int) -> list[str]:
    """`solve` gets the passes at which an earlier run first showed its callback the target."""
    jax.clear_caches()
    seen = []
    rr.solve(*instance.arguments, callback=lambda sol: seen.append(sol.history))
    enough = (best := seen[-1].objective[-1]) + TARGET * abs(best)
    passes = next(int(history.passes[-1]) for history in seen if history.objective[-1] <= enough)

    def run() -> np.ndarray:
        return np.asarray(rr.solve(*instance.arguments, passes=passes).params)

    while instance.value(run()) > enough and passes < MOST_PASSES:
        passes += 1
    if instance.fit is None:
        name, peer = "L-BFGS-B", iterative(lbfgsb, instance, enough)
    else:
        tols = (10 ** -(k / 2) for k in range(2, 20))
        tol = next(tol for tol in tols if instance.value(instance.fit(tol)) <= enough)
        name, peer = "liblinear", Entry(functools.partial(instance.fit, tol), None, True)
    times = measuring.interleaved({"solve": run, name: peer.run}, rounds)
    theirs = f"{'' if peer.reached else '> '}{1e3 * times[name]:,.0f}"
    theirs += f" ({peer.passes})" if peer.passes else ""
    ratio = f"{times['solve'] / times[name]:.2f}"
    return [f"{1e3 * times['solve']:,.0f} ({passes})", name, theirs, ratio]


def many_fits(count: int, rounds: int) -> list[list[str]]:
    """Poisson fits of 5 non-negative unknowns to 50 rows each."""
    rng = np.random.default_rng(1)
    A = rng.random((count, 50, 5))
    b = rng.poisson(np.einsum("kij,kj->ki", A, 10 * rng.random((count, 5)) ** 3) + 1).astype(float)

    def loss(x: jax.Array, row: tuple) -> jax.Array:
        return row[0] @ x - row[1] * jnp.log(row[0] @ x)

    @jax.jit
    @jax.vmap
    def together(A: jax.Array, b: jax.Array) -> jax.Array:
        return rr.solve(rr.FiniteSum(loss, (A, b)), jnp.ones(5), rr.kernels.Shannon()).params

    def smooth(x: np.ndarray, A: np.ndarray, b: np.ndarray) -> tuple[float, np.ndarray]:
        means = A @ x
        return np.mean(means - b * np.log(means)), (1 - b / means) @ A / len(b)

    def one_by_one() -> np.ndarray:
        options = {"method": "L-BFGS-B", "jac": True, "bounds": optimize.Bounds(1e-12, np.inf)}
        with _scipys_blas().limit(limits=1):
            fits = [
                optimize.minimize(smooth, np.ones(5), one, **options)
                for one in zip(A, b, strict=True)
            ]
        return np.array([fit.x for fit in fits])

    runs = {"`solve` under `vmap`": lambda: together(A, b), "a loop of L-BFGS-B": one_by_one}
    values = {
        name: np.array([smooth(*one)[0] for one in zip(np.asarray(run()), A, b, strict=True)])
        for name, run in runs.items()
    }
    best, times = np.minimum(*values.values()), measuring.interleaved(runs, rounds)
    return [
        [name, f"{1e3 * times[name]:.0f}", f"{np.max(values[name] - best):.0e}"] for name in runs
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="instances, 'large' or 'many'; the default is all")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--tiny", action="store_true", help="only see that it runs")
    args = parser.parse_args()
    print(measuring.machine(), end="\n\n")
    with jax.enable_x64(True):
        table = []
        for name, build in instances(args.tiny):
            if name in (args.names or [name]):
                instance = build()
                shape = " × ".join(f"{size:,}" for size in instance.shape)
                table.append([name, shape, *race(instance, args.rounds)])
        peers = ["`solve`", "L-BFGS-B", "speed-up", "EM", "scikit-learn"]
        measuring.print_table(["instance", "shape", *peers, "cold call, s"], table)
        table = []
        for name, build in large_instances(args.tiny):
            if "large" in (args.names or ["large"]):
                large = build()
                table.append([name, large.shape, *large_race(large, args.rounds)])
        measuring.print_table(["instance", "shape", "`solve`", "peer", "its time", "ratio"], table)
        if "many" in (args.names or ["many"]):
            count = 10 if args.tiny else 1000
            header = [f"{count} small fits", "ms", "greatest excess of f"]
            measuring.print_table(header, many_fits(count, args.rounds))


if __name__ == "__main__":
    main()
