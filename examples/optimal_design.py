"""Choose where to measure, to fit a quadratic surface over a square with one corner cut off.

The objective is no sum over the candidates, so n = 1 and the method is plain mirror descent.
"""

import jax
import numpy as np
from matplotlib.figure import Figure

import rrmd_jax as rr

jax.config.update("jax_enable_x64", True)

u, v = np.mgrid[-1:1:21j, -1:1:21j].reshape(2, -1)
allowed = u + v < 1.05
u, v = u[allowed], v[allowed]
regressors = np.column_stack([np.ones_like(u), u, v, u * u, u * v, v * v])

problem = rr.problems.d_optimal(regressors)
answer = rr.problems.solve(problem, tol=1e-6)
print(f"{answer.status} after {answer.passes} steps, duality gap {answer.certificate:.1e}")
for i in np.flatnonzero(answer.x > 1e-3):
    print(f"{answer.x[i]:6.1%} of the trials at ({u[i]:4.1f}, {v[i]:4.1f})")

# A design is optimal when no candidate's prediction has a variance above the number of regressors.
variance = -problem.objective.grad(answer.x)
figure = Figure(figsize=(5.2, 4), layout="constrained")
panel = figure.subplots()
shading = panel.tricontourf(u, v, variance, levels=np.linspace(2.5, 6.001, 15), cmap="Blues")
panel.scatter(u, v, s=2000 * answer.x, color="#D55E00", linewidths=0, clip_on=False, zorder=3)
panel.set(xlabel="u", ylabel="v", aspect=1, xlim=(-1.15, 1.15), ylim=(-1.15, 1.15))
panel.set_title("D-optimal design: area is the share of trials", fontsize="medium")
figure.colorbar(shading, ticks=[3, 4, 5, 6], label="variance of the prediction")
figure.savefig("optimal_design.png", dpi=90)
