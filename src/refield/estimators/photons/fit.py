"""Denoising, deconvolving and decomposing photon observations."""

import math
import warnings
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import get_args

import numpy as np
from scipy.special import ndtri

from refield.estimators.photons.bright_sources import bright_sources, with_own_psfs
from refield.estimators.photons.cycles import Cycles
from refield.estimators.photons.data import PhotonData
from refield.estimators.photons.psf_width import check_lone_sources, fit_width, measure_width
from refield.estimators.photons.result import Components, Method, PhotonFit
from refield.estimators.photons.seeding import SourceFinder
from refield.estimators.photons.spectrum import SpectrumModel
from refield.operators.photons.planes import Planes
from refield.operators.photons.psf import PSF, as_psf, psf_on_space
from refield.solvers.iteration import IterativeSolver
from refield.solvers.result import Convergence
from refield.spaces.arguments import checked
from refield.spaces.space import Space
from refield.support.arrays import Array
from refield.support.errors import InputError, RefieldWarning, suggest, warn

# The default threshold lets noise reach it in this many pixels of an image, on average.
_FALSE_ALARMS = 0.1
# The default eta, in units of the diffuse counts of a pixel over the PSF's area in pixels.
_ETA = 1e-4


@dataclass(frozen=True, kw_only=True)
class _CycleSolver(IterativeSolver):
    name = "d3po"

    def run(
        self, cycles: Cycles, gibbs: bool, corrected: bool, probes: int, rng: np.random.Generator
    ) -> Convergence:
        finish = cycles.finish(gibbs, corrected, self.tolerance, probes, rng)
        steps = chain(cycles.start(), cycles.separate_extended(), finish)
        return self._run(steps, np.empty(0), cycles.counts).convergence


@checked(psf=psf_on_space)
def decompose_photons(
    counts: Array,
    space: Space,
    *,
    psf: PSF | None,
    exposure: Array | float = 1.0,
    background: Array | float = 0.0,
    mask: Array | None = None,
    method: Method = "map",
    corrected_spectrum: bool = True,
    alpha: float = 1.0,
    q: float = 1e-12,
    sigma: float = 10.0,
    beta: float = 1.5,
    eta: float | None = None,
    threshold: float | None = None,
    probes: int = 32,
    samples: int = 0,
    fit_psf: bool = False,
    planes: Planes | None = None,
    periodic: bool = False,
    tolerance: float = 0.1,
    max_cycles: int = 200,
    strict: bool = True,
    rng: np.random.Generator | None = None,
) -> PhotonFit:
    """Split photon counts into diffuse and point-like flux: D3PO (Selig and Ensslin 2015).

    The counts are Poisson with mean exposure * (PSF * (e^s + e^u)) + background. The field
    s is Gaussian, with a spectrum that is inferred too. Each pixel's e^u has an
    inverse-gamma prior.

    Parameters
    ----------
    counts : array
        Photons in each pixel, of the space's shape. NaN and UNSEEN are masked.
    space : Grid or Sphere
        A grid of one or two axes, or HEALPix.
    psf : float, array, ImagePSF or RadialPSF
        The FWHM of a Gaussian (in the grid's unit of length, or radians), an image, an
        `ImagePSF` or a `RadialPSF`; None if there is no blur.
    exposure : float or array
        Counts for a unit of flux, at any scale. Pixels with none are masked.
    background : float or array
        Known counts in each pixel, which pass through neither PSF nor exposure.
    mask : array
        1 where there is data, of the shape of the pixels. Nothing under the mask has any
        effect.
    method : {"map", "map-gauss", "gibbs"}
        ``map``: the mode (eq. 54). ``map-gauss``: the mean of the Gaussian around it (eq.
        55). ``gibbs``: the minimum of the Gibbs free energy (eq. 56).
    corrected_spectrum : bool
        Allow for the field's uncertainty in its spectrum (eq. 53). Without that (eq. 37),
        modes near the noise lose all their power, and the errors of the diffuse flux are
        too small.
    alpha, q : float
        Shape and scale of the inverse-gamma prior on the variance that one mode adds to s.
    sigma : float
        The change of the spectrum's slope that is expected in an e-fold of k; may be
        infinite.
    beta, eta : float
        The prior f^-beta exp(-eta / f) of a pixel's point-like flux f, in counts at the
        mean exposure. By default eta is 1e-4 of the mean diffuse counts of a pixel over the
        PSF's area in pixels, so that it grows as N^2 when N pixels are merged (appendix A).
    threshold : float
        The significance that a source needs. By default, noise reaches it in one image in
        ten.
    probes : int
        Solves for each estimate of the uncertainty; the diffuse errors are good to 1 /
        sqrt(2 probes). With 0, an approximation that overstates them in gaps is used.
    samples : int
        How many draws from the posterior to return. Each costs a solve.
    fit_psf : bool
        Widen the PSF by the factor that the bright sources show. Without it, one that
        differs from 1 draws a warning.
    planes : object
        The energy bins and observations of which these arrays are the sum, from
        `refield.observations.Photons`. The sources are then fitted to each.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    tolerance : float
        The rms change of s, in its standard deviations, that a last update may make.
    max_cycles : int
        The most updates of the spectrum and the source list.
    strict : bool
        Raise `ConvergenceError` after `max_cycles`. Otherwise only `convergence` says so.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.

    Returns
    -------
    PhotonFit
        The maps `diffuse` and `point`, their errors `diffuse_std` and `point_std`, and the
        95% `upper_limit` on a point source have the space's shape, and are in counts over
        exposure. `log_diffuse` and `log_diffuse_std` describe the logarithm of the diffuse
        flux, and `model` holds the predicted counts. `diffuse_samples` and `point_samples`
        have a leading axis of length `samples`. `sources` has a row for each source in
        `position` (x, y in pixels; on the sphere, longitude and latitude in degrees),
        `flux`, `flux_error`, `significance` and `extent`. `spectrum` is that of the log
        diffuse flux, and `measured_share` says how far the data fix each of its bands.
        There are also `psf_width`, `diffuse_index`, `goodness` and `convergence`.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid, point = rf.Grid((32, 32)), np.zeros((32, 32))
    >>> point[10, 20] = 2000
    >>> spectrum = rf.spectra.matern(amplitude=20.0, knee=0.2, index=-4)
    >>> mock = rf.mocks.photon_image(
    ...     grid, spectrum, level=10, point=point, psf=2.5, rng=rng
    ... )
    >>> rf.decompose_photons(mock.counts, grid, psf=2.5, rng=rng).sources.position.round()
    array([[20., 10.]])
    """
    if method not in get_args(Method):
        raise InputError(f"Unknown method '{method}'. {suggest(method, get_args(Method))}")
    _check_ranges(alpha, q, sigma, beta, eta, threshold, probes)
    if samples < 0:
        raise InputError(f"The number of samples cannot be {samples}.")
    solver = _CycleSolver(tolerance=tolerance, max_iterations=max_cycles, strict=strict)
    prepare = partial(
        PhotonData,
        counts,
        space,
        exposure=exposure,
        background=background,
        mask=mask,
        periodic=periodic,
    )
    data = prepare(psf=psf)
    planes = planes.within(data.padding.crop(data.observed)) if planes else _one_plane(data)
    width = fit_width(data, planes, prepare) if fit_psf else None
    if width and psf is not None:
        with warnings.catch_warnings(action="ignore", category=RefieldWarning):  # Given once.
            data = prepare(psf=as_psf(psf).widened(width.factor))
        planes = _one_plane(data) if len(planes.psfs) == 1 else planes.widened(width.factor)
    bright = bright_sources(data, planes)
    if not fit_psf and (width := measure_width(data, bright)) and width.is_off():
        warn(
            f"The width of bright sources is that of the PSF times {width}. Unless they are "
            "extended, their fluxes and the diffuse map around them are wrong. See --fit-psf."
        )
    data = with_own_psfs(data, bright)
    finder = SourceFinder(
        beta=beta,
        eta=eta or _ETA * data.level * data.response.sharpness,
        threshold=threshold or float(-ndtri(_FALSE_ALARMS / data.observed.sum())),
    )
    cycles = Cycles(data, SpectrumModel(data.space, alpha=alpha, q=q, sigma=sigma), finder)
    stream = np.random.default_rng(rng).spawn(1)[0]
    convergence = solver.run(cycles, method == "gibbs", corrected_spectrum, probes, stream)
    if not convergence.converged:
        cycles.update_uncertainty(0, stream)
    width_error = width.error / width.factor if width and fit_psf else 0.0
    components = Components(cycles, planes, method, width_error)
    fit = components.result(convergence, width, samples, stream)
    if psf is not None and not fit_psf and not (width and width.is_off()):
        check_lone_sources(fit.sources, width, data.fwhm)
    return fit


def _one_plane(data: PhotonData) -> Planes:
    maps = data.counts, data.response.exposure * data.unit, data.background
    counts, exposure, background = (data.padding.crop(each)[None] for each in maps)
    return Planes(counts, exposure, background, [data.psf], np.zeros(1, int))


def _check_ranges(
    alpha: float,
    q: float,
    sigma: float,
    beta: float,
    eta: float | None,
    threshold: float | None,
    probes: int,
) -> None:
    for name, value in {"alpha": alpha, "beta": beta}.items():
        if not 1 <= value < math.inf:
            raise InputError(f"{name} must be a number of at least 1, not {value}.")
    for name, size in {"q": q, "eta": eta, "threshold": threshold}.items():
        if size is not None and not 0 < size < math.inf:
            raise InputError(f"{name} must be a positive number, not {size}.")
    if not sigma > 0:
        raise InputError(f"sigma must be positive, or inf for no smoothness prior, not {sigma}.")
    if probes < 0 or probes == 1:
        raise InputError(f"The number of probes must be 0, or 2 or more, not {probes}.")
