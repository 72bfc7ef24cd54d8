"""No accelerator is needed to see what would be sent to one."""

import re

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
from kernel_cases import CASES
from least_squares import problem

import rrmd_jax as rr

KEY = jax.random.key(0)


def lower(function, *arguments, platforms=("cuda", "tpu")):
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(
        lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))
    )
    return jax.export.export(flat, platforms=platforms)(*leaves).mlir_module()


def products(text):
    return re.findall(r"stablehlo\.dot_general.*", text)


def assert_fit_for_an_accelerator(text):
    assert "callback" not in text
    assert "f64" not in text
    assert products(text)
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products(text))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_every_kernels_epoch_lowers(case):
    x0 = jax.tree.map(jnp.asarray, case.sample(np.random.default_rng(0)))

    def loss(x, a):
        return jnp.abs(a @ jax.flatten_util.ravel_pytree(x)[0]) ** 2

    f = rr.FiniteSum(loss, np.ones((10, sum(map(np.size, jax.tree.leaves(x0)))), np.float32))
    solver = rr.Solver(case.kernel, 0.1, batch_size=4, momentum=0.5)
    assert_fit_for_an_accelerator(lower(rr.Solver.epoch, solver, f, solver.init(f, x0, KEY)))


def sweep(f, x0, keys, mesh=None):
    orders = ("reshuffle", "replacement", "flip_flop")
    solvers = [rr.Solver(rr.kernels.Burg(), s, order, 4) for s in (0.1, 0.2) for order in orders]
    return rr.sweep(f, x0, solvers, epochs=3, keys=keys, tol=1e-6, mesh=mesh)


@pytest.mark.parametrize("spread", [False, True])
def test_a_sweep_lowers(spread):
    mesh = jax.make_mesh((2, 2), ("runs", "rows")) if spread else None
    text = lower(lambda *arguments: sweep(*arguments, mesh), *problem(), jax.random.split(KEY, 3))
    assert_fit_for_an_accelerator(text)


def test_the_user_can_opt_out_of_full_precision():
    with jax.default_matmul_precision("bfloat16"):
        text = lower(rr.FiniteSum.grad, *problem())
    assert products(text)
    assert "HIGHEST" not in text


def test_only_accelerators_sort():
    def draw(key):
        return rr.epoch_indices("reshuffle", key, 0, 100)

    assert "stablehlo.sort" in lower(draw, KEY)
    assert "stablehlo.sort" not in lower(draw, KEY, platforms=["cpu"])


@pytest.mark.parametrize(
    ("kernel", "shape"),
    [(rr.kernels.Simplex(), (4,)), (rr.kernels.VonNeumann(), (2, 2)), (rr.kernels.Burg(), (400,))],
)
def test_solve_and_its_derivative_lower(kernel, shape):
    def answer(rows, x0):
        f = rr.FiniteSum(lambda x, a: (a @ x.ravel() - 1) ** 2, rows)
        return rr.solve(f, x0, kernel).params.ravel()[0]

    arguments = jnp.ones((5000, np.prod(shape))), jnp.ones(shape)
    assert_fit_for_an_accelerator(lower(jax.value_and_grad(answer), *arguments))
