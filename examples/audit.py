"""Take a provably safe step on robust regression, and watch the theory's inequalities hold.

Then understate L, and see the audit blame the assumption and not the theory.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import rrmd_jax as rr
from rrmd_jax.experiments.audit_figure import plot_audit


def cauchy(x: jax.Array, row: tuple[jax.Array, jax.Array]) -> jax.Array:
    a, b = row
    return jnp.log1p((a @ x - b) ** 2) / 2


rng = np.random.default_rng(0)
A = rng.normal(size=(16, 2))
A /= np.linalg.norm(A, axis=1, keepdims=True)
f = rr.FiniteSum(cauchy, (A, A @ [1.0, -0.5] + 0.3 * rng.standard_t(3, 16)))
kernel, x0, key = rr.kernels.Power(1.0), jnp.zeros(2), jax.random.key(0)

# Rows have unit length, the loss has slope at most ½ and curvature at most 1, and ∇²h ⪰ I.
constants = rr.theory.Constants.of(kernel, x0, smoothness=1.0, gradient_bound=0.5, delta=0.05)
solver = rr.Solver(kernel, rr.theory.safe_step(constants, f.size))
report = rr.theory.audit(f, x0, solver, constants, epochs=300, key=key)
print(report, end="\n\n")
plot_audit(report, "audit.png")
assert report.verdict == rr.theory.Verdict.HOLDS

wishful = dataclasses.replace(constants, smoothness=0.1)
solver = rr.Solver(kernel, rr.theory.safe_step(wishful, f.size))
report = rr.theory.audit(f, x0, solver, wishful, epochs=50, key=key)
print(report)
assert report.broken == ("smoothness",)
