"""Every estimator of the paper's Table 1 on one mock, and the claims about them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from refield.estimators.density.gapmap import gapmap
from refield.estimators.density.spectrum_free import METHODS, spectrum_free_density
from refield.estimators.wiener.filter import wiener_filter
from refield.io.records import Record
from refield.mocks.fields import lognormal_field
from refield.operators.responses import Blur
from refield.papers.claims import AS_PRINTED, Claim, Runs
from refield.papers.kitaura2008.cases import radius, scaled_power
from refield.papers.kitaura2008.measures import quality
from refield.papers.kitaura2008.settings import ComparisonSettings
from refield.spaces.grid import Grid
from refield.spectra.cosmology import Cosmology
from refield.support.arrays import Array

_LONGER = 100
_SHUFFLED, _NO_NOISE = "counts shuffled for the estimator under test", "counts without noise"


@dataclass(frozen=True)
class _Counts:
    """Of a lognormal field, blurred, with a completeness that falls outwards."""

    settings: ComparisonSettings
    grid: Grid
    power: Array
    truth: Array
    completeness: Array
    #: The FWHM of the blur, if any.
    beam: float | None
    rate: Array
    counts: Array

    @classmethod
    def draw(
        cls,
        settings: ComparisonSettings,
        cosmology: Cosmology,
        beam: float | None,
        rng: np.random.Generator,
    ) -> "_Counts":
        grid = Grid((settings.pixels,) * 2, settings.box)
        power = scaled_power(grid, cosmology, settings.rms)
        truth = lognormal_field(grid, power, rng=rng)
        completeness = settings.edge_selection ** radius(grid)
        density = np.maximum(Blur(grid, beam)(1 + truth), 0) if beam else 1 + truth
        rate = settings.mean_count * completeness * density
        return cls(settings, grid, power, truth, completeness, beam, rate, rng.poisson(rate))

    def fit(self, method: str, rng: np.random.Generator | None = None) -> Array:
        settings, grid, counts = self.settings, self.grid, self.counts
        given: dict[str, Any] = {"completeness": self.completeness}
        given["mean_count"] = settings.mean_count
        nonlinear = method == "gapmap" or "maxent" in method
        solver = settings.minimiser if nonlinear else settings.solver
        if method == "wiener":
            expected = settings.mean_count * self.completeness
            data, noise = counts / expected - 1, expected**-0.5
            return wiener_filter(
                data, grid, self.power, noise=noise, beam=self.beam, solver=solver
            ).mean
        if method == "gapmap":
            blur = Blur(grid, self.beam) if self.beam else None
            return gapmap(counts, grid, self.power, response=blur, solver=solver, **given).delta
        if method.endswith("lucy"):
            given["iterations"] = settings.lucy_iterations * (_LONGER if "long" in method else 1)
            method = "richardson-lucy"
        else:
            given["solver"] = solver
        return spectrum_free_density(
            counts, grid, method=method, beam=self.beam, rng=rng, **given
        ).delta

    def distance(self, method: str) -> float:
        return quality(self.fit(method), self.truth)[0]


def compare(
    *, settings: ComparisonSettings, cosmology: Cosmology, rng: np.random.Generator
) -> Record:
    mock = _Counts.draw(settings, cosmology, settings.blur, rng)
    fits = {method: mock.fit(method, rng) for method in ("wiener", "gapmap", *METHODS, "long-lucy")}
    return fits | {"truth": mock.truth, "counts": mock.counts, "box": settings.box}


def trial(
    *, comparison: ComparisonSettings, cosmology: Cosmology, rng: np.random.Generator
) -> Runs:
    """COBE gets counts without a blur, whose inverse would lose to any estimate."""
    sharp, blurred = (_Counts.draw(comparison, cosmology, x, rng) for x in (None, comparison.blur))

    def lucy(mock: _Counts) -> dict[str, float]:
        return {"early": mock.distance("richardson-lucy"), "late": mock.distance("long-lucy")}

    def shuffled(mock: _Counts) -> _Counts:
        return replace(mock, counts=rng.permuted(mock.counts))

    measures = {"cobe": sharp.distance("cobe"), "wiener": sharp.distance("wiener")}
    measures |= {"gapmap": blurred.distance("gapmap"), "blurred": blurred.distance("wiener")}
    yield AS_PRINTED, measures | lucy(blurred)
    broken = {"wiener": shuffled(sharp).distance("wiener")}
    yield _SHUFFLED, broken | {"gapmap": shuffled(blurred).distance("gapmap")}
    yield _NO_NOISE, lucy(replace(blurred, counts=blurred.rate))


CLAIMS = [
    Claim(
        item="Section 2.5.6",
        claim="The Wiener filter has a smaller error than the COBE filter",
        paper_value="derived",
        rule="on unblurred counts its squared distance is lower",
        holds=lambda m: m["wiener"] < m["cobe"],
        measured="squared distance {wiener:.3f} against {cobe:.3f}",
        control=_SHUFFLED,
        exhibit="estimators",
    ),
    Claim(
        item="Section 2.5.7",
        claim="The Richardson-Lucy algorithm amplifies noise",
        paper_value="seriously",
        rule=f"with {_LONGER} times the iterations, its squared distance grows by half or more",
        holds=lambda m: m["late"] > 1.5 * m["early"],
        measured="it goes from {early:.2f} to {late:.2f}",
        control=_NO_NOISE,
        exhibit="estimators",
    ),
    Claim(
        item="Section 2.5.4",
        claim="GAPMAP, with its Poisson likelihood, maps counts as well as the Wiener filter",
        paper_value="derived, without a test",
        rule="on blurred counts its squared distance is at most 10% above the Wiener filter's",
        holds=lambda m: m["gapmap"] < 1.1 * m["blurred"],
        measured="squared distance {gapmap:.3f} against {blurred:.3f}",
        control=_SHUFFLED,
        exhibit="estimators",
        kind="extension",
    ),
]
