"""The CMB patch and the imaging masks."""

import healpy as hp
import numpy as np
import pytest
from astropy.cosmology import Planck15

import refield as rf
from refield.mocks import cmb_map, lensing_field, shear_catalogue, star_mask
from refield.mocks.cmb import PLANCK_2015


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


def test_no_patch_is_cut_whose_edges_are_distorted_by_over_a_few_per_cent(rng):
    # Pixels at the top and the bottom are narrower by the cosine of half the side.
    slight, gross = (rf.Grid((4, 4), 2 * np.arccos(1 - loss)) for loss in (0.03, 0.05))
    assert cmb_map(slight, 1.0, lmax=4, rng=rng).shape == (4, 4)
    with pytest.raises(rf.InputError, match="flat patch"):
        cmb_map(gross, 1.0, lmax=4, rng=rng)


def test_the_cosmology_of_planck_2015_is_astropys_and_has_its_sigma8():
    expected = {
        "h": Planck15.h,
        "omega_matter": Planck15.Om0 + Planck15.Onu0,
        "omega_baryon": Planck15.Ob0,
        "spectral_index": Planck15.meta["n"],
        "optical_depth": Planck15.meta["tau"],
    }
    found = {name: getattr(PLANCK_2015, name) for name in expected}
    assert found == pytest.approx(expected, rel=1e-3)
    sigma8 = rf.spectra.top_hat_sigma(rf.spectra.matter_spectrum(PLANCK_2015, k_max=3))
    assert sigma8 == pytest.approx(Planck15.meta["sigma8"], abs=0.002)


def test_the_weights_of_a_shear_catalogue_are_inverse_variances(rng):
    grid = rf.Grid((4, 4), pixel=1e-3, spin=2)
    options = {"galaxies": 20_000, "centre": (30, 60), "shape_noise": 0.3, "rng": rng}
    columns = shear_catalogue(np.zeros(grid.shape), grid, **options)
    pulls = np.stack([columns["e1"], columns["e2"]]) * np.sqrt(columns["weight"]) / 0.3
    heavy = columns["weight"] > np.median(columns["weight"])
    assert [pulls[:, heavy].std(), pulls[:, ~heavy].std()] == pytest.approx([1, 1], abs=0.02)


@pytest.mark.parametrize("kind", [int, float])
def test_a_catalogue_takes_a_mask_of_ones_and_zeros(kind):
    grid, west = rf.Grid((8, 8), size=0.01, spin=2), np.indices((8, 8))[1] < 4
    options = {"galaxies": 200, "centre": (150, 0)}
    whole = shear_catalogue(np.zeros((2, 8, 8)), grid, rng=np.random.default_rng(1), **options)
    options["mask"] = west.astype(kind)
    kept = shear_catalogue(np.zeros((2, 8, 8)), grid, rng=np.random.default_rng(1), **options)
    np.testing.assert_array_equal(kept["ra"], whole["ra"][whole["ra"] < 150])
