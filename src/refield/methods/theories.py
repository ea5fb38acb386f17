"""From the names of parameters, and what is known of some maps, to a model of their spectra."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from refield.estimators.bandpowers.result import BandPowers
from refield.estimators.parameters.models import ScaledModel
from refield.observations.sky import Sky
from refield.spaces.bands import Bands
from refield.spaces.grid import Grid
from refield.spaces.space import Space
from refield.spectra.cosmology import Cosmology, Origin, Redshifts
from refield.spectra.matrix import SpectrumMatrix
from refield.spectra.theory import COSMOLOGICAL_PARAMETERS, Theory, changed
from refield.support.arrays import Array
from refield.support.errors import InputError, suggest, warn
from refield.support.quantities import kelvins_in

PARAMETERS = ("amplitude", "tilt", *COSMOLOGICAL_PARAMETERS)
THEORIES = ("cmb", "convergence", "matter", "linear-matter")
_ALIASES = {"n_s": "spectral_index", "tau": "optical_depth", "omega_m": "omega_matter"}
_USUAL_SOURCE_REDSHIFT = 1.0
# A theory that was guessed should be the given spectrum. Boltzmann codes and recent cosmologies
# agree within the first factor, and beyond the second it is surely another field.
_ALIKE, _UNLIKE = 1.05, 3.0
# A mock has a true amplitude and tilt if they turn the assumed spectrum into its own this closely.
_SAME_SHAPE = 0.01


@dataclass(frozen=True)
class Wanted:
    """The parameters that a user asks for, and what they say of the theory."""

    parameters: str | Sequence[str]
    theory: str | None = None
    redshift: Any = None
    cosmology: Any = None
    pivot: float | None = None

    def on(
        self, spectra: SpectrumMatrix, space: Space, bands: Bands, sky: Sky | None
    ) -> "Parametrised":
        """The model of these spectra. Bad input is refused here, before any band is measured."""
        names = self.names
        if self.pivot is not None and not self.pivot > 0:
            raise InputError(f"The pivot must be above 0, not {self.pivot}.")
        if self.pivot is not None and "tilt" not in names:
            warn("--pivot was ignored: tilt is not among the parameters.")
        of_convergence = sky is not None and sky.quantity == "kappa"
        if not set(names) & set(COSMOLOGICAL_PARAMETERS):
            for key in ("theory", "redshift", "cosmology"):
                if getattr(self, key) is not None:
                    warn(f"--{key} was ignored: amplitude and tilt scale the given spectrum.")
            return Parametrised(names, None, self.pivot, of_convergence)
        theory = _Chooser(self, spectra, space, sky).theory(bands)
        theory.check(names)
        return Parametrised(names, theory, self.pivot, of_convergence)

    @property
    def names(self) -> list[str]:
        """Those of the parameters, checked."""
        given = self.parameters
        names = [_known(x) for x in (given.split(",") if isinstance(given, str) else given)]
        if not names or len(set(names)) < len(names):
            raise InputError(f"Name each parameter once, as in amplitude,tilt; not as '{given}'.")
        return names


@dataclass(frozen=True)
class Parametrised:
    """Parameters of the given spectra, or of a theory."""

    names: list[str]
    theory: Theory | None
    pivot: float | None
    of_convergence: bool

    def model(self, result: BandPowers) -> ScaledModel:
        """As these band powers resolve it."""
        options: dict[str, Any] = {"pivot": self.pivot, "of_convergence": self.of_convergence}
        return ScaledModel(result, self.names, theory=self.theory, **options)

    @property
    def header(self) -> dict[str, Any]:
        """The cards that say what the parameters are those of."""
        if self.theory is None:
            return {"THEORY": "the given spectrum"}
        values = self.theory.first.cosmology.model_dump(exclude_none=True)
        primordial = values.pop("amplitude")
        values |= {} if "sigma8" in values else {"A_s": primordial}
        listed = ",".join(f"{name}={value:g}" for name, value in values.items())
        described, factor = _described(self.theory), self.theory.first.factor
        described += "" if np.isclose(factor, 1) else f", times {factor:.4g}"
        return {"THEORY": described, "COSMOLOG": listed}


class _Chooser:
    """Finds the theory of some spectra: from their origin, the user's word, or a tested guess."""

    def __init__(
        self, wanted: Wanted, spectra: SpectrumMatrix, space: Space, sky: Sky | None
    ) -> None:
        self._wanted, self._spectra, self._space, self._sky = wanted, spectra, space, sky
        #: The field of each component.
        self._fields = [x for x, spin in spectra.fields.items() for _ in range(1 + spin // 2)]
        if wanted.theory not in (None, *THEORIES):
            hint = suggest(str(wanted.theory), THEORIES)
            raise InputError(f"There is no theory '{wanted.theory}'. {hint}")

    def theory(self, bands: Bands) -> Theory:
        wanted, autos = self._wanted, self._spectra.autos
        origins = [getattr(each, "origin", None) for each in autos]
        known = all(x or odd for x, odd in zip(origins, self._spectra.odd, strict=True))
        alike = len({each.cosmology for each in origins if each}) == 1
        if known and alike and wanted.theory is None and wanted.redshift is None:
            return self._of_origins(origins)
        kinds = list(self._kinds())
        candidates = [self._of_kind(kind) for kind in kinds]
        stated = wanted.theory == "cmb" or (wanted.theory and not self._guesses_redshift)
        if stated and wanted.cosmology is not None:
            return candidates[0]
        ratios = []
        for candidate in candidates:
            ratios.append(self._ratio(candidate, bands))
            if 1 / _ALIKE < ratios[-1] < _ALIKE:
                return candidate
        best = int(np.argmin(np.abs(np.log(ratios))))
        finding = (
            f"The given spectrum is {ratios[best]:.3g} times that of the theory which the "
            f"parameters belong to: {_described(candidates[best])}."
        )
        if not stated and not 1 / _UNLIKE < ratios[best] < _UNLIKE:
            raise InputError(
                f"{finding} Say what the map is with --theory and --redshift, or fit only "
                "amplitude and tilt."
            )
        if wanted.cosmology is None or self._guesses_redshift:
            flags = "--cosmology" if kinds[best] == "cmb" else "--redshift and --cosmology"
            warn(f"{finding} If that is not what you mean, give {flags}.")
        return candidates[best]

    @property
    def _guesses_redshift(self) -> bool:
        return self._wanted.redshift is None and not (self._sky and self._sky.distributions)

    def _kinds(self) -> Iterator[str]:
        """Those that the maps may be of."""
        sky, dimensions = self._sky, len(self._space.pixel_shape)
        angular = may_be_sky(self._space)
        theory = self._wanted.theory
        if not (angular or dimensions == 3) or (theory and angular == theory.endswith("matter")):
            raise InputError(
                "Cosmological parameters need a map of the sky, for the cmb or the convergence, or "
                "a box of matter. For this map, fit amplitude and tilt, or a model of your own."
            )
        if theory:
            yield theory
        elif not angular:
            yield from ("matter", "linear-matter")
        elif sky and any(kelvins_in(sky.unit_of(name) or "") for name in self._fields):
            yield "cmb"
        else:
            lensed = sky and (sky.quantity == "kappa" or "galaxy_shear" in sky.kinds.values())
            yield from (
                ["convergence"] if lensed or self._wanted.redshift else ["cmb", "convergence"]
            )

    def _of_kind(self, kind: str) -> Theory:
        spectra, sky, planck = self._spectra, self._sky, Cosmology()
        counted = [x for x in spectra.fields if sky and sky.kinds.get(x) == "galaxy_density"]
        if len(counted) == len(spectra.fields) or (
            kind.endswith("matter") and len(self._fields) > 1
        ):
            raise InputError(
                "The theory has no bias of galaxies or other tracers. Fit amplitude and tilt, or a "
                "model of your own."
            )
        for name in counted:
            warn(f"The spectra of {name} were left out of the fit, since the theory has no bias.")
        fields = [name for name in spectra.fields if name not in counted]
        redshifts = self._redshifts(kind, fields)
        origins: list[Origin | None] = []
        for name, odd in zip(self._fields, spectra.odd, strict=True):
            if name in counted or (odd and kind != "cmb"):
                origins.append(None)
            elif kind == "cmb":
                column = "BB" if odd else "EE" if spectra.fields[name] else "TT"
                origins.append(Origin(column, planck, factor=self._microkelvin(name) ** 2))
            else:
                origins.append(Origin(kind, planck, redshifts[name]))
        return self._of_origins(origins)

    def _microkelvin(self, field: str) -> float:
        """1 uK in the unit of a field. One without a unit is taken to be in uK."""
        unit = self._sky and self._sky.unit_of(field)
        if not (kelvins := kelvins_in(unit or "uK")):
            raise InputError(f"The CMB is a temperature, but {field} is in {unit}. Convert it.")
        return 1e-6 / kelvins

    def _redshifts(self, kind: str, fields: list[str]) -> Mapping[str, Redshifts]:
        given = self._wanted.redshift
        if given is not None:
            if kind == "cmb":
                raise InputError("--redshift is for lensing and for matter. Leave it out.")
            return dict(zip(fields, numbers_for(fields, given, "--redshift"), strict=True))
        if kind != "convergence":
            return dict.fromkeys(fields, 0.0)
        known = self._sky.distributions if self._sky else {}
        if len(fields) > 1 and not set(fields) <= known.keys():
            raise InputError(
                f"The theory needs the redshifts of the sources of {', '.join(fields)}. Give --nz, "
                "or one for each with --redshift."
            )
        usual = dict.fromkeys(fields, _USUAL_SOURCE_REDSHIFT)
        return usual | {x: (tuple(z.tolist()), tuple(n.tolist())) for x, (z, n) in known.items()}

    def _of_origins(self, origins: Sequence[Origin | None]) -> Theory:
        cosmology = _cosmology_of(next(x.cosmology for x in origins if x), self._wanted.cosmology)
        return Theory(
            [each and replace(each, cosmology=cosmology) for each in origins],
            self._spectra.odd.tolist(),
            [bool(self._space.curved and self._spectra.fields[name]) for name in self._fields],
        )

    def _ratio(self, theory: Theory, bands: Bands) -> float:
        """The given auto spectra over the theory's: that of the component which is furthest off."""
        top = min(bands.edges[-1], self._space.wavenumbers.max())
        low, high = theory.reach(top, top)
        k = np.linspace(max(bands.edges[0], low, top / 100), top, 50)
        given, own = self._spectra.at(k), theory.matrix({}, k, high)
        ratios = [
            np.median(given[n, n][given[n, n] > 0] / own[n, n][given[n, n] > 0])
            for n, origin in enumerate(theory.origins)
            if origin and not theory.odd[n] and given[n, n].any()
        ]
        return float(max(ratios, key=lambda x: abs(np.log(x)), default=1.0))


def may_be_sky(space: Space) -> bool:
    """Whether it is a sphere, or a flat map that is small enough for its sides to be in radians."""
    return not isinstance(space, Grid) or (space.ndim == 2 and max(space.size) <= 2 * np.pi)


def numbers_for(fields: Sequence[str], given: Any, flag: str) -> list[float]:
    """A number for each field, from one or several that may be text with commas."""
    try:
        numbers = [
            float(x) for x in (given.split(",") if isinstance(given, str) else np.ravel(given))
        ]
    except (TypeError, ValueError):
        numbers = []
    if len(numbers) != len(fields) or not all(0 <= x < np.inf for x in numbers):
        each = f" for each of {', '.join(fields)}" if len(fields) > 1 else ""
        raise InputError(f"{flag} {given}: give one number{each}, which is not negative.")
    return numbers


def true_values(
    truth: Sky, assumed: Sky, table: Mapping[str, Array], bands: Bands
) -> dict[str, float]:
    """Those of the parameters in a fit's table, as far as the true model of the data has them."""
    names = table["parameter"].tolist()
    if set(names) & set(COSMOLOGICAL_PARAMETERS):
        true, told = (getattr(x.spectra.autos[0], "origin", None) for x in (truth, assumed))
        if true is None:
            return {}
        theory = Theory([true], [False], [False])
        scaling = {"amplitude": true.factor / (told or true).factor, "tilt": 0.0}
        return {name: scaling[name] if name in scaling else theory.value(name) for name in names}
    edges = np.minimum(bands.edges, truth.resolved.wavenumbers.max())
    k = (edges[1:] + edges[:-1]) / 2
    if truth is assumed:
        return {"amplitude": 1.0, "tilt": 0.0}
    ratio = np.log(truth.spectra.at(k)[0, 0] / assumed.spectra.at(k)[0, 0])
    terms = np.transpose(
        [np.ones(k.size), np.log(k / table["pivot"][0])] if "tilt" in names else [np.ones(k.size)]
    )
    fitted = np.linalg.lstsq(terms, ratio)[0]
    if not np.all(np.abs(terms @ fitted - ratio) < _SAME_SHAPE):
        return {}
    return {"amplitude": float(np.exp(fitted[0])), "tilt": float(fitted[-1])}


def _known(name: Any) -> str:
    name = _ALIASES.get(str(name).strip(), str(name).strip())
    if name not in PARAMETERS:
        raise InputError(f"There is no parameter '{name}'. {suggest(name, PARAMETERS)}")
    return name


def _cosmology_of(usual: Cosmology, given: Any) -> Cosmology:
    """A `Cosmology`; or the usual one with changes, from a dictionary or as ``h=0.7,w=-0.9``."""
    if given is None or isinstance(given, Cosmology):
        return given or usual
    try:
        pairs = (
            given.items()
            if isinstance(given, Mapping)
            else [x.split("=") for x in given.split(",")]
        )
        changes = {name: float(value) for name, value in pairs}
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"--cosmology {given}: write it as omega_matter=0.3,w=-0.9.") from None
    changes = {"A_s" if name == "amplitude" else _known(name): x for name, x in changes.items()}
    if {"A_s", "sigma8"} <= changes.keys() or not changes.get("r", 0) >= 0:
        raise InputError(
            f"--cosmology {given}: give A_s or sigma8 but not both, and no negative r."
        )
    return changed(usual, changes)


def _described(theory: Theory) -> str:
    kind = theory.first.kind
    if kind not in THEORIES:
        return "the CMB, from CAMB"
    redshifts = dict.fromkeys(each.redshift for each in theory.origins if each)
    if any(isinstance(each, tuple) for each in redshifts):
        return f"the {kind} of the given n(z), from CAMB"
    return (
        f"the {kind.replace('-', ' ')} at z = {', '.join(f'{z:g}' for z in redshifts)}, from CAMB"
    )
