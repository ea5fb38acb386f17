"""From the files of one or more observations to planes of counts, each with its response."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy import units

from refield.io.energy_cubes import Cube, choose_planes, parse_range, read_cube
from refield.io.events import is_event_list, read_events
from refield.io.geometry import Geometry
from refield.io.instruments import (
    Bins,
    energy_response,
    exposure_in_bins,
    interpolation,
    psf_shares,
    read_dispersion,
    read_psf_images,
    read_psf_profile,
)
from refield.io.maps import Map, mask_unexposed, read_counts, read_mask
from refield.io.sources import Source
from refield.observations.options import InstrumentOptions
from refield.observations.sizes import flat_geometry, psf_length
from refield.operators.photons.planes import Planes
from refield.operators.photons.psf import PSF, ImagePSF, RadialPSF, mixed_psf, width_in_pixels
from refield.operators.pixels import as_mask
from refield.spaces.grid import Grid
from refield.spaces.space import Space
from refield.spaces.sphere import Sphere
from refield.support.arrays import Array, divide_or_zero
from refield.support.errors import InputError, warn
from refield.support.files import is_file_name
from refield.support.quantities import as_text, parse_angle, radians_in, split_quantity

_PER_OBSERVATION = ("psf", "exposure", "background", "mask")
# For events: energy bins in a decade and at most, and pixels across the PSF's FWHM.
_BINS_A_DECADE, _MOST_BINS, _PIXELS_A_FWHM = 4, 10, 2.5


@dataclass(frozen=True)
class Observed:
    """Planes on common pixels, with the unit of their exposure and a summary."""

    planes: Planes
    space: Space
    geometry: Geometry
    unit: str | None
    energies: str
    notes: list[str]


def read_planes(sources: Sequence[Any], options: InstrumentOptions) -> Observed:
    """Read each observation. The pixels are those of the first."""
    each = [_files_of(path, _own(options, n, len(sources))) for n, path in enumerate(sources)]
    first = _counts(each[0], options, None)
    space: Space
    if nside := first.geometry.nside:
        options.ignore("pixel periodic", f"{first.source} is a HEALPix map")
        space, kind = Sphere(nside), "angle"
    else:
        pixel = None if is_event_list(sources[0]) else options.pixel
        geometry, sides, kind = flat_geometry(first.image(first.values[0]), pixel, None, None)
        space = Grid(geometry.shape, pixel=sides)
        space.size_kind = kind
    parts: list[Observed] = []
    for files in each:
        counts = _counts(files, options, first) if parts else first
        parts.append(_observation(counts, files, options, space, kind))
    return replace(_joined(parts), geometry=first.geometry if nside else geometry)


def _own(options: InstrumentOptions, number: int, count: int) -> dict[str, Any]:
    """The options of one among `count` observations."""
    own = {}
    for name in _PER_OBSERVATION:
        values = getattr(options, name) or [None]
        if len(values) not in (1, count):
            raise InputError(
                f"--{name} is given {len(values)} times, for {count} observation(s). Give it once, "
                "or once for each."
            )
        own[name] = values[number % len(values)]
    return own


def _files_of(counts: Any, given: dict[str, Any]) -> dict[str, Any]:
    """What was given; and for a Gammapy dataset, its own parts in place of the rest."""
    files = given | {
        "counts": counts,
        "masks": ([given["mask"]] if given["mask"] is not None else []),
    }
    held = _extensions(counts)
    if {"COUNTS", "EXPOSURE"} <= held.keys() and not Source.find(counts).parts:
        files |= {key: held.get(key.upper()) for key in _PER_OBSERVATION[:3] if given[key] is None}
        files["masks"] += [held[name] for name in ("MASK_SAFE", "MASK_FIT") if name in held]
    # An exposure against true energy needs the dispersion that was stored with it.
    files["dispersion"] = _extensions(files["exposure"]).get("EDISP")
    return files


def _extensions(given: Any) -> dict[str, str]:
    """How to address each extension, if this names a FITS file."""
    if not is_file_name(given) or not Source.split(given).is_file():
        return {}
    if (source := Source.find(given)).format() != "fits":
        return {}
    with source.open_fits() as hdus:
        return {hdu.name: f"{source.path}[{hdu.name}]" for hdu in hdus}


def _counts(files: dict[str, Any], options: InstrumentOptions, first: Cube | None) -> Cube:
    if is_event_list(files["counts"]):
        return _counted_events(files, options, first)
    counts = read_cube(files["counts"], "counts", summed=True)
    read_counts(counts.image(counts.values))  # Checks them.
    return counts.on_pixels_of(first, "observation") if first else counts


def _counted_events(files: dict[str, Any], options: InstrumentOptions, first: Cube | None) -> Cube:
    events = read_events(files["counts"])
    exposure = _map_or_number("exposure", files["exposure"])
    background = _map_or_number("background", files["background"])
    like = first or next((x for x in (background, exposure) if isinstance(x, Cube)), None)
    if like and (first or like is background or options.pixel is None or like.geometry.nside):
        geometry = like.geometry
    else:
        width = split_quantity(str(files["psf"]))
        angle = width and radians_in(width[1])
        usual = width[0] * angle / _PIXELS_A_FWHM if width and angle else None
        geometry = events.pixels_around(
            parse_angle(options.pixel, "--pixel") if options.pixel else usual
        )

    edges = None
    if events.lacks_unit:
        cause = f"{events.source}: its ENERGY has no unit"
        if options.energy or (like and like.energies.centres is not None):
            raise InputError(f"{cause}. Set TUNIT, or name it as in energy[keV].")
        warn(f"{cause}, so all events are counted together.")
    elif events.energies is None:
        options.ignore("energy", f"{events.source} has no column ENERGY")
    elif like and like is not exposure and like.energies.edges is not None:
        edges = np.append(like.energies.edges[:, 0], like.energies.edges[-1, 1])
    else:
        if options.energy:
            (low, high), physical = parse_range(options.energy)
            if not physical:
                raise InputError(f"--energy {options.energy}: give events a range with its unit.")
        else:
            usable = events.energies[events.energies > 0]
            low, high = usable.min(), 1.001 * usable.max()
            if isinstance(exposure, Cube) and (known := exposure.energies).centres is not None:
                covered = known.centres if known.edges is None else known.edges
                low, high = max(low, covered.min()), min(high, covered.max())
        count = int(np.clip(round(_BINS_A_DECADE * math.log10(high / low)), 1, _MOST_BINS))
        flat = np.any(background != 0) if isinstance(background, float) else not background.stacked
        edges = np.geomspace(low, high, 2 if flat else count + 1)
    return events.counted(geometry, edges, bounded=not isinstance(exposure, Cube))


def _observation(
    counts: Cube, files: dict[str, Any], options: InstrumentOptions, space: Space, kind: str
) -> Observed:
    asked = options.energy
    named = any(is_file_name(files[name]) for name in ("counts", "exposure"))
    if not counts.stacked and (not named or is_event_list(files["counts"])):
        options.ignore("energy", "these counts state no energies")
        asked = None
    chosen, energies = choose_planes(counts, asked)
    values, centre = counts.values[chosen], _centre(counts.geometry)
    bins = Bins(energies, chosen if counts.stacked else None)
    if files.get("dispersion") and energies.edges is not None:
        bins = replace(bins, dispersion=read_dispersion(files["dispersion"], centre, energies.edges))

    background = _background(files["background"], counts, bins, values)
    keep = np.isfinite(values + background)
    for mask in files["masks"]:
        keep &= _mask(mask, counts, bins)
    given, counted = _map_or_number("exposure", files["exposure"]), None
    exposure: Array = np.broadcast_to(0.0 if isinstance(given, Cube) else given, values.shape)
    if isinstance(given, Cube):
        given = given.on_pixels_of(counts, "exposure", smooth=True)
        for _ in range(3):  # The response of a bin depends a little on the spectrum within it.
            exposure, counted = exposure_in_bins(given, bins, len(values))
            bins = replace(bins, index=_photon_index(values - background, exposure * keep, bins))
    if not keep.any():
        raise InputError(f"{counts.source}: the masks leave no pixel. They must be 1 on the data.")
    keep = mask_unexposed(counts.image(np.where(keep, values, np.nan)), exposure)
    psfs, description, log_widths = _psfs(files["psf"], options, counts, space, kind, bins, counted)
    maps = [np.where(keep, each, 0.0) for each in (values, exposure, background)]
    planes = Planes(maps[0], maps[1], maps[2], psfs, np.arange(len(values)), energies.edges)
    if energies.edges is not None and len(values) > 1:
        uniform = Cube(np.broadcast_to(1.0, values[:1].shape), counts.geometry, None, "")
        response = energy_response(given if isinstance(given, Cube) else uniform, bins, log_widths)
        planes = replace(planes, responses=[response])
    total = f"{maps[0].sum():.0f} in {counts.geometry}, {keep.any(axis=0).mean():.1%} observed"
    notes = [f"Counts: {total}" + (f"; {bins}" if str(bins) else ""), f"PSF: {description}"]
    if bins.dispersion:
        notes.append("Energy dispersion: folded into the exposure")
    return Observed(planes, space, counts.geometry, getattr(given, "unit", None), str(bins), notes)


def _joined(parts: list[Observed]) -> Observed:
    first, sets = parts[0], [part.planes for part in parts]
    if len(parts) == 1:
        return first
    for part, planes in zip(parts, sets, strict=True):
        edges = planes.edges, first.planes.edges
        known = edges[0] is not None and edges[1] is not None
        if planes.bin_count != sets[0].bin_count or (known and not np.allclose(*edges, rtol=1e-3)):  # type: ignore[arg-type]
            raise InputError(
                f"The observations have different energy bins: {part.energies or 'none'}, and "
                f"{first.energies or 'none'}. Rebin them, or give them as events."
            )
    factors = [_conversion(part.unit, first.unit) for part in parts]
    joined = Planes(
        np.concatenate([each.counts for each in sets]),
        np.concatenate([f * each.exposure for f, each in zip(factors, sets, strict=True)]),
        np.concatenate([each.background for each in sets]),
        [psf for each in sets for psf in each.psfs],
        np.concatenate([each.bins for each in sets]),
        first.planes.edges,
        [x for each in sets for x in each.responses] if all(x.responses for x in sets) else (),
    )
    return replace(first, planes=joined, notes=[line for part in parts for line in part.notes])


def _conversion(unit: str | None, wanted: str | None) -> float:
    try:
        return 1.0 if unit == wanted or None in (unit, wanted) else units.Unit(unit).to(wanted)
    except ValueError:
        raise InputError(
            f"The exposures are in '{wanted}' and in '{unit}'. Give them alike."
        ) from None


def _centre(geometry: Geometry) -> Any:
    if not geometry.frame or len(geometry.shape) != 2:
        return None
    return geometry.wcs.pixel_to_world(*(np.array(geometry.shape[::-1]) - 1) / 2)


def _map_or_number(what: str, given: Any) -> Cube | float:
    """The exposure or the background, from a number, a file or an array."""
    if given is None:
        return float(what == "exposure")
    parts = None if isinstance(given, Map) or np.ndim(given) else split_quantity(str(given))
    if parts and not parts[1] and not Source.split(str(given)).is_file():
        if not 0 <= parts[0] < math.inf:
            raise InputError(f"--{what} {given}: it must be finite, and cannot be negative.")
        return float(parts[0])
    return read_cube(given, what, summed=what == "background")


def _background(given: Any, counts: Cube, bins: Bins, values: Array) -> Array:
    """The background of each bin. One image for all of them is shared out as the counts are."""
    found = _map_or_number("background", given)
    if isinstance(found, Cube):
        planes = found.on_pixels_of(counts, "background").values
        if found.stacked:
            return bins.select(planes, found.source)
        if bins.chosen is not None and not bins.chosen.all():
            raise InputError(
                f"{found.source}: for a part of the counts cube, the background must be a cube too."
            )
    photons = np.nansum(values.reshape(len(values), -1), axis=1)
    image = planes[0] if isinstance(found, Cube) else np.full(values.shape[1:], found)
    return np.multiply.outer(divide_or_zero(photons, photons.sum()), image)


def _mask(given: Any, counts: Cube, bins: Bins) -> Array:
    mask = read_cube(given, "mask")
    if not mask.stacked:
        wider = mask.geometry.shape != counts.geometry.shape and not mask.geometry.nside
        mask = mask.on_pixels_of(counts, "mask") if wider else mask
        return read_mask(mask.image(mask.values[0]), counts.image(counts.values[0]))
    planes = as_mask(mask.on_pixels_of(counts, "mask").values)
    return planes if len(planes) == 1 else bins.select(planes, mask.source)


def _photon_index(excess: Array, exposure: Array, bins: Bins) -> float:
    """The photon index of the whole field; the default where too few photons tell it."""
    edges = bins.energies.edges
    counts = np.nansum((excess * (exposure > 0)).reshape(len(excess), -1), axis=1)
    used = counts > 10
    if edges is None or used.sum() < 2:
        return Bins.index
    flux = counts[used] / exposure.reshape(len(excess), -1).sum(axis=1)[used]
    logs = np.log(edges[used])
    slope = np.polyfit(
        logs.mean(axis=1), np.log(flux / np.diff(logs)[:, 0]), 1, w=counts[used] ** 0.5
    )
    return float(np.clip(1 - slope[0], 0, 5))


def _psfs(
    given: Any,
    options: InstrumentOptions,
    counts: Cube,
    space: Space,
    kind: str,
    bins: Bins,
    counted: Array | None,
) -> tuple[list[PSF | None], str, Array | float]:
    """The PSF of each bin, a line on how the option was understood, and the logarithm of the
    PSF's width at each true energy.
    """
    count = 1 if bins.chosen is None else int(bins.chosen.sum())
    if given is None:
        raise InputError("Give --psf: a FWHM such as 0.2deg, an image, a radial table, or 0.")
    if isinstance(given, ImagePSF | RadialPSF) or np.ndim(given):
        options.ignore("psf_centre psf_unit psf_pixel", "the PSF is not read from a file")
        return [given] * count, "as given", 0.0
    text = str(as_text(given))
    parts = split_quantity(text)
    if parts and not Source.split(text).is_file() and "." not in parts[1]:
        options.ignore("psf_centre psf_unit psf_pixel", "the PSF is a FWHM")
        if parts[0] == 0:
            return [None] * count, "none", 0.0
        width = psf_length(*parts, space, kind, f"--psf {text}")
        return [width] * count, f"a Gaussian of FWHM {text}", 0.0

    planes: list[Any]
    if table := read_psf_profile(text, _centre(counts.geometry)):
        options.ignore("psf_centre psf_pixel", "the PSF is a radial table")
        profiles, energies, unit = table[0], table[1], options.psf_unit or table[2]
        if not unit and kind != "plain":
            raise InputError(
                f"{text}: its radii have no unit. Give --psf-unit, such as deg or pix."
            )
        scale = psf_length(1.0, unit, space, kind, text)
        planes = [each and each.widened(scale) for each in profiles]
        last = max((each.radius[-1] for each in profiles if each), default=0)
        description = f"a radial table, out to {last:.3g} {unit or 'pixels'}"
    elif space.curved:
        raise InputError(f"{text}: on HEALPix, give the PSF as a FWHM or a radial table.")
    else:
        options.ignore("psf_unit", "the PSF is an image")
        pixel = _psf_pixel(options.psf_pixel, space, kind)
        planes, energies = read_psf_images(
            text, counts.geometry, _parse_centre(options.psf_centre), pixel
        )
        image = next(filter(None, planes), ImagePSF(np.ones(1)))
        centre = image.centre or (np.array(image.image.shape) - 1) / 2
        description = f"an image, centred on pixel {', '.join(f'{x:g}' for x in centre[::-1])}"
        if image.pixel != 1:
            description += f", with pixels of {image.pixel:.3g} of the counts'"
    if not any(planes):
        raise InputError(f"{text}: the PSF holds no light.")
    if len(planes) == 1:
        return [planes[0]] * count, description, 0.0
    lit = [n for n, each in enumerate(planes) if each]
    shares = psf_shares(bins, energies, len(planes), text, counted)[:, lit] + 1e-30
    mixed = [mixed_psf([planes[n] for n in lit], row, space) for row in shares]
    log_widths: Array | float = 0.0
    if energies.centres is not None and not bins.are_those_of(energies, len(planes)):
        widths = [width_in_pixels(planes[n], space) for n in lit]
        log_widths = interpolation(bins.spectrum()[0], energies.centres[lit]) @ np.log(widths)
    return mixed, f"{description}, for each energy", log_widths


def _psf_pixel(text: str | None, space: Space, kind: str) -> float | None:
    if text is None:
        return None
    if not (parts := split_quantity(text)) or not parts[0] > 0:
        raise InputError(f"--psf-pixel {text}: give a size, such as 0.1arcsec or 0.25pix.")
    side = psf_length(*parts, space, kind, f"--psf-pixel {text}")
    return side / psf_length(1, "pix", space, kind, "")


def _parse_centre(text: str | None) -> tuple[float, ...] | None:
    try:
        return tuple(float(part) for part in text.split(",")[::-1]) if text else None
    except ValueError:
        raise InputError(f"--psf-centre {text}: give pixel coordinates, such as 10,10.") from None
