"""What all mocks share."""

import tempfile
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, FilePath, NonNegativeFloat, PositiveFloat, model_validator

from refield.io.geometry import Geometry
from refield.io.results import File, write_files, write_spectrum
from refield.io.sources import FileName, Source
from refield.io.spectra import SpectrumTable, read_spectrum
from refield.observations.observation import Observation
from refield.scenarios.parameters import Parameters, overruled_if
from refield.spaces.bands import Bands
from refield.spaces.space import Space
from refield.spectra.analytic import matern
from refield.spectra.boltzmann import matter_spectrum
from refield.spectra.cosmology import Cosmology, EquationOfState
from refield.spectra.evaluate import Spectra, mode_power
from refield.spectra.matrix import SpectrumMatrix, all_pairs, pair_name
from refield.spectra.tabulated import TabulatedSpectrum
from refield.support.arrays import Array, ArrayFunction
from refield.support.digests import digest_of, file_digest
from refield.support.errors import InputError, suggest
from refield.support.files import is_file_name
from refield.support.objects import PublicObject
from refield.support.options import Flag
from refield.support.sampling import named_rng
from refield.support.settings import validated

#: The generator for one part of a realisation, such as its signal.
Streams = Callable[[str], np.random.Generator]
#: A mock's truth, by quantity. A function stands for one that depends on an estimate's `at`.
Truth = Mapping[str, Any]
Side = Annotated[int, Field(ge=4)]
Share = Annotated[float, Field(ge=0, lt=1)]

#: The end of a key under ``assume`` that multiplies the true value.
FACTOR = "_factor"
TABLE_RULES = "the spectrum comes from a table"

_PLANCK = Cosmology()
_MAY_BE_FILES = ("noise", "selection")


@dataclass(frozen=True)
class Mock(PublicObject):
    """Simulated data together with the truth behind them, as `refield.scenarios.mock` returns.

    ``write(folder)`` writes the files of ``refield mock``.

    Attributes
    ----------
    observation : Observation
        The data with their true noise, mask and spectrum, ready for `refield.methods.run`.
    truth : dict
        What estimators aim at, by the name of the quantity, such as ``field``, ``kappa`` or
        ``density``. A map is an array on the pixels of the data. A truth that depends on
        the estimate, as band powers do on their bands, is a function.

    Examples
    --------
    >>> import refield as rf
    >>> rf.scenarios.mock("gaussian", shape="16,8", seed=1).write("mock")
    >>> rf.io.read_map("mock/data.fits").values.shape
    (8, 16)
    """

    scenario: "Scenario"
    data: Any = field(repr=False)
    truth: Truth = field(repr=False)
    geometry: Geometry = field(repr=False)
    #: The pixels that have data, if any lack them.
    observed: Array | None = field(default=None, repr=False)
    #: Whatever else its observation or its files need.
    extras: dict[str, Any] = field(default_factory=dict, repr=False)

    @cached_property
    def observation(self) -> Any:
        """The data with their true model."""
        return self.scenario.describe(self)

    def write(self, folder: FileName) -> None:
        """Write the files of ``refield mock``.

        Parameters
        ----------
        folder : str or path
            The folder, which is created if need be. Files of the same names are replaced.
        """
        Path(folder).mkdir(parents=True, exist_ok=True)
        write_files({Path(folder, name): file for name, file in self.scenario.files(self).items()})

    def map_file(self, name: str, values: Array, **options: Any) -> dict[str, File]:
        """The entry ``name.fits``, for one map on this mock's pixels."""
        return {f"{name}.fits": File.of_maps({name.upper(): values}, self.geometry, **options)}


class Scenario(Parameters):
    """A kind of mock, and its one description.

    Its fields are the keys of a sweep, the keywords of `draw` and the flags of ``refield mock``.
    They and its docstring also make its entry in the manual.
    """

    #: The parameters about which an estimator can be told something else than the truth.
    assumable: ClassVar[tuple[str, ...]]
    #: What it has a truth for. A plain map is compared with the first.
    quantities: ClassVar[str]
    #: Files that it may write, which ``refield mock`` checks before the work.
    written: ClassVar[str] = "truth.fits"
    #: Inherited parameters that are not for this mock, and so are not shown.
    refused: ClassVar[str] = ""

    amplitude: Annotated[PositiveFloat, Flag("A factor on the power spectrum.")] = 1.0

    @classmethod
    def parameters(cls) -> list[str]:
        """Those that a user can give. Fields with ``repr=False`` hold objects, and are left out."""
        hidden = cls.refused.split()
        return [key for key, x in cls.model_fields.items() if x.repr and key not in hidden]

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of pixels of a flat map that would cost as much time and memory."""

    @abstractmethod
    def simulate(self, streams: Streams) -> Mock:
        """Draw a realisation."""

    @abstractmethod
    def describe(self, mock: Mock) -> Observation:
        """The observation that an estimator gets if it assumes this scenario's parameters."""

    @abstractmethod
    def files(self, mock: Mock) -> dict[str, File]:
        """What a command would read, and the truth, by file name."""

    def reading_command(self, mock: Mock, folder: Path) -> list[Any]:
        """The arguments of the command that reads those files; none if there is no such command."""
        return []

    def summary(self, mock: Mock) -> list[str]:
        """The lines that tell the user what was drawn."""
        share = "" if mock.observed is None else f", {mock.observed.mean():.1%} observed"
        return [f"Mock: {mock.geometry}{share}"]

    @property
    def peak_bytes(self) -> float:
        """A guess at the memory that drawing it takes."""
        return 160 * self.size

    def overruled(self) -> dict[str, str]:
        """The parameters that have no effect beside the others, each with the reason."""
        return {}

    def assuming(self, belief: Mapping[str, Any], name: str) -> "Scenario":
        """The scenario that an estimator believes in. A key ``x_factor`` multiplies x."""
        numbers = [key for key in self.assumable if isinstance(getattr(self, key), float)]
        check_belief(belief, self.assumable, numbers, name)
        values = {key: getattr(self, key) for key in self.model_fields_set}
        for key, value in belief.items():
            own = key.removesuffix(FACTOR)
            values[own] = value if key == own else value * getattr(self, own)
        return validated(type(self), values, f"What is assumed of '{name}'")

    @property
    def truth_files(self) -> list[Path]:
        """The user's own true fields, one for each realisation; usually none."""
        return []

    def realisation(self, number: int) -> "Scenario":
        """This scenario with that one of its `truth_files`."""
        return self

    def check_scorable(self) -> None:
        """Refuse parameters with which estimates could not be compared with the truth."""

    def realise(self, rng: np.random.Generator) -> Mock:
        """A realisation whose parts are drawn in turn from one generator."""
        count = len(self.truth_files)
        chosen = self.realisation(int(rng.integers(count))) if count else self
        return chosen.simulate(lambda part: rng)

    def draw(self, rng: np.random.Generator | None = None) -> tuple[Any, Truth]:
        """An observation with its true model, and the maps behind it."""
        mock = self.realise(np.random.default_rng(rng))
        return mock.observation, {name: x for name, x in mock.truth.items() if not callable(x)}

    @property
    def source(self) -> str:
        """A digest of the user's files that it reads, if any."""
        keys = (x for x in self.model_fields_set if x.endswith("_file") or x in _MAY_BE_FILES)
        return digest_of_files(getattr(self, key) for key in sorted(keys))


class Tabulated(Scenario):
    """A mock whose spectrum may be a user's table."""

    spectrum_file: Annotated[
        FilePath | None,
        Flag(
            "A spectrum of your own, whose header tells its kind.", "TABLE", aliases=("spectrum",)
        ),
    ] = None
    #: A `SpectrumTable` that has been read, in place of that file.
    table: Any = Field(default=None, repr=False)

    def users_table(
        self, spin: int = 0, dimensions: int = 3, h: float | None = None
    ) -> SpectrumTable | None:
        """The table, if there is one."""
        if file := self.spectrum_file:
            return _read(str(file), file_digest(file), spin, dimensions, h)
        return self.table

    @property
    def has_table(self) -> bool:
        """Whether the user's table takes the place of the mock's own spectrum."""
        return self.spectrum_file is not None or self.table is not None


class InACosmology(Scenario):
    """A mock whose spectra come from CAMB."""

    #: Whether it is of the CMB, which alone shows tensor modes.
    has_tensors: ClassVar[bool] = False

    omega_matter: Annotated[
        PositiveFloat, Flag("Omega_m, in an otherwise Planck 2018 cosmology.")
    ] = _PLANCK.omega_matter
    spectral_index: Annotated[PositiveFloat, Flag("The primordial index n_s.")] = (
        _PLANCK.spectral_index
    )
    sigma8: Annotated[
        PositiveFloat | None, Flag("Today's linear sigma8, in place of Planck 2018's A_s.")
    ] = None
    w: Annotated[EquationOfState, Flag("The equation of state of dark energy.")] = _PLANCK.w
    r: Annotated[NonNegativeFloat, Flag("The ratio of tensor to scalar power.")] = _PLANCK.r

    def overruled(self) -> dict[str, str]:
        reason = "only the CMB shows tensor modes"
        return super().overruled() | overruled_if(not self.has_tensors, "r", reason)

    @property
    def cosmology(self) -> Cosmology:
        """Planck 2018, but for this mock's parameters."""
        return Cosmology(**{name: getattr(self, name) for name in COSMOLOGY})


class Cosmological(Tabulated, InACosmology):
    """A mock whose spectrum comes from CAMB, unless it is a user's table."""

    #: Whether that spectrum is a C_l.
    angular: ClassVar[bool] = False

    @model_validator(mode="after")
    def _check_table(self) -> Self:
        if (table := self.users_table()) and table.angular != self.angular:
            raise ValueError(f"{self.spectrum_file} must hold {'C_l' if self.angular else 'P(k)'}.")
        return self

    @model_validator(mode="after")
    def _check_dark_energy(self) -> Self:
        if self.w != -1 and self._moves:
            raise ValueError(
                "its distances and motions are those of a cosmological constant, as the "
                "estimators' are. Drop 'w'."
            )
        return self

    @property
    def _moves(self) -> bool:
        """Whether it has distances or motions, which are worked out for w = -1."""
        return not self.angular

    def overruled(self) -> dict[str, str]:
        tabled = overruled_if(self.has_table, "spectral_index sigma8 w r", TABLE_RULES)
        return tabled | super().overruled()

    def matter(self, *, nonlinear: bool) -> TabulatedSpectrum:
        """P(k) of the matter. A user's table serves as both the linear and the non-linear one."""
        if table := self.users_table():
            return table.spectrum.scaled(self.amplitude)
        return matter_spectrum(self.cosmology, nonlinear=nonlinear).scaled(self.amplitude)


COSMOLOGY = ("omega_matter", "spectral_index", "sigma8", "w", "r")
COSMOLOGICAL = ("amplitude", *COSMOLOGY, "spectrum_file")


def check_belief(
    belief: Mapping[str, Any], values: Sequence[str], factors: Sequence[str], name: str
) -> None:
    """Refuse all but these `values`, and numbers that multiply these `factors`."""
    known = [*values, *(each + FACTOR for each in factors)]
    for key, value in belief.items():
        if key not in known:
            raise InputError(f"'{key}' cannot be assumed of '{name}'. {suggest(key, known)}")
        if key + FACTOR in belief:
            raise InputError(f"Assume either '{key}' or '{key}{FACTOR}', not both.")
        if key.endswith(FACTOR) and not isinstance(value, int | float):
            raise InputError(f"'{key}' must be a number, not {value!r}.")


def digest_of_files(values: Iterable[Any]) -> str:
    """That of the files which any of these values name; empty if none does."""
    sources = [Source.split(each) for each in values if is_file_name(each)]
    digests = [file_digest(source.path) for source in sources if source.is_file()]
    return digest_of(digests) if digests else ""


def band_amplitudes(space: Space, spectrum: Spectra, at: tuple[Bands, Spectra]) -> Array:
    """The true power in each of an estimate's bands, over the power that it assumed."""
    bands, assumed = at
    true, reference = (bands.average(space, mode_power(space, x)) for x in (spectrum, assumed))
    # B modes without a spectrum of their own are measured in units of E.
    return true / np.where(reference > 0, reference, reference[0])


def band_truths(matrix: SpectrumMatrix) -> dict[str, Any]:
    """The true band powers of each auto and cross spectrum, in the units of an estimate."""

    def truth_of(pair: tuple[int, int]) -> Any:
        def in_bands(at: tuple[Any, Space, Array]) -> Array:
            bands, space, unit = at
            return bands.average(space, space.expand(matrix.on(space)[pair])) / unit

        return in_bands

    names = matrix.names
    return {
        f"band_{pair_name(names[f], names[g])}": truth_of((f, g)) for f, g in all_pairs(len(names))
    }


def tabulated(spectrum: Any, space: Space) -> TabulatedSpectrum:
    """A closed form as a table that can be written, for all scales that bear on these pixels."""
    if isinstance(spectrum, TabulatedSpectrum):
        return spectrum
    highest = 10 * space.wavenumbers.max()
    k = np.geomspace(space.wavenumbers[space.wavenumbers > 0].min() / 10, highest, 500)
    k = np.unique(np.append(0.0, k.round() if space.curved else k))
    return TabulatedSpectrum(k, spectrum(k))


def named_streams(seed: int, realisation: int) -> Streams:
    """Streams that do not depend on the parameters, so that points differ by those alone.

    Masks and positions belong to the part ``survey``, which is the same in every realisation.
    """
    return lambda part: (
        named_rng(0, part) if part == "survey" else named_rng(seed, f"mock {realisation} {part}")
    )


def matern_of_variance(variance: float, space: Space, scale: float, index: float) -> ArrayFunction:
    """A spectrum that is flat up to k = 1 / scale, and gives a pixel this variance."""
    power = mode_power(space, matern(knee=1 / scale, index=index))
    amplitude = variance / space.pixel_variance(power / space.pixel_volume)
    return matern(amplitude=amplitude, knee=1 / scale, index=index)


def spectrum_file(spectrum: Any, **options: Any) -> dict[str, File]:
    """The entry ``spectrum.txt``, for a table or a pair; `options` go to `write_spectrum`."""
    pair = isinstance(spectrum, tuple)
    power = tuple(each.power for each in spectrum) if pair else spectrum.power
    k = spectrum[0].k if pair else spectrum.k
    return {"spectrum.txt": File(write_spectrum, {"k": k, "power": power, **options})}


@contextmanager
def on_disk(files: Mapping[str, File]) -> Iterator[Path]:
    """A temporary folder with these files, from which a hard mock is read as a user's data are."""
    with tempfile.TemporaryDirectory() as folder:
        write_files({Path(folder, name): file for name, file in files.items()})
        yield Path(folder)


@lru_cache(maxsize=32)
def _read(path: str, digest: str, spin: int, dimensions: int, h: float | None) -> SpectrumTable:
    return read_spectrum(path, spin=spin, dimensions=dimensions, h=h)
