"""`problems.solve`, with default options, against answers that are known."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from rrmd_jax import problems

table = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/answers.py")))
pytestmark = pytest.mark.usefixtures("x64")


def assert_truthful(answer, known):
    # The known values have nine digits or more; a wealth of nine gives f to 1e-11.
    assert answer.objective - known.objective <= answer.certificate + 1e-8 * abs(known.objective)
    met = answer.certificate <= 1e-9 * max(abs(answer.objective), 1e-3)
    assert (answer.status == "converged") == met


@pytest.mark.parametrize("name", [name for name, known in table.KNOWN.items() if known.target])
def test_the_known_answer_is_reached(name, public_data):
    known = table.KNOWN[name]
    posed = table.pose(known, public_data)
    answer = problems.solve(posed.problem)
    assert table.error(known, posed, answer.objective) < known.target
    assert answer.status == "converged"
    assert_truthful(answer, known)
    if name == "NYSE":
        assert np.flatnonzero(answer.x > 1e-6).tolist() == [5, 8, 19, 22, 25]
        assert answer.passes < 200


@pytest.mark.parametrize(("name", "published"), [("3C 273", 1.1e-2), ("tacks", 2.2e-4)])
def test_em_is_beaten_pass_for_pass(name, published, public_data):
    known = table.KNOWN[name]
    posed = table.pose(known, public_data)
    em = {k: table.error(known, posed, table.em(known, posed, k)) for k in (100, 1000)}
    assert em[100] == pytest.approx(published, rel=0.05)
    for passes, rival in em.items():
        answer = problems.solve(posed.problem, passes=passes)
        assert (answer.passes, answer.status) == (passes, "budget spent")
        assert table.error(known, posed, answer.objective) < rival
        assert answer.certificate == posed.problem.certificate(answer.x)
        assert_truthful(answer, known)


def test_a_complex_signal_is_recovered_from_the_spectral_start():
    rng = np.random.default_rng(0)
    A, truth = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in [(160, 16), (16,)])
    problem = problems.phase_retrieval(A, np.abs(A @ truth))

    def error(x):
        return np.linalg.norm(x * np.sign(np.vdot(x, truth)) - truth) / np.linalg.norm(truth)

    # A random direction is off by about 1.25.
    assert error(np.asarray(problem.x0)) < 0.7
    answer = problems.solve(problem)
    assert (answer.status, problem.certifies) == ("converged", "residual")
    assert error(answer.x) < 1e-7


def test_a_start_that_is_optimal_costs_no_pass():
    answer = problems.solve(problems.portfolio(np.eye(2) + 1))
    assert (answer.status, answer.passes, answer.x.tolist()) == ("converged", 0, [0.5, 0.5])
