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
from refield.papers.zaroubi2002.settings import SeriesSettings
from refield.support.arrays import Array

# The signal goes on for this many window widths beyond both ends of the record.
_MARGIN = 4


def _times(settings: SeriesSettings) -> tuple[Array, Array]:
    """Where the signal is wanted, and where it is sampled."""
    start, end = settings.gap
    outside = np.linspace(0, settings.length - (end - start), settings.samples)
    return np.arange(settings.length + 1.0), outside + (end - start) * (outside > start)


def _filter(settings: SeriesSettings, regularisation: Regularisation | None) -> ScatteredFilter:
    margin = np.ceil(_MARGIN * settings.window)
    nodes = np.arange(-margin, settings.length + margin + 1)
    window = np.exp(-0.5 * (np.subtract.outer(_times(settings)[1], nodes) / settings.window) ** 2)
    return ScatteredFilter(
        nodes,
        lambda lag: np.exp(-0.5 * (lag / settings.correlation_length) ** 2),
        noise=settings.noise,
        response=window / window.sum(axis=1, keepdims=True),
        regularisation=regularisation,
    )


def reconstruct(*, settings: SeriesSettings, rng: np.random.Generator) -> Record:
    """One signal, observed many times, and both estimators' view of each observation."""
    times, sampled = _times(settings)
    umv, wiener = (_filter(settings, AddedNoise(each)) for each in (settings.added_noise, 1.0))
    nodes = umv.positions
    prior = umv.prior(nodes, nodes)
    signal = rng.multivariate_normal(np.zeros(len(nodes)), prior, method="eigh", tol=1e-6)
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
        record[name] = model.inverse.solve(data.T).T @ model.cross(times[:, None])
        expected = model.covariances(times)
        record[f"{name}_slope"], record[f"{name}_power"] = expected.mean_slope, expected.mean_power
    return record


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
