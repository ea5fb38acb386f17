"""Catalogues of objects, with columns found by their roles and put into standard units."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from refield.io.frames import converted, equatorial_frame, sky_frame, spin_factor
from refield.io.roles import assign_roles, parse_columns
from refield.io.tables.formats import TableLike, open_table
from refield.io.tables.table import Table, simplified
from refield.support import ledger, quantities
from refield.support.arrays import Array
from refield.support.errors import InputError, warn
from refield.support.objects import PublicObject

_ANGLES = ("ra", "dec", "l", "b", "sgl", "sgb")
_SPEEDS = ("cz", "velocity", "velocity_error")
_POSITIONS = ("x", "y", "z")
# As in the heading "RA (J2000)".
_FRAMES_AS_UNITS = ("J2000", "2000", "ICRS", "B1950", "1950")
_HOURS = ("h", "hr", "hour", "hours", "hourangle")
# Values that stand for "unknown". Small ones can be true speeds or positions, so there they count
# only if they are far commoner than their neighbours.
_SENTINELS = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0)
_SENTINELS_BY_ROLE = {
    "redshift": (-1.0, -9.0, -9.99, -9.999, 99.0, 99.9, 99.99, 999.0, 9999.0),
    "mu": (0.0, -1.0, 99.0, 99.9, 99.99, 999.0),
    "mu_error": (-1.0, 9.99, 99.0, 99.9, 99.99, 999.0),
    "logdist": (-9.0, -9.99, 9.99, 99.0, 99.9, 99.99, 999.0),
    "logdist_error": (-1.0, -9.0, -9.99, 9.99, 99.0, 99.9, 99.99, 999.0),
    "e1": (-10.0, 99.0, 999.0),
    "e2": (-10.0, 99.0, 999.0),
}
# Headings of a longitude that tell its frame, whatever role the column is given.
_FRAME_HEADINGS = {
    "SUPERGALACTIC": r"sgl(on|ong)?",
    "GALACTIC": r"l|lii|gl|glon|gal(l|on|lon)|lgal",
    "ECLIPTIC": r"(e|ecl?|ecliptic)(lon|long|longitude)|lonecl",
}
_SMALL_UNITS = {"%": 1e-2, "percent": 1e-2, "mmag": 1e-3}
_HUGE = 1e29
# In km/s. A catalogue whose median c z is lower holds z.
_SLOWEST_CZ = 10.0
_RANGES = {
    "ra": (-180.0, 360.0),
    "l": (-180.0, 360.0),
    "dec": (-90.0, 90.0),
    "b": (-90.0, 90.0),
    "sgl": (-180.0, 360.0),
    "sgb": (-90.0, 90.0),
    "redshift": (-0.1, 30.0),
    "logdist": (-3.0, 3.0),
    "logdist_error": (0.0, np.inf),
    "mu_error": (0.0, np.inf),
    "velocity_error": (0.0, np.inf),
    "weight": (0.0, np.inf),
}


@dataclass(frozen=True)
class Catalogue(PublicObject):
    """The columns of a catalogue, by their roles, in degrees, km/s and Mpc/h.

    `read_catalogue` makes one. Index it by role, as in ``catalogue["ra"]``.

    Attributes
    ----------
    columns : dict of arrays
        Each role's values, of shape (objects,). RA and Dec are in ICRS, and ellipticities
        that were read with them refer to the east and north of ICRS.
    names : dict
        The heading in the file of each role's column.
    size, dropped : int
        The number of objects, and of the rows that were left out for a blank or a sentinel.
    source : str
        The name of the file, as messages give it.
    kept : array of bool (rows,)
        Whether each row of the file was kept.

    Examples
    --------
    >>> import refield as rf
    >>> catalogue = rf.io.read_catalogue({"GLON": [10, 20], "GLAT": [5, 6]}, "l b")
    >>> catalogue["l"], catalogue.names["l"]
    (array([10., 20.]), 'GLON')
    """

    columns: dict[str, Array]
    #: The heading in the file of each role's column.
    names: dict[str, str]
    #: How many rows were left out for a blank or a sentinel.
    dropped: int
    source: str
    #: For each row of the file, whether it was kept.
    kept: Array | None = field(default=None, repr=False)
    #: The name of the file's frame, if RA and Dec were converted from it.
    _frame: str | None = field(default=None, repr=False)
    #: The factor by which e1 + i e2 was then turned.
    _turn: Array | None = field(default=None, repr=False)
    #: The factor that took each role's column from the file's unit.
    _factors: dict[str, float] = field(default_factory=dict, repr=False)

    def __getitem__(self, role: str) -> Array:
        return self.columns[role]

    def __contains__(self, role: str) -> bool:
        return role in self.columns

    @property
    def size(self) -> int:
        """The number of objects."""
        return len(next(iter(self.columns.values())))

    @property
    def description(self) -> str:
        """What was read, in one line."""
        roles = ", ".join(f"{role}={name}" for role, name in self.names.items())
        dropped = f", {self.dropped} dropped" if self.dropped else ""
        moved = f", converted from {self._frame} to ICRS" if self._frame else ""
        return f"{self.source}: {self.size} objects{dropped} ({roles}){moved}"

    def equatorial(self) -> tuple[Array, Array]:
        """RA and Dec in ICRS, in whichever frame the positions were given."""
        if "ra" in self:
            return self["ra"], self["dec"]
        icrs = self.sky().icrs
        return icrs.ra.deg, icrs.dec.deg

    def sky(self) -> Any:
        """The positions as an astropy ``SkyCoord``: ICRS, Galactic or supergalactic."""
        from astropy.coordinates import SkyCoord

        if "ra" in self:
            return SkyCoord(self["ra"], self["dec"], unit="deg", frame="icrs")
        if "sgl" in self:
            return SkyCoord(self["sgl"], self["sgb"], unit="deg", frame="supergalactic")
        return SkyCoord(self["l"], self["b"], unit="deg", frame="galactic")


def read_catalogue(
    path: TableLike,
    *needs: str,
    optional: Sequence[str] = (),
    columns: str | Mapping[str, str] | None = None,
    h: float | None = None,
) -> Catalogue:
    """Read the columns that play the given roles, and no others.

    Rows with a blank, a NaN or a sentinel such as -999 in those columns are dropped with a
    warning. RA and Dec are converted to ICRS from the frame that the file states. The
    ellipticities ``e1`` and ``e2`` are taken to refer to the east and north of that frame,
    and are turned with the positions.

    Parameters
    ----------
    path : file name or columns
        A table or a simulation's snapshot, in FITS, HDF5, Parquet, VOTable, ECSV, CDS,
        IPAC, npy or loose text; or columns by name, as in a dictionary.
    *needs : str
        Roles that must be found, with alternatives: ``"ra dec | l b", "redshift | cz"``.
        The first alternative that the table has is taken, unless `columns` points to
        another.
    optional : sequence of str
        Roles that are read if they are there.
    columns : str or dict
        The heading, or the number from 1, of roles whose columns have no usual name. A unit
        may follow in brackets, as in ``ra=ALPHA[rad]``. ``none`` leaves out an optional role.
    h : float
        The Hubble constant over 100 km/s/Mpc, which converts positions in a unit without h.
        By default it is 0.6736, with a warning.

    Returns
    -------
    Catalogue
        Indexed by role, it gives arrays of shape (objects,) in degrees, km/s and Mpc/h.
        `names` has the heading of each role's column, `dropped` counts the rows that were
        left out, and `sky()` gives an astropy ``SkyCoord``.

    Examples
    --------
    >>> import refield as rf
    >>> table = {"RAJ2000": ["01:00:00"], "DEJ2000": ["-30:30:00"], "zspec": [0.1]}
    >>> catalogue = rf.io.read_catalogue(table, "ra dec", "redshift | cz")
    >>> catalogue["ra"], catalogue["dec"]
    (array([15.]), array([-30.5]))
    """
    table = open_table(path)
    given = parse_columns(columns)
    offered = [part.split() for need in needs for part in need.split("|")]
    if not (table.has_header or given) and len(table.names) == 3 and list(_POSITIONS) in offered:
        given = {"x": "1", "y": "2", "z": "3"}
        warning = f"{table.source} has no header; its three columns were taken as x, y and z."
        ledger.assumed(table.place, "columns", "x, y and z, without a header", warning=warning)
    chosen = assign_roles(table, needs, optional, given)
    angles = {n: role == "ra" for role, n in chosen.items() if role in _ANGLES}
    values = dict(zip(chosen, table.read(list(chosen.values()), angles=angles), strict=True))
    ledger.mark_catalogue(table.place)
    for role, n in chosen.items():
        table.use(n, role)
        if not table.units[n] and n not in table.sexagesimal and (unit := _usual_unit(role)):
            ledger.assumed(
                table.place, f"unit of {table.names[n]}", f"{unit}, as none is stated", usual=True
            )

    missing = {role: _is_missing(role, column) for role, column in values.items()}
    keep = ~np.logical_or.reduce(list(missing.values()))
    dropped = keep.size - int(keep.sum())
    causes = ", ".join(
        f"{bad.sum()} in {table.names[chosen[role]]}" for role, bad in missing.items() if bad.any()
    )
    if dropped == keep.size:
        raise table.source.error(f"it has no complete row (blank or sentinel: {causes or 'none'}).")
    if dropped:
        rows, cause = f"{dropped} of {keep.size}", f"a blank, NaN or sentinel value ({causes})"
        warning = f"{table.source}: dropped {rows} rows for {cause}."
        ledger.passed_over(table.place, "rows", rows, cause, warning=warning)
    placed = _from_pixel_list(table, chosen, values)
    factors = {
        role: 1.0 if role in placed else _unit_factor(table, role, n, h)
        for role, n in chosen.items()
    }
    for role, n in chosen.items():
        values[role] = values[role][keep]
        values[role] *= factors[role]
        _check_range(table, role, n, values[role])
    for pair in (("ra", "dec"), ("l", "b"), ("sgl", "sgb")):
        if set(pair) <= chosen.keys() - placed:
            _check_positions(table, pair, chosen, values)
    frame = turn = None
    if "ra" in values and "dec" in values and not placed:
        frame = _frame_of(table, chosen["ra"])
        values["ra"], values["dec"] = converted(values["ra"], values["dec"].clip(-90, 90), frame)
    if frame is not None and "e1" in values and "e2" in values:
        turn = spin_factor(values["ra"], values["dec"], frame)
        shapes = (values["e1"] + 1j * values["e2"]) * turn
        values["e1"], values["e2"] = shapes.real, shapes.imag
    is_galactic = {"l", "b"} <= values.keys() - placed
    if is_galactic and (own := _own_frame(table, chosen["l"], "GALACTIC")):
        latitude = values["b"].clip(-90, 90)
        values["l"], values["b"] = converted(values["l"], latitude, sky_frame(own), "galactic")
    names = {role: table.names[n] for role, n in chosen.items()}
    moved = None if frame is None else type(frame).__name__
    return Catalogue(values, names, dropped, str(table.source), keep, moved, turn, factors)


def ellipticities(catalogue: Catalogue, flip_e1: bool, flip_e2: bool) -> tuple[Array, Array]:
    """e1 and e2 on the axes of ICRS, as if the file's columns had these signs changed."""
    signs, turn = np.where([flip_e1, flip_e2], -1, 1), catalogue._turn
    if turn is None:
        return signs[0] * catalogue["e1"], signs[1] * catalogue["e2"]
    # One flip is a mirror image, which must be taken on the file's own axes.
    stored = (catalogue["e1"] + 1j * catalogue["e2"]) / turn
    shapes = (signs[0] * stored.real + 1j * signs[1] * stored.imag) * turn
    return shapes.real, shapes.imag


def _frame_of(table: Table, column: int) -> Any:
    """The astropy frame of the column that is taken as RA; None for ICRS."""
    label = f"{table.names[column]} {table.units[column]}".lower()
    try:
        if own := _own_frame(table, column):
            if own != table.column_frames.get(name := table.names[column]):
                warn(
                    f"{table.source}: by its heading, {name} is {own['RADESYS'].lower()}. The "
                    "positions were converted to ICRS, so any mask must be equatorial too."
                )
            return sky_frame(own)
        # A heading such as RAJ2000 or RA1950 overrules what the table says of itself.
        if "2000" in label or "icrs" in label:
            return None
        return equatorial_frame({"EQUINOX": 1950} if "1950" in label else table.frame_cards)
    except InputError as error:
        raise table.source.error(str(error)) from None


def _own_frame(table: Table, column: int, usual: str | None = None) -> dict[str, Any]:
    """The cards of the frame that a longitude states for itself, unless that is the `usual` one."""
    name = table.names[column]
    bare = re.sub(r"(j?2000)?(deg)?$", "", simplified(name))
    cards = table.column_frames.get(name, {})
    for system, pattern in _FRAME_HEADINGS.items():
        # The column's own cards are kept if they agree, since they may add an equinox.
        if re.fullmatch(pattern, bare) and system[:3] not in str(cards.get("RADESYS")).upper():
            cards = {"RADESYS": system}
    return {} if str(cards.get("RADESYS")).upper() == usual else cards


def _is_missing(role: str, values: Array) -> Array:
    missing = ~(np.abs(values) < _HUGE)
    low, high = values.min(where=~missing, initial=0), values.max(where=~missing, initial=0)
    for sentinel in (*_SENTINELS, *_SENTINELS_BY_ROLE.get(role, ())):
        if not 1.001 * low <= sentinel <= 1.001 * high:
            continue
        hits = (values == sentinel) | (values == float(np.float32(sentinel)))
        if hits.any() and not _could_be_true(role, values, sentinel, int(hits.sum())):
            missing |= hits
    return missing


def _could_be_true(role: str, values: Array, sentinel: float, count: int) -> bool:
    """Whether other values are so common near a sentinel that `count` of it are no surprise."""
    if role not in (*_SPEEDS, *_POSITIONS, "ra", "l", "sgl"):
        return False
    others = values[(np.abs(values - sentinel) < abs(sentinel) / 2) & (values != sentinel)]
    others = others[np.abs(others - sentinel) > 1e-3]
    if not others.size:
        return False
    return count <= max(1, 3 * np.unique(others, return_counts=True)[1].max())


def _usual_unit(role: str) -> str | None:
    units = {"degrees": _ANGLES, "km/s": _SPEEDS, "Mpc/h": _POSITIONS}
    return next((unit for unit, roles in units.items() if role in roles), None)


def _from_pixel_list(table: Table, chosen: Mapping[str, int], values: dict[str, Array]) -> set[str]:
    """Turn pixels into angles, if the columns of a position have a WCS. Returns their roles."""
    for pair in (("ra", "dec"), ("l", "b")):
        if not set(pair) <= chosen.keys():
            continue
        columns = [chosen[role] for role in pair]
        # Columns that hold angles already may have a WCS too, as a hint for binning them.
        unit, heading = table.units[columns[0]], table.names[columns[0]]
        if quantities.radians_in(unit) or (not unit and simplified(heading) not in ("x", "y")):
            continue
        if (wcs := table.wcs_of(columns)) is not None:
            sky = wcs.pixel_to_world(*(values[role] - 1 for role in pair))
            angles = sky.transform_to("icrs" if pair[0] == "ra" else "galactic").spherical
            values.update(zip(pair, (angles.lon.deg, angles.lat.deg), strict=True))
            return set(pair)
    return set()


def _unit_factor(table: Table, role: str, column: int, h: float | None) -> float:
    unit = table.units[column]
    if not unit or column in table.sexagesimal or unit.upper() in _FRAMES_AS_UNITS:
        return 1.0
    if role in _ANGLES:
        radians = np.pi / 12 if unit.lower() in _HOURS else quantities.radians_in(unit)
        factor, wanted = radians and radians / (np.pi / 180), "an angle"
    elif role in _SPEEDS:
        factor, wanted = quantities.km_per_second_in(unit), "a speed"
    elif role in _POSITIONS:
        factor, wanted = quantities.megaparsecs_in(unit, h=h), "a length"
    else:
        sized = (quantities.km_per_second_in, quantities.radians_in, quantities.length_powers)
        factor = None if any(size(unit) for size in sized) else _SMALL_UNITS.get(unit, 1.0)
        wanted = "a pure number"
    if factor is None:
        raise table.source.error(
            f"column '{table.names[column]}' is in '{unit}', but '{role}' must be {wanted}. "
            "Correct the unit, or choose another column with --columns."
        )
    return factor


def _check_positions(
    table: Table, pair: tuple[str, str], chosen: Mapping[str, int], values: Mapping[str, Array]
) -> None:
    """Say so if two angles do not look as if they were in the unit that was assumed."""
    longitude, latitude = (values[role] for role in pair)
    column, both = chosen[pair[0]], "RA and Dec" if pair[0] == "ra" else " and ".join(pair)

    def declared(unit: str, roles: Sequence[str]) -> str:
        return "--columns " + ",".join(f"{x}={table.names[chosen[x]]}[{unit}]" for x in roles)

    if column in table.sexagesimal:
        if pair[0] == "ra" and quantities.radians_in(unit := table.units[column]):
            warn(f"{table.source}: RA is labelled {unit}, but 12:30:49 was read as hours.")
        return
    if table.units[column] or longitude.size < 10 or longitude.max() > 24:
        return
    if pair[0] == "ra" and longitude.min() >= 0:
        if not (table.has_header or np.any(longitude % 1) or np.any(latitude % 1)):
            raise table.source.error(
                "RA and Dec are whole numbers, like the first parts of sexagesimal positions. "
                "Join the parts with colons, or add a header that names each position once."
            )
        if np.ptp(latitude) > 2 * np.ptp(longitude) > 24:
            warn(
                f"{table.source}: RA was read in degrees, but looks like hours. Say which it is, "
                f"as in {declared('h', pair[:1])}."
            )
            return
    within = longitude.min() >= -np.pi and longitude.max() <= 2 * np.pi
    if within and longitude.max() > 3 and np.abs(latitude).max() <= np.pi / 2:
        warn(
            f"{table.source}: {both} were read in degrees, but look like radians. Say which they "
            f"are, as in {declared('rad', pair)}."
        )


def _check_range(table: Table, role: str, column: int, values: Array) -> None:
    if role == "cz" and values.any() and np.median(np.abs(values)) < _SLOWEST_CZ:
        raise table.source.error(
            f"column '{table.names[column]}' has a median of {np.median(values):.3g}, so it holds "
            f"redshifts and not c z in km/s. Say --columns redshift={table.names[column]}."
        )
    low, high = _RANGES.get(role, (-np.inf, np.inf))
    outside = (values < low - 1e-6 * abs(low)) | (values > high * (1 + 1e-6))
    if outside.any():
        hint = "If it is in km/s, its role is cz" if role == "redshift" else "Check its unit"
        raise table.source.error(
            f"column '{table.names[column]}' has {outside.sum()} values, such as "
            f"{values[outside][0]:g}, outside the range of '{role}', {low:g} to {high:g}. "
            f"{hint}; or correct those rows, or choose another column with --columns."
        )
