"""Which band each mode belongs to, with the guard bands that catch all other power."""

import numpy as np

from refield.spaces.bands import Bands
from refield.spaces.grid import Grid
from refield.spaces.space import Space
from refield.support.arrays import Array
from refield.support.errors import InputError


class BandLayout:
    """The parameters of a fit: one for each band, guard band and component that has modes.

    A *shell* is a part of a band that is one multipole, or one fundamental, wide. Windows are
    resolved into shells, which E and B share.

    Parameters
    ----------
    usable
        For each mode, whether it has power that the data can see.
    """

    def __init__(self, space: Space, bands: Bands, usable: Array) -> None:
        self.space, self.bands = space, bands
        self.components = 2 if space.spin else 1
        guarded = with_guards(bands, float(space.wavenumbers.max()))
        band = guarded.index(space)
        step = space.fundamental if isinstance(space, Grid) else 1.0
        ring = np.floor(space.wavenumbers / step + 1e-9).astype(int)
        # Band and ring both rise with k, so their sum tells the shells apart.
        _, shell = np.unique(np.where(space.mode_counts > 0, band + ring, 0), return_inverse=True)
        shell = shell.reshape(band.shape)
        totals = [np.bincount(shell.ravel(), w.ravel()) for w in _moments(space)]
        #: The mean wavenumber of each shell.
        self.shell_k = totals[1] / np.maximum(totals[0], 1)

        component = np.arange(self.components).reshape(-1, *[1] * band.ndim)
        usable = usable & (band >= 0)
        slot = (band + len(guarded) * component).reshape(space.mode_shape)
        slots = np.unique(slot[usable])
        #: The parameter of each mode; -1 for a mode that has none.
        self.index = np.where(usable, np.searchsorted(slots, slot), -1)
        #: The component of each parameter: 0 for a scalar or E, 1 for B.
        self.component = slots // len(guarded)
        self._shell = np.where(
            usable, (shell + self.shell_k.size * component).reshape(slot.shape), -1
        )
        #: For each parameter and shell, whether the shell is part of it.
        self.membership = np.zeros((slots.size, self.components * self.shell_k.size))
        self.membership[self.index[usable], self._shell[usable]] = 1.0
        self.shell_counts = self.shell_totals(np.broadcast_to(space.mode_counts, slot.shape))
        #: The real degrees of freedom of each parameter.
        self.counts = self.membership @ self.shell_counts

        first = int(np.searchsorted(guarded.edges, bands.edges[0]))
        wanted = first + np.arange(len(bands)) + len(guarded) * component.reshape(-1, 1)
        for _, empty in np.argwhere(~np.isin(wanted, slots)):
            k = space.wavenumbers[usable.reshape(-1, *band.shape).any(axis=0)]
            raise InputError(
                f"The band from {bands.low[empty]:g} to {bands.high[empty]:g} holds no mode with "
                f"power. The map has such modes from k or l = {k.min(initial=np.inf):.4g} to "
                f"{k.max(initial=0):.4g}, in steps of {step:.4g}: move or widen the band."
            )
        #: The parameters that were asked for, in the shape of the results.
        self.wanted = np.searchsorted(slots, wanted if space.spin else wanted[0])
        self.is_guard = ~np.isin(slots, wanted)

    def __len__(self) -> int:
        return self.component.size

    def shell_totals(self, values: Array) -> Array:
        """Sum real values, given for each mode, over each shell of each component."""
        size = self.components * self.shell_k.size
        return np.bincount(self._shell.ravel() + 1, values.ravel(), minlength=size + 1)[1:]

    def totals(self, values: Array) -> Array:
        """Sum real values, given for each mode, over each parameter."""
        return self.membership @ self.shell_totals(values)

    def averages(self, values: Array) -> Array:
        """The mean over each parameter's degrees of freedom."""
        weighted = np.broadcast_to(values * self.space.mode_counts, self.index.shape)
        return self.totals(weighted) / self.counts

    def spread(self, values: Array, fill: float = 0.0) -> Array:
        """Give each mode the value of its parameter."""
        return np.append(values, fill)[self.index]

    def half_products(self, first: Array, second: Array) -> Array:
        """Re(first' second) / 2 in each shell."""
        return 0.5 * self.shell_totals((first.conj() * second).real)


def _moments(space: Space) -> tuple[Array, Array]:
    return space.mode_counts, space.mode_counts * space.wavenumbers


def with_guards(bands: Bands, top: float) -> Bands:
    """One guard below the bands, and guards of doubling width above them."""
    edges = ([0.0] if bands.edges[0] > 0 else []) + bands.edges.tolist()
    width = edges[-1] - edges[-2]
    while edges[-1] <= top * (1 + 1e-11):
        # A sliver at the end would hold too few modes to be worth a parameter.
        edges.append(edges[-1] + width if edges[-1] + 2 * width < top else np.inf)
        width *= 2
    return Bands(edges)
