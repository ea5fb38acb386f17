"""From the input of ``refield density`` to counts and completeness in cells."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from refield.cli.density.catalogue import Binned, bin_catalogue
from refield.cli.density.options import SurveyOptions, parse_box
from refield.cli.shared.options import SpectrumOptions
from refield.cli.shared.pixels import check_spectrum_fits, flat_geometry
from refield.cli.shared.run import Run
from refield.io.geometry import Geometry
from refield.io.maps import Map, mask_unexposed, read_counts, read_like, read_mask
from refield.io.spectra import SpectrumTable
from refield.io.tables.formats import is_catalogue
from refield.spaces.grid import Grid
from refield.spaces.space import Space
from refield.spaces.sphere import Sphere
from refield.spectra.tabulated import TabulatedSpectrum
from refield.support.arrays import Array
from refield.support.errors import InputError, warn


@dataclass(frozen=True)
class Survey:
    """Galaxies in cells. Counts are 0 wherever the completeness is."""

    counts: Array
    completeness: Array
    space: Space
    geometry: Geometry
    periodic: bool
    #: None if the method needs none and none was given.
    spectrum: TabulatedSpectrum | None
    #: The galaxies themselves, if the input was a catalogue.
    catalogue: Binned | None = None
    header: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, dict[str, Array]] = field(default_factory=dict)


def load_survey(
    name: str, options: SurveyOptions, spectrum: SpectrumOptions, run: Run, *, needs_spectrum: bool
) -> Survey:
    """Read counts, or count a catalogue, and apply the completeness and the mask."""
    binned = None
    counts = None if is_catalogue(name) else read_counts(name)
    table = None
    if needs_spectrum or spectrum.path:
        table = spectrum.read(dimensions=counts.values.ndim if counts else 3)
        run.say(f"Spectrum: {table.description}")
    space: Space
    if counts is None:
        if table:
            check_spectrum_fits(table, "length", 3, name)
        binned = bin_catalogue(name, options, spectrum.little_h, run)
        counts, space, mask = binned.counts, binned.grid, binned.cell_mask
        geometry, completeness = counts.geometry, binned.completeness
    else:
        space, geometry = _space_of(counts, options, table, spectrum.little_h)
        completeness, mask = np.ones(space.shape), options.mask

    if options.completeness is not None:
        given = read_like(options.completeness, counts, "completeness").values
        completeness = completeness * given
    values = counts.values
    if mask is not None:
        values = np.where(read_mask(mask, counts), values, np.nan)
    keep = mask_unexposed(Map(values, geometry, source=counts.source), completeness)
    values, completeness = np.where(keep, values, 0.0), np.where(keep, completeness, 0.0)
    run.say(f"Counts: {values.sum():.10g} in {geometry}, of which {keep.mean():.1%} are observed")
    return Survey(
        values,
        completeness,
        space,
        geometry,
        options.periodic,
        table.spectrum if table else None,
        binned,
        binned.header if binned else {},
        binned.tables if binned else {},
    )


def _space_of(
    counts: Map, options: SurveyOptions, table: SpectrumTable | None, h: float | None
) -> tuple[Space, Geometry]:
    for flag in ("randoms", "selection", "columns"):
        if getattr(options, flag):
            raise InputError(
                f"--{flag} is for catalogues, but {counts.source} holds counts. "
                "Give --completeness or --mask."
            )
    geometry, shape = counts.geometry, counts.values.shape
    if geometry.nside:
        if options.box or options.grid:
            raise InputError(f"{counts.source} is a HEALPix map. Drop --box and --grid.")
        if table and not table.angular:
            raise InputError(f"A HEALPix map needs C_l or D_l, not P(k) ({table.description}).")
        return Sphere(geometry.nside), geometry
    if options.grid not in (None, max(shape)):
        raise InputError(f"--grid {options.grid}: {counts.source} has {geometry}. Drop --grid.")
    stated = geometry.pixel_with(h)
    if options.box is None:
        if stated is None and table:
            raise InputError(f"{counts.source}: no WCS gives its size. Give --box, as in 500Mpc/h.")
        geometry, pixel, _ = flat_geometry(counts, None, table, h)
        return Grid(shape, pixel=pixel), geometry
    if "," not in options.box and len(set(shape)) > 1:
        raise InputError(f"{counts.source} has {geometry}. Give --box a side for each, as x,y,z.")
    if table:
        check_spectrum_fits(table, "length", len(shape), counts.source)
    grid = Grid(shape, parse_box(options.box, len(shape), h))
    if stated and np.allclose(stated, grid.pixel, rtol=1e-3, atol=0):
        return grid, geometry
    if stated:
        warn(f"{counts.source}: --box {options.box} was used, though the WCS gives another size.")
    return grid, Geometry.box(shape, grid.pixel)
