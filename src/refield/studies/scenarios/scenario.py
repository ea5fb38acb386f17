"""What all named mocks share."""

import hashlib
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, FilePath, PositiveFloat, model_validator

from refield.io.spectra import SpectrumTable, read_spectrum
from refield.spectra.boltzmann import matter_spectrum
from refield.spectra.cosmology import Cosmology
from refield.spectra.tabulated import TabulatedSpectrum
from refield.studies.estimates import Truth
from refield.studies.observations import Observation
from refield.support.arrays import Array
from refield.support.seeds import named_rng
from refield.support.settings import Settings

#: The generator for one part of a realisation, such as its signal. It does not depend on the
#: parameters, so neighbouring points of a sweep differ by their parameters and not by chance.
Streams = Callable[[str], np.random.Generator]
Side = Annotated[int, Field(ge=4)]
Share = Annotated[float, Field(ge=0, lt=1)]

_PLANCK = Cosmology()


@dataclass(frozen=True)
class Mock:
    """One realisation."""

    data: Array
    truth: Truth
    #: The pixels that have data, if any lack them.
    observed: Array | None = None
    #: Further data, which go into the `Observation` under these names.
    extras: dict[str, Any] = field(default_factory=dict)


class Scenario(Settings):
    """A kind of mock. Its fields are the parameters that a study can vary."""

    #: The kind of data, which decides the estimators that apply.
    observation: ClassVar[type[Observation]]
    #: The parameters about which an estimator can be told something else than the truth.
    assumable: ClassVar[tuple[str, ...]]

    #: Multiplies the power spectrum.
    amplitude: PositiveFloat = 1.0

    @property
    @abstractmethod
    def size(self) -> int:
        """The pixels of a map that would cost as much time and memory."""

    @property
    def source(self) -> str:
        """A digest of the user's files that it reads, if any."""
        return ""

    @abstractmethod
    def simulate(self, streams: Streams) -> Mock:
        """Draw a realisation."""

    @abstractmethod
    def describe(self, mock: Mock) -> Observation:
        """The data of a mock, as seen by an estimator that believes in these parameters."""


class Cosmological(Scenario):
    """A mock whose spectrum comes from CAMB, or from a user's table."""

    #: Whether that spectrum is a C_l.
    angular: ClassVar[bool] = False

    omega_matter: PositiveFloat = _PLANCK.omega_matter
    spectral_index: PositiveFloat = _PLANCK.spectral_index

    spectrum_file: FilePath | None = None

    @model_validator(mode="after")
    def _check_table(self) -> Self:
        if self.spectrum_file and self.users_table().angular != self.angular:
            raise ValueError(f"{self.spectrum_file} must hold {'C_l' if self.angular else 'P(k)'}.")
        return self

    @property
    def source(self) -> str:
        file = self.spectrum_file
        return hashlib.sha256(file.read_bytes()).hexdigest()[:16] if file else ""

    def users_table(self, spin: int = 0) -> SpectrumTable:
        """The table in `spectrum_file`."""
        return _read(str(self.spectrum_file), self.source, spin)

    def matter(self, *, nonlinear: bool) -> TabulatedSpectrum:
        """P(k) of the matter. A user's table serves as both the linear and the non-linear one."""
        if self.spectrum_file:
            return self.users_table().spectrum.scaled(self.amplitude)
        return matter_spectrum(self.cosmology, nonlinear=nonlinear).scaled(self.amplitude)

    @property
    def cosmology(self) -> Cosmology:
        """Planck 2018, but for this mock's parameters."""
        return Cosmology(omega_matter=self.omega_matter, spectral_index=self.spectral_index)


COSMOLOGICAL = tuple(Cosmological.model_fields)


@lru_cache(maxsize=32)
def _read(path: str, digest: str, spin: int) -> SpectrumTable:
    return read_spectrum(path, spin=spin)


def survey_rng() -> np.random.Generator:
    """For masks and positions, which belong to the survey and are the same in every realisation."""
    return named_rng(0, "survey")
