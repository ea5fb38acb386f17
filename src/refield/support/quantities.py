"""Numbers with units, as users write them: ``0.29arcmin``, ``500Mpc/h``, ``5uK``.

They may also be astropy quantities. Those are asked about their own units, so that astropy is not
imported for users who have none.
"""

import math
import re
import unicodedata
from dataclasses import dataclass
from typing import Any, Literal

from refield.support import ledger
from refield.support.errors import InputError

#: Planck 2018's, which stands in when lengths come without h and none is given.
DEFAULT_H = 0.6736
#: Planck 2018's too.
OMEGA_MATTER = 0.3152

_QUANTITY = re.compile(r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?)\s*(.*?)\s*")
_RADIANS = {
    name: size
    for size, names in {
        1.0: "rad radian radians",
        math.pi / 180: "deg degree degrees d °",
        math.pi / 10800: "arcmin arcmins arcminute arcminutes amin ' \u2032",
        math.pi / 648000: "arcsec arcsecs arcsecond arcseconds asec \" '' \u2032\u2032",
        math.pi / 648e6: "mas",
    }.items()
    for name in names.split()
}
_MEGAPARSECS = {"pc": 1e-6, "kpc": 1e-3, "mpc": 1.0, "gpc": 1e3}
_KM_PER_SECOND = {"km/s": 1.0, "kms-1": 1.0, "km/sec": 1.0, "kms": 1.0, "m/s": 1e-3, "ms-1": 1e-3}
_KELVINS = {"k": 1.0, "mk": 1e-3, "uk": 1e-6, "muk": 1e-6, "microk": 1e-6, "nk": 1e-9}

SizeKind = Literal["angle", "length", "plain"]
#: The units in which functions take their arguments, and what each is a unit of.
Unit = Literal[
    "rad", "deg", "1/rad", "Mpc/h", "h/Mpc", "km/s", "km2/s2", "km/(s Mpc)", "km/s per Mpc/h", "pix"
]
_MEASURES: dict[Unit, str] = {
    "rad": "an angle",
    "deg": "an angle",
    "1/rad": "an inverse angle",
    "Mpc/h": "a length",
    "h/Mpc": "an inverse length",
    "km/s": "a speed",
    "km2/s2": "a squared speed",
    "km/(s Mpc)": "a speed per length",
    "km/s per Mpc/h": "a speed per length",
    "pix": "a number of pixels",
}
# For those with h: the same unit without it, and the power of h that converts from that.
_WITHOUT_H: dict[Unit, tuple[str, int]] = {
    "Mpc/h": ("Mpc", 1),
    "h/Mpc": ("1/Mpc", -1),
    "km/s per Mpc/h": ("km/(s Mpc)", -1),
}


@dataclass(frozen=True)
class Size:
    """An angle in radians, a length in Mpc/h, or a number that came without a unit."""

    value: float
    kind: SizeKind


def split_quantity(text: str) -> tuple[float, str] | None:
    """The number and its unit, which may be empty; None if `text` starts with no number."""
    match = _QUANTITY.fullmatch(text)
    return (float(match[1].lower().replace("d", "e")), match[2]) if match else None


def parse_size(text: str, what: str, *, h: float | None = None) -> Size:
    """An angle or a length that is not negative. `what` names the option in messages."""
    value, unit = _split(text, what)
    if value < 0:
        raise InputError(f"{what} {text}: a size cannot be negative.")
    if not unit:
        return Size(value, "plain")
    if (factor := radians_in(unit)) is not None:
        return Size(value * factor, "angle")
    if (factor := megaparsecs_in(unit, h=h)) is not None:
        return Size(value * factor, "length")
    raise InputError(
        f"{what} {text}: unknown unit '{unit}'. Use arcsec, arcmin, deg, rad, or pc to Gpc with "
        "or without /h, and a point for decimals."
    )


def parse_angle(text: str, what: str) -> float:
    """An angle in radians. It must come with its unit."""
    size = parse_size(text, what)
    if size.kind != "angle" and size.value != 0:
        raise InputError(f"{what} {text}: give an angle with its unit, such as 5arcmin or 1deg.")
    return size.value


def parse_length(text: str, what: str, *, h: float | None = None) -> float:
    """A length in Mpc/h, which is also the unit of a bare number."""
    size = parse_size(text, what, h=h)
    if size.kind == "angle":
        raise InputError(f"{what} {text}: give a length, such as 500Mpc/h, not an angle.")
    return size.value


def parse_speed(text: str, what: str) -> float:
    """A speed in km/s, which is also the unit of a bare number."""
    value, unit = _split(text, what)
    factor = km_per_second_in(unit or "km/s")
    if factor is None:
        raise InputError(f"{what} {text}: give a speed, such as 300km/s.")
    return value * factor


def radians_in(unit: str) -> float | None:
    """The size of an angular unit; None for any other."""
    return _RADIANS.get(_compact(unit))


def km_per_second_in(unit: str) -> float | None:
    """The size of a unit of speed; None for any other."""
    return _KM_PER_SECOND.get(_compact(unit))


def megaparsecs_in(unit: str, *, h: float | None = None) -> float | None:
    """The size of a unit of length in Mpc/h; None for any other."""
    powers = length_powers(unit)
    return length_factor(unit, h=h) if powers in ((1, 0), (1, -1)) else None


def length_powers(unit: str) -> tuple[int, int] | None:
    """The powers of length and of h in a unit such as ``h/Mpc`` or ``(Mpc/h)^3``."""
    parsed = _parse_length_unit(unit)
    return parsed[1:] if parsed else None


def length_factor(unit: str, *, h: float | None = None) -> float:
    """What turns a value in a unit that `length_powers` knows into that power of Mpc/h."""
    scale, length_power, h_power = _parse_length_unit(unit) or (math.nan, 0, 0)
    missing = length_power + h_power
    return scale * (little_h(h) ** missing if missing else 1.0)


def little_h(h: float | None) -> float:
    """The given h, or the default with a warning."""
    if h is None:
        warning = f"Lengths without h were converted to Mpc/h with h = {DEFAULT_H}; see --little-h."
        ledger.assumed(ledger.OPTIONS, "h", f"{DEFAULT_H}, that of Planck 2018", warning=warning)
        return DEFAULT_H
    if not 0.2 <= h <= 2:
        raise InputError(f"h is H0 / (100 km/s/Mpc), such as 0.7; it cannot be {h:g}.")
    return h


def unit_factor(given: str, wanted: str) -> float:
    """What turns a map's values from one unit into another, such as from mK into uK."""
    if given.strip() == wanted.strip():
        return 1.0
    first, second = kelvins_in(given), kelvins_in(wanted)
    if first and second:
        return first / second
    from astropy import units

    try:
        return float(units.Unit(given).to(units.Unit(wanted)))
    except (ValueError, TypeError):
        raise InputError(f"The unit '{given}' cannot be converted to '{wanted}'.") from None


def kelvins_in(unit: str) -> float | None:
    """The size of a thermodynamic temperature unit (``uK``, ``K_CMB``); None for any other."""
    name = re.sub(r"[_,]?(cmb|thermodynamic|thermo)$", "", _compact(unit))
    return _KELVINS.get(name.replace("kelvin", "k").replace("milli", "m"))


def units_of(value: Any) -> list[Any]:
    """The astropy unit of a quantity or a table's column, or those of a list of them."""
    if isinstance(value, list | tuple):
        return [unit for each in value for unit in units_of(each)]
    unit = getattr(value, "unit", None)
    return [unit] if hasattr(unit, "is_equivalent") else []


def has_unit(value: Any) -> bool:
    """Whether it is an astropy quantity, or a list that holds one."""
    return bool(units_of(value))


def in_unit(value: Any, unit: Unit, what: str, *, h: float | None = None) -> Any:
    """A quantity, or a list of them, as plain numbers in `unit`. Anything else is left as it is."""
    if not has_unit(value):
        return value
    if isinstance(value, list | tuple):
        converted = [in_unit(each, unit, what, h=h) for each in value]
        return tuple(converted) if isinstance(value, tuple) else converted
    if _is_dimensionless(value.unit):
        return _scaled(value, value.unit.to(""))
    if (found := _conversion(value.unit, unit)) is None:
        raise InputError(f"{what} must be {_MEASURES[unit]}, but its unit is {value.unit}.")
    factor, h_power = found
    return _scaled(value, factor * little_h(h) ** h_power if h_power else factor)


def size_kind(value: Any, what: str) -> SizeKind | None:
    """Whether a quantity, or a list of them, is an angle or a length; None if it has no unit."""
    unit = next((each for each in units_of(value) if not _is_dimensionless(each)), None)
    if unit is None:
        return None
    if _conversion(unit, "rad"):
        return "angle"
    if _conversion(unit, "Mpc/h"):
        return "length"
    raise InputError(f"{what} must be a length or an angle, but its unit is {unit}.")


def plain_size(value: Any, what: str, *, h: float | None = None) -> Any:
    """An angle in radians, or a length in Mpc/h. Anything without a unit is left as it is."""
    return in_unit(value, "rad" if size_kind(value, what) == "angle" else "Mpc/h", what, h=h)


def in_unit_of(value: Any, unit: Any, what: str) -> Any:
    """Points as plain numbers in the astropy `unit` of some positions, which may have had none."""
    if not has_unit(value):
        return value
    if isinstance(value, list | tuple):
        return [in_unit_of(each, unit, what) for each in value]
    if not value.unit.is_equivalent(unit or ""):
        theirs = f"are in {unit}" if unit else "have no unit"
        raise InputError(f"{what} are in {value.unit}, but the positions {theirs}.")
    return _scaled(value, value.unit.to(unit or ""))


def as_text(value: Any) -> Any:
    """A quantity, or several, as a flag would give them. Anything else is left as it is."""
    if not has_unit(value):
        return value
    if isinstance(value, list | tuple) or value.ndim:
        return ",".join(str(as_text(each)) for each in value)
    # A length keeps or lacks its h, since the observation may have an h of its own.
    text = str(value.unit)
    if not (radians_in(text) or length_powers(text) or km_per_second_in(text)):
        known = (unit for unit in ("deg", "Mpc", "km/s") if value.unit.is_equivalent(unit))
        value = value.to(next(known, value.unit))
    elif value.unit.is_equivalent("s"):  # To astropy, d is a day and not a degree.
        value = value.to("s")
    return f"{float(value.value)}{value.unit}"


def _conversion(given: Any, wanted: Unit) -> tuple[float, int] | None:
    """The factor and the power of h that turn an astropy unit into `wanted`; None if none do."""
    text = str(given)
    target, h_power = _WITHOUT_H.get(wanted, (wanted, 0))
    # These are read from their text, since astropy takes the h of a column's "Mpc/h" for hours.
    if parsed := _parse_length_unit(text):
        scale, length_power, given_h = parsed
        suits = wanted in ("Mpc/h", "h/Mpc") and length_power == h_power
        return (scale, h_power + given_h) if suits and given_h in (0, -h_power) else None
    if type(given).__name__ == "UnrecognizedUnit":  # A column's, such as "degrees".
        for size_of in (radians_in, km_per_second_in):
            if (have := size_of(text)) and (want := size_of(wanted)):
                return have / want, 0
        return None
    for base, power in zip(given.bases, given.powers, strict=True):
        if base.name == "littleh" and power == -h_power:
            given, h_power = given / base**power, 0
    return (given.to(target), h_power) if given.is_equivalent(target) else None


def _is_dimensionless(unit: Any) -> bool:
    return bool(unit.is_equivalent(""))


def _scaled(quantity: Any, factor: float) -> Any:
    numbers = quantity.value * factor
    return numbers if quantity.ndim else float(numbers)


def _split(text: str, what: str) -> tuple[float, str]:
    parts = split_quantity(text)
    if parts is None or not math.isfinite(parts[0]):
        raise InputError(f"{what} {text}: give a number, followed by its unit.")
    return parts


def _compact(unit: str) -> str:
    plain = unicodedata.normalize("NFKC", unit).lower().replace("\u03bc", "u")
    return re.sub(r"[\s^*.{}$\\]", "", plain.replace("\u2212", "-"))


def _parse_length_unit(unit: str) -> tuple[float, int, int] | None:
    text, outer = _compact(unit).replace("littleh", "h"), 1
    text = re.sub(r"(?<![a-z])c(?=[kmg]pc)", "", text)  # All lengths are comoving, as cMpc says.
    if match := re.fullmatch(r"[(\[](.+)[)\]](-?\d)?", text):
        text, outer = match[1], int(match[2] or 1)
    factor = r"(/?)([kmg]?pc|h)(-?\d)?"
    if not re.fullmatch(rf"1?({factor})+", text) or "pc" not in text:
        return None
    scale, powers = 1.0, {True: 0, False: 0}
    for slash, name, exponent in re.findall(factor, text):
        power = outer * int(exponent or 1) * (-1 if slash else 1)
        scale *= _MEGAPARSECS.get(name, 1.0) ** power
        powers[name == "h"] += power
    return scale, powers[False], powers[True]
