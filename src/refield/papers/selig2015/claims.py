"""The paper's claims."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from refield.io.records import Record
from refield.papers.selig2015.records import by_method
from refield.papers.selig2015.settings import PriorSettings
from refield.papers.selig2015.tables import TABLE_1, parameters
from refield.validation.claims import Claim

_PAPER_SHAPE = (320, 320)
_DIFFUSE = "diffuse [%]"
_REASONS = {
    "sigma": "Sigma decides how far bands at the floor drag the others; the paper does not say how "
    "it discretises that prior.",
    "eta": "Ours is in counts at the mean exposure; the paper does not state its unit of flux.",
    "beta": "Here a threshold of significance, more than beta, decides which sources are found.",
}


def all_claims(
    *,
    mock: Record,
    record: Record,
    parts: list[Record],
    found: Record,
    priors: PriorSettings,
) -> list[Claim]:
    fits = by_method(record)
    claims = [
        *_error_levels(fits),
        *_spectrum(fits),
        *_sources(fits["Gibbs"], found),
        *_parameters(parameters(parts=parts), priors),
    ]
    if mock["counts"].shape == _PAPER_SHAPE:
        return claims
    return [
        replace(each, holds=None, note="The image is not of the paper's size.") for each in claims
    ]


def _error_levels(fits: Mapping[str, Record]) -> list[Claim]:
    ours = np.array(
        [[fits[name][f"{part}_error"] for part in ("diffuse", "point")] for name in TABLE_1]
    )
    ours, theirs = 100 * ours, np.array(list(TABLE_1.values()))
    corrected = 100 * fits["MAP, corrected"]["diffuse_error"]
    claims = []
    for column, part in enumerate(("diffuse", "point-like")):
        values, paper = ours[:, column], theirs[:, column]
        claims += [
            Claim(
                item="Table 1",
                claim=f"The {part} errors of MAP-delta, MAP-G and Gibbs",
                paper_value=_percentages(paper),
                measured=_percentages(values),
                rule="each is within a factor 2 of the paper's",
                holds=bool(np.all(np.abs(np.log2(values / paper)) < 1)),
                note="The paper states neither its exposure nor its fluxes, which set the level.",
            ),
            Claim(
                item="Table 1",
                claim=f"Gibbs has a lower {part} error than MAP",
                paper_value=f"{paper[2] / paper[0]:.2f} of MAP-delta's",
                measured=f"{values[2] / values[0]:.2f} of MAP-delta's",
                rule="it is at least 5% below both MAP errors",
                holds=bool(values[2] < 0.95 * values[:2].min()),
                note=f"MAP with the corrected spectrum has {corrected:.2f}%."
                if column == 0
                else "Under eq. 48, a bright source obeys the same equation as in MAP.",
            ),
        ]
    return claims


def _spectrum(fits: Mapping[str, Record]) -> list[Claim]:
    reach, drop = {}, {}
    for name in ("MAP-delta", "Gibbs"):
        fit = fits[name]
        cycles, ratio = fit["k"] / (2 * np.pi), fit["power"] / fit["realised"]
        wrong = np.flatnonzero(np.abs(np.log(ratio)) > math.log(3))
        reach[name] = cycles[wrong[0]] if wrong.size else math.inf
        drop[name] = cycles[ratio < 0.01].min(initial=math.inf)
    return [
        *(
            Claim(
                item="Fig. 6",
                claim=f"{name} recovers the spectrum up to about 0.4 per arcmin",
                paper_value="0.4 / arcmin",
                measured=f"{value:.2f} / arcmin",
                rule="the first band that is a factor 3 from the realisation lies above 0.3",
                holds=bool(value > 0.3),
                note="The mock's counts, which are not stated, set this scale. Under eq. 37, bands "
                "at the floor also drag their neighbours down through the smoothness prior.",
            )
            for name, value in reach.items()
        ),
        Claim(
            item="Fig. 6",
            claim="Beyond that, both spectra fall steeply to their floor",
            paper_value="from 0.4 / arcmin",
            measured=", ".join(
                f"{name}: {f'from {k:.2f} / arcmin' if k < math.inf else 'never'}"
                for name, k in drop.items()
            ),
            rule="both fall below 1% of the realisation before 0.8 per arcmin",
            holds=bool(max(drop.values()) < 0.8),
            note="Eq. 53 has no threshold, and takes undetected sources for white power.",
        ),
    ]


def _sources(fit: Record, found: Record) -> list[Claim]:
    distance = found["distance"][np.isfinite(found["distance"])]
    real = np.isfinite(fit["true_flux"])
    true, flux, error = (fit[key][real] for key in ("true_flux", "flux", "conditional_error"))
    outliers = int(np.sum(np.abs(flux - true) > 2 * error))
    bias = float(np.median(flux / true)) - 1 if true.size else math.nan
    close = float(np.mean(distance <= 0.1))
    return [
        Claim(
            item="Fig. 7",
            claim="Point sources are located to 0.1 arcmin",
            paper_value="0.1 arcmin",
            measured=f"{close:.1%} of {distance.size}; median {np.median(distance):.3f} arcmin",
            rule="95% of the matched sources lie within 0.1 arcmin of their true place",
            holds=close >= 0.95,
            note="From the mocks whose sources lie between pixel centres.",
        ),
        Claim(
            item="Fig. 7",
            claim="The fluxes of point sources show no bias",
            paper_value="none",
            measured=f"{bias:+.1%} in the median of {true.size}",
            rule="the median ratio of Gibbs to true flux is within 5% of 1",
            holds=abs(bias) < 0.05,
        ),
        Claim(
            item="Fig. 7",
            claim="Some errors of point sources are underestimated",
            paper_value="some",
            measured=f"{outliers} of {true.size} beyond 2 sigma; {0.0455 * true.size:.1f} expected",
            rule="correct errors would give as many with a chance under 1%",
            holds=bool(bdtrc(outliers - 1, true.size, 0.0455) < 0.01),
            note="With the diffuse field held fixed, as in the paper, but touching pixels merged.",
        ),
    ]


def _parameters(table: pd.DataFrame, priors: PriorSettings) -> list[Claim]:
    centre = {"eta": priors.eta, "beta": priors.beta, "sigma": priors.sigma or math.inf}

    def along(name: str) -> pd.Series:
        others = [table[key] == value for key, value in centre.items() if key != name]
        return table[others[0] & others[1]].set_index(name)[_DIFFUSE]

    def claim(
        text: str, paper: str, name: str, needs: list[float], rule: str, holds: bool
    ) -> Claim:
        errors = along(name)
        return Claim(
            item="Table 2",
            claim=text,
            paper_value=paper,
            measured=", ".join(f"{error:.2f}% at {value:g}" for value, error in errors.items()),
            rule=rule,
            holds=bool(holds) if set(needs) <= set(errors.index) else None,
            note=_REASONS[name],
        )

    sigma, eta, beta = along("sigma"), along("eta"), along("beta")
    loose, small = sigma[sigma.index >= 10], eta[eta.index <= 1e-2]
    return [
        claim(
            "From 10 upwards, sigma hardly changes the diffuse error",
            "2.24% to 2.34%",
            "sigma",
            [10, math.inf],
            "the errors differ by under 20%",
            loose.max() < 1.2 * loose.min(),
        ),
        claim(
            "sigma = 1 is too stiff",
            "5.89% against 2.24%",
            "sigma",
            [1, 10],
            "its diffuse error is over 1.5 times that at 10",
            sigma.get(1.0, 0) > 1.5 * sigma.get(10.0, 0),
        ),
        claim(
            "eta hardly matters up to 0.01, and 1 is too large",
            "2.23% to 2.24%, then 14.2%",
            "eta",
            [1e-6, 1e-2, 1],
            "the diffuse errors differ by under 20% up to 0.01, and double at 1",
            small.max() < 1.2 * small.min() and eta.get(1.0, 0) > 2 * small.max(),
        ),
        claim(
            "beta = 5/4 is best",
            "5.47%, 1.93%, 2.24%, 4.30%, 4.61% from 1 to 2",
            "beta",
            [1, 1.25, 1.5, 2],
            "it has the lowest diffuse error, by at least 5%",
            beta.get(1.25, 0) < 0.95 * beta[beta.index != 1.25].min(),
        ),
        Claim(
            item="Table 2",
            claim="The priors have only a moderate effect on the diffuse error",
            paper_value="2% to 15%",
            measured=f"{table[_DIFFUSE].min():.1f}% to {table[_DIFFUSE].max():.1f}% "
            f"in {len(table)} fits, {(~table['converged']).sum()} of them not converged",
            rule="the worst error is under 10 times the best",
            holds=bool(table[_DIFFUSE].max() < 10 * table[_DIFFUSE].min()),
            note="At beta = 1 or eta = 1 nothing keeps the point-like field from taking over "
            "diffuse flux, and the further a fit converges, the more it takes.",
        ),
    ]


def _percentages(values: np.ndarray) -> str:
    return ", ".join(f"{value:.2f}%" for value in values)
