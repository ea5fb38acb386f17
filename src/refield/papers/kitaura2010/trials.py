"""The experiments that judge the claims. Each makes one mock; see `refield.papers.claims.Runs`."""

import json
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from refield.estimators.wiener.filter import wiener_filter
from refield.io.records import Record
from refield.mocks.fields import lognormal_field
from refield.mocks.survey import poisson_counts
from refield.operators.density.bias import PowerLawBias
from refield.papers.claims import AS_PRINTED, SO_FAR, Measures, Runs
from refield.papers.kitaura2010.measures import (
    Group,
    Maps,
    accuracy,
    beyond_the_data,
    by_completeness,
    by_grid,
    distributions,
    extremes,
    gaussian_prior,
    high_densities,
    measure,
    moments,
)
from refield.papers.kitaura2010.printed import Race
from refield.papers.kitaura2010.reconstructions import Sample
from refield.papers.kitaura2010.scores import SMOOTHINGS, log_density, score, shape_of
from refield.papers.kitaura2010.settings import (
    RADIAL,
    SELECTIONS,
    Galaxies,
    Gravity,
    Mocks,
    Schemes,
    Solving,
    Universe,
    resized,
)
from refield.papers.kitaura2010.surveys import (
    distances_from_centre,
    finest,
    gravity_truth,
    observe,
    snapshot_truth,
)
from refield.solvers.result import ConvergenceError
from refield.spaces.grid import Grid
from refield.support.arrays import Array

# A peak holds some 70 galaxies, so its recovery is averaged over this many samples of them.
_DRAWS = 4
_ROUGH_INVERSE = 0.1
# The widths of the Gaussian kernels with which a rival smooths the data, in cells.
_WIDTHS = (0.25, 0.35, 0.5, 0.7, 1.0)
# Boxes of up to this many cells a side are small enough to keep in memory.
_MOST_KEPT_CELLS = 64


def peaks(
    *,
    universe: Universe,
    gravity: Gravity,
    snapshot: Path | None,
    galaxies: Galaxies,
    solving: Solving,
    mocks: Mocks,
    rng: np.random.Generator,
) -> Runs:
    """The uniform sample of a box round a cluster as dense as the paper's densest."""
    if not snapshot:
        universe, galaxies = resized(universe, galaxies, mocks)
    truth = _matter(universe, gravity, snapshot, rng, cluster=True)
    surveys = [observe(truth=truth, galaxies=galaxies, rng=rng) for _ in range(_DRAWS)]
    samples = [Sample.of(survey, "uniform", universe, solving) for survey in surveys]
    first, lognormal = samples[0], [_lognormal(sample) for sample in samples]

    def in_peaks(estimates: list[Array]) -> dict[str, float]:
        return measure({"uniform": np.mean(estimates, axis=0)}, truth, extremes)

    def as_gaussian(estimate: Array) -> dict[str, float]:
        return measure({"uniform_gaussian": estimate}, truth, gaussian_prior)

    counted = {"extreme_counts": in_peaks([sample.weighting() for sample in samples])["extreme"]}
    yield AS_PRINTED, in_peaks(lognormal) | counted | as_gaussian(_map(first.gaussian, first))
    # The LSQ filter is linear, so the mean counts give its average over all samples.
    linear = in_peaks([_lsq(replace(first, counts=first.expected * (1 + finest(truth)[1])))])
    yield "the LSQ filter", linear | {"extreme_lsq": linear["extreme"]}
    yield "the lognormal filter", as_gaussian(lognormal[0])
    bounded = as_gaussian(_map(first.bounded, first))
    yield "the same prior, bounded", bounded | {f"bounded_{key}": x for key, x in bounded.items()}


def filters(
    *,
    universe: Universe,
    gravity: Gravity,
    snapshot: Path | None,
    galaxies: Galaxies,
    solving: Solving,
    mocks: Mocks,
    rng: np.random.Generator,
) -> Runs:
    """Three filters and three selections, in the paper's cells."""
    if not snapshot:
        universe, galaxies = resized(universe, galaxies, mocks)
    truth = _matter(universe, gravity, snapshot, rng)
    grid, delta = finest(truth)
    survey = observe(truth=truth, galaxies=galaxies, rng=rng)
    samples = {name: Sample.of(survey, name, universe, solving) for name in SELECTIONS}
    uniform, steep = samples["uniform"], samples["steep"]
    # Even the steeper selection leaves galaxies in the corners. This survey ends far from them.
    nearby = distances_from_centre(grid) < universe.box / 4
    cut = replace(steep, counts=steep.counts * nearby, expected=steep.expected * nearby)
    maps = {"counts": uniform.counts, "cut": _lognormal(cut)}
    for name, sample in samples.items():
        maps |= _three_filters(sample, name)

    def measures(changes: Maps, *groups: Group) -> Measures:
        return measure(maps | dict(changes), truth, *groups)

    groups = (accuracy, high_densities, by_completeness, beyond_the_data, distributions)
    on_finest = measures({}, *groups)
    yield SO_FAR, on_finest
    coarser = {
        (name, level): Sample.of(survey, name, universe, solving, level)
        for name, level in product(SELECTIONS, (1, 2))
    }
    coarse_maps = {f"{name}_{level}": _lognormal(x) for (name, level), x in coarser.items()}
    yield AS_PRINTED, {**on_finest, **measures(coarse_maps, by_grid)}

    smoothed = {x: _best_smoothed(maps[f"{x}_weighting"], grid, delta) for x in SELECTIONS}
    yield "smoothed inverse weighting", measures(smoothed, accuracy)
    weighted = {x: maps[f"{x}_weighting"] for x in SELECTIONS}
    in_peaks = measures({"uniform_lsq": weighted["uniform"]}, high_densities)
    yield "inverse weighting", {**in_peaks, **measures(weighted, distributions)}
    yield "the LSQ filter for w2", measures({"steep": maps["steep_lsq"]}, distributions)
    linear = {"uniform": maps["uniform_lsq"]}
    yield "the LSQ filter for the uniform sample", measures(linear, distributions)
    yield "the lognormal filter", measures({f"{x}_lsq": maps[x] for x in RADIAL}, accuracy)
    unweighted = {
        "steep_weighting": replace(uniform, counts=steep.counts).weighting(),
        "cut": replace(uniform, counts=cut.counts).weighting(),
    }
    yield "counts without weights", measures(unweighted, by_completeness, beyond_the_data)
    even = {f"steep{key}": maps[f"uniform{key}"] for key in ("", "_lsq", "_weighting")}
    yield "no radial selection", measures(even, by_completeness, distributions)

    dense = _three_filters(_redrawn(uniform, delta, 30, rng), *RADIAL)
    yield "a uniform sample, thirty times as dense", measures(dense, accuracy, distributions)
    sparse = {
        f"{name}_{level}": _lognormal(
            _redrawn(x, truth[str(len(x.counts))], x.counts.size / delta.size, rng)
        )
        for (name, level), x in coarser.items()
    }
    yield "no more galaxies in a coarse cell than in a fine one", measures(sparse, by_grid)
    drawn = lognormal_field(grid, steep.prior(), rng=rng)
    yield "a draw from the prior", measures(dict.fromkeys(RADIAL, drawn), distributions)
    yield "a mean field of zero", measures({"cut": _lognormal(cut, mean_field=0)}, beyond_the_data)
    thinned = _lognormal(_redrawn(uniform, delta, galaxies.soft / galaxies.uniform, rng))
    yield "equal numbers of galaxies", measures({"uniform": thinned}, distributions)


def volume(
    *,
    universe: Universe,
    gravity: Gravity,
    snapshot: Path | None,
    galaxies: Galaxies,
    solving: Solving,
    mocks: Mocks,
    rng: np.random.Generator,
) -> Runs:
    """The moments of Fig. 9, which need a fair sample of the universe, on the coarsest grid."""
    delta, samples = _coarsest(universe, gravity, snapshot, galaxies, solving, mocks, rng)
    grid, soft = samples["soft"].grid, _lognormal(samples["soft"])

    def shapes_of(*fields: Array) -> Array:
        return np.array([[shape_of(log_density(x, grid, s)) for x in fields] for s in SMOOTHINGS])

    fields = (delta, soft, _lognormal(samples["steep"]))
    shapes = shapes_of(*fields)
    yield AS_PRINTED, moments(shapes)
    raw = [shape_of(grid.smooth(x.astype(float), sigma=SMOOTHINGS[2]).ravel()) for x in fields]
    yield (
        "a Gaussian in place of the lognormal",
        moments(np.array([*shapes[:2], raw])),
    )
    drawn = lognormal_field(grid, samples["soft"].prior(), rng=rng)
    yield "lognormal matter", moments(shapes_of(drawn, *fields[1:]))
    dense = _lognormal(_redrawn(samples["steep"], delta, 10, rng))
    yield "ten times the galaxies for w2", moments(shapes_of(delta, soft, dense))


def derivations(
    *,
    universe: Universe,
    gravity: Gravity,
    snapshot: Path | None,
    galaxies: Galaxies,
    solving: Solving,
    mocks: Mocks,
    rng: np.random.Generator,
) -> Runs:
    """What the paper derives but does not run, on the coarsest grid."""
    delta, samples = _coarsest(universe, gravity, snapshot, galaxies, solving, mocks, rng)
    soft, grid, noise = samples["soft"], samples["soft"].grid, float(delta.std())
    noisy = delta + noise * rng.standard_normal(grid.shape)

    def distance(estimate: Array) -> float:
        return score(estimate, delta)[1]

    def with_bias(index: float) -> float:
        return distance(_lognormal(samples["biased"], bias=PowerLawBias(index)))

    rivals = (_lsq(soft, 0.5), _lsq(soft, 2), _best_smoothed(soft.weighting(), grid, delta))
    wiener = _map(lambda: wiener_filter(noisy, grid, soft.power(), noise=noise).mean, soft)
    additive = _map(lambda: soft.additive(noisy, noise), soft)
    linear = {"d_lsq": distance(_lsq(soft)), "d_other_linear": np.min([*map(distance, rivals)])}
    biased = {"d_known_bias": with_bias(galaxies.bias), "d_unit_bias": with_bias(1)}
    yield (
        AS_PRINTED,
        linear | biased | {"d_additive": distance(additive), "d_wiener": distance(wiener)},
    )
    yield "noise overstated threefold", {"d_lsq": distance(_lsq(soft, 3))}
    yield "smoothed data", {"d_additive": distance(_best_smoothed(noisy, grid, delta))}
    yield "bias inverted", {"d_known_bias": with_bias(1 / galaxies.bias)}


def race(
    *,
    universe: Universe,
    gravity: Gravity,
    galaxies: Galaxies,
    solving: Solving,
    schemes: Schemes,
    mocks: Mocks,
    rng: np.random.Generator,
) -> Runs:
    """Newton-Raphson against Newton-Krylov, for the uniform sample."""
    control = "steepest descent"
    try:
        both = _race(universe, gravity, galaxies, solving, schemes, mocks, rng)
    except ConvergenceError:
        yield from ((AS_PRINTED, {"raphson": np.nan, "krylov": np.nan}), (control, {}))
        return
    raphson = both.cost(both.history(both.newton_raphson(schemes.inner_tolerance)))
    yield AS_PRINTED, {"raphson": raphson, "krylov": both.cost(both.history(both.newton_krylov()))}
    # Once it has used half of Newton-Raphson's products, it has failed the rule.
    descent = both.history(both.newton_krylov(conjugate=False), most=raphson // 2)
    yield control, {"krylov": both.cost(descent)}


def race_histories(
    *,
    universe: Universe,
    gravity: Gravity,
    galaxies: Galaxies,
    solving: Solving,
    schemes: Schemes,
    mocks: Mocks,
    rng: np.random.Generator,
) -> Record:
    """The cost and the error after each step of each scheme, on one more such mock."""
    both = _race(universe, gravity, galaxies, solving, schemes, mocks, rng)
    steps = {"Newton-Krylov": both.newton_krylov()}
    for tolerance in (schemes.inner_tolerance, _ROUGH_INVERSE):
        steps[f"Newton-Raphson, inverse to {tolerance:g}"] = both.newton_raphson(tolerance)
    histories = [both.history(x) for x in steps.values()]
    curves = {f"curve_{i}": np.array(x) for i, x in enumerate(histories)}
    costs = {"krylov": both.cost(histories[0]), "raphson": both.cost(histories[1])}
    return {"names": list(steps), **curves, **costs}


def _race(
    universe: Universe,
    gravity: Gravity,
    galaxies: Galaxies,
    solving: Solving,
    schemes: Schemes,
    mocks: Mocks,
    rng: np.random.Generator,
) -> Race:
    universe, galaxies = resized(universe, galaxies, mocks)
    survey = observe(truth=_matter(universe, gravity, None, rng), galaxies=galaxies, rng=rng)
    sample = Sample.of(survey, "uniform", universe, solving)
    return Race(sample.counts, sample.expected, sample.prior(), schemes)


def _coarsest(
    universe: Universe,
    gravity: Gravity,
    snapshot: Path | None,
    galaxies: Galaxies,
    solving: Solving,
    mocks: Mocks,
    rng: np.random.Generator,
) -> tuple[Array, dict[str, Sample]]:
    """The matter and its samples, made on the coarsest grid alone."""
    if not snapshot:
        universe, galaxies = resized(universe, galaxies, mocks)
    universe = universe.model_copy(update={"grids": universe.grids[-1:]})
    truth = _matter(universe, gravity, snapshot, rng)
    survey = observe(truth=truth, galaxies=galaxies, rng=rng)
    samples = {name: Sample.of(survey, name, universe, solving) for name in SELECTIONS}
    samples["biased"] = replace(samples["uniform"], counts=survey["biased"])
    return finest(truth)[1], samples


def _matter(
    universe: Universe,
    gravity: Gravity,
    snapshot: Path | None,
    rng: np.random.Generator,
    *,
    cluster: bool = False,
) -> Record:
    if snapshot:
        return snapshot_truth(universe=universe, path=snapshot)
    state = json.dumps(rng.bit_generator.state)
    evolve = _evolved if universe.grids[0] <= _MOST_KEPT_CELLS else _evolved.__wrapped__
    truth, rng.bit_generator.state = evolve(universe, gravity, cluster, state)
    return truth


@lru_cache(maxsize=64)
def _evolved(
    universe: Universe, gravity: Gravity, cluster: bool, state: str
) -> tuple[Record, Mapping[str, Any]]:
    """A run of gravity, and the generator's state after it. Most choices share the usual runs."""
    rng = np.random.default_rng()
    rng.bit_generator.state = json.loads(state)
    truth = gravity_truth(universe=universe, gravity=gravity, rng=rng, cluster=cluster)
    return truth, rng.bit_generator.state


def _map(estimate: Callable[[], Array], sample: Sample) -> Array:
    """NaN if the fit does not converge. Rivals are meant to misfit, so that is not reported."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Data, spectrum and noise disagree")
            return estimate()
    except ConvergenceError:
        return np.full(sample.grid.shape, np.nan)


def _lsq(sample: Sample, noise_factor: float = 1.0) -> Array:
    """The filter depends only on the ratio of the noise variance to the spectrum."""
    return _map(replace(sample, spectrum=sample.spectrum.scaled(1 / noise_factor)).lsq, sample)


def _lognormal(sample: Sample, **changes: object) -> Array:
    return _map(lambda: sample.lognormal(**changes).delta, sample)


def _three_filters(sample: Sample, *names: str) -> dict[str, Array]:
    """A sample's maps, under the name of each of these selections."""
    maps = {"": _lognormal(sample), "_lsq": _lsq(sample), "_weighting": sample.weighting()}
    return {name + key: each for name in names for key, each in maps.items()}


def _best_smoothed(data: Array, grid: Grid, matter: Array) -> Array:
    """The data under the Gaussian kernel that brings them closest to the matter."""
    smoothed = (grid.smooth(data, sigma=width * grid.pixel[0]) for width in _WIDTHS)
    return min(smoothed, key=lambda each: score(each, matter)[1])


def _redrawn(sample: Sample, matter: Array, factor: float, rng: np.random.Generator) -> Sample:
    """New galaxies with the same selection, and `factor` times as many."""
    most = float(sample.expected.max())
    counts = poisson_counts(
        matter, sample.grid, mean_count=factor * most, completeness=sample.expected / most, rng=rng
    )
    return replace(sample, counts=counts, expected=factor * sample.expected)
