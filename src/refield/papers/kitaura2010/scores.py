"""How close the maps are to the truth (section 4.1.2), and their statistics (section 4.3.3)."""

import numpy as np

from refield.io.records import Record
from refield.spaces.grid import Grid
from refield.support.arrays import Array, dot, norm
from refield.validation.metrics import rms_error

ESTIMATORS = {
    "weighting": "Inverse weighting",
    "lsq": "LSQ Wiener",
    "gaussian": "Poisson, Gaussian prior",
    "bounded": "Poisson, Gaussian prior, bounded",
    "lognormal": "Poisson-lognormal",
    "additive": "Gaussian noise, lognormal prior",
    "mean": "Poisson-lognormal, posterior mean",
}
#: The widths of the Gaussian kernels of Fig. 9, in Mpc/h.
SMOOTHINGS = (0, 5, 10)
#: The fields of Fig. 9.
FIELDS = ("truth", "soft", "steep")
LOG_DENSITY_EDGES = np.arange(-6, 9.01, 0.2)


def score(estimate: Array, truth: Array) -> tuple[float, float]:
    """r and D_Euc of eqs. 49 and 50. Unlike Pearson's, this r subtracts no means."""
    estimate, truth = estimate.astype(float), truth.astype(float)
    return dot(estimate, truth) / (norm(estimate) * norm(truth)), rms_error(estimate, truth)


def slope(estimate: Array, truth: Array) -> float:
    """That of the least-squares line through the estimate against the truth."""
    offsets = truth.astype(float) - truth.mean(dtype=float)
    return dot(estimate.astype(float), offsets) / dot(offsets, offsets)


def log_density(delta: Array, grid: Grid, sigma: float = 0) -> Array:
    """ln(1 + delta) after a Gaussian smoothing, without the cells that hold no matter."""
    density = 1 + (grid.smooth(delta.astype(float), sigma=sigma) if sigma else delta)
    return np.log(density[~(density <= 0)], dtype=float)


def shape_of(values: Array) -> tuple[float, float]:
    """The skewness and the excess kurtosis."""
    standard = (values - values.mean()) / values.std()
    squared = standard * standard
    return dot(squared, standard) / values.size, dot(squared, squared) / values.size - 3


def matter_statistics(*, truth: Record, maps: Record) -> Record:
    """Histograms and moments of ln(1 + delta), on the axes (smoothing, grid, field)."""
    shape = (len(SMOOTHINGS), len(truth["grids"]), len(FIELDS))
    histograms = np.zeros((*shape, LOG_DENSITY_EDGES.size - 1))
    mean, std, skewness, kurtosis = np.zeros((4, *shape))
    for column, cells in enumerate(truth["grids"]):
        grid = Grid((int(cells),) * 3, truth["box"])
        for layer, name in enumerate(FIELDS):
            delta = truth[str(cells)] if name == "truth" else maps[f"{name}_lognormal_{cells}"]
            for row, sigma in enumerate(SMOOTHINGS):
                logarithm, here = log_density(delta, grid, sigma), (row, column, layer)
                histograms[here] = np.histogram(logarithm, LOG_DENSITY_EDGES)[0]
                mean[here], std[here] = logarithm.mean(), logarithm.std()
                skewness[here], kurtosis[here] = shape_of(logarithm)
    record = {"histograms": histograms, "skewness": skewness, "kurtosis": kurtosis}
    return record | {"mean": mean, "std": std, "grids": truth["grids"]}


def lognormal_curve(statistics: Record, here: tuple[int, int]) -> tuple[Array, Array]:
    """ln(1 + delta), and the cells in a bin there if the matter's were Gaussian.

    It has the matter's mean and variance, and ends where a bin would hold half a cell.
    """
    mean, std, counts = (statistics[key][here][0] for key in ("mean", "std", "histograms"))
    peak = counts.sum() * np.diff(LOG_DENSITY_EDGES)[0] / (std * np.sqrt(2 * np.pi))
    offsets = np.sqrt(2 * np.log(max(2 * peak, 1))) * np.linspace(-1, 1, 101)
    return mean + std * offsets, peak * np.exp(-(offsets**2) / 2)
