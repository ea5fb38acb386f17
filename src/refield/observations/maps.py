"""A map of a Gaussian field with Gaussian noise, on a grid or on HEALPix."""

import math
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from refield.estimators.wiener.pixel_averages import PixelAverages
from refield.io.geometry import Geometry
from refield.io.healpix_files import nside_of
from refield.io.maps import Map, MapLike, read_like, read_map, read_mask
from refield.io.quantities import split_quantity, unit_factor
from refield.io.sources import Source
from refield.io.spectra import SpectrumTable
from refield.observations.observation import Observation
from refield.observations.options import PairOptions
from refield.observations.sizes import beam_width, flat_geometry, geometry_of, require_angular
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
            `spectrum_column` and `little_h`), `noise`, `noise2`, `mask`, `beam`, `pixel`, `unit`,
            `periodic`, `lmax` and `pixel_window`. Sizes carry their unit, as in ``"5arcmin"``.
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
        given = [options.noise, options.noise if options.noise2 is None else options.noise2]
        noise = _stack([read_noise(each, first, unit, keep) for each in given[: len(maps)]])
    if noise is not None:
        noise = np.broadcast_to(noise, data.shape)
        keep &= _all_finite(noise, spin)
        noise = np.where(keep, noise, 0.0)
    if not keep.any():
        raise InputError(f"{first.source}: no pixel is left; all are masked, NaN or UNSEEN.")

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
    layout = _on_sphere if first.geometry.nside else _on_grid
    space, geometry, kind = layout(first, spin, options, table)
    return {
        "data": data,
        "space": space,
        "spectrum": table,
        "noise": noise,
        "mask": keep,
        "beam": beam_width(options.beam, kind, options.little_h),
        "periodic": options.periodic,
        "pixel_window": options.pixel_window,
        "geometry": geometry,
        "unit": unit,
        "little_h": options.little_h,
        "notes": tuple(notes),
    }


def read_noise(given: Any, first: Map, unit: str | None, keep: Array) -> Array:
    """The standard deviation of each pixel of `first`, in `unit`; `keep` is where it matters."""
    if quantity := _as_quantity(given):
        if not 0 <= quantity[0] < math.inf or quantity[1].startswith(","):
            raise InputError(
                f"--noise {given}: give one number that is not negative, with a point for decimals."
            )
        noise = Map(np.array(quantity[0]), first.geometry, quantity[1], f"--noise {given}")
    else:
        noise = read_like(given, first, "noise")
        _check_pixels(noise.values[keep], noise.source)
    if noise.unit and not unit:
        raise InputError(
            f"{first.source} states no unit, so the noise in {noise.unit} cannot be compared with "
            "it. Give the map's unit with --unit, such as --unit mK."
        )
    try:
        factor = _conversion(noise, noise.unit, unit)
    except InputError as error:
        raise InputError(
            f"{error} Give a standard deviation per pixel, in the map's unit."
        ) from None
    return np.broadcast_to(noise.values * factor, keep.shape)


def _read_components(sources: Sequence[MapLike], options: PairOptions) -> list[Map]:
    if options.noise2 is not None and len(sources) < 2:
        raise InputError("--noise2 is the noise of a second map. Give MAP2, or leave it out.")
    if options.noise2 is not None and options.noise is None:
        raise InputError("--noise2 is the noise of the second map alone. Give --noise too.")
    first = read_map(sources[0])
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


def _as_quantity(given: Any) -> tuple[float, str] | None:
    """The number and unit of an option that may also be a map, or a file such as ``2mass.fits``."""
    parts = None if isinstance(given, Map) or np.ndim(given) else split_quantity(str(given))
    if parts is None or not parts[1]:
        return parts
    is_file = Source.split(str(given)).is_file()
    return None if is_file or re.search(r"\.(fits?|np[yz])", str(given), re.IGNORECASE) else parts


def _check_pixels(sigma: Array, name: str) -> None:
    if negative := np.count_nonzero(sigma < 0):
        raise InputError(
            f"{name}: {negative} observed pixels are negative, but the noise is a standard "
            "deviation. Correct or mask them."
        )
    if lost := np.count_nonzero(np.isnan(sigma)):
        warn(f"{name}: {lost} pixels with data have no finite noise, and were masked.")
    if exact := np.count_nonzero(sigma == 0):
        warn(
            f"{name}: {exact} observed pixels have a noise of 0, and were taken as exact. "
            "If they hold no data, give a --mask."
        )


def _stack(components: list[Array]) -> Array:
    return np.stack(components) if len(components) > 1 else components[0]


def _all_finite(values: Array, spin: int) -> Array:
    return np.isfinite(values[0]) & np.isfinite(values[1]) if spin else np.isfinite(values)
