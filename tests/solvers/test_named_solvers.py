"""Every named solver against dense algebra and SciPy."""

import numpy as np
import pytest
from scipy.optimize import minimize, rosen, rosen_der, rosen_hess_prod

from refield import ConvergenceError, InputError
from refield.solvers import Expansion, LinearSystem, Status, linear_solver, minimiser
from refield.solvers.beta_formulae import FORMULAE
from refield.solvers.by_name import LINEAR_SOLVERS, MINIMISERS
from refield.validation import relative_error

SIZE = 40


def random_matrix(rng, condition):
    basis, _ = np.linalg.qr(rng.standard_normal((SIZE, SIZE)))
    scale = rng.uniform(1, 2, SIZE)
    return scale[:, None] * (basis * np.geomspace(1, condition, SIZE)) @ basis.T * scale


def system_of(matrix, rhs, preconditioned=True):
    inverse = 1 / np.abs(np.diag(matrix)) if preconditioned else 1.0
    return LinearSystem(lambda x: matrix @ x, rhs, lambda r: inverse * r)


def iterates(name, system, count, **options):
    kept = []
    options |= {"rule": "iterations", "callback": lambda _, x: kept.append(x.copy())}
    solution = linear_solver(name, max_iterations=count, **options).solve(system)
    assert solution.convergence.status is Status.TRUNCATED
    return np.array(kept)


@pytest.mark.parametrize("preconditioned", [True, False])
@pytest.mark.parametrize("name", LINEAR_SOLVERS)
def test_linear_solver_reaches_the_dense_solution(name, preconditioned, rng):
    matrix, rhs = random_matrix(rng, 50), rng.standard_normal(SIZE)
    solution = linear_solver(name, tolerance=1e-6).solve(system_of(matrix, rhs, preconditioned))
    assert relative_error(solution.x, np.linalg.solve(matrix, rhs)) < 2e-6


@pytest.mark.parametrize("name", LINEAR_SOLVERS)
def test_linear_solver_reports_why_it_fails(name, rng):
    matrix, rhs = random_matrix(rng, 1e4), rng.standard_normal(SIZE)
    with pytest.raises(ConvergenceError, match="max-iterations after 3"):
        linear_solver(name, max_iterations=3).solve(system_of(matrix, rhs))
    with pytest.raises(ConvergenceError, match="not positive definite"):
        linear_solver(name).solve(system_of(-matrix, rhs))


@pytest.mark.parametrize("name", LINEAR_SOLVERS)
def test_an_exact_preconditioner_ends_the_solve_at_once(name, rng):
    diagonal, rhs = rng.uniform(1, 9, SIZE), rng.standard_normal(SIZE)
    solution = linear_solver(name).solve(system_of(np.diag(diagonal), rhs))
    np.testing.assert_allclose(solution.x, rhs / diagonal, rtol=1e-12)
    assert solution.convergence.iterations <= 6


def test_all_sixteen_formulae_give_the_iterates_of_conjugate_gradients(rng):
    system = system_of(random_matrix(rng, 100), rng.standard_normal(SIZE))
    expected = iterates("conjugate-gradient", system, 12)
    assert len(FORMULAE) == 16
    for formula in FORMULAE:
        np.testing.assert_allclose(iterates(formula, system, 12, refresh=5), expected, atol=1e-11)


def test_the_residual_is_refreshed_as_often_as_asked(rng):
    system = system_of(random_matrix(rng, 100), rng.standard_normal(SIZE))
    for refresh, applications in ((0, 12), (4, 15)):
        solver = linear_solver("EXP", refresh=refresh, rule="iterations", max_iterations=12)
        assert solver.solve(system).convergence.counts["operator"] == applications


def test_asymptotic_regularisation_follows_its_closed_form_and_can_diverge(rng):
    eigenvalues, rhs = np.linspace(0.1, 3, SIZE), rng.standard_normal(SIZE)
    system = system_of(np.diag(eigenvalues), rhs, preconditioned=False)
    expected = rhs / eigenvalues * (1 - (1 - 0.2 * eigenvalues) ** 7)
    np.testing.assert_allclose(iterates("asymptotic", system, 7, time_step=0.2)[-1], expected)
    with pytest.raises(ConvergenceError, match="diverged"):
        linear_solver("asymptotic", time_step=1.0).solve(system)


def test_jacobi_without_growth_is_the_textbook_method(rng):
    matrix, rhs = random_matrix(rng, 1.5), rng.standard_normal(SIZE)
    x, diagonal = np.zeros(SIZE), np.diag(matrix)
    for _ in range(4):
        x = (rhs - (matrix - np.diag(diagonal)) @ x) / diagonal
    np.testing.assert_allclose(iterates("jacobi", system_of(matrix, rhs), 4, growth=1.0)[-1], x)


def test_the_step_rule_stops_at_the_first_small_change(rng):
    system = system_of(random_matrix(rng, 30), rng.standard_normal(SIZE))
    path = iterates("steepest-descent", system, 200)
    change = np.mean(np.diff(path, axis=0) ** 2, axis=1) / np.mean(path[1:] ** 2, axis=1)
    solution = linear_solver("steepest-descent", rule="step", tolerance=1e-3).solve(system)
    assert solution.convergence.iterations == 2 + np.argmax(change <= 1e-6)


@pytest.mark.parametrize("name", MINIMISERS)
def test_minimiser_reaches_the_optimum_of_scipy(name, rng):
    matrix, counts = random_matrix(rng, 3), rng.poisson(20, SIZE)

    def objective(x):
        rate = np.exp(x)
        return Expansion(
            0.5 * x @ matrix @ x + np.sum(rate - counts * x),
            matrix @ x + rate - counts,
            lambda v: matrix @ v + rate * v,
            lambda r: r / (np.diag(matrix) + rate),
        )

    expected = minimize(
        lambda x: (objective(x).value, objective(x).gradient), np.zeros(SIZE), jac=True, tol=1e-10
    ).x
    solution = minimiser(name, tolerance=1e-6).minimise(objective, np.zeros(SIZE))
    assert relative_error(solution.x, expected) < 3e-6


@pytest.mark.parametrize("name", ["PR", "FR", "HS", "EXP"])
def test_nonlinear_krylov_crosses_negative_curvature(name):
    def objective(x):
        return Expansion(rosen(x), rosen_der(x), lambda v: rosen_hess_prod(x, v))

    solver = minimiser(name, rule="residual", tolerance=1e-10)
    np.testing.assert_allclose(solver.minimise(objective, np.array([0.0, 1.0])).x, 1, atol=1e-6)


def test_newton_raphson_takes_its_inner_solver_by_name_and_reports_its_failure():
    solver = minimiser("newton-raphson", inner="jacobi")
    with pytest.raises(ConvergenceError, match="no Newton step; jacobi: breakdown"):
        solver.minimise(lambda x: Expansion(-x @ x, -2 * x, lambda v: -2 * v), np.ones(3))


@pytest.mark.parametrize(
    ("choose", "message"),
    [
        (lambda: linear_solver("jacoby"), "Did you mean 'jacobi'"),
        (lambda: minimiser(linear_solver("jacobi")), "needs a minimiser"),
        (lambda: linear_solver("PR", clmap=True), "Did you mean 'clamp'"),
        (lambda: linear_solver("krylov", formula="N4/D1"), "Unknown formula"),
        (lambda: linear_solver("jacobi", cut=2.0), "cut < 1"),
        (lambda: linear_solver("asymptotic", time_step=-1.0), "positive"),
    ],
)
def test_bad_choices_are_refused(choose, message):
    with pytest.raises(InputError, match=message):
        choose()
