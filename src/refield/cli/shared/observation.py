"""From the files and options of a map to the arguments of an estimator."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from refield.cli.shared.noise import as_quantity, conversion, read_noise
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
from refield.spectra.pixelised import pixelise
from refield.support.arrays import Array
from refield.support.errors import InputError, warn
from refield.support.memory import require_memory

# The peak of a Wiener solve, in float64 arrays of the size of the padded map or of its modes.
_ARRAYS_OF_A_SOLVE = 24


@dataclass(frozen=True)
class Observation:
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


def load_observation(
    sources: Sequence[str | Map],
    options: MapOptions,
    spectrum: SpectrumOptions,
    run: Run,
    *,
    noise2: str | None = None,
    noise: Array | None = None,
    model: bool = True,
) -> Observation:
    """Read one map, or the two of a spin-2 field, with its mask, noise and spectrum.

    `noise2` is the second map's ``--noise``, and `noise` an array that takes that option's place.
    Without `model`, neither spectrum nor noise is needed.
    """
    maps = _read_maps(sources)
    first, spin = maps[0], 2 * (len(maps) - 1)
    ndim = first.values.ndim
    table = spectrum.read(dimensions=ndim, spin=spin) if model else None
    first = _recognise_healpix(first, options, table)
    unit = _map_unit(first, options, table)
    if table and unit:
        table = _converted(table, unit, first)

    values = [each.values * conversion(each, each.unit, first.unit) for each in maps]
    keep = np.all(np.isfinite(values), axis=0)
    if options.mask is not None:
        keep &= read_mask(options.mask, first)
    if noise is None and options.noise is not None:
        texts = [options.noise, noise2 or options.noise][: len(maps)]
        noise = _stack([read_noise(text, first, unit, keep) for text in texts])
    if noise is None and model:
        raise InputError("Give the noise, as a standard deviation per pixel, with --noise.")
    data = _stack(values)
    sigma = np.broadcast_to(0.0 if noise is None else noise, data.shape)
    keep &= np.isfinite(sigma).all(axis=0) if spin else np.isfinite(sigma)
    if not keep.any():
        raise InputError(f"{first.source}: no pixel is left; all are masked, NaN or UNSEEN.")
    data, sigma = np.where(keep, data, 0.0), np.where(keep, sigma, 0.0)
    in_unit = f", in {unit}" if unit else ""
    run.say(f"Map: {first.source}: {first.geometry}{in_unit}, {keep.mean():.1%} observed")
    if table:
        run.say(f"Spectrum: {table.description}")

    geometry, header = first.geometry, dict[str, Any]()
    space: Space
    if geometry.nside:
        if options.pixel is not None:
            raise InputError(f"{first.source} is a HEALPix map. Leave out --pixel.")
        beam = beam_width(options.beam, "angle", spectrum.little_h)
        space, power, unresolved = _sphere(
            geometry.nside, spin, options, table, sigma[..., keep], beam
        )
        header = {"LMAX": space.lmax, "UNRESOLV": unresolved}
        sigma = np.where(keep, np.hypot(sigma, unresolved), 0.0)
        added = f"; the sky above it adds {unresolved:.3g} {unit or ''}".rstrip() + " to the noise"
        run.say(f"lmax: {space.lmax}{added * bool(unresolved)}")
    else:
        if options.lmax is not None:
            raise InputError(f"{first.source} is a flat map. Leave out --lmax.")
        if spin and ndim != 2:
            raise InputError(f"{first.source}: spin-2 maps must be 2-D or HEALPix.")
        geometry, pixel, kind = flat_geometry(first, options.pixel, table, spectrum.little_h)
        beam = beam_width(options.beam, kind, spectrum.little_h)
        space, power = Grid(geometry.shape, pixel=pixel, spin=spin), table and table.spectra
        padding = 1 if options.periodic else (1.5 if spin else 1.125) ** ndim
        _require_solve(data.size * padding, f"{first.source}: a map of {geometry}")
    periodic = options.periodic or bool(geometry.nside)
    return Observation(
        data, space, power, table, sigma, keep, beam, periodic, geometry, unit, header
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


def _map_unit(first: Map, options: MapOptions, table: SpectrumTable | None) -> str | None:
    if (
        first.unit
        and options.unit
        and not math.isclose(conversion(first, first.unit, options.unit), 1)
    ):
        raise InputError(
            f"{first.source}: its header says {first.unit}, but --unit says {options.unit}. "
            "Leave out --unit, or correct the header."
        )
    if unit := first.unit or options.unit:
        return unit
    if table is None or table.unit is None:
        return None
    if options.noise is not None and (as_quantity(options.noise) or (0, ""))[1]:
        return None  # The noise reports it.
    warn(
        f"{first.source} states no unit, so it and the noise were taken to be in {table.unit}, "
        "like the spectrum. If they are not, give --unit."
    )
    return table.unit


def _converted(table: SpectrumTable, unit: str, first: Map) -> SpectrumTable:
    try:
        return table.in_unit(unit)
    except InputError:
        raise InputError(
            f"{first.source} is in '{unit}', but the spectrum is that of a field in "
            f"'{table.unit}'. Convert one of them, or correct it with --spectrum-unit."
        ) from None


def _stack(components: list[Array]) -> Array:
    return np.stack(components) if len(components) > 1 else components[0]


def _sphere(
    nside: int,
    spin: int,
    options: MapOptions,
    table: SpectrumTable | None,
    sigma: Array,
    beam: float | None,
) -> tuple[Sphere, Array | None, float]:
    """The space, the power of its modes, and the standard deviation of the sky above lmax."""
    values = max(12 * nside**2, (options.lmax or 4 * nside) ** 2) * (2 if spin else 1)
    _require_solve(
        values, f"A map of nside {nside}" + f" with lmax {options.lmax}" * bool(options.lmax)
    )
    if table is None:
        return Sphere(nside, lmax=options.lmax, spin=spin), None, 0.0
    if not table.angular:
        raise InputError(f"A HEALPix map needs C_l or D_l, not P(k) ({table.description}).")
    sky = pixelise(
        nside,
        table.spectra,
        noise=float(np.median(sigma)),
        beam=beam,
        lmax=options.lmax,
        spin=spin,
        window=not options.no_pixel_window,
    )
    if options.lmax is None and sky.space.lmax < 3 * nside - 1:
        warn(
            f"The spectrum ends at l = {sky.space.lmax}, but the map resolves l = {3 * nside - 1}. "
            "Power in between is not modelled: extend the table, or extrapolate it with --lmax."
        )
    return sky.space, sky.spectrum, math.sqrt(sky.unresolved_variance)


def _require_solve(values: float, job: str) -> None:
    require_memory(8 * _ARRAYS_OF_A_SOLVE * values, job, remedy="Use a smaller or coarser map.")
