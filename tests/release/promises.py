"""What a release has promised: its public interface, and checkpoints that it wrote.

`python tests/release/promises.py COMMIT` records them from whichever `rrmd_jax` is importable. Do
so only with that release, and only once: the samples are evidence of what users hold.
"""

import dataclasses
import importlib
import inspect
import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from least_squares import instance, loss, problem
from method_cases import Extragradient
from scipy import sparse

import rrmd_jax as rr
from rrmd_jax import kernels as K

KEY, SAVED, EPOCHS = jax.random.key(11), 3, 8
DECAY = rr.schedules.Polynomial(0.3, 0.75)
SAMPLES = Path(__file__).parents[1] / "samples"
MODULES = (
    "",
    ".estimators",
    ".kernels",
    ".orders",
    ".problems",
    ".schedules",
    ".theory",
    ".updates",
)
ELSEWHERE = (
    "rrmd_jax.cli:main",
    "rrmd_jax.drivers.solution:History",
    "rrmd_jax.experiments.audit_figure:plot_audit",
    "rrmd_jax.objectives.batch:Batch",
)
SHOWN = {
    "FiniteSum": ("size", "value", "grad", "row_grads", "batches"),
    "BatchSum": ("size", "value", "grad", "batches"),
    "Batch": ("rows", "weights", "share", "sum"),
}


def minimize(solver, **options):
    return lambda **more: rr.minimize(*problem(), solver, key=KEY, **options, **more)


def blocks(**more):
    A, b, x0 = instance()
    f = rr.FiniteSum(lambda x, row: loss(x["rate"] * x["mix"] + x["bias"], row), (A, b))
    kernel = K.Blocks({"mix": K.Simplex(), "rate": K.Burg(2.0)}, default=K.Euclidean())
    solver = rr.Solver(kernel, DECAY, batch_size=4, momentum=0.5)
    return rr.minimize(f, {"mix": x0, "rate": 2 * x0, "bias": 0.0}, solver, key=KEY, **more)


def rolled(key, epoch, n):
    return jnp.roll(jnp.arange(n), epoch)


def several_groups(**more):
    solvers = [
        rr.Solver(K.Euclidean(), 1e15, batch_size=4),
        rr.Solver(K.Burg(2.0), DECAY, "flip_flop", 4),
        rr.Solver(K.Euclidean(), 0.1, batch_size=4, momentum=0.5),
        rr.Solver(K.Euclidean(), DECAY, batch_size=4, l1=0.05),
        rr.Solver(K.Power(), 0.1, np.arange(10)[::-1], 5, variance_reduction=True),
        rr.Solver(K.Burg(1.0), lambda k: 0.2 / (1 + k), "flip_flop", 4),
        rr.Solver(K.Shannon(), 0.1, rolled, 3),
        rr.Solver(K.Shannon(), 0.2, rolled, 3),
        rr.Solver(K.Power(), 0.1, np.arange(10), 5, variance_reduction=True),
    ]
    options = {"keys": jax.random.split(KEY, 2), "record_every": 2, "tol": 2e-3}
    return rr.sweep(*problem(), solvers, **options, **more)


def in_double(**more):
    with jax.enable_x64(True):
        solver = rr.Solver(K.Cosh(), DECAY, "replacement", 4, l1=0.05)
        return rr.minimize(*problem(np.float64), solver, key=KEY, **more)


FIRST_CALLS = {
    "l1": minimize(rr.Solver(K.Euclidean(), DECAY, batch_size=4, momentum=0.5, l1=0.1)),
    "variance_reduction": minimize(
        rr.Solver(K.Burg(2.0), 0.3, batch_size=4, variance_reduction=True)
    ),
    "transform": minimize(
        rr.Solver(K.Shannon(), 0.05, batch_size=4, transform=optax.scale_by_adam())
    ),
    "record": minimize(
        rr.Solver(K.FermiDirac(), DECAY, "shuffle_once", 4),
        record=lambda x: {"x": x, "largest": jnp.argmax(x)},
        record_every=2,
    ),
    "tol": minimize(rr.Solver(K.Euclidean(), 0.3, batch_size=5, variance_reduction=True), tol=8e-3),
    "blocks": blocks,
    "several_groups": several_groups,
    "double": in_double,
}


def uneven_rows(n=24, d=400):
    """Short rows, an empty one and a full one, with a count and a weight for each."""
    rng = np.random.default_rng(5)
    density = np.r_[np.full(n - 2, 0.01), 1, 0]
    A = (rng.random((n, d)) * (rng.random((n, d)) < density[:, None])).astype(np.float32)
    return sparse.csr_array(A), np.ceil(A.sum(1)), np.arange(n) % 4


def sparse_rows(**more):
    A, b, _ = uneven_rows()
    solver = rr.Solver(K.Cosh(), 0.01, batch_size=5)
    return rr.minimize(rr.FiniteSum(loss, (A, b)), np.zeros(400, "f4"), solver, key=KEY, **more)


def weights(**more):
    A, b, x0 = instance()
    f = rr.FiniteSum(loss, (A, b), weights=np.arange(10) % 3, penalty=lambda x: x @ x / 10)
    return rr.minimize(f, x0, rr.Solver(K.Shannon(), DECAY, batch_size=4), key=KEY, **more)


def ready_made(build):
    """A run on a weighted problem with a sparse matrix."""

    def call(**more):
        made = build(*uneven_rows())
        solver = rr.Solver(made.kernel, 0.02, batch_size=5)
        return rr.minimize(made.objective, made.x0, solver, key=KEY, **more)

    return call


def per_row(**more):
    A, _, x0 = instance()
    f = rr.FiniteSum(
        lambda x, v: jnp.sum((x["W"] * x["H"] - v) ** 2), np.abs(A), per_row={"W": True, "H": False}
    )
    solver = rr.Solver(K.Shannon(), 0.1, batch_size=4, momentum=0.5)
    return rr.minimize(f, {"W": np.ones(10, "f4"), "H": x0}, solver, key=KEY, **more)


def batch_sum(**more):
    def noisy(x, batch, key, seen):
        a, b = batch
        return jnp.mean((a @ x - b + jax.random.normal(key, b.shape) / 10) ** 2), seen + len(b)

    A, b, x0 = instance()
    solver = rr.Solver(K.Euclidean(), 0.05, batch_size=4)
    return rr.minimize(rr.BatchSum(noisy, (A, b), state=0), x0, solver, key=KEY, **more)


def measured_step(epochs, **more):
    """Its steps depend on the epochs that remain, so it is stopped rather than cut short."""

    def is_there(so_far):
        return epochs < EPOCHS and so_far.history.epochs[-1] >= epochs

    solver = rr.Solver(K.Shannon(), batch_size=4)
    return rr.minimize(*problem(n=200), solver, epochs=EPOCHS, key=KEY, callback=is_there, **more)


SECOND_CALLS = {
    "measured_step": measured_step,
    "saga_with_grab": minimize(
        rr.Solver(K.Shannon(), 0.1, rr.orders.GraB(), 4, estimator=rr.estimators.SAGA())
    ),
    "optax": minimize(rr.OptaxSolver(optax.adam, batch_size=4, step_size=0.05)),
    "own_method": minimize(Extragradient(K.Shannon(), 0.1)),
    "sparse_rows": sparse_rows,
    "weights": weights,
    "per_row": per_row,
    "batch_sum": batch_sum,
    "poisson": ready_made(lambda A, b, w: rr.problems.poisson(A, b, background=0.5, weights=w)),
    "logistic": ready_made(
        lambda A, b, w: rr.problems.logistic(A, b > 2, intercept=True, weights=w)
    ),
    "mixture": ready_made(lambda A, b, w: rr.problems.mixture(A[:-1], w[:-1])),
}
CALLS = {"b4dc8f9": FIRST_CALLS, "09916da": SECOND_CALLS}


def comparison():
    methods = {
        "RRMD": [rr.Solver(K.Shannon(), step, batch_size=4) for step in (0.03, 0.3)],
        "Adam": rr.OptaxSolver(optax.adam(0.05), batch_size=4),
    }
    keys, tuning_keys = jax.random.split(KEY, (2, 2))
    options = {"epochs": 4, "record": lambda x: {"total": x.sum()}, "optimum": "best"}
    return rr.compare(*problem(), methods, keys=keys, tuning_keys=tuning_keys, **options)


def arrays(solution):
    leaves = jax.tree.leaves_with_path(
        rr.Solution(solution.params, solution.status, solution.history)
    )
    return {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in leaves}


def find(name):
    module, _, path = name.partition(":")
    found = importlib.import_module(module)
    for part in path.split("."):
        found = getattr(found, part)
    return found


def parameters(function):
    """Each parameter's name, kind and default."""
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def fields(kind):
    named = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    names = [field.name for field in named] or getattr(kind, "_fields", ())
    return [name for name in names if not name.startswith("_")]


def is_public(kind, member):
    """Whether the reference shows a member. Of some classes it shows only a few."""
    if issubclass(kind, rr.kernels.Kernel):
        return hasattr(rr.kernels.Kernel, member)
    if issubclass(kind, rr.problems.Problem):
        return member in ("certifies", "certificate")
    return member in SHOWN.get(kind.__name__, [member])


def describe(name):
    found = find(name)
    if inspect.ismodule(found):
        return {name: {}}
    if not inspect.isclass(found):
        return {name: {"parameters": parameters(found)}}
    if hasattr(found, "__members__"):
        return {name: {"members": {key: int(value) for key, value in found.__members__.items()}}}
    described = {name: {"parameters": parameters(found.__init__)[1:], "fields": fields(found)}}
    for member in sorted(set(dir(found)) - set(dir(tuple)) - set(fields(found))):
        if not member.startswith("_") and is_public(found, member):
            is_method = callable(getattr(found, member))
            described |= describe(f"{name}.{member}") if is_method else {f"{name}.{member}": {}}
    return described


def interface():
    modules = [importlib.import_module(f"rrmd_jax{suffix}") for suffix in MODULES]
    names = [f"{module.__name__}:{name}" for module in modules for name in module.__all__]
    return {key: value for name in (*names, *ELSEWHERE) for key, value in describe(name).items()}


if __name__ == "__main__":
    folder = SAMPLES / f"release_{sys.argv[1]}"
    folder.mkdir()
    lines = (f" {json.dumps(name)}: {json.dumps(entry)}" for name, entry in interface().items())
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for name, call in CALLS[sys.argv[1]].items():
        call(epochs=SAVED, checkpoint=folder / f"{name}.checkpoint")
        np.savez(folder / f"{name}.npz", **arrays(call(epochs=EPOCHS)))
    found = comparison()
    found.save(folder / "comparison")
    (folder / "comparison.json").write_text(json.dumps(found.table(), indent=1) + "\n")
