"""From the last state of the cycles to maps, their errors and posterior draws (eqs. 54 to 58)."""

from copy import copy
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from refield.estimators.photons.cycles import MOST_POINT_VARIANCE, Cycles
from refield.estimators.photons.data import PhotonData
from refield.estimators.photons.extended import ROUGHNESS
from refield.estimators.photons.limits import upper_limits
from refield.estimators.photons.local import LocalFilter
from refield.estimators.photons.psf_width import PSFWidth
from refield.estimators.photons.source_fit import SourceFit
from refield.estimators.photons.sources import SourceList, SourceLister, photon_index
from refield.estimators.photons.uncertainty import gaussian_draws
from refield.model.goodness import GoodnessOfFit
from refield.operators.photons.planes import Planes
from refield.solvers.result import Convergence
from refield.spaces.bands import MeasuredSpectrum
from refield.support.arrays import Array, divide_or_zero
from refield.support.errors import warn
from refield.support.objects import PublicObject
from refield.support.sampling import child_streams

Method = Literal["map", "map-gauss", "gibbs"]

# A warning is given beyond this reduced chi^2, or if dark pixels explain this share of the counts.
_POOR_FIT, _MOST_UNLISTED = 1.5, 0.1
# How many spectra are drawn to find what their uncertainty adds to the diffuse errors.
_SPECTRA = 12
# The step in the logarithm of the PSF's width by which its effect on the fluxes is found.
_WIDTH_STEP = 0.05


@dataclass(frozen=True)
class PhotonFit(PublicObject):
    """The two components of a photon image. Fluxes are counts over exposure, in each pixel."""

    diffuse: Array = field(repr=False)
    diffuse_std: Array = field(repr=False)
    point: Array = field(repr=False)
    #: It allows for each source's position and existence. In a pixel without a source, it describes
    #: the dark state: see `upper_limit`.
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
    #: The 95% limit on the flux of a point source in each pixel; NaN where none could be seen.
    upper_limit: Array = field(repr=False)
    #: Draws from the posterior, along a first axis.
    diffuse_samples: Array = field(repr=False)
    point_samples: Array = field(repr=False)
    #: How much wider than the given PSF the bright sources are; None without any.
    psf_width: PSFWidth | None
    #: The photon index of the diffuse light, and its error; NaN without energy bins.
    diffuse_index: tuple[float, float]


class Components:
    """The diffuse field, the extended light, the refitted sources and the dark pixels.

    `width_error` is that of the logarithm of the PSF's width, if that was fitted.
    """

    def __init__(self, cycles: Cycles, planes: Planes, method: Method, width_error: float) -> None:
        extended = cycles.extended
        light = 0.0 if extended is None else extended.flux
        found, before = cycles.estimate, copy(cycles)
        self._refit = _refitted(cycles, planes, light)
        fluxes = self._refit.group_fluxes()
        slopes = np.zeros(fluxes.size)
        if width_error:
            # The diffuse field follows the PSF's wings, which nearly doubles these slopes.
            wider = _refitted(before, planes, light, np.exp(_WIDTH_STEP))
            slopes = np.log(wider.group_fluxes() / fluxes) / _WIDTH_STEP
        estimate = cycles.estimate
        self._cycles, self._method = cycles, method
        self._local = cycles.local()
        self._spectrum_error = _SpectrumError(cycles, self._local)
        self._unlisted = estimate.point - estimate.source_pixel_flux()
        listed = SourceLister(
            self._refit,
            estimate,
            cycles.uncertainty,
            self._local,
            threshold=cycles.finder.threshold,
            extended=extended,
            found=found,
            width_errors=width_error * slopes,
        )
        self._sources, self._points, wide = listed.sources, listed.points, listed.wide
        self._light = light + wide
        self._light_variance = (ROUGHNESS * wide) ** 2 + (extended.variance if extended else 0.0)
        self._scale = cycles.data.padding.crop(listed.diffuse_scale) / cycles.data.unit

    def result(
        self,
        convergence: Convergence,
        width: PSFWidth | None,
        samples: int,
        rng: np.random.Generator,
    ) -> PhotonFit:
        """Everything, on the pixels and in the units of the data."""
        cycles, refit, light, scale = self._cycles, self._refit, self._light, self._scale
        estimate, data, spectrum = cycles.estimate, cycles.data, cycles.spectrum
        crop, measured = data.padding.crop, cycles.measured(self._local)
        self._check(convergence, measured)
        of_s = cycles.uncertainty.diffuse + self._spectrum_error.variance
        diffuse, diffuse_variance = self._moments(estimate.diffuse, of_s)
        of_u = np.minimum(cycles.uncertainty.point, MOST_POINT_VARIANCE)
        point, point_variance = self._moments(self._unlisted, of_u)
        for source in self._points:
            mean, variance = source.moments()
            point.flat[source.pixels] += mean
            point_variance.flat[source.pixels] += variance
        excess_variance = cycles.extended.excess_variance if cycles.extended else 0.0
        limits = upper_limits(estimate, self._local.unabsorbed, self._points, excess_variance)
        expected = model = refit.expected()
        if self._method == "map-gauss":
            model = expected + data.response(
                (diffuse - estimate.diffuse) * (data.psf_share > 1e-12)
            )
        spread = np.sqrt(of_s * estimate.diffuse**2 + self._light_variance)
        draws = self._draws(samples, rng)
        return PhotonFit(
            diffuse=scale * crop(diffuse + light),
            diffuse_std=scale * crop(np.sqrt(diffuse_variance + self._light_variance)),
            point=crop(point) / data.unit,
            point_std=crop(np.sqrt(point_variance.clip(0))) / data.unit,
            model=crop(model),
            log_diffuse=crop(estimate.s + np.log1p(light / estimate.diffuse))
            + np.log(data.level * scale),
            log_diffuse_std=crop(spread / (estimate.diffuse + light)),
            sources=self._sources,
            upper_limit=crop(limits) / data.unit,
            diffuse_samples=draws[0],
            point_samples=draws[1],
            psf_width=width,
            diffuse_index=photon_index(refit.diffuse_spectrum, refit.edges),
            spectrum=MeasuredSpectrum(
                spectrum.bands, spectrum.k, spectrum.volume * np.exp(cycles.tau), spectrum.counts
            ),
            measured_share=measured / spectrum.counts,
            eta=cycles.finder.eta,
            threshold=cycles.finder.threshold,
            convergence=convergence,
            goodness=_goodness(data, expected, measured.sum() + estimate.source_pixels.size),
        )

    def _moments(self, found: Array, variance: Array) -> tuple[Array, Array]:
        """The method's estimate of a flux whose logarithm has this variance, and the flux's own."""
        mean = found if self._method == "gibbs" else found * np.exp(variance / 2)
        reported = mean if self._method == "map-gauss" else found
        return np.array(reported), mean**2 * np.expm1(variance)

    def _draws(self, samples: int, rng: np.random.Generator) -> Array:
        """Draws of the diffuse and the point-like flux: shape (2, samples, *pixels)."""
        estimate, data = self._cycles.estimate, self._cycles.data
        draws, draw = np.empty((2, samples, *data.padding.inner.shape)), gaussian_draws(estimate)
        offset = (self._method == "gibbs") * self._cycles.uncertainty.diffuse / 2
        for number, child in enumerate(child_streams(samples, rng) if samples else ()):
            s = self._spectrum_error.draw(draw(child)[0], child) - offset
            light = self._light + np.sqrt(self._light_variance) * child.standard_normal(s.shape)
            draws[0, number] = self._scale * data.padding.crop(
                estimate.diffuse * np.exp(s) + light.clip(0)
            )
            flux = self._unlisted.copy()
            for source in self._points:
                flux.flat[source.pixels] += source.draw(child)
            draws[1, number] = data.padding.crop(flux) / data.unit
        return draws

    def _check(self, convergence: Convergence, measured: Array) -> None:
        data = self._cycles.data
        if convergence.converged and measured.sum() < 0.1 * (self._cycles.measured_at_start - 20):
            warn(
                "The spectrum has collapsed to its floor, and the diffuse map has lost structure "
                "that the data show. Use the corrected spectrum, or a larger sigma or q."
            )
        if (share := data.response(self._unlisted).sum() / data.counts.sum()) > _MOST_UNLISTED:
            warn(
                f"Point-like flux outside the listed sources explains about {min(share, 1):.0%} "
                "of the counts, at the cost of the diffuse map. Lower eta, or raise beta."
            )


class _SpectrumError:
    """What the uncertainty of the fitted spectrum adds to that of the diffuse field.

    Spectra are drawn about the fitted one, and each mode follows them as in a Wiener filter.
    """

    def __init__(self, cycles: Cycles, local: LocalFilter) -> None:
        self._cycles, self._local, self._estimate = cycles, local, cycles.estimate
        self._root = np.linalg.cholesky(cycles.spectrum.covariance(cycles.evidence(local)))
        self._index = cycles.spectrum.bands.index(cycles.data.space)
        field, rng = self._estimate.posterior.prior.field, np.random.default_rng(0)
        means = [self._modes(self._response(rng)) for _ in range(_SPECTRA)]
        #: The further variance of s in each pixel (Kass and Steffey 1989).
        self.variance = sum(field(self._estimate.x * (each - 1)) ** 2 for each in means) / _SPECTRA

    def draw(self, x: Array, rng: np.random.Generator) -> Array:
        """The error of s, from that of the white modes at the fitted spectrum."""
        mean = self._modes(self._response(rng))
        return self._estimate.posterior.prior.field(self._estimate.x * (mean - 1) + x)

    def _response(self, rng: np.random.Generator) -> Array:
        """The factor on each band of the estimate, for one spectrum."""
        tau, saturation = self._cycles.tau, self._local.saturation
        drawn = self._cycles.bounded(tau + self._root @ rng.standard_normal(tau.size), self._local)
        return 1 + (1 - saturation) * (drawn - self._cycles.bounded(tau, self._local))

    def _modes(self, values: Array) -> Array:
        return np.append(values, 1.0)[self._index]


def _refitted(
    cycles: Cycles, planes: Planes, light: Array | float, wider: float = 1.0
) -> SourceFit:
    """Fit the sources, then the fields of `cycles` around their images, then the sources again."""
    first = None
    if cycles.estimate.source_pixels.size and not cycles.data.undersampled:
        first = SourceFit(cycles.estimate, planes, light, None, wider)
        cycles.take_images(first.source_counts())
    return SourceFit(cycles.estimate, planes, light, first, wider)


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
