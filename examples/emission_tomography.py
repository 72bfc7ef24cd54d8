"""Recover the Shepp-Logan phantom from Poisson counts, with a projector that is only a function.

Without a penalty, mirror descent runs beside ordered-subsets EM and L-BFGS-B. With smoothed total
variation, to which EM does not apply, it runs beside L-BFGS-B and `solve`.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from matplotlib.figure import Figure
from scipy import optimize
from skimage import data, transform

import rrmd_jax as rr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--side", type=int, default=256)
parser.add_argument("--angles", type=int, default=180)
parser.add_argument("--passes", type=int, default=30)
options = parser.parse_args()
SIDE, PASSES, BATCH, BACKGROUND = options.side, options.passes, 6, 2.0
DETECTORS, COUNTS_A_PIXEL = 3 * SIDE // 2, 0.4
key = jax.random.key(0)


def project(image: Float[Array, "side side"], angle: Array) -> Float[Array, " detectors"]:
    """Parallel beams: a pixel's activity goes to the two nearest detectors."""
    grid = jnp.arange(SIDE) - (SIDE - 1) / 2
    where = grid[None] * jnp.cos(angle) + grid[:, None] * jnp.sin(angle) + (DETECTORS - 1) / 2
    left, share = where.astype(int), where % 1
    return jnp.zeros(DETECTORS).at[left].add((1 - share) * image).at[left + 1].add(share * image)


def roughness(image: Float[Array, "side side"]) -> Float[Array, ""]:
    """Total variation with its kink rounded. Like f, it is divided by the number of counts."""
    steps = (jnp.diff(image, axis=axis) for axis in (0, 1))
    return sum(jnp.sum(jnp.sqrt(step**2 + 0.05**2)) for step in steps) / counts.size


angles = np.linspace(0, np.pi, options.angles, endpoint=False)
truth = transform.resize(data.shepp_logan_phantom(), (SIDE, SIDE))
truth *= COUNTS_A_PIXEL / truth.mean()
counts = np.random.default_rng(0).poisson(jax.vmap(project, (None, 0))(truth, angles) + BACKGROUND)

problem = rr.problems.poisson(
    project, counts, background=BACKGROUND, shape=(SIDE, SIDE), views=angles
)
plain, x0 = problem.objective, problem.x0
penalised = rr.FiniteSum(plain.loss, plain.data, penalty=roughness)

# Each method gives its last image, and the objective after so many passes.


def mirror_descent(f: rr.FiniteSum) -> tuple:
    solver = rr.Solver(rr.kernels.Shannon(), batch_size=BATCH)  # It measures its own step.
    sol = rr.minimize(f, x0, solver, epochs=round(0.8 * PASSES), key=key)
    return sol.params, sol.history.passes, sol.history.objective


def solve(f: rr.FiniteSum, passes: int = PASSES) -> tuple:
    sol = rr.solve(f, x0, problem.kernel, passes=passes)
    return sol.params, sol.history.passes, sol.history.objective


def ordered_subsets_em(f: rr.FiniteSum) -> tuple:
    @jax.jit
    def update(x: Array, angles: Array, counts: Array) -> Array:
        means, back = jax.vjp(lambda x: jax.vmap(project, (None, 0))(x, angles), x)
        # Every view sees all of each pixel, so the subset's sensitivity is its number of views.
        return x * back(counts / (means + BACKGROUND))[0] / len(angles)

    x, values, subsets = x0, [f.value(x0)], len(angles) // BATCH
    for _ in range(PASSES):
        for k in np.asarray(rr.epoch_indices(rr.orders.HermanMeyer(), key, 0, subsets)):
            x = update(x, angles[k::subsets], counts[k::subsets])
        values.append(f.value(x))
    return x, np.arange(PASSES + 1), np.array(values)


def lbfgsb(f: rr.FiniteSum) -> tuple:
    both, points, values = jax.jit(jax.value_and_grad(f.value)), [], []

    def evaluate(x: np.ndarray) -> tuple:
        value, grad = both(x.reshape(SIDE, SIDE))
        points.append(x.reshape(SIDE, SIDE).copy())
        values.append(float(value))
        return values[-1], np.ravel(grad).astype(float)

    limits = {"maxfun": PASSES, "ftol": 0, "gtol": 0}
    bounds = optimize.Bounds(0, np.inf)
    optimize.minimize(
        evaluate, np.ravel(x0), method="L-BFGS-B", jac=True, bounds=bounds, options=limits
    )
    best = np.minimum.accumulate(values[:PASSES])
    return points[np.argmin(best)], 1 + np.arange(len(best)), best


STYLES = {
    "RRMD": (mirror_descent, "#0072B2", "-"),
    "solve": (solve, "#CC79A7", "-."),
    "L-BFGS-B": (lbfgsb, "#E69F00", "--"),
    "OS-EM": (ordered_subsets_em, "#009E73", ":"),
}
figure = Figure(figsize=(13, 5.6), layout="constrained")
rows = figure.subplots(2, 5, width_ratios=[1, 1, 1, 1, 1.4])


def show(panel: object, image: np.ndarray, title: str) -> None:
    panel.imshow(image, cmap="gray", vmin=0, vmax=0.5 * truth.max())
    panel.set(title=title, xticks=[], yticks=[])


print(f"{'':12}{'':10}{'passes':>8}{'f − min f':>12}{'image error':>13}")
for (*panels, curves), title, f in zip(
    rows, ("no penalty", "penalised"), (plain, penalised), strict=True
):
    runs = {name: style[0](f) for name, style in STYLES.items() if name != "OS-EM" or f is plain}
    least = min(values[-1] for *_, values in [solve(f, 10 * PASSES), *runs.values()])
    for panel, (name, (image, passes, values)) in zip(panels, runs.items(), strict=False):
        error = np.linalg.norm(image - truth) / np.linalg.norm(truth)
        print(f"{title:12}{name:10}{passes[-1]:8.0f}{values[-1] - least:12.1e}{error:13.1%}")
        show(panel, image, f"{name}, {title}")
        curves.semilogy(passes, values - least, STYLES[name][2], color=STYLES[name][1], label=name)
    curves.set(xlabel="passes over the data", ylabel=f"f − min f, {title}")
    curves.legend()
show(rows[1, 3], truth, "the phantom")
figure.savefig("emission_tomography.png", dpi=80)
