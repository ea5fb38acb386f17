"""Galaxies in cells, with the share of them that the survey saw."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from refield.estimators.density.counts import CountScatter, observe_counts
from refield.io.geometry import Geometry, geometry_of
from refield.io.maps import Map, MapLike, mask_unexposed, read_counts, read_like, read_mask
from refield.io.sky_survey import read_bias
from refield.io.spectra import SpectrumTable
from refield.io.tables.formats import TableLike, is_catalogue, open_table
from refield.io.tables.particles import Snapshot
from refield.observations.galaxy_catalogue import bin_catalogue
from refield.observations.observation import Observation
from refield.observations.options import SurveyOptions, bias_of
from refield.observations.sizes import (
    check_spectrum_fits,
    flat_geometry,
    parse_box,
    require_angular,
)
from refield.observations.survey_box import is_fitted, with_header_of
from refield.operators.density.bias import PowerLawBias, bias_factor
from refield.operators.density.redshift_space import FlowModel
from refield.operators.density.survey_window import SurveyWindow, cell_of, count_in_cells
from refield.spaces.arguments import checked
from refield.spaces.grid import Grid
from refield.spaces.space import Space
from refield.spaces.sphere import Sphere
from refield.spectra.boltzmann import matter_spectrum
from refield.spectra.cells import cell_power
from refield.spectra.cosmology import HUBBLE, Cosmology, expansion_rate, redshift_at
from refield.spectra.evaluate import mode_power
from refield.spectra.velocity import linear_growth_rate
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError, warn
from refield.support.ledger import accounted
from refield.support.quantities import OMEGA_MATTER

# A snapshot may be of initial conditions, where halofit's search for its scale takes CAMB minutes.
_EARLIEST_HALOFIT = 10


@checked(positions="Mpc/h", observer="Mpc/h", dispersion="km/s", observer_velocity="km/s")
@dataclass(frozen=True)
class Galaxies(Observation):
    """Galaxies counted in the cells of a grid or of HEALPix, with their model.

    `from_catalogue` and `from_files` read them as ``refield density`` does. The defaults
    are the command's: a grid is padded, and cells are averages of a continuous field.

    Parameters
    ----------
    data : array
        The counts, of the space's shape. NaN cells are unobserved; there counts and
        completeness are held as 0.
    space : Grid or Sphere
        The cells.
    spectrum : function or table
        P(k) or C_l of the matter. In a box whose size is in Mpc/h, it is by default that at
        `redshift`.
    completeness : float or array
        The share w of each cell's galaxies that the survey sees; 0 where it has no data.
    mean_count : float
        The mean number n of galaxies in a cell of completeness 1; by default sum N / sum w.
    bias : float, array or PowerLawBias
        The galaxies' bias.
    unit : str
        The unit of the data, for the results and their pictures.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    pixel_window : bool
        Take `spectrum` to be that of a continuous field, of which the cells hold averages.
    positions : array (galaxies, 3)
        The galaxies themselves, as x, y, z in Mpc/h from the box's corner.
    observer : sequence of float
        The observer's x, y, z in Mpc/h from the box's corner; by default the centre.
    growth_rate : float
        The growth rate f, which sets the galaxies' flow; by default that at `redshift`.
    dispersion, dispersion_index : float
        The galaxies' random motions along one axis are dispersion max(1 + delta, 1)^index,
        in km/s.
    redshift, omega_matter : float
        The epoch, and the cosmology.
    radial : function
        The part of the completeness that depends on true distance, as a function of that.
    observer_velocity : array (3,)
        The observer's velocity through the CMB in km/s, if the positions come from
        redshifts that still hold it.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((8, 8, 8), size=160.0)
    >>> spectrum = rf.spectra.matern(amplitude=2e4, knee=0.08, index=-3)
    >>> delta = rf.mocks.lognormal_field(grid, spectrum, rng=rng)
    >>> counts = rf.mocks.poisson_counts(delta, grid, mean_count=8, rng=rng)
    >>> observation = rf.observations.Galaxies(counts, grid, spectrum, periodic=True)
    >>> rf.methods.run("lognormal", observation)["DELTA"].shape
    (8, 8, 8)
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
    growth_rate: float | None = None
    dispersion: float = FlowModel.dispersion
    dispersion_index: float = FlowModel.index
    little_h: float | None = field(default=None, repr=False)
    redshift: float = 0.0
    omega_matter: float = OMEGA_MATTER
    radial: ArrayFunction | None = field(default=None, repr=False)
    observer_velocity: Array | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        observed = observe_counts(self.data, self.space.shape, completeness=self.completeness)
        plain = type(self.data) is np.ndarray and np.array_equal(observed.counts, self.data)
        self._set(
            data=self.data if plain else observed.counts,
            completeness=np.array(observed.completeness),
        )
        self._set(geometry=geometry_of(self.space, "length", self.geometry))
        if isinstance(self.spectrum, SpectrumTable):
            self._set(spectrum=self.spectrum.spectrum)
        if self.growth_rate is None:
            self._set(growth_rate=linear_growth_rate(self.omega_matter, self.redshift))

    @classmethod
    @accounted(SurveyOptions)
    def from_files(cls, galaxies: MapLike, /, **options: Any) -> Self:
        """Read a map of counts, or count a catalogue, as ``refield density`` does.

        Parameters
        ----------
        galaxies : path or array
            A map of counts or a catalogue, as a file; or an array of counts.
        **options
            The command's flags: `spectrum` and those that go with it, `box`, `periodic`,
            `completeness`, `mask`, `mean_count`, `bias`, `bias_model`, `pixel_window`,
            `redshift` and `omega_matter`. A bare size is in Mpc/h.

        Returns
        -------
        Galaxies
            The observation, with the counts as `data` and each cell's `completeness`.

        Examples
        --------
        >>> import numpy as np
        >>> import refield as rf
        >>> counts = np.random.default_rng(1).poisson(5, (8, 8, 8))
        >>> rf.observations.Galaxies.from_files(counts, box=160).space.pixel
        (20.0, 20.0, 20.0)
        """
        if is_catalogue(galaxies):
            return cls.from_catalogue(galaxies, **options)
        given, counts = SurveyOptions.checked(options, cls.__name__), read_counts(galaxies)
        given.ignore("frame", f"{counts.source} holds counts, not redshifts")
        table = given.table(dimensions=counts.values.ndim, tracer="galaxies")
        space, geometry = _space_of(counts, given, table)
        read = _observed(counts, np.ones(space.shape), given.mask, geometry, given, table, [])
        observer = _origin_of(geometry, given.little_h)
        return cls(space=space, observer=observer, **read, **_tracers(given, space, observer, 0.0))

    @classmethod
    @accounted(SurveyOptions)
    def from_catalogue(cls, catalogue: TableLike, /, **options: Any) -> Self:
        """Count galaxies in a box, and find each cell's completeness.

        Parameters
        ----------
        catalogue : path, table or dict
            The columns ``x y z`` in Mpc/h; or ``ra dec``, ``l b`` or ``sgl sgb`` in degrees,
            with ``redshift`` or ``cz``. A column of weights is used too.
        **options
            The flags of ``refield density``: `box`, `grid`, `periodic`, `randoms`, `mask`,
            `selection`, `completeness`, `columns`, `frame`, `spectrum` and those that go
            with it, `mean_count`, `bias`, `bias_model`, `pixel_window`, `redshift` and
            `omega_matter`.

        Returns
        -------
        Galaxies
            The observation, with the counts as `data`, each cell's `completeness`, and the
            `positions` of the galaxies that were counted.

        Examples
        --------
        >>> import numpy as np
        >>> import refield as rf
        >>> x, y, z = np.random.default_rng(1).uniform(0, 160, (3, 2000))
        >>> columns = {"x": x, "y": y, "z": z}
        >>> int(rf.observations.Galaxies.from_catalogue(columns, box=160, grid=8).data.sum())
        2000
        """
        given = SurveyOptions.checked(options, cls.__name__)
        if table := given.table(dimensions=3):
            check_spectrum_fits(table, "length", 3, "A catalogue's box")
        if isinstance(catalogue := open_table(catalogue), Snapshot):
            given = with_header_of(catalogue, given)
        binned = bin_catalogue(catalogue, given)
        counts, mask, notes = binned.counts, binned.cell_mask, binned.notes
        tracers = _tracers(given, binned.grid, binned.arguments["observer"], binned.redshift)
        if redshift := tracers["redshift"]:
            binned.arguments["header"]["REDSHIFT"] = redshift
            notes.append(
                f"Epoch: z = {redshift:g}" + (", the galaxies' mean" if not given.redshift else "")
            )
        read = _observed(counts, binned.completeness, mask, counts.geometry, given, table, notes)
        return cls(space=binned.grid, **binned.arguments, **tracers, **read)

    def with_default_spectrum(self) -> tuple[Self, list[str]]:
        sized = len(self.geometry.shape) == 3 and self.geometry.pixel and not self.geometry.angular
        if self.spectrum is not None or not sized:
            return super().with_default_spectrum()
        cosmology = Cosmology(omega_matter=self.omega_matter)
        nonlinear = self.redshift <= _EARLIEST_HALOFIT
        spectrum = matter_spectrum(cosmology, redshift=self.redshift, nonlinear=nonlinear)
        matter = f"{'non-linear' if nonlinear else 'linear'} matter at z = {self.redshift:g}"
        line = f"Spectrum: {matter}, from CAMB; see --spectrum"
        return replace(self, spectrum=spectrum), [line]

    def flow_model(self, **changes: Any) -> FlowModel:
        """How these galaxies move at their epoch, but for the `changes` that are not None."""
        own = {
            "growth_rate": self.growth_rate or 0.0,
            "dispersion": self.dispersion,
            "index": self.dispersion_index,
            "expansion_rate": expansion_rate(self.redshift, omega_matter=self.omega_matter),
        }
        return FlowModel(**own | {key: x for key, x in changes.items() if x is not None})

    def in_cmb_frame(self) -> Self:
        """These galaxies as an observer at rest would count them."""
        if self.observer_velocity is None or self.positions is None:
            return self
        assert isinstance(self.space, Grid)
        offsets = SurveyWindow(observer=self.observer).offsets(self.positions, self.space)
        distances = np.linalg.norm(offsets, axis=1)
        shifts = offsets @ self.observer_velocity / (HUBBLE * distances)
        positions = self.positions + offsets * (shifts / distances)[:, None]
        cells = cell_of(positions, self.space)
        in_survey = (distances + shifts > 0) & (cells >= 0) & (self.completeness.flat[cells] > 0)
        counts = count_in_cells(positions[in_survey], self.space).astype(float)
        return replace(self, data=counts, positions=positions[in_survey], observer_velocity=None)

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
            variance = (1 + variance) ** min(self.typical_bias**2, 25) - 1
        else:
            variance *= self.typical_bias**2
        observed = observe_counts(self.data, space.shape, completeness=self.completeness)
        expected = observed.mean_count(self.mean_count) * observed.completeness
        scatter = CountScatter.of(observed.counts, expected, variance)
        scatter.warn_if_gross()
        return scatter

    @property
    def typical_bias(self) -> float:
        """The mean of the bias over the survey, weighted by the completeness."""
        bias = bias_factor(self.bias)
        return float(np.average(bias, weights=self.completeness) if np.ndim(bias) else bias)

    def with_inputs(self, maps: dict[str, Array]) -> dict[str, Array]:
        estimate = dict(list(maps.items())[:1])
        inputs = {"COUNTS": self.data, "COMPLETENESS": self.completeness}
        if np.ndim(bias := bias_factor(self.bias)):
            inputs["BIAS"] = bias
        return estimate | inputs | maps


def _tracers(
    options: SurveyOptions, space: Space, observer: Sequence[float] | None, redshift: float
) -> dict[str, Any]:
    """The epoch, by default this `redshift`, and the bias."""
    try:
        bias: Array | float = float(options.bias)
    except (TypeError, ValueError):
        if observer is None or not isinstance(space, Grid):
            raise InputError(
                f"--bias {options.bias} is no number, and a table of redshifts needs a catalogue, "
                "or a cube whose WCS has the observer at its origin."
            ) from None
        axes = zip(space.coordinates(), observer[::-1], strict=True)
        distances = np.sqrt(sum((axis - origin) ** 2 for axis, origin in axes))
        bias = read_bias(options.bias)(redshift_at(distances, omega_matter=options.omega_matter))
    return {
        "bias": bias_of(bias, options.bias_model),
        # Rounded, so that like surveys share a table from CAMB.
        "redshift": round(redshift, 2) if options.redshift is None else options.redshift,
        "omega_matter": options.omega_matter,
    }


def _origin_of(geometry: Geometry, h: float | None) -> tuple[float, ...] | None:
    """The origin of a cube's world coordinates, as x, y, z from its corner."""
    if len(geometry.shape) != 3 or geometry.angular or not (pixel := geometry.pixel_with(h)):
        return None
    return tuple((geometry.wcs.wcs_world2pix([[0.0] * 3], 0)[0] + 0.5) * pixel[::-1])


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
    if is_fitted(options):
        raise InputError(f"--box fit is for catalogues, but {counts.source} holds counts.")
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
        geometry, pixel, kind = flat_geometry(counts, None, table, h)
        grid = Grid(shape, pixel=pixel)
        grid.size_kind = kind
        return grid, geometry
    if "," not in options.box and len(set(shape)) > 1:
        raise InputError(f"{counts.source} has {geometry}. Give --box a side for each, as x,y,z.")
    if table:
        check_spectrum_fits(table, "length", len(shape), counts.source)
    grid = Grid(shape, parse_box(options.box, len(shape), h))
    grid.size_kind = "length"
    if stated and np.allclose(stated, grid.pixel, rtol=1e-3, atol=0):
        return grid, geometry
    if stated:
        warn(f"{counts.source}: --box {options.box} was used, though the WCS gives another size.")
    return grid, Geometry.box(shape, grid.pixel)
