"""What a beam does to each wavenumber."""

from typing import Any

import numpy as np

from refield.spaces.space import evaluated, gaussian_gain
from refield.spectra.evaluate import Spectrum
from refield.support.arrays import Array
from refield.support.errors import InputError


def checked_width(fwhm: Any) -> float:
    """Return the FWHM of a Gaussian beam, or refuse one that is negative or not finite."""
    if not 0 <= fwhm < np.inf:
        raise InputError(f"A beam's FWHM must be finite and not negative, not {fwhm}.")
    return float(fwhm)


def checked_gain(gain: Array) -> Array:
    """Return a beam's factors on some modes, or refuse them if any is not finite."""
    if not np.isfinite(gain).all():
        raise InputError("The beam is NaN or infinite for some modes.")
    return gain


def beam_at(beam: Spectrum | None, k: Array, spin: int, *, curved: bool) -> Array:
    """The beam at any wavenumbers, or multipoles if `curved`. An array of b_l is 0 past its end."""
    if callable(beam):
        return evaluated(beam, k)
    gain = np.asarray(0.0 if beam is None else beam, float)
    if gain.ndim > curved:
        raise InputError("The pixel window needs the beam as a width, or a function of k.")
    if gain.ndim:
        return np.interp(k, np.arange(gain.size), gain, right=0.0)
    return gaussian_gain(checked_width(gain), k, spin, curved=curved)
