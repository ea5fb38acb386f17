"""The imaging algorithm of section 3.4: sources, fields and spectrum, improved in turn."""

import math
from collections import Counter
from collections.abc import Iterator
from copy import copy, deepcopy
from dataclasses import replace
from itertools import islice

import numpy as np

from refield.estimators.photons.data import PhotonData
from refield.estimators.photons.extended import ExtendedLight, excess_on_peaks, find_extended
from refield.estimators.photons.local import LocalFilter
from refield.estimators.photons.posterior import Fluxes, Posterior
from refield.estimators.photons.seeding import SourceFinder
from refield.estimators.photons.spectrum import BandEvidence, SpectrumModel
from refield.estimators.photons.uncertainty import (
    Uncertainty,
    approximate_uncertainty,
    probe_uncertainty,
)
from refield.solvers.iteration import Step
from refield.solvers.newton_cg import NewtonCG
from refield.solvers.nonlinear import Expansion
from refield.support.arrays import Array, norm

# The change of the fields, in standard deviations, at which the starting values are good enough.
_ROUGH = 0.1
_MOST_STARTING_CYCLES = 8
# The most diffuse counts in a pixel of the first image, and the factor from one to the next.
_SHALLOW, _DEEPER = 30.0, 8.0
# The change in s after which the preconditioner is built anew.
_STALE = 1.0
# k times the width of the PSF, and the Wiener filter, that mark a band as hidden.
_WITHIN_PSF, _UNMEASURED = 2.5, 0.3
#: The Gaussian in u fits a dark pixel badly, and for beta near 1 its variance has no bound.
MOST_POINT_VARIANCE = 4.0

_FINE = NewtonCG(
    rule="energy", tolerance=2.0, max_iterations=8, max_inner_iterations=40, strict=False
)
_COARSE = replace(_FINE, max_iterations=3, max_inner_iterations=6)


class Cycles:
    """The state of a fit. Its generators yield after each cycle, with the change as the error."""

    def __init__(self, data: PhotonData, spectrum: SpectrumModel, finder: SourceFinder) -> None:
        self.data, self.spectrum, self.finder = data, spectrum, finder
        self.counts: Counter[str] = Counter(operator=0)
        self.tau = spectrum.start(data.ndim)
        self._calibration = np.ones_like(self.tau)
        # At first the diffuse field is too smooth to imitate a source (step 2).
        prior = spectrum.prior(self.tau - 4 * np.log1p((spectrum.k * data.psf_width) ** 2))
        posterior = Posterior(data, prior, np.log(data.level), finder.beta, finder.eta)
        dark = np.full(data.space.shape, np.log(finder.dark_flux(finder.eta)))
        self.estimate = Fluxes(posterior, posterior.join(prior.zeros(), dark), np.empty(0, int))
        self.uncertainty: Uncertainty
        self.extended: ExtendedLight | None = None
        #: The degrees of freedom of s that the data fix under the corrected spectrum.
        self.measured_at_start = 0.0

    def start(self) -> Iterator[Step]:
        """Make starting values. They use the corrected spectrum, which does not collapse."""
        share = min(_SHALLOW / self.data.level, 1.0)
        self._use(self.data.thinned(share, clipped=True))
        self._descend(_COARSE)
        self._use(self.data.thinned(share))
        for _ in range(_MOST_STARTING_CYCLES):
            before = self.estimate
            self._revise_sources()
            solved = self._descend(_COARSE)
            yield self._report(before, settled=False)
            if solved and self.estimate.source_pixels.size <= 1.05 * before.source_pixels.size:
                break
        self._set_spectrum(self.tau)
        self._descend()
        # A deep image is approached through shallower ones, in which a smooth field still fits.
        while True:
            for step in islice(self._settle(True, 0.0), _MOST_STARTING_CYCLES):
                yield step
                if step.step < _ROUGH:
                    break
            if share == 1:
                break
            share = min(share * _DEEPER, 1.0)
            self._use(self.data.thinned(share))
            self.finder.forget()
            self._descend()
        self.measured_at_start = float(self.local().measured.sum())

        # The partial restart: doubtful sources must beat a diffuse field fitted without them.
        self.finder.forget()
        obvious = self.finder.keep_obvious(self.estimate, self.local().unabsorbed)
        if obvious.source_pixels.size < self.estimate.source_pixels.size:
            self.estimate = obvious
            self._descend()
            self._revise_sources()
            self._descend()

    def separate_extended(self) -> Iterator[Step]:
        """Hand the source pixels that only stand in for extended light over to a map of it."""
        old = self.estimate
        self.finder.excess_variance = excess_on_peaks(old)
        if (found := find_extended(old, self.finder.threshold)) is None:
            return
        self.extended = found
        self.data, flux = self.data.with_light(found.flux), old.point.copy()
        inside, source_pixels = np.concatenate(found.regions), np.flatnonzero(found.points)
        flux.flat[inside] = self.finder.dark_flux(self.finder.eta)
        flux.flat[source_pixels] = found.points.flat[source_pixels]
        source_pixels = np.union1d(np.setdiff1d(old.source_pixels, inside), source_pixels)
        posterior = replace(old.posterior, data=self.data)
        self.estimate = Fluxes(posterior, posterior.join(old.x, np.log(flux)), source_pixels)
        self.finder.forget()
        self._descend()
        self.finder.excess_variance = found.excess_variance + excess_on_peaks(self.estimate)
        self.measured_at_start = 0.0
        yield self._report(old, settled=False)

    def finish(
        self, gibbs: bool, corrected: bool, tolerance: float, probes: int, rng: np.random.Generator
    ) -> Iterator[Step]:
        """Alternate the cycles with updates of the uncertainty, until those change nothing."""
        yield from self._settle(corrected, tolerance / 3)
        while True:
            before = self.estimate
            self.update_uncertainty(probes, deepcopy(rng))  # The same probes: a fixed point exists.
            if gibbs or (corrected and probes):
                self._calibration = self.uncertainty.calibration
                if gibbs:
                    self._include_uncertainty()
                yield from self._settle(corrected, tolerance / 3)
                settled = np.array_equal(before.source_pixels, self.estimate.source_pixels)
                yield self._report(before, settled=settled)
            else:
                yield replace(self._latest, error=self._latest.step)

    def take_images(self, counts: Array) -> None:
        """Refit the fields, given that the sources' images are these counts.

        A source that is shared among pixels has too wide an image, and the diffuse field has
        dipped around it.
        """
        old = self.estimate
        self.data = copy(self.data)
        change = np.maximum(counts - self.data.response(old.source_pixel_flux()), -old.expected / 2)
        self.data.background = self.data.background + change * self.data.observed
        self._use(self.data)
        self._descend()

    def local(self) -> LocalFilter:
        """The approximate filter at the present estimate."""
        return LocalFilter(self.estimate, self.spectrum.bands)

    def measured(self, local: LocalFilter) -> Array:
        """tr(1 - D / S) in each band, as the latest probes imply."""
        return np.minimum(local.measured * self._calibration, self.spectrum.counts)

    def update_uncertainty(self, probes: int, rng: np.random.Generator) -> None:
        """Estimate the variances of both fields anew (steps 5 and 7 of the paper)."""
        bands = self.spectrum.bands
        if probes:
            self.uncertainty = probe_uncertainty(self.estimate, bands, probes=probes, rng=rng)
        else:
            self.uncertainty = approximate_uncertainty(self.estimate, bands)

    def _settle(self, corrected: bool, tolerance: float) -> Iterator[Step]:
        """Cycle until no source comes or goes, and s changes by less than `tolerance`."""
        solved = True
        while True:
            before, local = self.estimate, self.local()
            # A field that is not at its minimum would pass its misfit on to the spectrum.
            tau = self._next_spectrum(local, corrected) if solved else self.tau
            self.estimate = self.finder.revise(before, local.unabsorbed)
            changed = self.estimate is not before
            self._set_spectrum(tau)
            solved = self._descend()
            self._latest = self._report(before, settled=False)
            yield self._latest
            if solved and not changed and self._latest.step < tolerance:
                return

    def _use(self, data: PhotonData) -> None:
        old = self.estimate
        self.estimate = Fluxes(replace(old.posterior, data=data), old.vector, old.source_pixels)

    def _revise_sources(self) -> None:
        self.estimate = self.finder.revise(self.estimate, self.local().unabsorbed)

    def _descend(self, solver: NewtonCG = _FINE) -> bool:
        """Minimise over both fields at once (steps 4 and 6). Returns whether that converged."""
        start = latest = anchor = self.estimate
        posterior = start.posterior

        def objective(vector: Array) -> Expansion:
            nonlocal latest, anchor
            if not np.array_equal(latest.vector, vector):
                latest = Fluxes(posterior, vector, start.source_pixels)
            if np.abs(latest.s - anchor.s)[self.data.observed].max() > _STALE:
                anchor = latest
            return latest.expansion(anchor)

        # While the model is far from the data, its minimum need not be found precisely.
        misfit = 2 * start.data.likelihood.value(start.expected) - 1.2 * self.data.observed.sum()
        solver = replace(solver, tolerance=max(solver.tolerance, min(0.003 * misfit, 1e3)))
        solution = solver.minimise(objective, start.vector, norm=start.distance)
        self.counts.update(solution.convergence.counts)
        if not np.array_equal(latest.vector, solution.x):
            latest = Fluxes(posterior, solution.x, start.source_pixels)
        self.estimate = latest
        return solution.convergence.converged

    def evidence(self, local: LocalFilter) -> BandEvidence:
        """What the present fields say about the spectrum."""
        power = self.spectrum.bands.total(self.data.space, np.abs(self.estimate.x) ** 2)
        blurred = np.clip(self.spectrum.k * self.data.psf_width - 1, 0, 1)
        return BandEvidence(
            norm=local.trust * power,
            measured=local.trust * self.measured(local),
            saturation=np.minimum(local.saturation, 1 - 1e-12),
            hidden=blurred * np.clip(1 - local.saturation / (2 * _UNMEASURED), 0, 1) ** 2,
        )

    def _next_spectrum(self, local: LocalFilter, corrected: bool) -> Array:
        tau = self.spectrum.update(self.tau, self.evidence(local), corrected=corrected)
        return self.bounded(tau, local)

    def bounded(self, tau: Array, local: LocalFilter) -> Array:
        """Where the data cannot tell, the variance in an e-fold of k falls at least as 1 / k.

        Sources below the threshold would otherwise flatten the spectrum there.
        """
        k, tau = self.spectrum.k, tau.copy()
        hidden = (k * self.data.psf_width > _WITHIN_PSF) & (local.saturation < _UNMEASURED)
        for band in np.flatnonzero(hidden[1:]) + 1:
            fall = (self.data.ndim + 1) * np.log(k[band] / k[band - 1])
            tau[band] = min(tau[band], tau[band - 1] - fall)
        return tau

    def _set_spectrum(self, tau: Array) -> None:
        """Change the prior, and carry each mode over as a Wiener filter would."""
        old = self.estimate
        prior = self.spectrum.prior(tau)
        growth = (prior.amplitude / old.posterior.prior.amplitude) ** 2
        signal = old.gain**2 * old.diffuse_weights.max()
        x = old.x * np.sqrt(growth) * (1 + signal) / (1 + growth * signal)
        self.tau, posterior = tau, replace(old.posterior, prior=prior)
        self.estimate = Fluxes(posterior, posterior.join(x, old.u), old.source_pixels)

    def _include_uncertainty(self) -> None:
        """Go over to the Gibbs free energy at the latest variances."""
        old = self.estimate
        offset = np.log(self.data.level) + self.uncertainty.diffuse / 2
        eta = self.finder.eta * np.exp(np.minimum(self.uncertainty.point, MOST_POINT_VARIANCE))
        posterior = replace(old.posterior, offset=offset, eta=eta)
        u = old.u + np.log(eta / old.posterior.eta)
        u.flat[old.source_pixels] = old.u.flat[old.source_pixels]
        self.estimate = Fluxes(posterior, posterior.join(old.x, u), old.source_pixels)
        self._descend()

    def _report(self, before: Fluxes, *, settled: bool) -> Step:
        """The rms change of s since `before`, in its standard deviations, where there is data."""
        now, observed = self.estimate, self.data.observed
        variance = self.local().variance + 1 / max(now.data.counts.sum(), 1)
        change = float(np.sqrt(np.mean(((now.s - before.s) ** 2 / variance)[observed])))
        moved = now.expected - before.expected
        return Step(
            now.vector,
            step=change,
            residual=norm(moved) / norm(now.expected),
            energy=float(np.sum(moved**2 * now.weights)),
            error=change if settled else math.inf,
        )
