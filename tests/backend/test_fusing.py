import jax
import jax.numpy as jnp
import pytest
from least_squares import assert_close, instance, loss

import rrmd_jax as rr
from rrmd_jax.backend import fusing

KEY = jax.random.key(0)
SOLVER = rr.Solver(rr.kernels.Power(), 0.1, batch_size=4, momentum=0.5)
LOSSES = {
    "plain": (loss, True),
    # Later versions of JAX have primitives of their own for some of these.
    "special": (lambda x, row: loss(jnp.arccos(jnp.tanh(x)) + jax.lax.erfc(x), row), True),
    "polynomial": (lambda x, row: loss(jnp.polyval(x, x / 9) + jnp.arctanh(x / 99), row), True),
    "sort": (lambda x, row: loss(jnp.sort(x), row), False),
    "scatter": (lambda x, row: loss(x[jnp.int32(row[0] > 0)], row), False),
    "layer": (lambda x, row: jnp.tanh(jnp.outer(x, x) @ row[0]).sum(), False),
}


@pytest.mark.parametrize("name", LOSSES)
def test_only_loops_that_suit_are_fused_and_the_iterates_agree(name):
    (A, b, x0), (function, suits) = instance(), LOSSES[name]
    f = rr.FiniteSum(function, (A, b))
    state = SOLVER.init(f, x0, KEY)
    assert_close(SOLVER.epoch(f, state).params, jax.jit(rr.Solver.epoch)(SOLVER, f, state).params)
    assert fusing.vet(rr.Solver.epoch, SOLVER, f, state).fuse == suits


def test_a_loop_that_xla_turns_down_runs_the_usual_way(monkeypatch):
    A, b, x0 = instance(n=12)
    f = rr.FiniteSum(LOSSES["sort"][0], (A, b))
    state = SOLVER.init(f, x0, KEY)
    expected, verdict = SOLVER.epoch(f, state), fusing.Fusibility(True)
    monkeypatch.setattr(fusing, "_suits", lambda equation: True)
    monkeypatch.setattr(fusing, "vet", lambda *arguments: verdict)
    # jax 0.10 refuses to fuse a sort, and later ones may not: the result is right either way.
    assert_close(SOLVER.epoch(f, state).params, expected.params)
    assert not verdict.fuse or jax.__version_info__ >= (0, 11)


def test_xla_keeps_the_mark_and_neither_trips_over_nor_copies_an_unused_argument():
    def loop(x, _unused):
        return jax.lax.fori_loop(0, 9, lambda _, x: jnp.sin(x), x)

    arguments = jnp.ones(5000), jnp.ones(10**6)
    compiled = jax.jit(lambda *a: fusing.as_one_function(loop, *a)).lower(*arguments).compile()
    assert "xla_cpu_small_call" in compiled.as_text()
    assert compiled.memory_analysis().temp_size_in_bytes < 10**6
    assert_close(compiled(*arguments), loop(*arguments))


def test_any_other_error_is_raised_and_nothing_runs_twice():
    calls = []

    def fail(x):
        calls.append(1)
        raise OSError("the disk has gone")

    run, verdict = (
        fusing.jit(lambda x, fuse: jax.pure_callback(fail, x, x)),
        fusing.Fusibility(True),
    )
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match="the disk has gone"):
        run(jnp.ones(2), verdict=verdict).block_until_ready()
    assert verdict.fuse and len(calls) == 1
