"""Ready-made problems, each with its kernel, start, smoothness constant and certificate."""

from rrmd_jax.problems.answer import Answer, solve
from rrmd_jax.problems.base import Problem
from rrmd_jax.problems.log_optimal_portfolio import portfolio
from rrmd_jax.problems.logistic_regression import logistic
from rrmd_jax.problems.mixture_proportions import mixture
from rrmd_jax.problems.optimal_design import d_optimal
from rrmd_jax.problems.optimum import Reference, evaluate, reference
from rrmd_jax.problems.phase_retrieval_magnitudes import phase_retrieval
from rrmd_jax.problems.poisson_counts import poisson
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
