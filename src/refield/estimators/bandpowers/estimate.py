"""The optimal quadratic estimator of band powers (Tegmark 1997; Horowitz et al. 2019)."""

from collections.abc import Sequence

import numpy as np

from refield.estimators.bandpowers.mock_covariance import Mocks
from refield.estimators.bandpowers.problem import Method
from refield.estimators.bandpowers.result import BandPowers
from refield.estimators.bandpowers.workspace import Workspace
from refield.model.channel import Channel, channels_on_space
from refield.operators.responses import Beam
from refield.solvers.linear import LinearSolver
from refield.spaces.arguments import checked, on_space
from refield.spaces.bands import Bands
from refield.spaces.space import Space, check_shape
from refield.spectra.evaluate import Spectra
from refield.spectra.matrix import NamedSpectra, SpectrumMatrix
from refield.support.arrays import Array
from refield.support.errors import warn

_GROSS_AMPLITUDE = 100.0


@checked(beam=on_space)
def band_powers(
    data: Array,
    space: Space,
    spectrum: Spectra,
    bands: Bands,
    *,
    noise: Array | float,
    mask: Array | None = None,
    beam: Beam | None = None,
    periodic: bool = True,
    pixel_window: bool = False,
    noise_spectrum: Spectra | None = None,
    templates: Sequence[Array] = (),
    method: str | Method = "auto",
    iterate: bool = True,
    solver: str | LinearSolver | None = None,
    tolerance: float | None = None,
    rng: np.random.Generator | None = None,
) -> BandPowers:
    """Estimate a power spectrum in bands with the optimal quadratic estimator (QML).

    The amplitudes relative to `spectrum` are 1 + F^-1 (E - b). With x the Wiener-filtered
    white modes, G their covariance and P_a the projector on band a, E_a = x' P_a x / 2,
    b_a = tr(P_a G) / 2 and F_ab = tr(P_a G P_b G) / 2.

    Parameters
    ----------
    data : array
        The map, of the space's shape. NaN and UNSEEN pixels are masked.
    space : Grid, Sphere or PlateCarree
        The pixels of the field.
    spectrum : function or table
        The fiducial P(k) or C_l before the beam. Amplitudes are relative to it, and it sets
        the shape within each band. With spin 2, give a pair for E and B; given E alone, B is
        measured in units of E.
    bands : Bands
        The bands of k or l. Power outside them is fitted in guard bands, and marginalised.
    noise : float or array
        The standard deviation of each pixel, in the unit of the data. Any error in it goes
        straight into the estimate.
    mask : array
        1 where there is data, of the shape of the pixels. Nothing under the mask has any
        effect.
    beam : float or function
        The FWHM of a Gaussian, in the grid's unit or in radians; or a function of k or l.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    pixel_window : bool
        If true, pixels are averages of the sky and not samples of it. The finer sky that they
        alias is then allowed for.
    noise_spectrum : function or table
        The power spectrum of stationary noise, such as 1/f, that comes on top of `noise`.
    templates : sequence of arrays
        Maps of contaminants, each of the shape of the data. Their amplitudes are marginalised.
    method : str or object
        ``auto`` chooses among ``exact``, ``probing`` (solves) and ``fixed-filter``; given a
        solver or a tolerance, it solves. The others are ``simulations`` (the recipe of
        Horowitz et al. 2019) and ``pseudo``. For options, give a `Probing`, `Simulations` or
        `PseudoSpectrum`.
    iterate : bool
        Let the fiducial follow the data until the errors settle. The estimate is unbiased
        without this, but its errors are then those that the given spectrum would have.
    solver : str or solver
        A solver or its name; conjugate gradients by default.
    tolerance : float
        The relative error that each solve may leave in the map; 1e-3 by default.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.

    Returns
    -------
    BandPowers
        `amplitude` and `amplitude_error`, of shape (bands,), or (2, bands) for EE and BB;
        `power` and `power_error`, in the unit of the spectrum; `k`, the bands' mean
        wavenumbers; `covariance`, that of the amplitudes; and `windows`, with which to bin
        a theory.

    Raises
    ------
    ConvergenceError
        If a solve does not converge, or the fiducial does not settle.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((32, 32), size=100.0)
    >>> spectrum = rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3)
    >>> truth = rf.mocks.gaussian_field(grid, spectrum, rng=rng)
    >>> data = truth + rng.normal(0, 0.3, grid.shape)
    >>> bands = rf.Bands([0.1, 0.3, 0.6, 1.0])
    >>> result = rf.band_powers(data, grid, spectrum, bands, noise=0.3, rng=rng)
    >>> result.amplitude.shape, result.covariance.shape
    ((3,), (3, 3))
    >>> bool(np.all(abs(result.amplitude - 1) < 3 * result.amplitude_error))
    True
    """
    data = np.ma.asarray(data, float)
    check_shape(data, space.shape, "data")
    channel = Channel(
        data, noise=noise, mask=mask, beam=beam, noise_spectrum=noise_spectrum, templates=templates
    )
    workspace = Workspace(
        [channel],
        space,
        SpectrumMatrix.of_one(space.spin, spectrum),
        bands,
        named=False,
        follows_data=iterate,
        crossed=False,
        periodic=periodic,
        pixel_window=pixel_window,
        method=method,
        solver=solver,
        tolerance=tolerance,
        rng=rng,
    )
    return measure(workspace, [data], iterate=iterate)


@checked(channels=channels_on_space, cross=channels_on_space)
def joint_band_powers(
    channels: Sequence[Channel],
    space: Space,
    spectra: NamedSpectra,
    bands: Bands,
    *,
    cross: Sequence[Channel] = (),
    crossed: bool = True,
    periodic: bool = True,
    pixel_window: bool = False,
    method: str | Method = "auto",
    iterate: bool = True,
    solver: str | LinearSolver | None = None,
    tolerance: float | None = None,
    rng: np.random.Generator | None = None,
) -> BandPowers:
    """Estimate every auto and cross spectrum of several fields, with one covariance.

    Parameters
    ----------
    channels : sequence of Channel
        The maps, each with its own mask, noise and beam.
    space : Grid, Sphere or PlateCarree
        The pixels of all the maps.
    spectra : dict
        The first fiducial spectra, by the names of two components, as ``"TE"`` or
        ``("galaxies", "shear_E")``. Those that are left out are 0.
    bands : Bands
        The bands of k or l.
    cross : sequence of Channel
        The same channels once more, with independent noise. Only products of the two sets
        are then used, so that no error in the stated noise can bias the result. With
        `iterate`, the level of the noise is fitted, for the weights and the errors; but a
        `Noise` with correlations stays as it is given.
    crossed : bool
        If false, the spectra between different components stay as they are given.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    pixel_window : bool
        If true, pixels are averages of the sky and not samples of it. The finer sky that they
        alias is then allowed for.
    method : str or object
        As for `band_powers`, apart from ``simulations``.
    iterate : bool
        Let the fiducial spectra follow the data until the errors stop changing.
    solver : str or solver
        A solver or its name; conjugate gradients by default.
    tolerance : float
        The relative error that each solve may leave in the map; 1e-3 by default.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.

    Returns
    -------
    BandPowers
        `amplitude`, `power` and their errors have the shape (spectra, bands), with a row
        for each name in `spectra`: TT, EE, BB, TE, TB, EB for I, Q and U. The amplitude of
        a cross spectrum that was not given is relative to the geometric mean of its auto
        spectra. `covariance` covers all rows.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((16, 16), size=50.0)
    >>> auto = rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3)
    >>> spectra = {"a": auto, "b": auto, ("a", "b"): lambda k: 0.7 * auto(k)}
    >>> fields = rf.mocks.correlated_fields(grid, {"a": 0, "b": 0}, spectra, rng=rng)
    >>> noisy = {name: x + rng.normal(0, 0.1, x.shape) for name, x in fields.items()}
    >>> channels = [rf.Channel(x, field=name, noise=0.1) for name, x in noisy.items()]
    >>> result = rf.joint_band_powers(
    ...     channels, grid, spectra, rf.Bands([0.1, 0.6, 1.2]), rng=rng
    ... )
    >>> result.amplitude.shape
    (3, 2)
    """
    workspace = Workspace(
        channels,
        space,
        spectra,
        bands,
        cross=cross,
        follows_data=iterate,
        crossed=crossed,
        periodic=periodic,
        pixel_window=pixel_window,
        method=method,
        solver=solver,
        tolerance=tolerance,
        rng=rng,
    )
    return measure(workspace, [each.data for each in (*channels, *cross)], iterate=iterate)


def measure(
    workspace: Workspace, data: Sequence[Array], *, iterate: bool, mocks: Mocks | None = None
) -> BandPowers:
    """The band powers of these channels' data, with a warning if they are far off the model."""
    if mocks:
        result = workspace.with_mocks(data, mocks, iterate=iterate)
    else:
        result = workspace.settle(data) if iterate else workspace.estimate(data)
    _warn_if_gross(result, noise_matters=not workspace.is_split)
    return result


def _warn_if_gross(result: BandPowers, *, noise_matters: bool) -> None:
    amplitude, error = (np.atleast_2d(x)[0] for x in (result.amplitude, result.amplitude_error))
    if np.median(amplitude - 3 * error) > _GROSS_AMPLITUDE:
        finding = "far more"
    elif np.median(amplitude + 3 * error) < 1 / _GROSS_AMPLITUDE:
        finding = "far less"
    else:
        # What no change of the bands can absorb, such as noise that is far too low.
        return result.goodness.warn_if_gross() if result.goodness and noise_matters else None
    warn(
        f"The map has {finding} power than the spectrum: the median amplitude is "
        f"{np.median(amplitude):.3g}. Check the units (mK or uK, C_l or D_l), the pixel size, the "
        "beam and the noise."
    )
