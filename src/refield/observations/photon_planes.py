"""From the files of one or more observations to planes of counts, each with its response."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from refield.io.energy_cubes import Cube, choose_planes, read_cube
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
from refield.io.photon_datasets import PhotonFiles, photon_files
from refield.io.sources import Source
from refield.observations.options import InstrumentOptions
from refield.observations.photon_events import EventList, count_events
from refield.observations.sizes import flat_geometry, psf_length
from refield.operators.photons.planes import Planes
from refield.operators.photons.psf import PSF, ImagePSF, RadialPSF, mixed_psf, width_in_pixels
from refield.operators.pixels import as_mask
from refield.spaces.grid import Grid
from refield.spaces.space import Space
from refield.spaces.sphere import Sphere
from refield.support import ledger
from refield.support.arrays import Array, divide_or_zero
from refield.support.errors import InputError
from refield.support.files import is_file_name
from refield.support.quantities import as_text, split_quantity, unit_factor

_PER_OBSERVATION = ("psf", "exposure", "background", "mask")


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
    each = [photon_files(path, _own(options, n, len(sources))) for n, path in enumerate(sources)]
    listed = [is_event_list(path, options.columns) for path in sources]
    counted = _counts(each, listed, options)
    first = counted[0][0]
    space: Space
    if nside := first.geometry.nside:
        options.ignore("pixel periodic", f"{first.source} is a HEALPix map")
        space, kind = Sphere(nside), "angle"
    else:
        pixel = None if listed[0] else options.pixel
        geometry, sides, kind = flat_geometry(first.image(first.values[0]), pixel, None, None)
        space = Grid(geometry.shape, pixel=sides)
        space.size_kind = kind
    parts = []
    for files, is_list, (counts, notes) in zip(each, listed, counted, strict=True):
        asked = options.energy
        named = is_file_name(files.counts) or is_file_name(files.exposure)
        if not counts.stacked and (is_list or not named):
            if not is_list:
                options.ignore("energy", "these counts state no energies")
            asked = None
        part = _observation(counts, files, options, space, kind, asked)
        parts.append(replace(part, notes=[part.notes[0], *notes, *part.notes[1:]]))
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


def _counts(
    each: list[PhotonFiles], listed: list[bool], options: InstrumentOptions
) -> list[tuple[Cube, list[str]]]:
    """The counts of each observation on the common pixels, with lines for the summary."""
    images, lists = {}, {}
    for number, files in enumerate(each):
        if listed[number]:
            lists[number] = EventList(
                read_events(files.counts, options.columns),
                _map_or_number("exposure", files.exposure),
                _map_or_number("background", files.background),
                files.psf,
            )
        else:
            images[number] = counts = read_cube(files.counts, "counts", summed=True)
            read_counts(counts.image(counts.values))  # Checks them.
    counted: dict[int, tuple[Cube, list[str]]] = {}
    if lists:
        cubes = count_events(list(lists.values()), options, images.get(0))
        counted.update(zip(lists, cubes, strict=True))
    else:
        options.ignore("columns", "the counts are no list of events")
    first = images.get(0) or counted[0][0]
    for number, counts in images.items():
        counted[number] = _on_common_pixels(counts, first) if number else counts, []
    return [counted[number] for number in range(len(each))]


def _on_common_pixels(counts: Cube, first: Cube) -> Cube:
    moved = counts.on_pixels_of(first, "observation")
    total = np.nansum(counts.values)
    if (lost := total - np.nansum(moved.values)) > 0.5:
        cause = "outside the pixels of the first observation"
        warning = (
            f"{counts.source}: left out {lost:.0f} of {total:.0f} counts, which lie {cause}. Give "
            "the widest first, or put all on one grid."
        )
        name = f"{lost:.0f} of {total:.0f}"
        ledger.passed_over(counts.source, "counts", name, cause, warning=warning)
    return moved


def _observation(
    counts: Cube,
    files: PhotonFiles,
    options: InstrumentOptions,
    space: Space,
    kind: str,
    asked: str | None,
) -> Observed:
    """One observation's planes within the range of energy that is `asked` for."""
    chosen, energies = choose_planes(counts, asked)
    values, centre = counts.values[chosen], counts.geometry.middle()
    bins = Bins(energies, chosen if counts.stacked else None)
    if files.dispersion and energies.edges is not None:
        bins = replace(bins, dispersion=read_dispersion(files.dispersion, centre, energies.edges))
    elif files.dispersion:
        raise InputError(
            f"{files.dispersion}: a dispersion needs the energies of the counts. Say what they "
            "cover, as in --energy 1TeV,10TeV."
        )
    if lost := np.nansum(counts.values[~chosen]):
        name = f"{np.sum(~chosen)} of {chosen.size}, with {lost:.0f} counts"
        ledger.passed_over(counts.source, "planes", name, "outside --energy")

    background = _background(files.background, counts, bins, values)
    keep = np.isfinite(values)
    for mask in files.masks:
        keep &= _mask(mask, counts, bins)
    _check_covered(np.where(keep, values, 0), background, counts.source)
    keep &= np.isfinite(background)
    given, counted = _map_or_number("exposure", files.exposure), None
    exposure: Array = np.broadcast_to(0.0 if isinstance(given, Cube) else given, values.shape)
    if isinstance(given, Cube):
        given = given.on_pixels_of(counts, "exposure", smooth=True)
        for _ in range(3):  # The response of a bin depends a little on the spectrum within it.
            exposure, counted = exposure_in_bins(given, bins, len(values))
            if (index := _photon_index(values - background, exposure * keep, bins)) == bins.index:
                break
            bins = replace(bins, index=index)
    if not keep.any():
        raise InputError(f"{counts.source}: the masks leave no pixel. They must be 1 on the data.")
    keep = mask_unexposed(counts.image(np.where(keep, values, np.nan)), exposure)
    psfs, description, log_widths = _psfs(files.psf, options, counts, space, kind, bins, counted)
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


def _check_covered(counts: Array, background: Array, source: str) -> None:
    if lost := np.nansum(counts[~np.isfinite(background)]):
        name, cause = f"{lost:.0f} of {np.nansum(counts):.0f}", "where the background has no value"
        warning = f"{source}: left out {name} counts, {cause}. Check that the two maps match."
        ledger.passed_over(source, "counts", name, cause, warning=warning)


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
        return unit_factor(unit, wanted) if unit and wanted else 1.0
    except InputError:
        raise InputError(
            f"The exposures are in '{wanted}' and in '{unit}'. Give them alike."
        ) from None


def _map_or_number(what: str, given: Any) -> Cube | float:
    """The exposure or the background, from a number, a file or an array."""
    if given is None:
        return float(what == "exposure")
    if isinstance(given, Cube):
        return given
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
            bins.check_same(found.energies, found.source)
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
    if len(planes) == 1:
        return planes
    bins.check_same(mask.energies, mask.source)
    return bins.select(planes, mask.source)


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
    if table := read_psf_profile(text, counts.geometry.middle()):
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
    with_light = [n for n, each in enumerate(planes) if each]
    shares = psf_shares(bins, energies, len(planes), text, counted)[:, with_light] + 1e-30
    mixed = [mixed_psf([planes[n] for n in with_light], row, space) for row in shares]
    log_widths: Array | float = 0.0
    if energies.centres is not None and not bins.are_those_of(energies, len(planes)):
        widths = [width_in_pixels(each, space) for each in planes if each]
        log_widths = interpolation(bins.spectrum()[0], energies.centres[with_light]) @ np.log(
            widths
        )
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
