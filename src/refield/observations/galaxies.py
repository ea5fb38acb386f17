"""Galaxies in cells, with the share of them that the survey saw."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from refield.estimators.density.counts import CountScatter, observe_counts
from refield.estimators.density.sight_lines import FlowModel
from refield.io.geometry import Geometry
from refield.io.maps import Map, MapLike, mask_unexposed, read_counts, read_like, read_mask
from refield.io.spectra import SpectrumTable
from refield.io.tables.formats import TableLike, is_catalogue
from refield.observations.galaxy_catalogue import bin_catalogue
from refield.observations.observation import Observation
from refield.observations.options import OMEGA_MATTER, SurveyOptions, bias_of
from refield.observations.sizes import (
    check_spectrum_fits,
    flat_geometry,
    geometry_of,
    parse_box,
    require_angular,
)
from refield.operators.density.bias import PowerLawBias
from refield.spaces.grid import Grid
from refield.spaces.space import Space
from refield.spaces.sphere import Sphere
from refield.spectra.cells import cell_power
from refield.spectra.evaluate import mode_power
from refield.spectra.velocity import linear_growth_rate
from refield.support.arrays import Array
from refield.support.errors import InputError, warn


@dataclass(frozen=True)
class Galaxies(Observation):
    """Counts in the cells of a grid or of HEALPix, with their model.

    The defaults are the command's: a grid is padded, and cells are averages of a continuous field.

    Parameters
    ----------
    data
        The counts. NaN cells are unobserved; there counts and completeness are held as 0.
    space, spectrum, completeness, mean_count, bias, periodic, pixel_window
        As for `refield.lognormal_map`. The bias is a number or a `PowerLawBias`.
    positions, observer
        The galaxies themselves and the observer, as for `refield.sample_real_space`.
    growth_rate, dispersion, dispersion_index
        The galaxies' motions, as for `refield.FlowModel`.
    """

    quantity = "density"
    map_names = ("DELTA", "STD")

    space: Space
    spectrum: Any = field(default=None, repr=False)
    completeness: Any = field(default=1.0, repr=False)
    mean_count: float | None = None
    bias: Any = 1.0
    _: KW_ONLY
    periodic: bool = False
    pixel_window: bool = True
    positions: Array | None = field(default=None, repr=False)
    observer: Sequence[float] | None = None
    growth_rate: float = linear_growth_rate(OMEGA_MATTER)
    dispersion: float = FlowModel.dispersion
    dispersion_index: float = FlowModel.index
    little_h: float | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        seen = observe_counts(self.data, self.space.shape, completeness=self.completeness)
        plain = type(self.data) is np.ndarray and np.array_equal(seen.counts, self.data)
        self._set(
            data=self.data if plain else seen.counts, completeness=np.array(seen.completeness)
        )
        self._set(geometry=geometry_of(self.space, "length", self.geometry))
        if isinstance(self.spectrum, SpectrumTable):
            self._set(spectrum=self.spectrum.spectrum)

    @classmethod
    def from_files(cls, galaxies: MapLike, /, **options: Any) -> Self:
        """Read a map of counts, or count a catalogue, as ``refield density`` does.

        Parameters
        ----------
        galaxies
            A file of either kind, or an array of counts.
        **options
            The command's flags: `spectrum` and those that go with it, `box`, `periodic`,
            `completeness`, `mask`, `mean_count`, `bias`, `bias_model` and `pixel_window`.
        """
        if is_catalogue(galaxies):
            return cls.from_catalogue(galaxies, **options)
        given, counts = SurveyOptions.checked(options, cls.__name__), read_counts(galaxies)
        given.ignore("omega_matter", f"{counts.source} holds counts, which need no distances")
        table = given.table(dimensions=counts.values.ndim)
        space, geometry = _space_of(counts, given, table)
        read = _observed(counts, np.ones(space.shape), given.mask, geometry, given, table, [])
        return cls(space=space, **read)

    @classmethod
    def from_catalogue(cls, catalogue: TableLike, /, **options: Any) -> Self:
        """Count galaxies in a box, and find each cell's completeness.

        Parameters
        ----------
        catalogue
            A file, a table or a dictionary of columns: ``x y z``, or sky positions and redshifts.
        **options
            Those of `from_files`, with `grid`, `randoms`, `selection`, `columns`, `omega_matter`.
        """
        given = SurveyOptions.checked(options, cls.__name__)
        if table := given.table(dimensions=3):
            check_spectrum_fits(table, "length", 3, "A catalogue's box")
        binned = bin_catalogue(catalogue, given)
        counts, mask, notes = binned.counts, binned.cell_mask, binned.notes
        return cls(
            space=binned.grid,
            positions=binned.positions,
            observer=binned.window.observer,
            growth_rate=linear_growth_rate(given.omega_matter),
            header=binned.header,
            tables=binned.tables,
            **_observed(counts, binned.completeness, mask, counts.geometry, given, table, notes),
        )

    @property
    def survey(self) -> dict[str, Any]:
        """The keywords that the estimators of density share."""
        return {name: getattr(self, name) for name in ("completeness", "mean_count", "bias")}

    @property
    def model(self) -> dict[str, Any]:
        """`survey`, `periodic` and `pixel_window`, for the estimators that take a spectrum."""
        return self.survey | {"periodic": self.periodic, "pixel_window": self.pixel_window}

    @cached_property
    def goodness(self) -> CountScatter | None:
        """How the counts' variance compares with the model's, with a warning if grossly."""
        if self.spectrum is None:
            return None
        space = self.space
        power = (cell_power if self.pixel_window else mode_power)(space, self.spectrum)
        variance = space.pixel_variance(power / space.pixel_volume)
        if isinstance(self.bias, PowerLawBias):
            variance = (1 + variance) ** min(self.bias.index**2, 25) - 1
        else:
            variance *= self.bias**2
        seen = observe_counts(self.data, space.shape, completeness=self.completeness)
        expected = seen.mean_count(self.mean_count) * seen.completeness
        scatter = CountScatter.of(seen.counts, expected, variance)
        scatter.warn_if_gross()
        return scatter

    def with_inputs(self, maps: dict[str, Array]) -> dict[str, Array]:
        estimate = dict(list(maps.items())[:1])
        return estimate | {"COUNTS": self.data, "COMPLETENESS": self.completeness} | maps


def _observed(
    counts: Map,
    completeness: Array,
    mask: MapLike | None,
    geometry: Geometry,
    options: SurveyOptions,
    table: SpectrumTable | None,
    notes: list[str],
) -> dict[str, Any]:
    """The arguments of `Galaxies`, with the completeness and the mask on the cells applied."""
    if options.completeness is not None:
        completeness = completeness * read_like(options.completeness, counts, "completeness").values
    values = counts.values
    if mask is not None:
        values = np.where(read_mask(mask, counts), values, np.nan)
    keep = mask_unexposed(Map(values, geometry, source=counts.source), completeness)
    values = np.where(keep, values, 0.0)
    total = f"Counts: {values.sum():.10g} in {geometry}, of which {keep.mean():.1%} are observed"
    shared = ("mean_count", "periodic", "pixel_window", "little_h")
    return {name: getattr(options, name) for name in shared} | {
        "data": values,
        "spectrum": table,
        "completeness": np.where(keep, completeness, 0.0),
        "bias": bias_of(options.bias, options.bias_model),
        "geometry": geometry,
        "notes": (*([f"Spectrum: {table.description}"] if table else []), *notes, total),
    }


def _space_of(
    counts: Map, options: SurveyOptions, table: SpectrumTable | None
) -> tuple[Space, Geometry]:
    for flag in ("randoms", "selection", "columns"):
        if getattr(options, flag) is not None:
            raise InputError(
                f"--{flag} is for catalogues, but {counts.source} holds counts. "
                "Give --completeness or --mask."
            )
    geometry, shape, h = counts.geometry, counts.values.shape, options.little_h
    if geometry.nside:
        if options.box or options.grid:
            raise InputError(f"{counts.source} is a HEALPix map. Drop --box and --grid.")
        require_angular(table)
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
