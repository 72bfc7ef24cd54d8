"""The paper's theory: safe steps, complexity bounds, estimates of constants, and an audit."""

from rrmd_jax.stationarity import stationarity

__all__ = ["stationarity"]
