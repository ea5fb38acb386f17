"""Round Gaussian lenses, whose shear is known in closed form."""

import numpy as np


def flat_lens(x, y, width):
    """kappa and (g1, g2) at offsets x, y from the lens."""
    half_square = np.maximum((x**2 + y**2) / (2 * width**2), 1e-12)
    kappa = np.exp(-half_square)
    # Tangential shear is the mean convergence inside a circle less that on it.
    tangential = -np.expm1(-half_square) / half_square - kappa
    angle = 2 * np.arctan2(y, x)
    return kappa, -tangential * np.stack([np.cos(angle), np.sin(angle)])


def sky_lens(ra, dec, centre, width):
    """kappa, with a mean of zero, and the shear against local east and north. All in radians."""

    def frame(ra, dec):
        east = np.stack([-np.sin(ra), np.cos(ra), 0 * ra], axis=-1)
        out = np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)
        return out, east, np.cross(out, east)

    lens = frame(*np.array(centre, float))[0]
    out, east, north = frame(ra, dec)
    mu = np.clip(out @ lens, -1 + 1e-9, 1 - 1e-9)
    kappa = np.exp((mu - 1) / width**2)
    mean = width**2 / 2 * -np.expm1(-2 / width**2)
    # For a potential psi(mu): kappa = ((1 - mu^2) psi')' / 2, and the radial shear follows.
    enclosed = width**2 * (1 - kappa) - mean * (1 - mu)
    tangential = 2 * mu * enclosed / (1 - mu**2) - (kappa - mean)
    angle = 2 * np.arctan2(north @ lens, east @ lens)
    return kappa - mean, -tangential * np.stack([np.cos(angle), np.sin(angle)])
