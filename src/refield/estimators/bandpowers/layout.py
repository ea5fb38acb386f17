"""Which band each mode belongs to, with the guard bands that catch all other power."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from refield.spaces.bands import Bands
from refield.spaces.space import Space
from refield.spectra.matrix import all_pairs
from refield.support.arrays import Array, divide_or_zero
from refield.support.errors import InputError

# From this many modes, a product of matrices for each shell beats a sum for each spectrum.
_SORTED_FROM = 20_000


@dataclass(frozen=True)
class ShellModes:
    """For each shell, the real and imaginary parts of its modes: [component, part]."""

    shells: list[Array]


class BandLayout:
    """The parameters of a fit: one for each band, guard band and spectrum that has modes.

    A *shell* is a part of a band that is one multipole, or one fundamental, wide. Windows are
    resolved into shells, which all spectra share. Values "for each mode" have a leading axis over
    the spectra, as modes have one over the components; the auto spectra come first.

    Parameters
    ----------
    usable
        For each mode of the space, whether it has power that the data can see.
    crossed
        Whether each two components have a cross spectrum too.
    isotropic
        Whether spectra, beams and weights are the same for all modes that condense into one.
    """

    def __init__(
        self,
        space: Space,
        bands: Bands,
        usable: Array,
        *,
        crossed: bool = False,
        isotropic: bool = False,
    ) -> None:
        self.space, self.bands, self._isotropic = space, bands, isotropic
        #: The two components of each spectrum.
        self.pairs = all_pairs(space.components)[: None if crossed else space.components]
        self.crossed = len(self.pairs) > space.components
        if self.crossed:
            usable = np.array([usable[f] & usable[g] for f, g in self.pairs])
        guarded = with_guards(bands, float(space.wavenumbers.max()))
        band = guarded.index(space)
        self._common_shell = shell = _shells(space, band)
        totals = [np.bincount(shell.ravel(), w.ravel()) for w in _moments(space)]
        #: The mean wavenumber of each shell.
        self.shell_k = totals[1] / np.maximum(totals[0], 1)

        spectrum = np.arange(len(self.pairs)).reshape(-1, *[1] * band.ndim)
        usable = usable & (band >= 0)
        slot = (band + len(guarded) * spectrum).reshape(usable.shape)
        slots = np.flatnonzero(np.bincount(slot[usable]))
        #: The parameter of each mode; -1 for a mode that has none.
        self.index = np.where(usable, np.searchsorted(slots, slot), -1)
        #: The spectrum of each parameter: 0 for a scalar or EE, 1 for BB.
        self.spectrum = slots // len(guarded)
        #: The two parameters, of auto spectra, whose modes each parameter correlates.
        self.autos = np.searchsorted(
            slots, np.array(self.pairs)[self.spectrum].T * len(guarded) + slots % len(guarded)
        )
        #: Parameters of one group are probed together: with cross spectra, those of a band.
        self.group = np.unique(
            slots % len(guarded) if self.crossed else slots, return_inverse=True
        )[1]
        self._shell = np.where(
            usable, (shell + self.shell_k.size * spectrum).reshape(slot.shape), -1
        )
        owner = np.full(len(self.pairs) * self.shell_k.size, -1)
        owner[self._shell[usable]] = self.index[usable]
        owned = np.flatnonzero(owner >= 0)
        #: For each parameter and shell, whether the shell is part of it.
        self.membership = csr_array(
            (np.ones(owned.size), (owner[owned], owned)), shape=(slots.size, owner.size)
        )
        self.shell_counts = self.shell_totals(np.broadcast_to(space.mode_counts, slot.shape))
        #: The real degrees of freedom of each parameter.
        self.counts = self.membership @ self.shell_counts

        first = int(np.searchsorted(guarded.edges, bands.edges[0]))
        wanted = first + np.arange(len(bands)) + len(guarded) * spectrum.reshape(-1, 1)
        for _, empty in np.argwhere(~np.isin(wanted, slots)):
            k = space.wavenumbers[usable.reshape(-1, *band.shape).any(axis=0)]
            raise InputError(
                f"The band from {bands.low[empty]:g} to {bands.high[empty]:g} holds no mode with "
                f"power. The map has such modes from k or l = {k.min(initial=np.inf):.4g} to "
                f"{k.max(initial=0):.4g}, in steps of {space.fundamental:.4g}: move or widen "
                "the band."
            )
        #: The parameters that were asked for, in the shape of the results.
        self.wanted = np.searchsorted(slots, wanted if space.component_axis else wanted[0])
        self.is_guard = ~np.isin(slots, wanted)

    def __len__(self) -> int:
        return self.spectrum.size

    def shell_totals(self, values: Array) -> Array:
        """Sum real values, given for each mode, over each shell of each spectrum."""
        size = len(self.pairs) * self.shell_k.size
        return np.bincount(self._shell.ravel() + 1, values.ravel(), minlength=size + 1)[1:]

    def condensed_totals(self, values: Array) -> Array:
        """Like `shell_totals`, for values of the space's condensed modes."""
        shell, size = self.space.condense(self._shell), len(self.pairs) * self.shell_k.size
        return np.bincount(shell.ravel() + 1, values.ravel(), minlength=size + 1)[1:]

    def shell_averages(self, values: Array) -> Array:
        """Average values over the degrees of freedom of each shell, as [spectrum, shell]."""
        return divide_or_zero(self._counted(values), self.shell_counts).reshape(len(self.pairs), -1)

    def totals(self, values: Array) -> Array:
        """Sum real values, given for each mode, over each parameter."""
        return self.membership @ self.shell_totals(values)

    def averages(self, values: Array) -> Array:
        """The mean over each parameter's degrees of freedom. The modes may be condensed."""
        return self.membership @ self._counted(values) / self.counts

    def _counted(self, values: Array) -> Array:
        """The sum over the degrees of freedom of each shell."""
        space = self.space
        if np.shape(values)[-1] == space.mode_counts.shape[-1]:
            return self.shell_totals(np.broadcast_to(values * space.mode_counts, self.index.shape))
        shape = space.condense(self.index).shape
        return self.condensed_totals(np.broadcast_to(values * space.condensed_counts, shape))

    def condensed(self, values: Array) -> Array:
        """Values for each mode, condensed if the layout is isotropic."""
        return self.space.condense(values) if self._isotropic else values

    def spread(self, values: Array) -> Array:
        """Give each mode the value of its parameter."""
        return np.append(values, 0.0)[self.index]

    def by_parameter(self, rows: Array) -> Array:
        """Sum the last axis, which runs over the shells, over each parameter."""
        sums = self.membership @ rows.reshape(-1, rows.shape[-1]).T
        return sums.T.reshape(*rows.shape[:-1], len(self))

    def component_values(self, values: Array) -> Array:
        """`spread`, for the auto spectra alone."""
        return np.append(values, 0.0)[self.on_components(self.index)]

    def leakage(self, fisher: Array) -> Array:
        """The share of the signal in each band of EE or BB that stems from the other."""
        sizes = [1 + spin // 2 for spin in self.space.spins]
        field = np.append(np.repeat(np.arange(len(sizes)), sizes), [-1] * len(self.pairs))
        field = field[self.spectrum]
        own = fisher * ((field[:, None] == field) & (field >= 0))
        other = own * (self.spectrum[:, None] != self.spectrum)
        return divide_or_zero(other.sum(axis=1), own.sum(axis=1))

    def on_components(self, values: Array) -> Array:
        """Of values for each mode of each spectrum, those of the auto spectra."""
        return values[: self.space.components] if self.crossed else values

    def on_spectra(self, values: Array) -> Array:
        """From values for the modes of each component, their `condensed` geometric means."""
        values = self.condensed(values)
        if not self.crossed:
            return values
        return np.array([np.sqrt(values[f] * values[g]) for f, g in self.pairs])

    def modes_of(self, group: int) -> Array:
        """Whether each mode is in a group; with cross spectra, in any component."""
        inside = self.component_values(self.group == group) > 0
        return inside.max(axis=0) if self.crossed else inside

    def auto_means(self, values: Array) -> Array:
        """For each parameter, the geometric mean of the sizes of its two autos' values."""
        return np.sqrt(np.abs(values[self.autos[0]])) * np.sqrt(np.abs(values[self.autos[1]]))

    def products(self, first: Array, second: Array) -> Array:
        """first* Q second for each mode, with Q the symmetric matrix of ones that picks a spectrum.

        Any further leading axis is summed over.
        """
        first, second = (x.reshape(-1, self.space.components, self._size) for x in (first, second))
        first, total = first.conj(), np.zeros((len(self.pairs), self._size), complex)
        for n, (f, g) in enumerate(self.pairs):
            for a, b in {(f, g), (g, f)}:
                total[n] += np.einsum("bm,bm->m", first[:, a], second[:, b])
        return total.reshape(self.index.shape)

    def picked(self, parameter: int, modes: Array) -> Array:
        """Q modes, for the matrix Q of one parameter."""
        spectrum = self.spectrum[parameter]
        inside = self.index.reshape(-1, self._size)[spectrum] == parameter
        (f, g), modes = self.pairs[spectrum], modes.reshape(-1, self._size)
        picked = np.zeros_like(modes)
        picked[f], picked[g] = modes[g] * inside, modes[f] * inside
        return picked.reshape(self.space.mode_shape)

    def half_products(self, first: Array | ShellModes, second: Array | ShellModes) -> Array:
        """Half the real part of `products`, in each shell."""
        first, second = self.by_shell(first), self.by_shell(second)
        if isinstance(first, ShellModes) and isinstance(second, ShellModes):
            sums = np.array([x @ y.T for x, y in zip(first.shells, second.shells, strict=True)])
            f, g = np.transpose(self.pairs)
            halves = np.where(f == g, 0.25, 0.5) * (sums[:, f, g] + sums[:, g, f])
            return halves.T.ravel()
        return 0.5 * self.shell_totals(self.products(np.asarray(first), np.asarray(second)).real)

    def by_shell(self, modes: Array | ShellModes, precision: type = float) -> Array | ShellModes:
        """The modes sorted by shell, if there are so many that this makes products faster."""
        count = self.space.components
        if isinstance(modes, ShellModes) or not self.crossed or modes.size != count * self._size:
            return modes
        if modes.size < _SORTED_FROM:
            return modes
        order, usable, ends = self._by_shell
        values = modes.reshape(count, -1).take(order, axis=1) * usable
        real: Array = values.astype(complex, copy=False).view(float).astype(precision, copy=False)
        return ShellModes(np.split(real, 2 * ends[:-1], axis=1))

    @cached_property
    def _by_shell(self) -> tuple[Array, Array, Array]:
        """The order of the modes, whether each component of them counts, and each shell's end."""
        order = np.argsort(self._common_shell, axis=None, kind="stable")
        usable = self.on_components(self.index).reshape(-1, self._size)[:, order] >= 0
        counts = np.bincount(self._common_shell.ravel(), minlength=self.shell_k.size)
        return order, usable, np.cumsum(counts)

    @property
    def _size(self) -> int:
        return self.space.mode_counts.size


def _shells(space: Space, band: Array) -> Array:
    """The shell of each mode, given its band."""
    ring = np.floor(space.wavenumbers / space.fundamental + 1e-9).astype(int)
    # Band and ring both rise with k, so their sum tells the shells apart.
    _, shell = np.unique(np.where(space.mode_counts > 0, band + ring, 0), return_inverse=True)
    return shell.reshape(band.shape)


def shell_means(space: Space, bands: Bands) -> tuple[Array, csr_array]:
    """The distinct wavenumbers, and the matrix that averages values at them over each shell."""
    shell = _shells(space, with_guards(bands, float(space.wavenumbers.max())).index(space)).ravel()
    k, place = np.unique(space.wavenumbers.ravel(), return_inverse=True)
    counts = space.mode_counts.ravel()
    shares = divide_or_zero(counts, np.bincount(shell, counts)[shell])
    return k, csr_array((shares, (shell, place)))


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
