"""Convergence fields with their shear, as maps and as galaxy catalogues."""

from dataclasses import dataclass

import numpy as np

from refield.mocks.fields import lognormal_field
from refield.spaces.arguments import checked, of_angles
from refield.spaces.grid import Grid
from refield.spaces.padding import pad_space
from refield.spaces.space import Space
from refield.spaces.sphere import Sphere, resolving_sphere
from refield.spaces.tangent_plane import TangentPlane
from refield.spectra.evaluate import Spectra
from refield.spectra.shear import convergence_power, shear_gain, shear_power
from refield.support.arrays import Array, divide_or_zero
from refield.support.objects import PublicObject


@dataclass(frozen=True)
class LensingField(PublicObject):
    """The truth of a shear mock."""

    kappa_e: Array
    kappa_b: Array
    #: (g1, g2), without noise.
    shear: Array


@checked(space=of_angles)
def lensing_field(
    space: Space,
    spectrum: Spectra,
    *,
    periodic: bool = True,
    shift: float | None = None,
    rng: np.random.Generator | None = None,
) -> LensingField:
    """Draw a Gaussian or lognormal lensing convergence, and its shear.

    Parameters
    ----------
    space : Grid or Sphere
        The pixels. A grid is in radians.
    spectrum : function or table
        C_l of the convergence, or a pair for E and B.
    periodic : bool
        If false, a grid is cut from one three times as wide.
    shift : float
        Make ln(kappa_E + shift) Gaussian, and not kappa_E. The spectrum stays the same.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.

    Returns
    -------
    LensingField
        `kappa_e` and `kappa_b` are the E and B modes of the convergence. `shear` holds the
        maps (g1, g2) along its first axis, without noise.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((32, 32), size=np.radians(3))
    >>> spectrum = rf.spectra.matern(amplitude=1e-8, knee=500, index=-3)
    >>> lens = rf.mocks.lensing_field(grid, spectrum, rng=rng)
    >>> lens.kappa_e.shape, lens.shear.shape
    ((32, 32), (2, 32, 32))
    """
    rng, space = np.random.default_rng(rng), space.with_spin(2)
    padding = pad_space(space, 0 if periodic else [2 * side for side in space.pixel_shape])
    outer, scalar = padding.outer, padding.outer.with_spin(0)
    power = convergence_power(outer, spectrum) / outer.pixel_volume
    white = np.stack([scalar.white_modes(rng) for _ in "EB"])
    if shift is not None:
        white[0] = whitened_lognormal(scalar, power[0] * outer.pixel_volume / shift**2, rng)
    kappa_e, kappa_b = (padding.crop(scalar.to_field(each)) for each in np.sqrt(power) * white)
    # A mean shear and a mass sheet have nothing to do with each other.
    sheets = shear_gain(outer) == 0
    white[:, sheets] = rng.standard_normal((2, np.count_nonzero(sheets)))
    gain = np.sqrt(shear_power(outer, power))
    return LensingField(kappa_e, kappa_b, padding.crop(outer.to_field(gain * white)))


def whitened_lognormal(space: Space, power: Array, rng: np.random.Generator) -> Array:
    """The modes of a lognormal field with this power, over their standard deviations."""
    if isinstance(space, Sphere):
        space = resolving_sphere(space.lmax)
    modes = space.analyse(lognormal_field(space, power, rng=rng))
    return divide_or_zero(1.0, np.sqrt(power / space.pixel_volume)) * modes


@checked(grid=of_angles, centre="deg")
def shear_catalogue(
    shear: Array,
    grid: Grid,
    *,
    galaxies: int,
    centre: tuple[float, float],
    shape_noise: float = 0.26,
    mask: Array | None = None,
    rng: np.random.Generator | None = None,
) -> dict[str, Array]:
    """Scatter galaxies over a shear map, and give each a noisy ellipticity.

    Each galaxy takes the shear of its pixel. Its noise in each component is `shape_noise`,
    plus a measurement error of up to the same size. Its weight is inverse to that variance.

    Parameters
    ----------
    shear : array (2, y, x)
        The maps of g1 and g2.
    grid : Grid
        The map's pixels, in radians.
    galaxies : int
        The number of galaxies, before the mask removes any.
    centre : pair of float
        The map's RA and Dec, in degrees.
    shape_noise : float
        The standard deviation of one component of the intrinsic ellipticity.
    mask : array (y, x)
        1 where there is data. Galaxies in the other pixels are left out.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.

    Returns
    -------
    dict of arrays
        The columns ``ra`` and ``dec`` in degrees, ``e1``, ``e2`` and ``weight``.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((32, 32), size=np.radians(3))
    >>> spectrum = rf.spectra.matern(amplitude=1e-8, knee=500, index=-3)
    >>> lens = rf.mocks.lensing_field(grid, spectrum, rng=rng)
    >>> sorted(
    ...     rf.mocks.shear_catalogue(
    ...         lens.shear, grid, galaxies=100, centre=(150, 2), rng=rng
    ...     )
    ... )
    ['dec', 'e1', 'e2', 'ra', 'weight']
    """
    rng = np.random.default_rng(rng)
    position = rng.random((2, galaxies))
    cell = tuple((position.T * grid.pixel_shape).astype(int).T)
    y, x = ((position.T - 0.5) * grid.size).T
    plane = TangentPlane(*np.radians(centre))
    ra, dec = plane.deproject(x, y)
    inflation = 1 + rng.random(galaxies) ** 2
    g1, g2 = shear[:, *cell] + shape_noise * np.sqrt(inflation) * rng.standard_normal((2, galaxies))
    local = (g1 + 1j * g2) / plane.spin_factor(ra, dec)
    columns = {"ra": np.degrees(ra), "dec": np.degrees(dec), "e1": local.real, "e2": local.imag}
    columns["weight"] = 1 / inflation
    return {
        name: values if mask is None else values[mask[cell] > 0] for name, values in columns.items()
    }
