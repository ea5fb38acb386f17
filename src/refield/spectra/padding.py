"""How far a grid must be padded before its edges are uncorrelated."""

import math
from collections.abc import Sequence

import numpy as np

from refield.spaces.grid import Grid
from refield.spaces.padding import Padding, SpaceType, pad_space
from refield.spaces.space import Space
from refield.spectra.evaluate import Spectra, Spectrum, mode_values
from refield.support.errors import InputError

_NEGLIGIBLE_CORRELATION = 0.01
_LEAST_GAP = 8


def pad_for_spectrum(
    space: SpaceType, spectrum: Spectra, *, extra: float | Sequence[float] = 0.0
) -> Padding[SpaceType]:
    """Pad a grid by the lag beyond which correlations stay under 1%, plus a length `extra`.

    The gap is at least 8 pixels or an eighth of the axis (half, for the long reach of spin 2), and
    never more than the axis, at which no lag inside the map wraps.
    """
    grid: Space = space
    if not isinstance(grid, Grid):
        return Padding(space, space)
    parts = spectrum if isinstance(spectrum, tuple) else (spectrum,)
    if not all(callable(part) or np.ndim(part) == 0 for part in parts):
        raise InputError("A padded grid needs the spectrum as a function of k, not an array.")
    gaps, more = [], np.ceil(np.divide(extra, grid.pixel)).astype(int)
    for axis, pixels in enumerate(grid.pixel_shape):
        least = max(_LEAST_GAP, pixels // (2 if grid.spin else 8))
        reach = max(kernel_reach(grid, axis, part, _NEGLIGIBLE_CORRELATION) for part in parts)
        gaps.append(min(pixels, max(least, reach) + more[axis]))
    return pad_space(space, gaps)


def kernel_reach(grid: Grid, axis: int, spectrum: Spectrum, share: float) -> int:
    """The lag in pixels beyond which the kernel of a spectrum or gain stays below this share."""
    # The axis in question goes last, doubled; the others only have to be summed over.
    order = [other for other in range(grid.ndim) if other != axis] + [axis]
    shape = [min(grid.pixel_shape[each], 256) for each in order]
    shape[-1] = 2 * grid.pixel_shape[axis]
    doubled = Grid(shape, pixel=[grid.pixel[each] for each in order])
    power = np.nan_to_num(mode_values(doubled, spectrum, "spectrum"), posinf=0.0)
    # A table may lack k = 0, which lowers the kernel at all lags: by that power over the volume.
    # The shortened axes must not make that step larger than it is.
    origin, step = (0,) * grid.ndim, (0,) * (grid.ndim - 1) + (1,)
    shortening = math.prod(shape) / (2 * grid.pixel_count)
    if shortening < 1 and power[origin] == 0:
        power = np.array(power)
        power[origin] = power[step] * (1 - shortening)
    line = Grid(shape[-1])
    correlation = line.kernel_of(power.reshape(-1, power.shape[-1]).sum(axis=0))
    beyond = np.abs(correlation[: shape[-1] // 2]) > share * np.abs(correlation).max()
    return int(np.flatnonzero(beyond).max(initial=0)) + 1
