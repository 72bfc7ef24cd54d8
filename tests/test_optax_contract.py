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


def widest(x):
    return np.asarray(x).astype(complex if np.iscomplexobj(x) else float)


def draw(case, rng, dtype=np.float32):
    return cast(case.sample(rng), dtype)


def noise(rng, like, size=lambda shape: 1.0):
    def leaf(x):
        parts = rng.uniform(-1, 1, (2, *x.shape)) * size(x.shape)
        return (parts[0] + 1j * parts[1] if np.iscomplexobj(x) else parts[0]).astype(x.dtype)

    return jax.tree.map(leaf, like)


def step(tx, x, state, grad):
    updates, state = tx.update(grad, state, x)
    chex.assert_trees_all_equal_shapes_and_dtypes(updates, grad)
    return optax.apply_updates(x, updates), state


def assert_close(actual, expected, ulps=100):
    eps = float(jnp.finfo(jax.tree.leaves(actual)[0].dtype).eps)
    chex.assert_trees_all_close(actual, expected, rtol=ulps * eps, atol=ulps * eps)


def fits(kernel, dual, update, dtype):
    """Whether the result of an update, worked out in float64, is in the range of `dtype`."""
    with jax.enable_x64(True), np.errstate(over="ignore"):
        moved = jax.tree.map(lambda p, u: widest(p) + widest(u), dual, update)
        leaves = jax.tree.leaves(kernel.inverse(moved))
    return all(np.all(np.abs(np.asarray(x)) < float(jnp.finfo(dtype).max) / 16) for x in leaves)


def assert_stays_inside(case, dtype, update_dtype):
    """Walks whose steps range from 0.01 to the largest float."""
    rng, tx = np.random.default_rng(0), rr.mirror_step(case.kernel)
    top, taken = np.log10(float(jnp.finfo(update_dtype).max)) - 1e-9, 0
    for exponent in [0, 0.5, 1, 1.5, 2, 3, top / 4, top / 2, top] * 2:
        x = case.kernel._cast(*[draw(case, rng, dtype)] * 2)
        state, like = tx.init(x), jax.tree.map(widest, x)

        def size(shape, high=exponent):
            return 10 ** rng.uniform(high - rng.choice([0.1, 2]), high, shape)

        for _ in range(8):
            # Steps of one sign are those that a kernel on a half-line can take.
            for turn in [np.positive, np.abs, lambda u: -np.abs(u)] * 2:
                update = jax.tree.map(
                    lambda u, f=turn: f(u).astype(u.dtype), noise(rng, like, size)
                )
                update = cast(update, update_dtype)
                if fits(case.kernel, state.dual, update, dtype):
                    x, state = step(tx, x, state, update)
                    assert case.kernel.contains(x), (exponent, x)
                    taken += 1
                    break
    assert taken >= 50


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
    x = expected = draw(case, rng)
    tx = optax.MultiSteps(inner, 2, accumulator_dtype=jax.tree.leaves(x)[0].dtype)

    def micro_step(carry, grad):
        x, state = carry
        updates, state = tx.update(grad, state, x)
        return (optax.apply_updates(x, updates), state), updates

    @jax.jit
    def macro_step(x, state, grads):
        traces.append(None)
        return jax.lax.scan(micro_step, (x, state), grads)

    state, inner_state = tx.init(x), inner.init(x)
    for _ in range(3):
        a, b = noise(rng, x), noise(rng, x)
        (x, state), updates = macro_step(x, state, jax.tree.map(lambda *g: np.stack(g), a, b))
        assert not any(np.any(np.asarray(u)[0]) for u in jax.tree.leaves(updates))
        mean = jax.tree.map(lambda a, b: (a + b) / 2, a, b)
        expected, inner_state = step(inner, expected, inner_state, mean)
        assert_close(x, expected)
    assert len(traces) == 1


@pytest.mark.parametrize("dtype", [np.float32, jnp.bfloat16])
def test_the_guarantees_survive_fusion(dtype):
    """In one compiled loop over long arrays, XLA may fuse roundings that it keeps elsewhere."""
    parts = {"box": kernels.FermiDirac(-1.0, 0.7), "burg": kernels.Burg(), "w": kernels.Simplex()}
    kernel, rng = kernels.Blocks(parts), np.random.default_rng(0)
    tx = rr.mirror_descent(0.7, kernel, momentum=0.3)

    def checked_step(carry, grad):
        x, state = step(tx, *carry, dict.fromkeys(parts, grad))
        return (x, state), (x, state[1].expected)

    x = dict.fromkeys(parts, jnp.full((1000, 4), 0.25, dtype))
    grads = rng.normal(size=(30, 1000, 4)) * 10 ** rng.uniform(-3, 9, (1000, 1))
    path, expected = jax.lax.scan(checked_step, (x, tx.init(x)), grads.astype(dtype))[1]
    assert kernel.contains(path)
    chex.assert_trees_all_equal(path, expected)  # Or a step would be mistaken for an edit.


def test_state_and_updates_keep_the_parameters_sharding(case):
    tx, rows = rr.mirror_descent(0.1, case.kernel, momentum=0.9), jax.P("devices")
    x = draw(case, np.random.default_rng(0))
    if any(x.ndim < 2 or len(x) != 2 or x.shape == (2, 2) for x in jax.tree.leaves(x)):
        pytest.skip("The sample is not a stack of two rows.")
    with jax.set_mesh(jax.make_mesh((2,), ("devices",), (jax.sharding.AxisType.Explicit,))):
        results = jax.eval_shape(lambda x: tx.update(x, tx.init(x), x), jax.device_put(x, rows))
    assert all(leaf.sharding.spec[0] == "devices" for leaf in jax.tree.leaves(results))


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
