"""A map of a Gaussian field with Gaussian noise, on a grid or on HEALPix."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from refield.estimators.wiener.pixel_averages import PixelAverages
from refield.io.geometry import Geometry
from refield.io.healpix_files import nside_of
from refield.io.maps import Map, MapLike, read_as_stored, read_like, read_map, read_mask
from refield.io.quantities import unit_factor
from refield.io.spectra import SpectrumTable
from refield.observations.instrument import beam_of, is_depth, read_hits, read_noise
from refield.observations.observation import Observation
from refield.observations.options import PairOptions
from refield.observations.polarisation import in_own_frame
from refield.observations.sizes import flat_geometry, geometry_of, parse_pixel, require_angular
from refield.operators.noise import restrict_noise
from refield.operators.pixels import observed_pixels, require_observed
from refield.operators.responses import Beam
from refield.spaces.grid import Grid
from refield.spaces.space import Space, check_shape
from refield.spaces.sphere import Sphere
from refield.spectra.padding import pad_for_spectrum
from refield.spectra.pixelised import pixelise
from refield.support.arrays import Array
from refield.support.errors import InputError, warn
from refield.support.files import is_file_name
from refield.support.memory import memory_limit, require_memory

# The peak of a Wiener solve, for each value of the padded map or of its modes.
_BYTES_A_VALUE = 330


@dataclass(frozen=True)
class SkyMap(Observation):
    """A blurred, noisy map in one to three dimensions or on HEALPix, with its model.

    The defaults are the commands': a grid is padded, and HEALPix pixels are averages of the sky.

    Parameters
    ----------
    data
        Of the space's shape. NaN and UNSEEN pixels are masked; all masked ones are held as NaN.
    space
        A `Grid` or `Sphere`; of spin 2 for (Q, U).
    spectrum
        P(k) or C_l of the field before beam and pixel window, in the map's unit squared.
    noise, mask, beam, periodic, pixel_window
        As for `refield.wiener_filter`. A grid has no pixel window.
    """

    space: Space
    spectrum: Any = field(default=None, repr=False)
    noise: Any = field(default=None, repr=False)
    mask: Any = field(default=None, repr=False)
    beam: Beam | None = None
    periodic: bool = False
    _: KW_ONLY
    pixel_window: bool = True
    #: The spectrum as it was read, which tells the unit of k.
    table: SpectrumTable | None = field(default=None, repr=False)
    little_h: float | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        space, sphere = self.space, isinstance(self.space, Sphere)
        data: Any = np.ma.asarray(self.data, float)
        check_shape(data, space.shape, "data")
        keep = observed_pixels(data, self.mask)
        if self.noise is not None:
            keep = restrict_noise(self.noise, keep)[1]
        keep = keep[0] & keep[1] if space.spin else keep
        require_observed(keep)
        self._set(data=np.where(keep, data.data, np.nan), mask=keep)
        self._set(periodic=self.periodic or sphere, pixel_window=self.pixel_window and sphere)
        self._set(geometry=geometry_of(space, "plain", self.geometry))
        if isinstance(self.spectrum, SpectrumTable):
            self._set(table=self.spectrum, spectrum=self.spectrum.spectra)

    @classmethod
    def from_files(cls, first: MapLike, second: MapLike | None = None, /, **options: Any) -> Self:
        """Read a map as ``refield wiener`` does, or two as Q and U.

        Parameters
        ----------
        first, second
            FITS or npy files, as in ``"map.fits[Q_STOKES]"``; or arrays.
        **options
            The command's flags: `spectrum` (with `spectrum_kind`, `spectrum_unit`,
            `spectrum_column` and `little_h`), `noise` (with `noise_kind` and `hits`), `noise2`,
            `mask`, `beam`, `pixel`, `unit`, `periodic`, `lmax`, `pixel_window` and
            `pol_convention`. Sizes carry their unit, as in ``"5arcmin"``.
        """
        sources = [first] if second is None else [first, second]
        return cls(**read_maps(sources, PairOptions.checked(options, cls.__name__)))

    @property
    def instrument(self) -> dict[str, Any]:
        """The keywords that the filters of maps share."""
        if self.noise is None:
            raise InputError("Give the noise, as a standard deviation per pixel, with --noise.")
        return {name: getattr(self, name) for name in ("noise", "mask", "beam", "periodic")}

    @property
    def model(self) -> dict[str, Any]:
        """`instrument` and `pixel_window`, for the estimators that take a spectrum."""
        return self.instrument | {"pixel_window": self.pixel_window}

    @property
    def angular(self) -> bool:
        """Whether the spectrum is a C_l."""
        return self.table.angular if self.table else self.geometry.angular

    @cached_property
    def resolved(self) -> tuple[Space, float]:
        """The space of the modes that are fitted, and the rms that the sky above them adds."""
        if not self.pixel_window or self.spectrum is None:
            return self.space, 0.0
        noise = 0.0 if self.noise is None else self.noise
        sky = PixelAverages.of(self.space, self.spectrum, noise, self.mask, self.beam).sky
        return sky.space, math.sqrt(sky.unresolved_variance)

    def describe_model(self) -> tuple[list[str], dict[str, Any]]:
        space, added = self.resolved
        if not isinstance(space, Sphere):
            return [], {}
        above = f"; the sky above it adds {added:.3g} {self.unit or ''}".rstrip() + " to the noise"
        return [f"lmax: {space.lmax}{above * bool(added)}"], {"LMAX": space.lmax, "UNRESOLV": added}


def read_maps(
    sources: Sequence[MapLike], options: PairOptions, noise: Array | None = None
) -> dict[str, Any]:
    """The arguments of a `SkyMap`, all in the map's unit. `noise` stands in for that option."""
    maps = _read_components(sources, options)
    first, spin = maps[0], 2 * (len(maps) - 1)
    nside = first.geometry.nside
    needed = (options.lmax or 4 * nside) if nside else math.inf
    table = options.table(dimensions=first.values.ndim, spin=spin, needed=needed)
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
    if noise is not None:
        noise = np.broadcast_to(noise, data.shape)
        keep &= _all_finite(noise, spin)
        noise = np.where(keep, noise, 0.0)
    if not keep.any():
        raise InputError(f"{first.source}: no pixel is left; all are masked, NaN or UNSEEN.")

    signs: list[str] = []
    if spin and (first.geometry.nside or first.values.ndim == 2):
        data, noise, signs = in_own_frame(first, maps[1], options.pol_convention, data, noise)
    elif options.pol_convention:
        warn("--pol-convention was ignored: it is for two maps, Q and U.")
    if table:
        if table.unit and not unit and noise is not None:
            warn(
                f"{first.source} states no unit, so it and the noise were taken to be in "
                f"{table.unit}, like the spectrum. If they are not, give --unit."
            )
        table = _in_map_unit(table, unit, first) if unit else table
        unit = table.unit
    in_unit = f", in {unit}" if unit else ""
    notes = [f"Map: {first.source}: {first.geometry}{in_unit}, {keep.mean():.1%} observed"]
    notes += [f"Spectrum: {table.description}"] if table else []
    notes += signs
    layout = _on_sphere if first.geometry.nside else _on_grid
    space, geometry, kind = layout(first, spin, options, table)
    return {
        "data": data,
        "space": space,
        "spectrum": table,
        "noise": noise,
        "mask": keep,
        "beam": beam_of(options.beam, kind, options.little_h, spin),
        "periodic": options.periodic,
        "pixel_window": options.pixel_window,
        "geometry": geometry,
        "unit": unit,
        "little_h": options.little_h,
        "notes": tuple(notes),
    }


def _read_noise(
    options: PairOptions, first: Map, unit: str | None, keep: Array, count: int
) -> Array:
    """The standard deviation of each of `count` components."""
    given = [options.noise, options.noise if options.noise2 is None else options.noise2][:count]
    if any(map(is_depth, given)) and options.hits is not None:
        raise InputError("With --hits, --noise is that of one hit, and not a depth.")
    known: dict[str, Any] = {"kind": options.noise_kind}
    known["pixel_area"] = lambda: _pixel_area(first, options)
    noise = _stack([read_noise(each, first, unit, keep, **known) for each in given])
    return noise if options.hits is None else noise / np.sqrt(read_hits(options.hits, first))


def _pixel_area(first: Map, options: PairOptions) -> Any:
    """That of each pixel, in steradians; None if its sides are not angles."""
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
) -> tuple[Space, Geometry, str]:
    if options.pixel is not None:
        raise InputError(f"{first.source} is a HEALPix map. Leave out --pixel.")
    sphere = Sphere(first.geometry.nside or 0, lmax=options.lmax, spin=spin)
    lmax = options.lmax or 4 * sphere.nside
    values = max(sphere.pixel_count, lmax**2) * (2 if spin else 1)
    job = f"A map of nside {sphere.nside} with lmax {lmax}"
    require_memory(_BYTES_A_VALUE * values, job, remedy="Lower nside or --lmax.")
    require_angular(table)
    if table and not options.pixel_window:  # A sky of samples ends where its table does.
        limits: dict[str, Any] = {"lmax": options.lmax, "spin": spin, "window": False}
        sphere = pixelise(sphere.nside, table.spectra, noise=0.0, **limits).space
    return sphere, first.geometry, "angle"


def _on_grid(
    first: Map, spin: int, options: PairOptions, table: SpectrumTable | None
) -> tuple[Space, Geometry, str]:
    if options.lmax is not None:
        raise InputError(f"{first.source} is a flat map. Leave out --lmax.")
    if spin and first.values.ndim != 2:
        raise InputError(f"{first.source}: spin-2 maps must be 2-D or HEALPix.")
    geometry, pixel, kind = flat_geometry(first, options.pixel, table, options.little_h)
    grid = padded = Grid(geometry.shape, pixel=pixel, spin=spin)
    size = _BYTES_A_VALUE * math.prod(grid.shape)
    # Finding the padding takes a moment, so it is done here only if it decides the matter.
    if table and not options.periodic and size < memory_limit() < size * 2**grid.ndim:
        padded = pad_for_spectrum(grid, table.spectra).outer
    job, remedy = f"A grid of {Geometry(padded.pixel_shape)}", "Use a smaller or coarser map."
    require_memory(_BYTES_A_VALUE * math.prod(padded.shape), job, remedy=remedy)
    return grid, geometry, kind


def _recognise_healpix(first: Map, options: PairOptions, table: SpectrumTable | None) -> Map:
    """A bare vector of 12 nside^2 values with C_l and no pixel size can only be a sky."""
    geometry = first.geometry
    nside = nside_of(first.values.size) if first.values.ndim == 1 else None
    flat = geometry.cards or options.pixel or (table and not table.angular)
    if geometry.nside or flat or not nside:
        return first
    warn(f"{first.source} does not state its ordering; it was taken as HEALPix in RING order.")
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
