import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

from flows import GROWTH, matter_power
from refield import Grid, InputError, RefieldWarning
from refield.mocks import gaussian_field, linear_velocity
from refield.spectra import TabulatedSpectrum, velocity_correlations
from refield.spectra.velocity import check_flow_prior, linear_growth_rate, velocity_variance

RATE = 100 * GROWTH


@pytest.mark.parametrize("smoothing", [(0.0, 0.0), (3.0, 0.0), (3.0, 4.0)])
def test_a_gaussian_potential_gives_the_closed_forms(smoothing):
    r = np.array([0.0, 0.5, 5.0, 12.0, 30.0, 2000.0])
    found = velocity_correlations(
        lambda k: k**4 * np.exp(-18 * k**2), r, growth_rate=GROWTH, smoothing=smoothing
    )
    s2 = 36 + np.sum(np.square(smoothing))
    x2 = r**2 / s2
    potential = np.exp(-x2 / 2) / (2 * np.pi * s2) ** 1.5
    expected = {
        "perpendicular": RATE**2 * potential / s2,
        "parallel": RATE**2 * potential * (1 - x2) / s2,
        "density_velocity": -RATE * potential * r * (5 - x2) / s2**2,
        "density": potential * (15 - 10 * x2 + x2**2) / s2**2,
    }
    for name, values in expected.items():
        assert getattr(found, name) == pytest.approx(values, abs=1e-7 * np.abs(values).max())


@pytest.mark.parametrize("r", [2.0, 50.0, 400.0])
def test_an_unsmoothed_spectrum_matches_oscillatory_quadrature(r):
    # The trace of the tensor is the transform with j0 alone.
    trace = quad(
        lambda k: matter_power(k + 1e-9) / (k + 1e-9) / r, 0, 200, weight="sin", wvar=r, limit=999
    )
    found = velocity_correlations(matter_power, r, growth_rate=GROWTH)
    variance = velocity_variance(matter_power, growth_rate=GROWTH)
    expected = RATE**2 * trace[0] / (2 * np.pi**2)
    assert found.parallel + 2 * found.perpendicular == pytest.approx(expected, abs=1e-5 * variance)


def test_correlations_match_those_measured_on_gridded_mocks(rng):
    grid, lags = Grid((48,) * 3, pixel=8.0), np.array([0, 1, 2, 3, 5, 8])

    def spectrum(k):  # Without the waves that this box cannot hold.
        return matter_power(k) * -np.expm1(-((k / 0.05) ** 4))

    measured = []
    for _ in range(12):
        delta = grid.smooth(gaussian_field(grid, spectrum, rng=rng), sigma=10.0)
        vx, vy, _ = linear_velocity(delta, grid, growth_rate=GROWTH)
        pairs = ((delta, delta), (delta, vx), (vx, vx), (vy, vy))
        measured.append([[np.mean(a * np.roll(b, -lag, -1)) for lag in lags] for a, b in pairs])
    theory = velocity_correlations(spectrum, 8.0 * lags, growth_rate=GROWTH, smoothing=(10, 10))
    expected = (theory.density, theory.density_velocity, theory.parallel, theory.perpendicular)
    for found, wanted in zip(np.mean(measured, axis=0), expected, strict=True):
        assert found == pytest.approx(wanted, abs=0.04 * np.abs(wanted).max())


def test_unusable_priors_are_refused_or_flagged():
    with pytest.raises(InputError, match="no finite variance"):
        check_flow_prior(lambda k: k**-1.0, GROWTH)
    with pytest.raises(InputError, match="growth rate"):
        check_flow_prior(matter_power, 0.0)
    with pytest.raises(InputError, match="function of k"):
        check_flow_prior(np.ones(4), GROWTH)
    k = np.geomspace(0.001, 0.1, 50)
    with pytest.warns(RefieldWarning, match="continued as a power law"):
        check_flow_prior(TabulatedSpectrum(k, 1e3 * k / (1 + (k / 0.05) ** 4)), GROWTH)


@pytest.mark.parametrize("omega_matter", [0.25, 0.315, 0.6, 1.0])
def test_the_growth_rate_solves_the_equation_of_growth(omega_matter):
    def slope(log_a, f):
        matter = 1 / (1 + (1 / omega_matter - 1) * np.exp(3 * log_a))
        return 1.5 * matter - f**2 - (2 - 1.5 * matter) * f

    exact = solve_ivp(slope, (-7, 0), [1.0], rtol=1e-8, atol=1e-10).y[0, -1]
    assert linear_growth_rate(omega_matter) == pytest.approx(exact, rel=0.01)
