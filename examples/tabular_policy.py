"""Improve a tabular policy in the KL geometry: the easiest walk across real hills.

Each row of the policy is a distribution over four moves. A mirror step along the action costs is
policy mirror descent, also known as the natural policy gradient. The heights are matplotlib's
sample of the Jacksboro fault in Tennessee.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from matplotlib import cbook

import rrmd_jax as rr

SIDE, DISCOUNT, MOVES = 12, 0.98, np.array([[-1, 0], [1, 0], [0, -1], [0, 1]])

with cbook.get_sample_data("jacksboro_fault_dem.npz") as terrain:
    heights = terrain["elevation"][:336, :336].reshape(SIDE, 28, SIDE, 28).mean((1, 3)).ravel()

# A move costs 1, and 1 more for each 20 m of ascent. The walk ends in the south-east corner.
cells = np.stack(np.divmod(np.arange(SIDE**2), SIDE), axis=-1)
successor = np.clip(cells[:, None] + MOVES, 0, SIDE - 1) @ [SIDE, 1]
successor[-1] = SIDE**2 - 1
cost = 1 + np.maximum(heights[successor] - heights[:, None], 0) / 20
cost[-1] = 0


def cost_to_go(policy: Float[Array, "cells moves"]) -> Float[Array, " cells"]:
    transitions = jnp.einsum("sa,sat->st", policy, jax.nn.one_hot(successor, SIDE**2))
    return jnp.linalg.solve(jnp.eye(SIDE**2) - DISCOUNT * transitions, (policy * cost).sum(-1))


tx = rr.mirror_descent(1.0, rr.kernels.Simplex(axis=-1))


@jax.jit
def improve(policy: Array, state: optax.OptState) -> tuple[Array, optax.OptState, Array]:
    values = cost_to_go(policy)
    updates, state = tx.update(cost + DISCOUNT * values[successor], state, policy)
    return optax.apply_updates(policy, updates), state, values.mean()


policy = jnp.full((SIDE**2, 4), 0.25)
state = tx.init(policy)
for steps in range(101):
    policy, state, mean_cost = improve(policy, state)
    if steps in (0, 1, 3, 10, 30, 100):
        print(f"after {steps:3} steps the mean cost to go is {mean_cost:.3f}")

best = np.zeros(SIDE**2)
for _ in range(2000):
    best = (cost + DISCOUNT * best[successor]).min(-1)
print(f"value iteration finds the optimum at   {best.mean():.3f}")
for row in np.array(list("^v<>"))[np.argmax(policy, -1)].reshape(SIDE, SIDE):
    print(*row)
assert policy.min() > 0 and np.isclose(mean_cost, best.mean(), rtol=1e-3)
