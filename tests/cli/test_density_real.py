import healpy
import numpy as np
import pytest

from command_line import refield
from refield import Grid
from refield.io import read_result
from refield.operators import count_in_cells
from refield.validation import correlation, rms_error

CLUSTERS = {
    "Virgo": (284, 74, 1100),
    "Coma": (58, 88, 6900),
    "Perseus": (150, -13, 5400),
    "Centaurus": (302, 22, 3400),
}


@pytest.fixture
def options(real_data, tmp_path):
    spectrum = real_data / "2mrs" / "CosmicEmu_spectrum_Planck18.dat"
    output = ("--out", tmp_path / "density.fits", "--overwrite", "--no-plot")
    return ("--spectrum", spectrum, "--little-h", 0.6736, "--seed", 1, *output)


def test_2mrs_shows_its_clusters_and_no_radial_trend(real_data, options, tmp_path):
    longitude, latitude = healpy.pix2ang(64, np.arange(12 * 64**2), lonlat=True)
    mask = np.abs(latitude) > np.where(np.abs(longitude - 180) > 150, 8, 5)
    healpy.write_map(tmp_path / "mask.fits", mask, coord="G", dtype="f4")
    catalogue = real_data / "2mrs" / "2MRS_group_member_catalog.dat"
    survey = ("--mask", tmp_path / "mask.fits", "--box", 224, "--grid", 32)
    outcome = refield("density", catalogue, *survey, "--samples", 20, *options)
    assert not outcome.err
    result = read_result(tmp_path / "density.fits")
    mean = result["MEAN"]
    points = np.stack(np.meshgrid(*[np.arange(32)] * 3, indexing="ij")[::-1], axis=-1)
    points = result.geometry.wcs.wcs_pix2world(points.reshape(-1, 3), 0)
    for name, (longitude, latitude, cz) in CLUSTERS.items():
        centre = healpy.ang2vec(longitude, latitude, lonlat=True) * cz / 100
        peak = mean.ravel()[np.linalg.norm(points - centre, axis=1) < 8].max()
        print(name, peak, np.mean(mean >= peak))
        assert peak > np.quantile(mean, 0.98), name
    shells = (np.linalg.norm(points, axis=1) // 28).astype(int)
    averages = (np.bincount(shells, mean.ravel()) / np.bincount(shells))[:6]
    print(averages)
    assert np.abs(averages).max() < 0.15


@pytest.mark.parametrize("share", [0.1, 0.02])
def test_subsamples_of_a_gadget_snapshot(share, real_data, options, tmp_path, rng):
    path = real_data / "disperse_gadget32" / "simu_32_id.gad"
    positions = np.fromfile(path, "<f4", 98_304, offset=268).reshape(-1, 3).astype(float) / 1000
    counts = count_in_cells(positions, Grid((16,) * 3, 50.0))
    truth = counts / counts.mean() - 1
    np.savetxt(tmp_path / "some.txt", positions[rng.random(len(positions)) < share], header="x y z")
    errors = {}
    for method in ("inverse-weighting", "gapmap", "wiener", "lognormal"):
        flags = ("--box", 50, "--grid", 16, "--periodic", "--method", method)
        refield("density", tmp_path / "some.txt", *flags, *options)
        delta = read_result(tmp_path / "density.fits")["DELTA"]
        errors[method] = rms_error(delta, truth)
        print(share, method, f"{correlation(delta, truth):.3f} {errors[method]:.2f}")
    assert min(errors, key=errors.get) == "lognormal"
    assert correlation(delta, truth) > 0.8
