"""The work of ``refield mock survey``."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import healpy
import numpy as np

from refield.cli.density.options import BiasOptions
from refield.cli.mock._density import mock_grid, mock_spectrum
from refield.cli.shared.options import SpectrumOptions
from refield.cli.shared.quick_look import quick_look
from refield.cli.shared.run import Run
from refield.io.geometry import Geometry
from refield.io.maps import read_map
from refield.io.quantities import parse_length, parse_speed
from refield.io.sky_survey import angular_completeness
from refield.io.snapshots import read_density_field
from refield.mocks.lognormal import lognormal_field
from refield.mocks.masks import mask_hiding
from refield.mocks.survey import galaxy_catalogue, linear_velocity
from refield.operators.density.survey_window import SurveyWindow, count_in_cells
from refield.plots.density import count_scale, density_scale
from refield.plots.maps import Panel
from refield.spaces.sphere import Sphere
from refield.spectra.distances import redshift_at
from refield.spectra.lognormal import lognormal_spectrum
from refield.spectra.velocity import linear_growth_rate
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.memory import require_memory

if TYPE_CHECKING:
    from refield.cli.mock.survey import MockSurveyOptions

_NSIDE = 64
# Galaxies are drawn everywhere and then thinned; this many take some minutes.
_MOST_DRAWN = 1e9


def write_survey(
    paths: Mapping[str, Path],
    spectrum: SpectrumOptions,
    options: "MockSurveyOptions",
    bias: BiasOptions,
    run: Run,
) -> None:
    """Simulate the survey, and write its files."""
    grid = mock_grid(options.box, options.grid, spectrum.little_h, arrays=14)
    require_memory(250.0 * options.galaxies, "This catalogue", remedy="Lower --galaxies.")
    depth = parse_length(options.depth, "--depth", h=spectrum.little_h) if options.depth else np.inf
    if not depth:
        raise InputError("--depth must be above 0.")
    angular = _footprint(options, run)

    def radial(distance: Array) -> Array:
        return np.exp(-distance / depth)

    window = SurveyWindow(radial=radial, angular=angular)
    completeness = window.completeness(grid)
    if completeness.mean() * _MOST_DRAWN < options.galaxies:
        raise InputError("The survey sees almost none of the box. Raise --depth, or lower --box.")
    mean_count = options.galaxies / completeness.sum()
    power = mock_spectrum(spectrum, run, nonlinear=True)
    if options.field is None:
        transformed = lognormal_spectrum(grid, power, pixel_window=not options.no_pixel_window)
        delta = lognormal_field(grid, transformed, rng=run.rng)
        run.say(f"Lognormal field: {transformed}")
    else:
        delta = read_density_field(options.field, grid)
    rate = linear_growth_rate(max(options.omega_matter, 0))
    galaxies = galaxy_catalogue(
        delta,
        grid,
        mean_count=mean_count,
        window=window,
        bias=bias.read(),
        velocity=linear_velocity(delta, grid, growth_rate=rate) if options.redshift_space else None,
        dispersion=parse_speed(options.dispersion, "--dispersion"),
        rng=run.rng,
    )
    counts = count_in_cells(galaxies.positions, grid)

    geometry = Geometry.box(grid.shape, grid.pixel, corner=-grid.size[0] / 2)
    for name, values in (("truth", delta), ("counts", counts), ("completeness", completeness)):
        header = {"NBAR": mean_count}
        run.write_maps(paths[f"{name}.fits"], {name.upper(): values}, geometry, header=header)
    sky = Geometry.healpix(healpy.npix2nside(angular.size), "galactic")
    run.write_maps(paths["mask.fits"], {"MASK": angular}, sky)
    offsets = window.offsets(galaxies.positions, grid)
    _write_catalogues(paths, offsets, options.omega_matter, run)
    radii = np.linspace(0, grid.size[0], 500)
    selection = {"distance": radii, "completeness": radial(radii)}
    run.write_table(paths["selection.ecsv"], selection, units={"distance": "Mpc/h"})
    run.write_spectrum(paths["spectrum.txt"], power.k, power.power, angular=False)
    panels = [
        Panel("Truth", 1 + delta, density_scale(1 + delta)),
        Panel("Counts", np.where(completeness > 0, counts, np.nan), count_scale(counts)),
    ]
    run.plot(lambda: quick_look(panels, geometry))
    run.say(f"Mock: {counts.sum()} galaxies in {geometry}; a complete cell has {mean_count:.4g}")


def _footprint(options: "MockSurveyOptions", run: Run) -> Array:
    if options.mask is None:
        return mask_hiding(options.masked, Sphere(_NSIDE)).astype(float)
    return angular_completeness(read_map(options.mask, hint="mask"))


def _write_catalogues(
    paths: Mapping[str, Path], offsets: Array, omega_matter: float, run: Run
) -> None:
    run.write_table(
        paths["catalogue.fits"], dict(zip("xyz", offsets.T, strict=True)), units="Mpc/h"
    )
    longitude, latitude = healpy.vec2ang(offsets, lonlat=True)
    redshift = redshift_at(np.linalg.norm(offsets, axis=1), omega_matter=omega_matter)
    columns = {"l": longitude, "b": latitude, "redshift": redshift}
    run.write_table(paths["sky.fits"], columns, units={"l": "deg", "b": "deg"})
