"""Denoising, deconvolving and decomposing photon observations."""

import math
from dataclasses import dataclass, field
from itertools import chain
from typing import Literal, get_args

import numpy as np
from scipy.special import ndtri

from refield.estimators.goodness import GoodnessOfFit
from refield.estimators.photons.cycles import MOST_POINT_VARIANCE, Cycles
from refield.estimators.photons.data import PhotonData
from refield.estimators.photons.seeding import SourceFinder
from refield.estimators.photons.sources import SourceList, list_sources
from refield.estimators.photons.spectrum import SpectrumModel
from refield.operators.photons.psf import PSF
from refield.solvers.iteration import IterativeSolver
from refield.solvers.result import Convergence
from refield.spaces.bands import MeasuredSpectrum
from refield.spaces.space import Space
from refield.support.arrays import Array, divide_or_zero
from refield.support.errors import InputError, suggest, warn

Method = Literal["map", "map-gauss", "gibbs"]

# The default threshold lets noise reach it in this many pixels of an image, on average.
_FALSE_ALARMS = 0.1
# The default eta, in units of the mean counts of a pixel over the PSF's area in pixels.
_ETA = 1e-4
_POOR_FIT = 1.5
_MOST_UNLISTED = 0.1


@dataclass(frozen=True)
class PhotonFit:
    """The two components of a photon image. Fluxes are counts over exposure, in each pixel."""

    diffuse: Array = field(repr=False)
    diffuse_std: Array = field(repr=False)
    point: Array = field(repr=False)
    #: In a pixel without a source, this describes the dark state: it is not an upper limit.
    point_std: Array = field(repr=False)
    #: The counts that both components and the background predict; 0 where there is no data.
    model: Array = field(repr=False)
    #: The mean and the standard deviation of the logarithm of the diffuse flux.
    log_diffuse: Array = field(repr=False)
    log_diffuse_std: Array = field(repr=False)
    sources: SourceList = field(repr=False)
    #: P(k) or C_l of the logarithm of the diffuse flux.
    spectrum: MeasuredSpectrum = field(repr=False)
    #: The share of each band's modes that the data fix. Near 0, the power is an extrapolation.
    measured_share: Array = field(repr=False)
    #: The values that were used, given or not.
    eta: float
    threshold: float
    convergence: Convergence
    goodness: GoodnessOfFit


@dataclass(frozen=True, kw_only=True)
class _CycleSolver(IterativeSolver):
    name = "d3po"

    def run(
        self, cycles: Cycles, gibbs: bool, corrected: bool, probes: int, rng: np.random.Generator
    ) -> Convergence:
        finish = cycles.finish(gibbs, corrected, self.tolerance, probes, rng)
        return self._run(chain(cycles.start(), finish), np.empty(0), cycles.counts).convergence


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
    periodic: bool = False,
    tolerance: float = 0.1,
    max_cycles: int = 200,
    strict: bool = True,
    rng: np.random.Generator | None = None,
) -> PhotonFit:
    """Split photon counts into diffuse and point-like flux: D3PO (Selig and Ensslin 2015).

    The counts are Poisson with mean exposure * (PSF * (e^s + e^u)) + background. The field s is
    Gaussian, with a spectrum that is inferred too. Each pixel's e^u has an inverse-gamma prior.

    Parameters
    ----------
    counts
        Photons in each pixel of a 1-D or 2-D `Grid`, or a `Sphere`. NaN and UNSEEN are masked.
    psf
        The FWHM of a Gaussian (in the grid's unit of length, or radians), an image, an `ImagePSF`
        or a `RadialPSF`; None if there is no blur.
    exposure
        Counts for a unit of flux, at any scale. Pixels with none are masked.
    background
        Known counts in each pixel, which pass through neither PSF nor exposure.
    method
        ``map``: the mode (eq. 54). ``map-gauss``: the mean of the Gaussian around it (eq. 55).
        ``gibbs``: the minimum of the Gibbs free energy (eq. 56).
    corrected_spectrum
        Allow for the field's uncertainty in its spectrum (eq. 53). Without that (eq. 37), modes
        near the noise lose all their power, and the errors of the diffuse flux are too small.
    alpha, q
        Shape and scale of the inverse-gamma prior on the variance that one mode adds to s.
    sigma
        The change of the spectrum's slope that is expected in an e-fold of k; may be infinite.
    beta, eta
        The prior f^-beta exp(-eta / f) of a pixel's point-like flux f, in counts at the mean
        exposure. By default eta is 1e-4 of the mean counts of a pixel over the PSF's area in
        pixels, so that it grows as N^2 when N pixels are merged (appendix A).
    threshold
        The significance that a source needs. By default, noise reaches it in one image in ten.
    probes
        Solves for each estimate of the uncertainty; the diffuse errors are good to
        1 / sqrt(2 probes). With 0, an approximation that overstates them in gaps is used.
    periodic
        If false, a grid is padded so that opposite edges are independent.
    tolerance
        The rms change of s, in its standard deviations, that a last update may make.
    strict
        Raise `ConvergenceError` after `max_cycles`. Otherwise only `convergence` says so.
    """
    if method not in get_args(Method):
        raise InputError(f"Unknown method '{method}'. {suggest(method, get_args(Method))}")
    _check_ranges(alpha, q, sigma, beta, eta, threshold, probes)
    solver = _CycleSolver(tolerance=tolerance, max_iterations=max_cycles, strict=strict)
    data = PhotonData(
        counts,
        space,
        psf=psf,
        exposure=exposure,
        background=background,
        mask=mask,
        periodic=periodic,
    )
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
    return _result(cycles, method, convergence)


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


def _result(cycles: Cycles, method: Method, convergence: Convergence) -> PhotonFit:
    """Eqs. 54 to 58."""
    estimate, data, spectrum = cycles.estimate, cycles.data, cycles.spectrum
    variances = np.stack(
        [cycles.uncertainty.diffuse, np.minimum(cycles.uncertainty.point, MOST_POINT_VARIANCE)]
    )
    found = np.stack([estimate.diffuse, estimate.point])
    means = found if method == "gibbs" else found * np.exp(variances / 2)
    fluxes = means if method == "map-gauss" else found
    stds = means * np.sqrt(np.expm1(variances))
    crop, local = data.padding.crop, cycles.local()
    measured = cycles.measured(local)
    if convergence.converged and measured.sum() < 0.1 * (cycles.measured_at_start - 20):
        warn(
            "The spectrum has collapsed to its floor, and the diffuse map has lost structure that "
            "the data show. Use the corrected spectrum, or a larger sigma or q."
        )
    unlisted = estimate.point.copy()
    unlisted.flat[estimate.lit] = 0
    if (share := data.response(unlisted).sum() / data.counts.sum()) > _MOST_UNLISTED:
        warn(
            f"Point-like flux outside the listed sources explains about {min(share, 1):.0%} of the "
            "counts, at the cost of the diffuse map. Lower eta, or raise beta."
        )
    return PhotonFit(
        diffuse=crop(fluxes[0]) / data.unit,
        diffuse_std=crop(stds[0]) / data.unit,
        point=crop(fluxes[1]) / data.unit,
        point_std=crop(stds[1]) / data.unit,
        model=crop(data.expected(np.sum(fluxes * (data.seen > 1e-12), axis=0))),
        log_diffuse=crop(estimate.s) + np.log(data.level / data.unit),
        log_diffuse_std=crop(np.sqrt(variances[0])),
        sources=list_sources(estimate, cycles.uncertainty, local.unabsorbed),
        spectrum=MeasuredSpectrum(
            spectrum.bands, spectrum.k, spectrum.volume * np.exp(cycles.tau), spectrum.counts
        ),
        measured_share=measured / spectrum.counts,
        eta=cycles.finder.eta,
        threshold=cycles.finder.threshold,
        convergence=convergence,
        goodness=_goodness(data, estimate.expected, measured.sum() + estimate.lit.size),
    )


def _goodness(data: PhotonData, expected: Array, fitted: float) -> GoodnessOfFit:
    """Pearson's chi^2, scaled with its degrees of freedom to the variance it has at few counts."""
    counts, mean = data.counts[data.observed], expected[data.observed]
    dof = max(counts.size - fitted, 1.0)
    reduced = float(np.sum(divide_or_zero((counts - mean) ** 2, mean)) / dof)
    effective = max(round(2 * dof / np.mean(2 + divide_or_zero(1.0, mean))), 1)
    goodness = GoodnessOfFit(reduced * effective, effective)
    if reduced > _POOR_FIT and goodness.p_value < 1e-6:
        warn(
            f"The model fits the counts badly: {goodness}. Check the PSF and the exposure, and "
            "that the counts are raw photons."
        )
    return goodness
