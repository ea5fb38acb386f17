"""The samplers and the estimators without a spectrum, through the commands."""

import numpy as np
import pytest
from astropy.table import Table

from command_line import refield
from refield import Grid
from refield.estimators.density.spectrum_free import METHODS, spectrum_free_density
from refield.io import read_result
from refield.validation import correlation


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey") / "mock"
    options = ["--box", 160, "--grid", 16, "--redshift-space", "--dispersion", "150km/s"]
    refield("mock", "survey", *options, "--seed", 1, "--out", folder, "--no-plot")
    return folder


@pytest.mark.parametrize("method", METHODS)
def test_every_method_without_a_spectrum_maps_the_counts(method, survey, tmp_path):
    out = tmp_path / "density.fits"
    refield("density", survey / "counts.fits", "--method", method, "--out", out, "--no-plot")
    result = read_result(out)
    weighted = result["COUNTS"] / result.header["NBAR"] - 1
    if "alpha" in METHODS[method]:
        options = {"method": method, "alpha": result.header["ALPHA"]}
        expected = spectrum_free_density(result["COUNTS"], Grid((16,) * 3, 160), **options).delta
        np.testing.assert_allclose(result["DELTA"], expected, atol=5e-3)
        assert 0.3 < result["DELTA"].std() / weighted.std() < 1
    else:
        np.testing.assert_allclose(result["DELTA"], weighted, atol=1e-5)


def test_a_beam_is_undone(survey, tmp_path):
    options = ["--method", "richardson-lucy", "--beam", "25Mpc/h", "--iterations", 100, "--no-plot"]
    refield("density", survey / "counts.fits", *options, "--periodic", "--out", tmp_path / "d.fits")
    result = read_result(tmp_path / "d.fits")
    assert result.header["NITER"] == 100
    assert (1 + result["DELTA"].max()) * result.header["NBAR"] > result["COUNTS"].max()


def test_real_space_beats_the_wiener_filter_and_resumes(survey, tmp_path):
    shared = [survey / "catalogue.fits", "--spectrum", survey / "spectrum.txt", "--box", 160]
    shared += ["--grid", 16, "--periodic", "--no-plot", "--overwrite"]
    refield("density", *shared, "--method", "wiener", "--out", tmp_path / "wiener.fits")
    shared += ["--method", "real-space", "--burn-in", 15, "--out", tmp_path / "real.fits"]
    refield("density", *shared, "--samples", 60, "--seed", 2)
    whole, truth = read_result(tmp_path / "real.fits"), read_result(survey / "truth.fits")["TRUTH"]
    plain = read_result(tmp_path / "wiener.fits")["DELTA"]
    assert correlation(whole["DELTA"], truth) > correlation(plain, truth)
    assert len(whole.tables["GALAXIES"]["velocity"]) == whole["COUNTS"].sum()

    shared += ["--checkpoint", tmp_path / "chain.npz"]
    refield("density", *shared, "--samples", 10, "--seed", 2)
    assert "--seed 2" in refield("density", *shared, "--samples", 60, code=2).err
    refield("density", *shared, "--samples", 60, "--seed", 2)
    np.testing.assert_allclose(read_result(tmp_path / "real.fits")["STD"], whole["STD"], rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--method", "inverse-weighting", "--alpha", 1], "no use for --alpha"),
        (["--method", "maxent", "--burn-in", 1], "no use for --burn-in"),
        (["--method", "maxent", "--beam", "3arcmin"], "must be a length"),
        (["--method", "real-space"], "needs a catalogue"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, message, survey, tmp_path):
    files = ["--spectrum", survey / "spectrum.txt", "--out", tmp_path / "density.fits"]
    assert message in refield("density", survey / "counts.fits", *files, *options, code=2).err


@pytest.mark.parametrize("maps", [1, 2])
def test_gibbs_band_powers_agree_with_the_quadratic_estimate(maps, tmp_path, rng):
    files = [tmp_path / f"map{number}.npy" for number in range(maps)]
    for path in files:
        values = rng.normal(0, np.sqrt(2 + 0.25), (24, 24))
        values[:4] = np.nan
        np.save(path, values)
    # White noise of variance 1 in pixels of 1 arcmin.
    (tmp_path / "cl.txt").write_text("".join(f"{ell} 8.4616e-8\n" for ell in (1, 1e3, 1e5)))
    shared = [*files, "--spectrum", tmp_path / "cl.txt", "--spectrum-kind", "cl", "--noise", 0.5]
    shared += ["--pixel", "1arcmin", "--periodic", "--bins", "0,7000,11000", "--seed", 1]
    refield("bandpowers", *shared, "--out", tmp_path / "quadratic.ecsv", "--no-plot")
    options = ["--method", "gibbs", "--prior", "jeffreys", "--samples", 120, "--burn-in", 10]
    refield("bandpowers", *shared, *options, "--out", tmp_path / "gibbs.ecsv")
    quadratic, gibbs, chain = (
        Table.read(tmp_path / f"{name}.ecsv") for name in ("quadratic", "gibbs", "gibbs_chain")
    )
    assert len(gibbs) == 2 * maps and len(chain) == 120
    assert np.all(abs(gibbs["amplitude"] - quadratic["amplitude"]) < 0.6 * gibbs["amplitude_error"])
    np.testing.assert_allclose(gibbs["amplitude_error"], quadratic["amplitude_error"], rtol=0.35)
    np.testing.assert_allclose(gibbs["power"] / gibbs["amplitude"], 8.4616e-8)
    refused = refield(
        "bandpowers", *shared, "--prior", "flat", "--out", tmp_path / "x.ecsv", code=2
    )
    assert "no use for --prior" in refused.err
