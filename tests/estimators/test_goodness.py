"""Which misfits draw a warning, and which are left to chance or a rough model."""

import pytest
from scipy.stats import chi2

import refield as rf
from refield.model.goodness import GoodnessOfFit


def noise_alone(pixels, scale, rng):
    """The fit to white noise that is `scale` times as large as stated."""
    return rf.wiener_filter(rng.normal(0, scale, pixels), rf.Grid(pixels), 1e-6, noise=1.0)


@pytest.mark.parametrize("scale", [0.5, 2.0])
def test_noise_that_is_wrong_by_a_factor_of_two_draws_a_warning(scale, rng):
    with pytest.warns(rf.RefieldWarning, match="where 1 is expected"):
        noise_alone(2000, scale, rng)


@pytest.mark.parametrize("scale", [0.7, 1.4])
def test_a_rough_noise_level_shows_only_in_the_goodness_of_fit(scale, rng):
    assert noise_alone(2000, scale, rng).goodness.reduced_chi2 == pytest.approx(scale**2, rel=0.1)


@pytest.mark.parametrize("dof", [1, 3, 10])
def test_chance_draws_no_warning_from_few_data(dof):
    for value in chi2.ppf([1e-4, 1 - 1e-4], dof):
        GoodnessOfFit(value, dof).warn_if_gross()


def test_the_variance_of_a_map_may_scatter_but_not_slip_by_a_unit():
    # A map that one wave rules has a variance with two degrees of freedom.
    for ratio in chi2.ppf([0.01, 0.99], 2) / 2:
        GoodnessOfFit(1000.0, 1000, ratio).warn_if_gross()
    for ratio in (100.0**-2, 100.0**2):  # Per cent for a fraction, or the reverse.
        with pytest.warns(rf.RefieldWarning, match="expected variance"):
            GoodnessOfFit(1000.0, 1000, ratio).warn_if_gross()
