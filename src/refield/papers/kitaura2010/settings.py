"""The config of this paper; ``config/papers/kitaura2010.yaml`` explains each key."""

from itertools import pairwise
from typing import Literal, Self

from pydantic import FilePath, PositiveFloat, PositiveInt, field_validator, model_validator

from refield.papers.settings import BaseSettings
from refield.solvers.beta_formulae import beta_formula
from refield.solvers.by_name import minimiser
from refield.spaces.grid import Grid
from refield.spectra.cosmology import Cosmology
from refield.support.settings import Settings

RADIAL = ("soft", "steep")
SELECTIONS = ("uniform", *RADIAL)


class Universe(Settings):
    box: PositiveFloat
    grids: tuple[PositiveInt, PositiveInt, PositiveInt]
    cosmology: Cosmology

    @model_validator(mode="after")
    def _check_grids(self) -> Self:
        if any(fine <= coarse or fine % coarse for fine, coarse in pairwise(self.grids)):
            raise ValueError("each of the grids must be a multiple of the next, and larger.")
        return self

    def grid(self, cells: int) -> Grid:
        """The box with this many cells a side."""
        return Grid((cells,) * 3, self.box)


class Gravity(Settings):
    refinement: PositiveInt
    steps: PositiveInt


class Galaxies(Settings):
    uniform: PositiveInt
    soft: PositiveInt
    steep: PositiveInt
    bias: PositiveFloat
    falloff: PositiveFloat = 1.0

    @model_validator(mode="after")
    def _check_numbers(self) -> Self:
        if not self.uniform > self.soft > self.steep >= self.uniform / 1000:
            raise ValueError(
                "the numbers must fall from uniform to soft to steep, at most 1000-fold."
            )
        return self


class Solving(Settings):
    solver: str
    tolerance: PositiveFloat
    samples: PositiveInt
    pixel_window: bool = True
    sigma8: PositiveFloat | None = None

    @field_validator("solver")
    @classmethod
    def _check_solver(cls, name: str) -> str:
        minimiser(name)
        return name


class Schemes(Settings):
    start: Literal["prior", "counts"]
    halving: bool
    formula: str
    least_power: PositiveFloat
    inner_tolerance: PositiveFloat
    most_products: PositiveInt

    @field_validator("formula")
    @classmethod
    def _check_formula(cls, name: str) -> str:
        beta_formula(name)
        return name


class Mocks(Settings):
    cell: PositiveFloat
    cells: PositiveInt | None


class Slab(Settings):
    centre: PositiveFloat
    thickness: PositiveFloat


class PaperSettings(BaseSettings):
    universe: Universe
    gravity: Gravity
    snapshot: FilePath | None
    galaxies: Galaxies
    solving: Solving
    schemes: Schemes
    slab: Slab
    mocks: Mocks
