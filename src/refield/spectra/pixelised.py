"""What a HEALPix map, whose pixels average the sky, sees of a spectrum."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from refield.spaces.healpix_window import healpix_window
from refield.spaces.space import evaluated
from refield.spaces.sphere import Sphere
from refield.spectra.beams import beam_at
from refield.spectra.evaluate import Spectra, Spectrum, end_of, mode_power
from refield.support.arrays import Array
from refield.support.errors import InputError, warn
from refield.support.objects import PublicObject

# Power beyond 3 nside - 1 is worth its own modes once it is this share of the noise variance.
_NOTABLE_SHARE = 0.1
# Beyond this many nside, the squared window is replaced by the mean of its oscillations. For any
# sharp-edged pixel that is 2 perimeter / (area^2 l^3), which here is 7.7 (nside / l)^3.
_WINDOW_REACH = 12
_WINDOW_TAIL = 7.7
#: A spectrum without an end is summed to this many nside, which leaves out 0.5% of a white sky.
ENDLESS_REACH = 256


@dataclass(frozen=True)
class PixelisedSpectrum(PublicObject):
    """A model of a HEALPix map: modes up to `space.lmax`, and white noise for those above."""

    space: Sphere
    #: C_l as it was given, and whether the pixels average it.
    given: Spectra
    window: bool
    #: The variance in a pixel of the sky above lmax. Add it to that of the noise.
    unresolved_variance: float
    #: That variance without the beam, and the covariance of the sky with and without it.
    beam_free_variance: float
    beam_covariance: float

    @cached_property
    def spectrum(self) -> Array:
        """C_l times the squared pixel window, for each mode of `space`."""
        power = mode_power(self.space, self.given)
        return power * self.space.pixel_window() ** 2 if self.window else power

    def draw_unresolved(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Maps of the sky above a very high lmax: without the beam, and with it."""
        first, second = (self.space.edge_noise(rng) for _ in range(2))
        shared = self.beam_covariance / np.sqrt(self.beam_free_variance or 1.0)
        own = np.sqrt(max(self.unresolved_variance - shared**2, 0.0))
        return np.sqrt(self.beam_free_variance) * first, shared * first + own * second


def pixelise(
    nside: int,
    spectrum: Spectra,
    *,
    noise: float,
    beam: Spectrum | None = None,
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
        C_l as a table, a function or an array; with spin 2, a pair for E and B, or one for E alone.
    noise
        The typical standard deviation of the noise in a pixel.
    beam
        The FWHM of a Gaussian in radians, or b_l. It is not folded into the spectrum.
    lmax
        By default 4 nside if the variance above 3 nside - 1 exceeds a tenth of the noise's, and
        else 3 nside - 1; never past the table's end.
    window
        If false, the map holds samples of a sky that has no power above lmax.
    """
    parts = spectrum if isinstance(spectrum, tuple) else (spectrum,)
    end = last_multipole(spectrum, nside)
    ell = np.arange(end + 1.0)
    power = sum(_by_multipole(part, ell) for part in parts) / (2 if spin else 1)
    variance = (2 * ell + 1) / (4 * np.pi) * power
    variance *= squared_window(nside, end, spin) if window else 0.0
    check_beam_table(beam, variance, noise)
    blur = _by_multipole(partial(beam_at, beam, spin=spin, curved=True), ell)
    if lmax is None:
        notable = is_notable((variance * blur**2)[3 * nside :].sum(), noise**2)
        lmax = default_lmax(nside, end, notable=notable)
    above = (float((variance * blur**n)[lmax + 1 :].sum()) for n in (2, 0, 1))
    return PixelisedSpectrum(Sphere(nside, lmax=lmax, spin=spin), spectrum, window, *above)


def is_notable(rest: Array, noise_variance: Array | float) -> bool:
    """Whether a sky with this variance, in any component, is worth modes of its own."""
    return bool(np.any(rest > _NOTABLE_SHARE * noise_variance))


def default_lmax(nside: int, end: float, *, notable: bool) -> int:
    """The lmax for a spectrum with this `end`: higher if it is `notable` above 3 nside - 1."""
    lmax = int(min(4 * nside if notable else 3 * nside - 1, end))
    if lmax < 3 * nside - 1:
        warn(
            f"The spectrum ends at l = {lmax}, but the map resolves l = {3 * nside - 1}. Power "
            "in between is not modelled: extend the table, or extrapolate it with --lmax."
        )
    return lmax


def last_multipole(spectrum: Spectra, nside: int) -> int:
    """Where a spectrum ends, or ceases to matter to pixels of this nside."""
    if isinstance(spectrum, tuple):
        return min(last_multipole(part, nside) for part in spectrum)
    if np.ndim(spectrum) > 1:  # type: ignore[arg-type]
        raise InputError("The pixel window needs C_l for each l; with spin 2, a tuple (E, B).")
    return int(end) if (end := end_of(spectrum)) < np.inf else ENDLESS_REACH * nside


def _by_multipole(values: Spectrum, ell: Array) -> Array:
    if not callable(values):
        return np.broadcast_to(
            values if np.ndim(values) == 0 else np.ravel(values)[: ell.size], ell.shape
        )
    # The monopole, where a function may be infinite, never lies above lmax.
    return np.append(0.0, evaluated(values, ell[1:]))


def check_beam_table(beam: Spectrum | None, variance: Array, noise: float) -> None:
    """Refuse an array of b_l that ends while the sky, with this variance at each l, still shows."""
    if beam is None or callable(beam) or not np.ndim(beam):
        return
    gain = np.asarray(beam, float)
    if gain.ndim > 1 or gain[-1] ** 2 * variance[gain.size :].sum() > 1e-3 * noise**2:
        raise InputError(
            "With the pixel window, the beam must be given for each l until the sky is far below "
            f"the noise, or to the spectrum's end at l = {variance.size - 1}."
        )


def squared_window(nside: int, lmax: int, spin: int) -> Array:
    """w_l^2 up to any l."""
    reach = min(lmax, _WINDOW_REACH * nside)
    tail = _WINDOW_TAIL * (nside / np.arange(reach + 1, lmax + 1)) ** 3
    return np.append(healpix_window(nside, reach, spin) ** 2, tail)
