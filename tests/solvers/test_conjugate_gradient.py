import io
import pickle

import numpy as np
import pytest

import refield as rf
from refield.solvers import ConjugateGradient, LinearSystem, Status
from refield.support import progress
from refield.validation import relative_error


@pytest.fixture
def problem(rng):
    basis = np.linalg.qr(rng.normal(size=(200, 200)))[0]
    matrix = basis * np.geomspace(1, 1e4, 200) @ basis.T
    truth = rng.normal(size=200)
    return LinearSystem(matrix.__matmul__, matrix @ truth), truth


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-9])
def test_the_tolerance_bounds_the_error_not_the_residual(problem, tolerance):
    system, truth = problem
    solution = ConjugateGradient(tolerance=tolerance).solve(system)
    assert tolerance / 100 < relative_error(solution.x, truth) < tolerance
    by_residual = ConjugateGradient(tolerance=tolerance, rule="residual").solve(system)
    assert relative_error(by_residual.x, truth) > 3 * tolerance


def test_history_and_counts(problem):
    system, truth = problem
    report = ConjugateGradient().solve(system).convergence
    assert report.counts == {"operator": report.iterations, "preconditioner": report.iterations + 1}
    assert {len(values) for values in report.history.values()} == {report.iterations}
    assert report.history["energy"].sum() == pytest.approx(truth @ system.rhs)


def test_running_out_of_iterations_is_an_error_unless_asked_for(problem):
    system, _ = problem
    with pytest.raises(rf.ConvergenceError, match="max-iterations after 3") as raised:
        ConjugateGradient(max_iterations=3).solve(system)
    assert pickle.loads(pickle.dumps(raised.value)).solution.x.any()
    lenient = ConjugateGradient(max_iterations=3, strict=False).solve(system)
    truncated = ConjugateGradient(max_iterations=3, rule="iterations").solve(system)
    assert lenient.convergence.status is Status.MAX_ITERATIONS
    assert truncated.convergence.status is Status.TRUNCATED


@pytest.mark.parametrize("operator", [np.negative, lambda x: np.nan * x])
def test_a_bad_operator_is_an_error(operator):
    with pytest.raises(rf.ConvergenceError, match="not positive definite"):
        ConjugateGradient().solve(LinearSystem(operator, np.ones(4)))


@pytest.mark.parametrize("rhs", [np.zeros(4), np.ones(4)])
def test_trivial_systems_end_at_once(rhs):
    solution = ConjugateGradient().solve(LinearSystem(lambda x: 2 * x, rhs))
    np.testing.assert_array_equal(solution.x, rhs / 2)
    assert solution.convergence.iterations <= 1


@pytest.mark.parametrize(("delay", "shown"), [(0, True), (60, False)])
def test_only_long_solves_show_progress(problem, delay, shown, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "DELAY_SECONDS", delay)
    monkeypatch.setattr(progress, "_enabled", True)
    ConjugateGradient().solve(problem[0])
    assert ("conjugate-gradient" in terminal.getvalue()) == shown
