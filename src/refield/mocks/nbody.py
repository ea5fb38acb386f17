"""A density field evolved by gravity: 2LPT initial conditions and a particle-mesh run."""

import itertools
import math
from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import correlate1d, gaussian_filter

from refield.mocks.fields import gaussian_modes
from refield.spaces.arguments import checked, of_lengths
from refield.spaces.grid import Grid
from refield.spaces.space import check_shape
from refield.spectra.cosmology import HUBBLE
from refield.spectra.evaluate import Spectrum
from refield.support.arrays import Array, divide_or_zero
from refield.support.compiled import compiled
from refield.support.errors import InputError
from refield.support.objects import PublicObject
from refield.support.progress import track

# The second-order growth factor is this times D^2, to under 1% for omega_matter above 0.25.
_SECOND_ORDER = -3 / 7
_START_GROWTH = 0.1
# The halo correction, in cells of the mesh: the smoothing of the density, the step, and the density
# from which it acts in full. They were set to give halofit's variance in cells of 2 to 16 Mpc/h.
_HALO_SMOOTHING, _HALO_STEP, _HALO_DENSITY = 0.8, 0.6, 4.0


@dataclass(frozen=True)
class Snapshot(PublicObject):
    """Particles of equal mass in a periodic box."""

    #: The mesh of the run.
    grid: Grid
    #: Positions in cells, and their derivative with respect to ln D: (3, particles), as z, y, x.
    _cells: Array = field(repr=False)
    _rates: Array = field(repr=False)

    @property
    def positions(self) -> Array:
        """x, y, z from the corner of the box, of shape (particles, 3)."""
        return self._in_lengths(self._cells) % np.array(self.grid.size[::-1], np.float32)

    def velocities(self, *, growth_rate: float) -> Array:
        """Peculiar velocities in km/s, as x, y, z, for this f = d ln D / d ln a."""
        return growth_rate * HUBBLE * self._in_lengths(self._rates)

    def delta(self) -> Array:
        """The density contrast on the mesh, with each particle a cloud the size of a cell."""
        return _contrast(self._cells, self.grid).astype(float)

    def _in_lengths(self, cells: Array) -> Array:
        return cells[::-1].T * np.array(self.grid.pixel[::-1], np.float32)


@checked(grid=of_lengths)
def nbody_snapshot(
    grid: Grid, spectrum: Spectrum, *, steps: int = 10, rng: np.random.Generator | None = None
) -> Snapshot:
    """Run a particle-mesh simulation from second-order Lagrangian initial conditions.

    Parameters
    ----------
    grid : Grid
        The periodic 3-D mesh, in Mpc/h, with one particle for each cell.
    spectrum : function or table
        The linear P(k) today, in (Mpc/h)^3.
    steps : int
        The number of time steps. With 0 the result is 2LPT.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.

    Returns
    -------
    Snapshot
        Its `positions` have the shape (particles, 3), and are x, y, z in Mpc/h from the
        box's corner. The method `velocities(growth_rate=)` gives their velocities in km/s,
        and `delta()` the density contrast on the mesh.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((8, 8, 8), size=160.0)
    >>> spectrum = rf.spectra.matern(amplitude=2e4, knee=0.08, index=-3)
    >>> rf.mocks.nbody_snapshot(grid, spectrum, steps=3, rng=rng).positions.shape
    (512, 3)
    """
    modes = gaussian_modes(grid, spectrum, rng=rng).astype(np.complex64)
    return evolve(grid.to_field(modes), grid, steps=steps)


def resolved_run(
    linear: Array, mesh: Grid, *, refinement: int = 2, steps: int = 10
) -> tuple[Array, Snapshot]:
    """Evolve a linear field, and give its density contrast the variance of a resolved simulation.

    A mesh leaves haloes too puffy. So after a run with sharp forces, each particle takes one step
    up the gradient of the log density, which undoes a blur (after Dai, Feng and Seljak 2018).
    Nothing is fitted to the realisation.

    Parameters
    ----------
    linear, mesh, steps
        As for `evolve`. With 0 steps the particles stay where 2LPT puts them.
    refinement
        Cells of the mesh along the side of a cell of the result. With 1, power is still missing.

    Returns
    -------
    delta
        The mean density contrast in each block of `refinement` cells a side.
    snapshot
        One particle for each of those cells: a uniform sample of the run's.
    """
    if refinement < 1 or any(n % refinement for n in mesh.shape):
        raise InputError(
            f"A mesh of shape {mesh.shape} has no blocks of {refinement} cells a side."
        )
    run = evolve(linear, mesh, steps=steps, sharp=True)
    grid = Grid([n // refinement for n in mesh.shape], mesh.size)

    def sample(values: Array) -> Array:
        lattice = values.reshape(3, *mesh.shape)[:, ::refinement, ::refinement, ::refinement]
        return lattice.reshape(3, -1) / np.float32(refinement)

    cells, rates = run._cells, sample(run._rates)
    del run
    density = gaussian_filter(1 + _contrast(cells, mesh), _HALO_SMOOTHING, mode="wrap")
    # Small clouds keep the peaks sharp, and wide ones keep the voids free of particle noise.
    sides = np.zeros_like(cells[0])
    accelerate(cells, density, sides)
    sides **= -0.5
    if steps:
        height, moves = np.log(_HALO_DENSITY + density, out=density), np.zeros_like(cells)
        stencil = [-_HALO_STEP / 2, 0, _HALO_STEP / 2]
        for axis, move in enumerate(moves):
            accelerate(cells, correlate1d(height, stencil, axis, mode="wrap"), move)
        cells += moves
    mass = np.zeros(grid.shape)
    _spread(cells, sides, 1 / refinement, mass)
    return mass / refinement**3 - 1, Snapshot(grid, sample(cells), rates)


def evolve(linear: Array, grid: Grid, *, steps: int = 10, sharp: bool = False) -> Snapshot:
    """Move one particle for each cell under gravity, up to the time of the field `linear`.

    Particles start at q + D psi1 - (3/7) D^2 psi2 with the growth factor D = 0.1, and reach D = 1
    in equal steps. Each kick is weighted so that second-order growth is exact for any number of
    steps. Forces are softened over about two cells, so haloes are too puffy.

    Parameters
    ----------
    linear
        The density contrast that linear theory would give.
    grid
        The periodic 3-D mesh.
    steps
        The number of times that forces are computed. With 0 the result is 2LPT.
    sharp
        Divide the force by the window of the clouds, which blur it twice.
    """
    if not isinstance(grid, Grid) or grid.ndim != 3 or steps < 0:
        raise InputError("An N-body run needs a 3-D grid, and a number of steps of 0 or more.")
    check_shape(linear, grid.shape, "linear field")
    if not np.isfinite(linear).all():
        raise InputError("The linear field holds NaN or infinite values.")
    times = np.linspace(_START_GROWTH if steps else 1.0, 1.0, steps + 1).tolist()
    cells, rates = _start(np.asarray(linear, np.float32), grid, times[0])
    # A difference stencil in place of i k keeps the force of a single cell from ringing.
    phases = [k * step for k, step in zip(grid.wavevectors, grid.pixel, strict=True)]
    stencils = [(8 * np.sin(phase) - np.sin(2 * phase)) / 6 for phase in phases]
    blur = grid.pixel_window() ** 4 if sharp else 1.0
    green = grid.transform(divide_or_zero(1.0, blur * grid.wavenumbers**2).astype(np.float32))
    del blur

    for before, after in track(list(itertools.pairwise(times)), "gravity"):
        half, middle = (after - before) / 2, (after + before) / 2
        _drift(cells, rates, half)
        # Per unit of psi2: the force at the middle, and the velocities that 2LPT has at both ends.
        pull = _SECOND_ORDER * before * after / middle - middle
        kept = (2 * _SECOND_ORDER * after - pull) / (2 * _SECOND_ORDER * before - pull)
        rates *= kept
        potential = green.to_modes(_contrast(cells, grid))
        for stencil, step, rate in zip(stencils, grid.pixel, rates, strict=True):
            factor = (1j * stencil * (1 - kept) / (middle * step**2)).astype(np.complex64)
            accelerate(cells, grid.to_field(factor * potential), rate)
        _drift(cells, rates, half)
    return Snapshot(grid, cells, rates)


def _start(linear: Array, grid: Grid, growth: float) -> tuple[Array, Array]:
    """Positions in cells, and their derivatives with respect to D, at second order."""
    inverse = divide_or_zero(1.0, grid.wavenumbers**2).astype(np.float32)
    slopes = [grid.derivative(axis).astype(np.complex64) for axis in range(3)]
    first = grid.to_modes(linear) * inverse

    def tide(one: int, other: int) -> Array:
        return grid.to_field(slopes[one] * slopes[other] * first)

    source, trace = np.zeros_like(linear), np.zeros_like(linear)
    for axis in range(3):
        diagonal = tide(axis, axis)
        source += trace * diagonal - tide(axis, (axis + 1) % 3) ** 2
        trace += diagonal
    second = grid.to_modes(source) * inverse
    second *= -_SECOND_ORDER * growth
    del source, trace, diagonal

    cells, rates = np.empty((2, 3, *grid.shape), np.float32)
    # Cell corners: there the clouds respond smoothly to small displacements.
    for axis, corner in enumerate(np.indices(grid.shape, np.float32, sparse=True)):
        slope = slopes[axis] / grid.pixel[axis]
        cells[axis] = corner + growth * grid.to_field(slope * (first + second))
        rates[axis] = grid.to_field(slope * (first + 2 * second))
    return cells.reshape(3, -1), rates.reshape(3, -1)


def _drift(cells: Array, rates: Array, time: float) -> None:
    for position, rate in zip(cells, rates, strict=True):
        position += time * rate


def _contrast(cells: Array, grid: Grid) -> Array:
    mesh = np.zeros(grid.shape, np.float32)
    deposit(cells, mesh)
    mesh -= 1
    return mesh


# The loops over particles. Positions are in cells, of shape (3, particles) in array order, on a
# periodic mesh whose values sit at the cells' centres.


@compiled(inline="always")
def _neighbours(position: float, cells: int) -> tuple[int, int, float]:
    """The two cells that a particle's cloud overlaps, and its share in the second."""
    below = math.floor(position - 0.5)
    share = position - 0.5 - below
    if not 0 <= below < cells:
        below %= cells
    return below, below + 1 if below + 1 < cells else 0, share


@compiled(fastmath=True)
def deposit(positions: Array, mesh: Array) -> None:
    """Add each particle to the mesh as a cloud the size of a cell."""
    for p in range(positions.shape[1]):
        z0, z1, dz = _neighbours(positions[0, p], mesh.shape[0])
        y0, y1, dy = _neighbours(positions[1, p], mesh.shape[1])
        x0, x1, dx = _neighbours(positions[2, p], mesh.shape[2])
        for z, along_z in ((z0, 1 - dz), (z1, dz)):
            for y, along_y in ((y0, 1 - dy), (y1, dy)):
                mesh[z, y, x0] += along_z * along_y * (1 - dx)
                mesh[z, y, x1] += along_z * along_y * dx


@compiled(fastmath=True)
def accelerate(positions: Array, force: Array, velocities: Array) -> None:
    """Add to one component of the velocities the force, averaged over each particle's cloud."""
    for p in range(positions.shape[1]):
        z0, z1, dz = _neighbours(positions[0, p], force.shape[0])
        y0, y1, dy = _neighbours(positions[1, p], force.shape[1])
        x0, x1, dx = _neighbours(positions[2, p], force.shape[2])
        total = np.float64(0)
        for z, along_z in ((z0, 1 - dz), (z1, dz)):
            for y, along_y in ((y0, 1 - dy), (y1, dy)):
                total += along_z * along_y * ((1 - dx) * force[z, y, x0] + dx * force[z, y, x1])
        velocities[p] += total


@compiled(inline="always")
def _overlap(cell: int, start: float, side: float) -> float:
    return (min(cell + 1.0, start + side) - max(float(cell), start)) / side


@compiled(fastmath=True)
def _spread(positions: Array, sides: Array, scale: float, mesh: Array) -> None:
    """Add each particle as a uniform cube of its own side. `scale` takes both to this mesh."""
    nz, ny, nx = mesh.shape
    for p in range(positions.shape[1]):
        side = scale * sides[p]
        z0 = scale * positions[0, p] - side / 2
        y0 = scale * positions[1, p] - side / 2
        x0 = scale * positions[2, p] - side / 2
        for z in range(math.floor(z0), math.ceil(z0 + side)):
            for y in range(math.floor(y0), math.ceil(y0 + side)):
                row, share = mesh[z % nz, y % ny], _overlap(z, z0, side) * _overlap(y, y0, side)
                for x in range(math.floor(x0), math.ceil(x0 + side)):
                    row[x % nx] += share * _overlap(x, x0, side)
