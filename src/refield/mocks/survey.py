"""Galaxies drawn from a density field, as counts in cells or as a catalogue."""

import math
from dataclasses import dataclass

import numpy as np

from refield.operators.density.bias import Bias, galaxy_density
from refield.operators.density.survey_window import SurveyWindow, cell_corners
from refield.operators.pixels import broadcast_pixels
from refield.spaces.arguments import checked, of_lengths
from refield.spaces.grid import Grid
from refield.spaces.space import Space, check_shape
from refield.spectra.cosmology import HUBBLE
from refield.support.arrays import Array, divide_or_zero, dot
from refield.support.errors import InputError, suggest
from refield.support.objects import PublicObject

# The density that stands for an empty cell's in a ratio.
_EMPTY = 1e-6
_GALAXIES_AT_ONCE = 2**20
# The large-scale bias is measured below this k, in h/Mpc.
_LONG_WAVES = 0.05


@dataclass(frozen=True)
class GalaxyCatalogue(PublicObject):
    """Positions have the shape (galaxies, axes), run x, y, z, and start at the box's corner."""

    #: Where the galaxies appear: in redshift space, if there are velocities.
    positions: Array
    real_positions: Array
    #: The peculiar velocity along the line of sight, in km/s.
    velocities: Array


@checked()
def poisson_counts(
    delta: Array,
    space: Space,
    *,
    mean_count: float,
    completeness: Array | float = 1.0,
    bias: Bias = 1.0,
    rng: np.random.Generator | None = None,
) -> Array:
    """Draw Poisson counts of galaxies in the cells of a grid or a sphere.

    The mean in a cell is mean_count w (1 + delta_g), where w is the completeness and
    delta_g is the density contrast of the galaxies, which follows from `delta` and `bias`.

    Parameters
    ----------
    delta : array
        The density contrast of matter, of the space's shape.
    space : Grid or Sphere
        The cells.
    mean_count : float
        The mean number of galaxies in a cell of completeness 1.
    completeness : float or array
        The share w of each cell's galaxies that is observed, as from
        `SurveyWindow.completeness`.
    bias : float, function or bias object
        A number, a function of k, or a `PowerLawBias`. It leaves the mean density
        unchanged.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.

    Returns
    -------
    array of int
        The number of galaxies in each cell, of the space's shape.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((8, 8, 8), size=160.0)
    >>> spectrum = rf.spectra.matern(amplitude=2e4, knee=0.08, index=-3)
    >>> delta = rf.mocks.lognormal_field(grid, spectrum, rng=rng)
    >>> counts = rf.mocks.poisson_counts(delta, grid, mean_count=8, rng=rng)
    >>> counts.shape
    (8, 8, 8)
    """
    check_shape(delta, space.shape, "density contrast")
    completeness = broadcast_pixels(completeness, space.shape, "completeness")
    if not np.all(np.isfinite(completeness) & (completeness >= 0)):
        raise InputError("The completeness must be finite and not negative.")
    if not 0 < mean_count < math.inf:
        raise InputError(f"The mean count must be a positive number, not {mean_count}.")
    mean = galaxy_density(delta, space, bias)
    mean *= mean_count * completeness
    return np.random.default_rng(rng).poisson(mean)


def large_scale_bias(galaxies: Array, delta: Array, grid: Grid) -> float:
    """The slope of a density of galaxies on that of matter, over the longest waves of a box."""
    k = grid.wavenumbers
    long = (k > 0) & (k < max(_LONG_WAVES, 2.5 * grid.fundamental))
    tracers, matter = grid.to_modes(galaxies / galaxies.mean())[long], grid.to_modes(delta)[long]
    return float(divide_or_zero(dot(matter, tracers), dot(matter, matter)))


@checked(grid=of_lengths)
def linear_velocity(delta: Array, grid: Grid, *, growth_rate: float) -> Array:
    """The peculiar velocity field that linear theory gives to a periodic density field.

    In Fourier space it is v = i f H k delta / k^2, with H = 100 km/s per Mpc/h.

    Parameters
    ----------
    delta : array
        The density contrast of matter in each cell.
    grid : Grid
        The cells of a 3-D box, in Mpc/h.
    growth_rate : float
        f = d ln D / d ln a, about omega_matter^0.55.

    Returns
    -------
    array (3, z, y, x)
        The components x, y and z, in km/s.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((8, 8, 8), size=160.0)
    >>> spectrum = rf.spectra.matern(amplitude=2e4, knee=0.08, index=-3)
    >>> delta = rf.mocks.lognormal_field(grid, spectrum, rng=rng)
    >>> rf.mocks.linear_velocity(delta, grid, growth_rate=0.5).shape
    (3, 8, 8, 8)
    """
    potential = growth_rate * HUBBLE * divide_or_zero(grid.to_modes(delta), grid.wavenumbers**2)
    axes = reversed(range(grid.ndim))
    return np.stack([grid.to_field(grid.derivative(axis) * potential) for axis in axes])


@checked(grid=of_lengths, velocity="km/s", dispersion="km/s")
def galaxy_catalogue(
    delta: Array,
    grid: Grid,
    *,
    mean_count: float,
    window: SurveyWindow | None = None,
    bias: Bias = 1.0,
    velocity: Array | None = None,
    dispersion: Array | float = 0.0,
    line_of_sight: str = "radial",
    continuous: bool = False,
    rng: np.random.Generator | None = None,
) -> GalaxyCatalogue:
    """Draw galaxies from a periodic density field, in real space and in redshift space.

    The galaxies are a Poisson sample. One at r with the velocity v appears at
    r + (v . n / H) n, wrapped into the box. Here n is the line of sight, and H is 100 km/s per
    Mpc/h.

    Parameters
    ----------
    delta : array
        The density contrast of matter in each cell.
    grid : Grid
        The cells of a 3-D box, in Mpc/h.
    mean_count : float
        The mean number of galaxies in a cell of completeness 1.
    window : SurveyWindow
        The observer, and the chance that a galaxy is observed at its true position. By
        default all are observed, from the centre of the box.
    bias : float, function or bias object
        A number, a function of k, or a `PowerLawBias`. It leaves the mean density
        unchanged.
    velocity : array (3, z, y, x)
        The flow in each cell in km/s, as from `linear_velocity`.
    dispersion : float or array
        The standard deviation of random motions in km/s: one number, or one for each cell.
    line_of_sight : str
        ``radial``, from the observer; or ``x``, ``y`` or ``z`` for a distant one.
    continuous : bool
        Let the galaxies' density run on from each cell into the next, as that of a continuous
        field does. By default they fill each cell evenly.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.

    Returns
    -------
    GalaxyCatalogue
        Its `positions` are in redshift space, and its `real_positions` in real space. Both
        have the shape (galaxies, 3), and are x, y, z in Mpc/h from the box's corner. Its
        `velocities` are along the line of sight, in km/s.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((8, 8, 8), size=160.0)
    >>> spectrum = rf.spectra.matern(amplitude=2e4, knee=0.08, index=-3)
    >>> delta = rf.mocks.lognormal_field(grid, spectrum, rng=rng)
    >>> rf.mocks.galaxy_catalogue(delta, grid, mean_count=2, rng=rng).positions.shape[1]
    3
    """
    rng = np.random.default_rng(rng)
    window = window or SurveyWindow()
    if line_of_sight not in (choices := ["radial", *"xyz"[: grid.ndim]]):
        raise InputError(f"No line of sight '{line_of_sight}'. {suggest(line_of_sight, choices)}")
    dispersion = broadcast_pixels(dispersion, grid.shape, "velocity dispersion")
    if not np.all(np.isfinite(dispersion) & (dispersion >= 0)):
        raise InputError("The velocity dispersion must be finite and not negative.")
    counts = poisson_counts(delta, grid, mean_count=mean_count, bias=bias, rng=rng)
    density = galaxy_density(delta, grid, bias) if continuous else None
    cells, real = _scatter(counts.ravel(), grid, window, density, rng)

    if line_of_sight == "radial":
        offsets = window.offsets(real, grid)
        sight = divide_or_zero(offsets, np.linalg.norm(offsets, axis=1, keepdims=True))
    else:
        sight = np.broadcast_to(np.eye(grid.ndim)["xyz".index(line_of_sight)], real.shape)
    speeds = dispersion.flat[cells] * rng.standard_normal(cells.size)
    if velocity is not None:
        check_shape(velocity, (grid.ndim, *grid.shape), "velocity")
        speeds += np.einsum("ji,ij->i", velocity.reshape(grid.ndim, -1)[:, cells], sight)
    return GalaxyCatalogue(
        (real + sight * speeds[:, None] / HUBBLE) % grid.size[::-1], real, speeds
    )


def _scatter(
    counts: Array, grid: Grid, window: SurveyWindow, density: Array | None, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The cells and positions of the galaxies that are seen. Those not seen take no memory."""
    seen_cells, seen_points = [], []
    for batch in np.array_split(np.arange(counts.size), 1 + counts.sum() // _GALAXIES_AT_ONCE):
        cells = np.repeat(batch, counts[batch])
        places = rng.random((cells.size, grid.ndim))
        if density is not None:
            places = _along_profiles(places, cells, density)
        points = cell_corners(grid, cells) + places * grid.pixel[::-1]
        chance = window.at(points, grid)
        if np.any(chance > 1 + 1e-9):
            raise InputError(f"The completeness reaches {chance.max():.3g}; it cannot exceed 1.")
        detected = rng.random(cells.size) < chance
        seen_cells.append(cells[detected])
        seen_points.append(points[detected])
    return np.concatenate(seen_cells), np.concatenate(seen_points)


def _along_profiles(uniform: Array, cells: Array, density: Array) -> Array:
    """Places in cells, from 0 to 1 along x, y and z, with the profiles of `RedshiftSpace`."""
    roots, places = np.sqrt(np.maximum(density, _EMPTY)), []
    for axis, share in zip(reversed(range(density.ndim)), uniform.T, strict=True):
        lower, upper = (np.roll(roots, x, axis).flat[cells] / roots.flat[cells] for x in (1, -1))
        # The share of a cell below a place is a ratio of quadratics, which this inverts.
        linear = lower - share * (lower + upper - 2)
        places.append(2 * share / (linear + np.sqrt(linear**2 + 4 * (1 - linear) * share)))
    return np.column_stack(places)
