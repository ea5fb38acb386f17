"""The paper's claims about its maps. Each baseline is the paper's own, where it has one."""

from collections.abc import Callable, Mapping
from itertools import islice

import numpy as np
from scipy.ndimage import gaussian_filter

from refield.io.records import Record
from refield.papers.claims import AS_PRINTED, SO_FAR, Cause, Claim, Measures, Runs
from refield.papers.kitaura2008.cases import Mock, line_mocks, map_mocks
from refield.papers.kitaura2008.measures import LINES, MAPS, quality
from refield.papers.kitaura2008.settings import CaseSettings
from refield.spectra.cosmology import Cosmology
from refield.support.arrays import Array, dot
from refield.validation.metrics import relative_error

_EFFECTS = ("blur", "selection", "window")
_SMOOTHED, _RAW = "the data, smoothed by the best Gaussian", "the raw counts"
_WIDTHS = (0, 0.5, 1, 1.5, 2, 3, 4, 6)  # pixels
_TOLERANCE = 1e-3


def best_smoothing(data: Array, truth: Array, *, stacked: bool = False) -> Array:
    """The rival that models no effect, though it may choose its width by the truth.

    If the maps are `stacked` along the first axis, they share one width.
    """
    smoothed_axes = np.ones(data.ndim)
    smoothed_axes[0] = not stacked
    maps = (gaussian_filter(data, width * smoothed_axes, mode="wrap") for width in _WIDTHS)
    return min(maps, key=lambda each: relative_error(each, truth))


def line_trial(*, cases: CaseSettings, cosmology: Cosmology, rng: np.random.Generator) -> Runs:
    """One short line can go either way, so a trial averages over many."""
    drawn = list(islice(line_mocks(cases, cosmology, rng), cases.lines))
    truth = np.array([each["line_noise"].truth for each in drawn])
    data = {name: np.array([each[name].data for each in drawn]) for name in LINES}

    def errors(estimates: Array) -> Array:
        return np.mean((estimates - truth) ** 2, axis=1) / np.mean(truth**2)

    measures: dict[str, float] = {"lines": cases.lines}
    for name in LINES:
        case = drawn[0][name].case
        proper, naive = (errors(data[name] @ x.dense_filter().T) for x in (case, case.naive(name)))
        measures |= {name: proper.mean(), f"{name}_naive": naive.mean()}
        measures[f"{name}_share"] = float(np.mean(proper < naive))
    filters = drawn[0]["line_noise"].case.both_mappings()
    for key, matrix in zip(("conjugated", "unconjugated"), filters, strict=True):
        measures[key] = errors(data["line_noise"] @ matrix.T).mean()
    yield AS_PRINTED, measures | {"filter_gap": relative_error(*filters)}

    rival = {name: errors(best_smoothing(data[name], truth, stacked=True)).mean() for name in LINES}
    yield _SMOOTHED, rival | {"conjugated": rival["line_noise"]}


def map_trial(*, cases: CaseSettings, cosmology: Cosmology, rng: np.random.Generator) -> Runs:
    maps = map_mocks(cases, cosmology, rng)
    cubes = map_mocks(cases, cosmology, rng, cube=True)
    # Those of the headline claims come first.
    mocks = {name: maps[name] for name in ("blur", "window")} | maps
    mocks |= {f"cube_{name}": cubes[name] for name in _EFFECTS}

    measures: dict[str, float] = {}
    for name, mock in mocks.items():
        models = mock.case, mock.case.naive(name)
        proper, naive = (x.reconstruct(mock.data, cases.solver, _TOLERANCE) for x in models)
        measures |= _with_baseline(name, proper, naive, mock)
        yield SO_FAR, measures
    uniform = maps["poisson"].case.naive("poisson")
    gaussian = Mock.observed(uniform, maps["poisson"].truth, rng)
    estimate = uniform.reconstruct(gaussian.data, cases.solver, _TOLERANCE)
    yield AS_PRINTED, measures | {"gaussian": quality(estimate, gaussian.truth)[0]}

    rival: dict[str, float] = {}
    for name, mock in mocks.items():
        rival |= _qualities(name, best_smoothing(mock.data, mock.truth), mock)
    yield _SMOOTHED, rival
    yield _RAW, _qualities("poisson", maps["poisson"].data, maps["poisson"])


def in_figures(mocks: Record, fits: Record) -> Mapping[str, float]:
    """The same measures of the figures' own maps."""
    measures: dict[str, float] = {}
    for name in (*LINES, *MAPS):
        proper, naive = fits[f"{name}_proper"], fits[f"{name}_naive"]
        measures |= _with_baseline(name, proper, naive, Mock.stored(mocks, name))
    return measures


def _with_baseline(name: str, proper: Array, naive: Array, mock: Mock) -> dict[str, float]:
    baseline = {f"{key}_naive": value for key, value in _qualities(name, naive, mock).items()}
    return _qualities(name, proper, mock) | baseline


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


def _is_unbiased(name: str, m: Measures) -> bool:
    """Whether the pixels lie along the diagonal."""
    return abs(m[f"{name}_slope"] - 1) < 0.1


def _corrects(name: str) -> Callable[[Measures], bool]:
    return lambda m: _beats_naive(name)(m) and _is_unbiased(name, m)


def _against_naive(name: str, baseline: str) -> str:
    return (
        f"r = {{{name}_r:.2f}} and a squared distance from the truth of {{{name}:.2f}}, against "
        f"{{{name}_r_naive:.2f}} and {{{name}_naive:.2f}} {baseline}"
    )


def _slopes(name: str) -> str:
    return (
        f"The truth against the map has a slope of {{{name}_slope:.2f}}, or "
        f"{{{name}_slope_naive:.2f}} if the effect is ignored."
    )


LINE_CLAIMS = [
    Claim(
        item="Fig. 3",
        claim="On a line with a gap, treating the window improves the reconstruction",
        paper_value="better in two examples, with structured and with Poisson noise",
        rule="under both kinds of noise, the squared distance from the truth, averaged over many "
        "lines, is lower than with zeros as data in the gap",
        holds=lambda m: all(m[name] < m[f"{name}_naive"] for name in LINES),
        measured="the squared distance from the truth falls from {line_noise_naive:.3f} to "
        "{line_noise:.3f} under structured noise, and from {line_poisson_naive:.3f} to "
        "{line_poisson:.3f} under Poisson noise",
        note="Each mock has {lines:.0f} lines. A single line is better in "
        "{line_noise_share.mean:.0%} and {line_poisson_share.mean:.0%} of the draws.",
        control=_SMOOTHED,
        exhibit="fig03",
    ),
    Claim(
        item="Fig. 10, appendix I",
        claim="The conjugated Wiener filter (CJ) gives slightly better maps",
        paper_value="slightly smaller distances and higher correlations under a window",
        rule="on the lines of Fig. 3, its squared distance from the truth is lower by more than "
        "round-off, 1e-8 of itself",
        holds=lambda m: m["conjugated"] < (1 - 1e-8) * m["unconjugated"],
        measured="the squared distance from the truth is {conjugated:.6f} with the conjugation, "
        "and {unconjugated:.6f} without",
        control=_SMOOTHED,
        cause=Cause(
            "for a real field, eq. I7 is eq. I6 with its rows in another order, so both define one "
            "filter. As dense matrices they agree to {filter_gap:.0e}",
            shown_by=lambda m: m["filter_gap"] < 1e-8,
            refutes=True,
        ),
        exhibit="fig10",
    ),
]
_BOTH = "the map is nearer the truth and has a higher r than that of the filter that ignores"
_DIAGONAL = "the truth against the map has a slope of 1 +- 0.1"
MAP_CLAIMS = [
    Claim(
        item="Fig. 4",
        claim="Modelling the structure of the noise beats a filter with uniform noise",
        paper_value="shown without a comparison",
        rule=f"{_BOTH} that structure",
        holds=_beats_naive("noise"),
        measured=_against_naive("noise", "with uniform noise"),
        control=_SMOOTHED,
        exhibit="fig04",
        kind="extension",
    ),
    Claim(
        item="Fig. 6",
        claim="The Wiener filter copes with Poisson noise, and distributes the pixels correctly",
        paper_value="very good agreement with the true field",
        rule=f"{_DIAGONAL}, and the squared distance is at most 10% above that under Gaussian "
        "noise of the same variance",
        holds=lambda m: _is_unbiased("poisson", m) and m["poisson"] < 1.1 * m["gaussian"],
        measured="r = {poisson_r:.2f} and a slope of {poisson_slope:.2f}; the squared distance "
        "from the truth is {poisson:.3f}, against {gaussian:.3f} under Gaussian noise",
        in_exhibit="r = {poisson_r:.2f}, a slope of {poisson_slope:.2f} and a squared distance of "
        "{poisson:.3f}",
        note="The paper has no baseline here. A filter with uniform noise gives "
        "{poisson_naive:.3f}.",
        control=_RAW,
        exhibit="fig06",
    ),
    Claim(
        item="Fig. 8",
        claim="Deblurring with the Wiener filter restores small-scale structure",
        paper_value="a significantly better correlation, and peaks that are no longer understated",
        rule=f"{_BOTH} the blur, and {_DIAGONAL}",
        holds=_corrects("blur"),
        measured=_against_naive("blur", "if the blur is ignored"),
        note=_slopes("blur"),
        control=_SMOOTHED,
        exhibit="fig08",
        headline=True,
    ),
    Claim(
        item="Figs. 9, 10",
        claim="Treating a selection function of signal and noise improves the map",
        paper_value="a huge difference in the distance from the truth, and pixels that lie along "
        "the diagonal",
        rule=f"{_BOTH} the selection, and {_DIAGONAL}",
        holds=_corrects("selection"),
        measured=_against_naive("selection", "if the selection is ignored"),
        note=_slopes("selection"),
        control=_SMOOTHED,
        exhibit="fig09",
    ),
    Claim(
        item="Fig. 9",
        claim="Structures are still resolved where the selection function has fallen to 10%",
        paper_value="resolved at that contour",
        rule="along that contour the map recovers more of the field's variance than it misses: "
        "its squared distance from the truth is under 0.5",
        holds=lambda m: m["contour"] < 0.5,
        measured="there, " + _against_naive("contour", "if the selection is ignored"),
        control=_SMOOTHED,
        exhibit="fig09",
    ),
    Claim(
        item="Eq. 148",
        claim="Treating a selection function of the signal alone improves the map",
        paper_value="the same qualitative results as in Fig. 9",
        rule=f"{_BOTH} the selection, and {_DIAGONAL}",
        holds=_corrects("signal_selection"),
        measured=_against_naive("signal_selection", "if the selection is ignored"),
        note=_slopes("signal_selection"),
        control=_SMOOTHED,
        exhibit="fig09b",
    ),
    Claim(
        item="Fig. 11",
        claim="Treating the window carries information into the unobserved stripes",
        paper_value="a significantly better correlation with the true field",
        rule=f"{_BOTH} the window, both in the gaps and over the whole map",
        holds=lambda m: _beats_naive("window")(m) and _beats_naive("gaps")(m),
        measured="r rises from {gaps_r_naive:.2f} to {gaps_r:.2f} in the gaps, and from "
        "{window_r_naive:.2f} to {window_r:.2f} over the whole map",
        control=_SMOOTHED,
        exhibit="fig11",
        headline=True,
    ),
    Claim(
        item="Fig. 11",
        claim="Treating the window improves the observed stripes too",
        paper_value="better results in the sampled regions",
        rule="the squared distance from the truth is lower there than with the window ignored",
        holds=lambda m: m["stripes"] < m["stripes_naive"],
        measured="the squared distance from the truth goes from {stripes_naive:.3f} to "
        "{stripes:.3f}",
        control=_SMOOTHED,
        exhibit="fig11",
    ),
    Claim(
        item="Section 4.2",
        claim="Treating blur, selection and window improves maps in three dimensions as in two",
        paper_value="the same conclusions",
        rule="on a cube, each treatment gives a map that is nearer the truth than if the effect is "
        "ignored",
        holds=lambda m: all(m[f"cube_{key}"] < m[f"cube_{key}_naive"] for key in _EFFECTS),
        measured="the squared distance from the truth goes "
        + ", ".join(
            f"from {{cube_{key}_naive:.2f}} to {{cube_{key}:.2f}} for the {key}" for key in _EFFECTS
        ),
        control=_SMOOTHED,
        exhibit="fig11",
    ),
]
