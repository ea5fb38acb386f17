"""The padding of a grid, against the correlations that are left between its edges."""

import numpy as np
import pytest

from references import grid_covariance
from refield import Grid
from refield.spectra import TabulatedSpectrum, matern
from refield.spectra.padding import pad_for_spectrum


@pytest.mark.parametrize("length", [5.0, 12.0])
def test_opposite_edges_are_correlated_by_about_a_per_cent_at_most(length):
    # This spectrum has the correlation exp(-r / length).
    spectrum = matern(knee=1 / length, index=-2)
    outer = pad_for_spectrum(Grid(128), spectrum).outer
    covariance = grid_covariance(outer, spectrum)
    assert covariance[0, 127] < 0.011 * covariance[0, 0]
    assert outer.shape[0] < 128 + 7 * length


def test_the_long_reach_of_shear_does_not_join_opposite_edges():
    """A white convergence has no correlations, but those of its shear fall only as 1 / r^2."""
    side = 64

    def between_edges(shape):
        ky, kx = np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij")
        power = np.cos(2 * np.arctan2(ky, kx)) ** 2
        power[0, 0] = 0.5
        strips = np.zeros((2, *shape))
        strips[0, :side, :8] = strips[1, :side, side - 8 : side] = 1
        left, right = np.fft.fft2(strips)
        return np.sum(power * left * right.conj()).real / np.sum(power * np.abs(left) ** 2)

    outer = pad_for_spectrum(Grid((side, side), spin=2), 1.0).outer
    assert between_edges(outer.pixel_shape) == pytest.approx(between_edges((512, 512)), abs=0.03)


def test_a_table_without_k_0_does_not_double_a_large_map():
    k = np.geomspace(1e-4, 7, 300)
    function = matern(amplitude=3e4, knee=0.015, index=-3)
    grid, table = Grid((1620, 1620)), TabulatedSpectrum(k, function(k))
    assert pad_for_spectrum(grid, table).outer.shape <= pad_for_spectrum(grid, function).outer.shape
