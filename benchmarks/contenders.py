"""The same reshuffled mirror descent, by this library and by its peers.

Each function sets a job up, and returns a function that runs it and gives the last points, with
shape (steps, seeds, d). All JAX peers keep the whole run in one compiled program.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, ArrayLike
from workloads import Workload

import rrmd_jax as rr

Run = Callable[[], ArrayLike]


class Job(NamedTuple):
    work: Workload
    f: rr.FiniteSum  # holds the one copy of the data on the device
    batch: int
    epochs: int
    steps: tuple[float, ...]
    seeds: int = 1


def library(job: Job, mesh: jax.sharding.Mesh | None = None) -> Run:
    """The public call, with its checks and the objective at both ends."""
    keys = jax.random.split(jax.random.key(0), job.seeds)
    key, options = keys[0], {"epochs": job.epochs, "record_every": job.epochs}

    def run() -> Array:
        solvers = [rr.Solver(job.work.kernel, step, batch_size=job.batch) for step in job.steps]
        if len(solvers) * job.seeds == 1:
            return rr.minimize(job.f, job.work.x0, solvers[0], key=key, **options).params
        return rr.sweep(job.f, job.work.x0, solvers, keys=keys, mesh=mesh, **options).params

    return run


def numpy_loop(job: Job) -> Run:
    """One run is matrix-vector products; a grid of steps is one matrix product a batch."""
    work, many = job.work, len(job.steps) > 1
    rate = (np.float32(job.steps)[:, None] if many else np.float32(job.steps[0])) / job.batch
    x0 = np.tile(work.x0, (len(job.steps), 1)) if many else work.x0
    buffer = np.empty((job.batch, len(work.x0)), np.float32)

    def run(seed: int) -> np.ndarray:
        rng, x, dual = np.random.default_rng(seed), x0, work.mirror(np, x0)
        for _ in range(job.epochs):
            order = rng.permutation(len(work.b))
            for rows in order.tolist() if job.batch == 1 else order.reshape(-1, job.batch):
                if job.batch == 1:
                    a = work.A[rows]
                    dual -= rate * work.slope(a @ x, work.b[rows]) * a
                else:
                    # In the default mode, `take` would copy the batch twice.
                    a = work.A.take(rows, axis=0, out=buffer, mode="clip")
                    dual -= (rate * work.slope((a @ x.T).T, work.b[rows])) @ a
                x = work.inverse(np, dual)
        return x

    return lambda: np.stack([run(seed) for seed in range(job.seeds)], axis=-2)


def plain_scan(job: Job) -> Run:
    def update(carry: tuple[Array, Array], batch: Any) -> tuple[Array, Array]:
        x, dual = carry
        dual = dual - job.steps[0] * jax.grad(_mean_loss(job))(x, batch)
        return job.work.inverse(jnp, dual), dual

    return _scanned(job, lambda x, _: (x, job.work.mirror(jnp, x)), update)


def optax_loop(job: Job) -> Run:
    tx = rr.mirror_descent(job.steps[0], job.work.kernel)

    def update(carry: tuple[Array, Any], batch: Any) -> tuple[Any, Any]:
        x, state = carry
        updates, state = tx.update(jax.grad(_mean_loss(job))(x, batch), state, x)
        return optax.apply_updates(x, updates), state

    return _scanned(job, lambda x, _: (x, tx.init(x)), update)


def jaxopt_scan(job: Job) -> Run:
    solver = _jaxopt_solver(job)
    return _scanned(
        job,
        lambda x, batch: (x, solver.init_state(x, None, batch)),
        lambda carry, batch: tuple(solver.update(*carry, None, batch)),
    )


def jaxopt_loop(job: Job) -> Run:
    """jaxopt as its own examples use it: a Python loop over a jitted update."""
    solver, (A, b) = _jaxopt_solver(job), job.f.data
    update = jax.jit(lambda x, state, A, b, rows: solver.update(x, state, None, (A[rows], b[rows])))
    x0 = jnp.asarray(job.work.x0)
    first_state = solver.init_state(x0, None, (A[: job.batch], b[: job.batch]))

    def run() -> Array:
        rng, x, state = np.random.default_rng(0), x0, first_state
        for _ in range(job.epochs):
            for rows in rng.permutation(len(b)).astype(np.int32).reshape(-1, job.batch):
                x, state = update(x, state, A, b, rows)
        return x

    return run


def _jaxopt_solver(job: Job) -> Any:
    with warnings.catch_warnings(action="ignore"):  # It announces that it is no longer kept up.
        import jaxopt

    step = jaxopt.MirrorDescent.make_projection_grad(
        lambda dual, _: job.work.inverse(jnp, dual), lambda x: job.work.mirror(jnp, x)
    )
    return jaxopt.MirrorDescent(_mean_loss(job), step, job.steps[0])


def _mean_loss(job: Job) -> Callable:
    return lambda x, batch: jax.vmap(job.work.loss, (None, 0))(x, batch).mean()


def _scanned(job: Job, init: Callable, update: Callable) -> Run:
    """Epochs of `update(carry, batch)` over `jax.random.permutation`. x leads the carry."""

    @jax.jit
    @jax.default_matmul_precision("highest")
    def run(A: Array, b: Array, x0: Array, key: Array) -> Array:
        def epoch(carry: Any, key: Array) -> tuple[Any, None]:
            batches = jax.random.permutation(key, len(b)).reshape(-1, job.batch)
            return lax.scan(lambda c, rows: (update(c, (A[rows], b[rows])), None), carry, batches)

        carry = init(x0, (A[: job.batch], b[: job.batch]))
        return lax.scan(epoch, carry, jax.random.split(key, job.epochs))[0][0]

    key = jax.random.key(0)
    return lambda: run(*job.f.data, job.work.x0, key)
