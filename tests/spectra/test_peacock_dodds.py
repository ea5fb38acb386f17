"""The Peacock-Dodds spectrum against its limits and against CAMB."""

import numpy as np
import pytest
from scipy.special import hyp2f1

from flows import matter_power
from refield import InputError
from refield.spectra import (
    Cosmology,
    matter_spectrum,
    peacock_dodds_spectrum,
    power_law,
    top_hat_sigma,
)
from refield.spectra.peacock_dodds import bbks_spectrum


def test_it_is_linear_on_large_scales():
    cosmology, k = Cosmology(sigma8=0.8), np.geomspace(1e-4, 0.02, 9)
    linear = bbks_spectrum(cosmology)
    assert top_hat_sigma(linear) == pytest.approx(0.8)
    np.testing.assert_allclose(peacock_dodds_spectrum(cosmology)(k), linear(k), rtol=0.01)


def test_it_follows_halofit_where_the_power_has_grown_twentyfold():
    cosmology, k = Cosmology(sigma8=0.811), np.geomspace(0.05, 5, 20)
    halofit = matter_spectrum(nonlinear=True)(k)
    assert halofit[-1] > 20 * bbks_spectrum(cosmology)(k)[-1]
    np.testing.assert_allclose(peacock_dodds_spectrum(cosmology)(k), halofit, rtol=0.35)


def test_it_needs_sigma8():
    with pytest.raises(InputError, match="sigma8"):
        peacock_dodds_spectrum(Cosmology())


def test_the_linear_spectrum_is_that_of_bardeen_et_al_for_its_shape():
    # Baryons lower the shape from omega_matter h to 0.2.
    cosmology = Cosmology(
        omega_matter=0.4, h=0.5 * np.exp(0.1), omega_baryon=0.05, spectral_index=1, sigma8=0.8
    )
    k = np.geomspace(1e-3, 30, 20)
    ratio = bbks_spectrum(cosmology)(k) / matter_power(k)
    np.testing.assert_allclose(ratio, ratio[0], rtol=1e-9)


@pytest.mark.parametrize("omega_matter", [0.3, 1.0])
@pytest.mark.parametrize(
    ("index", "a", "b", "alpha", "beta", "virial"),
    [(0, 0.482, 0.226, 3.310, 0.862, 11.55), (-1.5, 0.9292, 0.7751, 3.920, 1.0517, 15.485)],
)
def test_a_power_law_follows_the_published_fit(index, a, b, alpha, beta, virial, omega_matter):
    """The coefficients are those of Peacock and Dodds (1996) at each index; the growth is exact."""
    growth = hyp2f1(1 / 3, 1, 11 / 6, 1 - 1 / omega_matter)
    x = np.geomspace(0.01, 300, 15)
    rise = 1 + b * beta * x + (a * x) ** (alpha * beta)
    saturation = 1 + ((a * x) ** alpha * growth**3 / (virial * x**0.5)) ** beta
    expected = x * (rise / saturation) ** (1 / beta)
    k = 0.1 * x ** (1 / (index + 3)) * np.cbrt(1 + expected)
    linear = power_law(amplitude=2 * np.pi**2 / 0.1**3, index=index, pivot=0.1)
    found = peacock_dodds_spectrum(Cosmology(omega_matter=omega_matter), linear=linear)
    np.testing.assert_allclose(k**3 * found(k) / (2 * np.pi**2), expected, rtol=0.01)
