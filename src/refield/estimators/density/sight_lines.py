"""Where along its line of sight each galaxy may be, given the density and its flow."""

import math

import numpy as np

from refield.operators.density.redshift_space import sight_directions
from refield.spaces.grid import Grid
from refield.support.arrays import Array
from refield.support.compiled import compiled

_METROPOLIS_STEPS = 8


class SightLines:
    """Galaxies that appear at `apparent`. One with the shift u / H is that much nearer."""

    def __init__(
        self, apparent: Array, offsets: Array, grid: Grid, line_of_sight: str, *, periodic: bool
    ) -> None:
        self.apparent, self.grid, self.periodic = apparent, grid, periodic
        self.distances = np.linalg.norm(offsets, axis=1)
        self.directions = sight_directions(offsets, line_of_sight)
        if line_of_sight != "radial":
            self.distances[:] = math.inf

    def positions(self, shifts: Array) -> Array:
        """In real space."""
        positions = self.apparent - shifts[:, None] * self.directions
        return positions % self.grid.size[::-1] if self.periodic else positions

    def move(
        self,
        shifts: Array,
        rate: Array,
        flow: Array,
        scatter: Array,
        rng: np.random.Generator,
        *,
        rounds: int = 1,
    ) -> Array:
        """New shifts, given each cell's expected galaxies, and in Mpc/h their flow and scatter."""
        width = scatter.ravel()
        with np.errstate(divide="ignore"):
            log_rate = np.log(rate.ravel() / width)
        cells = np.column_stack([log_rate, width, *flow.reshape(self.grid.ndim, -1)])
        # Long steps carry a galaxy between a cluster and its outskirts; short ones suit the field.
        lengths = 3.5 * np.geomspace(width.max(), width.min(), _METROPOLIS_STEPS)
        box = np.array(self.grid.shape[::-1]), np.array(self.grid.pixel[::-1]), self.periodic
        lines = self.apparent, self.directions, self.distances
        return _metropolis(shifts.copy(), np.tile(lengths, rounds), *lines, cells, *box, rng)


@compiled()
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
