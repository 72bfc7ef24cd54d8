"""Streamed data, sparse rows and unknowns that belong to rows: python benchmarks/large_data.py

It writes 6 GB to the temporary folder, and removes them.
"""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path

import h5py
import jax
import jax.numpy as jnp
import measuring
import numpy as np
import psutil
from jaxtyping import Array
from scipy import sparse

import rrmd_jax as rr
from rrmd_jax._util import trees

KEY, COLUMNS = jax.random.key(0), 1000


def logistic(x: Array, row: tuple) -> Array:
    return jax.nn.softplus(row[1] * (row[0] @ x))


def epoch(f: rr.FiniteSum, x0: object, batch_size: int, kernel: object = None) -> Callable:
    solver = rr.Solver(kernel or rr.kernels.Euclidean(), 1e-3, batch_size=batch_size)
    state = solver.init(f, x0, KEY)
    return lambda: solver.epoch(f, state).params


def warm(runs: dict, rounds: int) -> dict:
    measuring.interleaved(runs, 1)
    return measuring.interleaved(runs, rounds)


def private_bytes() -> float:
    """The memory of this process that no file backs."""
    info = psutil.Process().memory_info()
    return info.rss - getattr(info, "shared", 0)


def streaming(folder: Path, n: int, rounds: int) -> None:
    rng, shape, x0 = np.random.default_rng(0), (n, COLUMNS), np.zeros(COLUMNS, np.float32)
    mapped = np.lib.format.open_memmap(folder / "a.npy", "w+", np.float32, shape)
    with h5py.File(folder / "a.h5", "w") as file:
        stored = file.create_dataset("a", shape, np.float32)
        for first in range(0, n, 500):
            mapped[first : first + 500] = stored[first : first + 500] = rng.random(
                (500, COLUMNS), "f4"
            )
    mapped.flush()
    with (folder / "a.bin").open("wb") as file:
        file.write(bytes(4))
        mapped.tofile(file)
    labels = rng.choice(np.float32([-1, 1]), n)

    with h5py.File(folder / "a.h5") as file:
        sources = {"memory map": np.load(folder / "a.npy", mmap_mode="r"), "HDF5": file["a"]}
        # A CPU cannot read this in place, so its rows are fetched as they are for an accelerator.
        sources["a map, fetched"] = np.memmap(folder / "a.bin", np.float32, "r", 4, shape)
        objectives = {
            k: rr.FiniteSum(logistic, (a, labels), stream=True) for k, a in sources.items()
        }
        solver = rr.Solver(rr.kernels.Euclidean(), 1e-3, batch_size=256)
        with measuring.sampled(private_bytes) as seen:
            ends = [
                rr.minimize(f, x0, solver, epochs=2, key=KEY).params for f in objectives.values()
            ]
        print(
            f"{mapped.nbytes / 1e9:.1f} GB, streamed by minimize "
            f"in {max(seen) / 1e9:.2f} GB of private memory\n"
        )

        objectives = {"in memory": rr.FiniteSum(logistic, (np.array(mapped), labels))} | objectives
        expected = rr.minimize(objectives["in memory"], x0, solver, epochs=2, key=KEY).params
        np.testing.assert_allclose(ends, [expected] * 3, atol=1e-6)
        passes = {
            f"an epoch, batch {B}": lambda f, B=B: epoch(f, x0, B) for B in (1, 32, 256, 4096)
        }
        passes["a full gradient"] = lambda f: lambda: f.grad(x0)
        rows = []
        for name, make in passes.items():
            base, *others = warm({k: make(f) for k, f in objectives.items()}, rounds).values()
            rows.append([name, f"{base:.2f} s", *(f"{one / base:.2f}×" for one in others)])
    measuring.print_table(["pass", *objectives], rows)


def sparse_rows(n: int, rounds: int) -> None:
    rng, width, cases, runs = np.random.default_rng(0), 50_000, {}, {}
    for count, spread in ((n // 4, 0), (n, 0), (n // 4, 1.5), (n, 1.5)):
        lengths = np.ceil(50 * rng.lognormal(-(spread**2) / 2, spread, count)).astype(int)
        ends = np.r_[0, np.cumsum(lengths)]
        entries = rng.random(ends[-1], "f4"), rng.integers(0, width, ends[-1]), ends
        f = rr.FiniteSum(logistic, (sparse.csr_array(entries, (count, width)), np.ones(count)))
        case = f"{count:,}", f"{lengths.max():,}"
        cases[case], runs[case] = (
            (ends[-1], trees.byte_size(f.data)),
            epoch(f, np.zeros(width), 256),
        )
    times = warm(runs, rounds)
    rows = [
        [*case, f"{size / entries:.0f}", f"{1e9 * times[case] / entries:.0f}"]
        for case, (entries, size) in cases.items()
    ]
    measuring.print_table(["rows", "longest row", "bytes an entry", "ns an entry"], rows)


def row_unknowns(n: int, rounds: int) -> None:
    def loss(x: dict, v: Array) -> Array:
        fit = x["W"] @ x["H"]
        return jnp.sum(fit - v * jnp.log(fit))

    def numbered(x: dict, row: tuple) -> Array:
        return loss(x | {"W": x["W"][row[0]]}, row[1])

    rng, runs, sizes = np.random.default_rng(0), {}, (n, 16 * n)
    for count in sizes:
        V, W, H = (rng.random(shape, "f4") + 0.1 for shape in ((count, 64), (count, 10), (10, 64)))
        for name, f in {
            "`per_row`": rr.FiniteSum(loss, V, per_row={"W": True, "H": False}),
            "all of W in each step": rr.FiniteSum(numbered, (np.arange(count), V)),
        }.items():
            runs[name, count] = epoch(f, {"W": W, "H": H}, 64, rr.kernels.Shannon())
    times = warm(runs, rounds)
    rows = [
        [
            name,
            *(f"{1e3 * times[name, count]:.1f} ms" for count in sizes),
            f"{times[name, 16 * n] / times[name, n]:.0f}",
        ]
        for name in dict(runs.keys())
    ]
    measuring.print_table(["an epoch with", *(f"{count:,} rows" for count in sizes), "ratio"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--tiny", action="store_true", help="only see that it runs")
    options = parser.parse_args()
    print(measuring.machine(), end="\n\n")
    with tempfile.TemporaryDirectory() as folder:
        streaming(Path(folder), 500 if options.tiny else 500_000, options.rounds)
    sparse_rows(400 if options.tiny else 400_000, options.rounds)
    row_unknowns(64 if options.tiny else 4096, options.rounds)


if __name__ == "__main__":
    main()
