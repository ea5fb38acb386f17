"""Photon counts, with the PSF, exposure and background of their instrument."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Self

import numpy as np

from refield.io.geometry import ASTROPY_FRAMES, Geometry, geometry_of
from refield.io.maps import MapLike
from refield.observations.observation import Observation
from refield.observations.options import InstrumentOptions
from refield.observations.photon_planes import read_planes
from refield.operators.photons.planes import Planes
from refield.operators.photons.psf import PSF, psf_on_space
from refield.operators.pixels import observed_pixels
from refield.spaces.arguments import checked
from refield.spaces.space import Space, check_shape
from refield.support.arrays import Array
from refield.support.ledger import accounted

SKY_COLUMNS = ("ra", "dec", "l", "b")


@checked(psf=psf_on_space)
@dataclass(frozen=True)
class Photons(Observation):
    """A photon image in one or two dimensions, or on HEALPix, with its instrument.

    `from_files` reads images, energy cubes, events and Gammapy datasets as
    ``refield photons`` does.

    Parameters
    ----------
    data : array
        The counts. NaN and UNSEEN pixels are masked.
    space : Grid or Sphere
        The pixels.
    psf : float, array, ImagePSF or RadialPSF
        The FWHM of a Gaussian, in the grid's unit of length or in radians, or an image or a
        profile; None if there is no blur.
    background : float or array
        Known counts in each pixel, which pass through neither PSF nor exposure.
    unit : str
        The unit of the fluxes, for the results and their pictures.
    exposure : float or array
        Counts for a unit of flux, at any scale.
    mask : array
        1 where there is data, of the shape of the pixels. Nothing under the mask has any
        effect.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    planes : object
        The energy bins and observations that the counts are the sum of, if there are
        several.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> observation = rf.observations.Photons(
    ...     rng.poisson(5, (16, 16)), rf.Grid((16, 16)), 2.0
    ... )
    >>> "d3po" in rf.methods.available(observation)
    True
    """

    quantity = "diffuse_flux"
    map_names = ("DIFFUSE", "DIFFUSE_STD")

    space: Space
    psf: PSF | None = field(repr=False)
    background: Array | float = field(default=0.0, repr=False)
    _: KW_ONLY
    exposure: Array | float = field(default=1.0, repr=False)
    mask: Any = field(default=None, repr=False)
    periodic: bool = False
    planes: Planes | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        check_shape(self.data, self.space.shape, "counts")
        self._set(mask=observed_pixels(self.data, self.mask))
        self._set(geometry=geometry_of(self.space, "plain", self.geometry))

    @classmethod
    @accounted(InstrumentOptions)
    def from_files(cls, counts: MapLike, /, *others: MapLike, **options: Any) -> Self:
        """Read images, energy cubes, events or Gammapy datasets as ``refield photons`` does.

        Parameters
        ----------
        counts, *others : path, array or table
            One or more observations of a field: files, arrays, or tables of events.
        **options
            The command's flags: `psf`, `psf_centre`, `psf_unit`, `psf_pixel`, `exposure`,
            `background`, `mask`, `energy`, `pixel` and `periodic`. With several observations,
            `psf`, `exposure`, `background` and `mask` may each be a list.

        Returns
        -------
        Photons
            The observation, whose `data`, `exposure`, `background` and `psf` are those of
            the summed image. Its `planes` keep the energy bins and observations apart.

        Examples
        --------
        >>> import numpy as np
        >>> import refield as rf
        >>> counts = np.random.default_rng(1).poisson(5, (16, 16))
        >>> rf.observations.Photons.from_files(counts, psf="2pix").data.shape
        (16, 16)
        """
        given = InstrumentOptions.checked(options, cls.__name__)
        read = read_planes([counts, *others], given)
        data, exposure, background, psf = read.planes.summed(read.space)
        return cls(
            data,
            read.space,
            psf,
            background,
            exposure=exposure,
            mask=exposure > 0,
            periodic=given.periodic,
            planes=read.planes if len(read.planes.counts) > 1 else None,
            geometry=read.geometry,
            unit=read.unit and f"1/({read.unit})",
            notes=tuple(read.notes),
            header={"ENERGY": read.energies} if read.energies else {},
        )

    @property
    def model(self) -> dict[str, Any]:
        """The keywords of `decompose_photons` that describe the instrument."""
        names = ("psf", "exposure", "background", "mask", "periodic", "planes")
        return {name: getattr(self, name) for name in names}


def position_columns(position: Array, geometry: Geometry) -> dict[str, Array]:
    """x and y, which on HEALPix are longitude and latitude; and both sky frames, if known."""
    columns = {"x": position[:, 0], "y": position[:, -1] * (position.shape[1] - 1)}
    if geometry.frame is None or position.shape[1] != 2:
        return columns
    if not len(position):
        return columns | {name: np.empty(0) for name in SKY_COLUMNS}
    from astropy.coordinates import SkyCoord  # Slow to load.

    if geometry.nside:
        sky = SkyCoord(*position.T, unit="deg", frame=ASTROPY_FRAMES[geometry.frame])
    elif geometry.frame == "ecliptic":  # Astropy takes these axes for equatorial ones.
        world = geometry.wcs.wcs_pix2world(position, 0).T[
            [geometry.wcs.wcs.lng, geometry.wcs.wcs.lat]
        ]
        sky = SkyCoord(*world, unit="deg", frame=ASTROPY_FRAMES["ecliptic"])
    else:
        sky = geometry.wcs.pixel_to_world(*position.T)
    angles = sky.icrs.ra, sky.icrs.dec, sky.galactic.l, sky.galactic.b
    return columns | {name: angle.deg for name, angle in zip(SKY_COLUMNS, angles, strict=True)}
