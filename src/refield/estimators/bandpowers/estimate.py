"""The optimal quadratic estimator of band powers (Tegmark 1997; Horowitz et al. 2019)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from refield.estimators.bandpowers.problem import Method
from refield.estimators.bandpowers.result import BandPowers
from refield.estimators.bandpowers.workspace import BandPowerWorkspace, JointWorkspace
from refield.estimators.survey import Channel
from refield.operators.pixels import observed_pixels
from refield.operators.responses import Beam
from refield.solvers.linear import LinearSolver
from refield.spaces.bands import Bands
from refield.spaces.space import Space, check_shape
from refield.spectra.evaluate import Spectra
from refield.spectra.matrix import NamedSpectra
from refield.support.arrays import Array
from refield.support.errors import warn

_GROSS_AMPLITUDE = 100.0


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
    method: str | Method = "probing",
    iterate: bool = True,
    solver: str | LinearSolver | None = None,
    tolerance: float | None = None,
    rng: np.random.Generator | None = None,
) -> BandPowers:
    """Estimate the power in bands, relative to a spectrum: 1 + F^-1 (E - b).

    With x the Wiener-filtered white modes, G their covariance and P_a the projector on band a,
    E_a = |P_a x|^2 / 2, b_a = tr(P_a G) / 2 and F_ab = tr(P_a G P_b G) / 2.

    Parameters
    ----------
    data, space, mask, beam, periodic, pixel_window, noise_spectrum, templates, solver, tolerance
        As for `wiener_filter`, but the tolerance is 1e-3 by default.
    spectrum
        The first fiducial, and the shape within each band. With spin 2, a pair for E and B; given
        E alone, B is measured in units of E.
    bands
        Power outside them is fitted in guard bands, and marginalised.
    noise
        A standard deviation per pixel. Any error in it goes straight into the estimate.
    method
        ``probing``, ``simulations`` (the recipe of Horowitz et al. 2019), ``exact`` or ``pseudo``;
        or, with options, a `Probing`, `Simulations` or `PseudoSpectrum`.
    iterate
        Let the fiducial follow the data until the errors settle. The estimate is unbiased without
        this, but its errors are then those that the given spectrum would have.

    Raises
    ------
    ConvergenceError
        If a solve does not converge, or the fiducial does not settle.
    """
    data = np.ma.asarray(data, float)
    check_shape(data, space.shape, "data")
    keep = observed_pixels(data, mask)
    workspace = BandPowerWorkspace(
        space,
        spectrum,
        bands,
        noise=noise,
        mask=keep,
        beam=beam,
        periodic=periodic,
        pixel_window=pixel_window,
        noise_spectrum=noise_spectrum,
        templates=templates,
        method=method,
        solver=solver,
        tolerance=tolerance,
        rng=rng,
    )
    result = workspace.settle(data) if iterate else workspace.estimate(data)
    _warn_if_gross(result)
    return result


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
    method: str | Method = "probing",
    iterate: bool = True,
    solver: str | LinearSolver | None = None,
    tolerance: float | None = None,
    rng: np.random.Generator | None = None,
) -> BandPowers:
    """Estimate every auto and cross spectrum of several fields, with one covariance.

    Parameters
    ----------
    channels, space, spectra
        As for `joint_wiener_filter`. The spectra are the first fiducial.
    cross
        The same channels once more, with independent noise. Only products of the two sets are
        then used, so that no error in the stated noise can bias the result. With `iterate`, the
        level of the noise is fitted, for the weights and the errors.
    crossed
        If false, the spectra between different components stay as they are given.
    bands, periodic, pixel_window, iterate, solver, tolerance
        As for `band_powers`.
    method
        ``probing`` or ``exact``.

    Returns
    -------
    BandPowers
        With a row for each of its `spectra`: TT, EE, BB, TE, TB, EB for I, Q and U. The amplitude
        of a cross spectrum that was not given is relative to the geometric mean of its autos.
    """
    workspace = JointWorkspace(
        channels,
        space,
        spectra,
        bands,
        cross=cross,
        fit_noise=iterate,
        crossed=crossed,
        periodic=periodic,
        pixel_window=pixel_window,
        method=method,
        solver=solver,
        tolerance=tolerance,
        rng=rng,
    )
    data: Any = [each.data for each in (*channels, *cross)]
    result = workspace.settle(data) if iterate else workspace.estimate(data)
    _warn_if_gross(result, noise_matters=not cross)
    return result


def _warn_if_gross(result: BandPowers, *, noise_matters: bool = True) -> None:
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
