"""The covariances of radial velocities with each other, and with the fields that they trace."""

from collections.abc import Iterator

import numpy as np

from refield.spectra.velocity import (
    MAX_SEPARATION,
    sphere_window,
    velocity_correlations,
    velocity_variance,
)
from refield.support.arrays import Array, ArrayFunction
from refield.support.compiled import compiled
from refield.support.errors import InputError

# The tables are uniform in sqrt(r), where linear interpolation is good to 1e-6 of the variance.
_ROWS = 2**14
_ROWS_PER_ROOT = (_ROWS - 1) / MAX_SEPARATION**0.5
_BLOCK_ENTRIES = 2**17


def as_positions(positions: Array, what: str = "positions") -> Array:
    """Check (x, y, z) rows, in Mpc/h from the observer."""
    array = np.ascontiguousarray(positions, float)
    if array.ndim != 2 or array.shape[1] != 3 or not len(array):
        raise InputError(f"The {what} need one row (x, y, z) each, not shape {array.shape}.")
    if not np.all(np.linalg.norm(array, axis=1) < 0.499 * MAX_SEPARATION):
        raise InputError(
            f"The {what} must be finite, and within {0.499 * MAX_SEPARATION:g} Mpc/h of the "
            "observer. Check their units."
        )
    return array


def as_radii(radii: Array | float) -> Array:
    """Check the radii of spheres."""
    array = np.atleast_1d(np.asarray(radii, float))
    if array.ndim != 1 or not array.size or not np.all((array > 0) & np.isfinite(array)):
        raise InputError(f"The radii must be a list of numbers above 0, not {radii}.")
    return array


def lines_of_sight(positions: Array) -> Array:
    """Unit vectors from the observer."""
    distances = np.linalg.norm(positions, axis=1, keepdims=True)
    if not distances.all():
        raise InputError("An object lies at the observer, where it has no line of sight.")
    return positions / distances


class VelocityCovariance:
    """Linear theory for objects at `positions`, whose velocities along the line of sight are u."""

    def __init__(self, positions: Array, spectrum: ArrayFunction, growth_rate: float) -> None:
        self.positions = as_positions(positions)
        self.directions = lines_of_sight(self.positions)
        self.distances = np.linalg.norm(self.positions, axis=1)
        self.spectrum, self.growth_rate = spectrum, growth_rate
        self._tables: dict[float, Array] = {}

    def blocks(self, count: int) -> Iterator[slice]:
        """Split `count` points into runs whose covariances with u take a few megabytes."""
        rows = max(16, _BLOCK_ENTRIES // len(self.positions))
        return (slice(start, start + rows) for start in range(0, count, rows))

    def with_fields(self, points: Array, smoothing: float) -> Array:
        """<f u> for f = (delta, vx, vy, vz), smoothed, at `points`: shape (4, points, objects)."""
        if smoothing not in self._tables:
            r = np.linspace(0, MAX_SEPARATION**0.5, _ROWS).clip(max=MAX_SEPARATION**0.5 - 1e-9) ** 2
            at = velocity_correlations(
                self.spectrum, r, growth_rate=self.growth_rate, smoothing=(smoothing, 0.0)
            )
            columns = [at.density_velocity, at.perpendicular, at.parallel - at.perpendicular]
            self._tables[smoothing] = np.stack(columns, axis=1)
        out = np.empty((4, len(points), len(self.positions)))
        _fill(out, points, self.positions, self.directions, self._tables[smoothing])
        return out

    def with_velocities(self, points: Array, directions: Array) -> Array:
        """<v u> for the unsmoothed velocity v at `points`, along these unit vectors."""
        rows = np.empty((len(points), len(self.positions)))
        for block in self.blocks(len(points)):
            vectors = self.with_fields(points[block], 0.0)[1:]
            np.einsum("ia,aij->ij", directions[block], vectors, out=rows[block])
        return rows

    def with_objects(self, chosen: Array) -> Array:
        """The rows of <u u'> that belong to the objects with these indices."""
        return self.with_velocities(self.positions[chosen], self.directions[chosen])

    def with_bulk_flow(self, radii: Array) -> Array:
        """<B u> for the mean velocity B in spheres about the observer: (radii, 3, objects)."""

        def along(radius: float) -> Array:
            return velocity_correlations(
                self.spectrum,
                self.distances,
                growth_rate=self.growth_rate,
                window=lambda k: sphere_window(k, radius),
            ).parallel

        return np.stack([along(radius) * self.directions.T for radius in radii])

    def field_variances(self, smoothing: float) -> Array:
        """The variances of (delta, vx, vy, vz), smoothed."""
        at = velocity_correlations(
            self.spectrum, 0.0, growth_rate=self.growth_rate, smoothing=(smoothing, smoothing)
        )
        return np.array([at.density, *[at.parallel] * 3])

    def bulk_flow_variance(self, radius: float) -> float:
        """The variance of one component of B."""
        return velocity_variance(
            lambda k: self.spectrum(k) * sphere_window(k, radius) ** 2, growth_rate=self.growth_rate
        )


# NumPy would need some thirty passes over memory for each block.
@compiled(fastmath=True)
def _fill(out: Array, points: Array, positions: Array, directions: Array, table: Array) -> None:
    for i in range(len(points)):
        for j in range(len(positions)):
            x = positions[j, 0] - points[i, 0]
            y = positions[j, 1] - points[i, 1]
            z = positions[j, 2] - points[i, 2]
            r = np.sqrt(x * x + y * y + z * z)
            place = np.sqrt(r) * _ROWS_PER_ROOT
            row = int(place)
            high = place - row
            low = 1.0 - high
            inverse = 1.0 / (r + 1e-30)
            cosine = (x * directions[j, 0] + y * directions[j, 1] + z * directions[j, 2]) * inverse
            across = low * table[row, 1] + high * table[row + 1, 1]
            excess = (low * table[row, 2] + high * table[row + 1, 2]) * cosine * inverse
            out[0, i, j] = (low * table[row, 0] + high * table[row + 1, 0]) * cosine
            out[1, i, j] = across * directions[j, 0] + excess * x
            out[2, i, j] = across * directions[j, 1] + excess * y
            out[3, i, j] = across * directions[j, 2] + excess * z
