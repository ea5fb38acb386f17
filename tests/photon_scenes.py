"""Photon images in closed form, made without the estimator's operators."""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import ndtr

FWHM = 2.5
SIGMA = FWHM / 2.3548


def point(side, x, y, flux, sigma=SIGMA):
    """A Gaussian, integrated over each pixel."""
    edges = np.arange(side + 1) - 0.5
    return flux * np.outer(*(np.diff(ndtr((edges - centre) / sigma)) for centre in (y, x)))


def blurred(flux):
    return gaussian_filter(flux, np.hypot(SIGMA, 12**-0.5))


def ridge(distance, widths):
    """A Gaussian of this many FWHMs of the PSF."""
    return np.exp(-4 * np.log(2) * (distance / (widths * FWHM)) ** 2)
