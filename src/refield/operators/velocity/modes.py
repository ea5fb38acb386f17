"""A linear flow as a sum of Fourier modes, on nested boxes.

Velocities draw on wavelengths from a few Mpc/h to several Gpc/h, which no one grid can span.
So the spectrum is split into bands, each on a periodic box that exceeds the region of interest by
the reach of that band's correlations. What the boxes leave out is added too: longer waves as a
uniform flow, and shorter ones as a velocity that is independent from object to object.
"""

import math
from functools import cached_property

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.sparse import csr_array

from refield.operators.operator import Operator
from refield.operators.velocity.covariance import lines_of_sight
from refield.spaces.fft import fast_length
from refield.spaces.grid import Grid
from refield.spectra.cosmology import HUBBLE
from refield.spectra.velocity import gaussian_window, sphere_window, velocity_variance
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError
from refield.support.memory import require_memory

# Each level of the nested grids has cells this many times as long as the last.
_CELL_RATIO = 4
_GAP_CELLS = 40
_LEAST_BOX = 2000.0
# Cubic splines alias the modes beyond this share of the Nyquist frequency.
_BAND_LIMIT = 0.6
_MAX_CELLS = 512**3
_BYTES_PER_CELL = 100


def cell_for_smoothing(smoothing: float) -> float:
    """A cell that holds all of a field smoothed on this scale, and 93% of the flow's variance."""
    return min(smoothing / 2, 4.0)


class VelocityModes(Operator):
    """u = L x: the radial velocities at `positions` that white noise x stands for.

    Parameters
    ----------
    cell
        The cell of the finest box, in Mpc/h.
    points
        Further places at which `fields` will be wanted.
    radius
        That of the largest sphere whose `bulk_flow` will be wanted.
    """

    def __init__(
        self,
        positions: Array,
        spectrum: ArrayFunction,
        growth_rate: float,
        *,
        cell: float,
        points: Array | None = None,
        radius: float = 0.0,
    ) -> None:
        self._directions = lines_of_sight(positions)
        corners = radius * np.array([[1, 1, 1], [-1, -1, -1]])
        span = np.ptp(
            np.vstack([positions, corners, corners if points is None else points]), axis=0
        )
        count = np.prod(span / cell + _GAP_CELLS)
        remedy = "Leave out the most distant objects, or smooth more."
        if count > _MAX_CELLS:
            raise InputError(
                f"The region spans {span.max():.0f} Mpc/h, too much for cells of {cell:.3g} Mpc/h. "
                + remedy
            )
        require_memory(_BYTES_PER_CELL * count, "The box of this flow", remedy=remedy)
        cells = [cell]
        while _GAP_CELLS * cells[-1] < max(_LEAST_BOX, 4 * span.max()):
            cells.append(_CELL_RATIO * cells[-1])

        def below(k: Array, level: int) -> Array:
            """The share of the power that this level and the coarser ones hold."""
            if level == len(cells):
                return np.zeros_like(k)
            if level == 0:
                return 1.0 * (k * cell <= _BAND_LIMIT * np.pi)
            return np.exp(-((k * cells[level] / 1.2) ** 4))

        def band(level: int) -> ArrayFunction:
            return lambda k: spectrum(k) * (below(k, level) - below(k, level + 1)).clip(0)

        self._boxes = [
            _Box(span, size, band(level), growth_rate, positions)
            for level, size in enumerate(cells)
        ]
        longest = velocity_variance(band(len(cells) - 1), growth_rate=growth_rate)
        self._uniform = math.sqrt(max(longest - self._boxes[-1].variance, 0.0))
        #: The part of the spectrum that is too fine for any box.
        self.unresolved_spectrum = lambda k: spectrum(k) * (1 - below(k, 0))
        self._unresolved = (
            velocity_variance(self.unresolved_spectrum, growth_rate=growth_rate) ** 0.5
        )
        sizes = [3, len(positions), *(box.grid.pixel_count for box in self._boxes)]
        self._ends = np.cumsum(sizes)
        self.input_shape, self.output_shape = (sum(sizes),), (len(positions),)

    def forward(self, x: Array) -> Array:
        uniform, unresolved, whites = self._split(x)
        u = self._uniform * self._directions @ uniform + self._unresolved * unresolved
        for box, white in whites:
            u += box.gradient @ box.root.convolve(white).ravel()
        return u

    def adjoint(self, y: Array) -> Array:
        parts = [box.root.convolve(box.spread(y)).ravel() for box in self._boxes]
        return np.concatenate([self._uniform * y @ self._directions, self._unresolved * y, *parts])

    def covariance(self, y: Array) -> Array:
        """L L' y, with half the transforms of `adjoint` and `forward`."""
        u = self._uniform**2 * self._directions @ (y @ self._directions) + self._unresolved**2 * y
        for box in self._boxes:
            u += box.gradient @ box.square.convolve(box.spread(y)).ravel()
        return u

    def fields(self, x: Array, points: Array, smoothing: float) -> Array:
        """(delta, vx, vy, vz) at `points`, smoothed by a Gaussian: shape (4, points)."""
        uniform, _, whites = self._split(x)
        values = sum(box.fields(white, points, smoothing) for box, white in whites)
        return values + self._uniform * np.append(0.0, uniform)[:, None]

    def bulk_flow(self, x: Array, radii: Array) -> Array:
        """The mean velocity in spheres about the observer: shape (radii, 3)."""
        uniform, _, whites = self._split(x)
        return self._uniform * uniform + sum(box.bulk_flow(white, radii) for box, white in whites)

    def _split(self, x: Array) -> tuple[Array, Array, list[tuple["_Box", Array]]]:
        uniform, unresolved, *flat = np.split(x, self._ends[:-1])
        pairs = zip(self._boxes, flat, strict=True)
        return uniform, unresolved, [(box, white.reshape(box.grid.shape)) for box, white in pairs]


class _Box:
    """One band of the potential whose gradient is v. Axes are (x, y, z), the observer at 0."""

    def __init__(
        self, span: Array, cell: float, band: ArrayFunction, growth_rate: float, positions: Array
    ) -> None:
        shape = [fast_length(math.ceil(side / cell) + _GAP_CELLS) for side in span]
        self.grid = grid = Grid(shape, pixel=cell)
        self._cell, self._rate, self._positions = cell, HUBBLE * growth_rate, positions
        self._active = (grid.wavenumbers > 0) & (grid.wavenumbers <= _BAND_LIMIT * grid.nyquist)
        self._k = k = grid.wavenumbers[self._active]
        self._vectors = np.stack([self._pick(component) for component in grid.wavevectors])
        self._amplitude = self._rate * np.sqrt(band(k) / grid.pixel_volume) / k**2
        self._counts = self._pick(grid.mode_counts)
        #: The variance of one component of v.
        self.variance = np.sum(self._counts * (k * self._amplitude) ** 2) / (3 * grid.pixel_count)
        # Dividing by the spline's window turns a field into its spline coefficients.
        self._gain = self._amplitude / self._pick(grid.pixel_window()) ** 4
        self.root = grid.transform(self._place(self._gain))
        self.square = grid.transform(self._place(self._gain**2))
        self._sphere_windows: dict[float, Array] = {}

    @cached_property
    def gradient(self) -> csr_array:
        """From spline coefficients to the gradient along each object's line of sight."""
        place = self._positions / self._cell
        t = (place % 1)[..., None]
        powers = t ** np.arange(4)
        weights = (powers @ _CUBIC_SPLINE).transpose(1, 0, 2)
        slopes = (powers[..., :3] * [1, 2, 3] @ _CUBIC_SPLINE[1:]).transpose(1, 0, 2) / self._cell
        slopes *= lines_of_sight(self._positions).T[..., None]
        values = sum(
            np.einsum("ni,nj,nk->nijk", *(slopes[a] if a == axis else weights[a] for a in range(3)))
            for axis in range(3)
        )
        x, y, z = np.floor(place).astype(int).T[..., None] + np.arange(-1, 3)
        nodes = (x[:, :, None, None], y[:, None, :, None], z[:, None, None, :])
        columns = np.ravel_multi_index(nodes, self.grid.shape, mode="wrap").astype(np.int32)
        starts = np.arange(0, columns.size + 1, 64, dtype=np.int32)
        return csr_array(
            (np.ravel(values), columns.ravel(), starts), shape=(len(place), self.grid.pixel_count)
        )

    def spread(self, y: Array) -> Array:
        return (self.gradient.T @ y).reshape(self.grid.shape)

    def fields(self, white: Array, points: Array, smoothing: float) -> Array:
        potential = self._modes(white) * self._gain * gaussian_window(self._k, smoothing)
        factors = [self._k**2 / self._rate, *(1j * self._vectors)]
        splines = (self.grid.to_field(self._place(factor * potential)) for factor in factors)
        places = points.T / self._cell
        return np.stack(
            [map_coordinates(each, places, mode="grid-wrap", prefilter=False) for each in splines]
        )

    def bulk_flow(self, white: Array, radii: Array) -> Array:
        potential = self._modes(white) * self._amplitude
        # Each mode's contribution to the velocity at the observer.
        terms = -self._vectors * potential.imag * np.sqrt(self._counts / self.grid.pixel_count)
        for radius in set(radii) - self._sphere_windows.keys():
            self._sphere_windows[radius] = sphere_window(self._k, radius)
        return np.stack([terms @ self._sphere_windows[radius] for radius in radii])

    def _modes(self, white: Array) -> Array:
        return self.grid.to_modes(white)[self._active]

    def _pick(self, values: Array) -> Array:
        return np.broadcast_to(values, self._active.shape)[self._active]

    def _place(self, values: Array) -> Array:
        modes = np.zeros(self._active.shape, values.dtype)
        modes[self._active] = values
        return modes


# Row p holds the coefficients of t^p in the weights of the four nodes around a point.
_CUBIC_SPLINE = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
