"""The spectrum of a field that is given as its average over each cell."""

import itertools
from functools import lru_cache, reduce
from typing import cast

import numpy as np

from refield.spaces.correlation import Correlator, Octant, correlator
from refield.spaces.grid import Grid
from refield.spaces.space import Space
from refield.spectra.evaluate import Spectrum, mode_power
from refield.spectra.tabulated import TabulatedSpectrum
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError

# Aliases vary slowly with k: they are summed on this many nodes an axis, and interpolated.
_NODES = 17
# Higher orders hold little of a spectrum as steep as that of matter.
_ALIAS_ORDER = 3


def cell_power(space: Space, spectrum: Spectrum) -> Array:
    """The power, for each stored mode, of a continuous field's averages over the cells.

    On a grid this is the sum of P W^2 over k and its aliases k + 2 pi n / pixel, with W the
    window of a cell. On the sphere it is C_l times the square of the pixel window.
    """
    folding = correlator(space)
    return folding.unfold(folded_power(space, folding, spectrum, pixel_window=True))


def folded_power(
    space: Space, folding: Correlator, spectrum: Spectrum, *, pixel_window: bool
) -> Array:
    """`mode_power` or `cell_power`, evaluated only where `folding` needs it."""
    if not (isinstance(space, Grid) and isinstance(folding, Octant)):
        window = space.pixel_window() ** 2 if pixel_window else 1.0
        return folding.fold(mode_power(space, spectrum) * window)
    if not callable(spectrum):
        if pixel_window and np.ndim(spectrum):
            raise InputError("The pixel window needs the spectrum as a function of k.")
        # White noise is its own average over cells.
        return folding.fold(mode_power(space, spectrum))
    # Of a space, `mode_power` needs only what concerns its modes, and an octant has that.
    power = mode_power(cast(Space, folding), spectrum)
    if pixel_window:
        power *= _window_squared(space.pixel, folding.axes)
        power += _aliases(space, folding.axes, spectrum)
    return power


def _window_squared(pixel: tuple[float, ...], axes: list[Array]) -> Array:
    sincs = [np.sinc(k * step / (2 * np.pi)) ** 2 for k, step in zip(axes, pixel, strict=True)]
    return reduce(np.multiply.outer, sincs)


def _aliases(grid: Grid, axes: list[Array], spectrum: ArrayFunction) -> Array:
    nodes = [k if k.size <= _NODES else np.linspace(0, k[-1], _NODES) for k in axes]
    if type(spectrum) is TabulatedSpectrum:
        table = spectrum.k.tobytes(), spectrum.power.tobytes()
        total = _aliases_of_table(grid.pixel, tuple(map(tuple, nodes)), *table)
    else:
        total = _aliases_at(grid.pixel, nodes, spectrum)
    for coarse, fine in zip(nodes, axes, strict=True):
        hats = np.array([np.interp(fine, coarse, row) for row in np.eye(coarse.size)])
        total = np.tensordot(total, hats, (0, 0))  # Each axis in turn goes last.
    return total


@lru_cache(maxsize=8)  # On a small grid the sum takes longer than a fit, and many fits share it.
def _aliases_of_table(
    pixel: tuple[float, ...], nodes: tuple[tuple[float, ...], ...], k: bytes, power: bytes
) -> Array:
    table = TabulatedSpectrum(np.frombuffer(k), np.frombuffer(power))
    return _aliases_at(pixel, [np.array(each) for each in nodes], table)


def _aliases_at(pixel: tuple[float, ...], nodes: list[Array], spectrum: ArrayFunction) -> Array:
    total, axes = np.zeros([k.size for k in nodes]), range(len(pixel))
    # In a cube of cubic cells, the orders with their axes swapped give the same term transposed.
    alike = all(np.array_equal(k, nodes[0]) for k in nodes) and len(set(pixel)) == 1
    swaps = list(itertools.permutations(axes)) if alike else [tuple(axes)]
    for order in itertools.product(range(-_ALIAS_ORDER, _ALIAS_ORDER + 1), repeat=len(pixel)):
        swapped = {tuple(order[axis] for axis in swap): swap for swap in swaps}
        if any(order) and order == min(swapped):
            shifted = [k + 2 * np.pi * n / d for k, n, d in zip(nodes, order, pixel, strict=True)]
            length = np.sqrt(reduce(np.add.outer, [k**2 for k in shifted]))
            term = spectrum(length) * _window_squared(pixel, shifted)
            total += sum(term.transpose(swap) for swap in swapped.values())
    return total
