"""Radial peculiar velocities, from a catalogue of them or of distance moduli."""

import math
import re
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Self

import numpy as np

from refield.estimators.velocity.catalogue import NEAREST_MODULUS, from_moduli, from_velocities
from refield.estimators.velocity.maps import Cube
from refield.io.catalogues import Catalogue, read_catalogue
from refield.io.geometry import Geometry
from refield.io.quantities import parse_length, parse_speed
from refield.io.spectra import SpectrumTable
from refield.io.tables.formats import TableLike
from refield.observations.observation import Observation
from refield.observations.options import OMEGA_MATTER, DistanceOptions, FlowOptions
from refield.operators.velocity.moduli import to_cmb_frame, unit_vectors
from refield.spectra.boltzmann import matter_spectrum
from refield.spectra.cosmology import LIGHT_SPEED
from refield.spectra.velocity import linear_growth_rate
from refield.support.arrays import Array
from refield.support.errors import InputError, warn
from refield.support.memory import require_memory

#: The roles that place an object.
POSITION_ROLES = ("l b | ra dec", "cz | redshift")
_FIELD_NAMES = ("DELTA", "VX", "VY", "VZ")
_STEP = 10.0
_MOST_DEFAULT_CELLS = 64


@dataclass(frozen=True)
class Velocities(Observation):
    """Radial velocities of objects around the observer, and where their flow is wanted.

    Parameters
    ----------
    data
        The velocities in km/s, in the frame of the CMB.
    positions, noise, spectrum, growth_rate, smoothing, fit_expansion
        As for `refield.VelocityFilter`. Spectrum and growth rate are by default Planck 2018's.
    points
        Rows (x, y, z) at which to find the fields; by default the cells of `cube`.
    radii
        Those of the bulk flows; by default every 10 Mpc/h, to the cube's faces.
    cube
        By default it reaches the objects' median distance.
    h0
        The H0 with which moduli were turned into these velocities.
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
    def from_catalogue(cls, catalogue: TableLike, /, **options: Any) -> Self:
        """Place objects at their redshifts in the CMB frame, as ``refield velocity`` does.

        Parameters
        ----------
        catalogue
            A file, a table or a dictionary of columns, with ``l b`` or ``ra dec``, ``cz`` or
            ``redshift``, and ``mu mu_error`` or ``velocity velocity_error``.
        **options
            The command's flags: `spectrum` and those that go with it, `columns`, `frame`, `min_cz`,
            `max_cz`, `h0`, `dispersion`, `omega_matter`, `smooth`, `radius` and `grid`.
        """
        given = DistanceOptions.checked(options, cls.__name__)
        measured = "mu mu_error | velocity velocity_error"
        table = read_catalogue(catalogue, *POSITION_ROLES, measured, columns=given.columns)
        moduli = "mu" in table
        keep, directions, cz, notes = select_objects(table, given, moduli=moduli)
        dispersion = speeds(given, moduli=moduli)[0]
        theory = {"dispersion": dispersion, "omega_matter": given.omega_matter}
        if moduli:
            values, errors = table["mu"][keep], table["mu_error"][keep]
            sample = from_moduli(directions, cz, values, errors, h0=given.h0, **theory)
        else:
            given.ignore("h0", f"{table.source} holds velocities, not moduli")
            values, errors = table["velocity"][keep], table["velocity_error"][keep]
            sample = from_velocities(directions, cz, values, errors, **theory)

        source = "linear in the moduli" if moduli else "as given, in the CMB frame"
        merged = f", after merging {sample.repeats} repeats" if sample.repeats else ""
        smoothing, radius = lengths(given)
        spectrum = flow_spectrum(given)
        notes += [
            f"Velocities: {len(sample.positions)}{merged}; {source}; "
            f"{dispersion:g} km/s added to the errors",
            "Malmquist bias: objects lie at their redshifts; biases of selection are not corrected",
            f"Spectrum: {spectrum.description}",
        ]
        return cls(
            sample.velocities,
            sample.positions,
            sample.errors,
            spectrum,
            linear_growth_rate(given.omega_matter),
            smoothing,
            cube=cube_around(sample.positions, smoothing, radius, given.grid),
            h0=sample.h0,
            fit_expansion=moduli and given.h0 is None,
            notes=tuple(notes),
            header={"AXES": "Galactic"},
        )

    from_files = from_catalogue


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
    sky = table.sky().galactic
    directions = unit_vectors(sky.l.deg, sky.b.deg)
    role = "cz" if "cz" in table else "redshift"
    cz = table[role] * (1.0 if role == "cz" else LIGHT_SPEED)
    helio = _frame_of(table.names[role], options.frame) == "helio"
    cz = to_cmb_frame(cz, directions) if helio else cz

    _, low, high = speeds(options, moduli=moduli)
    keep = (cz > low) & (cz <= high)
    if not keep.any():
        raise InputError(
            f"{table.source}: c z runs from {cz.min():.4g} to {cz.max():.4g} km/s, so no "
            f"object lies between {low:g} and {high:g}. Check its unit, --min-cz and --max-cz."
        )
    beyond = f" and {(cz > high).sum()} beyond {high:g}" if (cz > high).any() else ""
    notes = [
        f"Catalogue: {table.description}",
        f"Redshifts: {'heliocentric, moved to' if helio else 'in'} the CMB frame; "
        f"left out {(cz <= low).sum()} with c z up to {low:g}{beyond} km/s",
    ]
    return keep, directions[keep], cz[keep], notes


def cube_around(
    positions: Array, smoothing: float, radius: float | None = None, cells: int | None = None
) -> Cube:
    """By default it reaches the median distance, with two cells for each smoothing length."""
    radius = radius or _STEP * math.ceil(np.median(np.linalg.norm(positions, axis=1)) / _STEP)
    cells = cells or min(max(math.ceil(4 * radius / smoothing), 8), _MOST_DEFAULT_CELLS)
    require_memory(300 * cells**3, f"A grid of {cells}^3 cells", remedy="Lower --grid.")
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


def _frame_of(column: str, given: str | None) -> str:
    name = column.lower()
    named = "cmb" if "cmb" in name else "helio" if re.search("hel|^vh$|^hrv$", name) else None
    if given is None and named is None:
        warn(f"The redshifts in '{column}' were taken to be in the CMB frame; see --frame.")
    elif given and named and named != given:
        warn(f"--frame {given} was applied to a column named '{column}'. Check it.")
    return given or named or "cmb"
