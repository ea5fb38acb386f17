"""The auto and cross spectra of several fields."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from refield.spaces.fields import diagonal_matrix, matrix_diagonal, without_negative_power
from refield.spaces.space import Space, evaluated
from refield.spectra.evaluate import Spectra, Spectrum, component_power, end_of, mode_values
from refield.support.arrays import Array, ArrayFunction, divide_or_zero
from refield.support.errors import InputError, suggest
from refield.support.objects import PublicObject

#: The field whose components are called E and B.
POLARISATION = "P"
# Tables are rounded, and those of different codes are combined.
_EXCESS_CORRELATION = 0.02


@dataclass(frozen=True)
class CrossTable(PublicObject):
    """A cross spectrum, of either sign. Between its rows the correlation coefficient is linear."""

    k: Array
    power: Array

    def __call__(self, k: Array | float) -> Array:
        """The power at `k`: linear between the rows, and 0 beyond them."""
        return np.asarray(np.interp(k, self.k, self.power, left=0.0, right=0.0))

    def scaled(self, factor: float) -> "CrossTable":
        """The same table with its power multiplied by `factor`."""
        return CrossTable(self.k, factor * self.power)


#: By a pair of components, as ``("g", "shear_E")`` or ``"TE"``; an auto spectrum by one name too.
NamedSpectra = Mapping[str | tuple[str, str], Spectrum | CrossTable]


def component_names(field: str, spin: int) -> list[str]:
    """The names of a field's modes: its own, or those of its E and B."""
    prefix = "" if field == POLARISATION else f"{field}_"
    return [prefix + "E", prefix + "B"] if spin else [field]


def map_names(field: str, spin: int) -> list[str]:
    """The names of a field's maps: its own, or those of its Q and U."""
    names = component_names(field, spin)
    return [names[0][:-1] + letter for letter in "QU"] if spin else names


def pair_name(first: str, second: str) -> str:
    """The name of a spectrum: ``TE``, or ``galaxies_x_shear_E``."""
    return first + second if len(first + second) == 2 else f"{first}_x_{second}"


def all_pairs(count: int) -> list[tuple[int, int]]:
    """The auto spectra and then the cross spectra: TT EE BB TE TB EB."""
    return [(n, n) for n in range(count)] + list(combinations(range(count), 2))


class SpectrumMatrix:
    """The spectra among `fields`, a spin for each name. Those that are not given are 0."""

    def __init__(self, fields: Mapping[str, int], spectra: NamedSpectra) -> None:
        self.fields = dict(fields)
        self.names = [each for item in fields.items() for each in component_names(*item)]
        if len(set(self.names)) < len(self.names):
            raise InputError(f"The components {', '.join(self.names)} need different names.")
        #: The first component of each field.
        self.first = {
            name: self.names.index(component_names(name, spin)[0]) for name, spin in fields.items()
        }
        #: Whether each component is a B, which changes its sign in a mirror.
        self.odd = np.array([n not in self.first.values() for n in range(len(self.names))])
        self._index = self.first | {name: n for n, name in enumerate(self.names)}
        self._entries = {self._pair(key): values for key, values in spectra.items()}
        if len(self._entries) < len(spectra):
            raise InputError("A spectrum is given twice, by different names.")
        for name, n in self.first.items():
            if not {(n, n), (n + fields[name] // 2,) * 2} & self._entries.keys():
                raise InputError(f"The field {name} has no spectrum.")

    @classmethod
    def of_one(cls, spin: int, spectrum: Spectra) -> "SpectrumMatrix":
        """The matrix of a lone field, from a spectrum as `wiener_filter` takes it."""
        field = POLARISATION if spin else "T"
        paired = isinstance(spectrum, tuple) or (
            spin and getattr(spectrum, "shape", ())[:1] == (2,)
        )
        parts: Any = tuple(spectrum) if paired else (spectrum,)  # type: ignore[arg-type]
        if paired and (not spin or len(parts) != 2):
            raise InputError("A tuple of spectra must be a pair (E, B), on a space of spin 2.")
        return cls({field: spin}, dict(zip(component_names(field, spin), parts, strict=False)))

    @property
    def autos(self) -> tuple[Spectrum, ...]:
        """The spectrum of each component."""
        return tuple(self._entries.get((n, n), 0.0) for n in range(len(self.names)))

    @property
    def end(self) -> float:
        """The k or l at which the first auto spectrum ends."""
        return min(map(end_of, self.autos))

    @property
    def is_crossed(self) -> bool:
        """Whether any cross spectrum is given."""
        return any(first != second for first, second in self._entries)

    def on(self, space: Space, condense: ArrayFunction | None = None) -> Array:
        """The matrix for the modes of a space, as [component, component, condensed mode].

        `condense` replaces the space's own.
        """
        condense, autos = condense or space.condense, []
        for name, spin in self.fields.items():
            for spectrum in self.autos[self.first[name] :][: 1 + spin // 2]:
                autos.append(condense(component_power(space.with_spin(spin), spectrum)))
        stacked = np.array(autos) if len(autos) > 1 else autos[0][None]
        if not self.is_crossed:
            return diagonal_matrix(stacked)

        def cross(values: Spectrum) -> Array:
            return condense(mode_values(space, values, "cross spectrum"))

        return self._filled(stacked, condense(space.wavenumbers), cross)

    def at(self, k: Array) -> Array:
        """The matrix at these wavenumbers, which are above 0. It is 0 past a table's end."""
        autos = np.array([_at(each, k) * (k <= end_of(each)) for each in self.autos])
        return self._filled(autos, k, lambda values: _at(values, k))

    def _filled(self, autos: Array, k: Array, evaluate: Callable[[Spectrum], Array]) -> Array:
        count, scale = len(autos), np.sqrt(autos)
        correlation = np.zeros((count, *autos.shape))
        for (i, j), values in self._entries.items():
            if i == j:
                continue
            if isinstance(values, CrossTable):
                units = np.sqrt(_at(self.autos[i], values.k) * _at(self.autos[j], values.k))
                found = np.interp(k, values.k, divide_or_zero(values.power, units))
            else:
                found = np.nan_to_num(divide_or_zero(evaluate(values), scale[i] * scale[j]))
            correlation[i, j] = correlation[j, i] = found
        matrix_diagonal(correlation)[:] = 1.0
        if self.is_crossed:
            possible = without_negative_power(correlation, np.ones_like(scale))
            excess = np.abs(possible - correlation).max(axis=(0, 1))
            if excess.max() > _EXCESS_CORRELATION:
                raise InputError(
                    f"At k or l = {k.flat[excess.argmax()]:g} the cross spectra are larger than "
                    "the auto spectra allow. Check their units and their kind."
                )
            correlation = possible
        return correlation * scale * scale[:, None]

    def _pair(self, key: str | tuple[str, str]) -> tuple[int, int]:
        names = (key, key) if key in self._index else tuple(key)
        if isinstance(key, str) and key not in self._index and "_x_" in key:
            names = tuple(key.split("_x_"))
        if len(names) != 2 or not all(name in self._index for name in names):
            known = [pair_name(self.names[i], self.names[j]) for i, j in all_pairs(len(self.names))]
            raise InputError(f"These fields have no spectrum {key}. {suggest(str(key), known)}")
        first, second = sorted(self._index[str(name)] for name in names)
        return first, second


def _at(spectrum: Spectrum, k: Array) -> Array:
    if callable(spectrum):
        return evaluated(spectrum, k)
    if np.ndim(spectrum) > 1:
        raise InputError("The pixel window needs a spectrum as a function of k, or for each l.")
    values = np.atleast_1d(spectrum)
    return np.interp(k, np.arange(values.size), values)
