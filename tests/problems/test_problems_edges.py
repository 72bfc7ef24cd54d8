"""Small inputs that trip such code, bad inputs, and the paper's generators."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import sparse, stats

from rrmd_jax import problems


def test_zero_counts_and_empty_rows(dtype):
    f = problems.poisson([[1, 0], [0, 0], [1, 1]], [0, 0, 3]).objective
    assert f.value(jnp.ones(2)) == pytest.approx(0.405465, abs=1e-6)
    np.testing.assert_allclose(f.grad(jnp.ones(2)), [1 / 6, -1 / 6], rtol=1e-6)


def test_no_threshold_splits_the_value_from_the_gradient(x64):
    f, x = problems.poisson([[1]], [1]).objective, jnp.array([1e-12])
    assert f.value(x) == pytest.approx(26.631, abs=1e-4)
    assert f.grad(x)[0] == pytest.approx(1 - 1e12, rel=1e-15)


def test_large_counts_keep_their_digits(dtype):
    f = problems.poisson([[1]], [2**20]).objective
    for mean in 2**20 + np.array([1, -1000, 130_000, 140_000, -600_000, 10**7]):
        with mpmath.workdps(40):
            exact = int(mean) - 2**20 + 2**20 * mpmath.log(mpmath.mpf(2**20) / int(mean))
        value = f.value(jnp.array([mean], dtype))
        assert value == pytest.approx(float(exact), rel=30 * float(np.finfo(dtype).eps))


def test_likelihoods_below_the_range_of_float32():
    likelihoods = np.array([[1e-200, 3e-200], [0, 0], [2e50, 0]])
    problem = problems.mixture(likelihoods, weights=[1, 0, 1])
    assert problem.objective.value(problem.x0) == pytest.approx(-np.log(2e-150) / 2, rel=1e-6)
    np.testing.assert_allclose(problem.objective.grad(problem.x0), [-1.25, -0.75], rtol=1e-6)
    assert problem.smoothness == np.inf


def test_any_two_labels_will_do():
    A, x = [[1.0], [2.0], [4.0]], jnp.ones(1)
    expected = np.logaddexp(0, [1, -2, -4]).mean() + 1 / 6
    for y in ([-1, 1, 1], [False, True, True], [2, 4, 4]):
        assert problems.logistic(A, y).objective.value(x) == pytest.approx(expected, rel=1e-6)


def test_the_reference_is_float64_where_jax_is_not():
    A, b, _ = problems.poisson_data(unknowns=3, rows=20)
    best = problems.reference(problems.poisson(A, b))
    grad = (1 - b / (A @ best.x)) @ A / 20
    assert np.abs(np.minimum(grad, best.x)).max() < 1e-13
    assert best.objective == pytest.approx(np.mean(A @ best.x - b + b * np.log(b / (A @ best.x))))
    assert not jax.config.jax_enable_x64


def test_the_reference_minds_neither_units_nor_a_pole_on_the_boundary(x64):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(12, 4)) * (1 + 0j), rng.random(12)
    start = np.ones(4)
    plain = problems.reference(problems.phase_retrieval(A, b, x0=start))
    tiny = problems.reference(problems.phase_retrieval(A, 1e-6 * b, x0=1e-6 * start))
    assert tiny.objective == pytest.approx(1e-24 * plain.objective, rel=1e-9, abs=0)
    # Each component alone explains one row, however rare.
    weights = np.geomspace(1, 1e-4, 12)
    best = problems.reference(problems.mixture(np.eye(12), weights))
    np.testing.assert_allclose(best.x, weights / weights.sum(), rtol=1e-9)


def test_the_generators_follow_their_laws():
    A, b, truth = problems.poisson_data(unknowns=50, rows=400, seed=1)
    assert stats.kstest(A.ravel(), lambda a: 2 * stats.t(5).cdf(a) - 1).pvalue > 1e-3
    assert stats.kstest(truth, stats.uniform(0, 10).cdf).pvalue > 1e-3
    assert np.mean((b - A @ truth) ** 2 / (A @ truth)) == pytest.approx(1, abs=0.25)
    np.testing.assert_array_equal(b, problems.poisson_data(unknowns=50, rows=400, seed=1)[1])
    assert not np.array_equal(b, problems.poisson_data(unknowns=50, rows=400, seed=2)[1])

    A, b, truth = problems.phase_retrieval_data(np.eye(12), seed=1)
    assert A.shape == (6 * 144, 144)
    assert stats.kstest(A.ravel(), "norm").pvalue > 1e-3
    assert stats.kstest(b - np.abs(A @ truth), stats.norm(0, 0.1**0.5).cdf).pvalue > 1e-3


EYE = np.eye(2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: problems.poisson([[1, 0], [0, 0]], [1, 2]), "row 1 of A"),
        (lambda: problems.poisson(sparse.csr_array([[1], [0]]), [1, 2]), "row 1 of A"),
        (lambda: problems.poisson(sparse.csr_array([[0, 1], [-1, 3]]), [1, 2]), r"A\[1, 0\] = -1"),
        (lambda: problems.poisson(EYE, [1, -2]), r"b\[1\] = -2 is negative"),
        (lambda: problems.poisson(EYE, [np.nan, 1]), r"b\[0\] = nan"),
        (lambda: problems.poisson(EYE, [1, 2, 3]), "length 2"),
        (lambda: problems.poisson([[1, 2], [3]], [1, 2]), "unequal length"),
        (lambda: problems.poisson(np.ones((0, 2)), []), "at least one row"),
        (lambda: problems.poisson(EYE, [1, 2], background=-1), "background"),
        (lambda: problems.poisson(EYE, [0, 2], form="printed"), r"b\[0\] = 0"),
        (lambda: problems.poisson(EYE * 1e-30, [1, 2]), "change their units"),
        (lambda: problems.phase_retrieval(EYE, [0, 0]), "all zeros"),
        (lambda: problems.portfolio([[1.1, -0.1]]), r"R\[0, 1\] = -0.1"),
        (lambda: problems.portfolio([[1, 1], [0, 0]]), "Row 1 of R"),
        (lambda: problems.mixture(EYE, [0, 0]), "all zeros"),
        (lambda: problems.logistic(np.ones((3, 1)), [0, 1, 2]), r"y\[1\] = 1 is a third label"),
        (lambda: problems.logistic(EYE, [4, 4]), "both classes"),
        (lambda: problems.logistic(EYE, [0, 1], l2=-1), "l2"),
        (lambda: problems.d_optimal([[1, 2], [2, 4], [3, 6]]), "rank 1"),
        (lambda: problems.portfolio(EYE).certificate(np.ones(3)), "shape"),
        (lambda: problems.solve(problems.portfolio(EYE), passes=0), "passes"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
