"""The device's limits, and how near the library comes to them: python benchmarks/report.py

It takes under five minutes on whatever device JAX finds. With `--against FOLDER`, another checkout
of the library does the same work in turns with this one.
"""

import argparse
import contextlib
import functools
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import measuring
import numpy as np
import optax
import workloads
from jaxtyping import Array

import rrmd_jax as rr

# Each piece of work is what to call, and the epochs or steps that a call takes.
Work = dict[str, tuple[Callable[[], object], int]]
ONE_RUN, GRID, GRAD = "phase retrieval, one run", "its grid of 14 settings", "its `f.grad`"
READ, PRODUCT = "one read of its data", "a square matrix product"
FIRST_CALL = "the first call of `minimize`"


def phase_retrieval(tiny: bool) -> Work:
    work, epochs = workloads.phase_retrieval(*shape(tiny)), 10
    f, x0, key = work.objective(), jnp.asarray(work.x0), jax.random.key(0)
    steps = np.geomspace(work.step, work.step / 10, 14).tolist()
    solvers = [rr.Solver(work.kernel, step, batch_size=128) for step in steps]
    run = functools.partial(rr.minimize, f, x0, solvers[0], epochs=epochs, key=key)
    grid = functools.partial(rr.sweep, f, x0, solvers, epochs=epochs, keys=key[None])
    product, A = jax.jit(functools.partial(jnp.matmul, precision="highest")), f.data[0]
    square = jnp.ones((square_side(tiny),) * 2)
    return {
        READ: (lambda: [product(A, x0) for _ in range(epochs)], epochs),
        PRODUCT: (lambda: product(square, square), 1),
        f"{ONE_RUN}, with the default history": (run, epochs),
        f"{ONE_RUN}, without": (lambda: run(record_every=epochs), epochs),
        GRID: (lambda: grid(record_every=epochs), epochs),
        GRAD: (lambda: [f.grad(x0).block_until_ready() for _ in range(epochs)], epochs),
    }


def shape(tiny: bool) -> tuple[int, int]:
    return (256, 8) if tiny else (24576, 4096)


def square_side(tiny: bool) -> int:
    return 8 if tiny else 2048 if jax.default_backend() == "cpu" else 8192


def poisson(tiny: bool) -> Work:
    work = workloads.poisson(*((256, 8) if tiny else (5120, 100)))
    f, key = work.objective(), jax.random.key(0)

    def run(batch: int, epochs: int) -> tuple[Callable, int]:
        solver = rr.Solver(work.kernel, work.step * batch / 1280, batch_size=batch)
        options = {"epochs": epochs, "key": key, "record_every": epochs}
        return lambda: rr.minimize(f, work.x0, solver, **options), epochs

    return {"Poisson, batches of 128": run(128, 200), "Poisson, batches of 1": run(1, 20)}


def adam(tiny: bool) -> Work:
    grad, steps = jax.random.normal(jax.random.key(0), (8, 8) if tiny else (1000, 1000)), 20

    def training(*more: optax.GradientTransformation) -> tuple[Callable, int]:
        tx, x0 = optax.chain(optax.adam(1e-3), *more), jnp.full(grad.shape, 1e-3, grad.dtype)
        carry = [x0, tx.init(x0)]

        @functools.partial(jax.jit, donate_argnums=(0, 1))
        def step(x: Array, state: optax.OptState, grad: Array) -> tuple:
            updates, state = tx.update(grad, state, x)
            return optax.apply_updates(x, updates), state

        def run() -> list:
            for _ in range(steps):
                carry[:] = step(*carry, grad)
            return carry

        return run, steps

    return {"Adam on a million parameters": training()} | {
        f"with `mirror_step` under `{kernel.__name__}`": training(rr.mirror_step(kernel()))
        for kernel in (rr.kernels.Shannon, rr.kernels.Simplex)
    }


def first_call() -> tuple[float, int]:
    """The seconds of a first small run in this process, and the programs that it compiles."""
    programs = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: programs.append("backend_compile" in event)
    )
    began = time.perf_counter()
    A, b, _ = rr.problems.poisson_data(unknowns=20, rows=2000)
    f = rr.FiniteSum(lambda x, row: row[0] @ x - row[1] * jnp.log(row[0] @ x), (A, b))
    solver = rr.Solver(rr.kernels.Burg(), 1.0, batch_size=64)
    jax.block_until_ready(rr.minimize(f, jnp.ones(20), solver, epochs=50, key=jax.random.key(0)))
    return time.perf_counter() - began, sum(programs)


def serve(tiny: bool) -> None:
    """Time each piece of work whose name comes on a line of the input."""
    print(json.dumps(first_call()), flush=True)
    if not sys.stdin.readline():
        return
    work = phase_retrieval(tiny) | poisson(tiny) | adam(tiny)
    for run, _ in work.values():
        measuring.seconds(run)
    print(json.dumps([measuring.machine(), square_side(tiny), list(work)]), flush=True)
    for line in sys.stdin:
        run, count = work[line.strip()]
        print(measuring.seconds(run) / count, flush=True)


@contextlib.contextmanager
def server(folder: Path, tiny: bool) -> Iterator[Callable]:
    """A function that asks a fresh process, which has the library in `folder`."""
    command = [sys.executable, __file__, "--serve", *["--tiny"] * tiny]
    # Two processes can share a GPU only if neither takes most of its memory in advance.
    env = os.environ | {"PYTHONPATH": str(folder), "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=env, text=True, **pipes) as process:

        def ask(question: str | None) -> object:
            if question is not None:
                print(question, file=process.stdin, flush=True)
            if not (answer := process.stdout.readline()):
                raise SystemExit(f"The benchmark failed with the library in {folder}.")
            return json.loads(answer)

        yield ask


def measure(folders: list[Path], rounds: int, tiny: bool) -> tuple[str, int, dict, list[int]]:
    """The machine, the product's side, each work's median seconds, and a first call's programs."""
    firsts: list[list] = [[] for _ in folders]
    for _ in range(min(rounds, 3) - 1):
        for folder, found in zip(folders, firsts, strict=True):
            with server(folder, tiny) as ask:
                found.append(ask(None))
    with contextlib.ExitStack() as stack:
        servers = []
        for folder, found in zip(folders, firsts, strict=True):
            servers.append(ask := stack.enter_context(server(folder, tiny)))
            found.append(ask(None))
            machine, side, names = ask("prepare")
        turns = [[[ask(name) for ask in servers] for name in names] for _ in range(rounds)]
    times = dict(zip(names, np.median(turns, 0), strict=True))
    times[FIRST_CALL] = [statistics.median(seconds for seconds, _ in found) for found in firsts]
    return machine, side, times, [found[0][1] for found in firsts]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, metavar="FOLDER")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--tiny", action="store_true", help="only see that it runs")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.serve:
        return serve(args.tiny)
    folders = [Path(__file__).parents[1], *filter(None, [args.against])]
    machine, side, times, programs = measure(folders, args.rounds, args.tiny)
    entries = int(np.prod(shape(args.tiny)))
    read, rate = times.pop(READ)[0], 2 * side**3 / times.pop(PRODUCT)[0]
    print(f"{machine}\n\nOne read of the data takes {1e3 * read:.3g} ms", end=", ")
    print(f"at {4 * entries / read / 1e9:.0f} GB/s. Products run at {rate / 1e9:.0f} GFLOP/s.\n")

    def beside_limit(name: str, seconds: float) -> str:
        if name == GRID:
            return f"{14 * 4 * entries / rate / seconds:.0%} of the products' rate"
        if name == FIRST_CALL:
            return " programs, against ".join(map(str, programs)) + " programs" * (not args.against)
        return f"{seconds / read:.1f} reads" if name.startswith((ONE_RUN, GRAD)) else ""

    rows = [
        [name, f"{1e3 * own:.3g}", beside_limit(name, own), *(f"{t / own:.2f}" for t in other)]
        for name, (own, *other) in times.items()
    ]
    header = ["work", "ms an epoch, step or call", "that is", "speed-up"]
    measuring.print_table(header[: len(rows[0])], rows)


if __name__ == "__main__":
    main()
