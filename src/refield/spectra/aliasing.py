"""The power that averaging over pixels folds down from the sky that they do not resolve.

A wave k + G, with G a vector of the pixels' reciprocal lattice, looks like the wave k, damped by
the window of a pixel at k + G. That window vanishes at k = 0, so the aliased power rises as k^2:
it is far from white. An aliased wave also has another direction than k, which turns E into B.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np

from refield.spaces.fields import (
    matrix_diagonal,
    mean_over_turns,
    turn_matrices,
    without_negative_power,
)
from refield.spaces.grid import Grid
from refield.support.arrays import Array, ArrayFunction

#: The orders of G along an axis, each with the range of orders that it stands for.
_ORDERS = {n: (n, n) for n in range(1, 7)}
_ORDERS |= {8: (7, 9), 12: (10, 15), 21: (16, 31), 50: (32, 99), 200: (100, 10_000)}
# Far from the axes the window is negligible.
_OFF_AXIS = 3
# The nodes along a grid's axis and in l, the directions of a wave in each cell, and the steps of
# the matching. More of each are slower and more accurate.
_GRID_NODES = 24
_MULTIPOLE_NODES = 24
_DIRECTIONS = 4
_MATCHING_STEPS = 20
# At least this share of the Brillouin zone counts as outside the modes.
_LEAST_CORNERS = 0.25
# The first of these shares of the white noise is taken that leaves the covariance this margin,
# counting on this share of the signal.
_WHITE_SHARES, _WHITE_MARGIN, _SURE_SIGNAL = 0.88 ** np.arange(16), 0.1, 0.25


@cache
def _reciprocal_orders(ndim: int) -> tuple[Array, Array]:
    """The whole-number coordinates of each G, that of 0 first, and their weights."""
    weights = {0: 1.0}
    for order, (low, high) in _ORDERS.items():
        weights[order] = weights[-order] = float(np.sum((order / np.arange(low, high + 1)) ** 2))
    orders = [
        each
        for each in itertools.product(weights, repeat=ndim)
        if ndim == 1 or sorted(map(abs, each))[-2] <= (_OFF_AXIS if ndim == 2 else 1)
    ]
    return np.array(orders), np.array([np.prod([weights[n] for n in each]) for each in orders])


def _turned(matrix: Array, spins: Sequence[int], cos: Array, sin: Array) -> Array:
    if not any(spins):
        return matrix
    turn = np.tensordot(turn_matrices(spins), np.broadcast_arrays(1.0, cos, sin), (0, 0))
    return np.einsum("ik...,jk...->ij...", np.einsum("il...,lk...->ik...", turn, matrix), turn)


def aliased_on_grid(grid: Grid, spins: Sequence[int], sky: ArrayFunction) -> Array:
    """The aliased power [component, component, mode] of fields whose matrix at k is `sky`."""
    # Along the grid's own axes it varies slowly, so it is summed on few nodes and interpolated.
    half = np.linspace(0, 1, _GRID_NODES) ** 1.5
    axes = [k.ravel() for k in grid.wavevectors]
    nodes = [
        np.unique([-k, k]) if k.size < 2 * _GRID_NODES else np.unique([-half, half]) * np.pi / step
        for k, step in zip(axes, grid.pixel, strict=True)
    ]
    total: Array = np.zeros(())
    orders, weights = _reciprocal_orders(grid.ndim)
    for order, weight in zip(orders[1:], weights[1:], strict=True):
        cycles = [k * d / (2 * np.pi) + n for k, d, n in zip(nodes, grid.pixel, order, strict=True)]
        waves = np.meshgrid(
            *(2 * np.pi * c / d for c, d in zip(cycles, grid.pixel, strict=True)), indexing="ij"
        )
        window = reduce(np.multiply.outer, [np.sinc(c) ** 2 for c in cycles])
        power = sky(np.sqrt(sum(k**2 for k in waves))) * (weight * window)
        angle = 2 * np.arctan2(waves[0], waves[-1])
        total = total + _turned(power, spins, np.cos(angle), np.sin(angle))

    def interpolated(axes: list[Array]) -> Array:
        values = total
        for coarse, fine in zip(nodes, axes, strict=True):
            at, wanted = coarse * np.abs(coarse), fine * np.abs(fine)
            hats = np.array([np.interp(wanted, at, row) for row in np.eye(coarse.size)])
            values = np.tensordot(values, hats, (2, 0))  # Each axis in turn goes last.
        return values

    power = interpolated(axes)
    if not any(spins):
        return power
    if grid.pixel_shape[1] % 2 == 0:
        # In the Nyquist column, the grid's own E and B are those of a positive ky.
        power[..., -1:] = interpolated([np.abs(axes[0]), axes[1][-1:]])
    cos, sin = grid.rotation
    return _turned(power, spins, cos, -sin)


@dataclass(frozen=True)
class AliasedSky:
    """Matrices among the components."""

    #: The power of white noise in the pixels, and for each l what to add to the sky's own modes.
    white: Array
    power: Array
    #: How that power varies with the direction of a wave and the shape of a pixel: the variance of
    #: each element, plus the covariance of the two auto spectra.
    unevenness: Array


def mean_squared_window(cells: Array, k: Array) -> Array:
    """The squared window of pixels with these sides, averaged over the directions of a wave."""
    angle = np.pi * (np.arange(2 * _DIRECTIONS) + 0.5) / (2 * _DIRECTIONS)
    along = cells @ np.array([np.cos(angle), np.sin(angle)]) / (2 * np.pi)
    nodes = np.linspace(0, k.max(), 4 * _MULTIPOLE_NODES)
    window = np.prod(np.sinc(np.multiply.outer(nodes, along)) ** 2, axis=2).mean(axis=(1, 2))
    return np.interp(k**2, nodes**2, window)


class CellLattices:
    """Aliasing on the sphere, where each pixel and its neighbours are nearly a flat lattice.

    Parameters
    ----------
    cells
        The two sides of each of a sample of pixels.
    lmax
        The model's modes end here. It samples them at the pixels' centres, which aliases them too.
    exact
        Whether it averages them over each pixel's own shape instead.
    """

    def __init__(self, cells: Array, lmax: int, *, exact: bool = False) -> None:
        self._lmax = lmax
        self._area = float(np.abs(np.linalg.det(cells)).mean())
        unit = self._area**-0.5
        self._nodes = (lmax + 0.5) * np.linspace(0, 1, _MULTIPOLE_NODES) ** 1.25
        fine = np.linspace(0, 12 * unit, 145)
        self._far = np.append(fine, np.geomspace(12.3 * unit, 2000 * unit, 48))
        # Each cell sees evenly spaced directions, and the golden ratio deals out those between.
        offset = np.arange(len(cells)) * (np.sqrt(5) - 1) / 2 % 1
        angle = np.pi * np.add.outer(offset, np.arange(_DIRECTIONS)).ravel() / _DIRECTIONS
        cells = np.repeat(cells, _DIRECTIONS, axis=0)
        heading = np.column_stack([np.cos(angle), np.sin(angle)])
        cycles = np.einsum("csx,cx,l->cls", cells, heading, self._nodes / (2 * np.pi))
        self._window = np.prod(np.sinc(cycles) ** 2, axis=2).mean(axis=0)
        # As complex numbers, relative to the direction of k.
        reciprocal = 2 * np.pi * np.einsum("cxs,x->cs", np.linalg.inv(cells), [1, 1j])
        reciprocal *= np.exp(-1j * angle)[:, None]
        orders, weights = _reciprocal_orders(2)
        self._shortest = np.abs(reciprocal @ orders[1:].T).min()
        steps, which = np.unique(orders, return_inverse=True)
        sides = np.sinc(cycles[..., None] + steps) ** 2
        near = np.abs(orders).max(axis=1) <= 2
        waves = (reciprocal @ orders.T, which.reshape(orders.shape), weights, near)
        self._missing, sampling = _compiled_kernels()(
            *waves, sides, self._nodes, self._window, self._far, exact
        )
        self._sampling = sampling.mean(axis=1, keepdims=True)

    def aliased(self, spins: Sequence[int], sky: ArrayFunction, white: Array) -> AliasedSky:
        """For fields whose matrix at l is `sky`. The rest has the variance of this white power."""
        # Averages about each node, since a table may end anywhere between them.
        steps = np.arange(self._far.size)[:, None] + np.linspace(-0.45, 0.45, 10)
        far = sky(np.interp(steps, np.arange(self._far.size), self._far).clip(2.5) - 0.5)
        each_cell = _folded(self._missing, far.mean(axis=-1), spins)
        missing = each_cell.mean(axis=2)
        # The white noise alone fills the corners of the Brillouin zone, which the modes leave out.
        # So it is raised towards the right variance of a pixel, and the modes make up for that.
        inside = self._variance(self._matched(np.ones((1, 1, self._nodes.size)), [0]), [0]).item()
        lost = self._variance(self._matched(white[..., None] - missing, spins), spins)
        raised = (white + lost / max(1 - inside, _LEAST_CORNERS))[..., None]
        raised = without_negative_power(raised, np.sqrt(white.diagonal())[:, None])
        own = matrix_diagonal(sky(self._nodes.clip(2))) * self._window * _SURE_SIGNAL
        for share in _WHITE_SHARES:
            white, power = share * raised, self._matched(missing - share * raised, spins)
            if self._stays_positive(matrix_diagonal(white), matrix_diagonal(power) + own):
                break

        change = each_cell - missing[:, :, None]
        autos = matrix_diagonal(change)
        unevenness = np.mean(change**2 + autos * autos[:, None], axis=2)
        ell = np.arange(self._lmax + 1.0)
        k = np.sqrt(np.maximum(ell * (ell + 1) - max(spins) ** 2, 0))
        return AliasedSky(white[..., 0], *(self._interpolated(x, k) for x in (power, unevenness)))

    def _matched(self, wanted: Array, spins: Sequence[int]) -> Array:
        """The power of modes that, with their own aliases, have this power on average."""
        copies, power = self._sampling[0, 0].sum(axis=1), np.zeros_like(wanted)
        for _ in range(_MATCHING_STEPS):
            power += (wanted - _folded(self._sampling, power, spins)[:, :, 0]) / copies**2
        return power

    def _stays_positive(self, white: Array, power: Array) -> bool:
        """Whether two modes that the narrowest pixels confuse leave some of the white noise."""
        partners = self._shortest - self._nodes
        twice = partners <= self._nodes[-1]
        others = np.array([np.interp(partners[twice], self._nodes, row) for row in power])
        return bool(np.all(power[:, twice] + others >= (_WHITE_MARGIN - 1) * white))

    def _variance(self, power: Array, spins: Sequence[int]) -> Array:
        """The variance that this power gives a pixel, times the pixel's area."""
        total = np.trapezoid(power, self._nodes**2) * self._area / (4 * np.pi)
        return mean_over_turns(total, spins)

    def _interpolated(self, values: Array, k: Array) -> Array:
        return np.apply_along_axis(lambda row: np.interp(k**2, self._nodes**2, row), -1, values)


def _kernels(
    shifts: Array,
    which: Array,
    weights: Array,
    near: Array,
    sides: Array,
    nodes: Array,
    mean_window: Array,
    far: Array,
    exact: bool,
) -> tuple[Array, Array]:
    """From a spectrum on nodes to each [cell, k], for each product of 1, cos and sin.

    The first result has the power that the modes miss, on the nodes `far`. The second has the
    modes' own aliases, on `nodes`. `shifts` are the cells' G, and `sides` the squared window along
    each side of a cell, at the orders that `which` picks for each G.
    """
    missing = np.zeros((6, len(shifts), nodes.size, far.size))
    sampling = np.zeros((6, len(shifts), nodes.size, nodes.size))
    squares = nodes * nodes

    def between(places: Array, value: float) -> tuple[int, float]:
        """The place below a value, and how far that lies towards the next."""
        low, high = 0, places.size - 1
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if places[middle] <= value else (low, middle)
        return low, min((value - places[low]) / (places[high] - places[low]), 1.0)

    for cell in range(len(shifts)):
        for k in range(nodes.size):
            for g in range(weights.size):
                wave = nodes[k] + shifts[cell, g]
                length, nudged = math.sqrt(wave.real**2 + wave.imag**2), wave + 1e-9
                turn = nudged * nudged / (nudged.real**2 + nudged.imag**2)
                cos, sin = turn.real, turn.imag
                products = (1.0, cos, sin, cos * cos, cos * sin, sin * sin)
                first, second = which[g, 0], which[g, 1]
                window = weights[g] * sides[cell, k, 0, first] * sides[cell, k, 1, second]
                if length <= nodes[-1] * (1 + 1e-9):
                    low, share = between(nodes, length)
                    for n in range(6 * near[g]):
                        sampling[n, cell, k, low] += products[n] * (1 - share)
                        sampling[n, cell, k, low + 1] += products[n] * share
                    # The modes hold this wave with the mean window, which is linear in k^2.
                    low, share = between(squares, length**2)
                    held = (1 - share) * mean_window[low] + share * mean_window[low + 1]
                    window = 0.0 if exact else window - held
                low, share = between(far, length)
                for n in range(6):
                    missing[n, cell, k, low] += window * products[n] * (1 - share)
                    missing[n, cell, k, low + 1] += window * products[n] * share
    return missing, sampling


@cache
def _compiled_kernels() -> Callable[..., tuple[Array, Array]]:
    from refield.support.compiled import compiled  # Flat maps need not load Numba.

    return compiled()(_kernels)


def _folded(kernels: Array, power: Array, spins: Sequence[int]) -> Array:
    """[component, component, cell, k], from the matrices `power` on the kernels' nodes."""
    turns, total = turn_matrices(spins), np.zeros(())
    for kernel, (a, b) in zip(
        kernels, itertools.combinations_with_replacement(range(3), 2), strict=True
    ):
        term = np.einsum("ik,klq,jl->ijq", turns[a], power, turns[b])
        total = total + np.tensordot(term + term.swapaxes(0, 1) * (a != b), kernel, (2, 2))
    return total
