"""The config of this paper; ``config/papers/kitaura2008.yaml`` explains each key."""

from typing import Annotated, Any

from pydantic import AfterValidator, Field, NonNegativeInt, PositiveFloat, PositiveInt

from refield.papers.settings import BaseSettings
from refield.solvers.by_name import linear_solver, minimiser
from refield.spectra.cosmology import Cosmology
from refield.support.settings import Settings

#: The solvers that the paper draws.
COMPARED = ("J", "SD", "FR", "PR", "EXP")


def _check_curves(solvers: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    if missing := [label for label in COMPARED if label not in solvers]:
        raise ValueError(f"the paper's claims need the solvers {', '.join(missing)}")
    for options in solvers.values():
        linear_solver(**options)
    return solvers


def _check_linear(name: str) -> str:
    linear_solver(name)
    return name


def _check_nonlinear(name: str) -> str:
    minimiser(name)
    return name


LinearName = Annotated[str, AfterValidator(_check_linear)]
Pixels = Annotated[int, Field(ge=16)]
Samples = Annotated[int, Field(ge=4)]


class CaseSettings(Settings):
    pixels: Pixels
    box: PositiveFloat
    rms: PositiveFloat
    noise: tuple[PositiveFloat, PositiveFloat]
    mean_count: PositiveFloat
    blur: PositiveFloat
    blur_noise: PositiveFloat
    edge_selection: Annotated[float, Field(gt=0, le=1)]
    stripes: PositiveInt
    gap: Annotated[float, Field(ge=0.07, lt=0.9)]
    lines: PositiveInt
    cube: Pixels
    extreme_noise: PositiveFloat
    solver: LinearName


class CurveSettings(Settings):
    iterations: Annotated[int, Field(ge=10)]
    most_iterations: Annotated[int, Field(ge=10)]
    accuracy: PositiveFloat
    solvers: Annotated[dict[str, dict[str, Any]], AfterValidator(_check_curves)]
    single_precision: bool
    assumed_noise: PositiveFloat
    plain_jacobi: bool


class ScalingSettings(Settings):
    pixel: PositiveFloat
    most_pixels: Annotated[int, Field(ge=4096)]
    repeats: PositiveInt


class ComparisonSettings(Settings):
    pixels: Pixels
    box: PositiveFloat
    rms: PositiveFloat
    mean_count: PositiveFloat
    edge_selection: Annotated[float, Field(gt=0, le=1)]
    blur: PositiveFloat
    lucy_iterations: PositiveInt
    solver: LinearName
    minimiser: Annotated[str, AfterValidator(_check_nonlinear)]


class SpectrumChainSettings(Settings):
    pixels: Pixels
    box: PositiveFloat
    noise: PositiveFloat
    bands: PositiveInt
    samples: Samples
    burn_in: NonNegativeInt
    solver: LinearName


class VelocityChainSettings(Settings):
    cells: Pixels
    box: PositiveFloat
    particles_per_cell_side: PositiveInt
    linking_length: Annotated[float, Field(ge=0, le=0.5)]
    mean_count: PositiveFloat
    dispersion: PositiveFloat
    index: Annotated[float, Field(ge=0)]
    smoothing: Annotated[float, Field(ge=0)]
    samples: Samples
    burn_in: NonNegativeInt
    solver: LinearName


class PaperSettings(BaseSettings):
    cosmology: Cosmology
    cases: CaseSettings
    curves: CurveSettings
    scaling: ScalingSettings
    comparison: ComparisonSettings
    spectrum_chain: SpectrumChainSettings
    velocity_chain: VelocityChainSettings
