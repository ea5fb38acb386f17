"""L-BFGS against direct solutions, conjugate gradients and SciPy."""

import numpy as np
import pytest
from scipy.optimize import minimize, rosen, rosen_der

from refield import ConvergenceError, InputError
from refield.solvers import LBFGS, ConjugateGradient, Expansion, LinearSystem
from refield.solvers.lbfgs import LBFGSMinimiser


@pytest.fixture
def problem(rng):
    root = rng.normal(size=(60, 60))
    matrix, rhs = root @ root.T / 60 + np.diag(rng.uniform(0.1, 3, 60)), rng.normal(size=60)
    return matrix, rhs, LinearSystem(matrix.__matmul__, rhs, lambda r: r / matrix.diagonal())


@pytest.mark.parametrize("memory", [1, 5, 100])
def test_iterates_are_those_of_conjugate_gradients(problem, memory):
    options = {"rule": "iterations", "max_iterations": 8}
    ours = LBFGS(memory=memory, **options).solve(problem[2])
    np.testing.assert_allclose(ours.x, ConjugateGradient(**options).solve(problem[2]).x, atol=1e-12)
    assert ours.convergence.counts["operator"] == 8


@pytest.mark.parametrize("memory", [2, 10])
def test_the_wolfe_search_follows_scipy_on_the_scaled_variables(problem, memory):
    matrix, rhs, _ = problem
    # SciPy's first trial has unit length. If that overshoots, its search too ends at the minimum.
    rhs, scale = 1e-3 * rhs, np.geomspace(0.2, 1, 60)
    scaled, theirs, ours = scale[:, None] * matrix * scale, [], []
    minimize(
        lambda y: (y @ scaled @ y / 2 - scale * rhs @ y, scaled @ y - scale * rhs),
        np.zeros(60),
        jac=True,
        method="L-BFGS-B",
        callback=lambda y: theirs.append(scale * y),
        options={"maxcor": memory, "maxiter": 25, "ftol": 0, "gtol": 0},
    )
    options = {"rule": "iterations", "max_iterations": 25, "memory": memory}
    solver = LBFGS(line_search="wolfe", callback=lambda _, x: ours.append(x.copy()), **options)
    system = LinearSystem(matrix.__matmul__, rhs, lambda r: scale**2 * r)
    assert solver.solve(system).convergence.counts["operator"] == 25
    np.testing.assert_allclose(ours, theirs, atol=1e-10)
    assert np.abs(LBFGS(**options).solve(system).x - ours[-1]).max() > 1e-7


@pytest.mark.parametrize("line_search", ["exact", "wolfe"])
def test_the_energy_rule_watches_the_change_in_chi2(problem, line_search):
    matrix, rhs, system = problem
    chi2 = [0.0]
    solver = LBFGS(
        line_search=line_search,
        rule="energy",
        tolerance=1e-3,
        callback=lambda _, x: chi2.append(x @ matrix @ x - 2 * rhs @ x),
    )
    falls = solver.solve(system).convergence.history["energy"]
    np.testing.assert_allclose(falls, -np.diff(chi2), rtol=1e-6)
    assert falls[-1] <= 1e-3 < falls[:-1].min()


def test_the_default_rule_controls_the_error(problem):
    matrix, rhs, system = problem
    exact = np.linalg.solve(matrix, rhs)
    error = np.linalg.norm(LBFGS(tolerance=1e-7).solve(system).x - exact)
    assert error < 1e-7 * np.linalg.norm(exact)


def test_rosenbrock():
    solver = LBFGSMinimiser(rule="residual", tolerance=1e-9, max_iterations=300)
    solution = solver.minimise(lambda x: Expansion(rosen(x), rosen_der(x)), np.zeros(10))
    np.testing.assert_allclose(solution.x, 1, atol=1e-6)


def test_failures_are_reported():
    with pytest.raises(ConvergenceError, match="not positive definite"):
        LBFGS().solve(LinearSystem(np.negative, np.ones(3)))
    with pytest.raises(InputError, match="memory"):
        LBFGS(memory=0)
    with pytest.raises(InputError, match="Did you mean 'wolfe'"):
        LBFGS(line_search="wolf")
