"""The config of this paper; ``config/papers/kitaura2010.yaml`` explains each key."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, FilePath, PositiveFloat, PositiveInt, field_validator, model_validator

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

    def within(self, side: float) -> Self:
        """The same densities, in a box whose side is this share of the universe's."""
        numbers = {name: round(side**3 * getattr(self, name)) for name in SELECTIONS}
        return self.model_copy(update=numbers)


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
    zoom: Annotated[float, Field(gt=0, le=1)]
    galaxies: Galaxies
    solving: Solving
    schemes: Schemes
    slab: Slab
    mocks: Mocks

    def of_figures(self) -> Self:
        """These settings in the box that the figures show. A snapshot is always shown whole."""
        side = 1.0 if self.snapshot else self.zoom
        changes = {
            "zoom": side,
            "universe.box": side * self.universe.box,
            "galaxies": self.galaxies.within(side).model_dump(),
            "slab.centre": side * self.slab.centre,
        }
        return self.changed(changes, "Config, at kitaura2010.zoom")


def resized(universe: Universe, galaxies: Galaxies, mocks: Mocks) -> tuple[Universe, Galaxies]:
    """The box of an ensemble, with the same ratios of its grids and density of galaxies."""
    finest, _, coarsest = universe.grids
    blocks = max(round((mocks.cells or universe.box / mocks.cell) * coarsest / finest), 2)
    grids = tuple(blocks * n // coarsest for n in universe.grids)
    box = grids[0] * mocks.cell
    smaller = universe.model_copy(update={"box": box, "grids": grids})
    return smaller, galaxies.within(box / universe.box)
