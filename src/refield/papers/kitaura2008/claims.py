"""The paper's claims about maps and samplers, and the list of all."""

from collections.abc import Iterator

import numpy as np

from refield.io.records import Record
from refield.papers.kitaura2008 import solver_claims
from refield.papers.kitaura2008.measures import quality
from refield.validation.claims import Claim
from refield.validation.metrics import correlation, relative_error

# Coherent infall sets the quadrupole below this k, in h/Mpc; random motions matter above.
_LINEAR_K = 0.2
_TREATMENTS = {
    "line_noise": ("Fig. 3", "Treating the window improves the 1-D map, with structured noise"),
    "line_poisson": ("Fig. 3", "Treating the window improves the 1-D map, with Poisson noise"),
    "noise": ("Fig. 4", "The filter copes with structured noise"),
    "poisson": ("Fig. 6", "The filter copes with Poisson noise"),
    "blur": ("Fig. 8", "Deblurring improves the map"),
    "selection": ("Fig. 9", "Treating a selection of signal and noise improves the map"),
    "signal_selection": ("Eq. 148", "Treating a selection of the signal improves the map"),
    "window": ("Fig. 11", "Treating the window improves the map"),
}


def all_claims(
    *,
    mocks: Record,
    fits: Record,
    curves: Record,
    formulae: Record,
    times: Record,
    comparison: Record,
    spectra: Record,
    velocities: Record,
    accuracy: float,
) -> list[Claim]:
    return [
        *_maps(mocks, fits),
        *solver_claims.comparisons(curves, mocks, fits, accuracy),
        *solver_claims.table(formulae),
        *solver_claims.scaling(times),
        *_estimators(comparison),
        *_spectrum_chain(spectra),
        *_velocity_chain(velocities),
    ]


def _maps(mocks: Record, fits: Record) -> Iterator[Claim]:
    for name, (item, claim) in _TREATMENTS.items():
        truth = mocks[f"{name}_truth"]
        proper, naive = (quality(fits[f"{name}_{kind}"], truth) for kind in ("proper", "naive"))
        yield Claim(
            item=item,
            claim=claim,
            paper_value="shown in figures",
            measured="squared distance {:.3f} and r {:.3f}; naively {:.3f} and {:.3f}".format(
                *proper, *naive
            ),
            rule="both measures beat those of the naive treatment",
            holds=proper[0] < naive[0] and proper[1] > naive[1],
            note="So short a line can go either way by chance." * name.startswith("line"),
        )
    seen, truth = mocks["window_selection"] > 0, mocks["window_truth"]
    proper, naive = (quality(fits[f"window_{k}"][seen], truth[seen]) for k in ("proper", "naive"))
    yield Claim(
        item="Fig. 11",
        claim="Treating the window also improves the observed stripes",
        paper_value="better",
        measured=f"squared distance there {proper[0]:.3f}; naively {naive[0]:.3f}",
        rule="it is lower",
        holds=proper[0] < naive[0],
    )


def _estimators(fits: Record) -> Iterator[Claim]:
    def distance(key: str) -> float:
        return relative_error(fits[key], fits["truth"]) ** 2

    for item, claim, better, worse in (
        ("Section 2.5.6", "The Wiener filter has a smaller error than COBE", "wiener", "cobe"),
        ("Section 2.5.7", "Richardson-Lucy amplifies noise", "richardson-lucy", "long-lucy"),
    ):
        yield Claim(
            item=item,
            claim=claim,
            paper_value="stated",
            measured="squared distance: "
            + ", ".join(f"{k} {distance(k):.3g}" for k in (better, worse)),
            rule="the first is lower",
            holds=distance(better) < distance(worse),
        )


def _spectrum_chain(chain: Record) -> Iterator[Claim]:
    low, high = np.quantile(chain["flat"], [0.025, 0.975], axis=(0, 1))
    missed = int(np.sum((low > 1) | (high < 1)))
    yield Claim(
        item="Section 2.6.2",
        claim="Gibbs sampling recovers the power spectrum",
        paper_value="outlined only",
        measured=f"the 95% interval holds the truth in {low.size - missed} of {low.size} bands",
        rule="it does in three quarters of them",
        holds=missed <= low.size / 4,
    )
    plain, mixed = (chain[f"{key}_effective"].min() for key in ("plain", "flat"))
    sweeps = chain["flat"][..., 0].size
    yield Claim(
        item="Section 2.6.1",
        claim="Plain Gibbs steps are efficient",
        paper_value="efficient",
        measured=f"{sweeps} sweeps give {plain:.0f} effective samples in the slowest band; "
        f"{mixed:.0f} with our rescaling move",
        rule="every band gets one effective sample in 20 sweeps",
        holds=plain > sweeps / 20 if sweeps >= 200 else None,
        note="They crawl in bands below the noise. Under 200 sweeps cannot tell.",
    )


def _velocity_chain(chain: Record) -> Iterator[Claim]:
    large = chain["k"] < _LINEAR_K
    for scales, bands in (("linear", large), ("non-linear", ~large)):
        before, after = (
            np.sqrt(
                np.sum((chain[f"{key}_quadrupole"] - chain["real_quadrupole"])[bands] ** 2)
                / max(bands.sum(), 1)
            )
            for key in ("apparent", "moved")
        )
        yield Claim(
            item="Section 2.6.3",
            claim=f"Sampling velocities corrects {scales} redshift distortions",
            paper_value="outlined only",
            measured=f"the rms excess of P2 / P goes from {before:.2f} to {after:.2f}",
            rule=f"it halves {'below' if bands is large else 'above'} {_LINEAR_K} h/Mpc",
            holds=after < before / 2 if bands.any() else None,
            note="The mock's haloes are puffy, so its fingers of God are weak."
            * (bands is not large),
        )
    before, after = (correlation(chain[key], chain["truth"]) for key in ("apparent", "moved"))
    yield Claim(
        item="Section 2.6.3",
        claim="Sampling velocities brings the map nearer to real space",
        paper_value="outlined only",
        measured=f"r goes from {before:.3f} to {after:.3f}; the galaxies' velocities have "
        f"r = {chain['velocity_correlation']:.2f}; R-hat is {chain['r_hat']:.2f}",
        rule="the sampler's mean beats the Wiener filter of the redshift-space counts",
        holds=after > before,
    )
