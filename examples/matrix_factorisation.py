"""Factorise scikit-learn's digits as V ≈ WH with W, H ≥ 0, under the Kullback-Leibler divergence.

Each image owns its row of W, so a step touches only the rows of its batch. scikit-learn's
multiplicative updates run beside it, from the same starts. Needs the `examples` extra.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array
from scipy import special
from sklearn.datasets import load_digits
from sklearn.decomposition import non_negative_factorization

import rrmd_jax as rr
from rrmd_jax.kernels import Blocks, Scaled, Shannon

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rows", type=int, default=1797)
parser.add_argument("--passes", type=int, default=200)
parser.add_argument("--starts", type=int, default=5)
options = parser.parse_args()
V, RANK, PASSES = np.float32(load_digits().data[: options.rows]), 10, options.passes


def loss(x: dict, image: Array) -> Array:
    """Here x["W"] is this image's own row."""
    fit = x["W"] @ x["H"] + 1e-9  # Some pixels are blank in every image.
    return jnp.sum(fit - image + jax.scipy.special.xlogy(image, image) - image * jnp.log(fit))


def start(seed: int) -> dict:
    rng, size = np.random.default_rng(seed), 2 * np.sqrt(V.mean() / RANK)
    shapes = {"W": (len(V), RANK), "H": (RANK, V.shape[1])}
    return {name: np.float32(size * rng.uniform(0.1, 0.9, s)) for name, s in shapes.items()}


f, key = rr.FiniteSum(loss, V, per_row={"W": True, "H": False}), jax.random.key(0)
# A row of W gets one step an epoch, where H gets one a batch, so its steps are made longer.
kernel = Blocks({"W": Scaled(Shannon(), 1 / 16), "H": Shannon()})
# The gradient has no bound where a rare pixel is fitted by nearly 0, and a step exponentiates it.
solver = rr.Solver(kernel, batch_size=64, transform=optax.clip(10.0))
solver = rr.tune(f, start(options.starts), solver, epochs=PASSES, key=key)


def mirror_descent(x0: dict) -> dict:
    return rr.minimize(f, x0, solver, epochs=PASSES, key=key, record_every=PASSES).params


def solve(x0: dict) -> dict:
    return rr.solve(f, x0, kernel, passes=PASSES).params


def scikit_learn(x0: dict) -> dict:
    settings = {"solver": "mu", "beta_loss": "kullback-leibler", "max_iter": PASSES, "tol": 0}
    W, H, _ = non_negative_factorization(V, x0["W"], x0["H"], RANK, init="custom", **settings)
    return {"W": W, "H": H}


def trial(method: object, seed: int) -> tuple[float, float]:
    began = time.perf_counter()
    x = jax.tree.map(np.float64, method(start(seed)))
    return time.perf_counter() - began, special.kl_div(V, x["W"] @ x["H"]).sum() / len(V)


methods = {"minimize": mirror_descent, "solve": solve, "scikit-learn": scikit_learn}
runs = np.array([[trial(m, seed) for m in methods.values()] for seed in range(options.starts)])
print(f"The divergence of an image after {PASSES} passes, over {options.starts} starts.")
print(f"{'':14}{'mean':>8}{'least':>8}{'greatest':>10}{'median seconds':>16}")
for name, (seconds, ends) in zip(methods, runs.transpose(1, 2, 0), strict=True):
    print(
        f"{name:14}{ends.mean():8.2f}{ends.min():8.2f}{ends.max():10.2f}{np.median(seconds):16.2f}"
    )
