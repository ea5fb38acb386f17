import healpy
import numpy as np
import pytest

from refield import InputError
from refield.estimators.density.selection import footprint, radial_selection


def test_radial_selection_allows_for_the_box_the_mask_and_a_cut(rng):
    def truth(r):
        return np.exp(-((r / 70) ** 1.5)) * (r > 20)

    half_sides = np.array([100.0, 80.0, 60.0])
    angular = 1.0 * (healpy.pix2vec(32, np.arange(12 * 32**2))[2] > 0.2)
    points = rng.uniform(-half_sides, half_sides, (400_000, 3))
    chance = truth(np.linalg.norm(points, axis=1)) * angular[healpy.vec2pix(32, *points.T)]
    points = points[rng.random(len(points)) < chance]
    selection = radial_selection(points, half_sides=half_sides, angular=angular)
    radii = np.linspace(30, 120, 10)
    ratio = selection(radii) / truth(radii)
    assert np.allclose(ratio, ratio.mean(), rtol=0.06)
    assert not selection(np.array([15.0, 150.0])).any()
    with pytest.raises(InputError, match="too few"):
        radial_selection(points[:50], half_sides=half_sides)


def test_footprint_of_randoms(rng):
    directions = rng.standard_normal((400_000, 3))
    found = footprint(directions[directions[:, 0] > 0])
    x = healpy.pix2vec(healpy.npix2nside(found.size), np.arange(found.size))[0]
    assert found.size == 12 * 16**2
    assert not found[x < -0.1].any()
    assert found[x > 0.1].mean() == pytest.approx(1, abs=0.05)
