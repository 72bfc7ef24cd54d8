"""Fit a Gaussian mixture to the iris flowers: free means, positive scales, simplex weights.

Mirror descent runs beside the usual workarounds. Every method gets the same starts and batches,
and the best of the same step sizes.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float
from sklearn.datasets import load_iris
from sklearn.mixture import GaussianMixture

import rrmd_jax as rr
from rrmd_jax.kernels import Blocks, Euclidean, Shannon, Simplex

EPOCHS, BATCH, STARTS, RATES = 30, 15, 9, np.logspace(-3, 1, 17)


class Mixture(eqx.Module):
    means: Float[Array, "components features"]
    scales: Float[Array, "components features"]
    weights: Float[Array, " components"]

    def __call__(self, x: Float[Array, " features"]) -> Float[Array, ""]:
        """The log-density. Adam needs the division by the sum; plain mirror descent does not."""
        logs = jax.scipy.stats.norm.logpdf(x[None], self.means, self.scales).sum(-1)
        return jax.nn.logsumexp(logs + jnp.log(self.weights / self.weights.sum()))


def loss(model: Mixture, rows: ArrayLike) -> Float[Array, ""]:
    return -jax.vmap(model)(rows).mean()


def same(model: Mixture) -> Mixture:
    return model


def squash(raw: Mixture) -> Mixture:
    return Mixture(raw.means, jax.nn.softplus(raw.scales), jax.nn.softmax(raw.weights))


def project(model: Mixture) -> Mixture:
    """Onto the constraints, with a margin that keeps the logarithms finite."""
    weights = optax.projections.projection_simplex(model.weights)
    return Mixture(model.means, jnp.maximum(model.scales, 1e-2), jnp.maximum(weights, 1e-4))


def report(
    name: str, make: Callable, start: Mixture, read: Callable = same, repair: Callable = same
) -> None:
    """Train from every start at every step size, and print the best median over the starts."""

    def train(rate: Array, params: Mixture, batches: Array) -> Array:
        tx = make(
            rr.schedules.per_epoch(rr.schedules.LinearDecay(rate, EPOCHS), len(data) // BATCH)
        )

        def step(carry: tuple, batch: Array) -> tuple[tuple, None]:
            params, state = carry
            grads = jax.grad(lambda params: loss(read(params), batch))(params)
            updates, state = tx.update(grads, state, params)
            return (repair(optax.apply_updates(params, updates)), state), None

        (params, _), _ = jax.lax.scan(step, (params, tx.init(params)), batches)
        return loss(read(params), data)

    runs = jax.jit(jax.vmap(jax.vmap(train, (None, 0, 0)), (0, None, None)))(RATES, start, batches)
    runs = np.where(np.isfinite(runs), runs, np.inf)
    medians = np.median(runs, axis=1)
    best, good = medians.argmin(), np.sum(medians < reference + 0.05)
    print(f"{name:28}{RATES[best]:10.2g}{medians[best]:10.4f}{runs[best].min():12.4f}{good:12}")


data = load_iris().data.astype(np.float32)
data = (data - data.mean(0)) / data.std(0)
keys = jax.random.split(jax.random.key(0), STARTS)
batches = np.array([list(rr.batches(data, BATCH, key=key, epochs=EPOCHS)) for key in keys])

means = jnp.asarray(batches[:, 0, :3])  # Three flowers at random.
start = Mixture(means, jnp.ones_like(means), jnp.full((STARTS, 3), 1 / 3))
raw_start = Mixture(means, jnp.log(jnp.expm1(start.scales)), jnp.zeros((STARTS, 3)))
kernel = Blocks({"means": Euclidean(), "scales": Shannon(), "weights": Simplex()})

em = GaussianMixture(3, covariance_type="diag", tol=1e-6, n_init=5, random_state=0)
reference = -em.fit(data).score(data)
print(f"Negative log-likelihood of a flower after {EPOCHS} epochs; EM reaches {reference:.4f}.")
print(f"Of {len(RATES)} steps, a good one has its median over {STARTS} starts within 0.05 of that.")
print(f"{'method':28}{'best step':>10}{'median':>10}{'best start':>12}{'good steps':>12}")
report("momentum, mirror descent", lambda rate: rr.mirror_descent(rate, kernel, 0.9), start)
report(
    "Adam, mirror step", lambda rate: optax.chain(optax.adam(rate), rr.mirror_step(kernel)), start
)
report("Adam, softplus and softmax", optax.adam, raw_start, read=squash)
report("momentum, projection", lambda rate: optax.sgd(rate, 0.9), start, repair=project)
report("Adam, projection", optax.adam, start, repair=project)
