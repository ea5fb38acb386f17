"""The paper's claims."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from refield.io.records import Record
from refield.papers.kitaura2010.scores import ESTIMATORS, score
from refield.papers.kitaura2010.settings import SELECTIONS
from refield.papers.kitaura2010.surveys import distances_from_centre
from refield.spaces.grid import Grid
from refield.support.arrays import Array
from refield.validation.claims import Claim

_INCOMPLETE = ("soft", "steep")
_PEAKS = 20
_VOID = -0.6


def all_claims(*, truths: list[Record], fits: list[Record], moments: Record) -> list[Claim]:
    """The filters' ranking is scored on both truths; the rest on the first, made by gravity."""
    runs = [_Run(*each) for each in zip(truths, fits, strict=True)]
    return [
        *(_ranking(run) for run in runs),
        *_linear_filters(runs[0]),
        *(_extreme_peaks(run) for run in runs),
        *_suppressed_peaks(runs[0]),
        *_voids(runs[0]),
        _resolution(runs[0]),
        *_moments(moments),
    ]


class _Run:
    """One truth and its reconstructions; by default on the finest grid."""

    def __init__(self, truth: Record, fits: Record) -> None:
        self.truth, self.fits, self.cells = truth, fits, int(truth["grids"][0])
        self.delta = truth[str(self.cells)]
        self.note = f"Truth: {truth['name']}, {truth['box'] / self.cells:.2g} Mpc/h cells."

    def map(self, estimator: str, selection: str = "uniform") -> Array:
        return self.fits[f"{selection}_{estimator}_{self.cells}"]

    def score(self, estimator: str, selection: str) -> tuple[float, float]:
        return score(self.map(estimator, selection), self.delta)

    def recovered(self, estimator: str, cells: Array) -> float:
        """The median ratio of estimate to truth in these cells, for the uniform sample."""
        return float(np.median(self.map(estimator)[cells] / self.delta[cells]))

    @property
    def peaks(self) -> Array:
        return self.delta >= np.partition(self.delta, -_PEAKS, axis=None)[-_PEAKS]


def _ranking(run: _Run) -> Claim:
    parts, holds = [], True
    for selection in SELECTIONS:
        r, distance = run.score("lognormal", selection)
        rivals = [run.score(key, selection) for key in ("weighting", "lsq", "gaussian")]
        best_r, best_distance = max(each[0] for each in rivals), min(each[1] for each in rivals)
        holds &= r > best_r and distance < best_distance
        parts.append(
            f"{selection}: r {r:.3f} against {best_r:.3f}, D {distance:.3g} against "
            f"{best_distance:.3g}"
        )
    return Claim(
        item="Figs. 4-6",
        claim=f"The lognormal filter beats the other three ({run.truth['name']} truth)",
        paper_value="highest r and lowest D_Euc",
        measured="; ".join(parts),
        rule="it beats the best other estimator in both r and D_Euc, for every selection",
        holds=holds,
        note=run.note,
    )


def _linear_filters(run: _Run) -> Iterator[Claim]:
    pairs = {name: (run.score("lsq", name), run.score("weighting", name)) for name in _INCOMPLETE}
    for index, symbol in ((1, "D_Euc"), (0, "r")):
        yield Claim(
            item="Figs. 5-6",
            claim=f"The LSQ filter has a lower {symbol} than inverse weighting",
            paper_value="lower",
            measured="; ".join(
                f"{name}: {lsq[index]:.3g} against {weighted[index]:.3g}"
                for name, (lsq, weighted) in pairs.items()
            ),
            rule="it is lower for both radial selections",
            holds=all(lsq[index] < weighted[index] for lsq, weighted in pairs.values()),
            note=f"{run.note} On average the LSQ filter is the best linear one by both measures.",
        )


def _extreme_peaks(run: _Run) -> Claim:
    extreme = run.delta > 1000
    cells = extreme if extreme.any() else run.peaks
    ratio = run.recovered("lognormal", cells)
    return Claim(
        item="Fig. 4",
        claim=f"The lognormal filter recovers peaks above delta = 1000 ({run.truth['name']} truth)",
        paper_value="agreement up to about 1600",
        measured=f"{ratio:.2f} of the truth at delta = {run.delta[cells].min():.0f} to "
        f"{run.delta.max():.0f} (cells: {cells.sum()})",
        rule="the median ratio there is within 20% of 1; not comparable if there is no such cell",
        holds=abs(ratio - 1) < 0.2 if extreme.any() else None,
        note=run.note,
    )


def _suppressed_peaks(run: _Run) -> Iterator[Claim]:
    ratio = run.recovered("gaussian", run.peaks)
    yield Claim(
        item="Fig. 3",
        claim="A Gaussian prior suppresses the peaks strongly",
        paper_value="dramatically underestimated",
        measured=f"{ratio:.2f} of the truth in the {_PEAKS} highest cells",
        rule="the median ratio there is under 0.5",
        holds=ratio < 0.5,
        note=run.note,
    )
    high = run.delta > 100
    cells = high if high.any() else run.peaks
    ratios = {key: run.recovered(key, cells) for key in ("lsq", "lognormal")}
    yield Claim(
        item="Fig. 4",
        claim="The LSQ filter underestimates densities above delta = 100",
        paper_value="fails there",
        measured=", ".join(f"{ESTIMATORS[key]} {value:.2f}" for key, value in ratios.items())
        + f" of the truth in {cells.sum()} cells above {run.delta[cells].min():.0f}",
        rule="its median ratio there is under 0.8; not comparable if there is no such cell",
        holds=ratios["lsq"] < 0.8 if high.any() else None,
        note=run.note,
    )


def _voids(run: _Run) -> Iterator[Claim]:
    maps = {name: run.map("lognormal", name) for name in _INCOMPLETE}
    void = (run.delta < _VOID) & (run.delta > -1)
    slopes = {
        name: np.polyfit(np.log1p(run.delta[void]), np.log1p(delta[void]), 1)[0]
        for name, delta in maps.items()
        if void.sum() >= _PEAKS
    }
    yield Claim(
        item="Fig. 9",
        claim="The lognormal filter fails to recover regions below delta = -0.6",
        paper_value="smoothed out",
        measured="; ".join(f"{name}: slope {slope:.2f}" for name, slope in slopes.items())
        or "too few such cells",
        rule="there, ln(1 + delta) of the map rises with that of the truth by a slope under 0.5",
        holds=bool(max(slopes.values()) < 0.5) if slopes else None,
        note=run.note,
    )
    true_share = np.mean(run.delta < _VOID)
    shares = {name: np.mean(delta < _VOID) for name, delta in maps.items()}
    yield Claim(
        item="Fig. 9",
        claim="The maps have too few cells below delta = -0.6",
        paper_value="fewer than the truth",
        measured=", ".join(f"{k} {v:.1%}" for k, v in {"truth": true_share, **shares}.items()),
        rule="the share is below the truth's for both radial selections",
        holds=bool(max(shares.values()) < true_share) if true_share else None,
        note=run.note,
    )
    distances = distances_from_centre(Grid(run.delta.shape, run.truth["box"]))
    far = distances > 0.7 * run.truth["box"]
    typical = float(np.median(maps["steep"][far]))
    yield Claim(
        item="Figs. 5-6",
        claim="Where the completeness is low, the map tends to the mean density",
        paper_value="delta = 0",
        measured=f"median delta {typical:.2f} in the corners, for the steep selection",
        rule="the median beyond 0.7 box sides from the observer is within 0.1 of 0",
        holds=abs(typical) < 0.1,
        note=f"{run.note} Without data, eq. 32 gives delta = exp(mu) - 1, and mu is negative.",
    )


def _resolution(run: _Run) -> Claim:
    grids = run.truth["grids"]
    trends = {
        name: [score(run.fits[f"{name}_lognormal_{n}"], run.truth[str(n)]) for n in grids]
        for name in SELECTIONS
    }
    return Claim(
        item="Figs. 7-8",
        claim="Coarser grids are recovered better",
        paper_value="a clear tendency",
        measured=f"r at {', '.join(map(str, grids))} cells a side: "
        + "; ".join(f"{k} {', '.join(f'{r:.3f}' for r, _ in v)}" for k, v in trends.items()),
        rule="r rises and D_Euc falls with each coarser grid, for every selection",
        holds=all(
            coarse[0] > fine[0] and coarse[1] < fine[1]
            for trend in trends.values()
            for fine, coarse in pairwise(trend)
        ),
        note=f"Truth: {run.truth['name']}.",
    )


def _moments(moments: Record) -> Iterator[Claim]:
    skewness, kurtosis = moments["skewness"], moments["kurtosis"]
    worst = np.abs(skewness[2]).max(), np.abs(kurtosis[2]).max()
    yield Claim(
        item="Fig. 9g-i",
        claim="Smoothed over 10 Mpc/h, the matter and the maps are close to lognormal",
        paper_value="small skewness and kurtosis",
        measured=f"|skewness| up to {worst[0]:.2f} (matter {np.abs(skewness[2, :, 0]).max():.2f}), "
        f"|excess kurtosis| up to {worst[1]:.2f} (matter {np.abs(kurtosis[2, :, 0]).max():.2f})",
        rule="for ln(1 + delta) both are under 1, in every field and on every grid",
        holds=bool(max(worst) < 1),
    )
    heavier = (skewness[1] > skewness[2]) & (kurtosis[1] > kurtosis[2])
    yield Claim(
        item="Fig. 9d-i",
        claim="Skewness and kurtosis are higher when smoothed over 5 Mpc/h than over 10",
        paper_value="higher",
        measured=f"both are in {heavier.sum()} of {heavier.size} cases",
        rule="both are higher in every field and on every grid",
        holds=bool(heavier.all()),
    )
    steeper = kurtosis[..., 2] > kurtosis[..., 1]
    yield Claim(
        item="Fig. 9",
        claim="The steeper selection gives the higher kurtosis",
        paper_value="k2 always above k1",
        measured=f"in {steeper.sum()} of {steeper.size} panels",
        rule="it does in every panel",
        holds=bool(steeper.all()),
    )
