"""Random-reshuffling mirror descent in JAX."""

from rrmd_jax import kernels, problems, schedules, theory
from rrmd_jax.drivers.run import minimize, sweep
from rrmd_jax.drivers.solution import Solution, Status
from rrmd_jax.drivers.tune import tune
from rrmd_jax.finite_sum import FiniteSum
from rrmd_jax.loader import batches
from rrmd_jax.orders import epoch_indices
from rrmd_jax.solver import Solver
from rrmd_jax.transform import mirror_descent, mirror_step

__version__ = "0.1.0"

__all__ = [
    "FiniteSum",
    "Solution",
    "Solver",
    "Status",
    "batches",
    "epoch_indices",
    "kernels",
    "minimize",
    "mirror_descent",
    "mirror_step",
    "problems",
    "schedules",
    "sweep",
    "theory",
    "tune",
]
