"""Recover the Shepp-Logan phantom from Poisson counts, beside ordered-subsets EM.

Both take eight steps a pass in the same geometry. Mirror descent adds reshuffling, momentum and a
tuned step. Neither has a penalty, so a closer fit to the counts also means a noisier picture.
"""

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy import sparse
from skimage import data, transform

import rrmd_jax as rr

SIDE, ANGLES, SUBSETS, COUNTS, PASSES = 48, 96, 8, 2e7, 30


def projector() -> sparse.csr_array:
    """Parallel beams: at each angle, a pixel's share goes to the two nearest detectors."""
    detectors, pixels = int(1.5 * SIDE), np.arange(SIDE**2)
    down, across = np.array(np.divmod(pixels, SIDE)) - (SIDE - 1) / 2
    views = []
    for angle in np.linspace(0, np.pi, ANGLES, endpoint=False):
        where = across * np.cos(angle) + down * np.sin(angle) + (detectors - 1) / 2
        left, share = np.divmod(where, 1)
        places = np.r_[left, left + 1].astype(int), np.r_[pixels, pixels]
        views.append(sparse.csr_array((np.r_[1 - share, share], places), (detectors, SIDE**2)))
    return sparse.vstack(views, format="csr")


def ordered_subsets_em(A: sparse.csr_array, b: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The iterate at the start and after each pass. A subset is every eighth angle."""
    subset = np.arange(len(b)) // (len(b) // ANGLES) % SUBSETS
    parts = [(A[subset == k], b[subset == k]) for k in range(SUBSETS)]
    iterates = [x]
    for _ in range(PASSES):
        for rows, counts in parts:
            ratios = np.divide(counts, rows @ x, out=np.zeros(len(counts)), where=counts > 0)
            x = x * (ratios @ rows) / rows.sum(axis=0)
        iterates.append(x)
    return np.array(iterates)


truth = transform.resize(data.shepp_logan_phantom(), (SIDE, SIDE)).ravel()
A = projector()
A *= COUNTS / (A @ truth).sum()
b = np.random.default_rng(0).poisson(A @ truth)

problem, key = rr.problems.poisson(A, b), jax.random.key(0)
kernel = rr.kernels.Affine(rr.kernels.Shannon(), A.mean(axis=0))
solver = rr.Solver(kernel, batch_size=len(b) // SUBSETS, momentum=0.8)
solver = rr.tune(problem.objective, problem.x0, solver, epochs=PASSES, key=key)
run = rr.minimize(problem.objective, problem.x0, solver, epochs=PASSES, key=key, record=lambda x: x)

methods = {
    "OS-EM": (ordered_subsets_em(A, b, np.asarray(problem.x0, float)), "#009E73", "-"),
    "RRMD-M": (run.history.record, "#0072B2", "--"),
}
figure = Figure(figsize=(11, 3.3), layout="constrained")
first, *panels, curves = figure.subplots(1, 4, width_ratios=[1, 1, 1, 1.4])
first.imshow(truth.reshape(SIDE, SIDE), cmap="gray", vmin=0, vmax=0.6)
first.set(title="Phantom", xticks=[], yticks=[])
for panel, (name, (iterates, colour, dashes)) in zip(panels, methods.items(), strict=True):
    values = rr.problems.evaluate(problem, iterates)
    error = np.linalg.norm(iterates[-1] - truth) / np.linalg.norm(truth)
    print(f"{name:7} after {PASSES} passes: mean KL {values[-1]:.4f}, image error {error:.1%}")
    panel.imshow(iterates[-1].reshape(SIDE, SIDE), cmap="gray", vmin=0, vmax=0.6)
    panel.set(title=f"{name}, {PASSES} passes", xticks=[], yticks=[])
    curves.semilogy(values, dashes, color=colour, label=name)
curves.set(xlabel="passes over the data", ylabel="mean KL divergence")
curves.legend()
figure.savefig("emission_tomography.png", dpi=90)
