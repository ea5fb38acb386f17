"""Radial peculiar velocities, from a catalogue of them or of distance moduli."""

import math
import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self

import numpy as np

from refield.estimators.velocity.catalogue import (
    FURTHEST_CZ,
    NEAREST_MODULUS,
    RadialVelocities,
    from_log_distances,
    from_moduli,
    from_velocities,
)
from refield.estimators.velocity.maps import Cube
from refield.estimators.velocity.placement import place_in_flow
from refield.io.catalogues import Catalogue, read_catalogue
from refield.io.covariances import checked_covariance, read_covariance
from refield.io.geometry import Geometry
from refield.io.roles import parse_columns
from refield.io.sky_survey import frame_named, galactic_directions
from refield.io.spectra import SpectrumTable
from refield.io.tables.formats import TableLike, open_table
from refield.io.tables.table import Table, simplified
from refield.observations.observation import Observation
from refield.observations.options import DistanceOptions, FlowOptions
from refield.operators.velocity.moduli import (
    hubble_flow_modulus,
    to_cmb_frame,
    velocity_per_log_distance,
    velocity_per_magnitude,
)
from refield.spaces.arguments import checked
from refield.spectra.boltzmann import matter_spectrum
from refield.spectra.cosmology import LIGHT_SPEED
from refield.spectra.velocity import check_flow_prior, linear_growth_rate
from refield.support import ledger
from refield.support.arrays import Array
from refield.support.errors import InputError, RefieldWarning, warn
from refield.support.ledger import accounted
from refield.support.memory import require_memory
from refield.support.quantities import OMEGA_MATTER, parse_length, parse_speed

#: The peak memory of a fit, for each cell of its grid.
BYTES_A_CELL = 300
#: The roles that place an object.
POSITION_ROLES = ("l b | ra dec | sgl sgb", "cz | redshift")
# The roles that measure a velocity, in the order in which they are taken.
_SOURCES = {
    "mu": "linear in the moduli",
    "velocity": "as given, in the CMB frame",
    "logdist": "linear in the log-distance ratios",
}
_SPEEDS_OF_A_UNIT: dict[str, Callable[[Array, float], Any]] = {
    "mu": velocity_per_magnitude,
    "velocity": lambda cz, omega_matter: 1.0,
    "logdist": velocity_per_log_distance,
}
# In km/s: about the rms of the linear flow along one axis, in Planck's cosmology.
_LINEAR_FLOW = 310.0
# The median of |x| for a unit Gaussian.
_MEDIAN_PULL = 0.6745
# Among 50,000 Gaussian errors, one is this far out in 1 of 500 catalogues.
_OUTLYING_SIGMAS, _MOST_NAMED = 5.5, 5
# A covariance and a column of errors may differ by this factor before that draws a warning.
_LARGEST_RATIO = 3.0
_FIELD_NAMES = ("DELTA", "VX", "VY", "VZ")
# In Mpc/h: the step between the radii of the bulk flow's table.
_STEP = 10.0
_MOST_DEFAULT_CELLS = 64


@checked(
    data="km/s",
    positions="Mpc/h",
    noise="km/s",
    smoothing="Mpc/h",
    points="Mpc/h",
    radii="Mpc/h",
    h0="km/(s Mpc)",
    covariance="km2/s2",
)
@dataclass(frozen=True)
class Velocities(Observation):
    """Radial velocities of objects around the observer, and where their flow is wanted.

    `from_catalogue` reads distances or velocities as ``refield velocity`` does.

    Parameters
    ----------
    data : array (objects,)
        The velocities in km/s, in the frame of the CMB.
    positions : array (objects, 3)
        Rows x, y, z, in Mpc/h from the observer.
    noise : array (objects,)
        The error of each velocity in km/s, any small-scale dispersion included.
    spectrum : function
        The linear P(k) in (Mpc/h)^3; by default Planck 2018's.
    growth_rate : float
        f = d ln D / d ln a, about omega_matter^0.55.
    smoothing : float
        The standard deviation, in Mpc/h, of the Gaussian that smooths the fields.
    points : array (points, 3)
        Rows (x, y, z) at which to find the fields; by default the cells of `cube`.
    radii : array
        The radii of the bulk flows in Mpc/h; by default every 10, to the cube's faces.
    unit : str
        The unit of the data, for the results and their pictures.
    cube : object
        The cells of the maps. By default they reach the objects' median distance.
    h0 : float
        The H0 with which moduli were turned into these velocities.
    fit_expansion : bool
        Marginalise over a radial flow proportional to distance, which a wrong H0 adds.
    covariance : array (objects, objects)
        The covariance of the velocities' errors, if they are correlated. Its diagonal is
        `noise` squared.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> observation, truth = rf.scenarios.draw("velocities", objects=50, rng=rng)
    >>> type(observation).__name__, observation.positions.shape
    ('Velocities', (50, 3))
    """

    quantity = "smoothed_density"
    map_names = ("DELTA", "DELTA_STD")

    positions: Array = field(repr=False)
    noise: Array = field(repr=False)
    spectrum: Any = field(default=None, repr=False)
    growth_rate: float = linear_growth_rate(OMEGA_MATTER)
    smoothing: float = 9.0
    points: Any = field(default=None, repr=False)
    radii: Any = field(default=None, repr=False)
    _: KW_ONLY
    cube: Cube | None = None
    h0: float | None = None
    fit_expansion: bool = False
    covariance: Array | None = field(default=None, repr=False)
    #: The row of the catalogue, from 0, that each object came from.
    rows: Array | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.spectrum is None or isinstance(self.spectrum, SpectrumTable):
            self._set(spectrum=self.spectrum.spectrum if self.spectrum else matter_spectrum())
        cube = self.cube or cube_around(self.positions, self.smoothing)
        if self.radii is None:
            self._set(radii=bulk_flow_radii(cube))
        if self.points is None or np.array_equal(self.points, cube.points):
            self._set(cube=cube, points=cube.points, geometry=cube_geometry(cube))
        else:
            self._set(cube=None, geometry=Geometry((len(self.points),)))

    @classmethod
    @accounted(DistanceOptions)
    def from_catalogue(cls, catalogue: TableLike, /, **options: Any) -> Self:
        """Read distances or velocities, and place their objects, as ``refield velocity`` does.

        Parameters
        ----------
        catalogue : path, table or dict
            A file, a table or a dictionary of columns, with ``l b``, ``ra dec`` or ``sgl sgb``;
            ``cz`` or ``redshift``; and ``mu``, ``velocity`` or ``logdist``, with its ``_error``.
        **options
            The command's flags: `spectrum` and those that go with it, `columns`, `covariance`,
            `frame`, `min_cz`, `max_cz`, `h0`, `dispersion`, `placement`, `omega_matter`, `smooth`,
            `radius` and `grid`.

        Returns
        -------
        Velocities
            The observation, with the velocities in km/s as `data`, their errors as `noise`,
            and the objects' `positions` in Mpc/h on Galactic axes.

        Examples
        --------
        >>> import refield as rf
        >>> table = {"l": [10, 130, 250], "b": [20, -40, 60], "cz": [2000, 3000, 4000]}
        >>> table |= {"velocity": [150, -80, 310], "velocity_error": [200, 300, 400]}
        >>> rf.observations.Velocities.from_catalogue(table, frame="cmb").positions.shape
        (3, 3)
        """
        given = DistanceOptions.checked(options, cls.__name__)
        role, sample, notes = _measurements(open_table(catalogue), given)
        (smoothing, radius), spectrum = lengths(given), flow_spectrum(given)
        cube = cube_around(sample.positions, smoothing, radius, given.grid)
        theory = {"growth_rate": linear_growth_rate(given.omega_matter)}
        place = "at their redshifts"
        if given.placement == "flow":
            check_flow_prior(spectrum.spectrum, **theory)
            sample = place_in_flow(
                sample, spectrum.spectrum, omega_matter=given.omega_matter, **theory
            )
            place = "where the flow of the others puts them"
        merged = f", after merging {sample.repeats} repeats" if sample.repeats else ""
        notes += [
            f"Velocities: {len(sample.positions)}{merged}; {_SOURCES[role]}; "
            f"{sample.dispersion:g} km/s added to the errors",
            f"Malmquist bias: objects lie {place}; biases of selection are not corrected",
            f"Spectrum: {spectrum.description}",
        ]
        return cls(
            sample.velocities,
            sample.positions,
            sample.errors,
            spectrum,
            theory["growth_rate"],
            smoothing,
            cube=cube,
            h0=sample.h0,
            fit_expansion=role == "logdist" or (role == "mu" and given.h0 is None),
            covariance=sample.noise_covariance,
            rows=sample.rows,
            notes=tuple(notes),
            header={"AXES": "Galactic"},
        )

    from_files = from_catalogue

    @property
    def model(self) -> dict[str, Any]:
        """The keywords of a `VelocityFilter` that describe these data."""
        noise = self.noise if self.covariance is None else self.covariance
        names = ("growth_rate", "smoothing", "fit_expansion")
        return {"noise": noise} | {name: getattr(self, name) for name in names}


def _measurements(
    catalogue: Table, options: DistanceOptions
) -> tuple[str, RadialVelocities, list[str]]:
    """The role that was measured, the velocities at the redshifts, and a summary."""
    errors = [f"{role}_error" for role in _SOURCES]
    needs, optional = " | ".join(map(" ".join, zip(_SOURCES, errors, strict=True))), []
    if options.covariance is not None:
        needs, optional = " | ".join(_SOURCES), list(errors & parse_columns(options.columns).keys())
    table = read_catalogue(
        catalogue, *POSITION_ROLES, needs, optional=optional, columns=options.columns
    )
    role = next(each for each in _SOURCES if each in table)
    keep, directions, cz, notes = select_objects(table, options, moduli=role != "velocity")
    model: dict[str, Any] = {"omega_matter": options.omega_matter}
    model["dispersion"] = speeds(options, moduli=True)[0]
    assert table.kept is not None
    rows = np.flatnonzero(table.kept)[keep]
    if options.covariance is None:
        error = table[f"{role}_error"][keep]
    else:
        matrix = read_covariance(options.covariance, table.kept.size, role, table._factors[role])
        model["covariance"] = checked_covariance(matrix[np.ix_(rows, rows)])
        error = np.sqrt(model["covariance"].diagonal())
        notes.append(f"Errors: from the covariance of {table.names[role]}")
        _compare_errors(catalogue, role, rows, error, options)
    _check_pantheon(catalogue, table, notes)
    values, omega_matter = table[role][keep], options.omega_matter
    if role == "mu":
        sample = from_moduli(directions, cz, values, error, h0=options.h0, **model)
        values = hubble_flow_modulus(cz, directions, h0=100.0, omega_matter=omega_matter) - values
    else:
        options.ignore("h0", f"{table.source} holds no moduli")
        convert = from_velocities if role == "velocity" else from_log_distances
        sample = convert(directions, cz, values, error, **model)
    speed = _SPEEDS_OF_A_UNIT[role](cz, omega_matter)
    scatter = np.hypot(error, math.hypot(_LINEAR_FLOW, model["dispersion"]) / speed)
    _warn_of_outliers(table, role, rows, (values - np.median(values)) / scatter)
    return role, replace(sample, rows=rows[sample.rows]), notes


def _warn_of_outliers(table: Catalogue, role: str, rows: Array, pulls: Array) -> None:
    """Name the rows that neither their errors nor any flow can explain. Each makes a structure."""
    # If all the errors are too small, the goodness of fit says so, and no row is to blame.
    sizes = np.abs(pulls) / max(np.median(np.abs(pulls)) / _MEDIAN_PULL, 1.0)
    far = np.argsort(-sizes)[: np.count_nonzero(sizes > _OUTLYING_SIGMAS)]
    if far.size:
        named = ", ".join(f"row {rows[n] + 1} ({sizes[n]:.1f} sigma)" for n in far[:_MOST_NAMED])
        more = f" and {far.size - _MOST_NAMED} more" if far.size > _MOST_NAMED else ""
        warn(
            f"{table.source}: {table.names[role]} is an outlier in {named}{more}, beyond what its "
            "error and any flow allow. That makes a false structure. Check each such row; to leave "
            "it out, set its value to nan."
        )


def _compare_errors(
    catalogue: Table, role: str, rows: Array, errors: Array, options: DistanceOptions
) -> None:
    """Warn if a covariance is far from the catalogue's own errors, as it is in a wrong unit."""
    name = f"{role}_error"
    given = {key: x for key, x in parse_columns(options.columns).items() if key in (role, name)}
    try:
        with ledger.aside(), warnings.catch_warnings(action="ignore", category=RefieldWarning):
            own = read_catalogue(catalogue, f"{role} {name}", columns=given)
    except InputError:
        return
    assert own.kept is not None
    catalogue.pass_over(catalogue.index(own.names[name]), "--covariance replaces it")
    every = np.zeros(own.kept.size)
    every[own.kept] = own[name]
    if (known := every[rows] > 0).any():
        ratio = np.median(errors[known] / every[rows][known])
        if not 1 / _LARGEST_RATIO < ratio < _LARGEST_RATIO:
            warn(
                f"The covariance gives errors {ratio:.3g} times those of {own.names[name]}. Check "
                "its unit, and that it holds the statistical errors too."
            )


def _check_pantheon(catalogue: Table, table: Catalogue, notes: list[str]) -> None:
    """In Pantheon+, VPEC is the prediction of a model, and zHD has that taken out."""
    headings = [simplified(name) for name in catalogue.names]
    if "vpec" not in headings or not {"zhd", "mush0es", "mbcorr"} & set(headings):
        return
    for n in (n for n, name in enumerate(headings) if name.startswith("biascor")):
        catalogue.pass_over(n, "the moduli of Pantheon+ hold it already")
    used = {simplified(name): name for name in table.names.values()}
    for name in used.keys() & {"vpec", "zhd"}:
        warn(
            f"{table.source}: in Pantheon+, {used[name]} rests on a model of the flow, "
            "and is no measurement. Say --columns redshift=zCMB,mu=MU_SH0ES."
        )
    if "vpec" not in used:
        notes.append(
            "Pantheon+: VPEC is a model's prediction, and is not used. The errors hold VPECERR "
            "already, which --dispersion 0 would not add again"
        )


def speeds(options: FlowOptions, *, moduli: bool) -> tuple[float, float, float]:
    """The dispersion, and the lowest and highest c z."""
    low = parse_speed(options.min_cz, "--min-cz") if options.min_cz else NEAREST_MODULUS * moduli
    high = parse_speed(options.max_cz, "--max-cz") if options.max_cz else math.inf
    dispersion = parse_speed(options.dispersion, "--dispersion")
    if dispersion < 0:
        raise InputError(f"--dispersion {options.dispersion}: it cannot be negative.")
    return dispersion, max(low, 0.0), high


def lengths(options: FlowOptions) -> tuple[float, float | None]:
    """The smoothing length, and the cube's radius if one is given."""
    smoothing = parse_length(options.smooth, "--smooth", h=options.little_h)
    radius = options.radius and parse_length(options.radius, "--radius", h=options.little_h)
    if 0 in (smoothing, radius):
        raise InputError("--smooth and --radius must be above 0.")
    return smoothing, radius or None


def flow_spectrum(options: FlowOptions) -> SpectrumTable:
    """The table that was given, or else the linear spectrum of Planck 2018."""
    table = options.table(dimensions=3)
    if table and table.angular:
        raise InputError(f"Velocities need a P(k), not an angular spectrum ({table.description}).")
    return table or SpectrumTable(
        matter_spectrum(), None, False, None, 3, "linear, for Planck 2018"
    )


def select_objects(
    table: Catalogue, options: FlowOptions, *, moduli: bool
) -> tuple[Array, Array, Array, list[str]]:
    """The rows in range, their Galactic directions, their c z in the CMB frame, and a summary."""
    directions = galactic_directions(table)
    role = "cz" if "cz" in table else "redshift"
    cz = table[role] * (1.0 if role == "cz" else LIGHT_SPEED)
    helio = _frame_of(table.source, table.names[role], options.frame) == "helio"
    cz = to_cmb_frame(cz, directions) if helio else cz

    _, low, high = speeds(options, moduli=moduli)
    high = min(high, FURTHEST_CZ - 1)
    keep = (cz > low) & (cz <= high)
    if not keep.any():
        raise InputError(
            f"{table.source}: c z runs from {cz.min():.4g} to {cz.max():.4g} km/s, so no "
            f"object lies between {low:g} and {high:g}. Check its unit, --min-cz and --max-cz."
        )
    if not keep.all():
        rows = f"{np.sum(~keep)} out of range"
        ledger.passed_over(table.source, "rows", rows, f"c z is not from {low:g} to {high:g} km/s")
    beyond = f" and {(cz > high).sum()} beyond {high:g}" if (cz > high).any() else ""
    notes = [
        f"Catalogue: {table.description}",
        f"Redshifts: {'heliocentric, moved to' if helio else 'in'} the CMB frame; "
        f"left out {(cz <= low).sum()} with c z up to {low:g}{beyond} km/s",
    ]
    if "sgl" in table:
        notes.append("Directions: supergalactic, turned to Galactic axes")
    return keep, directions[keep], cz[keep], notes


def cube_around(
    positions: Array, smoothing: float, radius: float | None = None, cells: int | None = None
) -> Cube:
    """By default it reaches the median distance, with two cells for each smoothing length."""
    radius = radius or _STEP * math.ceil(np.median(np.linalg.norm(positions, axis=1)) / _STEP)
    cells = cells or min(max(math.ceil(4 * radius / smoothing), 8), _MOST_DEFAULT_CELLS)
    require_memory(BYTES_A_CELL * cells**3, f"A grid of {cells}^3 cells", remedy="Lower --grid.")
    return Cube(radius, cells)


def bulk_flow_radii(cube: Cube) -> Array:
    """Even steps to the cube's faces."""
    return np.append(np.arange(_STEP, cube.radius, _STEP), cube.radius)


def cube_geometry(cube: Cube) -> Geometry:
    """Axes with the observer at the origin."""
    return Geometry.box(cube.shape, 2 * cube.radius / cube.cells, corner=-cube.radius)


def flow_layout(
    shape: tuple[int, ...],
    radii: Array,
    fields: Array,
    bulk_flow: Array,
    errors: tuple[Array, Array] | None = None,
) -> dict[str, Any]:
    """The ``maps``, ``tables`` and ``units`` in which a flow and its errors are stored."""
    maps = dict(zip(_FIELD_NAMES, fields.reshape(4, *shape), strict=True))
    bulk = {"radius": radii, **dict(zip(("vx", "vy", "vz"), bulk_flow.T, strict=True))}
    if errors is not None:
        pairs = zip(_FIELD_NAMES, errors[0].reshape(4, *shape), strict=True)
        maps |= {f"{name}_STD": std for name, std in pairs}
        bulk |= {f"v{x}_error": std for x, std in zip("xyz", errors[1].T, strict=True)}
    units = {name: "km/s" for name in (*maps, *bulk) if name.lower().startswith("v")}
    return {"maps": maps, "tables": {"BULK": bulk}, "units": units | {"radius": "Mpc/h"}}


def sample_layout(shape: tuple[int, ...], samples: list[Array]) -> dict[str, Any]:
    """The ``maps`` and ``units`` in which realisations of the four fields are stored."""
    names = [f"{name}_SAMPLES" for name in _FIELD_NAMES]
    maps = dict(zip(names, np.stack(samples, axis=1).reshape(4, -1, *shape), strict=True))
    return {"maps": maps, "units": dict.fromkeys(names[1:], "km/s")}


def _frame_of(source: str, column: str, given: str | None) -> str:
    named = frame_named(column, given)
    if given is None and named is None:
        warning = f"The redshifts in '{column}' were taken to be in the CMB frame; see --frame."
        ledger.assumed(source, "frame of the redshifts", "the CMB's", warning=warning)
    elif given is None:
        ledger.assumed(source, "frame of the redshifts", f"{named}, by their heading", usual=True)
    return given or named or "cmb"
