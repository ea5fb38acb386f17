"""Models of the spectra behind band powers: the given ones rescaled, CAMB's, or a user's."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from refield.estimators.bandpowers.layout import shell_means
from refield.estimators.bandpowers.result import BandPowers
from refield.spaces.space import Space
from refield.spectra.matrix import pair_name
from refield.spectra.shear import shear_gain_at
from refield.spectra.theory import Theory
from refield.support.arrays import Array, divide_or_zero
from refield.support.errors import InputError, suggest

# Differences are taken over this share of a value, which lifts them above CAMB's noise.
_STEP = 0.01
# These parameters may be 0, or have little effect, and so have steps of their own.
_STEPS = {"amplitude": 0.01, "tilt": 0.005, "r": 0.01, "w": 0.03, "neutrino_mass": 0.02}
_STEPS |= {"optical_depth": 0.003}


class Model(ABC):
    """The spectra in each shell of some band powers, as a function of parameters."""

    #: The parameters, with the values at which a fit starts or a forecast is made.
    start: dict[str, float]
    #: Whether it gives each spectrum.
    modelled: Array
    pivot: float | None = None

    def __init__(self, result: BandPowers) -> None:
        assert result.basis is not None and result.space is not None
        self._basis, self._bands, self._shell_k = result.basis, result.bands, result.window_k
        self._space: Space = result.space
        names = self._basis.names
        self._spectra = [pair_name(names[f], names[g]) for f, g in self._basis.pairs]

    @abstractmethod
    def spectra(self, values: Mapping[str, float]) -> Array:
        """The power, as [spectrum, shell]."""

    @abstractmethod
    def step(self, name: str, value: float) -> float:
        """The change of a parameter over which its derivatives are taken."""

    @property
    def used(self) -> tuple[str, ...]:
        """The names of the spectra that it gives."""
        return tuple(np.array(self._spectra)[self.modelled].tolist())

    @cached_property
    def _shells(self) -> tuple[Array, Any]:
        return shell_means(self._space, self._bands)


class ScaledModel(Model):
    """The given spectra, or a `theory`'s, times amplitude (k / pivot)^tilt.

    With `of_convergence`, the given spectra are the convergence's, and the maps are of shear.
    """

    def __init__(
        self,
        result: BandPowers,
        names: Sequence[str],
        *,
        theory: Theory | None = None,
        pivot: float | None = None,
        of_convergence: bool = False,
    ) -> None:
        super().__init__(result)
        self._theory, self._given = theory, self._basis.given
        if of_convergence and self._space.curved:
            self._given = self._given * shear_gain_at(self._shell_k) ** 2
        usual = {"amplitude": 1.0, "tilt": 0.0}
        self.start = {x: theory.value(x) if theory and x not in usual else usual[x] for x in names}
        if "tilt" in names:
            self.pivot = pivot or self._middle()
        self.modelled = np.asarray(self.spectra(self.start).any(axis=1))

    def spectra(self, values: Mapping[str, float]) -> Array:
        changes = {name: x for name, x in values.items() if name not in ("amplitude", "tilt")}
        power = self._of_theory(self._theory, changes) if self._theory else self._given
        # The mean of a map has the power of its longest waves.
        k = np.maximum(self._shell_k, self._shell_k[self._shell_k > 0].min())
        tilt = (k / self.pivot) ** values["tilt"] if self.pivot else 1.0
        return values.get("amplitude", 1.0) * tilt * power

    def step(self, name: str, value: float) -> float:
        return _STEPS.get(name) or _STEP * abs(value)

    def _middle(self) -> float:
        """The geometric mean of k over the modes in the bands, to three digits.

        Without noise, the amplitude there is independent of the tilt.
        """
        space = self._space
        counts = space.mode_counts * (self._bands.index(space) >= 0) * (space.wavenumbers > 0)
        logarithms = np.log(space.wavenumbers[counts > 0])
        return float(f"{np.exp(np.average(logarithms, weights=counts[counts > 0])):.3g}")

    def _of_theory(self, theory: Theory, changes: Mapping[str, float]) -> Array:
        (k, means), pairs = self._shells, self._basis.pairs
        low, high = theory.reach(k[-1], self._bands.edges[-1])
        matrix = theory.matrix(changes, np.clip(k, max(low, k[k > 0][0]), high), high)
        power = np.array([means @ matrix[pair] for pair in pairs])
        # Beyond the theory's end lie only guard bands, which keep the shape that was given.
        inside = means @ (k > high) == 0
        last = np.flatnonzero(inside)[-1]
        ratios = divide_or_zero(power[:, last], self._given[:, last])[: len(matrix)].clip(0)
        factors = np.array([np.sqrt(ratios[f] * ratios[g]) for f, g in pairs])
        return np.where(inside, power, factors[:, None] * self._given)


class OwnModel(Model):
    """A user's ``function(k, **parameters)``, or one of the parameters alone.

    It returns a spectrum, a pair for E and B, or a dictionary of spectra by name. Each is an array
    over k, or a function of k. `signs` take each component from the sky to a mirrored map.
    """

    def __init__(
        self,
        result: BandPowers,
        function: Callable[..., Any],
        start: Mapping[str, float] | Sequence[float] | None,
        steps: Mapping[str, float],
        signs: Mapping[str, float],
    ) -> None:
        super().__init__(result)
        self._function, self._steps = function, steps
        self.start, self._takes_k = _arguments_of(function, start)
        for name, step in steps.items():
            if name not in self.start or not step > 0:
                known = suggest(name, self.start)
                raise InputError(f"A step needs a parameter, and a size above 0. {known}")
        own = [signs.get(name, 1.0) for name in self._basis.names]
        self._signs = np.array([own[f] * own[g] for f, g in self._basis.pairs])
        self.modelled = np.isin(np.arange(len(self._spectra)), list(self._evaluated(self.start)))

    def spectra(self, values: Mapping[str, float]) -> Array:
        power, means = np.zeros(self._basis.given.shape), self._shells[1]
        for row, values_at_k in self._evaluated(values).items():
            power[row] = self._signs[row] * (means @ values_at_k)
        return power

    def step(self, name: str, value: float) -> float:
        return self._steps.get(name) or _STEP * max(abs(value), abs(self.start[name]) or 1.0)

    def _evaluated(self, values: Mapping[str, float]) -> dict[int, Array]:
        """The power at each distinct k, by the number of the spectrum."""
        k, found = self._shells[0], {}
        with np.errstate(all="ignore"):
            returned = (
                self._function(k.copy(), **values) if self._takes_k else self._function(**values)
            )
            for row, spectrum in self._by_row(returned).items():
                power = np.array(spectrum(k.copy()) if callable(spectrum) else spectrum, float)
                if power.shape not in ((), k.shape):
                    raise InputError(
                        f"The model's {self._spectra[row]} has the shape {power.shape}. Give a "
                        f"value for each of the {k.size} k or l that it gets, or a function of k."
                    )
                found[row] = self._with_lowest_modes(power * np.ones(k.shape))
        return found

    def _with_lowest_modes(self, power: Array) -> Array:
        """As for any spectrum, the mean, and a sphere's dipole, need not be defined."""
        if self._space.curved:
            power[:2] = np.where(np.isfinite(power[:2]), power[:2], 0.0)
        elif not (np.isfinite(power[0]) and power[0]):
            power[0] = power[1]
        return power

    def _by_row(self, returned: Any) -> dict[int, Any]:
        names, spectra = self._basis.names, self._spectra
        paired = isinstance(returned, tuple | list) or np.ndim(returned) == 2
        if not isinstance(returned, Mapping):
            if names != ["E", "B"] and len(names) > 1:
                raise InputError(f"The model must return a dictionary of {', '.join(spectra)}.")
            if paired and len(returned) == len(names) == 2:
                return dict(enumerate(returned))
            return {0: returned}
        rows: dict[Any, int] = {}
        for row, (f, g) in enumerate(self._basis.pairs):
            # A field of spin 2 stands for its E.
            for a in {names[f], names[f].removesuffix("_E")}:
                for b in {names[g], names[g].removesuffix("_E")}:
                    keys = [(a, b), (b, a), pair_name(a, b), pair_name(b, a)]
                    rows |= dict.fromkeys([*keys, a] if f == g else keys, row)
        for key in returned.keys() - rows.keys():
            raise InputError(f"There are no band powers of {key}. {suggest(str(key), spectra)}")
        if not returned:
            raise InputError(f"The model returns no spectrum. Give any of {', '.join(spectra)}.")
        return {rows[key]: spectrum for key, spectrum in returned.items()}


def _arguments_of(
    function: Callable[..., Any], start: Mapping[str, float] | Sequence[float] | None
) -> tuple[dict[str, float], bool]:
    """The start of each parameter by its name, and whether the function takes k before them."""
    signature = inspect.signature(function)
    named = [
        x for x in signature.parameters.values() if x.kind not in (x.VAR_KEYWORD, x.VAR_POSITIONAL)
    ]
    try:
        if isinstance(start, Mapping):
            values = {name: float(x) for name, x in start.items()}
        else:
            numbers = np.atleast_1d(np.array(start, float)).tolist()
            skipped = len(named) > len(numbers)
            values = dict(
                zip([x.name for x in named[skipped:]][: len(numbers)], numbers, strict=True)
            )
        if not values or not np.isfinite(list(values.values())).all():
            raise ValueError("each needs a finite value")
        first = named[0] if named else None
        takes_k = bool(first and first.name not in values and first.default is first.empty)
        signature.bind(*([None] if takes_k else []), **values)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The model does not take the parameters {start} ({error}). Write it as "
            "model(k, a, b), and give their first values as {'a': 1, 'b': 0}."
        ) from None
    return values, takes_k
