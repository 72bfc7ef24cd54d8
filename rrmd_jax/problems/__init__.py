"""Ready-made problems, each with its kernel, start, smoothness constant and certificate."""

from rrmd_jax.problems.answer import Answer, solve
from rrmd_jax.problems.base import Problem
from rrmd_jax.problems.counts import poisson
from rrmd_jax.problems.labels import logistic
from rrmd_jax.problems.magnitudes import phase_retrieval
from rrmd_jax.problems.optimum import Reference, evaluate, reference
from rrmd_jax.problems.proportions import d_optimal, mixture, portfolio
from rrmd_jax.problems.synthetic import phase_retrieval_data, poisson_data

__all__ = [
    "Answer",
    "Problem",
    "Reference",
    "d_optimal",
    "evaluate",
    "logistic",
    "mixture",
    "phase_retrieval",
    "phase_retrieval_data",
    "poisson",
    "poisson_data",
    "portfolio",
    "reference",
    "solve",
]
