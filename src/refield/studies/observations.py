"""What an estimator is given in a study: the data, and what it is told to assume about them."""

from dataclasses import dataclass
from typing import Any

from refield.spaces.grid import Grid
from refield.spaces.space import Space
from refield.spectra.evaluate import Spectra
from refield.support.arrays import Array, ArrayFunction


@dataclass(frozen=True)
class Observation:
    """The base of all kinds of data."""

    data: Array


@dataclass(frozen=True)
class ObservedMap(Observation):
    """A blurred map with Gaussian noise, NaN where masked."""

    space: Space
    spectrum: Spectra
    noise: Array | float
    mask: Array
    beam: float | None
    periodic: bool

    @property
    def instrument(self) -> dict[str, Any]:
        """The keywords that the filters of maps share."""
        return {name: getattr(self, name) for name in ("noise", "mask", "beam", "periodic")}


class ObservedShear(ObservedMap):
    """(g1, g2) on a space of spin 2. The spectrum is that of the convergence."""


@dataclass(frozen=True)
class ObservedGalaxies(Observation):
    """Counts in a periodic box or on the sphere. The spectrum is that of the continuous field."""

    space: Space
    spectrum: ArrayFunction
    completeness: Array
    mean_count: float
    bias: float

    @property
    def survey(self) -> dict[str, Any]:
        """The keywords that the estimators of density share."""
        return {name: getattr(self, name) for name in ("completeness", "mean_count", "bias")}


@dataclass(frozen=True)
class ObservedRedshifts(ObservedGalaxies):
    """Counts in redshift space, and the positions there of galaxies seen from the box's centre."""

    space: Grid
    positions: Array
    growth_rate: float
    dispersion: float


@dataclass(frozen=True)
class ObservedVelocities(Observation):
    """Radial velocities at `positions`. Fields are wanted at `points`, bulk flows in `radii`."""

    positions: Array
    noise: Array
    spectrum: ArrayFunction
    growth_rate: float
    smoothing: float
    points: Array
    radii: Array


@dataclass(frozen=True)
class ObservedSeries(Observation):
    """Noisy values at the times `positions`. The signal is wanted at `points`."""

    positions: Array
    noise: float
    correlation: ArrayFunction
    points: Array


@dataclass(frozen=True)
class ObservedPhotons(Observation):
    """Photon counts at unit exposure. The PSF is a Gaussian of this FWHM."""

    space: Space
    psf: float
    background: float
