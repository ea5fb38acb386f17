"""Mock catalogues of radial peculiar velocities."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree

from refield.operators.velocity.covariance import as_positions, as_radii
from refield.operators.velocity.modes import VelocityModes, cell_for_smoothing
from refield.operators.velocity.moduli import unit_vectors
from refield.spaces.arguments import checked
from refield.spaces.grid import Grid
from refield.spectra.cosmology import HUBBLE
from refield.spectra.velocity import (
    check_flow_prior,
    gaussian_window,
    sphere_window,
    variance_beyond,
)
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError
from refield.support.objects import PublicObject

# The side of an N-body box in depths of its survey, and in cells.
_NBODY_DEPTHS, _NBODY_CELLS = 4.0, 48


@checked(depth="Mpc/h", nearest="Mpc/h", avoidance="deg", core="Mpc/h")
def survey_positions(
    count: int = 2050,
    *,
    depth: float = 60.0,
    nearest: float = 0.0,
    avoidance: float = 15.0,
    core: float | None = None,
    rng: np.random.Generator | None = None,
) -> Array:
    """Draw the positions of a velocity survey: a shell without its zone of avoidance.

    The defaults resemble the SEcat catalogue of Zaroubi (2002).

    Parameters
    ----------
    count : int
        The number of objects.
    nearest, depth : float
        The shell's radii, in Mpc/h.
    avoidance : float
        No object lies within this many degrees of the plane z = 0.
    core : float
        The radius, in Mpc/h, out to which the objects are spread evenly; by default the
        depth. Beyond it their density falls as 1 / r^2, so that each step in distance holds
        as many.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.

    Returns
    -------
    array (count, 3)
        Rows x, y, z, in Mpc/h from the observer.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> rf.mocks.survey_positions(100, depth=50.0, rng=rng).shape
    (100, 3)
    """
    if count < 1 or not 0 <= nearest < depth < np.inf or not 0 <= avoidance < 90:
        raise InputError(
            f"A survey needs objects, a depth beyond {nearest:g}, and a zone of avoidance from 0 "
            f"to 90 degrees; not {count}, {depth:g} and {avoidance:g}."
        )
    if core is not None and not core > 0:
        raise InputError(f"The core of a survey needs a radius above 0, not {core:g}.")
    rng, even = np.random.default_rng(rng), min(core or depth, depth)
    sines = rng.uniform(np.sin(np.radians(avoidance)), 1, count) * rng.choice([-1, 1], count)
    directions = unit_vectors(rng.uniform(0, 360, count), np.degrees(np.arcsin(sines)))
    # The number within r is proportional to r^3 in the core, and then follows its tangent.
    low, high = (min(r, even) ** 3 + 3 * even**2 * max(r - even, 0) for r in (nearest, depth))
    within = rng.uniform(low, high, (count, 1))
    beyond = (within - even**3).clip(0) / (3 * even**2)
    return directions * (np.cbrt(within.clip(max=even**3)) + beyond)


@dataclass(frozen=True)
class MockFlow(PublicObject):
    """One linear flow, as a catalogue sees it and as a reconstruction should return it."""

    #: The objects' radial velocities in km/s, unsmoothed and without errors.
    velocities: Array
    #: The smoothed (delta, vx, vy, vz): shape (4, points).
    fields: Array
    #: The mean velocity in spheres about the observer: shape (radii, 3).
    bulk_flow: Array


@checked(positions="Mpc/h", points="Mpc/h", radii="Mpc/h", smoothing="Mpc/h")
def flow_field(
    positions: Array,
    spectrum: ArrayFunction,
    *,
    growth_rate: float,
    points: Array | None = None,
    radii: Array | float = 50.0,
    smoothing: float = 9.0,
    rng: np.random.Generator | None = None,
) -> MockFlow:
    """Draw a linear Gaussian flow, and the radial velocities of objects in it.

    The flow holds every wavelength of `spectrum`, however long.

    Parameters
    ----------
    positions : array (objects, 3)
        The objects: one row (x, y, z) each, in Mpc/h from the observer.
    spectrum : function
        The linear P(k) in (Mpc/h)^3, against k in h/Mpc.
    growth_rate : float
        f = d ln D / d ln a, about omega_matter^0.55.
    points : array (points, 3)
        Where the fields are evaluated, in Mpc/h; by default at the objects.
    radii : float or array
        The radii of the spheres in which the bulk flow is given, in Mpc/h.
    smoothing : float
        The standard deviation of the Gaussian that smooths the fields, in Mpc/h.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.

    Returns
    -------
    MockFlow
        Its `velocities` are the objects' radial ones, without errors. Its `fields` are the
        smoothed (delta, vx, vy, vz), of shape (4, points), and its `bulk_flow` has the
        shape (radii, 3). All velocities are in km/s.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> positions = rf.mocks.survey_positions(200, rng=rng)
    >>> spectrum = rf.spectra.matter_spectrum()
    >>> rf.mocks.flow_field(positions, spectrum, growth_rate=0.5, rng=rng).velocities.shape
    (200,)
    """
    options = {"growth_rate": growth_rate, "smoothing": smoothing}
    source = FlowSource(positions, spectrum, points=points, radii=radii, **options)
    return source.draw(np.random.default_rng(rng))


class FlowSource:
    """`flow_field`, prepared for many draws."""

    def __init__(
        self,
        positions: Array,
        spectrum: ArrayFunction,
        *,
        growth_rate: float,
        points: Array | None,
        radii: Array | float,
        smoothing: float,
    ) -> None:
        check_flow_prior(spectrum, growth_rate)
        if not 0 < smoothing < np.inf:
            raise InputError(f"The smoothing length must be above 0, not {smoothing}.")
        positions, self._radii = as_positions(positions), as_radii(radii)
        self._points = positions if points is None else as_positions(points, "points")
        self._smoothing, cell = smoothing, cell_for_smoothing(smoothing)
        self._modes = VelocityModes(
            positions,
            spectrum,
            growth_rate,
            cell=cell,
            points=self._points,
            radius=self._radii.max(),
        )

    def draw(self, rng: np.random.Generator) -> MockFlow:
        """One flow."""
        modes, white = self._modes, rng.standard_normal(self._modes.input_shape)
        fields = modes.fields(white, self._points, self._smoothing)
        return MockFlow(modes(white), fields, modes.bulk_flow(white, self._radii))


def nbody_flow(
    count: int,
    spectrum: ArrayFunction,
    *,
    depth: float,
    avoidance: float,
    growth_rate: float,
    points: Array,
    radii: Array,
    smoothing: float,
    rng: np.random.Generator,
) -> tuple[Array, MockFlow]:
    """Up to `count` particles of an N-body run within `depth` of its centre, and its flow.

    The fields are those of the particles: velocities are weighted by volume. Waves that are too
    long for the box are added as a uniform flow.
    """
    from refield.mocks.nbody import nbody_snapshot  # Loads numba.

    side = max(_NBODY_DEPTHS * depth, 2.2 * np.abs(points).max())
    grid = Grid((_NBODY_CELLS,) * 3, side)
    run = nbody_snapshot(grid, spectrum, rng=rng)
    positions, speeds = run.positions - side / 2, run.velocities(growth_rate=growth_rate)
    speeds = speeds + rng.normal(0, HUBBLE * growth_rate * np.sqrt(variance_beyond(grid, spectrum)))
    nearest = KDTree(run.positions.astype(float) % side, boxsize=side)
    centres = np.stack(np.broadcast_arrays(*grid.coordinates())[::-1], axis=-1)
    fields = [run.delta(), *np.moveaxis(speeds[nearest.query(centres)[1]], -1, 0)]

    def at(field: Array, gain: Array, places: Array) -> Array:
        cells = (places[:, ::-1].T + side / 2) / grid.pixel[0] - 0.5
        return map_coordinates(grid.transform(gain).convolve(field), cells, mode="grid-wrap")

    k = np.maximum(grid.wavenumbers, 1e-6)
    # Clouds have blurred the density twice as much as cells have the velocities.
    gains = [gaussian_window(k, smoothing) / grid.pixel_window() ** n for n in (2, 1, 1, 1)]
    smooth = np.stack([at(*pair, points) for pair in zip(fields, gains, strict=True)])
    bulk = [[at(v, sphere_window(k, r), np.zeros((1, 3)))[0] for v in fields[1:]] for r in radii]
    distances = np.linalg.norm(positions, axis=1)
    visible = (distances < depth) & (
        abs(positions[:, 2]) > distances * np.sin(np.radians(avoidance))
    )
    chosen = rng.permutation(np.flatnonzero(visible))[:count]
    radial = np.sum(speeds[chosen] * positions[chosen], axis=1) / distances[chosen]
    return positions[chosen].astype(float), MockFlow(radial, smooth, np.array(bulk))
