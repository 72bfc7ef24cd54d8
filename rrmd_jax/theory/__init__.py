"""The paper's theory: safe steps, complexity bounds, estimates of constants, and an audit."""

from rrmd_jax.theory.auditing import audit
from rrmd_jax.theory.blocks import block_factor, curvatures
from rrmd_jax.theory.bounds import complexity_bound, constant_step, epochs_needed, safe_step
from rrmd_jax.theory.conditioning import estimate_condition
from rrmd_jax.theory.constants import Constants, effective_gradient_bound
from rrmd_jax.theory.estimates import estimate_gradient_bound, estimate_smoothness
from rrmd_jax.theory.growth import Growth, check_growth, estimate_growth
from rrmd_jax.theory.last_iterate import step_conditions
from rrmd_jax.theory.output import sample_output
from rrmd_jax.theory.report import Audit, Verdict
from rrmd_jax.theory.stationary_points import stationarity

__all__ = [
    "Audit",
    "Constants",
    "Growth",
    "Verdict",
    "audit",
    "block_factor",
    "check_growth",
    "complexity_bound",
    "constant_step",
    "curvatures",
    "effective_gradient_bound",
    "epochs_needed",
    "estimate_condition",
    "estimate_gradient_bound",
    "estimate_growth",
    "estimate_smoothness",
    "safe_step",
    "sample_output",
    "stationarity",
    "step_conditions",
]
