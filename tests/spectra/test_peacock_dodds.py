"""The Peacock-Dodds spectrum against its limits and against CAMB."""

import numpy as np
import pytest

from refield.spectra.boltzmann import matter_spectrum
from refield.spectra.cosmology import Cosmology
from refield.spectra.peacock_dodds import bbks_spectrum, peacock_dodds_spectrum, top_hat_sigma
from refield.support.errors import InputError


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
