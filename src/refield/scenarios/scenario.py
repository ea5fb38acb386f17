"""What all mocks share."""

import hashlib
import tempfile
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, FilePath, PositiveFloat, model_validator

from refield.io.geometry import Geometry
from refield.io.results import File, write_files, write_spectrum
from refield.io.sources import FileName, Source
from refield.io.spectra import SpectrumTable, read_spectrum
from refield.observations.observation import Observation
from refield.spaces.space import Space
from refield.spectra.analytic import matern
from refield.spectra.boltzmann import matter_spectrum
from refield.spectra.cosmology import Cosmology
from refield.spectra.evaluate import mode_power
from refield.spectra.tabulated import TabulatedSpectrum
from refield.support.arrays import Array, ArrayFunction
from refield.support.files import is_file_name
from refield.support.objects import PublicObject
from refield.support.sampling import named_rng
from refield.support.settings import Settings

#: The generator for one part of a realisation, such as its signal.
Streams = Callable[[str], np.random.Generator]
#: A mock's truth, by quantity. A function stands for one that depends on an estimate's `at`.
Truth = Mapping[str, Any]
Side = Annotated[int, Field(ge=4)]
Share = Annotated[float, Field(ge=0, lt=1)]

_PLANCK = Cosmology()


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


class Scenario(Settings):
    """A kind of mock. Its fields are the parameters that a study can vary."""

    #: The parameters about which an estimator can be told something else than the truth.
    assumable: ClassVar[tuple[str, ...]]

    #: Multiplies the power spectrum.
    amplitude: PositiveFloat = 1.0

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

    def files(self, mock: Mock) -> dict[str, File]:
        """What a command would read, and the truth, by file name."""
        return {}

    def check_scorable(self) -> None:
        """Refuse parameters with which estimates could not be compared with the truth."""

    def realise(self, rng: np.random.Generator) -> Mock:
        """A realisation whose parts are drawn in turn from one generator."""
        return self.simulate(lambda part: rng)

    def draw(self, rng: np.random.Generator | None = None) -> tuple[Any, Truth]:
        """An observation with its true model, and the maps behind it."""
        mock = self.realise(np.random.default_rng(rng))
        return mock.observation, {name: x for name, x in mock.truth.items() if not callable(x)}

    @property
    def source(self) -> str:
        """A digest of the user's files that it reads, if any."""
        names = [value for key, value in self if key.endswith("_file") or key == "noise"]
        sources = [Source.split(name) for name in names if is_file_name(name)]
        return "".join(_digest(source.path) for source in sources if source.is_file())


class Tabulated(Scenario):
    """A mock whose spectrum may be a user's table."""

    spectrum_file: FilePath | None = None
    #: A `SpectrumTable` that has been read, in place of that file.
    table: Any = Field(default=None, repr=False)

    def users_table(self, spin: int = 0, dimensions: int = 3) -> SpectrumTable | None:
        """The table, if there is one."""
        if file := self.spectrum_file:
            return _read(str(file), _digest(file), spin, dimensions)
        return self.table


class Cosmological(Tabulated):
    """A mock whose spectrum otherwise comes from CAMB."""

    #: Whether that spectrum is a C_l.
    angular: ClassVar[bool] = False

    omega_matter: PositiveFloat = _PLANCK.omega_matter
    spectral_index: PositiveFloat = _PLANCK.spectral_index

    @model_validator(mode="after")
    def _check_table(self) -> Self:
        if (table := self.users_table()) and table.angular != self.angular:
            raise ValueError(f"{self.spectrum_file} must hold {'C_l' if self.angular else 'P(k)'}.")
        return self

    def matter(self, *, nonlinear: bool) -> TabulatedSpectrum:
        """P(k) of the matter. A user's table serves as both the linear and the non-linear one."""
        if table := self.users_table():
            return table.spectrum.scaled(self.amplitude)
        return matter_spectrum(self.cosmology, nonlinear=nonlinear).scaled(self.amplitude)

    @property
    def cosmology(self) -> Cosmology:
        """Planck 2018, but for this mock's parameters."""
        return Cosmology(omega_matter=self.omega_matter, spectral_index=self.spectral_index)


COSMOLOGICAL = ("amplitude", "omega_matter", "spectral_index", "spectrum_file")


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


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:16]


@lru_cache(maxsize=32)
def _read(path: str, digest: str, spin: int, dimensions: int) -> SpectrumTable:
    return read_spectrum(path, spin=spin, dimensions=dimensions)
