"""The CMB patch and the imaging masks."""

import healpy as hp
import numpy as np
import pytest

import refield as rf
from refield.mocks.cmb import cmb_map
from refield.mocks.masks import star_mask
from refield.mocks.shear import lensing_field


@pytest.mark.parametrize("spin", [0, 2])
def test_a_patch_is_cut_from_the_same_sky(spin):
    grid, sphere = rf.Grid((20, 30), pixel=np.radians(0.5), spin=spin), rf.Sphere(128, spin=spin)
    patch, sky = (cmb_map(s, 1.0, lmax=40, rng=np.random.default_rng(3)) for s in (grid, sphere))
    y, x = np.indices((20, 30))
    expected = hp.get_interp_val(sky, (x - 14.5) / 2, (y - 9.5) / 2, lonlat=True)
    np.testing.assert_allclose(patch, -expected if spin else expected, atol=0.03 * sky.std())


def test_a_patch_of_pure_e_is_pure_e_on_the_flat_sky(rng):
    grid = rf.Grid((64, 64), np.radians(20), spin=2)
    patch = cmb_map(grid, 1.0, lmax=300, rng=rng)
    e, b = np.abs(grid.to_modes(patch * np.outer(*[np.hanning(64)] * 2))) ** 2
    assert b.sum() < 0.05 * e.sum()


def test_the_mean_shear_is_isotropic_and_unrelated_to_the_mass_sheet(rng):
    fields = [lensing_field(rf.Grid((4, 4)), 16.0, rng=rng) for _ in range(600)]
    means = [(each.kappa_e.mean(), *each.shear.mean(axis=(1, 2))) for each in fields]
    np.testing.assert_allclose(np.cov(means, rowvar=False), np.diag([1, 0.5, 0.5]), atol=0.15)


def test_the_star_mask_does_not_depend_on_resolution():
    coarse, fine = (star_mask((n, n), rng=np.random.default_rng(1)) for n in (100, 300))
    assert np.mean(coarse != fine[1::3, 1::3]) < 1e-3
    assert 0.6 < fine.mean() < 0.9
