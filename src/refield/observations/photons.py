"""Photon counts, with the PSF, exposure and background of their instrument."""

import math
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self

import numpy as np

from refield.io.energy_cubes import EnergyRange, sum_counts
from refield.io.geometry import ASTROPY_FRAMES, Geometry
from refield.io.instruments import read_background, read_exposure, read_psf_image, read_psf_profile
from refield.io.maps import Map, MapLike, mask_unexposed, read_counts, read_like, read_mask
from refield.io.quantities import split_quantity
from refield.io.sources import Source
from refield.observations.observation import Observation
from refield.observations.options import InstrumentOptions
from refield.observations.sizes import flat_geometry, geometry_of, psf_length
from refield.operators.photons.psf import PSF, ImagePSF, RadialPSF
from refield.operators.pixels import observed_pixels
from refield.spaces.grid import Grid
from refield.spaces.space import Space, check_shape
from refield.spaces.sphere import Sphere
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.files import is_file_name

SKY_COLUMNS = ("ra", "dec", "l", "b")


@dataclass(frozen=True)
class Photons(Observation):
    """A photon image in one or two dimensions, or on HEALPix.

    Parameters
    ----------
    data
        The counts. NaN and UNSEEN pixels are masked.
    space, psf, background, exposure, mask, periodic
        As for `refield.decompose_photons`.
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

    def __post_init__(self) -> None:
        check_shape(self.data, self.space.shape, "counts")
        self._set(mask=observed_pixels(self.data, self.mask))
        self._set(geometry=geometry_of(self.space, "plain", self.geometry))

    @classmethod
    def from_files(cls, counts: MapLike, /, **options: Any) -> Self:
        """Read an image or an energy cube as ``refield photons`` does.

        Parameters
        ----------
        counts
            A FITS or npy file, or an array.
        **options
            The command's flags: `psf`, `psf_centre`, `psf_unit`, `exposure`, `background`, `mask`,
            `energy`, `pixel` and `periodic`.
        """
        given = InstrumentOptions.checked(options, cls.__name__)
        image, energies = read_counts(counts), None
        if is_file_name(counts):
            image, energies = sum_counts(image, counts, given.energy)
        else:
            given.ignore("energy", "an array states no energies")
        space: Space
        if nside := image.geometry.nside:
            given.ignore("pixel periodic", f"{image.source} is a HEALPix map")
            space, kind = Sphere(nside), "angle"
        else:
            geometry, pixel, kind = flat_geometry(image, given.pixel, None, None)
            image, space = replace(image, geometry=geometry), Grid(geometry.shape, pixel=pixel)

        exposure, unit = _per_pixel("exposure", given.exposure, image, energies)
        background, _ = _per_pixel("background", given.background, image, energies)
        mask = mask_unexposed(image, exposure) & np.isfinite(background)
        if given.mask is not None:
            mask &= read_mask(given.mask, image)
        psf, description = _load_psf(given, image, space, kind, energies)
        total = f"{image.values[mask].sum():.0f} in {image.geometry}, {mask.mean():.1%} observed"
        return cls(
            image.values,
            space,
            psf,
            background,
            exposure=exposure,
            mask=mask,
            periodic=given.periodic,
            geometry=image.geometry,
            unit=unit and f"1/({unit})",
            notes=(f"Counts: {total}" + f"; {energies}" * bool(energies), f"PSF: {description}"),
            header={"ENERGY": str(energies)} if energies else {},
        )


def position_columns(position: Array, geometry: Geometry) -> dict[str, Array]:
    """x and y, which on HEALPix are longitude and latitude; and both sky frames, if known."""
    columns = {"x": position[:, 0], "y": position[:, -1] * (position.shape[1] - 1)}
    if geometry.frame is None or position.shape[1] != 2:
        return columns
    if not len(position):
        return columns | {name: np.empty(0) for name in SKY_COLUMNS}
    if geometry.nside:
        from astropy.coordinates import SkyCoord  # Slow to load.

        sky = SkyCoord(*position.T, unit="deg", frame=ASTROPY_FRAMES[geometry.frame])
    else:
        sky = geometry.wcs.pixel_to_world(*position.T)
    angles = sky.icrs.ra, sky.icrs.dec, sky.galactic.l, sky.galactic.b
    return columns | {name: angle.deg for name, angle in zip(SKY_COLUMNS, angles, strict=True)}


def _per_pixel(
    what: str, given: Any, counts: Map, energies: EnergyRange | None
) -> tuple[Array | float, str | None]:
    """The exposure or the background, from a number, a file or an array; and its unit."""
    parts = None if isinstance(given, Map) or np.ndim(given) else split_quantity(str(given))
    if parts and not parts[1] and not Source.split(str(given)).is_file():
        if not 0 <= parts[0] < math.inf:
            raise InputError(f"--{what} {given}: it must be finite, and cannot be negative.")
        return parts[0], None
    read = read_exposure if what == "exposure" else read_background
    found = read(given, counts, energies) if is_file_name(given) else read_like(given, counts, what)
    return found.values, found.unit


def _load_psf(
    options: InstrumentOptions, counts: Map, space: Space, kind: str, energies: EnergyRange | None
) -> tuple[PSF | None, str]:
    if options.psf is None:
        raise InputError("Give --psf: a FWHM such as 0.2deg, an image, a radial table, or 0.")
    if isinstance(options.psf, ImagePSF | RadialPSF) or np.ndim(options.psf):
        options.ignore("psf_centre psf_unit", "the PSF is not read from a file")
        return options.psf, "as given"
    text = str(options.psf)
    parts = split_quantity(text)
    if parts and not Source.split(text).is_file() and "." not in parts[1]:
        options.ignore("psf_centre psf_unit", "the PSF is a FWHM")
        if parts[0] == 0:
            return None, "none"
        return psf_length(*parts, space, kind, f"--psf {text}"), f"a Gaussian of FWHM {text}"

    if table := read_psf_profile(text, energies):
        options.ignore("psf_centre", "the PSF is a radial table")
        profile, unit = table[0], options.psf_unit or table[1]
        if not unit and kind != "plain":
            raise InputError(
                f"{text}: its radii have no unit. Give --psf-unit, such as deg or pix."
            )
        scale = psf_length(1.0, unit, space, kind, text)
        description = f"a radial table, out to {profile.radius[-1]:.3g} {unit or 'pixels'}"
        return RadialPSF(scale * profile.radius, profile.brightness), description
    if isinstance(space, Sphere):
        raise InputError(f"{text}: on HEALPix, give the PSF as a FWHM or a radial table.")
    options.ignore("psf_unit", "the PSF is an image")
    image = read_psf_image(text, counts, energies, _parse_centre(options.psf_centre))
    centre = image.centre or (np.array(image.image.shape) - 1) / 2
    return image, f"an image, centred on pixel {', '.join(f'{each:g}' for each in centre[::-1])}"


def _parse_centre(text: str | None) -> tuple[float, ...] | None:
    try:
        return tuple(float(part) for part in text.split(",")[::-1]) if text else None
    except ValueError:
        raise InputError(f"--psf-centre {text}: give pixel coordinates, such as 10,10.") from None
