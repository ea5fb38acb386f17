"""The direct inversion of shear (Kaiser and Squires 1993), and the check of its handedness."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from refield.operators.noise import Noise, restrict_noise
from refield.operators.pixels import observed_pixels, require_observed
from refield.spaces.arguments import checked, on_space
from refield.spaces.bands import Bands
from refield.spaces.padding import pad_space
from refield.spaces.space import FWHM_PER_SIGMA, Space, check_shape
from refield.spectra.shear import shear_gain
from refield.support.arrays import Array, divide_or_zero
from refield.support.errors import InputError, warn
from refield.support.objects import PublicObject
from refield.support.sampling import root_mean_square

# Tuned: the sigmas by which E must exceed B with a sign flipped, and its lead on the given signs.
_FLIP_SIGMAS, _FLIP_MARGIN = 2.8, 2.4
_FLIP_BANDS = 12


@dataclass(frozen=True)
class KaiserSquiresFit(PublicObject):
    """The convergence and its curl counterpart, each without its mass sheet."""

    kappa_e: Array = field(repr=False)
    kappa_b: Array = field(repr=False)
    _invert_noise: Callable[[np.random.Generator], Array] = field(repr=False)

    def std(self, samples: int = 100, *, rng: np.random.Generator | None = None) -> Array:
        """The scatter that noise causes in E and B, along a first axis.

        It leaves out what the mask and the smoothing do to the signal.
        """
        return root_mean_square(self._invert_noise, samples, rng)


@checked(smoothing=on_space)
def kaiser_squires(
    shear: Array,
    space: Space,
    *,
    mask: Array | None = None,
    smoothing: float = 0.0,
    periodic: bool = True,
    noise: Array | float | None = None,
) -> KaiserSquiresFit:
    """The Kaiser-Squires mass map: kappa_E + i kappa_B = exp(-2 i phi) (g1 + i g2).

    It is the direct inversion of the shear, with masked pixels set to 0, and needs no
    spectrum.

    Parameters
    ----------
    shear : array (2, ...)
        (g1, g2). On a grid g1 stretches along x and g2 along x = y. On the sphere they are
        HEALPix's (Q, U).
    space : Grid, Sphere or PlateCarree
        The pixels of the field.
    mask : array
        1 where there is data, of the shape of the pixels. Nothing under the mask has any
        effect.
    smoothing : float
        The sigma of a Gaussian with which the map is smoothed, in radians.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    noise : float or array
        The standard deviation of one component in a pixel. It serves only for `std`.

    Returns
    -------
    KaiserSquiresFit
        The maps `kappa_e` and `kappa_b`; and `std(samples, rng=)`, the scatter that noise
        causes in each.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((32, 32), size=np.radians(3))
    >>> spectrum = rf.spectra.matern(amplitude=1e-8, knee=500, index=-3)
    >>> lens = rf.mocks.lensing_field(grid, spectrum, rng=rng)
    >>> fit = rf.kaiser_squires(lens.shear, grid)
    >>> rf.validation.correlation(fit.kappa_e, lens.kappa_e) > 0.99
    True
    """
    space = space.with_spin(2)
    shear, keep = observed_shear(shear, space, mask, noise)
    padding = pad_space(space, 0 if periodic else space.pixel_shape)
    outer = padding.outer
    inverse = divide_or_zero(smoothing_gain(outer, smoothing), shear_gain(outer))
    synthesis = outer.with_spin(0).transform(inverse)

    def invert(values: Array) -> Array:
        modes = outer.analyse(padding.embed(values))
        return padding.crop(np.stack([synthesis.to_field(each) for each in modes]))

    @cache
    def covariance() -> Noise:
        if noise is None:
            raise InputError("The errors of a Kaiser-Squires map need the noise. Give it.")
        return restrict_noise(noise, np.broadcast_to(keep, space.shape))[0]

    def invert_noise(rng: np.random.Generator) -> Array:
        return invert(keep * covariance().sample(rng=rng))

    kappa_e, kappa_b = invert(shear)
    return KaiserSquiresFit(kappa_e, kappa_b, invert_noise)


def smoothing_gain(space: Space, sigma: float) -> Array:
    """What a Gaussian of this sigma does to each mode of a scalar map."""
    if not 0 <= sigma < np.inf:
        raise InputError(f"The smoothing must be finite and not negative, not {sigma}.")
    return space.with_spin(0).gaussian_beam(sigma * FWHM_PER_SIGMA)


def observed_shear(
    shear: Array, space: Space, mask: Array | None, noise: Array | float | None
) -> tuple[Array, Array]:
    """The shear, 0 wherever a component is missing, and the pixels that are left.

    It warns if g2 seems to have the wrong sign.
    """
    shear = np.ma.asarray(shear, float)
    check_shape(shear, space.shape, "shear (g1, g2)")
    keep = observed_pixels(shear, mask)
    covariance, keep = restrict_noise(1.0 if noise is None else noise, keep)
    keep = keep[0] & keep[1]
    require_observed(keep)
    shear = np.where(keep, np.ma.getdata(shear), 0.0)

    variance = covariance.variance.mean(axis=0)
    weighted = shear / (variance + (np.median(variance[keep]) or 1.0))
    flipped = np.stack([weighted[0], -weighted[1]])
    given, other = (_excess_of_e(each, space, float(keep.mean())) for each in (weighted, flipped))
    if other > max(_FLIP_SIGMAS, given + _FLIP_MARGIN):
        warn(
            f"The sign of g2 looks wrong: E exceeds B by {given:.1f} sigma as given, but by "
            f"{other:.1f} sigma with g2 flipped. Flip it (--flip-e2), or mirror the x axis."
        )
    return shear, keep


def _excess_of_e(shear: Array, space: Space, coverage: float) -> float:
    """By how many sigma E has more power than B, with each range of log k given one vote.

    Lensing makes E alone, and mirroring g2 shares it equally between E and B.
    """
    if space.pixel_count < 16:
        return 0.0
    bands = Bands.logarithmic(space, _FLIP_BANDS)
    e, b = np.abs(space.to_modes(shear)) ** 2
    sigmas = divide_or_zero(bands.total(space, e - b), np.sqrt(bands.total(space, (e - b) ** 2)))
    # A mask ties modes together, which leaves fewer independent ones.
    return float(sigmas.sum() * np.sqrt(coverage / len(bands)))
