"""The paper's claims about its maps. Each baseline is the paper's own, where it has one."""

from collections.abc import Callable
from dataclasses import replace
from itertools import islice

import numpy as np

from refield.papers.claims import AS_PRINTED, Cause, Claim, Measures, Runs
from refield.papers.kitaura2008.cases import Case, Mock, line_mocks, map_mocks
from refield.papers.kitaura2008.measures import LINES, quality
from refield.papers.kitaura2008.settings import CaseSettings
from refield.spectra.cosmology import Cosmology
from refield.support.arrays import Array, dot
from refield.validation.metrics import relative_error

_EFFECTS = ("blur", "selection", "window")
_MISPLACED_GAP, _MISPLACED = "gap in the wrong place", "noise or window in the wrong place"
_WIDE, _NO_NOISE = "blur taken three times as wide", "noise ignored"
_INVERTED, _ALL_WRONG = "selection inverted", "wrong blur, selection and window"
_TOLERANCE = 1e-3


def line_trial(*, cases: CaseSettings, cosmology: Cosmology, rng: np.random.Generator) -> Runs:
    """One short line can go either way, so a trial averages over many."""
    drawn = list(islice(line_mocks(cases, cosmology, rng), cases.lines))
    models = {name: mock.case for name, mock in drawn[0].items()}
    truth = np.array([each["line_noise"].truth for each in drawn])
    data = {name: np.array([each[name].data for each in drawn]) for name in LINES}

    def errors(name: str, matrix: Array) -> Array:
        return np.mean((data[name] @ matrix.T - truth) ** 2, axis=1) / np.mean(truth**2)

    def measure(change: Callable[[Case], Case]) -> dict[str, float]:
        measures: dict[str, float] = {}
        for name, case in models.items():
            proper, naive = (
                errors(name, each.dense_filter()) for each in (change(case), case.naive(name))
            )
            measures |= {name: proper.mean(), f"{name}_naive": naive.mean()}
            measures[f"{name}_share"] = float(np.mean(proper < naive))
        conjugated = change(models["line_noise"]).both_mappings()[0]
        unconjugated = models["line_noise"].both_mappings()[1]
        gain = (
            1 - errors("line_noise", conjugated).mean() / errors("line_noise", unconjugated).mean()
        )
        gap = relative_error(conjugated, unconjugated)
        return measures | {"cj_gain": float(gain), "cj_gap": gap}

    yield AS_PRINTED, measure(lambda case: case) | {"lines": cases.lines}
    shift = cases.pixels // 3
    yield _MISPLACED_GAP, measure(lambda x: replace(x, selection=np.roll(x.selection, shift)))


def map_trial(*, cases: CaseSettings, cosmology: Cosmology, rng: np.random.Generator) -> Runs:
    mocks, cubes = (map_mocks(cases, cosmology, rng, cube=each) for each in (False, True))

    def fitted(mock: Mock, case: Case) -> Array:
        return case.reconstruct(mock.data, cases.solver, _TOLERANCE)

    def measure(model: Callable[[Case, str], Case]) -> dict[str, float]:
        measures: dict[str, float] = {}
        for name, mock in mocks.items():
            measures |= _qualities(name, fitted(mock, model(mock.case, name)), mock)
        for name in _EFFECTS:
            cube = cubes[name]
            measures[f"cube_{name}"] = quality(fitted(cube, model(cube.case, name)), cube.truth)[0]
        return measures

    def wrong(case: Case, name: str) -> Case:
        if name == "poisson":
            return replace(case, sigma=1e-3 * case.sigma)
        side, axes = case.grid.shape[0], tuple(range(case.grid.ndim))
        if name == "noise":
            return replace(case, sigma=np.roll(case.sigma, side // 2, axes))
        if name == "window":  # Off by half the width of a stripe.
            shift = max(side // (4 * cases.stripes), 1)
            return replace(case, selection=np.roll(case.selection, shift, axes))
        return replace(case, selection=1 / case.selection, blur=3 * case.blur)

    measures = measure(lambda case, name: case)
    measures |= {f"{key}_naive": value for key, value in measure(Case.naive).items()}
    uniform = mocks["poisson"].case.naive("poisson")
    gaussian = Mock.observed(uniform, mocks["poisson"].truth, rng)
    yield AS_PRINTED, measures | {"gaussian": quality(fitted(gaussian, uniform), gaussian.truth)[0]}

    broken = measure(wrong)
    # One set of fits, under the name of what is wrong in those that a claim reads.
    for control in (_NO_NOISE, _WIDE, _MISPLACED, _INVERTED, _ALL_WRONG):
        yield control, broken


def _qualities(name: str, estimate: Array, mock: Mock) -> dict[str, float]:
    """The squared distance and r, of the whole map and of the parts that the paper discusses."""
    selection = mock.case.selection
    parts = {name: np.ones(selection.shape, bool)}
    if name == "window":
        parts |= {"gaps": selection == 0, "stripes": selection > 0}
    if name == "selection":
        parts["contour"] = (selection > 0.08) & (selection < 0.125)
    measures = {f"{name}_slope": dot(mock.truth, estimate) / dot(estimate, estimate)}
    for key, part in parts.items():
        values = quality(estimate[part], mock.truth[part]) if part.any() else (np.nan, np.nan)
        measures[key], measures[f"{key}_r"] = values
    return measures


def _beats_naive(name: str) -> Callable[[Measures], bool]:
    return lambda m: m[name] < m[f"{name}_naive"] and m[f"{name}_r"] > m[f"{name}_r_naive"]


def _against_naive(name: str, baseline: str) -> str:
    return (
        f"squared distance {{{name}:.3f}} and r {{{name}_r:.3f}}; "
        f"{baseline}, {{{name}_naive:.3f}} and {{{name}_r_naive:.3f}}"
    )


def _line_claim(name: str, noise: str) -> Claim:
    return Claim(
        item="Fig. 3",
        claim=f"On a line with a gap and {noise} noise, treating the window improves the map",
        paper_value="better, in one example",
        rule="over `cases.lines` lines, the mean squared distance is lower than with zeros as data "
        "in the gap",
        holds=lambda m: m[name] < m[f"{name}_naive"],
        measured=f"squared distance {{{name}:.3f}} against {{{name}_naive:.3f}}",
        note=f"A single line is better in {{{name}_share.mean:.0%}} of the draws.",
        control=_MISPLACED_GAP,
        exhibit="fig03",
    )


LINE_CLAIMS = [
    _line_claim("line_noise", "structured"),
    _line_claim("line_poisson", "Poisson"),
    Claim(
        item="Fig. 10, appendix I",
        claim="The conjugated Wiener filter (CJ) gives slightly better maps",
        paper_value="slightly better",
        rule="on the lines of Fig. 3, its squared distance is lower by more than round-off, 1e-8",
        holds=lambda m: m["cj_gain"] > 1e-8,
        measured="it is lower by {cj_gain:.0e} of itself",
        control=_MISPLACED_GAP,
        cause=Cause(
            "eqs. I6 and I7 define one filter for a real field: as dense matrices they agree to "
            "{cj_gap:.0e}",
            shown_by=lambda m: m["cj_gap"] < 1e-8,
        ),
        exhibit="fig10",
    ),
]
_BOTH = "it has a lower squared distance and a higher r than the filter that ignores"
MAP_CLAIMS = [
    Claim(
        item="Fig. 4",
        claim="Modelling the structure of the noise beats a filter with uniform noise",
        paper_value="no baseline",
        rule="it has a lower squared distance and a higher r than with the mean noise variance",
        holds=_beats_naive("noise"),
        measured=_against_naive("noise", "with uniform noise"),
        control=_MISPLACED,
        exhibit="fig04",
        kind="extension",
    ),
    Claim(
        item="Fig. 6",
        claim="The Wiener filter copes with Poisson noise, and distributes the pixels correctly",
        paper_value="very good agreement",
        rule="the truth against the map has a slope of 1 +- 0.1, and the squared distance is at "
        "most 10% above that under Gaussian noise of the same variance",
        holds=lambda m: abs(m["poisson_slope"] - 1) < 0.1 and m["poisson"] < 1.1 * m["gaussian"],
        measured="slope {poisson_slope:.2f} and r {poisson_r:.3f}; squared distance {poisson:.3f}, "
        "and {gaussian:.3f} under Gaussian noise",
        note="The paper has no baseline here. A filter with uniform noise gives "
        "{poisson_naive:.3f}.",
        control=_NO_NOISE,
        exhibit="fig06",
    ),
    Claim(
        item="Fig. 8",
        claim="Deblurring with the Wiener filter restores small-scale structure",
        paper_value="significantly better",
        rule=f"{_BOTH} the blur",
        holds=_beats_naive("blur"),
        measured=_against_naive("blur", "ignoring it"),
        control=_WIDE,
        exhibit="fig08",
        headline=True,
    ),
    Claim(
        item="Figs. 9, 10",
        claim="Treating a selection function of signal and noise improves the map",
        paper_value="a huge difference",
        rule=f"{_BOTH} the selection",
        holds=_beats_naive("selection"),
        measured=_against_naive("selection", "ignoring it"),
        control=_INVERTED,
        exhibit="fig09",
    ),
    Claim(
        item="Fig. 9",
        claim="Structures are still resolved where the selection function has fallen to 10%",
        paper_value="resolved",
        rule="along that contour the squared distance is under 0.75, where an empty map has 1",
        holds=lambda m: m["contour"] < 0.75,
        measured=_against_naive("contour", "ignoring the selection"),
        control=_INVERTED,
        exhibit="fig09",
    ),
    Claim(
        item="Figs. 8, 9",
        claim="Ignoring a blur or a selection understates the contrasts, and treating it does not",
        paper_value="pixels lie along the diagonal only if it is treated",
        rule="the truth against the map has a slope of 1 +- 0.1 if the effect is treated, and "
        "above 1.1 if it is ignored",
        holds=lambda m: all(
            abs(m[f"{key}_slope"] - 1) < 0.1 < m[f"{key}_slope_naive"] - 1
            for key in ("blur", "selection")
        ),
        measured="slopes, treated and ignored: blur {blur_slope:.2f} and {blur_slope_naive:.2f}; "
        "selection {selection_slope:.2f} and {selection_slope_naive:.2f}",
        control=_ALL_WRONG,
        exhibit="fig08",
    ),
    Claim(
        item="Eq. 148",
        claim="Treating a selection function of the signal alone improves the map",
        paper_value="as in Fig. 9",
        rule=f"{_BOTH} the selection",
        holds=_beats_naive("signal_selection"),
        measured=_against_naive("signal_selection", "ignoring it"),
        control=_INVERTED,
        exhibit="fig09b",
    ),
    Claim(
        item="Fig. 11",
        claim="Treating the window carries information into the unobserved stripes",
        paper_value="r is significantly better",
        rule=f"{_BOTH} the window, both in the gaps and over the whole map",
        holds=lambda m: _beats_naive("window")(m) and _beats_naive("gaps")(m),
        measured="in the gaps, " + _against_naive("gaps", "ignoring it") + "; over the whole map, "
        "r {window_r:.3f} against {window_r_naive:.3f}",
        control=_MISPLACED,
        exhibit="fig11",
        headline=True,
    ),
    Claim(
        item="Fig. 11",
        claim="Treating the window improves the observed stripes too",
        paper_value="better",
        rule="the squared distance there is lower than with the window ignored",
        holds=lambda m: m["stripes"] < m["stripes_naive"],
        measured="squared distance {stripes:.3f} against {stripes_naive:.3f}",
        control=_MISPLACED,
        exhibit="fig11",
    ),
    Claim(
        item="Section 4.2",
        claim="Treating blur, selection and window improves maps in three dimensions as in two",
        paper_value="the same conclusions",
        rule="on a cube, each treatment has a lower squared distance than ignoring the effect",
        holds=lambda m: all(m[f"cube_{key}"] < m[f"cube_{key}_naive"] for key in _EFFECTS),
        measured="; ".join(
            f"{key} {{cube_{key}:.2f}} against {{cube_{key}_naive:.2f}}" for key in _EFFECTS
        ),
        control=_ALL_WRONG,
        exhibit="fig11",
    ),
]
