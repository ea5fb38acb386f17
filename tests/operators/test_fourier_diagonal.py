"""The paper's preconditioner against the diagonal of a dense covariance."""

import numpy as np
import pytest

from references import circulant, grid_covariance, grid_wavenumbers
from refield import Grid
from refield.operators.preconditioners.instant import fourier_diagonal_preconditioner
from refield.spectra import matern


@pytest.mark.parametrize("shape", [(9,), (6, 8), (3, 4, 5)])
def test_it_inverts_the_diagonal_in_k(shape, rng):
    grid, signal, noise = Grid(shape, 7.0), matern(knee=1, index=-3), matern(knee=2, index=-1)
    selection, structure, residual = rng.random((3, *shape))
    k = grid_wavenumbers(shape, 7.0)
    response = circulant(np.exp(-0.1 * k**2)) * selection.ravel()
    covariance = response @ grid_covariance(grid, signal) @ response.T
    covariance += np.outer(structure, structure) * circulant(noise(k))
    basis = np.eye(grid.pixel_count).reshape(-1, *shape)
    waves = np.array([np.fft.fftn(each, norm="ortho").ravel() for each in basis])
    diagonal = np.diag(waves @ covariance @ waves.conj().T).real.reshape(shape)

    apply = fourier_diagonal_preconditioner(
        grid,
        signal(grid.wavenumbers),
        selection=selection,
        blur=np.exp(-0.1 * grid.wavenumbers**2),
        structure=structure,
        noise_variance=noise(grid.wavenumbers),
    )
    np.testing.assert_allclose(apply(residual), np.fft.ifftn(np.fft.fftn(residual) / diagonal).real)
