"""From the files of a map, or of two, and their options to the arguments of a `SkyMap`."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from refield.io.geometry import Geometry
from refield.io.healpix_files import nside_of
from refield.io.maps import (
    Map,
    MapLike,
    assume_ring_order,
    holds_stokes_maps,
    read_as_stored,
    read_like,
    read_map,
    read_mask,
)
from refield.io.sources import Source
from refield.io.spectra import SpectrumTable, read_noise_spectrum
from refield.io.tables.table import words_of
from refield.observations.instrument import beam_of, is_depth, plane_of, read_hits, read_noise
from refield.observations.options import PairOptions
from refield.observations.polarisation import StokesFrame
from refield.observations.sizes import (
    distortion,
    flat_geometry,
    flatness_flaw,
    parse_pixel,
    require_angular,
)
from refield.observations.sky import Curvature
from refield.spaces.grid import Grid
from refield.spaces.plate_carree import PlateCarree
from refield.spaces.space import Space
from refield.spaces.sphere import Sphere
from refield.spectra.padding import pad_for_spectrum
from refield.spectra.pixelised import pixelise
from refield.support import ledger
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.files import is_file_name
from refield.support.memory import memory_limit, require_memory
from refield.support.quantities import unit_factor

# The peak of a Wiener solve, for each value of the padded map or of its modes.
BYTES_A_VALUE = 330
# Across a smaller patch, the monopole and dipole cannot be told apart.
_SMALLEST_CURVED = math.radians(1)
_NAMES_OF_KINDS = {
    "ivar": {"ivar", "invvar", "inv", "inverse"},
    "variance": {"var", "variance", "cov", "covariance", "ii", "qq", "uu"},
}


def stokes_sources(sources: Sequence[MapLike], letters: str) -> list[MapLike]:
    """These Stokes parameters of one file, or of an array that holds I, Q and U, or Q and U."""
    if len(sources) != 1:
        raise InputError("--stokes takes its maps from one file. Leave out MAP2.")
    if is_file_name(source := sources[0]) and Source.find(source).format() == "fits":
        return [f"{source}[{letter}]" for letter in letters]
    planes = read_as_stored(source)
    held = {2: "QU", 3: "IQU"}.get(len(planes.values), "") if planes.values.ndim > 1 else ""
    if not set(letters) <= set(held):
        raise InputError(f"{planes.source}: its first axis must hold I, Q and U, or Q and U.")
    geometry = Geometry(planes.values.shape[1:])
    return [
        Map(planes.values[held.index(x)], geometry, None, f"{planes.source}[{x}]") for x in letters
    ]


def read_maps(
    sources: Sequence[MapLike],
    options: PairOptions,
    noise: Array | None = None,
    *,
    whole: str | None = None,
    tracer: str = "",
) -> dict[str, Any]:
    """The arguments of a `SkyMap`, all in the map's unit. `noise` stands in for that option.

    `whole` names the Stokes parameters of which these maps are I, or Q and U. `tracer` is
    that of `SpectrumOptions.table`.
    """
    if whole:
        options = _for_stokes(options, "QU" if len(sources) > 1 else "I")
    maps = _read_components(sources, options)
    first, spin = maps[0], 2 * (len(maps) - 1)
    if not whole:
        options = _with_own_parts(options, "QU" if spin else first.stokes or "I")
    nside = first.geometry.nside
    needed = (options.lmax or 4 * nside) if nside else math.inf
    table = options.table(dimensions=first.values.ndim, spin=spin, needed=needed, tracer=tracer)
    first = _recognise_healpix(first, options, table)

    unit = _stated_unit(first, options.unit)
    data = _stack([each.values * _conversion(each, each.unit, unit) for each in maps])
    keep = _all_finite(data, spin)
    if options.mask is not None:
        keep &= read_mask(options.mask, first)
    if options.noise is not None:
        noise = _read_noise(options, first, unit, keep, len(maps))
    elif options.hits is not None or options.noise_kind:
        raise InputError("--hits and --noise-kind describe --noise. Give that too.")
    elif options.noise_spectrum is not None and noise is None:
        noise = np.zeros(())
    if noise is not None:
        noise = np.broadcast_to(noise, data.shape)
        keep &= _all_finite(noise, spin)
        noise = np.where(keep, noise, 0.0)
    if not keep.any():
        raise InputError(f"{first.source}: no pixel is left; all are masked, NaN or UNSEEN.")

    frame, templates = None, _read_templates(options.template or [], first, spin, whole)
    if spin and (first.geometry.nside or first.values.ndim == 2):
        frame = StokesFrame.of(first, maps[1], options.pol_convention)
    elif options.pol_convention:
        options.ignore("pol_convention", "it is for two maps, Q and U")
    if frame:
        data, *templates = map(frame.to_own, (data, *templates))
        noise = None if noise is None else frame.noise_of(noise)
    if table:
        if table.unit and not unit and noise is not None:
            warning = (
                f"{first.source} states no unit, so it and the noise were taken to be in "
                f"{table.unit}, like the spectrum. If they are not, give --unit."
            )
            ledger.assumed(
                first.source, "unit", f"{table.unit}, as the spectrum's", warning=warning
            )
        table = _in_map_unit(table, unit, first) if unit else table
        unit = table.unit
    in_unit = f", in {unit}" if unit else ""
    notes = [f"Map: {first.source}: {first.geometry}{in_unit}, {keep.mean():.1%} observed"]
    notes += [f"Spectrum: {table.description}"] if table else []
    notes += [str(frame)] if frame else []
    layout = _on_sphere if first.geometry.nside else _on_grid
    space, geometry, kind, curvature = layout(
        replace(first, values=np.where(keep, 0, np.nan)), spin, options, table
    )
    polarised = whole or frame or first.stokes
    return {
        "data": data,
        "space": space,
        "spectrum": table,
        "noise": noise,
        "mask": keep,
        "beam": beam_of(options.beam, kind, options.little_h, spin),
        "periodic": options.periodic,
        "pixel_window": options.pixel_window,
        "noise_spectrum": _read_noise_spectrum(options, first, spin, unit, table),
        "templates": templates,
        "frame": frame,
        "stokes": whole,
        "curvature": curvature,
        "kind": ("cmb_polarization" if spin else "cmb_temperature") if polarised else "generic",
        "geometry": geometry,
        "unit": unit,
        "little_h": options.little_h,
        "notes": tuple(notes),
    }


def _for_stokes(options: PairOptions, letters: str) -> PairOptions:
    """The options of I, or of Q and U. A file that holds a map for each gives them their own."""
    noise = options.noise if letters == "I" or options.noise2 is None else options.noise2
    own = {"noise": noise, "noise2": None} | ({"pol_convention": None} if letters == "I" else {})
    return _with_own_parts(options.model_copy(update=own), letters, cubes=True)


def _with_own_parts(options: PairOptions, letters: str, *, cubes: bool = False) -> PairOptions:
    """The noise, mask and hits of these Stokes parameters, from files that have one for each.

    With `cubes`, the planes of a cube on the sky are taken to be such maps.
    """

    def part(given: Any, letter: str, hint: str) -> Any:
        plane = plane_of(given, letter, hint)
        if plane is given or cubes or holds_stokes_maps(Source.find(given), hint, cubes=False):
            return plane
        return given

    own = {key: part(getattr(options, key), letters[0], key) for key in ("noise", "mask", "hits")}
    if len(letters) > 1:
        second = options.noise if options.noise2 is None else options.noise2
        own["noise2"] = part(second, letters[1], "noise")
    return options.model_copy(update=own)


def _read_templates(given: list[Any], first: Map, spin: int, whole: str | None) -> list[Array]:
    """A file with Q and U serves a spin-2 field. Of I, Q and U, a plain map serves I alone."""
    templates = []
    for each in given:
        planes = [plane_of(each, letter, "template") for letter in ("QU" if spin else "I")]
        if spin and planes[0] is each:
            if whole == "IQU":
                continue
            planes = each.split(",") if isinstance(each, str) else list(each)
            if len(planes) != 2:
                raise InputError(
                    "A template of a spin-2 field is a file with Q and U, or two as A.fits,B.fits."
                )
        maps = [read_like(plane, first, "template") for plane in planes]
        values = _stack([plane.values for plane in maps])
        if spin and len({maps[1].convention, first.convention} - {None}) > 1:
            values[1] *= -1
        templates.append(values)
    return templates


def _read_noise_spectrum(
    options: PairOptions, first: Map, spin: int, unit: str | None, signal: SpectrumTable | None
) -> Any:
    """A plain table holds C_l or P(k), as the map asks, in the map's unit squared."""
    if (given := options.noise_spectrum) is None:
        return None
    if not isinstance(given, SpectrumTable):
        angular = signal.angular if signal else first.geometry.angular
        known: dict[str, Any] = {"h": options.little_h, "dimensions": first.values.ndim}
        given = read_noise_spectrum(given, "cl" if angular else "pk", spin=spin, **known)
    return (_in_map_unit(given, unit, first) if unit else given).spectra


def _read_noise(
    options: PairOptions, first: Map, unit: str | None, keep: Array, count: int
) -> Array:
    """The standard deviation of each of `count` components."""
    given = [options.noise, options.noise if options.noise2 is None else options.noise2][:count]
    if any(map(is_depth, given)) and options.hits is not None:
        raise InputError("With --hits, --noise is that of one hit, and not a depth.")
    area, sigmas = partial(_pixel_area, first, options), []
    for each in given:
        kind = options.noise_kind
        if is_file_name(each) and Source.split(each).is_file():
            each = read_like(each, first, "noise")
            kind = kind or _kind_named(each)
        sigmas.append(read_noise(each, first, unit, keep, kind=kind, pixel_area=area))
    noise = _stack(sigmas)
    return noise if options.hits is None else noise / np.sqrt(read_hits(options.hits, first))


def _kind_named(noise: Map) -> Any:
    """The kind of noise that the name of its column or extension tells, if its unit does not."""
    words = {word for part in Source.split(noise.source).parts for word in words_of(part)}
    if re.search("[2\u00b2]", noise.unit or "") or words & {"sigma", "std", "rms", "err", "error"}:
        return None
    for kind, names in _NAMES_OF_KINDS.items():
        if words & names:
            ledger.assumed(noise.source, "kind of noise", f"{kind}, by its name; see --noise-kind")
            return kind
    return None


def _pixel_area(first: Map, options: PairOptions) -> Any:
    """The area of each pixel, in steradians; None if its sides are not angles."""
    geometry = first.geometry
    if geometry.nside or len(geometry.shape) != 2:
        return geometry.nside and math.pi / (3 * geometry.nside**2)
    if options.pixel:
        sides, kind = parse_pixel(options.pixel, 2, options.little_h)
        return math.prod(sides) if kind == "angle" else None
    steps = geometry.steps_on_sky(*np.indices(geometry.shape)[::-1])
    if steps is not None:
        return np.abs(steps[0, 0] * steps[1, 1] - steps[0, 1] * steps[1, 0])
    return math.prod(geometry.pixel) if geometry.angular and geometry.pixel else None


def _read_components(sources: Sequence[MapLike], options: PairOptions) -> list[Map]:
    if options.noise2 is not None and len(sources) < 2:
        raise InputError("--noise2 is the noise of a second map. Give MAP2, or leave it out.")
    if options.noise2 is not None and options.noise is None:
        raise InputError("--noise2 is the noise of the second map alone. Give --noise too.")
    first = read_as_stored(sources[0]) if len(sources) == 2 else read_map(sources[0])
    if len(sources) == 2 and all(map(is_file_name, sources)) and sources[0] == sources[1]:
        raise InputError(
            f"{first.source} is given for both components. Name each in brackets after the file, "
            "as in map.fits[Q_STOKES] map.fits[U_STOKES]."
        )
    return [first, *(read_like(each, first, "second map") for each in sources[1:])]


def _on_sphere(
    first: Map, spin: int, options: PairOptions, table: SpectrumTable | None
) -> tuple[Space, Geometry, str, Curvature | None]:
    if options.pixel is not None:
        raise InputError(f"{first.source} is a HEALPix map. Leave out --pixel.")
    sphere = Sphere(first.geometry.nside or 0, lmax=options.lmax, spin=spin)
    lmax = options.lmax or 4 * sphere.nside
    values = max(sphere.pixel_count, lmax**2) * (2 if spin else 1)
    job = f"A map of nside {sphere.nside} with lmax {lmax}"
    require_memory(BYTES_A_VALUE * values, job, remedy="Lower nside or --lmax.")
    require_angular(table)
    if table and options.pixel_window is False:  # A sky of samples ends where its table does.
        limits: dict[str, Any] = {"lmax": options.lmax, "spin": spin, "window": False}
        sphere = pixelise(sphere.nside, table.spectra, noise=0.0, **limits).space
    return sphere, first.geometry, "angle", None


def _on_grid(
    first: Map, spin: int, options: PairOptions, table: SpectrumTable | None
) -> tuple[Space, Geometry, str, Curvature | None]:
    sphere = None if options.periodic or options.pixel else _plate_carree(first, options.lmax)
    if options.lmax is not None and not sphere:
        raise InputError(f"{first.source} is a flat map. Leave out --lmax.")
    if spin and first.values.ndim != 2:
        raise InputError(f"{first.source}: spin-2 maps must be 2-D or HEALPix.")
    geometry, pixel, kind = flat_geometry(
        first, options.pixel, table, options.little_h, warns=not sphere
    )
    grid = padded = Grid(geometry.shape, pixel=pixel, spin=spin)
    grid.size_kind = kind
    size = BYTES_A_VALUE * math.prod(grid.shape)
    # Finding the padding takes a moment, so it is done here only if it decides the matter.
    if table and not options.periodic and size < memory_limit() < size * 2**grid.ndim:
        padded = pad_for_spectrum(grid, table.spectra).outer
    job, remedy = f"A grid of {Geometry(padded.pixel_shape)}", "Use a smaller or coarser map."
    require_memory(BYTES_A_VALUE * math.prod(padded.shape), job, remedy=remedy)
    if not sphere:
        return grid, geometry, kind, None
    # A flat map also ignores that the meridians converge, and that long waves bend.
    stretch = max(distortion(first), max(grid.size) ** 2 / 8)
    return grid, geometry, kind, Curvature(sphere, stretch, flatness_flaw(first, pixel))


def _plate_carree(image: Map, lmax: int | None) -> PlateCarree | None:
    if not (rows := image.geometry.latitude_rows()):
        return None
    if np.abs(np.multiply(rows[1], image.geometry.shape)).min() < _SMALLEST_CURVED:
        return None
    try:
        return PlateCarree(image.geometry.shape, latitude=rows[0], step=rows[1], lmax=lmax)
    except InputError:
        return None


def _recognise_healpix(first: Map, options: PairOptions, table: SpectrumTable | None) -> Map:
    """A bare vector of 12 nside^2 values with C_l and no pixel size can only be a sky."""
    geometry = first.geometry
    nside = nside_of(first.values.size) if first.values.ndim == 1 else None
    flat = geometry.cards or options.pixel or (table and not table.angular)
    if geometry.nside or flat or not nside:
        return first
    assume_ring_order(first.source)
    return replace(first, geometry=Geometry.healpix(nside))


def _conversion(of: Map, given: str | None, wanted: str | None) -> float:
    """The factor between two units of a map; 1 if either is unknown."""
    try:
        return unit_factor(given, wanted) if given and wanted else 1.0
    except InputError as error:
        raise InputError(f"{of.source}: {error}") from None


def _stated_unit(first: Map, given: str | None) -> str | None:
    if not math.isclose(_conversion(first, first.unit, given), 1):
        raise InputError(
            f"{first.source}: its header says {first.unit}, but --unit says {given}. "
            "Leave out --unit, or correct the header."
        )
    return first.unit or given


def _in_map_unit(table: SpectrumTable, unit: str, first: Map) -> SpectrumTable:
    try:
        return table.in_unit(unit)
    except InputError:
        raise InputError(
            f"{first.source} is in '{unit}', but the spectrum is that of a field in "
            f"'{table.unit}'. Convert one of them, or correct it with --spectrum-unit."
        ) from None


def _stack(components: list[Array]) -> Array:
    return np.stack(components) if len(components) > 1 else components[0]


def _all_finite(values: Array, spin: int) -> Array:
    return np.isfinite(values[0]) & np.isfinite(values[1]) if spin else np.isfinite(values)
