"""Fitting all sources together, at free positions, to each energy bin and observation."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.special import xlogy

from refield.estimators.photons.posterior import Fluxes, block_inverse
from refield.operators.photons.energy_response import OwnSpectrum
from refield.operators.photons.moving import MovingPSF, moving_psfs
from refield.operators.photons.planes import Planes
from refield.operators.photons.response import Patch, photon_response
from refield.support.arrays import Array, divide_or_zero

# The steps end once none gains more than `_SETTLED` in twice the log-likelihood.
_MOST_STEPS, _SETTLED = 25, 0.003
# In pixels: the step of finite differences, and the move after which an image is made anew.
_NUDGE, _UNMOVED = 0.01, 1e-3
# The prior on a source's spectrum: a power law of this index and scatter, about which the logarithm
# of the flux in each bin scatters by the last.
_INDEX, _INDEX_SCATTER, _BIN_SCATTER = 2.0, 1.0, 0.3
# The share by which an extended source's flux in a bin is expected to differ from that which the
# spectrum of the diffuse light implies.
_COLOUR_SCATTER = 0.5
# Wide priors on the logarithms of flux and width, and a precision that holds a value fixed.
_FLUX_SCATTER, _WIDTH_SCATTER, _FIXED = 3.0, 0.5, 1e14
# A source's width is fitted if that gains this many sigma, and changes it by this share.
_EXTENT_SIGMAS, _LEAST_EXTENT = 4.0, 0.04


@dataclass
class _Source:
    patch: Patch
    #: The logarithms of the flux in each bin, the offset in pixels, and the logarithm of the width.
    values: Array
    prior_mean: Array
    precision: Array
    #: Its image, where the PSF is too narrow to be moved by a part of a pixel.
    template: Array | None
    #: For each plane, the width of the PSF of its own photons over that of the plane's.
    widths: Array
    #: Its row of `Fluxes.groups`.
    group: int = 0
    #: Its image in each plane, and the offset and width for which they were made.
    images: list[Array] = field(default_factory=list)
    imaged_at: Array | None = None

    def copy(self) -> "_Source":
        return replace(self, values=self.values.copy())


class SourceFit:
    """Gauss-Newton steps, with the diffuse map held and its share in each energy bin free.

    Fluxes are counts at the mean exposure. Each row of `Fluxes.groups` is a source, or two.
    A `start` is a fit of the same source pixels. The sources' PSF is `wider` by this factor.
    """

    def __init__(
        self,
        estimate: Fluxes,
        planes: Planes,
        extended: Array | float,
        start: "SourceFit | None" = None,
        wider: float = 1.0,
    ) -> None:
        data, count = estimate.data, len(planes.counts)
        self._estimate, self._planes, self._bins = estimate, planes, planes.bin_count
        self._wider = wider
        self._size = self._bins + data.ndim + 1  # The number of values that a source has.
        self._counts, exposure, self._background = (
            data.padding.embed(each).reshape(count, -1)
            for each in (planes.counts, planes.exposure, planes.background)
        )
        self._exposure = exposure / data.unit
        flux = estimate.diffuse + estimate.point + extended - estimate.source_pixel_flux()
        distinct = {id(psf): psf for psf in planes.psfs}
        blurred = {
            key: data.response
            if psf is data.psf and not planes.psf_varies
            else photon_response(data.space, psf, flux, periodic=True)
            for key, psf in distinct.items()
        }
        images = {
            key: each.blur(flux).ravel().clip(1e-15 * flux.max()) for key, each in blurred.items()
        }
        self._psfs = moving_psfs(planes.psfs, data.padding.inner)
        self._diffuse = self._exposure * np.array([images[id(psf)] for psf in planes.psfs])
        #: The diffuse flux in each bin, as a share of the whole.
        self.diffuse_shares = planes.shares.copy()
        self.field_shares, self.edges = planes.shares, planes.edges
        groups = estimate.groups
        members = (
            np.split(estimate.source_pixels[groups.indices], groups.indptr[1:-1])
            if groups.nnz
            else []
        )
        self.sources = [replace(self._start(each), group=n) for n, each in enumerate(members)]
        if start is not None:
            self.diffuse_shares = start.diffuse_shares.copy()
            for source, before in zip(self.sources, start._points, strict=True):
                if source.patch.pixel == before.patch.pixel:
                    source.values, source.widths = before.values, before.widths
        self.covariances = self._solve()
        if any(np.ptp(each.log_widths) for each in planes.responses):
            for number, source in enumerate(self.sources):
                source.widths, source.imaged_at = self.own_spectrum(number).widths, None
            self.covariances = self._solve()
        self._points: list[_Source] = [each.copy() for each in self.sources]
        if wide := self._free_widths():
            self.covariances = self._solve()
            # On extended light, a width can as well come from that.
            light = np.broadcast_to(extended, flux.shape)
            self._split([n for n in wide if not light.flat[self.sources[n].patch.pixel]])

    @property
    def fluxes(self) -> Array:
        """The flux of each source in each energy bin: shape (sources, bins)."""
        return np.exp([each.values[: self._bins] for each in self.sources]).reshape(-1, self._bins)

    def expected(self) -> Array:
        """The counts of the model, summed over the planes."""
        return self._model()[0].sum(axis=0).reshape(self._estimate.s.shape)

    def source_counts(self) -> Array:
        """The counts of the sources alone, summed over the planes."""
        others = self._background + self._light()
        return self.expected() - others.sum(axis=0).reshape(self._estimate.s.shape)

    def energy_gains(self) -> Array:
        """For each source, what the planes add to twice the log-likelihood ratio of their sum,
        less the price of its free spectrum.
        """
        mean, jacobian = self._model()
        size, gains = self._size, np.zeros(len(self.sources))
        for number, source in enumerate(self.sources if len(mean) > 1 else ()):
            index, own = source.patch.index, slice(0, self._bins)
            image = jacobian[number * size : number * size + self._bins].sum(axis=0)
            apart = np.array([x[:, index] for x in (self._counts, mean, image.reshape(mean.shape))])
            for sign, (counts, total, light) in ((1, apart), (-1, apart.sum(axis=1))):
                share = divide_or_zero(light, total).clip(max=1 - 1e-12)
                gains[number] -= 2 * sign * np.sum(counts * np.log1p(-share))
            off, precision = (source.values - source.prior_mean)[own], source.precision[own, own]
            free = self._bins - 1 - np.trace(self.covariances[number, own, own] @ precision)
            gains[number] -= off @ precision @ off + max(free, 0)
        return gains

    def own_spectrum(self, number: int) -> OwnSpectrum:
        """A source's fluxes under a response that is averaged with its own spectrum."""
        source, data, bins = self.sources[number], self._estimate.data, self._bins
        core = source.patch.index[np.linalg.norm(source.patch.offsets, axis=1) <= data.fwhm]
        covariance = self.covariances[number, :bins, :bins]
        return self._planes.own_spectrum(
            np.exp(source.values[:bins]), covariance, data.in_image(core)
        )

    @cached_property
    def diffuse_spectrum(self) -> OwnSpectrum:
        """The same for `diffuse_shares`."""
        information = self._planes.in_bins(divide_or_zero(self._light() ** 2, self._model()[0]))
        everywhere = np.flatnonzero(self._planes.exposure.any(axis=0))
        covariance = np.diag(1 / (information + 1e-6))
        return self._planes.own_spectrum(self.diffuse_shares, covariance, everywhere)

    def extended_spectrum(self, flux: Array, inside: Array, around: Array) -> OwnSpectrum:
        """The same for a part of the diffuse `flux`, from the counts of each plane in the flat
        pixels `inside`, less those that the pixels `around` them suggest.
        """
        data, planes, mean = self._estimate.data, self._planes, self._final_model
        image = (data.response.blur(flux) * self.diffuse_factor()).flat[inside]
        exposures = self._exposure[:, inside] @ image
        usual, residuals = self.diffuse_shares[planes.bins] * exposures, self._counts - mean
        ratio = divide_or_zero(*(self._exposure[:, x].sum(axis=1) for x in (inside, around)))
        excess = residuals[:, inside].sum(axis=1) - ratio * residuals[:, around].sum(axis=1)
        variances = mean[:, inside].sum(axis=1) + ratio**2 * mean[:, around].sum(axis=1)
        # Where noise exceeds the likely difference, the spectrum stays that of the diffuse light.
        trust = divide_or_zero(usual**2, usual**2 + variances / _COLOUR_SCATTER**2)
        counts = np.maximum(usual + trust * excess, 0.05 * usual)
        counts *= usual.sum() / counts.sum()
        exposures /= (flux * self.diffuse_factor()).sum()
        return planes.own_spectrum_of_counts(counts, variances, exposures, data.in_image(inside))

    def group_fluxes(self) -> Array:
        """The flux of each row of `Fluxes.groups`."""
        groups = np.array([each.group for each in self.sources], int)
        return np.bincount(groups, self.fluxes.sum(axis=1))

    @cached_property
    def _final_model(self) -> Array:
        return self._model()[0]

    def diffuse_factor(self) -> Array:
        """The summed exposure is that of the whole field's spectrum. This map corrects the diffuse
        flux for having its own.
        """
        shares = self.field_shares, self.diffuse_shares
        taken, own = (each[self._planes.bins] @ self._exposure for each in shares)
        factor = np.where(own > 0, divide_or_zero(taken, own), taken.sum() / own.sum())
        return factor.reshape(self._estimate.s.shape)

    def _light(self) -> Array:
        """The diffuse counts in each plane."""
        shares = self.diffuse_shares[self._planes.bins, None]
        return self._diffuse * shares * self.diffuse_factor().ravel()

    def _start(self, pixels: Array) -> _Source:
        estimate, planes, ndim = self._estimate, self._planes, self._estimate.data.ndim
        fluxes, reach = estimate.point.flat[pixels], max(psf.reach for psf in self._psfs)
        reach = min(1.2 * reach, 12 * estimate.data.fwhm) + 2 + pixels.size ** (1 / ndim)
        patch = estimate.response.patch(pixels[fluxes.argmax()], reach)
        weights = np.isin(patch.index, pixels) * estimate.point.flat[patch.index] / fluxes.sum()
        template = None
        if estimate.data.undersampled:
            image = np.zeros(estimate.s.shape)
            image.flat[pixels] = fluxes / fluxes.sum()
            template = estimate.response.blur(image).ravel()[patch.index].clip(0)
        shape, spread = planes.shares + 1e-30, np.eye(self._bins) * (self._bins > 1)
        if planes.edges is not None:
            shape = -np.diff(planes.edges ** (1 - _INDEX))[:, 0]
            logs = np.log(planes.edges).mean(axis=1)
            tilt = _INDEX_SCATTER * (logs - np.average(logs, weights=planes.bin_counts))
            spread = np.outer(tilt, tilt) + _BIN_SCATTER**2 * spread
        exposures = self._exposure[:, patch.index] @ self._psfs[0](patch.offsets, 2.0)
        scale = (
            fluxes.sum()
            * (planes.shares[planes.bins] @ exposures)
            / (shape[planes.bins] @ exposures)
        )
        values = np.concatenate([np.log(scale * shape), weights @ patch.offsets, [0.0]])
        placing = _FIXED if template is not None else estimate.data.fwhm**-2
        precision = block_diag(
            np.linalg.inv(spread + _FLUX_SCATTER**2), placing * np.eye(ndim), _FIXED
        )
        return _Source(patch, values, values.copy(), precision, template, np.ones(len(self._psfs)))

    def _images(self, source: _Source, psf: MovingPSF, wider: float) -> Array:
        """The image of a unit of flux, and its derivatives by the offset and by ln(width)."""
        ndim = self._estimate.data.ndim
        if source.template is not None:
            return np.vstack([source.template, np.zeros((ndim + 1, source.template.size))])
        offsets = source.patch.offsets - source.values[self._bins : -1]
        width = wider * np.exp(source.values[-1])
        nudged = np.concatenate([offsets, *(offsets - _NUDGE * axis for axis in np.eye(ndim))])
        image, *moved = psf(nudged, width).reshape(ndim + 1, -1)
        if source.patch.normalised:
            image, *moved = (each / each.sum() for each in (image, *moved))
        slopes = (np.array(moved) - image) / _NUDGE
        return np.vstack([image, slopes, np.sum(slopes * offsets.T, axis=0) - ndim * image])

    def _model(self) -> tuple[Array, sparse.csr_array]:
        """The counts in each plane, and their derivatives by all the sources' values."""
        bins, size = self._planes.bins, self._size
        mean = self._background + self._light()
        entries: list[tuple[Array, Array, Array]] = [
            (np.empty(0), np.empty(0, int), np.empty(0, int))
        ]
        for number, source in enumerate(self.sources):
            index = source.patch.index
            place = source.values[self._bins :]
            # A step of a thousandth of a pixel is left to the derivatives.
            if source.imaged_at is None or np.abs(place - source.imaged_at).max() > _UNMOVED:
                psfs = list(zip(self._psfs, self._wider * source.widths, strict=True))
                images = {each: self._images(source, *each) for each in set(psfs)}
                source.images = [images[each] for each in psfs]
                source.imaged_at = place.copy()
            for plane, own in enumerate(bins):
                block = source.images[plane] * (
                    np.exp(source.values[own]) * self._exposure[plane, index]
                )
                block[0] = np.maximum(block[0] + (place - source.imaged_at) @ block[1:], 0)
                mean[plane, index] += block[0]
                rows = number * size + np.append(own, np.arange(self._bins, size))
                columns = np.tile(plane * mean.shape[1] + index, rows.size)
                entries.append((block.ravel(), np.repeat(rows, index.size), columns))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        shape = len(self.sources) * size, mean.size
        return mean, sparse.csr_array((values, (rows, columns)), shape=shape)

    def _solve(self) -> Array:
        """Step to the best values, and return each source's covariance."""
        size, data = self._size, self._estimate.data
        limits = np.array([*[1.0] * self._bins, *[0.2 * data.fwhm] * data.ndim, 0.2])
        for _ in range(_MOST_STEPS):
            mean, jacobian = self._model()
            weights, moved = divide_or_zero(1.0, mean), 0.0
            pull = (mean - self._counts) * weights
            if self._bins > 1:
                light = self._light()
                slope, bend = (self._planes.in_bins(x) for x in (light * pull, light**2 * weights))
                self.diffuse_shares *= np.exp(-(slope / (bend + 1)).clip(-1, 1))
                self.diffuse_shares /= self.diffuse_shares.sum()
                moved = np.max(slope**2 / (bend + 1))
            if not self.sources:
                if moved < _SETTLED:
                    break
                continue
            self._fisher = (jacobian * weights.ravel()) @ jacobian.T
            self._slope = jacobian @ pull.ravel()
            prior = sparse.block_diag([each.precision for each in self.sources], format="csr")
            gradient = self._slope + prior @ np.concatenate(
                [s.values - s.prior_mean for s in self.sources]
            )
            self._covariance = block_inverse(self._fisher + prior)
            steps = -(self._covariance @ gradient).reshape(-1, size)
            for source, step in zip(self.sources, steps, strict=True):
                source.values += step / max(np.abs(step / limits).max(), 1)
                source.values[-1] = np.clip(source.values[-1], -0.3, 1.0)
            if max(np.max(-np.sum(steps * gradient.reshape(-1, size), axis=1)), moved) < _SETTLED:
                break
        blocks = np.zeros((len(self.sources), size, size))
        if self.sources:
            entries = self._covariance.tocoo()
            number, row = np.divmod(entries.row, size)
            other, column = np.divmod(entries.col, size)
            own = number == other
            blocks[number[own], row[own], column[own]] = entries.data[own]
        return blocks

    def _free_widths(self) -> list[int]:
        """Free the widths that a score test asks for. Returns the numbers of those sources."""
        if not self.sources:
            return []
        rows = (np.arange(len(self.sources)) + 1) * self._size - 1
        coupling = sparse.csr_array(self._fisher)[rows]
        absorbed = ((coupling @ self._covariance) * coupling).sum(axis=1)
        information = (self._fisher.diagonal()[rows] - absorbed).clip(0)
        change = -divide_or_zero(self._slope[rows], information)
        wide = (change * np.sqrt(information) > _EXTENT_SIGMAS) & (change > _LEAST_EXTENT)
        for number in np.flatnonzero(wide):
            self.sources[number].precision[-1, -1] = _WIDTH_SCATTER**-2
        return np.flatnonzero(wide).tolist()

    def _split(self, wide: list[int]) -> None:
        """Make two points of each of these sources, where that fits clearly better."""
        if not wide:
            return
        whole, mean = self.sources, self._model()[0]
        pairs = {n: self._halves(whole[n], (self._counts - mean).sum(axis=0)) for n in wide}

        def chosen() -> list[_Source]:
            return [part for n, each in enumerate(whole) for part in pairs.get(n, [each.copy()])]

        self.sources = chosen()
        self._solve()
        new = self._model()[0]
        gain = 2 * np.sum(mean - new + xlogy(self._counts, divide_or_zero(new, mean)), axis=0)
        for number in wide:
            patch = whole[number].patch
            core = patch.index[np.linalg.norm(patch.offsets, axis=1) < 2 * self._estimate.data.fwhm]
            if gain[core].sum() < _EXTENT_SIGMAS**2:
                del pairs[number]
        self.sources = chosen()
        self.covariances = self._solve()

    def _halves(self, source: _Source, residuals: Array) -> list[_Source]:
        """Points on either side of it, along the axis of its residuals' quadrupole."""
        fwhm, bins = self._estimate.data.fwhm, self._bins
        offsets = source.patch.offsets - source.values[bins:-1]
        weights = residuals[source.patch.index] * np.exp(-np.sum(offsets**2, axis=1) / fwhm**2)
        axis = np.linalg.eigh((offsets.T * weights) @ offsets)[1][:, -1]
        distance = fwhm * np.sqrt(max(np.expm1(2 * source.values[-1]), 0.1) / 3)
        precision = source.precision.copy()
        precision[-1, -1] = _FIXED
        halves = []
        for side in (-distance, distance):
            values = np.concatenate(
                [source.values[:bins] - np.log(2), source.values[bins:-1] + side * axis, [0.0]]
            )
            halves.append(replace(source, values=values, precision=precision))
        return halves
