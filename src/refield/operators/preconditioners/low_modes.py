"""A preconditioner for steep spectra on a grid: exact on the strongest modes."""

from functools import partial

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from refield.spaces.grid import Grid
from refield.support.arrays import Array, ArrayFunction

MOST_MODES = 700


def low_mode_preconditioner(grid: Grid, gain: Array, weights: Array) -> ArrayFunction:
    """An approximate inverse of 1 + g Y' W Y g that needs no transform.

    The block of up to `MOST_MODES` strong degrees of freedom is read off one FFT of W and factored.
    It is set up in milliseconds, which suits weights that change with every step of a fit.
    """
    uniform = partial(np.multiply, 1 / (1 + gain**2 * weights.mean()))
    strength = np.where(grid.wavenumbers < grid.nyquist * (1 - 1e-9), gain**2, 0.0).ravel()
    count = min(MOST_MODES // 2, strength.size - 1)
    # A cut on the value keeps the conjugate pairs of the first column together.
    cut = max(np.partition(strength, -count - 1)[-count - 1], 1 / weights.max())
    chosen = np.flatnonzero(strength > cut * (1 + 1e-6))
    if not chosen.size:
        return uniform

    # The Hartley basis, cos + sin, is real: it has one function for k and one for -k.
    stored = np.array(np.unravel_index(chosen, grid.mode_shape))
    signed = np.concatenate([stored, -stored], axis=1) % np.array(grid.shape)[:, None]
    flat, slot = np.unique(np.ravel_multi_index(tuple(signed), grid.shape), return_inverse=True)
    plus, minus = slot.reshape(2, -1)
    k = np.unravel_index(flat, grid.shape)
    half = grid.gain_of(weights) / grid.pixel_count
    mirrored = np.conj(half[np.ix_(*(-np.arange(n) % n for n in grid.shape[:-1]))])
    full = np.concatenate([half, mirrored[..., (grid.shape[-1] - 1) // 2 : 0 : -1]], axis=-1)
    block = _at_pairs(full.real, k, -1)
    block -= _at_pairs(full.imag, k, +1)
    scale = np.empty(flat.size)
    scale[plus] = scale[minus] = gain.ravel()[chosen]
    block *= np.outer(scale, scale)
    block[np.diag_indices_from(block)] += 1
    try:
        factor = cho_factor(block.T, overwrite_a=True, check_finite=False)
    except LinAlgError:  # Weights that span the whole range of a double.
        return uniform
    root = np.sqrt(np.asarray(grid.mode_counts).ravel()[chosen])

    def apply(residual: Array) -> Array:
        modes = residual.ravel()[chosen] / root
        hartley = np.empty(flat.size)
        hartley[plus], hartley[minus] = modes.real - modes.imag, modes.real + modes.imag
        solved = cho_solve(factor, hartley, check_finite=False)
        result = uniform(residual)
        result.ravel()[chosen] = root * ((1 - 1j) * solved[plus] + (1 + 1j) * solved[minus]) / 2
        return result

    return apply


def _at_pairs(table: Array, k: tuple[Array, ...], sign: int) -> Array:
    """A periodic table at k_i + sign k_j, for all pairs of these wave vectors."""
    # In a copy of the part that they reach, one flat index replaces one for each axis.
    signed = [(i + n // 2) % n - n // 2 for i, n in zip(k, table.shape, strict=True)]
    reach = [2 * int(np.abs(i).max()) for i in signed]
    part = table[
        np.ix_(*(np.arange(-r, r + 1) % n for r, n in zip(reach, table.shape, strict=True)))
    ]
    steps = np.cumprod([1, *part.shape[:0:-1]])[::-1]
    offsets = steps @ np.array(signed)
    return part.take(np.add.outer(offsets + part.size // 2, sign * offsets))
