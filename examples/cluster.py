"""A sweep over several machines: start this script once on each.

Under Slurm or Open MPI, or on a TPU pod, JAX finds the others itself:

    srun python examples/cluster.py --detect

Anywhere else, name the first machine, the number of processes and this one's place:

    python examples/cluster.py --coordinator node0:9000 --processes 2 --id 0
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array

import rrmd_jax as rr

ROWS, UNKNOWNS = 4096, 16
TRUTH = np.linspace(1, 4, UNKNOWNS)
STEPS = (0.01, 0.1, 1.0)


def loss(x: Array, row: Array) -> Array:
    mean, count = row[:-1] @ x, row[-1]
    return mean - count * jnp.log(mean)


def read_rows(index: tuple[slice, ...] | None) -> np.ndarray:
    """Some rows of the data, each with its count at the end. Yours would come from a file."""
    generators = map(np.random.default_rng, range(ROWS)[index[0] if index else slice(None)])
    rows = [(a := rng.exponential(size=UNKNOWNS), [rng.poisson(a @ TRUTH)]) for rng in generators]
    return np.array([np.concatenate(row) for row in rows], np.float32)


def run(data: Array, mesh: jax.sharding.Mesh | None, checkpoint: str | None = None) -> rr.Solution:
    solvers = [rr.Solver(rr.kernels.Burg(), step, batch_size=128) for step in STEPS]
    keys = jax.random.split(jax.random.key(0), 3)
    f, x0 = rr.FiniteSum(loss, data), np.ones(UNKNOWNS)
    return rr.sweep(f, x0, solvers, epochs=10, keys=keys, mesh=mesh, checkpoint=checkpoint)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    where = parser.add_mutually_exclusive_group(required=True)
    where.add_argument("--detect", action="store_true")
    where.add_argument("--coordinator", metavar="HOST:PORT")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--id", type=int)
    parser.add_argument("--checkpoint", help="a file that every process can reach")
    args = parser.parse_args()
    if args.detect:
        jax.distributed.initialize()
    else:
        jax.distributed.initialize(
            args.coordinator,
            args.processes,
            args.id,
            cluster_detection_method="deactivate",
            coordinator_bind_address=args.coordinator,
        )

    # Each process reads only its own rows, and its devices share out the runs.
    shape = (jax.process_count(), jax.local_device_count())
    mesh = jax.sharding.Mesh(np.reshape(jax.devices(), shape), ("rows", "runs"))
    sharding = NamedSharding(mesh, PartitionSpec("rows"))
    data = jax.make_array_from_callback((ROWS, UNKNOWNS + 1), sharding, read_rows)
    runs = run(data, mesh, args.checkpoint)
    for step, finals in zip(STEPS, runs.history.objective[..., -1].tolist(), strict=True):
        print(f"step {step}: objectives", *finals)


if __name__ == "__main__":
    main()
