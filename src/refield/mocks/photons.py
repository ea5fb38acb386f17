"""Photon images: lognormal diffuse emission and point sources, through a PSF and an exposure."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc, gammaincinv

from refield.mocks.fields import gaussian_field
from refield.operators.photons.psf import PSF, psf_on_space
from refield.operators.photons.response import photon_response
from refield.spaces.arguments import checked
from refield.spaces.space import Space
from refield.spaces.sphere import Sphere
from refield.spectra.evaluate import Spectra
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.objects import PublicObject


@dataclass(frozen=True)
class PhotonMock(PublicObject):
    """A photon image and its truth. Fluxes are counts over exposure, in each pixel."""

    counts: Array
    #: The mean of the counts.
    expected: Array
    diffuse: Array
    point: Array


@checked(psf=psf_on_space)
def photon_image(
    space: Space,
    spectrum: Spectra,
    *,
    level: float,
    point: Array | float = 0.0,
    psf: PSF | None = None,
    exposure: Array | float = 1.0,
    background: Array | float = 0.0,
    periodic: bool = False,
    rng: np.random.Generator | None = None,
) -> PhotonMock:
    """Draw a photon image of lognormal diffuse emission and point sources.

    The counts are Poisson, with the mean exposure * PSF(diffuse + point) + background.

    Parameters
    ----------
    space : Grid or Sphere
        The pixels of the image.
    spectrum : function or table
        The power spectrum of the logarithm of the diffuse flux.
    level : float
        The mean diffuse flux in a pixel of the image.
    point : float or array
        The point-like flux in each pixel, as from `scattered_sources`.
    psf : float, array, ImagePSF or RadialPSF
        The FWHM of a Gaussian, in the grid's unit of length or in radians, or an image or a
        profile; None if there is no blur.
    exposure : float or array
        The counts that a unit of flux gives, in each pixel.
    background : float or array
        Known counts in each pixel, which pass through neither PSF nor exposure.
    periodic : bool
        If false, the diffuse emission goes on beyond the edges of a grid, and nothing
        wraps.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.

    Returns
    -------
    PhotonMock
        It has four maps of the space's shape: the `counts`, their mean `expected`, and the
        true fluxes `diffuse` and `point`. A flux is counts over exposure.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> spectrum = rf.spectra.matern(amplitude=20.0, knee=0.2, index=-4)
    >>> rf.mocks.photon_image(
    ...     rf.Grid((32, 32)), spectrum, level=10, psf=2.5, rng=rng
    ... ).counts.shape
    (32, 32)
    """
    if not all(np.all(np.asarray(each) >= 0) for each in (level, point, exposure, background)):
        raise InputError("Fluxes, exposure and background must be numbers that are not negative.")
    rng = np.random.default_rng(rng)
    exposure = np.broadcast_to(exposure, space.shape)
    point = np.array(np.broadcast_to(point, space.shape), float)
    response = photon_response(space, psf, exposure, periodic=periodic)
    crop = response.padding.crop
    diffuse = np.exp(gaussian_field(response.space, spectrum, rng=rng))
    diffuse *= level / crop(diffuse).mean()
    blurred = crop(response(diffuse + response.padding.embed(point)))
    expected = np.maximum(blurred, 0) + background * (exposure > 0)
    return PhotonMock(rng.poisson(expected), expected, crop(diffuse), point)


@checked()
def scattered_sources(
    space: Space,
    count: int,
    *,
    faintest: float,
    brightest: float,
    rng: np.random.Generator | None = None,
) -> Array:
    """Draw a map of point sources, each in a random pixel of its own.

    Parameters
    ----------
    space : Grid or Sphere
        The pixels of the image.
    count : int
        The number of sources.
    faintest, brightest : float
        The range of their fluxes, which are uniform in the logarithm.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.

    Returns
    -------
    array
        The flux in each pixel, of the space's shape.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> point = rf.mocks.scattered_sources(
    ...     rf.Grid((32, 32)), 5, faintest=10, brightest=100, rng=rng
    ... )
    >>> int(np.count_nonzero(point))
    5
    """
    if not 0 <= count <= space.pixel_count:
        raise InputError(f"{count} sources do not fit into {space.pixel_count} pixels.")
    if not 0 < faintest <= brightest < np.inf:
        raise InputError(f"Source fluxes must be positive and rise, not {faintest}, {brightest}.")
    rng = np.random.default_rng(rng)
    point = np.zeros(space.shape)
    pixels = rng.choice(space.pixel_count, count, replace=False)
    point.flat[pixels] = faintest * (brightest / faintest) ** rng.random(count)
    return point


def inverse_gamma_sources(
    space: Space,
    *,
    beta: float,
    eta: float,
    brightest: float,
    rng: np.random.Generator | None = None,
) -> Array:
    """A source in every pixel, from p(f) ~ f^-beta exp(-eta / f), up to the flux `brightest`."""
    if not (beta > 1 and 0 < eta < brightest):
        raise InputError("Drawing sources needs beta > 1, and 0 < eta < the brightest flux.")
    # eta / f follows a gamma distribution.
    shares = np.random.default_rng(rng).uniform(gammainc(beta - 1, eta / brightest), 1, space.shape)
    return eta / gammaincinv(beta - 1, shares)


def source_positions(point: Array, space: Space, *, above: float = 0.0) -> tuple[Array, Array]:
    """The places and fluxes of the pixels above a flux, brightest first, as in a `SourceList`."""
    pixels = np.argsort(-point, axis=None)[: np.count_nonzero(point > above)]
    if isinstance(space, Sphere):
        import healpy

        places = healpy.pix2ang(space.nside, pixels, lonlat=True)
    else:
        places = np.unravel_index(pixels, space.shape)[::-1]
    return np.transpose(places).astype(float), point.ravel()[pixels]
