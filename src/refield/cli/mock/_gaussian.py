"""The field, spectrum and mask of ``refield mock gaussian``."""

import math
import re
from dataclasses import dataclass

import numpy as np

from refield.cli.shared.options import MapOptions, SpectrumOptions
from refield.cli.shared.pixels import beam_width, check_spectrum_fits, linear_geometry, parse_pixel
from refield.io.geometry import Geometry
from refield.io.spectra import SpectrumTable
from refield.mocks.gaussian import gaussian_modes
from refield.mocks.masks import mask_hiding
from refield.spaces.grid import Grid
from refield.spaces.sphere import Sphere
from refield.spectra.analytic import matern
from refield.spectra.boltzmann import cmb_spectrum, matter_spectrum
from refield.spectra.padding import pad_for_spectrum
from refield.spectra.pixelised import pixelise
from refield.spectra.tabulated import TabulatedSpectrum
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.memory import require_memory

# The peak, in float64 arrays of the map's size, with padding and the copies that are written.
_ARRAYS = 16
# The sky is simulated well past any lmax of a filter, so that its power aliases as real power does.
_SIMULATED_NSIDES = 8


@dataclass(frozen=True)
class Scene:
    """What to simulate."""

    geometry: Geometry
    #: None for HEALPix.
    grid: Grid | None
    table: SpectrumTable
    beam: float | None
    options: MapOptions
    #: The options that ``refield wiener`` needs besides the files.
    flags: list[str]

    @classmethod
    def from_options(
        cls, shape: str | None, nside: int | None, options: MapOptions, spectrum: SpectrumOptions
    ) -> "Scene":
        """Check the options against each other, and fill in the defaults."""
        if nside and (shape or options.pixel):
            raise InputError("Give --nside for HEALPix, or --shape and --pixel for a grid.")
        if options.lmax and not nside:
            raise InputError("--lmax is for HEALPix. Give --nside, or leave it out.")
        sides = (12 * nside**2,) if nside else parse_shape(shape or "128,128")
        require_memory(8 * _ARRAYS * math.prod(sides), "This mock", remedy="Make it smaller.")
        table = spectrum.read(dimensions=len(sides)) if spectrum.path else None
        flags = [f"--beam={options.beam}"] if options.beam else []
        if nside:
            geometry, grid, kind = Geometry.healpix(nside), None, "angle"
            if table and not table.angular:
                raise InputError(f"A HEALPix map needs C_l or D_l, not P(k) ({table.description}).")
            flags += ["--no-pixel-window"] * options.no_pixel_window
            flags += [f"--lmax={options.lmax}"] * bool(options.lmax)
        else:
            usual = "2arcmin" if table and table.angular else "1"
            pixel, kind = parse_pixel(options.pixel or usual, len(sides), spectrum.little_h)
            kind = check_spectrum_fits(table, kind, len(sides), "The mock") if table else kind
            geometry, grid = linear_geometry(sides, pixel, kind), Grid(sides, pixel=pixel)
            flags += [f"--pixel={options.pixel or usual}"] * (kind == "plain")
            flags += ["--periodic"] * options.periodic
        flags += [f"--little-h={spectrum.little_h}"] * bool(spectrum.little_h)
        table = table or _default_spectrum(grid, kind)
        table = table.in_unit(options.unit) if options.unit else table
        beam = beam_width(options.beam, kind, spectrum.little_h)
        return cls(geometry, grid, table, beam, options, flags)

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """The field, and the field as the beam sees it."""
        spectrum, beam = self.table.spectrum, self.beam or 0.0
        if self.grid is None:
            nside, window = self.geometry.nside or 0, not self.options.no_pixel_window
            lmax = (
                min(_SIMULATED_NSIDES * nside, int(spectrum.k[-1])) if window else self.options.lmax
            )
            sky = pixelise(nside, spectrum, noise=0.0, lmax=lmax, window=window)
            modes = gaussian_modes(sky.space, sky.spectrum, rng=rng)
            sharp, blurred = sky.draw_unresolved(rng)
            blurred += sky.space.to_field(sky.space.gaussian_beam(beam) * modes)
            return sharp + sky.space.to_field(modes), blurred
        grid = self.grid
        if not self.options.periodic:
            grid = pad_for_spectrum(grid, spectrum, extra=2 * beam).outer
        modes = gaussian_modes(grid, spectrum, rng=rng)
        inner = tuple(slice(length) for length in self.grid.shape)
        return grid.to_field(modes)[inner], grid.to_field(grid.gaussian_beam(beam) * modes)[inner]


def default_mask(geometry: Geometry, share: float, rng: np.random.Generator) -> Array:
    """A mask on these pixels that hides this share of them."""
    space = Sphere(geometry.nside) if geometry.nside else Grid(geometry.shape)
    return mask_hiding(share, space, rng=rng)


def parse_shape(text: str) -> tuple[int, ...]:
    """``--shape NX,NY,NZ`` in array order."""
    parts = [part.strip() for part in re.split("[,x]", text)]
    if len(parts) > 3 or not all(part.isdecimal() and int(part) > 1 for part in parts):
        raise InputError(f"--shape {text}: give one to three whole numbers above 1, as in 64,64.")
    return tuple(int(part) for part in parts[::-1])


def _default_spectrum(grid: Grid | None, kind: str) -> SpectrumTable:
    if grid is None or (kind == "angle" and grid.ndim == 2):
        return SpectrumTable(cmb_spectrum(), None, True, "uK", None, "the lensed CMB, from CAMB")
    if kind == "length" and grid.ndim == 3:
        return SpectrumTable(matter_spectrum(), None, False, None, 3, "linear matter, from CAMB")
    form = matern(knee=4 * grid.fundamental, index=-grid.ndim - 1)
    variance = grid.pixel_variance(form(grid.wavenumbers) / grid.pixel_volume)
    k = np.geomspace(grid.fundamental / 4, 2 * math.pi / min(grid.pixel), 200)
    spectrum = TabulatedSpectrum(k, form(k) / variance)
    dimensions = grid.ndim if kind == "length" else None
    return SpectrumTable(spectrum, None, False, None, dimensions, "Matern, of unit variance")
