"""A reconstructed flow and its errors on a cube about the observer."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from refield.estimators.velocity.errors import flow_errors
from refield.estimators.velocity.filter import VelocityFilter
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.objects import PublicObject

# Errors cost n^2 a point, and vary no faster than the smoothed fields. So they are computed on
# lattices with this spacing, in smoothing lengths, and interpolated.
_DENSITY_SPACING, _VELOCITY_SPACING = 1.2, 1.8
_LEAST_NODES = 7


@dataclass(frozen=True)
class Cube(PublicObject):
    """`cells` cells a side, from -`radius` to `radius` on each axis. Arrays are [z, y, x]."""

    radius: float
    cells: int

    def __post_init__(self) -> None:
        if not (0 < self.radius < math.inf and self.cells > 1):
            raise InputError(
                f"A cube needs a radius above 0 and at least 2 cells a side, not {self.radius:g} "
                f"and {self.cells}."
            )

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of a field."""
        return (self.cells, self.cells, self.cells)

    @property
    def axis(self) -> Array:
        """The centres of the cells along one axis."""
        return self.radius * ((2 * np.arange(self.cells) + 1) / self.cells - 1)

    @property
    def points(self) -> Array:
        """The centres of all cells, as rows (x, y, z)."""
        return _lattice(self.axis)


@dataclass(frozen=True)
class ErrorMaps:
    """The rms errors of a flow, and the suppression of its density."""

    #: Of (delta, vx, vy, vz): shape (4, z, y, x).
    std: Array
    #: The expected slope of the reconstructed density against the true one.
    density_slope: Array
    #: Of shape (radii, 3).
    bulk_flow_std: Array
    #: How many simulations they come from; 0 if they are exact.
    samples: int


def error_maps(
    model: VelocityFilter,
    cube: Cube,
    radii: Array,
    *,
    samples: int = 100,
    rng: np.random.Generator | None = None,
) -> ErrorMaps:
    """`flow_errors` on a cube, at a cost that does not grow with its number of cells."""

    def nodes(spacing: float) -> Array:
        count = 1 + math.ceil(np.ptp(cube.axis) / (spacing * model.smoothing))
        return np.linspace(cube.axis[0], cube.axis[-1], min(max(count, _LEAST_NODES), cube.cells))

    def refined(values: Array, axis: Array) -> Array:
        values = values.reshape(-1, *[len(axis)] * 3)
        for along in (1, 2, 3) if len(axis) < cube.cells else ():
            values = make_interp_spline(axis, values, axis=along)(cube.axis)
        return values

    fine, coarse = nodes(_DENSITY_SPACING), nodes(_VELOCITY_SPACING)
    errors = flow_errors(
        model, _lattice(fine), radii, velocity_points=_lattice(coarse), samples=samples, rng=rng
    )
    pairs = ((errors.density.std, fine), (errors.velocity.std, coarse))
    logs = [refined(np.log(np.maximum(std, 1e-6 * std.max())), axis) for std, axis in pairs]
    slope = refined(errors.density.slope, fine)[0]
    return ErrorMaps(np.exp(np.concatenate(logs)), slope, errors.bulk_flow.std, errors.samples)


def _lattice(axis: Array) -> Array:
    z, y, x = np.meshgrid(axis, axis, axis, indexing="ij")
    return np.stack([x, y, z], axis=-1).reshape(-1, 3)
