"""Dense references, built from NumPy and SciPy alone."""

import numpy as np
from scipy.special import eval_legendre


def grid_wavenumbers(shape, size):
    sides = np.broadcast_to(size, len(shape))
    axes = [2 * np.pi * np.fft.fftfreq(n, side / n) for n, side in zip(shape, sides, strict=True)]
    return np.sqrt(sum(k**2 for k in np.meshgrid(*axes, indexing="ij")))


def circulant(gain):
    """The matrix that multiplies a full FFT by `gain`."""
    kernel = np.fft.ifftn(gain).real
    index = np.indices(gain.shape).reshape(gain.ndim, -1)
    lags = (index[:, :, None] - index[:, None, :]) % np.reshape(gain.shape, (-1, 1, 1))
    return kernel[tuple(lags)]


def grid_covariance(grid, spectrum):
    return circulant(spectrum(grid_wavenumbers(grid.pixel_shape, grid.size))) / grid.pixel_volume


def sphere_directions(nside):
    import healpy

    return np.transpose(healpy.pix2vec(nside, np.arange(12 * nside**2)))


def sphere_covariance(nside, cl):
    directions = sphere_directions(nside)
    cosine = np.clip(directions @ directions.T, -1, 1)
    terms = ((2 * ell + 1) * c * eval_legendre(ell, cosine) for ell, c in enumerate(cl))
    return sum(terms) / (4 * np.pi)


def dense_wiener(data, signal, response, noise):
    """Posterior mean, posterior covariance and chi^2."""
    inverse = np.linalg.inv(response @ signal @ response.T + noise)
    gain = signal @ response.T @ inverse
    return gain @ data, signal - gain @ response @ signal, data @ inverse @ data
