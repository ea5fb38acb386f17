"""What a beam does to each wavenumber."""

from typing import Any

import numpy as np

from refield.spaces.space import FWHM_PER_SIGMA
from refield.support.arrays import Array
from refield.support.errors import InputError


def checked_width(fwhm: Any) -> float:
    """A Gaussian beam's FWHM, unless it is none."""
    if not 0 <= fwhm < np.inf:
        raise InputError(f"A beam's FWHM must be finite and not negative, not {fwhm}.")
    return float(fwhm)


def checked_gain(gain: Array) -> Array:
    """A beam's factors on some modes, unless one is no number."""
    if not np.isfinite(gain).all():
        raise InputError("The beam is NaN or infinite for some modes.")
    return gain


def gaussian_gain(fwhm: Any, k: Array, spin: int, *, curved: bool) -> Array:
    """At any wavenumbers; or if the sky is `curved`, multipoles."""
    laplacian = np.maximum(k * (k + 1) - spin**2, 0) if curved else k**2
    return np.exp(-0.5 * laplacian * (checked_width(fwhm) / FWHM_PER_SIGMA) ** 2)
