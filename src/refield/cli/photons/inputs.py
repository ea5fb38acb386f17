"""From the files and options of ``refield photons`` to the arguments of its estimator."""

import math
from dataclasses import dataclass, replace

import numpy as np

from refield.cli.photons.options import InstrumentOptions
from refield.cli.shared.pixels import flat_geometry
from refield.cli.shared.run import Run
from refield.io.energy_cubes import EnergyRange, sum_counts
from refield.io.instruments import read_background, read_exposure, read_psf_image, read_psf_profile
from refield.io.maps import Map, mask_unexposed, read_counts, read_mask
from refield.io.quantities import parse_size, split_quantity
from refield.io.sources import Source
from refield.operators.photons.psf import PSF, RadialPSF
from refield.spaces.grid import Grid
from refield.spaces.space import Space
from refield.spaces.sphere import Sphere
from refield.support.arrays import Array
from refield.support.errors import InputError


@dataclass(frozen=True)
class PhotonInputs:
    """A photon image, with all that goes with it on the same pixels."""

    counts: Map
    space: Space
    #: Whether the space's lengths are an ``angle``, a ``length`` or ``plain``.
    kind: str
    psf: PSF | None
    exposure: Array | float
    background: Array | float
    mask: Array
    flux_unit: str | None
    energies: EnergyRange | None


def load_photons(path: str, options: InstrumentOptions, run: Run) -> PhotonInputs:
    """Read and check everything, and say how it was understood."""
    counts, energies = sum_counts(read_counts(path), path, options.energy)
    space: Space
    if nside := counts.geometry.nside:
        space, kind = Sphere(nside), "angle"
    else:
        geometry, pixel, kind = flat_geometry(counts, options.pixel, None, None)
        counts, space = replace(counts, geometry=geometry), Grid(geometry.shape, pixel=pixel)

    flux_unit = None
    exposure: Array | float | None = _number(options.exposure, "--exposure")
    if exposure is None:
        found = read_exposure(options.exposure, counts, energies)
        exposure, flux_unit = found.values, found.unit and f"1/({found.unit})"
    background: Array | float | None = _number(options.background, "--background")
    if background is None:
        background = read_background(options.background, counts, energies).values
    mask = mask_unexposed(counts, exposure) & np.isfinite(background)
    if options.mask:
        mask &= read_mask(options.mask, counts)
    run.say(
        f"Counts: {counts.values[mask].sum():.0f} in {counts.geometry}, {mask.mean():.1%} observed"
        + (f"; {energies}" if energies else "")
    )
    psf, description = _load_psf(options, counts, space, kind, energies)
    run.say(f"PSF: {description}")
    return PhotonInputs(counts, space, kind, psf, exposure, background, mask, flux_unit, energies)


def psf_length(value: float, unit: str, space: Space, kind: str, what: str) -> float:
    """A size with this unit, which may be ``pix``, in the lengths of the space."""
    if unit.lower().startswith(("pix", "px")):
        return value * space.pixel_volume ** (1 / (space.ndim if isinstance(space, Grid) else 2))
    size = parse_size(f"{value}{unit}", what)
    if size.kind != kind:
        remedy = {
            "angle": "an angle or in pixels, such as 0.2deg or 2pix",
            "length": "a length or in pixels, such as 2Mpc/h or 2pix",
            "plain": "in pixels, as the counts have no WCS; or give --pixel",
        }
        raise InputError(f"{what}: the PSF's size must be {remedy[kind]}.")
    return size.value


def _number(text: str, flag: str) -> float | None:
    """The number that `text` is, or None for a file."""
    parts = split_quantity(text)
    if parts is None or parts[1] or Source.split(text).is_file():
        return None
    if not 0 <= parts[0] < math.inf:
        raise InputError(f"{flag} {text}: it must be finite, and cannot be negative.")
    return parts[0]


def _load_psf(
    options: InstrumentOptions, counts: Map, space: Space, kind: str, energies: EnergyRange | None
) -> tuple[PSF | None, str]:
    text = options.psf
    if text is None:
        raise InputError("Give --psf: a FWHM such as 0.2deg, an image, a radial table, or 0.")
    parts = split_quantity(text)
    if parts and not Source.split(text).is_file() and "." not in parts[1]:
        if parts[0] == 0:
            return None, "none"
        return psf_length(*parts, space, kind, f"--psf {text}"), f"a Gaussian of FWHM {text}"
    if table := read_psf_profile(text, energies):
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
    image = read_psf_image(text, counts, energies, _parse_centre(options.psf_centre))
    centre = image.centre or (np.array(image.image.shape) - 1) / 2
    return image, f"an image, centred on pixel {', '.join(f'{each:g}' for each in centre[::-1])}"


def _parse_centre(text: str | None) -> tuple[float, ...] | None:
    try:
        return tuple(float(part) for part in text.split(",")[::-1]) if text else None
    except ValueError:
        raise InputError(f"--psf-centre {text}: give pixel coordinates, such as 10,10.") from None
