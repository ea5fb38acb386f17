"""What all named mocks share."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field, PositiveFloat

from refield.spectra.cosmology import Cosmology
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

    @abstractmethod
    def simulate(self, streams: Streams) -> Mock:
        """Draw a realisation."""

    @abstractmethod
    def describe(self, mock: Mock) -> Observation:
        """The data of a mock, as seen by an estimator that believes in these parameters."""


class Cosmological(Scenario):
    """A mock whose spectrum comes from CAMB."""

    omega_matter: PositiveFloat = _PLANCK.omega_matter
    spectral_index: PositiveFloat = _PLANCK.spectral_index

    @property
    def cosmology(self) -> Cosmology:
        """Planck 2018, but for this mock's parameters."""
        return Cosmology(omega_matter=self.omega_matter, spectral_index=self.spectral_index)


COSMOLOGICAL = tuple(Cosmological.model_fields)


def survey_rng() -> np.random.Generator:
    """For masks and positions, which belong to the survey and are the same in every realisation."""
    return named_rng(0, "survey")
