"""Recover the state of three qubits from counts of Pauli measurements, by maximum likelihood.

Under the matrix kernel every iterate is a density matrix: Hermitian, positive and of trace 1.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import rrmd_jax as rr

QUBITS, SHOTS, EPOCHS = 3, 2000, 60
SIZE = 2**QUBITS

# Each qubit is measured along X, Y or Z. A row of a basis is the state of one outcome.
axes = [np.array([[1, 1], [1, -1]]) / 2**0.5, np.array([[1, 1j], [1, -1j]]) / 2**0.5, np.eye(2)]
bases = [functools.reduce(np.kron, setting) for setting in itertools.product(axes, repeat=QUBITS)]

# A W state with phases, and 5% of white noise.
pure = np.zeros(SIZE, complex)
pure[2 ** np.arange(QUBITS)] = np.exp(2j * np.pi * np.arange(QUBITS) / QUBITS) / QUBITS**0.5
truth = 0.95 * np.outer(pure, pure.conj()) + 0.05 * np.eye(SIZE) / SIZE
chances = np.einsum("soi,ij,soj->so", np.conj(bases), truth, bases).real
counts = np.random.default_rng(0).multinomial(SHOTS, chances).ravel()


def loss(state: jax.Array, row: tuple[jax.Array, jax.Array]) -> jax.Array:
    outcome, weight = row
    return -weight * jnp.log((outcome.conj() @ state @ outcome).real)


def gap(state: jax.Array) -> jax.Array:
    """A bound on f(state) − min f, by Jensen's inequality."""
    return jnp.log(jnp.linalg.eigvalsh(-f.grad(state))[-1])


f = rr.FiniteSum(loss, (np.concatenate(bases), counts / counts.mean()))
start, key = jnp.eye(SIZE, dtype=complex) / SIZE, jax.random.key(0)
solver = rr.Solver(rr.kernels.VonNeumann(), batch_size=54, momentum=0.5, variance_reduction=True)
solver = rr.tune(f, start, solver, epochs=EPOCHS, key=key)
run = rr.minimize(f, start, solver, epochs=EPOCHS, key=key, record=gap)

found = np.asarray(run.params)
distance = np.abs(np.linalg.eigvalsh(found - truth)).sum() / 2
print(f"trace distance to the truth {distance:.3f}, duality gap {run.history.record[-1]:.1e}")

figure = Figure(figsize=(11, 3), layout="constrained")
*panels, curve = figure.subplots(1, 3, width_ratios=[1.3, 1.3, 1])
for panel, title, state in zip(panels, ("True", "Recovered"), (truth, found), strict=True):
    image = panel.imshow(np.hstack([state.real, state.imag]), cmap="RdBu_r", vmin=-0.35, vmax=0.35)
    panel.axvline(SIZE - 0.5, color="black", linewidth=1)
    panel.set(title=f"{title} state", yticks=[])
    panel.set_xticks([SIZE / 2 - 0.5, 3 * SIZE / 2 - 0.5], ["real part", "imaginary part"])
figure.colorbar(image, ax=panels, shrink=0.7)
curve.semilogy(run.history.passes, run.history.record, "--", color="#0072B2")
curve.set(xlabel="passes over the data", ylabel="duality gap")
figure.savefig("quantum_tomography.png", dpi=90)
