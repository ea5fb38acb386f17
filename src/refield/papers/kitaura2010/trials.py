"""The experiments that judge the claims. Each makes one mock; see `refield.papers.claims.Runs`."""

import json
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from refield.estimators.wiener.filter import wiener_filter
from refield.io.records import Record
from refield.mocks.fields import lognormal_field
from refield.operators.density.bias import PowerLawBias
from refield.papers.claims import AS_PRINTED, Measures, Runs
from refield.papers.kitaura2010.measures import (
    HIGH,
    Maps,
    accuracy,
    by_completeness,
    distributions,
    moments,
    recovered,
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
)
from refield.papers.kitaura2010.surveys import (
    gravity_truth,
    observe,
    resized,
    snapshot_truth,
)
from refield.solvers.result import ConvergenceError
from refield.support.arrays import Array

_EXTREME = 1000
# A peak holds some 70 galaxies, so its recovery is averaged over this many samples of them.
_DRAWS = 4
_MOST_CLUSTERS = 10
_ROUGH_INVERSE = 0.1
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
    for _ in range(_MOST_CLUSTERS):
        truth, delta = _matter(universe, gravity, snapshot, rng, cluster=True)
        if snapshot or delta.max() > _EXTREME:
            break
    surveys = [observe(truth=truth, galaxies=galaxies, rng=rng) for _ in range(_DRAWS)]
    samples = [Sample.of(survey, "uniform", universe, solving) for survey in surveys]
    first = samples[0]

    def gaussian(estimate: Array) -> Measures:
        negative = np.mean(estimate < -1.01) if np.isfinite(estimate).all() else np.nan
        return {"gaussian": recovered(estimate, delta, HIGH), "negative": float(negative)}

    extreme = np.mean([recovered(_lognormal(sample), delta, _EXTREME) for sample in samples])
    lognormal = {"extreme": float(extreme), "highest": delta.max()}
    yield AS_PRINTED, {**lognormal, **gaussian(_map(first.gaussian, first))}
    wrong = _lognormal(first, mean_count=10.0)
    yield "ten times the mean count", {"extreme": recovered(wrong, delta, _EXTREME)}
    yield "the matter in place of the maps", gaussian(delta)
    bounded = gaussian(_map(first.bounded, first))
    yield "bounded", {f"bounded_{key}": value for key, value in bounded.items()}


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
    truth, delta = _matter(universe, gravity, snapshot, rng)
    survey = observe(truth=truth, galaxies=galaxies, rng=rng)
    samples = {name: Sample.of(survey, name, universe, solving) for name in SELECTIONS}
    maps = {"matter": delta, "sampled": samples["uniform"].weighting()}
    for name, sample in samples.items():
        maps |= {f"{name}_weighting": sample.weighting(), f"{name}_lsq": _lsq(sample)}
        maps[name] = _lognormal(sample)
        for level in (1, 2):
            maps[f"{name}_{level}"] = _lognormal(Sample.of(survey, name, universe, solving, level))
    grid, steep = samples["steep"].grid, samples["steep"]

    def measures(changes: Maps) -> Measures:
        run = maps | dict(changes)
        found = accuracy(run, truth) | by_completeness(run, grid) | distributions(run, grid)
        return _unless_failed(found, run)

    def with_counts(name: str, counts: Array) -> Sample:
        return replace(samples[name], counts=counts)

    yield AS_PRINTED, measures({})
    biased = with_counts("uniform", survey["biased"]).weighting()
    yield "biased galaxies", measures({"sampled": biased})
    wrong = {name: _lognormal(sample, mean_count=10.0) for name, sample in samples.items()}
    yield "ten times the mean count", measures(wrong)
    inflated = {f"{x}_lsq": _lsq(with_counts(x, 10 * samples[x].counts)) for x in RADIAL}
    yield "LSQ filter of ten times the counts", measures(inflated)
    shuffled = {f"{x}_weighting": rng.permutation(maps[f"{x}_weighting"].ravel()) for x in RADIAL}
    yield (
        "weighted counts shuffled",
        measures({k: x.reshape(grid.shape) for k, x in shuffled.items()}),
    )
    unweighted = with_counts("uniform", steep.counts).weighting()
    yield "counts without weights", measures({"steep_weighting": unweighted})
    yield "weighted counts in place of LSQ", measures({"steep_lsq": maps["steep_weighting"]})
    mirrored = {f"{name}_2": np.flip(maps[f"{name}_2"]) for name in SELECTIONS}
    yield "coarsest maps mirrored", measures(mirrored)
    exact = dict.fromkeys((*SELECTIONS, "uniform_lsq"), delta)
    yield "the matter in place of the maps", measures(exact)
    drawn = lognormal_field(grid, steep.prior(), rng=rng)
    yield "a draw from the prior in place of the maps", measures(dict.fromkeys(RADIAL, drawn))
    yield "a mean field of zero", measures({"steep": _lognormal(steep, mean_field=0.0)})
    yield "no radial selection", measures(dict.fromkeys(RADIAL, maps["uniform"]))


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
    fields = [delta, *(_lognormal(samples[name]) for name in RADIAL)]
    grid = samples["soft"].grid
    shapes = np.array([[shape_of(log_density(x, grid, s)) for x in fields] for s in SMOOTHINGS])
    yield AS_PRINTED, moments(shapes)
    raw = [shape_of(grid.smooth(x.astype(float), sigma=SMOOTHINGS[2]).ravel()) for x in fields]
    yield "moments of delta, not of its logarithm", moments(np.array([*shapes[:2], raw]))
    yield "smoothings swapped", moments(shapes[[0, 2, 1]])
    yield "selections swapped", moments(shapes[:, [0, 2, 1]])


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

    def additive(noise_factor: float) -> float:
        return distance(_map(lambda: soft.additive(noisy, noise_factor * noise), soft))

    rivals = (_lsq(soft, 0.5), _lsq(soft, 2), soft.weighting())
    wiener = _map(lambda: wiener_filter(noisy, grid, soft.power(), noise=noise).mean, soft)
    linear = {"d_lsq": distance(_lsq(soft)), "d_other_linear": np.min([*map(distance, rivals)])}
    biased = {"d_known_bias": with_bias(galaxies.bias), "d_unit_bias": with_bias(1)}
    yield AS_PRINTED, linear | biased | {"d_additive": additive(1), "d_wiener": distance(wiener)}
    overstated = {"d_lsq": distance(_lsq(soft, 10)), "d_additive": additive(10)}
    yield "noise overstated tenfold", overstated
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
    control = "a hundredth of the Krylov step"
    try:
        both = _race(universe, gravity, galaxies, solving, schemes, mocks, rng)
    except ConvergenceError:
        yield from ((AS_PRINTED, {"raphson": np.nan, "krylov": np.nan}), (control, {}))
        return
    raphson = both.cost(both.newton_raphson(schemes.inner_tolerance))
    yield AS_PRINTED, {"raphson": raphson, "krylov": both.cost(both.newton_krylov())}
    yield control, {"krylov": both.cost(both.newton_krylov(share_of_step=0.01))}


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
    curves = {f"curve_{i}": np.array(both.history(x)) for i, x in enumerate(steps.values())}
    return {"names": list(steps), **curves}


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
    survey = observe(truth=_matter(universe, gravity, None, rng)[0], galaxies=galaxies, rng=rng)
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
    truth, delta = _matter(universe, gravity, snapshot, rng)
    survey = observe(truth=truth, galaxies=galaxies, rng=rng)
    samples = {name: Sample.of(survey, name, universe, solving) for name in SELECTIONS}
    return delta, samples | {"biased": replace(samples["uniform"], counts=survey["biased"])}


def _matter(
    universe: Universe,
    gravity: Gravity,
    snapshot: Path | None,
    rng: np.random.Generator,
    *,
    cluster: bool = False,
) -> tuple[Record, Array]:
    """The truth, and its delta on the finest grid."""
    if snapshot:
        truth = snapshot_truth(universe=universe, path=snapshot)
    else:
        state = json.dumps(rng.bit_generator.state)
        evolve = _evolved if universe.grids[0] <= _MOST_KEPT_CELLS else _evolved.__wrapped__
        truth, rng.bit_generator.state = evolve(universe, gravity, cluster, state)
    return truth, truth[str(universe.grids[0])]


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
    """NaN if the fit does not converge. Controls are meant to misfit, so that is not reported."""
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


def _unless_failed(measures: Measures, maps: Maps) -> Measures:
    converged = all(np.isfinite(each).all() for each in maps.values())
    return measures if converged else dict.fromkeys(measures, np.nan)
