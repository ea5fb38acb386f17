import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess_prod

from refield import ConvergenceError
from refield.solvers import Expansion, NewtonCG, Status
from refield.solvers.nonlinear import OUTSIDE_DOMAIN, backtrack


def test_rosenbrock_from_a_point_of_negative_curvature():
    def objective(x):
        return Expansion(rosen(x), rosen_der(x), lambda v: rosen_hess_prod(x, v))

    solution = NewtonCG(tolerance=1e-8).minimise(objective, np.array([0.0, 1.0, -0.5]))
    assert np.allclose(solution.x, 1, atol=1e-7)


def barrier(x):
    if x.min() <= 0:
        return OUTSIDE_DOMAIN
    return Expansion(np.sum(x - np.log(x)), 1 - 1 / x, lambda v: v / x**2)


def test_steps_stay_inside_the_domain():
    assert np.allclose(NewtonCG().minimise(barrier, np.array([50.0, 0.01])).x, 1, atol=1e-4)
    with pytest.raises(ConvergenceError) as failure:
        NewtonCG().minimise(barrier, np.array([-1.0]))
    assert failure.value.solution.convergence.status is Status.BREAKDOWN


def test_tolerance_holds_when_the_curvature_is_much_too_high():
    def objective(x):
        return Expansion(np.sum((x - 1) ** 2) / 2, x - 1, lambda v: 10 * v)

    assert np.abs(NewtonCG(tolerance=1e-4).minimise(objective, np.zeros(3)).x - 1).max() < 1.1e-4


def test_no_cycle_when_the_value_hides_the_fall():
    def objective(x):
        root = np.sqrt(1 + (x - 5) ** 2)  # Full Newton steps jump between 4 and 6.
        return Expansion(1e17 + root.sum(), (x - 5) / root, lambda v: v / root**3)

    assert NewtonCG().minimise(objective, np.array([6.0])).x == pytest.approx(5, abs=1e-3)


def test_a_step_limit_is_kept():
    x = np.array([0.01])
    local = Expansion(barrier(x).value, barrier(x).gradient, step_limit=lambda direction: 0.02)
    assert backtrack(barrier, x, local, np.ones(1))[0] == 0.02


def test_steps_that_are_round_off_end_it_even_if_no_inner_solve_is_accurate(rng):
    scales, target = rng.uniform(1, 3, 50), rng.standard_normal(50)

    def objective(x):
        gradient = scales * x - target
        return Expansion(float(x @ (gradient - target)) / 2, gradient, lambda v: scales * v)

    solution = NewtonCG(max_inner_iterations=1).minimise(objective, np.zeros(50))
    np.testing.assert_allclose(solution.x, target / scales, rtol=1e-9)
    assert solution.convergence.iterations < 60
