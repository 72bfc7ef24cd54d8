"""Train a flax network with batch normalisation, dropout and a positive last layer.

It stops early when the validation loss no longer falls. A hand-written optax loop does the same
beside it, on the same batches. Needs the `examples` extra.
"""

import argparse
import time
from typing import Any

import jax
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, Float
from sklearn.datasets import load_digits

import rrmd_jax as rr
from rrmd_jax.kernels import Blocks, Euclidean, Shannon

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--epochs", type=int, default=200)
parser.add_argument("--seeds", type=int, default=5)
options = parser.parse_args()
BATCH, RATE, PATIENCE = 64, 3e-3, 10


class Network(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.convolution = nnx.Conv(1, 16, (3, 3), use_bias=False, rngs=rngs)
        self.norm = nnx.BatchNorm(16, momentum=0.9, rngs=rngs)
        self.hidden, self.dropout = nnx.Linear(1024, 64, rngs=rngs), nnx.Dropout(0.3)
        # A feature can only count for a digit, never against it.
        self.evidence = nnx.Param(rngs.uniform((64, 10), minval=0.01, maxval=0.5))

    def __call__(self, images: Array, key: Array | None = None) -> Float[Array, "rows 10"]:
        """With a key it trains, and without one it predicts."""
        x = nnx.relu(self.norm(self.convolution(images), use_running_average=key is None))
        x = nnx.relu(self.hidden(x.reshape(len(x), -1)))
        return self.dropout(x, deterministic=key is None, rngs=key) @ self.evidence[...]


digits = load_digits()
order = np.random.default_rng(0).permutation(len(digits.target))
columns = np.float32(digits.images[order, :, :, None] / 16), digits.target[order]
train, validation, test = zip(*(np.split(c, [1280, 1500]) for c in columns), strict=True)
graph, _, _ = nnx.split(Network(nnx.Rngs(0)), nnx.Param, nnx.BatchStat)
kernel = Blocks({"evidence": Shannon()}, default=Euclidean())


def loss(params: Any, batch: tuple, key: Array, stats: Any) -> tuple[Array, Any]:
    model = nnx.merge(graph, params, stats, copy=True)
    losses = optax.losses.softmax_cross_entropy_with_integer_labels(model(batch[0], key), batch[1])
    return losses.mean(), nnx.state(model, nnx.BatchStat)


@jax.jit
def score(params: Any, stats: Any, rows: tuple) -> tuple[Array, Array]:
    """The loss and the accuracy."""
    logits = nnx.merge(graph, params, stats)(rows[0])
    losses = optax.losses.softmax_cross_entropy_with_integer_labels(logits, rows[1])
    return losses.mean(), (logits.argmax(1) == rows[1]).mean()


class EarlyStopping:
    """Keeps the model that validates best, and tells when it has not changed for a while."""

    def __init__(self) -> None:
        self.losses: list[float] = []

    def __call__(self, params: Any, stats: Any) -> bool:
        self.losses.append(float(score(params, stats, validation)[0]))
        waited = len(self.losses) - 1 - int(np.argmin(self.losses))
        if not waited:
            self.best = params, stats
        return waited >= PATIENCE


solver = rr.Solver(kernel, RATE, batch_size=BATCH, transform=optax.scale_by_adam())


def with_minimize(params: Any, stats: Any, key: Array, watch: EarlyStopping) -> None:
    rr.minimize(
        rr.BatchSum(loss, train, state=stats),
        params,
        solver,
        epochs=options.epochs,
        key=key,
        callback=lambda sol: watch(sol.params, sol.model_state),
    )


tx = optax.chain(optax.adam(RATE), rr.mirror_step(kernel))


@jax.jit
def step(params: Any, stats: Any, state: Any, batch: tuple, key: Array) -> tuple:
    key, now = jax.random.split(key)
    grads, stats = jax.grad(loss, has_aux=True)(params, batch, now, stats)
    updates, state = tx.update(grads, state, params)
    return optax.apply_updates(params, updates), stats, state, key


def by_hand(params: Any, stats: Any, key: Array, watch: EarlyStopping) -> None:
    state, steps = tx.init(params), len(train[1]) // BATCH
    for count, batch in enumerate(rr.batches(train, BATCH, key=key, epochs=options.epochs)):
        if count % steps == 0 and watch(params, stats):
            return
        params, stats, state, key = step(params, stats, state, batch, key)
    watch(params, stats)


def trial(method: Any, seed: int) -> tuple[float, ...]:
    _, params, stats = nnx.split(Network(nnx.Rngs(seed)), nnx.Param, nnx.BatchStat)
    watch, began = EarlyStopping(), time.perf_counter()
    method(params, stats, jax.random.key(seed), watch)
    seconds, epochs = time.perf_counter() - began, len(watch.losses) - 1
    assert watch.best[0]["evidence"][...].min() > 0
    return float(score(*watch.best, test)[1]), epochs, seconds, seconds / epochs


methods = {"minimize": with_minimize, "optax loop": by_hand}
first = [trial(method, 0)[2] for method in methods.values()]
runs = np.array([[trial(m, seed) for m in methods.values()] for seed in range(options.seeds)])
print(f"Over {options.seeds} seeds, taking turns. The first run also compiles.")
print(f"{'':12}{'test accuracy':>16}{'epochs':>8}{'ms an epoch':>13}{'first run, s':>14}")
for name, found, cold in zip(methods, runs.swapaxes(0, 1), first, strict=True):
    accuracy, epochs, _, pace = found.T
    spread = f"{accuracy.mean():.1%} ± {accuracy.std():.1%}"
    print(f"{name:12}{spread:>16}{epochs.mean():8.0f}{1e3 * np.median(pace):13.1f}{cold:14.1f}")
