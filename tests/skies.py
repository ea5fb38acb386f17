"""Dense syntheses of T, E and B, made without refield's transforms."""

import ducc0
import healpy as hp
import numpy as np
from scipy.linalg import block_diag

import refield as rf


def spectra(k):
    """A matrix [T E B, T E B, k] whose TE changes its sign."""
    k = np.asarray(k, float)
    tt, ee, bb = (level / (1 + k / 3) ** slope for level, slope in ((9, 2), (1, 1), (0.1, 0.5)))
    te, zero = 0.7 * np.cos(k / 2) * np.sqrt(tt * ee), 0 * k
    return np.array([[tt, te, zero], [te, ee, zero], [zero, zero, bb]])


NAMED = {
    name: (lambda k, at=at: spectra(k)[at])
    for name, at in {"TT": (0, 0), "EE": (1, 1), "BB": (2, 2), "TE": (0, 1)}.items()
}


class DenseSky:
    """`synthesis[c]` takes unit real modes of component c, at `k`, to the maps of I, Q and U."""

    def __init__(self, space):
        self.pixels = space.pixel_count
        build = _plane_waves if isinstance(space, rf.Grid) else _harmonics
        self.k, self.synthesis = build(space)

    def covariance(self, matrix):
        """Among I, Q and U, for a matrix at `k`."""
        return np.einsum("fpm,fgm,gqm->pq", self.synthesis, matrix, self.synthesis, optimize=True)

    def of_maps(self, matrix):
        """Between I, Q, U, E, B and I, Q, U, for a matrix at `k`; and among the first."""
        scalar = self.synthesis[0, : self.pixels] * (np.abs(self.synthesis[1]).sum(axis=0) > 0)
        scalar = scalar * (self.k > 0)
        potentials = np.array([[0 * scalar] * 2, [scalar, 0 * scalar], [0 * scalar, scalar]])
        rows = np.concatenate([self.synthesis, potentials.reshape(3, -1, self.k.size)], axis=1)
        return tuple(
            np.einsum("fpm,fgm,gqm->pq", rows, matrix, other, optimize=True)
            for other in (self.synthesis, rows)
        )


def _plane_waves(grid):
    """Of an odd grid, which has no Nyquist modes."""
    (ny, nx), (y, x) = grid.pixel_shape, np.indices(grid.pixel_shape).reshape(2, -1)
    waves = [(j, i) for j in range(-(ny // 2), ny // 2 + 1) for i in range(nx // 2 + 1)]
    ks, columns = [], []
    for j, i in (wave for wave in waves if wave[1] or wave[0] >= 0):
        ky, kx = 2 * np.pi * np.array([j, i]) / grid.size
        phase, angle = 2 * np.pi * (j * y / ny + i * x / nx), 2 * np.arctan2(ky, kx)
        turn = block_diag(1, [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        for wave in (
            np.sqrt(2) * np.array([np.cos(phase), np.sin(phase)]) if i or j else [1 + 0 * x]
        ):
            ks.append(np.hypot(ky, kx))
            columns.append(np.kron(turn.T, wave) / np.sqrt(np.prod(grid.size)))
    return np.array(ks), np.moveaxis(columns, 0, -1)


def _harmonics(sphere):
    ell, m = hp.Alm.getlm(sphere.lmax)
    ks, columns = [], []
    for n in range(ell.size):
        for value in [1] if m[n] == 0 else np.array([1, 1j]) / np.sqrt(2):
            alm = np.zeros((3, 3, ell.size), complex)
            alm[range(3), range(3), n] = value * np.array([1, ell[n] > 1, ell[n] > 1])
            ks.append(ell[n])
            columns.append([synthesise(sphere, each).ravel() for each in alm])
    return np.array(ks, float), np.moveaxis(columns, 0, -1)


def synthesise(sphere, alm):
    """I, Q, U of healpy's a_lm; on CAR along the map's axes, with x to the east and y north."""
    lmax = hp.Alm.getlmax(alm.shape[1])
    if isinstance(sphere, rf.Sphere):
        return hp.alm2map(alm, sphere.nside, lmax=lmax)
    y, x = np.indices(sphere.pixel_shape).reshape(2, -1)
    places = np.column_stack([np.pi / 2 - sphere.latitude - y * sphere.step[0], x * sphere.step[1]])
    options = {"lmax": lmax, "loc": places, "epsilon": 1e-11}
    maps = [
        ducc0.sht.synthesis_general(alm=part, spin=spin, **options)
        for part, spin in ((alm[:1], 0), (alm[1:], 2))
    ]
    return np.concatenate([maps[0], -maps[1]]).reshape(3, *sphere.pixel_shape)


def projected_inverse(covariance, templates):
    """C^-1 for templates of infinite variance."""
    inverse = np.linalg.inv(covariance)
    if not len(templates):
        return inverse
    seen = inverse @ np.transpose(templates)
    return inverse - seen @ np.linalg.solve(templates @ seen, seen.T)
