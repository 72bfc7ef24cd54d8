"""Learn the strokes that make up handwritten digits, in a flax NNX loop.

The encoder is free. The decoder stays positive, so an image can only be a sum of strokes.
Needs the `examples` extra: pip install "rrmd-jax[examples]".
"""

import jax
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, Float
from sklearn.datasets import load_digits

import rrmd_jax as rr
from rrmd_jax.kernels import Blocks, Euclidean, Shannon


class Autoencoder(nnx.Module):
    def __init__(self, pixels: int, strokes: int, rngs: nnx.Rngs) -> None:
        self.encoder = nnx.Linear(pixels, strokes, rngs=rngs)
        self.strokes = nnx.Param(rngs.uniform((strokes, pixels), minval=0.01, maxval=0.1))

    def __call__(self, images: Float[Array, "rows pixels"]) -> Float[Array, "rows pixels"]:
        return nnx.softplus(self.encoder(images)) @ self.strokes[...]


def loss(model: Autoencoder, images: Float[Array, "rows pixels"]) -> Float[Array, ""]:
    return optax.squared_error(model(images), images).mean()


@nnx.jit
def step(model: Autoencoder, optimizer: nnx.Optimizer, images: Float[Array, "rows pixels"]) -> None:
    optimizer.update(model, nnx.grad(loss)(model, images))


train, test = np.split(load_digits().data.astype(np.float32) / 16, [1500])
model = Autoencoder(pixels=64, strokes=16, rngs=nnx.Rngs(0))
kernel = Blocks({"strokes": Shannon()}, default=Euclidean())
tx = optax.chain(optax.adam(0.03), rr.mirror_step(kernel))
optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)

for images in rr.batches(train, 100, key=jax.random.key(0), epochs=40):
    step(model, optimizer, images)

error, baseline = loss(model, test), np.mean((test - train.mean(0)) ** 2)
strokes = np.asarray(model.strokes[...])
print(f"Squared error on unseen digits: {error:.4f}, against {baseline:.4f} for the mean image.")
print(f"The decoder's least entry: {strokes.min():.1e}. Below 0.01: {np.mean(strokes < 0.01):.0%}.")
assert strokes.min() > 0 and error < baseline / 2
