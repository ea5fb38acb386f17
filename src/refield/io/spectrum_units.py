"""The units of a spectrum table."""

import re

from refield.io.tables.table import Table
from refield.support import quantities
from refield.support.arrays import Array
from refield.support.errors import warn

#: The temperature of the CMB (Fixsen 2009).
CMB_MICROKELVIN = 2.7255e6
_LEAST_MICROKELVIN_SQUARED = 1e-8


def cmb_unit(
    table: Table, origin: str, column: int, power: Array, given: str | None
) -> tuple[str | None, float]:
    """The field's unit in a table of CAMB or CLASS, and the factor that brings the power to it."""
    name = table.names[column]
    if name.upper() not in ("TT", "EE", "BB", "TE"):
        if origin == "CAMB":
            raise table.source.error(f"'{name}' is not the D_l of a map. Choose TT, EE, BB or PP.")
        return given, 1.0
    if "dimensionless" in table.comments:
        if given:
            raise table.source.error("its header says it has no unit. Leave out --spectrum-unit.")
        return "uK", CMB_MICROKELVIN**2
    if not given and 0 < power.max() < _LEAST_MICROKELVIN_SQUARED:
        warn(f"{table.source} is too small for uK^2, and was read as (dT / T)^2 (--spectrum-unit).")
        return "uK", CMB_MICROKELVIN**2
    return given or "uK", 1.0


def power_unit(table: Table, column: int, given: str | None) -> tuple[str | None, str | None]:
    """The unit of the field and that of length, from `given` or else from the heading."""
    stated = _split_power_unit(table.units[column])
    if given is None:
        return stated
    wanted = _split_power_unit(given)
    if any(ours and theirs and ours != theirs for ours, theirs in zip(wanted, stated, strict=True)):
        warn(f"{table.source}: {given} was used, though the header says {table.units[column]}.")
    return wanted[0] or stated[0], wanted[1] or stated[1]


def _split_power_unit(unit: str) -> tuple[str | None, str | None]:
    """The unit of the field and that of length in, for example, ``mK^2 (Mpc/h)^3``."""
    unit = unit.strip()
    if unit.lower() in ("", "^2", "1", "unknown", "unknown^2", "dimensionless"):
        return None, None
    if quantities.length_powers(unit):
        return None, unit
    field, _, rest = unit.partition(" ")
    if not quantities.length_powers(rest):
        field, rest = unit, ""
    field = re.sub(r"(\^|\*\*)?[2²](?=(_?CMB)?$)", "", field, flags=re.IGNORECASE)
    return re.sub(r"^\((.*)\)$", r"\1", field), rest or None


def to_h_units(
    table: Table, k_unit: str, length_unit: str | None, h: float | None, dimensions: int
) -> tuple[float, float, int | None]:
    """The factors on k and on P, and the power of length in P if any unit is stated."""
    if not k_unit and not length_unit:
        return 1.0, 1.0, None
    if k_unit and quantities.length_powers(k_unit) not in ((-1, 0), (-1, 1)):
        raise table.source.error(f"k is in '{k_unit}', but must be in a unit like h/Mpc or 1/Mpc.")
    if not length_unit:
        k_factor = quantities.length_factor(k_unit, h=h)
        return k_factor, k_factor**-dimensions, dimensions
    stated, _ = quantities.length_powers(length_unit) or (0, 0)
    if stated < 1:
        raise table.source.error(f"P is in '{length_unit}', but must be in a unit like (Mpc/h)^3.")
    factor = quantities.length_factor(length_unit, h=h)
    k_factor = quantities.length_factor(k_unit, h=h) if k_unit else factor ** (-1 / stated)
    return k_factor, factor, stated
