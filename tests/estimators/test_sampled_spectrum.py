"""The spectrum that is sampled together with a lognormal density."""

import numpy as np
import pytest

import refield as rf
from command_line import refield
from references import grid_covariance
from refield.io.results import write_spectrum

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")


def test_band_powers_and_density_match_importance_sampling(rng):
    grid, spectrum = rf.Grid(6), rf.spectra.matern(amplitude=0.5, knee=2.0, index=-2)
    counts, share = np.array([9, 1, 7, 0, 8, 0]), np.array([3, 3, 3, 3, 3, 0])
    correlation = grid_covariance(grid, spectrum)[0]
    given, gaussian = np.fft.fft(correlation).real, np.fft.fft(np.log1p(correlation)).real
    band = np.array([0, 0, 1, 1, 1, 0])  # The mean goes with the lowest band.
    power = gaussian * np.exp(rng.standard_normal((1_000_000, 2)))[:, band]
    lags = np.fft.ifft(power).real
    s = np.fft.ifft(np.sqrt(power) * np.fft.fft(rng.standard_normal(power.shape))).real
    s -= lags[:, :1] / 2
    weights = np.exp(s @ counts - np.exp(s) @ share)
    of_delta = np.fft.fft(np.expm1(lags)).real
    logs = np.log([of_delta[:, n].sum(axis=1) / given[n].sum() for n in ([1], [2, 3, 4])]).T

    fit = rf.lognormal_map(counts, grid, spectrum, completeness=share, mean_count=1)
    drawn = fit.sample_posterior(1000, bands=rf.Bands([0.5, 1.5, 3.5]), rng=rng)
    found = np.log(drawn.spectrum.amplitudes).reshape(-1, 2)
    for values, moments in (
        (logs, (found.mean(axis=0), found.std(axis=0))),
        (s, (drawn.log_mean, drawn.log_std)),
    ):
        mean = np.average(values, axis=0, weights=weights)
        std = np.sqrt(np.average((values - mean) ** 2, axis=0, weights=weights))
        assert np.allclose(moments[0], mean, atol=0.12 * std)
        assert np.allclose(moments[1], std, rtol=0.1)
    assert np.average(logs[:, 1], weights=weights) > 0.5  # These data do move the spectrum.


@pytest.mark.parametrize("method", ["lognormal", "joint"])
def test_the_command_finds_a_spectrum_that_was_given_three_times_too_high(
    method, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    box, moving = ["--box", 150, "--grid", 10], ["--redshift-space"] * (method == "joint")
    refield("mock", "survey", *box, *moving, "--galaxies", 20_000, "--seed", 1, "--no-plot")
    k, power = np.loadtxt("mock/spectrum.txt").T
    write_spectrum("wrong.txt", k, 3 * power, angular=False)
    chain = ["--method", method, "--samples", 60, "--burn-in", 20, "--seed", 2]
    survey = ["mock/counts.fits", "--completeness", "mock/completeness.fits", "--periodic"]
    sampled = ["--spectrum", "wrong.txt", "--sample-spectrum", "--bins", "0.04,0.12,0.2"]
    assert "Spectrum: 2 bands" in refield("density", *survey, *chain, *sampled).out
    table = rf.io.read_result("density.fits")["SPECTRUM"]
    assert np.all(np.abs(table["amplitude"] - 1 / 3) < 3 * table["amplitude_error"])
    assert np.all(table["amplitude_error"] < 0.12)
    drawn = rf.plots.plot_band_powers("density.fits").axes[0].containers[0].lines[0]
    assert np.allclose(drawn.get_ydata(), table["power"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_spectrum": True}, "needs a chain"),
        ({"samples": 4, "bins": 3}, "those of --sample-spectrum"),
        ({"samples": 4, "sample_spectrum": True, "bins": "1e-5,1e-4,0.1"}, "no mode from"),
    ],
)
def test_options_that_cannot_be_met_are_refused(options, message, rng):
    observation, _ = rf.scenarios.draw("galaxies", grid=6, rng=rng)
    with pytest.raises(rf.InputError, match=message):
        rf.methods.run("lognormal", observation, **options)
