"""An epoch's time beside the peers', on whatever device JAX finds: python benchmarks/speed.py"""

import argparse
import functools
from collections.abc import Callable

import contenders
import jax
import jax.numpy as jnp
import measuring
import numpy as np
import workloads
from contenders import Job, Run

NUMPY, OURS = "NumPy loop", "rrmd_jax"
SINGLE_PEERS = {
    NUMPY: contenders.numpy_loop,
    "plain scan": contenders.plain_scan,
    "optax loop, scanned": contenders.optax_loop,
    "jaxopt, Python loop": contenders.jaxopt_loop,
    "jaxopt, scanned": contenders.jaxopt_scan,
}


def limits(A: jax.Array) -> tuple[float, float]:
    """The seconds for one read of the data, and the best rate of a matrix product in FLOP/s."""
    side = min(2048, *A.shape)
    square, vector = A[:side, :side], jnp.ones(A.shape[1])
    product = jax.jit(functools.partial(jnp.matmul, precision="highest"))
    runs = {
        "read": lambda: product(A, vector),
        "sum": functools.partial(jax.jit(jnp.sum), A),
        "product": lambda: product(square, square),
    }
    best = {name: min(measuring.seconds(run) for _ in range(10)) for name, run in runs.items()}
    return min(best["read"], best["sum"]), 2 * side**3 / best["product"]


def race(title: str, job: Job, setups: dict[str, Callable[[Job], Run]], rounds: int) -> float:
    """Print one table, and return the library's seconds an epoch."""
    runs, first, reached = {name: setup(job) for name, setup in setups.items()}, {}, {}
    values = jax.jit(jax.vmap(type(job.f).value, (None, 0)))
    for name, run in runs.items():
        with measuring.first_call() as first[name]:
            points = jax.block_until_ready(run())
        by_seed = np.reshape(np.transpose(points), (len(job.work.x0), -1)).T
        reached[name] = np.asarray(values(job.f, by_seed))
    count = len(job.steps) * job.seeds
    times, rows = measuring.interleaved(runs, rounds), []
    start = float(job.f.value(job.work.x0))
    for name in runs:
        ours, theirs = reached[OURS][: len(reached[name])], reached[name]
        # The contenders draw different permutations, so they agree only so far.
        differs = np.max(np.abs(np.log(theirs / ours) / np.log(start / ours)))
        if not differs < 0.02:
            raise SystemExit(f"{name} reached {theirs}, but {OURS} reached {ours} from {start}")
        times[name] *= count / len(theirs)
        rows.append([
            name,
            f"{1e3 * times[name] / job.epochs:.3g}",
            f"{times[name] / times[OURS]:.2f}",
            f"{first[name]['compile']:.1f}",
            f"{first[name]['memory']:.0f}",
            f"{theirs[0]:.4g}",
        ])  # fmt: skip
    print(f"{title}; {job.epochs} epochs, from f = {start:.4g}\n")
    header = ["contender", "ms an epoch", "ratio", "compile, s", "added MB", "f reached"]
    measuring.print_table(header, rows)
    return times[OURS] / job.epochs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", choices=["phase", "poisson"])
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    args = parser.parse_args()
    mesh = measuring.use_every_core()
    print(measuring.machine(), end="\n\n")
    single = {OURS: contenders.library} | SINGLE_PEERS

    if args.only != "poisson":
        work = workloads.phase_retrieval(*((1024, 32) if args.tiny else (24576, 4096)))
        one = Job(work, work.objective(), 128, 10 if args.tiny else 30, (work.step,))
        grid = one._replace(steps=tuple(np.geomspace(work.step, work.step / 10, 14).tolist()))
        in_turn = {
            "NumPy loop, one run after another": lambda _: contenders.numpy_loop(one),
            "NumPy, the grid as one product": lambda _: contenders.numpy_loop(grid),
        }
        spread = {OURS: lambda job: contenders.library(job, mesh), "without a mesh": single[OURS]}
        read, rate = limits(one.f.data[0])
        print(f"One read of the data: {1e3 * read:.3g} ms. Products: {rate / 1e9:.0f} GFLOP/s.\n")
        for title, job, setups in (
            ("one run", one, single),
            ("14 settings", grid, {OURS: single[OURS]} | in_turn),
            ("14 settings × 5 seeds", grid._replace(seeds=5), spread | in_turn),
        ):
            taken = race(f"Phase retrieval {work.A.shape}, {title}", job, setups, args.rounds)
            products = 4 * work.A.size * len(job.steps) / rate
            print(
                f"Share of the machine's limit: reading {job.seeds * read / taken:.0%}, "
                f"products {job.seeds * products / taken:.0%}\n"
            )

    if args.only != "phase":
        work = workloads.poisson(*((256, 10) if args.tiny else (5120, 100)))
        for batch, epochs in ((128, 200), (1, 20)):
            step = work.step * batch / 128 / 10
            job = Job(work, work.objective(), batch, epochs, (step,))
            race(f"Poisson {work.A.shape}, batch {batch}", job, single, args.rounds)


if __name__ == "__main__":
    main()
