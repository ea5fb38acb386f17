"""Section 5.1: a convolved, noisy time series with a gap."""

import numpy as np
import pandas as pd
from scipy.linalg import eigvalsh

from refield.estimators.minimal_variance.regularisation import (
    AddedNoise,
    Regularisation,
    SignalToNoiseCut,
    Truncation,
    knee,
)
from refield.estimators.minimal_variance.scattered import ScatteredFilter
from refield.io.records import Record
from refield.papers.claims import AS_PRINTED, Runs
from refield.papers.zaroubi2002.settings import SeriesSettings
from refield.support.arrays import Array, ArrayFunction

# The signal goes on for this many window widths beyond both ends of the record.
_MARGIN = 4

ROUND_OFF = "only the modes that are round-off dropped"
RAW_DATA = "the data, only interpolated"
UMV_FOR_WIENER = "UMV in place of the Wiener filter"
WIENER_FOR_UMV = "Wiener filter in place of UMV"
NOISE_IGNORED = "noise left out of the errors"
NOISE_FREE_DRAWS = "realisations drawn without noise"


def _times(settings: SeriesSettings) -> tuple[Array, Array]:
    """Where the signal is wanted, and where it is sampled."""
    start, end = settings.gap
    outside = np.linspace(0, settings.length - (end - start), settings.samples)
    return np.arange(settings.length + 1.0), outside + (end - start) * (outside > start)


def _correlation(settings: SeriesSettings) -> ArrayFunction:
    return lambda lag: np.exp(-0.5 * (lag / settings.correlation_length) ** 2)


def _filter(settings: SeriesSettings, regularisation: Regularisation | None) -> ScatteredFilter:
    margin = np.ceil(_MARGIN * settings.window)
    nodes = np.arange(-margin, settings.length + margin + 1)
    window = np.exp(-0.5 * (np.subtract.outer(_times(settings)[1], nodes) / settings.window) ** 2)
    return ScatteredFilter(
        nodes,
        _correlation(settings),
        noise=settings.noise,
        response=window / window.sum(axis=1, keepdims=True),
        regularisation=regularisation,
    )


def _signals(model: ScatteredFilter, nodes: Array, count: int, rng: np.random.Generator) -> Array:
    prior = model.prior(nodes, nodes)
    return rng.multivariate_normal(np.zeros(len(nodes)), prior, count, method="eigh", tol=1e-6)


def _gain(model: ScatteredFilter, times: Array) -> Array:
    """The matrix that turns rows of data into estimates at these times."""
    return model.inverse.solve(model.cross(times[:, None]))


def reconstruct(*, settings: SeriesSettings, rng: np.random.Generator) -> Record:
    """One signal, observed many times, and both estimators' view of each observation."""
    times, sampled = _times(settings)
    umv, wiener = (_filter(settings, AddedNoise(each)) for each in (settings.added_noise, 1.0))
    nodes, signal = umv.positions, _signals(umv, umv.positions, 1, rng)[0]
    data = umv.observe(signal) + rng.normal(
        0, settings.noise, (settings.realisations, len(sampled))
    )
    values = eigvalsh(umv.signal)[::-1]
    record = {
        "times": times,
        "sampled": sampled,
        "signal": np.interp(times, nodes[:, 0], signal),
        "data": data[0],
        "singular_values": np.abs(values),
        "knee": knee(values),
    }
    for name, model in (("umv", umv), ("wiener", wiener)):
        record[name] = data @ _gain(model, times)
        record[f"{name}_slope"] = _slope(record["signal"], record[name].mean(axis=0))
        record |= _measures(f"first_{name}", record["signal"], record[name][0])
    return record


def _slope(signal: Array, estimate: Array) -> float:
    return float(estimate @ signal / (signal @ signal))


def _measures(name: str, signals: Array, estimates: Array) -> dict[str, float]:
    """Of one series, or of rows of them."""
    return {
        f"{name}_power": np.mean(estimates**2) / np.mean(signals**2),
        f"{name}_roughness": np.mean(np.diff(estimates) ** 2) / np.mean(np.diff(signals) ** 2),
        f"{name}_error": np.sqrt(np.mean((estimates - signals) ** 2)),
    }


def trial(*, series: SeriesSettings, rng: np.random.Generator) -> Runs:
    """One signal under many noises gives a bias; as many signals give variances and errors."""
    times, sampled = _times(series)
    model = _filter(series, AddedNoise(series.added_noise))
    umv, wiener, truncated = (
        _gain(each, times)
        for each in (model, _filter(series, AddedNoise(1.0)), _filter(series, Truncation()))
    )
    # The library always drops the modes that are round-off, which is a regularisation too.
    plain = np.linalg.solve(model.signal, model.cross(times[:, None]))
    raw = np.stack([np.interp(times, sampled, each) for each in np.eye(len(sampled))])
    signals = _signals(model, model.positions, series.realisations, rng)
    truths, exact = signals[:, np.isin(model.positions[:, 0], times)], model.observe(signals.T).T
    noise = rng.normal(0, series.noise, exact.shape)

    def measures(name: str, gain: Array) -> dict[str, float]:
        mean = (exact[0] + noise.mean(axis=0)) @ gain
        found = _measures(name, truths, (exact + noise) @ gain)
        return found | {f"{name}_slope": _slope(truths[0], mean)}

    expected, gap = model.covariances(times), gap_variances(series, rng)
    printed = measures("umv", umv) | measures("wiener", wiener) | measures("raw", raw)
    printed |= measures("truncated", truncated) | measures("plain", plain)
    printed |= {"formula_error": np.sqrt(expected.residual.mean())}
    yield AS_PRINTED, printed | gap | {"knee": knee(eigvalsh(model.signal)[::-1])}
    yield UMV_FOR_WIENER, measures("wiener", umv)
    yield WIENER_FOR_UMV, measures("umv", wiener)
    yield RAW_DATA, measures("wiener", raw)
    pseudo_inverse = _gain(_filter(series, SignalToNoiseCut(0.0)), times)
    yield ROUND_OFF, measures("umv", pseudo_inverse) | measures("truncated", pseudo_inverse)
    yield NOISE_IGNORED, {"formula_error": np.sqrt(np.mean(expected.prior - expected.cross))}
    yield NOISE_FREE_DRAWS, {"gap_variance": gap["noise_free_gap_variance"]}


def gap_variances(settings: SeriesSettings, rng: np.random.Generator) -> dict[str, float]:
    """Section 4: the variance of t + H (d - t) in the gap, over that of signal plus noise.

    The data have no window here, so that the noise is a field like the signal.
    """
    sampled, gap = _times(settings)[1], np.linspace(*settings.gap, 12)[1:-1]
    count, total = settings.realisations, 1 + settings.noise**2
    model = ScatteredFilter(
        sampled,
        _correlation(settings),
        noise=settings.noise,
        regularisation=AddedNoise(settings.added_noise),
    )
    signals = _signals(model, np.append(gap, sampled)[:, None], 2 * count, rng)
    noisy = signals + rng.normal(0, settings.noise, signals.shape)
    data = noisy[count:, len(gap) :]

    def variance(draws: Array, model: ScatteredFilter) -> float:
        filled = draws[:, : len(gap)] + (data - draws[:, len(gap) :]) @ _gain(model, gap)
        return float(np.mean(filled**2) / total)

    # Away from the data, the UMV estimator for signal plus white noise is the Wiener filter.
    joint = ScatteredFilter(sampled, model.correlation, noise=settings.noise, method="wiener")
    # The variance is S + N + 2 (1 - f) H N H', for a fraction f of added noise.
    moments = model.covariances(gap)
    return {
        "gap_variance": variance(noisy[:count], model),
        "noise_free_gap_variance": variance(signals[:count], model),
        "joint_gap_variance": variance(noisy[:count], joint),
        "formula_gap_variance": 1 + 2 * np.mean(moments.estimate - moments.cross) / total,
    }


def compare_regularisations(*, settings: SeriesSettings) -> pd.DataFrame:
    """What each way of stabilising the inverse costs in bias and in error."""
    # A lower bound on the best mode's signal-to-noise ratio, so that the cut leaves a mode.
    best_ratio = _filter(settings, None).signal.mean() * settings.samples / settings.noise**2
    rules: dict[str, Regularisation | None] = {
        "Wiener filter": AddedNoise(1.0),
        "automatic": None,
        "as in the figures": AddedNoise(settings.added_noise),
        "knee": Truncation(),
        "signal-to-noise": SignalToNoiseCut(min(1.0, best_ratio)),
        "none": SignalToNoiseCut(0.0),
    }
    rows = []
    for name, rule in rules.items():
        model = _filter(settings, rule)
        expected = model.covariances(_times(settings)[0])
        rows.append(
            {
                "choice": name,
                "regularisation": str(model.regularisation),
                "modes": model.inverse.rank,
                "slope at the data": model.bias.data_slope,
                "slope in the map": expected.mean_slope,
                "rms error": np.sqrt(expected.residual.mean()),
            }
        )
    return pd.DataFrame(rows)
