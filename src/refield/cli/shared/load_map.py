"""From the files and options of a map to the arguments of an estimator."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from refield.cli.shared.noise import conversion, read_noise
from refield.cli.shared.options import MapOptions, SpectrumOptions
from refield.cli.shared.pixels import beam_width, flat_geometry
from refield.cli.shared.run import Run
from refield.io.geometry import Geometry
from refield.io.healpix_files import nside_of
from refield.io.maps import Map, read_like, read_map, read_mask
from refield.io.spectra import SpectrumTable
from refield.spaces.grid import Grid
from refield.spaces.space import Space
from refield.spaces.sphere import Sphere
from refield.spectra.padding import pad_for_spectrum
from refield.spectra.pixelised import PixelisedSpectrum, pixelise
from refield.support.arrays import Array
from refield.support.errors import InputError, warn
from refield.support.memory import memory_limit, require_memory

# The peak of a Wiener solve, for each value of the padded map or of its modes.
_BYTES_A_VALUE = 330


@dataclass(frozen=True)
class LoadedMap:
    """A map with its model, all in the map's unit."""

    #: 0 where masked.
    data: Array
    space: Space
    #: On HEALPix, the power of each mode with the pixel window folded in.
    spectrum: Any
    #: The spectrum without that window. Like `spectrum`, it is None if no model was asked for.
    table: Any
    #: It includes the sky above lmax.
    noise: Array | float
    mask: Array
    beam: float | None
    periodic: bool
    geometry: Geometry
    unit: str | None
    #: What was decided on the way, for the result's header.
    header: dict[str, Any]
    #: On HEALPix, what is known of the sky above lmax.
    sky: PixelisedSpectrum | None = None


def load_map(
    sources: Sequence[str | Map],
    options: MapOptions,
    spectrum: SpectrumOptions,
    run: Run,
    *,
    noise2: str | None = None,
    noise: Array | None = None,
    model: bool = True,
) -> LoadedMap:
    """Read one map, or the two of a spin-2 field, with its mask, noise and spectrum.

    `noise2` is the second map's ``--noise``, and `noise` an array that takes that option's place.
    Without `model`, neither spectrum nor noise is needed.
    """
    maps = _read_maps(sources)
    first, spin = maps[0], 2 * (len(maps) - 1)
    table = None
    if model:
        nside = first.geometry.nside
        needed = (options.lmax or 4 * nside) if nside else math.inf
        table = spectrum.read(dimensions=first.values.ndim, spin=spin, needed=needed)
        if noise is None and options.noise is None:
            raise InputError("Give the noise, as a standard deviation per pixel, with --noise.")
    first = _recognise_healpix(first, options, table)
    unit = _stated_unit(first, options.unit)

    data = _stack([each.values * conversion(each, each.unit, unit) for each in maps])
    keep = _all_finite(data, spin)
    if options.mask is not None:
        keep &= read_mask(options.mask, first)
    if noise is None and options.noise is not None:
        texts = [options.noise, noise2 or options.noise][: len(maps)]
        noise = _stack([read_noise(text, first, unit, keep) for text in texts])
    sigma = np.broadcast_to(0.0 if noise is None else noise, data.shape)
    keep &= _all_finite(sigma, spin)
    if not keep.any():
        raise InputError(f"{first.source}: no pixel is left; all are masked, NaN or UNSEEN.")
    data, sigma = np.where(keep, data, 0.0), np.where(keep, sigma, 0.0)
    if table:
        table = _in_map_unit(table, unit, first)
        unit = table.unit
    in_unit = f", in {unit}" if unit else ""
    run.say(f"Map: {first.source}: {first.geometry}{in_unit}, {keep.mean():.1%} observed")
    if table:
        run.say(f"Spectrum: {table.description}")

    geometry, header, sky = first.geometry, dict[str, Any](), None
    space: Space
    power: Any = None
    if geometry.nside:
        if options.pixel is not None:
            raise InputError(f"{first.source} is a HEALPix map. Leave out --pixel.")
        beam = beam_width(options.beam, "angle", spectrum.little_h)
        space = Sphere(geometry.nside, lmax=options.lmax, spin=spin)
        _require_sphere(space, options.lmax or 4 * geometry.nside)
        if table:
            sky = _pixelised(space, options, table, float(np.median(sigma[..., keep])), beam)
            space, power, added = sky.space, sky.spectrum, math.sqrt(sky.unresolved_variance)
            sigma = np.where(keep, np.hypot(sigma, added), 0.0)
            header = {"LMAX": sky.space.lmax, "UNRESOLV": added}
            above = f"; the sky above it adds {added:.3g} {unit or ''}".rstrip() + " to the noise"
            run.say(f"lmax: {sky.space.lmax}{above * bool(added)}")
    else:
        if options.lmax is not None:
            raise InputError(f"{first.source} is a flat map. Leave out --lmax.")
        if spin and len(geometry.shape) != 2:
            raise InputError(f"{first.source}: spin-2 maps must be 2-D or HEALPix.")
        geometry, pixel, kind = flat_geometry(first, options.pixel, table, spectrum.little_h)
        beam = beam_width(options.beam, kind, spectrum.little_h)
        space, power = Grid(geometry.shape, pixel=pixel, spin=spin), table and table.spectra
        _require_grid(space, None if options.periodic else power)
    periodic = options.periodic or bool(geometry.nside)
    return LoadedMap(
        data, space, power, table, sigma, keep, beam, periodic, geometry, unit, header, sky
    )


def _read_maps(sources: Sequence[str | Map]) -> list[Map]:
    first = sources[0] if isinstance(sources[0], Map) else read_map(sources[0])
    if len(sources) > 2:
        raise InputError("Give one map, or the two maps of a spin-2 field.")
    if len(sources) == 2 and isinstance(sources[0], str) and sources[0] == sources[1]:
        raise InputError(
            f"{first.source} is given for both components. Name each in brackets after the file, "
            "as in map.fits[Q_STOKES] map.fits[U_STOKES]."
        )
    others = [s if isinstance(s, Map) else read_like(s, first, "second map") for s in sources[1:]]
    return [first, *others]


def _recognise_healpix(first: Map, options: MapOptions, table: SpectrumTable | None) -> Map:
    """A bare vector of 12 nside^2 values with C_l and no pixel size can only be a sky."""
    geometry = first.geometry
    nside = nside_of(first.values.size) if first.values.ndim == 1 else None
    if (
        geometry.nside
        or geometry.cards
        or not nside
        or options.pixel
        or (table and not table.angular)
    ):
        return first
    warn(f"{first.source} does not state its ordering; it was taken as HEALPix in RING order.")
    return replace(first, geometry=Geometry.healpix(nside))


def _stated_unit(first: Map, given: str | None) -> str | None:
    if not math.isclose(conversion(first, first.unit, given), 1):
        raise InputError(
            f"{first.source}: its header says {first.unit}, but --unit says {given}. "
            "Leave out --unit, or correct the header."
        )
    return first.unit or given


def _in_map_unit(table: SpectrumTable, unit: str | None, first: Map) -> SpectrumTable:
    if unit is None:
        if table.unit:
            warn(
                f"{first.source} states no unit, so it and the noise were taken to be in "
                f"{table.unit}, like the spectrum. If they are not, give --unit."
            )
        return table
    try:
        return table.in_unit(unit)
    except InputError:
        raise InputError(
            f"{first.source} is in '{unit}', but the spectrum is that of a field in "
            f"'{table.unit}'. Convert one of them, or correct it with --spectrum-unit."
        ) from None


def _stack(components: list[Array]) -> Array:
    return np.stack(components) if len(components) > 1 else components[0]


def _all_finite(field: Array, spin: int) -> Array:
    return np.isfinite(field[0]) & np.isfinite(field[1]) if spin else np.isfinite(field)


def _pixelised(
    sphere: Sphere, options: MapOptions, table: SpectrumTable, noise: float, beam: float | None
) -> PixelisedSpectrum:
    if not table.angular:
        raise InputError(f"A HEALPix map needs C_l or D_l, not P(k) ({table.description}).")
    sky = pixelise(
        sphere.nside,
        table.spectra,
        noise=noise,
        beam=beam,
        lmax=options.lmax,
        spin=sphere.spin,
        window=not options.no_pixel_window,
    )
    if sky.space.lmax < sphere.lmax:
        warn(
            f"The spectrum ends at l = {sky.space.lmax}, but the map resolves l = {sphere.lmax}. "
            "Power in between is not modelled: extend the table, or extrapolate it with --lmax."
        )
    return sky


def _require_sphere(sphere: Sphere, lmax: int) -> None:
    values = max(sphere.pixel_count, lmax**2) * (2 if sphere.spin else 1)
    job = f"A map of nside {sphere.nside} with lmax {lmax}"
    require_memory(_BYTES_A_VALUE * values, job, remedy="Lower nside or --lmax.")


def _require_grid(grid: Grid, padded_for: Any) -> None:
    size = _BYTES_A_VALUE * math.prod(grid.shape)
    # Finding the padding takes a moment, so it is done here only if it decides the matter.
    if padded_for is not None and size < memory_limit() < size * 2**grid.ndim:
        grid = pad_for_spectrum(grid, padded_for).outer
    job = f"A grid of {Geometry(grid.pixel_shape)}"
    remedy = "Use a smaller or coarser map."
    require_memory(_BYTES_A_VALUE * math.prod(grid.shape), job, remedy=remedy)
