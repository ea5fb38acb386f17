"""Checking that randoms cover what their galaxies do. Where they do not, a map has false voids."""

import numpy as np

from refield.support import ledger
from refield.support.arrays import Array
from refield.support.errors import InputError, warn

# A part of the survey is empty beyond chance if the randoms expect this many galaxies in it. Far
# fewer would do for Poisson counts; the margin is for true voids.
_EXPECTED = 50
# Such parts matter once they hold this share of the randoms.
_NOTABLE_SHARE = 0.01
# Large-scale structure moves the share of galaxies within a distance by less than this.
_LARGEST_GAP = 0.15
# Pixels on the sky are no finer than this, and are so large that they expect twice `_EXPECTED`.
_FINEST_NSIDE = 64
# The checks take no more randoms than this.
_MOST_POINTS = 200_000


def check_sky(galaxies: Array, randoms: Array, weights: Array, name: str, *, masked: bool) -> None:
    """Compare directions [object, axis]. If the survey is `masked`, the randoms may cover more."""
    import healpy

    step = 1 + len(randoms) // _MOST_POINTS
    randoms, weights = randoms[::step], weights[::step]

    def counts(nside: int) -> tuple[Array, Array]:
        found, drawn = (healpy.vec2pix(nside, *(x + 1e-30).T) for x in (galaxies, randoms))
        shares = np.bincount(drawn, weights, 12 * nside**2) / weights.sum()
        return np.bincount(found, minlength=shares.size), shares

    found, shares = counts(8)
    if not shares[found > 0].any():
        gap = np.degrees(np.arccos(np.clip(_middle(galaxies) @ _middle(randoms), -1, 1)))
        raise InputError(
            f"{name}: the randoms lie {gap:.0f} degrees from the galaxies, and cover none of them. "
            "Check that both are of one survey, and in one frame."
        )
    empty, nside = 0.0, 1
    while not masked and nside <= _FINEST_NSIDE:
        found, shares = counts(nside)
        if shares.max() * len(galaxies) < 2 * _EXPECTED:
            break
        bare = shares[(found == 0) & (shares * len(galaxies) >= _EXPECTED)]
        empty, nside = max(empty, bare.sum()), 2 * nside
    if empty > 2 * _NOTABLE_SHARE:
        warn(
            f"{name}: {empty:.0%} or more of the randoms lie on sky that holds no galaxy, which "
            "will be mapped as a void. Give the randoms the galaxies' cuts, or give --mask."
        )


def within_depth(galaxies: Array, randoms: Array, weights: Array, name: str) -> Array:
    """Which randoms to keep, from their distances: not those beyond a cut that the galaxies had."""
    keep = np.ones(randoms.size, bool)
    if galaxies.min() > randoms.max() or galaxies.max() < randoms.min():
        raise InputError(
            f"{name}: the randoms lie at {randoms.min():.4g} to {randoms.max():.4g} Mpc/h, and the "
            f"galaxies at {galaxies.min():.4g} to {galaxies.max():.4g}. Check their redshifts."
        )
    ends = {"nearer": randoms < galaxies.min(), "further": randoms > galaxies.max()}
    for side, beyond in ends.items():
        if _is_notable(share := weights[beyond].sum() / weights.sum(), galaxies.size):
            keep &= ~beyond
            reason = f"{side} than any galaxy"
            warning = (
                f"{name}: {share:.0%} of the randoms lie {reason}, and were left out. Give the "
                "randoms all the cuts that the galaxies had."
            )
            rows = f"{beyond.sum()} of {beyond.size}, {side}"
            ledger.passed_over(name, "rows", rows, reason, warning=warning)
    return keep


def check_depths(galaxies: Array, own: Array, randoms: Array, weights: Array, name: str) -> None:
    """Warn if distances with the weights `own` are spread otherwise than the randoms'."""
    shared = (galaxies >= randoms.min()) & (galaxies <= randoms.max()) & (own > 0)
    if not shared.any():
        return
    edges = np.linspace(randoms.min(), randoms.max() * (1 + 1e-9), 101)
    found = np.histogram(galaxies[shared], edges, weights=own[shared])[0].cumsum()
    drawn = np.histogram(randoms, edges, weights=weights)[0].cumsum()
    found, drawn = found / found[-1], drawn / drawn[-1]
    worst = np.abs(found - drawn).argmax()
    # The second term is Kolmogorov and Smirnov's, for a false alarm in a thousand.
    if abs(found - drawn)[worst] > _LARGEST_GAP + 2 * np.sqrt(1 / shared.sum() + 1 / randoms.size):
        warn(
            f"{name}: {drawn[worst]:.0%} of the randoms lie within {edges[worst + 1]:.3g} Mpc/h, "
            f"but {found[worst]:.0%} of the galaxies. The difference will be mapped as density. "
            "Check that the randoms are those of this sample, or give --selection."
        )


def check_block(galaxies: Array, randoms: Array, weights: Array, name: str) -> None:
    """Compare x, y and z [object, axis]."""
    inside = np.all((randoms >= galaxies.min(axis=0)) & (randoms <= galaxies.max(axis=0)), axis=1)
    if _is_notable(share := weights[~inside].sum() / weights.sum(), len(galaxies)):
        warn(
            f"{name}: {share:.0%} of the randoms lie beyond all the galaxies in x, y or z, where "
            "the map will show a void. Give the randoms the galaxies' cuts and unit."
        )


def _is_notable(share: float, galaxies: int) -> bool:
    return share > _NOTABLE_SHARE and share * galaxies > _EXPECTED


def _middle(points: Array) -> Array:
    mean = points.mean(axis=0)
    return mean / (np.linalg.norm(mean) or 1.0)
