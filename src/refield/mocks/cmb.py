"""The primary CMB on the full sky, and in a flat patch of it."""

import numpy as np

from refield.mocks.fields import gaussian_modes
from refield.spaces.arguments import checked, of_angles
from refield.spaces.grid import Grid
from refield.spaces.space import Space
from refield.spaces.sphere import Sphere
from refield.spaces.tangent_plane import cut_patch
from refield.spectra.boltzmann import cmb_spectrum
from refield.spectra.cosmology import Cosmology
from refield.spectra.evaluate import Spectra
from refield.spectra.tabulated import TabulatedSpectrum
from refield.support.arrays import Array

#: Planck 2015 XIII, table 4: TT, TE, EE, lowP, lensing and external data.
PLANCK_2015 = Cosmology(
    h=0.6774,
    omega_matter=0.3089,
    omega_baryon=0.0486,
    spectral_index=0.9667,
    amplitude=2.142e-9,
    optical_depth=0.066,
)


def planck_2015_spectra(
    *, lmax: int, spin: int = 0, **changes: float | None
) -> TabulatedSpectrum | tuple[TabulatedSpectrum, TabulatedSpectrum]:
    """The lensed TT in uK^2; for spin 2, EE and BB. `changes` are those of parameters."""
    cosmology = PLANCK_2015.model_copy(update=changes)
    tt, ee, bb = (cmb_spectrum(cosmology, kind=kind, lmax=lmax) for kind in ("TT", "EE", "BB"))
    return (ee, bb) if spin else tt


@checked(space=of_angles, beam="rad")
def cmb_map(
    space: Space,
    spectrum: Spectra,
    *,
    lmax: int,
    beam: float = 0.0,
    rng: np.random.Generator | None = None,
) -> Array:
    """Draw a Gaussian CMB map on the sphere, or on a flat patch that is cut from the sphere.

    A patch is therefore not periodic. The same state of `rng` gives the same sky on every
    space. The pixels sample the sky, so coarse ones need a `beam` to avoid aliasing.

    Parameters
    ----------
    space : Grid or Sphere
        The pixels. A grid is in radians. With spin 0 the map is T, and with spin 2 (Q, U).
    spectrum : function or table
        C_l; with spin 2, a pair for E and B.
    lmax : int
        The highest multipole of the sky.
    beam : float
        The FWHM of a Gaussian beam, in radians.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.

    Returns
    -------
    array
        The map, of the space's shape. It is in uK if the spectrum is in uK^2.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> cl = rf.spectra.matern(knee=10, index=-2)
    >>> rf.mocks.cmb_map(rf.Sphere(8), cl, lmax=16, rng=rng).shape
    (768,)
    """
    nside = space.nside if isinstance(space, Sphere) else 1
    sky = Sphere(nside, lmax=lmax, spin=space.spin)
    modes = gaussian_modes(sky, spectrum, rng=rng)
    if beam:
        modes *= sky.gaussian_beam(beam)
    return cut_patch(sky, modes, space) if isinstance(space, Grid) else sky.to_field(modes)
