"""Null tests: a few numbers from the residuals of data, and where they lie among those of twins.

Each number is transformed to be roughly Gaussian. None needs a known distribution, since the twins
give that.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, ndtri_exp, stdtr

from refield.spaces.bands import usual_bands
from refield.spaces.space import Space
from refield.support.arrays import Array, divide_or_zero

#: The name of the row that allows for the number of tests.
ALL = "all"
#: Below this p-value, the model is said not to fit.
MISFIT = 0.01
# More bins would place a fault better, but each costs all others some significance.
_RANGES, _HALVINGS, _BANDS = 5, 3, 8
# A quantity that varies by less than this share of itself is not worth binning in.
_LEAST_SPREAD = 0.05
# A residual counts in a scatter for at most so many times the rms. `worst` is for the others.
_OUTLYING = 4.0


@dataclass(frozen=True)
class Statistic:
    """One number of a test, and the part of the data that it is from."""

    test: str
    place: str
    value: float
    #: The least scatter that it is taken to have, for one that is often the same in all twins.
    least_scatter: float = 0.0
    #: Whether it is the cube root of a mean square, so that two have a ratio of their rms.
    is_size: bool = False


@dataclass(frozen=True)
class Groups:
    """A number for each residual, and a name for each group."""

    numbers: Array
    names: Sequence[str]

    @classmethod
    def one(cls, count: int, name: str) -> "Groups":
        """All residuals together."""
        return cls(np.zeros(count, int), [name])

    @classmethod
    def of_ranges(cls, values: Array, name: str, weights: Array | None = None) -> "Groups | None":
        """Ranges of `values` that have equal weights; None if the values hardly vary."""
        shares = np.linspace(0, 1, _RANGES + 1)
        edges = np.unique(np.quantile(values, shares, weights=weights, method="inverted_cdf"))
        if edges[-1] - edges[0] <= _LEAST_SPREAD * np.abs(edges).max():
            return None
        kept, numbers = np.unique(np.searchsorted(edges[:-1], values), return_inverse=True)
        if kept[0] == 0 and np.mean(numbers == 0) < 0.5 / _RANGES:  # Only the lowest value.
            numbers = np.maximum(numbers - 1, 0)
        spans = (values[numbers == n] for n in range(numbers.max() + 1))
        return cls(numbers, [f"{name} {x.min():.3g} to {x.max():.3g}" for x in spans])

    @classmethod
    def of_patches(
        cls, points: Array, name_of: Callable[[int], str], weights: Array | None = None
    ) -> "Groups":
        """Compact patches of equal weight, each named after its middle element."""
        weights = np.ones(len(points)) if weights is None else weights
        patches = [np.arange(len(points))]
        for _ in range(_HALVINGS):
            patches = [half for each in patches for half in _halves(each, points, weights)]
        numbers, names = np.zeros(len(points), int), []
        for number, members in enumerate(patches):
            offsets = points[members] - np.average(points[members], 0, weights[members])
            numbers[members] = number
            names.append(f"around {name_of(members[np.sum(offsets**2, axis=1).argmin()])}")
        return cls(numbers, names)

    def sums(self, values: Array) -> Array:
        """Those of each group."""
        return np.bincount(self.numbers, values, len(self.names))

    def statistics(self, test: str, what: str, values: Array) -> list[Statistic]:
        """One value for each group, as statistics."""
        pairs = zip(self.names, values, strict=True)
        return [Statistic(test, f"{what}, {name}".strip(", "), float(x)) for name, x in pairs]


def _halves(members: Array, points: Array, weights: Array) -> list[Array]:
    if members.size < 2:
        return [members]
    own, share = points[members], weights[members]
    spreads = np.average((own - np.average(own, 0, share)) ** 2, 0, share)
    members = members[np.argsort(own[:, spreads.argmax()], kind="stable")]
    running = np.cumsum(weights[members])
    return np.split(members, [np.clip(np.searchsorted(running, running[-1] / 2), 1, len(own) - 1)])


def means(test: str, residuals: Array, groups: Groups | None, of: str = "") -> list[Statistic]:
    """The mean residual in each group."""
    if groups is None:
        return []
    found = groups.sums(residuals) / groups.sums(np.ones(residuals.size))
    return groups.statistics(test, f"mean{of}", found)


def scatters(test: str, residuals: Array, groups: Groups | None, of: str = "") -> list[Statistic]:
    """The mean square in each group. Its cube root is nearly Gaussian (Wilson and Hilferty)."""
    if groups is None:
        return []
    squares = residuals**2
    found = groups.sums(squares.clip(max=_OUTLYING**2 * squares.mean())) / groups.sums(
        np.ones(residuals.size)
    )
    statistics = groups.statistics(test, f"scatter{of}", np.cbrt(found))
    return [replace(each, is_size=True) for each in statistics]


def powers(residuals: Array, space: Space, *, angular: bool, of: str = "") -> list[Statistic]:
    """The test ``scale`` on a map of residuals, and for spin 2 also ``b_modes``."""
    bands, modes = usual_bands(space, _BANDS), space.to_modes(residuals)
    found = np.cbrt(np.atleast_2d(bands.total(space, np.abs(modes) ** 2)))
    symbol, edges = "l" if angular else "k", list(zip(bands.low, bands.high, strict=True))
    return [
        Statistic(test, f"power{of}, {symbol} {low:.3g} to {high:.3g}", value, is_size=True)
        for test, row in zip(("scale", "b_modes"), found, strict=False)
        for (low, high), value in zip(edges, row, strict=True)
    ]


def worst(
    test: str, residuals: Array, name_of: Callable[[int], str], *, gaussian: bool = True
) -> list[Statistic]:
    """The largest residual over the rms of all. If `gaussian`, by the chance of one so large."""
    place = int(np.abs(residuals).argmax())
    size = float(divide_or_zero(np.abs(residuals[place]), np.sqrt(np.mean(residuals**2))))
    if not gaussian:
        return [Statistic(test, name_of(place), math.log(size or 1.0))]
    log_count = math.log(2 * residuals.size) + log_ndtr(-size)  # Of those expected beyond it.
    log_chance = log_count if log_count < -20 else math.log(-math.expm1(-math.exp(log_count)))
    return [Statistic(test, name_of(place), -float(ndtri_exp(min(log_chance, -1e-12))))]


def sigmas_among(values: Array, least_scatter: Array) -> Array:
    """How far each row lies from the mean of the others, in the scatter that they predict."""
    others = len(values) - 1
    offsets = values - values.mean(axis=0)
    gaps = offsets * (others + 1) / others
    variances = (np.sum(offsets**2, axis=0) - offsets * gaps).clip(0) / (others - 1)
    # Round-off is no difference.
    least = np.maximum(least_scatter, 1e-9 * np.abs(values).max(axis=0))
    return divide_or_zero(gaps, np.maximum(np.sqrt(variances * (1 + 1 / others)), least))


def p_value(sigmas: Array) -> float:
    """The chance that a twin's worst statistic is as far out as that of the first row.

    This is its rank, which allows exactly for the number of statistics and their correlations
    (Westfall and Young 1993). Beyond every twin it goes on as Student's t for each statistic.
    """
    largest, count = np.abs(sigmas).max(axis=1), len(sigmas)
    rank = np.count_nonzero(largest >= largest[0]) / count
    beyond = 2 * sigmas.shape[1] * stdtr(count - 2, -largest[0])
    return float(min(rank, beyond) if rank == 1 / count else rank)


def null_tables(
    own: Sequence[Statistic], twins: Sequence[Sequence[float]]
) -> dict[str, dict[str, Array]]:
    """The tables NULL_TESTS and NULL_BINS, from the data's statistics and each twin's values."""
    values = np.array([[each.value for each in own], *twins])
    sigmas = sigmas_among(values, np.array([each.least_scatter for each in own]))
    tests, places = np.array([(each.test, each.place) for each in own]).T
    sizes = np.array([each.is_size for each in own])
    ratios = np.full(sizes.size, np.nan)
    ratios[sizes] = np.sqrt(divide_or_zero(values[0] ** 3, np.mean(values[1:] ** 3, axis=0))[sizes])
    rows = []
    for test in (*dict.fromkeys(tests.tolist()), ALL):
        members = np.flatnonzero((tests == test) | (test == ALL))
        first = members[np.abs(sigmas[0, members]).argmax()]
        chance = p_value(sigmas[:, members])
        rows.append((test, sigmas[0, first], chance, places[first], ratios[first]))
    names = ("test", "value", "p_value", "place", "ratio")
    return {
        "NULL_TESTS": dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True)),
        "NULL_BINS": {"test": tests, "place": places, "value": sigmas[0], "ratio": ratios},
    }
