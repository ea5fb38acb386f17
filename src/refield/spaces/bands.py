"""Bands of wavenumber, and the plain measurement of power in them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from refield.spaces.arguments import checked, wavenumber
from refield.spaces.grid import Grid
from refield.spaces.space import Space, equivalent_nside
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.objects import PublicObject, brief

# The repr of more bands than this gives only their range.
_MOST_LISTED = 10
_DEFAULT_BANDS = 10
# In fundamentals or multipoles, for a complete map. Narrower bands are hard to tell apart.
_NARROWEST_DEFAULT = 2


@checked(edges=wavenumber)
class Bands:
    """Adjacent intervals of wavenumber or multipole. Each holds its lower edge, and not its
    upper one.

    `linear` and `logarithmic` make bands that cover all the modes of a space.

    Parameters
    ----------
    edges : sequence of float
        The rising edges, one more than there are bands: k in the inverse of a grid's unit
        of length, or l.

    Examples
    --------
    >>> import refield as rf
    >>> rf.Bands([2, 4, 6]).counts(rf.Sphere(4)).astype(int)
    array([12, 20])
    """

    def __init__(self, edges: Sequence[float] | Array) -> None:
        self.edges = np.array(edges, float)
        if self.edges.ndim != 1 or self.edges.size < 2 or not np.all(np.diff(self.edges) > 0):
            raise InputError(f"Bands need two or more rising edges, not {self.edges.tolist()}.")
        self.low, self.high = self.edges[:-1], self.edges[1:]

    @classmethod
    @checked()
    def linear(cls, space: Space, count: int) -> "Bands":
        """Up to `count` equally wide bands that cover every mode but k = 0; none is empty."""
        low, high = _wavenumber_range(space)
        return cls(np.linspace(low, high, count + 1))._without_empty(space)

    @classmethod
    @checked()
    def logarithmic(cls, space: Space, count: int) -> "Bands":
        """As `linear`, with bands equally wide in log k."""
        low, high = _wavenumber_range(space)
        return cls(np.geomspace(low, high, count + 1))._without_empty(space)

    def __len__(self) -> int:
        return self.low.size

    def __repr__(self) -> str:
        if len(self) > _MOST_LISTED:
            return f"Bands({len(self)} from {self.edges[0]:g} to {self.edges[-1]:g})"
        return f"Bands([{', '.join(map(brief, self.edges))}])"

    @checked()
    def index(self, space: Space) -> Array:
        """The band of each stored mode of one component; -1 outside all bands."""
        # Modes that sit on an edge must not be split between bands by round-off.
        index = np.searchsorted(self.edges, space.wavenumbers * (1 + 1e-12), side="right") - 1
        index[(index == len(self)) | (space.mode_counts == 0)] = -1
        return index

    @checked()
    def total(self, space: Space, values: Array) -> Array:
        """Sum real values, given for each stored mode, over each band. Leading axes are kept."""
        slots = self.index(space).ravel() + 1
        leading = values.shape[: values.ndim - space.mode_counts.ndim]
        rows = values.reshape(-1, slots.size)
        sums = [np.bincount(slots, row, minlength=len(self) + 1)[1:] for row in rows]
        return np.reshape(sums, (*leading, len(self)))

    @checked()
    def counts(self, space: Space) -> Array:
        """The real degrees of freedom of one component in each band."""
        return self.total(space, space.mode_counts)

    @checked()
    def average(self, space: Space, values: Array) -> Array:
        """The mean over the degrees of freedom in each band; NaN in an empty one."""
        with np.errstate(invalid="ignore"):
            return self.total(space, values * space.mode_counts) / self.counts(space)

    def _without_empty(self, space: Space) -> "Bands":
        return Bands(np.append(self.low[self.counts(space) > 0], self.edges[-1]))


def usual_bands(space: Space, count: int) -> Bands:
    """Bands of equal width in log k, up to the Nyquist frequency or l = 2 nside."""
    if isinstance(space, Grid):
        low, high = space.fundamental, space.nyquist * (1 + 1e-9)
    else:
        low, high = 2.0, _last_multipole(space) + 0.5
    return Bands(np.geomspace(low, max(high, 1.5 * low), count + 1))._without_empty(space)


def equal_bands(space: Space, count: int | None, observed_share: float) -> Bands:
    """Equally wide bands over the same range; by default as many as the survey tells apart."""
    if isinstance(space, Grid):
        step, low, high = 2 * np.pi / min(space.size), space.fundamental / 2, space.nyquist
    else:
        step, low, high = 1.0, 2.0, _last_multipole(space) + 1.0
    fitting = (high - low) * np.sqrt(observed_share) / (_NARROWEST_DEFAULT * step)
    edges = np.linspace(low, high, (count or int(np.clip(fitting, 1, _DEFAULT_BANDS))) + 1)
    return Bands(np.unique(np.round(edges)) if space.curved else edges)


def _last_multipole(space: Space) -> float:
    """Above 2 nside, aliased power matters."""
    return min(2 * equivalent_nside(space), space.condense(space.wavenumbers)[-1])


def _wavenumber_range(space: Space) -> tuple[float, float]:
    k = space.wavenumbers[(space.wavenumbers > 0) & (space.mode_counts > 0)]
    return float(k.min()), float(k.max()) * (1 + 1e-9)


@dataclass(frozen=True)
class MeasuredSpectrum(PublicObject):
    """Power in bands. With spin 2, `power` has two rows: EE and BB."""

    bands: Bands
    #: The mean wavenumber of each band's modes.
    k: Array
    power: Array
    #: Degrees of freedom; a Gaussian field's power scatters by sqrt(2 / counts) of itself.
    counts: Array


@checked()
def measure_spectrum(
    field: Array, space: Space, bands: Bands, *, other: Array | None = None
) -> MeasuredSpectrum:
    """The power of a complete field, or its cross power with `other`.

    Nothing is corrected: not a mask, noise or the pixel window. Empty bands hold NaN. On a
    patch of the sphere, the power is divided by the share of the sky that it covers.

    Parameters
    ----------
    field : array
        A map without gaps, of the space's shape.
    space : Grid, Sphere or PlateCarree
        The pixels of the field.
    bands : Bands
        The bands of k or l.
    other : array
        A second map, for the cross power.

    Returns
    -------
    MeasuredSpectrum
        `power`, P(k) or C_l in each band; `k`, the bands' mean wavenumbers; and `counts`,
        their degrees of freedom.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((64, 64), pixel=2.0)
    >>> white = rng.standard_normal(grid.shape)
    >>> rf.measure_spectrum(white, grid, rf.Bands([0.1, 2.0])).power.round()
    array([4.])
    """
    if not all(np.isfinite(each).all() for each in (field, other) if each is not None):
        raise InputError("The field has NaN or infinite pixels; plain spectra need complete maps.")
    modes = space.analyse(field)
    partner = modes if other is None else space.analyse(other)
    counts = bands.counts(space) * space.coverage
    with np.errstate(invalid="ignore"):
        power = bands.total(space, (modes * partner.conj()).real) * space.pixel_volume / counts
    return MeasuredSpectrum(bands, bands.average(space, space.wavenumbers), power, counts)
