"""The shapes of HEALPix pixels, and their window: computed, so that no table is downloaded."""

from functools import lru_cache

import ducc0
import numpy as np

from refield.spaces.wigner import wigner_d
from refield.support.arrays import Array

_NODES_A_SIDE = 8
_MOST_PIXELS_A_SIDE = 16
_SEPARATION_BINS = 400
_FINEST_NSIDE = 2**29


@lru_cache(maxsize=16)
def healpix_window(nside: int, lmax: int, spin: int = 0) -> Array:
    """w_l for l = 0 ... lmax.

    w_l^2 is the mean of the Wigner function d^l_ss (P_l for spin 0) over the separations of all
    pairs of points that share a pixel.
    """
    separation, weight = _pair_separations(nside)
    squared = np.zeros(lmax + 1)
    for ell, values in wigner_d(np.cos(separation), lmax, spin, spin):
        squared[ell] = weight @ values
    window = np.sqrt(np.maximum(squared, 0))
    window.flags.writeable = False
    return window


def healpix_cells(nside: int, pixels: Array) -> Array:
    """The two sides of each pixel, as [pixel, side, south or east], in radians."""
    coarse, fine = (
        ducc0.healpix.Healpix_Base(*each) for each in ((nside, "RING"), (_FINEST_NSIDE, "NEST"))
    )
    xyf = coarse.pix2xyf(pixels)

    def angles(dx: float, dy: float) -> Array:
        # Off the centre, which may lie on a line along which the pixels' shape jumps.
        xy = (xyf[:, :2] + [0.6 + dx, 0.47 + dy]) / nside * _FINEST_NSIDE
        return fine.pix2ang(fine.xyf2pix(np.column_stack([xy.astype(np.int64), xyf[:, 2]])))

    step, centre = 0.02, angles(0, 0)
    sides = np.stack([angles(step, 0) - centre, angles(0, step) - centre], axis=1)
    sides[..., 1] = ((sides[..., 1] + np.pi) % (2 * np.pi) - np.pi) * np.sin(centre[:, :1])
    return sides / step


@lru_cache(maxsize=4)
def _pair_separations(nside: int) -> tuple[Array, Array]:
    """The distribution of angles between two points of one pixel, as nodes and weights."""
    nodes, node_weights = np.polynomial.legendre.leggauss(_NODES_A_SIDE)
    sampled = min(nside, _MOST_PIXELS_A_SIDE)
    corners = np.floor((np.arange(sampled) + 0.5) * nside / sampled)
    # HEALPix is equal-area in the coordinates of a face, so plain quadrature in them is right.
    along = ((corners[:, None] + (nodes + 1) / 2) / nside * _FINEST_NSIDE).astype(np.int64)
    # A face is its own mirror image about its diagonal, so the pixels on one side stand for both.
    rows, columns = np.triu_indices(sampled)
    x, y = np.broadcast_arrays(along[rows, :, None], along[columns, None, :])
    mirrored = np.where(rows == columns, 1, 2)
    weights = np.outer(node_weights, node_weights).ravel()
    # Each pair of nodes is taken once, and one of two different nodes counts twice.
    first, second = np.triu_indices(weights.size)
    pair_weights = weights[first] * weights[second] * np.where(first == second, 1, 2)
    base = ducc0.healpix.Healpix_Base(_FINEST_NSIDE, "NEST")

    angles, shares = [], []
    for face, copies in ((0, 8), (4, 4)):  # One polar and one equatorial face stand for all.
        pixels = base.xyf2pix(np.stack([x, y, np.full_like(x, face)], axis=-1))
        points = base.pix2vec(pixels).reshape(rows.size, -1, 3)
        # From the pixel's own centre, since the squares of unit vectors would lose small chords.
        points -= points.mean(axis=1, keepdims=True)
        products, squares = points @ points.swapaxes(1, 2), np.sum(points**2, axis=2)
        squared = squares[:, first] + squares[:, second] - 2 * products[:, first, second]
        angles.append(2 * np.arcsin(np.sqrt(np.maximum(squared, 0)) / 2).ravel())
        shares.append(np.outer(copies * mirrored, pair_weights).ravel())
    angle, share = np.concatenate(angles), np.concatenate(shares)

    bins = (angle / angle.max() * _SEPARATION_BINS).astype(int)
    total = np.bincount(bins, share)
    used = total > 0
    return np.sqrt(np.bincount(bins, share * angle**2)[used] / total[used]), total[used] / sum(
        total
    )
