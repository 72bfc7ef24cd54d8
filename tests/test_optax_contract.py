"""What optax asks of each of its optimisers, and the two guarantees, for every kernel.

Most updates here run outside `jit`, on one shape, so that a kernel compiles once in each dtype.
"""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from kernel_cases import CASES, Case, positive, real, simplex

import rrmd_jax as rr
from rrmd_jax import kernels

BLOCKS = Case(
    "blocks",
    kernels.Blocks({"a": kernels.Shannon(), "b": kernels.Simplex(), "c": kernels.Power()}),
    lambda rng: {"a": positive(rng), "b": simplex(rng), "c": [real(rng), real(rng)]},
)


@pytest.fixture(params=[*CASES, BLOCKS], ids=lambda case: case.name)
def case(request):
    return request.param


def cast(tree, dtype):
    def leaf(x):
        return jnp.asarray(x.astype(np.result_type(dtype, 1j) if np.iscomplexobj(x) else dtype))

    return jax.tree.map(leaf, tree)


def draw(case, rng, dtype=np.float32):
    return cast(case.sample(rng), dtype)


def noise(rng, like, size=lambda shape: 1.0):
    def leaf(x):
        parts = rng.uniform(-1, 1, (2, *x.shape)) * size(x.shape)
        return (parts[0] + 1j * parts[1] if np.iscomplexobj(x) else parts[0]).astype(x.dtype)

    return jax.tree.map(lambda x: jnp.asarray(leaf(x)), like)


def step(tx, x, state, grad):
    updates, state = tx.update(grad, state, x)
    chex.assert_trees_all_equal_shapes_and_dtypes(updates, grad)
    return optax.apply_updates(x, updates), state


def assert_close(actual, expected, ulps=100):
    eps = float(jnp.finfo(jax.tree.leaves(actual)[0].dtype).eps)
    chex.assert_trees_all_close(actual, expected, rtol=ulps * eps, atol=ulps * eps)


def assert_stays_inside(case, dtype, update_dtype):
    rng, tx = np.random.default_rng(0), rr.mirror_step(case.kernel)
    top = np.log10(float(jnp.finfo(update_dtype).max))
    for exponent in [0, 0.5, 1, 1.5, 2, 3, top / 4, top / 2, top] * 2:
        x = case.kernel._cast(*[draw(case, rng, dtype)] * 2)
        state = tx.init(x)
        for _ in range(8):
            update = noise(
                rng,
                cast(x, update_dtype),
                lambda shape, high=exponent: 10 ** rng.uniform(high - 2, high, shape),
            )
            x, state = step(tx, x, state, update)
            assert case.kernel.contains(x), (exponent, x)


def test_converges(case, dtype):
    rng = np.random.default_rng(0)
    x, goal = draw(case, rng, dtype), draw(case, rng, dtype)
    tx = rr.mirror_descent(0.5, case.kernel, momentum=0.1)
    state = tx.init(x)
    for _ in range(70):
        grad = optax.tree.sub(case.kernel.mirror(x), case.kernel.mirror(goal))  # of D_h(x, goal)
        x, state = step(tx, x, state, grad)
    assert_close(x, goal)


def test_stays_inside(case, dtype):
    assert_stays_inside(case, dtype, dtype)


def test_bfloat16_stays_inside(case):
    if np.iscomplexobj(jax.tree.leaves(case.sample(np.random.default_rng(0)))[0]):
        pytest.skip("There is no complex bfloat16.")
    assert_stays_inside(case, jnp.bfloat16, jnp.bfloat16)


def test_respects_an_outside_edit(case, dtype):
    rng, tx = np.random.default_rng(0), rr.mirror_step(case.kernel)
    x = draw(case, rng, dtype)
    state = tx.init(x)
    for trial in range(10):
        x, state = step(tx, x, state, noise(rng, x, lambda _: 0.05))
        # Replace the first row alone, where that is allowed: its neighbours may be coupled to it.
        other = draw(case, rng, dtype)
        x = jax.tree.map(lambda a, b: jnp.asarray(np.concatenate([b[:1], a[1:]])), x, other)
        x = x if trial % 2 and case.kernel.contains(x) else other
        update = noise(rng, x, lambda _: 0.05)
        expected = case.kernel.inverse(optax.tree.add(case.kernel.mirror(x), update))
        x, state = step(tx, x, state, update)
        assert_close(x, expected)


def test_tree_map_params(case):
    x = draw(case, np.random.default_rng(0))
    tx = rr.mirror_descent(optax.constant_schedule(0.1), case.kernel, momentum=0.9)
    marked = optax.tree.map_params(tx, lambda _: "x", tx.init(x), transform_non_params=np.shape)
    (count, momentum), inner = marked
    assert count.count == ()
    assert momentum.trace == inner.dual == inner.expected == jax.tree.map(lambda _: "x", x)


def test_extra_arguments_and_injected_hyperparameters_change_nothing(case):
    rng = np.random.default_rng(0)
    x = draw(case, rng)
    plain = rr.mirror_descent(0.1, case.kernel, momentum=0.5)
    injected = optax.inject_hyperparams(rr.mirror_descent)(0.1, case.kernel, momentum=0.5)
    state, injected_state = plain.init(x), injected.init(x)
    for _ in range(3):
        grad = noise(rng, x)
        updates, state = plain.update(grad, state, x, value=1.0, unknown="anything")
        others, injected_state = injected.update(grad, injected_state, x)
        chex.assert_trees_all_equal((updates, state), (others, injected_state.inner_state))
        x = optax.apply_updates(x, updates)


def test_one_compile_through_scan_cond_and_multi_steps(case):
    """`MultiSteps` holds the `cond`. It and `scan` refuse a state that changes its type."""
    rng, traces = np.random.default_rng(0), []
    inner = rr.mirror_descent(0.1, case.kernel, momentum=0.5)
    tx = optax.MultiSteps(inner, 2)

    def micro_step(carry, grad):
        x, state = carry
        updates, state = tx.update(grad, state, x)
        return (optax.apply_updates(x, updates), state), updates

    @jax.jit
    def macro_step(x, state, grads):
        traces.append(None)
        return jax.lax.scan(micro_step, (x, state), grads)

    x = expected = draw(case, rng)
    state, inner_state = tx.init(x), inner.init(x)
    for _ in range(3):
        a, b = noise(rng, x), noise(rng, x)
        (x, state), updates = macro_step(x, state, jax.tree.map(lambda *g: np.stack(g), a, b))
        assert not any(np.any(np.asarray(u)[0]) for u in jax.tree.leaves(updates))
        mean = jax.tree.map(lambda a, b: (a + b) / 2, a, b)
        expected, inner_state = step(inner, expected, inner_state, mean)
        assert_close(x, expected)
    assert len(traces) == 1


@pytest.mark.parametrize(
    "case", [case for case in CASES if case.name in ("box", "simplex")], ids=lambda case: case.name
)
@pytest.mark.parametrize(
    "dtypes",
    [(np.float32, jnp.bfloat16), (jnp.bfloat16, np.float32), (np.float16, np.float16)],
    ids=["coarse_updates", "coarse_params", "float16"],
)
def test_stays_inside_in_other_precisions(case, dtypes):
    assert_stays_inside(case, *dtypes)
