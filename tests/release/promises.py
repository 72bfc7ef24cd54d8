"""What a release has promised: its public interface, and checkpoints that it wrote.

Running this file records them from whichever `rrmd_jax` is importable. Do so only with a release,
into a folder of its own: the samples are evidence of what users hold.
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

import rrmd_jax as rr
from rrmd_jax import kernels as K

KEY, SAVED, EPOCHS = jax.random.key(11), 3, 8
DECAY = rr.schedules.Polynomial(0.3, 0.75)
MODULES = ("", ".kernels", ".problems", ".schedules", ".theory")
ELSEWHERE = (
    "rrmd_jax.cli:main",
    "rrmd_jax.drivers.solution:History",
    "rrmd_jax.experiments.audit_figure:plot_audit",
)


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


CALLS = {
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
        if not member.startswith("_"):
            is_method = callable(getattr(found, member))
            described |= describe(f"{name}.{member}") if is_method else {f"{name}.{member}": {}}
    return described


def interface():
    modules = [importlib.import_module(f"rrmd_jax{suffix}") for suffix in MODULES]
    names = [f"{module.__name__}:{name}" for module in modules for name in module.__all__]
    return {key: value for name in (*names, *ELSEWHERE) for key, value in describe(name).items()}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    lines = (f" {json.dumps(name)}: {json.dumps(entry)}" for name, entry in interface().items())
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for name, call in CALLS.items():
        call(epochs=SAVED, checkpoint=folder / f"{name}.checkpoint")
        np.savez(folder / f"{name}.npz", **arrays(call(epochs=EPOCHS)))
