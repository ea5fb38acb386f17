"""What a HEALPix map, whose pixels average the sky, sees of a spectrum."""

from dataclasses import dataclass

import numpy as np

from refield.spaces.healpix_window import healpix_window
from refield.spaces.space import FWHM_PER_SIGMA
from refield.spaces.sphere import Sphere
from refield.spectra.evaluate import mode_power
from refield.spectra.tabulated import TabulatedSpectrum
from refield.support.arrays import Array

# Power beyond 3 nside - 1 is worth its own modes once it is this share of the noise variance.
_NOTABLE_SHARE = 0.1
# Beyond this many nside, the squared window is replaced by the mean of its oscillations. For any
# sharp-edged pixel that is 2 perimeter / (area^2 l^3), which here is 7.7 (nside / l)^3.
_WINDOW_REACH = 12
_WINDOW_TAIL = 7.7


@dataclass(frozen=True)
class PixelisedSpectrum:
    """A model of a HEALPix map: modes up to `space.lmax`, and white noise for those above."""

    space: Sphere
    #: C_l times the squared pixel window, for each mode of `space`.
    spectrum: Array
    #: The variance in a pixel of the sky above lmax. Add it to that of the noise.
    unresolved_variance: float
    #: That variance without the beam, and the covariance of the sky with and without it.
    beam_free_variance: float
    beam_covariance: float

    def draw_unresolved(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Maps of the sky above lmax: without the beam, and with it."""
        first, second = rng.standard_normal((2, *self.space.shape))
        shared = self.beam_covariance / np.sqrt(self.beam_free_variance or 1.0)
        own = np.sqrt(max(self.unresolved_variance - shared**2, 0.0))
        return np.sqrt(self.beam_free_variance) * first, shared * first + own * second


def pixelise(
    nside: int,
    spectrum: TabulatedSpectrum | tuple[TabulatedSpectrum, TabulatedSpectrum],
    *,
    noise: float,
    beam: float | None = None,
    lmax: int | None = None,
    spin: int = 0,
    window: bool = True,
) -> PixelisedSpectrum:
    """Choose lmax, fold the pixel window w into the spectrum, and sum the power that is left out.

    The variance above lmax is the sum of (2 l + 1) C_l w_l^2 b_l^2 / 4 pi to the table's end.

    Parameters
    ----------
    nside, spin
        As for `Sphere`.
    spectrum
        C_l; with spin 2, a pair for E and B, or one table for E alone.
    noise
        The typical standard deviation of the noise in a pixel.
    beam
        The FWHM of the Gaussian beam b, in radians. It is not folded into the spectrum.
    lmax
        By default 4 nside if the variance above 3 nside - 1 exceeds a tenth of the noise's, and
        else 3 nside - 1; never past the table's end.
    window
        If false, the map holds samples of a sky that has no power above lmax.
    """
    parts = spectrum if isinstance(spectrum, tuple) else (spectrum,)
    end = int(min(part.k[-1] for part in parts))
    ell = np.arange(end + 1.0)
    power = sum(part(ell) for part in parts) / (2 if spin else 1)
    variance = (2 * ell + 1) / (4 * np.pi) * power
    variance *= _squared_window(nside, end, spin) if window else 0.0
    blur = np.exp(-0.5 * (ell * (ell + 1) - spin**2).clip(0) * ((beam or 0) / FWHM_PER_SIGMA) ** 2)
    if lmax is None:
        notable = (variance * blur**2)[3 * nside :].sum() > _NOTABLE_SHARE * noise**2
        lmax = min(4 * nside if notable else 3 * nside - 1, end)
    space = Sphere(nside, lmax=lmax, spin=spin)
    modes = mode_power(space, spectrum) * (space.pixel_window() ** 2 if window else 1.0)
    above = (float((variance * blur**n)[lmax + 1 :].sum()) for n in (2, 0, 1))
    return PixelisedSpectrum(space, modes, *above)


def _squared_window(nside: int, lmax: int, spin: int) -> Array:
    reach = min(lmax, _WINDOW_REACH * nside)
    tail = _WINDOW_TAIL * (nside / np.arange(reach + 1, lmax + 1)) ** 3
    return np.append(healpix_window(nside, reach, spin) ** 2, tail)
