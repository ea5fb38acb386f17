"""How galaxies move, and where along its line of sight each one may therefore be."""

import math
from dataclasses import dataclass

import numba
import numpy as np

from refield.mocks.survey import linear_velocity
from refield.spaces.grid import Grid
from refield.spectra.velocity import HUBBLE
from refield.support.arrays import Array, divide_or_zero
from refield.support.errors import InputError, suggest

_METROPOLIS_STEPS = 8


@dataclass(frozen=True, kw_only=True)
class FlowModel:
    """Velocities as a linear flow plus random motions that grow with the density.

    Parameters
    ----------
    growth_rate
        f, about omega_matter^0.55. The flow is v = i f H k delta / k^2.
    dispersion, index
        The random motions along one axis are dispersion max(1 + delta, 1)^index, in km/s.
    smoothing
        The standard deviation, in Mpc/h, of a Gaussian that keeps non-linear peaks out of the flow.
        Less removes more of the quadrupole, but tears clusters apart and makes the map worse.
    """

    growth_rate: float
    dispersion: float = 150.0
    index: float = 0.3
    smoothing: float = 5.0

    def __post_init__(self) -> None:
        if not all(0 <= value < math.inf for value in vars(self).values()) or not self.dispersion:
            raise InputError(f"{self} needs a dispersion above 0, and no negative value.")

    def velocity(self, delta: Array, grid: Grid) -> Array:
        """The flow in km/s, with the components x, y, z along a new first axis."""
        smooth = grid.smooth(delta, sigma=self.smoothing) if self.smoothing else delta
        return linear_velocity(smooth, grid, growth_rate=self.growth_rate)

    def scatter(self, delta: Array) -> Array:
        """The standard deviation of the random motions in each cell, in km/s."""
        return self.dispersion * (1 + np.maximum(delta, 0)) ** self.index


class SightLines:
    """Galaxies that appear at `apparent`. One with the shift u / H is that much nearer."""

    def __init__(
        self, apparent: Array, offsets: Array, grid: Grid, line_of_sight: str, *, periodic: bool
    ) -> None:
        if line_of_sight not in (choices := ["radial", *"xyz"[: grid.ndim]]):
            raise InputError(
                f"No line of sight '{line_of_sight}'. {suggest(line_of_sight, choices)}"
            )
        self.apparent, self.grid, self.periodic = apparent, grid, periodic
        self.distances = np.linalg.norm(offsets, axis=1)
        self.directions = divide_or_zero(offsets, self.distances[:, None])
        if line_of_sight != "radial":
            self.distances[:] = math.inf
            self.directions[:] = np.eye(grid.ndim)["xyz".index(line_of_sight)]

    def positions(self, shifts: Array) -> Array:
        """In real space."""
        positions = self.apparent - shifts[:, None] * self.directions
        return positions % self.grid.size[::-1] if self.periodic else positions

    def move(
        self, shifts: Array, rate: Array, velocity: Array, scatter: Array, rng: np.random.Generator
    ) -> Array:
        """New shifts, given for each cell the expected galaxies, their flow and its scatter."""
        width = scatter.ravel() / HUBBLE
        with np.errstate(divide="ignore"):
            log_rate = np.log(rate.ravel() / width)
        cells = np.column_stack([log_rate, width, *velocity.reshape(self.grid.ndim, -1) / HUBBLE])
        # Long steps carry a galaxy between a cluster and its outskirts; short ones suit the field.
        lengths = 3.5 * np.geomspace(width.max(), width.min(), _METROPOLIS_STEPS)
        box = np.array(self.grid.shape[::-1]), np.array(self.grid.pixel[::-1]), self.periodic
        lines = self.apparent, self.directions, self.distances
        return _metropolis(shifts.copy(), lengths, *lines, cells, *box, rng)


@numba.njit(cache=True)
def _metropolis(
    shifts: Array,
    lengths: Array,
    apparent: Array,
    directions: Array,
    distances: Array,
    cells: Array,
    shape: Array,
    pixel: Array,
    periodic: bool,
    rng: np.random.Generator,
) -> Array:
    axes = shape.size
    for galaxy in range(shifts.size):
        current = -math.inf
        for step in range(-1, lengths.size):  # Step -1 evaluates the present position.
            trial = shifts[galaxy] + (lengths[step] * rng.uniform(-1.0, 1.0) if step >= 0 else 0.0)
            cell, possible = 0, trial < distances[galaxy]
            for axis in range(axes - 1, -1, -1):
                position = apparent[galaxy, axis] - trial * directions[galaxy, axis]
                index = math.floor(position / pixel[axis])
                if not 0 <= index < shape[axis]:
                    possible &= periodic
                    index %= shape[axis]
                cell = cell * shape[axis] + index
            if not possible:
                continue
            random = trial
            for axis in range(axes):
                random -= cells[cell, 2 + axis] * directions[galaxy, axis]
            there = cells[cell, 0] - 0.5 * (random / cells[cell, 1]) ** 2
            if distances[galaxy] < math.inf:
                there += (axes - 1) * math.log(distances[galaxy] - trial)
            if there > current or there > current - rng.standard_exponential():
                shifts[galaxy], current = trial, there
    return shifts
