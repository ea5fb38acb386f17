"""The decorator that checks the order of a public callable's arguments, and removes their units."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Number
from typing import Any, TypeVar, cast

from refield.spaces.space import Space
from refield.support.errors import InputError
from refield.support.quantities import (
    Unit,
    has_unit,
    in_unit,
    length_factor,
    length_powers,
    units_of,
)

Subject = TypeVar("Subject", bound=Callable[..., Any])


@dataclass(frozen=True)
class Argument:
    """One argument of a call, with all that the conversion of its unit depends on."""

    value: Any
    #: How messages name it.
    what: str
    space: Space | None
    h: float | None


#: What the body of a function is to get for an argument.
Conversion = Callable[[Argument], Any]


def checked(**units: Unit | Conversion) -> Callable[[Subject], Subject]:
    """Check the calls of a function, a method or a class.

    Arguments that are out of order are refused; `_ROLES` tells them by their parameters' names.
    Each keyword names a parameter that may be an astropy quantity, and gives the unit in which the
    body takes it, or a `Conversion`.
    """

    def decorate(subject: Subject) -> Subject:
        if not inspect.isclass(subject):
            return cast(Subject, _wrapped(subject, subject.__qualname__, units))
        owner: Any = subject
        owner.__init__ = _wrapped(owner.__init__, owner.__name__, units)
        return owner

    return decorate


def on_space(given: Argument) -> Any:
    """A size in the unit of the call's space: radians, or Mpc/h."""
    assert given.space is not None
    return given.space.plain_size(given.value, given.what, h=given.h)


def wavenumber(given: Argument) -> Any:
    """A wavenumber in h/Mpc, or one on the sky in 1/rad."""
    if not has_unit(given.value):
        return given.value
    on_sky = any(unit.is_equivalent("1/rad") for unit in units_of(given.value))
    return in_unit(given.value, "1/rad" if on_sky else "h/Mpc", given.what, h=given.h)


def power(given: Argument) -> Any:
    """A spectrum's values: in a power of Mpc/h if their unit is one of length, else as they are."""
    unit = str(getattr(given.value, "unit", ""))
    if length_powers(unit) is None:
        return given.value
    return given.value.value * length_factor(unit, h=given.h)


def of_lengths(given: Argument) -> Any:
    """A space, which must not be known to lie on the sky."""
    if given.value.size_kind == "angle":
        raise InputError(f"{given.what} must have its size in Mpc/h, but that is an angle.")
    return given.value


def of_angles(given: Argument) -> Any:
    """A space, which must not be known to be a box of lengths."""
    if given.value.size_kind == "length":
        raise InputError(f"{given.what} must lie on the sky, but its size is a length.")
    return given.value


def _is_space(value: Any) -> bool:
    # Besides a `Space`, this admits the folded grids on which spectra are evaluated.
    return hasattr(value, "isotropic")


def _is_bands(value: Any) -> bool:
    return hasattr(value, "edges")  # `Bands` uses this module, which therefore cannot import it.


def _is_array(value: Any) -> bool:
    listed = isinstance(value, Iterable) and not isinstance(value, Mapping)
    return listed or isinstance(value, Number) or hasattr(value, "__array__")


def _is_spectrum(value: Any) -> bool:
    return not (_is_space(value) or _is_bands(value))


def _is_spins(value: Any) -> bool:
    return isinstance(value, Mapping) and all(isinstance(x, Number) for x in value.values())


_ARRAYS = "data estimate truth counts shear field delta values positions kernel separations"
#: By the name of a positional parameter: what it must be, in words and as a test.
_ROLES: dict[str, tuple[str, Callable[[Any], bool]]] = {
    "space": ("a Grid, a Sphere or a PlateCarree", _is_space),
    "grid": ("a Grid", _is_space),
    "bands": ("a Bands", _is_bands),
    "spectrum": ("a function, a table or an array", _is_spectrum),
    "spectra": ("a dictionary of spectra", _is_spectrum),
    "channels": ("a list of Channels", _is_array),
    "fields": ("a dictionary of spins", _is_spins),
    "radius": ("a number or an array", _is_array),
} | dict.fromkeys(_ARRAYS.split(), ("an array", _is_array))


def _wrapped(
    function: Callable[..., Any], title: str, units: dict[str, Unit | Conversion]
) -> Callable[..., Any]:
    parameters = inspect.signature(function).parameters
    if unknown := units.keys() - parameters.keys():
        raise TypeError(f"{title} has no parameter {', '.join(unknown)}.")
    places = [name for name, each in parameters.items() if each.kind is each.POSITIONAL_OR_KEYWORD]
    required = [name for name in places if parameters[name].default is inspect.Parameter.empty]
    listed = [name for name in places if name in required or name in _ROLES]
    usage = f"{title}({', '.join(name for name in listed if name not in ('self', 'cls'))})"
    # A missing space is the clearest sign of a wrong order, so it is looked for first.
    roles = [name for name in _ROLES if name in places]

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        given = dict(zip(places, args, strict=False)) | keywords
        for name in roles:
            wanted, suits = _ROLES[name]
            if name in given and not suits(given[name]):
                raise InputError(
                    f"{title}: `{name}` must be {wanted}, but got {_described(given[name])}. "
                    f"The order of the arguments is {usage}."
                )
        space = given.get("space", given.get("grid"))
        positional = list(args)
        for name, unit in units.items():
            if given.get(name) is None:
                continue
            argument = Argument(given[name], f"{title}: `{name}`", space, given.get("little_h"))
            if callable(unit):
                value = unit(argument)
            else:
                value = in_unit(argument.value, unit, argument.what, h=argument.h)
            if name in keywords:
                keywords[name] = value
            else:
                positional[places.index(name)] = value
        return function(*positional, **keywords)

    return call


def _described(value: Any) -> str:
    if hasattr(value, "__array__") and hasattr(value, "shape"):
        return f"an array of shape {value.shape}"
    if callable(value):
        return "a function"
    return f"an object of type {type(value).__name__}"
