"""Which pixels hold a source: the jumps between minima that no descent can make (step 3)."""

from collections import Counter

import numpy as np
from scipy import sparse

from refield.estimators.photons.posterior import LEAST_DARK_SLOPE, Fluxes
from refield.operators.photons.response import PhotonResponse
from refield.support.arrays import Array, divide_or_zero

# In standard deviations: a source goes once it is this far below the threshold; a neighbouring
# pixel joins a source above the first value, and leaves it below the second.
_MARGIN = 0.25
_JOIN, _LEAVE = 3.0, 1.5
# A pixel whose source was removed this often gets no other, so that the fit cannot cycle.
_MOST_STRIKES = 2
# Residuals that scatter by more than this many times their noise lower every significance.
_OVERDISPERSED = 1.1
#: The diffuse field is faint below this share of the known background.
FAINT_FIELD = 0.5
_CHUNK_ENTRIES = 2_000_000


def significances(estimate: Fluxes, unabsorbed: Array) -> Array:
    """The root of the likelihood ratio, 2 log(L / L without it), of each source.

    It is reduced by what the diffuse field, and other sources nearby, would take over.
    """
    source_pixels, flux, groups = (
        estimate.source_pixels,
        estimate.point.flat[estimate.source_pixels],
        estimate.groups,
    )
    images = sparse.csr_array(estimate.group_fluxes @ estimate.response.columns(source_pixels))
    mean, counts = (
        each.ravel()[images.indices] for each in (estimate.expected, estimate.data.counts)
    )
    share = np.minimum(divide_or_zero(images.data, mean), 1 - 1e-12)
    terms, fisher = images.copy(), images.copy()
    terms.data, fisher.data = -counts * np.log1p(-share) - images.data, share * images.data
    total, variance = groups @ flux, estimate.group_variance
    unconfused = np.minimum(divide_or_zero(total**2, variance * fisher.sum(axis=1)), 1)
    kept = groups @ (flux * unabsorbed.flat[source_pixels]) / total * unconfused
    return np.sqrt(np.maximum(2 * terms.sum(axis=1) * kept, 0))


class SourceFinder:
    """Adds sources to the point-like field, and removes them.

    A source must reach `threshold` standard deviations, and pay for the prior's barrier between
    its flux and the dark state.
    """

    def __init__(self, *, beta: float, eta: float, threshold: float) -> None:
        self.beta, self.eta, self.threshold = beta, eta, threshold
        #: What extended light adds to the variance of a source in each pixel, as a multiple of it.
        self.excess_variance: Array | float = 0.0
        self._strikes: Counter[int] = Counter()

    def dark_flux(self, eta: Array | float) -> Array | float:
        """The mode of the prior in u, for a pixel without a source."""
        return eta / max(self.beta - 1, LEAST_DARK_SLOPE)

    def revise(self, estimate: Fluxes, unabsorbed: Array) -> Fluxes:
        """One round of changes. Returns `estimate` itself if there are none."""
        flux = estimate.point.copy()
        source_pixels = estimate.source_pixels
        gone = self._unsupported(estimate, unabsorbed, flux)
        shared = self._share_with_neighbours(estimate, gone, flux)
        new = self._seed(estimate, unabsorbed, np.concatenate([gone, shared]), flux)
        if not (gone.size or shared.size or new.size):
            return estimate
        source_pixels = np.union1d(np.setdiff1d(source_pixels, gone), np.concatenate([shared, new]))
        return estimate.with_point(flux, source_pixels)

    def forget(self) -> None:
        """Let pixels whose sources were removed hold one again."""
        self._strikes.clear()

    def keep_obvious(self, estimate: Fluxes, unabsorbed: Array) -> Fluxes:
        """Remove every source below twice the threshold, unless the diffuse field is faint there.

        Under a known background, that field can be rough enough to take over any source for good.
        """
        flux, groups = estimate.point.copy(), estimate.groups
        doubtful = significances(estimate, unabsorbed) < 2 * self.threshold
        background = estimate.data.background.flat[estimate.source_pixels]
        diffuse = (estimate.response.exposure * estimate.diffuse).flat[estimate.source_pixels]
        doubtful &= groups @ (diffuse - background * FAINT_FIELD) > 0
        gone = groups.T @ doubtful > 0
        self._darken(estimate, estimate.source_pixels[gone], flux)
        return estimate.with_point(flux, estimate.source_pixels[~gone])

    def _needed(self, flux: Array) -> Array:
        """The significance at which a source of this flux is accepted."""
        barrier = (self.beta - 1) * (np.log(np.maximum(flux / self.dark_flux(self.eta), 1)) - 1)
        return np.sqrt(np.maximum(2 * barrier, self.threshold**2))

    def _darken(self, estimate: Fluxes, pixels: Array, flux: Array) -> None:
        dark = np.broadcast_to(self.dark_flux(estimate.posterior.eta), flux.shape)
        flux.flat[pixels] = np.minimum(dark.flat[pixels], flux.flat[pixels])

    def _allowed(self, estimate: Fluxes, pixels: Array) -> Array:
        struck = [pixel for pixel, count in self._strikes.items() if count >= _MOST_STRIKES]
        return ~np.isin(pixels, struck) & estimate.data.visible.ravel()[pixels]

    def _unsupported(self, estimate: Fluxes, unabsorbed: Array, flux: Array) -> Array:
        """Remove weak sources, and the weakest needless pixel of each of the others."""
        source_pixels = estimate.source_pixels
        if not source_pixels.size:
            return source_pixels
        groups = estimate.groups
        significance = significances(estimate, unabsorbed / (1 + self.excess_variance))
        weak = significance < self._needed(groups @ flux.flat[source_pixels]) - _MARGIN
        gone = groups.T @ weak > 0
        # Of two sources that explain each other's light, only the weaker goes in this round.
        covariance = estimate.source_covariance.tocoo()
        variance = covariance.diagonal()
        i, j = covariance.coords
        own = groups.T @ significance
        rival = covariance.data < -0.3 * np.sqrt(variance[i] * variance[j])
        spared = np.zeros(source_pixels.size, bool)
        spared[i[rival & gone[j] & (own[j] < own[i])]] = True
        gone &= groups.T @ (groups @ spared) == 0
        index, values = estimate.response.footprints(source_pixels[gone])
        core = index[values > values.max(axis=1, keepdims=True) / 2]
        self._strikes.update(np.setdiff1d(core, source_pixels[gone]).tolist())
        for row in np.flatnonzero(~weak & (np.diff(groups.indptr) > 1)):
            members = groups.indices[groups.indptr[row] : groups.indptr[row + 1]]
            faintest = members[flux.flat[source_pixels[members]].argmin()]
            if variance[faintest] > _LEAVE**-2:
                gone[faintest] = True
                others = source_pixels[members[members != faintest]]
                flux.flat[others] *= (
                    flux.flat[source_pixels[members]].sum() / flux.flat[others].sum()
                )
        self._strikes.update(source_pixels[gone].tolist())
        self._darken(estimate, source_pixels[gone], flux)
        return source_pixels[gone]

    def _share_with_neighbours(self, estimate: Fluxes, gone: Array, flux: Array) -> Array:
        """Move light to the next pixel, for sources that lie between pixels."""
        response, source_pixels = estimate.response, estimate.source_pixels
        if not source_pixels.size:
            return source_pixels
        around = response.neighbours(source_pixels)
        free = ~np.isin(around, source_pixels) & self._allowed(estimate, around)
        owner, pixels = np.nonzero(free)[0], around[free]
        # Stepwise regression: what a pixel adds to the fit once the source pixels have adjusted.
        source_flux = estimate.point.flat[source_pixels]
        images = response.columns(source_pixels) * source_flux[:, None]
        overlap = (response.columns(pixels) * estimate.weights.ravel()) @ images.T
        follow = sparse.csr_array(overlap @ estimate.source_covariance)
        information = estimate.information.flat[pixels] - (overlap * follow).sum(axis=1)
        information = np.maximum(information, 1e-6 * estimate.information.flat[pixels])
        excess = (
            follow @ (estimate.point * estimate.pull).flat[source_pixels]
            - estimate.pull.flat[pixels]
        )
        score = excess / np.sqrt(information)

        labels = response.labels(source_pixels)
        busy, joined = set(labels[np.isin(source_pixels, gone)]), []
        for i in np.argsort(-score)[: np.count_nonzero(score > _JOIN)]:
            if labels[owner[i]] in busy or pixels[i] in joined:
                continue
            busy.add(labels[owner[i]])
            part = slice(follow.indptr[i], follow.indptr[i + 1])
            givers, rates = source_pixels[follow.indices[part]], follow.data[part]
            amount = min(excess[i] / information[i], 0.8 / rates.max(initial=1e-100))
            flux.flat[givers] *= 1 - amount * rates
            flux.flat[pixels[i]] += amount
            joined.append(pixels[i])
        return np.array(joined, int)

    def _seed(self, estimate: Fluxes, unabsorbed: Array, changed: Array, flux: Array) -> Array:
        """Add sources at the peaks of a matched filter on the residuals, strongest first."""
        response, counts = estimate.response, estimate.data.counts
        kept = (unabsorbed * (1 + self.excess_variance)).ravel()
        score = divide_or_zero(-estimate.pull.ravel(), np.sqrt(estimate.information.ravel() * kept))
        score[~estimate.data.visible.ravel()] = 0
        # Until the spectrum is learnt, diffuse structure scatters the residuals far beyond noise.
        scatter = np.quantile(-score[estimate.data.observed.ravel()], 0.977) / 2
        if scatter > _OVERDISPERSED:
            kept, score = kept * (scatter / _OVERDISPERSED) ** 2, score * _OVERDISPERSED / scatter
        peaks = np.flatnonzero(score > 0.9 * self.threshold)
        peaks = peaks[score[peaks] >= score[response.neighbours(peaks)].max(axis=1, initial=0)]
        expected = estimate.data.expected(estimate.diffuse + flux)
        ratio = _fit_alone(response, peaks, counts, expected)[1] / kept[peaks]
        order = np.argsort(-ratio)[: np.count_nonzero(ratio > (0.8 * self.threshold) ** 2)]

        taken = np.zeros(flux.size, bool)
        taken[response.neighbours(np.concatenate([estimate.source_pixels, changed]))] = True
        new = []
        for around in response.neighbours(peaks[order]):
            if taken[around].sum() * 2 > around.size:
                continue
            around = around[~taken[around] & self._allowed(estimate, around)]
            if not around.size:
                continue
            amounts, ratios = _fit_alone(response, around, counts, expected)
            best = ratios.argmax(keepdims=True)
            pixel = around[best]
            if ratios[best] / kept[pixel] > self._needed(amounts[best]) ** 2:
                index, values = response.footprints(pixel)
                np.add.at(expected.ravel(), index, amounts[best] * values)
                flux.flat[pixel] += amounts[best]
                taken[response.neighbours(pixel)] = True
                new.append(pixel[0])
        return np.array(new, int)


def _fit_alone(response: PhotonResponse, pixels: Array, counts: Array, expected: Array) -> Array:
    """The best extra flux for each pixel with all else fixed, and twice its gain in log L."""
    width = response.footprints(np.zeros(1, int))[0].size
    results = []
    for part in np.array_split(pixels, 1 + pixels.size * width // _CHUNK_ENTRIES):
        index, values = response.footprints(part)
        total = values.sum(axis=1)
        nearby = counts.ravel()[index] * (values > 0)
        rows, columns = np.nonzero(nearby)
        nearby = nearby[rows, columns]
        offset = expected.ravel()[index[rows, columns]] / values[rows, columns]
        flux = np.zeros(part.size)
        for _ in range(8):
            # Newton's method on 1 / sum(d / (offset + f)) = 1 / total, which is nearly linear.
            terms = nearby / (offset + flux[rows])
            first = np.bincount(rows, terms, part.size)
            second = np.bincount(rows, terms**2 / nearby, part.size)
            flux = np.maximum(flux + divide_or_zero(first * (first - total), total * second), 0)
        gain = np.bincount(rows, nearby * np.log1p(flux[rows] / offset), part.size) - flux * total
        results.append([flux, 2 * gain])
    return np.concatenate(results, axis=1)
