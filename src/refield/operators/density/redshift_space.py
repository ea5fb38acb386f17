"""From the galaxies in the cells of real space to those in the cells of redshift space."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter

from refield.spaces.arguments import checked, of_lengths
from refield.spaces.grid import Grid
from refield.spaces.padding import Padding
from refield.spectra.cosmology import HUBBLE
from refield.spectra.velocity import gaussian_window
from refield.support.arrays import Array, ArrayFunction, divide_or_zero
from refield.support.compiled import compiled
from refield.support.errors import InputError, suggest

# Galaxies from further than this many Mpc/h outside a survey are not followed into it.
_REACH = 20.0
# Random motions end at this many sigma. The few galaxies beyond are this share of the mean.
_CUT, _STRAYS = 3.5, 1e-4
_MOST_NODES = 2000

_Z = np.linspace(-_CUT, _CUT, 4097)
_SHARE = np.cumsum(np.pad(np.exp(-((_Z[1:] + _Z[:-1]) ** 2) / 8), (1, 0)))
_SHARE /= _SHARE[-1]
#: For a unit Gaussian t, the mean of max(z - t, 0) and its slope.
_RAMP = np.column_stack(
    [np.cumsum(np.pad(_SHARE[1:] + _SHARE[:-1], (1, 0))) * (_Z[1] - _Z[0]) / 2, _SHARE]
)


@checked(dispersion="km/s", smoothing="Mpc/h", expansion_rate="km/s per Mpc/h")
@dataclass(frozen=True, kw_only=True)
class FlowModel:
    """Velocities as a linear flow plus random motions that grow with the density.

    Parameters
    ----------
    growth_rate : float
        f, about omega_matter^0.55. The flow is v = i f a H k delta / k^2.
    dispersion, index : float
        The random motions along one axis are dispersion max(1 + delta, 1)^index, in km/s.
    smoothing : float
        The standard deviation, in Mpc/h, of a Gaussian that keeps non-linear peaks out of
        the flow. Less removes more of the quadrupole, but tears clusters apart and makes
        the map worse.
    expansion_rate : float
        a H at the epoch, in km/s per Mpc/h: the velocity that displaces a galaxy by 1
        Mpc/h.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((8, 8, 8), size=160.0)
    >>> spectrum = rf.spectra.matern(amplitude=2e4, knee=0.08, index=-3)
    >>> delta = rf.mocks.lognormal_field(grid, spectrum, rng=rng)
    >>> rf.FlowModel(growth_rate=0.5).velocity(delta, grid).shape
    (3, 8, 8, 8)
    """

    growth_rate: float
    dispersion: float = 150.0
    index: float = 0.3
    smoothing: float = 5.0
    expansion_rate: float = HUBBLE

    def __post_init__(self) -> None:
        finite = all(0 <= value < math.inf for value in vars(self).values())
        if not (finite and self.dispersion and self.expansion_rate):
            raise InputError(
                f"{self} needs a dispersion above 0, an expansion too, and no negative value."
            )

    @checked(grid=of_lengths)
    def gains(self, grid: Grid) -> list[Array]:
        """From the modes of delta to those of the displacement along x, y and z, in Mpc/h."""
        k = grid.wavenumbers
        potential = self.growth_rate * divide_or_zero(gaussian_window(k, self.smoothing), k**2)
        return [grid.derivative(axis) * potential for axis in reversed(range(grid.ndim))]

    @checked(grid=of_lengths)
    def velocity(self, delta: Array, grid: Grid) -> Array:
        """The linear flow of a density contrast on a periodic grid in Mpc/h.

        It is in km/s, with the components x, y, z along a new first axis.
        """
        modes = self.expansion_rate * grid.to_modes(delta)
        return np.stack([grid.to_field(gain * modes) for gain in self.gains(grid)])

    def scatter(self, delta: Array) -> Array:
        """The standard deviation of the random motions in each cell, in km/s."""
        return self.dispersion * (1 + np.maximum(delta, 0)) ** self.index


def sight_directions(offsets: Array, line_of_sight: str) -> Array:
    """Unit vectors: away from the observer, or along one axis for a distant one."""
    if line_of_sight not in (choices := ["radial", *"xyz"[: offsets.shape[1]]]):
        raise InputError(f"No line of sight '{line_of_sight}'. {suggest(line_of_sight, choices)}")
    if line_of_sight == "radial":
        return divide_or_zero(offsets, np.linalg.norm(offsets, axis=1, keepdims=True))
    return np.tile(np.eye(offsets.shape[1])["xyz".index(line_of_sight)], (len(offsets), 1))


#: From the gradient with respect to the moved density, to those with respect to the galaxies'
#: density, ln(1 + delta), and the uniform displacement.
PullBack = Callable[[Array], tuple[Array, Array, Array]]


class RedshiftSpace:
    """The mean density of galaxies as it appears, with each one's velocity integrated out.

    A cell's galaxies move along its line of sight by its flow, and by Gaussian random motions. So
    the cell becomes a chain of displaced cubes, which are shared among cells.

    Parameters
    ----------
    observed
        The cells of the outer grid in which the result is wanted.
    observer
        Its x, y, z from the corner of the inner grid.
    radial
        A selection that acts on the true distance. The result is relative to it.
    continuous
        Whether the cells are averages of a continuous field. If not, their galaxies fill them
        evenly. To move even cells is to blur them, which moving a continuous field does not do.
    """

    def __init__(
        self,
        padding: Padding[Grid],
        flow: FlowModel,
        observed: Array,
        *,
        observer: Sequence[float],
        line_of_sight: str = "radial",
        radial: ArrayFunction | None = None,
        continuous: bool = False,
    ) -> None:
        self.flow, self.grid, self._continuous = flow, padding.outer, continuous
        grid = self.grid
        if grid.ndim != 3:
            raise InputError(f"Redshift space needs a 3-D grid, not {grid}.")
        sizes = [2 * math.ceil(_REACH / step) + 1 for step in grid.pixel]
        self._cells = np.flatnonzero(maximum_filter(observed, sizes, mode="wrap"))
        self._places = np.column_stack(np.unravel_index(self._cells, grid.shape)).astype(np.int32)
        # The far half of the padding lies before the box.
        before = self._places >= (np.add(padding.inner.shape, grid.shape) + 1) // 2
        offsets = ((self._places + 0.5 - before * grid.shape) * grid.pixel)[:, ::-1] - observer
        self._sight = sight_directions(offsets, line_of_sight)
        # Interpolating between nodes blurs a continuous field, so there they are closer.
        side, slowest = min(grid.pixel), flow.dispersion / flow.expansion_rate
        self._node = min(max(slowest, side / 4), side / 2) if continuous else side / 2
        self._steps = np.ascontiguousarray(self._sight[:, ::-1] * self._node / grid.pixel)
        self._selected = _selection(radial, np.linalg.norm(offsets, axis=1))
        self._relative = np.zeros(grid.shape)
        self._relative.flat[self._cells] = 1 / self._selected
        self._gains = [gain.astype(np.complex64) for gain in flow.gains(grid)]

    def displacement(self, s: Array, uniform: Array) -> Array:
        """The displacement by the flow, in Mpc/h along x, y and z, for s = ln(1 + delta)."""
        modes = self.grid.to_modes(np.expm1(s))
        pairs = zip(self._gains, uniform.tolist(), strict=True)
        return np.stack([self.grid.to_field(gain * modes) + more for gain, more in pairs])

    def rate(self, galaxies: Array) -> Array:
        """The galaxies that a survey would select in each cell of real space, up to a factor."""
        return divide_or_zero(galaxies, self._relative)

    def move(self, galaxies: Array, s: Array, uniform: Array) -> tuple[Array, PullBack] | None:
        """The apparent density, and the adjoint of its derivative; None for absurd motions.

        `uniform` is added to the flow's displacement.
        """
        cells, flow = self._cells, self.flow
        along = self.displacement(s, uniform).reshape(3, -1)[:, cells]
        shift = np.einsum("ai,ia->i", along, self._sight) / self._node
        own = s.ravel()[cells].astype(float)
        width = np.exp(flow.index * own.clip(0))
        width *= flow.dispersion / (flow.expansion_rate * self._node)
        if not np.max(np.abs(shift) + _CUT * width) < _MOST_NODES:
            return None
        mass = galaxies.ravel()[cells] * self._selected
        roots = np.sqrt(galaxies, dtype=float) if self._continuous else np.ones(s.shape)
        path, moved = (self._places, self._steps, shift, width, roots, _RAMP), np.zeros(s.shape)
        _spread(*path, mass, moved)

        def pull_back(pull: Array) -> tuple[Array, Array, Array]:
            by_faces = np.zeros(s.shape)
            by_mass, by_shift, by_width = _gather(*path, mass, pull * self._relative, by_faces)
            by_shift *= mass / self._node
            by_width *= mass * width
            field, modes = np.zeros(s.shape, s.dtype), np.zeros((), np.complex64)
            for gain, sight in zip(self._gains, self._sight.T, strict=True):
                field.ravel()[cells] = by_shift * sight
                modes = modes - gain * self.grid.to_modes(field)
            by_s = self.grid.to_field(modes) * np.exp(s)
            by_s.ravel()[cells] += flow.index * by_width * (own > 0)
            field.ravel()[cells] = by_mass * self._selected
            if self._continuous:
                field += by_faces / galaxies
            return field, by_s, by_shift @ self._sight

        return moved * self._relative + _STRAYS, pull_back


def _selection(radial: ArrayFunction | None, distances: Array) -> Array:
    """`radial`, continued where it is 0: such ends are cuts in redshift."""
    if radial is None:
        return np.ones(distances.size)
    radii = np.linspace(0, distances.max(), 2000)
    values = radial(radii)
    return np.interp(distances, radii[values > 0], values[values > 0] / values.max())


# Shifts and widths are in nodes. A node gets the mean of its hat function over the Gaussian, which
# is the second difference of the ramp's mean, and so is smooth in shift and width.


@compiled(fastmath=True, inline="always")
def _ramp(z: float, table: Array) -> tuple[float, float]:
    if abs(z) >= _CUT:
        return max(z, 0.0), 1.0 * (z > 0)
    place = (z + _CUT) * ((len(table) - 1) / (2 * _CUT))
    row = min(int(place), len(table) - 2)
    high = place - row
    low = 1 - high
    return (
        low * table[row, 0] + high * table[row + 1, 0],
        low * table[row, 1] + high * table[row + 1, 1],
    )


# Along each axis a cell's galaxies follow a profile whose value on each face is the geometric mean
# of the two cells that meet there, so that the density is continuous. Its integral is the rational
# quadratic of Gregory and Delbourgo (1982), which keeps the profile positive at any contrast.


@compiled(fastmath=True, inline="always")
def _neighbour(place: Array, axis: int, step: int, shape: tuple[int, ...]) -> tuple[int, int, int]:
    """The next cell along an axis, in the direction of `step`."""
    there = (place[axis] + step) % shape[axis]
    return (
        there if axis == 0 else place[0],
        there if axis == 1 else place[1],
        there if axis == 2 else place[2],
    )


@compiled(fastmath=True, inline="always")
def _faces(place: Array, axis: int, roots: Array) -> tuple[float, float]:
    """The density on a cell's lower and upper face, over its mean."""
    own = roots[place[0], place[1], place[2]]
    lower, upper = _neighbour(place, axis, -1, roots.shape), _neighbour(place, axis, 1, roots.shape)
    return roots[lower] / own, roots[upper] / own


@compiled(fastmath=True, inline="always")
def _pair(
    place: int, shift: float, cells: int, faces: tuple[float, float]
) -> tuple[int, int, float, float]:
    """The two cells along an axis that a displaced cell overlaps, and its share in the second.

    The last result is the share's derivative by the upper face, over 1 - share. That by the
    lower face is minus this times the share.
    """
    whole = math.floor(shift)
    first, depth = place + whole, shift - whole
    if not 0 <= first < cells:
        first %= cells
    bulge = depth * (1 - depth)
    scale = 1 / (1 + (faces[0] + faces[1] - 2) * bulge)
    share = (depth * depth + faces[1] * bulge) * scale
    return first, first + 1 if first + 1 < cells else 0, share, bulge * scale


@compiled(fastmath=True, error_model="numpy")
def _spread(
    places: Array,
    steps: Array,
    shift: Array,
    width: Array,
    roots: Array,
    table: Array,
    mass: Array,
    out: Array,
) -> None:
    """Add the moved `mass` to `out`. `roots` is the square root of the galaxies' density."""
    for i in range(len(places)):
        centre, sigma, place = shift[i], width[i], places[i]
        faces = _faces(place, 0, roots), _faces(place, 1, roots), _faces(place, 2, roots)
        previous, current, inverse = 0.0, 0.0, 1 / sigma
        for node in range(math.floor(centre - _CUT * sigma), math.ceil(centre + _CUT * sigma) + 1):
            following = _ramp((node + 1 - centre) * inverse, table)[0]
            share = mass[i] * sigma * max(previous - 2 * current + following, 0.0)
            previous, current = current, following
            z0, z1, dz, _ = _pair(place[0], node * steps[i, 0], out.shape[0], faces[0])
            y0, y1, dy, _ = _pair(place[1], node * steps[i, 1], out.shape[1], faces[1])
            x0, x1, dx, _ = _pair(place[2], node * steps[i, 2], out.shape[2], faces[2])
            for z, along_z in ((z0, share - share * dz), (z1, share * dz)):
                for y, along in ((y0, along_z - along_z * dy), (y1, along_z * dy)):
                    out[z, y, x0] += along - along * dx
                    out[z, y, x1] += along * dx


@compiled(fastmath=True, error_model="numpy")
def _gather(
    places: Array,
    steps: Array,
    shift: Array,
    width: Array,
    roots: Array,
    table: Array,
    mass: Array,
    pull: Array,
    by_faces: Array,
) -> Array:
    """For a unit of mass: sum(pull spread), and its derivatives by shift and by width.

    To `by_faces` it adds, for the whole `mass`, the derivative through the cells' profiles by the
    logarithm of the galaxies' density.
    """
    out, by_face = np.empty((3, len(places))), np.empty((3, 2))
    for i in range(len(places)):
        centre, sigma, place = shift[i], width[i], places[i]
        faces = _faces(place, 0, roots), _faces(place, 1, roots), _faces(place, 2, roots)
        inverse = 1 / sigma
        ramp0 = ramp1 = slope0 = slope1 = bend0 = bend1 = value = by_shift = by_width = 0.0
        by_face[:] = 0.0
        for node in range(math.floor(centre - _CUT * sigma), math.ceil(centre + _CUT * sigma) + 1):
            z2 = (node + 1 - centre) * inverse
            ramp2, slope2 = _ramp(z2, table)
            bend2, weight = ramp2 - z2 * slope2, ramp0 - 2 * ramp1 + ramp2
            z0, z1, dz, cz = _pair(place[0], node * steps[i, 0], pull.shape[0], faces[0])
            y0, y1, dy, cy = _pair(place[1], node * steps[i, 1], pull.shape[1], faces[1])
            x0, x1, dx, cx = _pair(place[2], node * steps[i, 2], pull.shape[2], faces[2])
            there = by_z = by_y = by_x = 0.0
            for z, along_z, sign_z in ((z0, 1 - dz, -1.0), (z1, dz, 1.0)):
                for y, along_y, sign_y in ((y0, 1 - dy, -1.0), (y1, dy, 1.0)):
                    rise = pull[z, y, x1] - pull[z, y, x0]
                    row = pull[z, y, x0] + dx * rise
                    there += along_z * along_y * row
                    by_z += sign_z * along_y * row
                    by_y += along_z * sign_y * row
                    by_x += along_z * along_y * rise
            for axis, share, by in ((0, dz, by_z * cz), (1, dy, by_y * cy), (2, dx, by_x * cx)):
                by_face[axis, 0] -= weight * by * share
                by_face[axis, 1] += weight * by * (1 - share)
            value += there * weight
            by_shift -= there * (slope0 - 2 * slope1 + slope2)
            by_width += there * (bend0 - 2 * bend1 + bend2)
            ramp0, ramp1, slope0, slope1, bend0, bend1 = ramp1, ramp2, slope1, slope2, bend1, bend2
        out[0, i], out[1, i], out[2, i] = sigma * value, by_shift, by_width
        for axis in range(3):
            for side in range(2):
                change = mass[i] * sigma * by_face[axis, side] * faces[axis][side] / 2
                by_faces[_neighbour(place, axis, 2 * side - 1, pull.shape)] += change
                by_faces[place[0], place[1], place[2]] -= change
    return out
