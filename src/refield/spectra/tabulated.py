"""A spectrum given by a table."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from refield.spaces.arguments import checked, power, wavenumber
from refield.spectra.cosmology import Origin
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.objects import PublicObject

# A noisy table's last two rows give a wild slope, so the ends are fitted over this factor in k.
_END_RANGE = 1.25


@checked(k=wavenumber, power=power)
class TabulatedSpectrum(PublicObject):
    """P(k) or C_l, interpolated in log-log, and linearly next to a zero.

    Beyond either end the table continues as a power law, which never rises towards high k.

    Parameters
    ----------
    k, power : array
        The rows, in any order. A row at k = 0 sets the power of the mean.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rf.spectra.TabulatedSpectrum([1.0, 100.0], [100.0, 1.0])(np.array([10.0])).round(3)
    array([10.])
    """

    #: How CAMB gave it, if it did. Forecasts and fits of parameters start from there.
    origin: Origin | None = None

    def __init__(self, k: Sequence[float] | Array, power: Sequence[float] | Array) -> None:
        k, power = np.asarray(k, float), np.asarray(power, float)
        if k.ndim != 1 or k.shape != power.shape:
            raise InputError(f"k and power must be equally long, not {k.shape} and {power.shape}.")
        if not np.all(np.isfinite(k) & np.isfinite(power)):
            raise InputError("The spectrum table holds NaN or infinite values.")
        if np.any(k < 0):
            raise InputError(f"The spectrum table holds a negative wavenumber, {k.min():g}.")
        if np.any(power < 0):
            raise InputError(
                f"The spectrum is negative at k or l = {k[power < 0][0]:g}. Power cannot be: "
                "use a model, not a noisy measurement or a cross spectrum."
            )
        self.k, self.power = np.unique(np.stack([k, power]), axis=1)
        repeated = self.k[1:][np.diff(self.k) == 0]
        if repeated.size:
            raise InputError(f"The spectrum has two different values at k or l = {repeated[0]:g}.")
        if np.count_nonzero(self.k) < 2:
            raise InputError("A spectrum table needs at least two rows with k or l above 0.")

    def __call__(self, k: Array | float) -> Array:
        """The power at `k`. At k = 0 it is 0 unless the table has that row."""
        k = np.asarray(k, float)
        nodes, values = self.k[self.k > 0], self.power[self.k > 0]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            log_k = np.log(k)
            log_values = np.log(np.where(values > 0, values, np.nan))
            power = np.atleast_1d(np.exp(np.interp(log_k, np.log(nodes), log_values)))
            flat = np.atleast_1d(k)
            beside_zero = np.isnan(power)
            power[beside_zero] = np.interp(flat[beside_zero], nodes, values)

            if (above := flat > nodes[-1]).any():
                slope = min(_end_slope(nodes[::-1], values[::-1]), 0.0)
                power[above] = values[-1] * (flat[above] / nodes[-1]) ** slope
            below = flat < nodes[0]
            if self.k[0] == 0:
                power[below] = np.interp(flat[below], self.k[:2], self.power[:2])
            elif below.any():
                power[below] = values[0] * (flat[below] / nodes[0]) ** _end_slope(nodes, values)
                power[flat == 0] = 0.0
        return power.reshape(k.shape)

    def scaled(self, factor: float) -> "TabulatedSpectrum":
        """The same table with its power multiplied by `factor`."""
        origin = self.origin and replace(self.origin, factor=factor * self.origin.factor)
        return with_origin(TabulatedSpectrum(self.k, factor * self.power), origin)


def with_origin(table: TabulatedSpectrum, origin: Origin | None) -> TabulatedSpectrum:
    """A table that has just been made, marked with where it comes from."""
    if origin is not None:
        table.origin = origin
    return table


def _end_slope(k: Array, power: Array) -> float:
    """The logarithmic slope over the first rows."""
    rows = max(2, int(np.sum(np.abs(np.log(k / k[0])) <= np.log(_END_RANGE))))
    positive = power[:rows] > 0
    if positive.sum() < 2:
        return 0.0
    return float(np.polyfit(np.log(k[:rows][positive]), np.log(power[:rows][positive]), 1)[0])
