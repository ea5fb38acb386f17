"""Twins of an observation, the null tests among them, and the mock ``like``."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import kstest

import refield as rf
from command_line import refield
from references import grid_covariance
from refield.estimators.bandpowers.workspace import Workspace
from refield.model.posterior import Posterior
from refield.studies import self_check
from refield.validation.null_tests import Statistic, null_tables, worst

pytestmark = pytest.mark.filterwarnings("ignore::refield.RefieldWarning")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def p_values(fit):
    return dict(zip(fit["NULL_TESTS"]["test"], fit["NULL_TESTS"]["p_value"], strict=True))


def overall(values):
    own = [Statistic(f"test {n % 3}", "", x) for n, x in enumerate(values[0])]
    return null_tables(own, values[1:])["NULL_TESTS"]["p_value"][-1]


def test_p_values_allow_for_many_correlated_tests_and_go_on_beyond_the_twins(rng):
    mixing = rng.standard_normal((30, 30))
    found = np.array([overall(rng.standard_normal((20, 30)) @ mixing) for _ in range(2000)])
    assert [np.mean(found <= x) for x in (0.1, 0.5)] == pytest.approx([0.1, 0.5], abs=0.03)
    assert 0.003 < np.mean(found < 0.01) < 0.017
    assert overall(rng.standard_normal((20, 30)) + 12 * np.eye(20, 30) * np.eye(20, 1)) < 1e-4


def test_the_worst_of_gaussian_residuals_is_a_unit_gaussian(rng):
    found = [worst("", rng.standard_normal(3000), str)[0].value for _ in range(500)]
    assert kstest(found, "norm").pvalue > 0.01


def test_twins_of_a_map_have_the_covariance_of_the_model(rng):
    grid, spectrum = rf.Grid(6), rf.spectra.matern(amplitude=3.0, knee=1.0, index=-2)
    noise, mask = np.linspace(0.3, 1, 6), np.arange(6) != 2
    sky = rf.observations.SkyMap(np.ones(6), grid, spectrum, noise, mask, periodic=True)
    with sky.sharing() as share:
        sky = share(sky)
        draws = [sky.simulate(rng=rng) for _ in range(3000)]
    assert np.isnan(draws[0][0].data[2]) and np.array_equal(draws[0][0].mask, mask)
    both = np.cov([[*twin.data[mask], *truth["field"]] for twin, truth in draws], rowvar=False)
    seen = np.vstack([np.eye(6)[mask], np.eye(6)])
    expected = seen @ grid_covariance(grid, spectrum) @ seen.T
    assert np.allclose(both, expected + np.diag([*noise[mask] ** 2, *[0] * 6]), atol=0.17)


CASES = {
    "map": ("gaussian", {"grid": 20, "uneven": 3, "periodic": False}, "wiener", {"samples": 40}),
    "stokes": ("stokes", {"grid": 10, "noise": 100}, "wiener", {"samples": 40}),
    "bands": ("gaussian", {"grid": 16}, "band-powers", {"bins": 3, "iterate": False}),
    "shear": ("shear-catalogue", {"grid": 16}, "wiener", {"samples": 40, "smoothing": 3.0}),
    "ks": ("shear", {"grid": 16}, "ks", {"samples": 40}),
    "galaxies": ("galaxies", {"grid": 8}, "lognormal", {"samples": 30, "burn_in": 10}),
    "flow": ("velocities", {"objects": 150}, "wiener", {}),
    "series": ("series", {}, "wiener", {}),
}


@pytest.mark.parametrize("case", CASES)
def test_data_from_the_model_pass_and_the_fit_is_the_plain_one(case, rng):
    mock, parameters, method, options = CASES[case]
    observation, truth = rf.scenarios.draw(mock, rng=rng, **parameters)
    twin, own = observation.simulate(rng=rng)
    assert type(twin) is type(observation) and not np.allclose(twin.data, observation.data)
    assert all(own[name].shape == truth[name].shape for name in own.keys() & truth.keys())

    fit = rf.validate(method, observation, twins=12, seed=1, **options)
    plain = rf.methods.run(method, observation, seed=1, **options)
    assert np.allclose(fit.estimates[0].value, plain.estimates[0].value, equal_nan=True)
    table = fit["VALIDATION"]
    tested = table["verdict"] != "no errors"
    assert tested.any() and "fail" not in table["verdict"]
    assert np.all(np.abs(table["pull_rms"] - 1)[tested] < 0.06 + 3 * table["pull_rms_se"][tested])
    assert p_values(fit)["all"] > 0.01 and "nothing shows" in fit.notes[-1]


def test_twins_of_the_joint_sampler_are_in_redshift_space(rng):
    observation, _ = rf.scenarios.draw("redshifts", grid=10, box=100, density=0.2, rng=rng)
    flow = rf.FlowModel(growth_rate=0.0, dispersion=1500.0)

    def smoothness(**model):
        counts = observation.simulate(rng=np.random.default_rng(1), **model)[0].data
        return np.std(np.diff(counts, axis=0)) / np.std(np.diff(counts, axis=1))

    assert smoothness(flow=flow, line_of_sight="z") < 0.6 * smoothness()
    fit = rf.methods.run("joint", observation, samples=4, burn_in=2, chains=1, seed=1)
    assert fit.model["flow"].growth_rate == observation.growth_rate


def with_gradient(galaxies, rng):
    kept = np.linspace(1, 0.6, galaxies.data.shape[-1])
    return replace(galaxies, data=rng.binomial(galaxies.data.astype(int), kept))


def with_wrong_distance(flow, rng):
    return replace(flow, data=flow.data + 9 * flow.noise * (np.arange(flow.data.size) == 41))


def with_b_modes(shear, rng):
    return replace(shear, data=shear.data + np.stack([shear.data[1], -shear.data[0]]) / 2)


FAULTS = {
    "level": ("gaussian", {"grid": 32}, lambda x, _: replace(x, noise=0.7 * x.noise)),
    "scale": (
        "gaussian",
        {"grid": 96, "beam": 3, "noise": 0.05},
        lambda x, _: replace(x, beam=0.8 * x.beam),
    ),
    "b_modes": ("shear", {"grid": 32, "noise": 0.003}, with_b_modes),
    "gradient": ("galaxies", {"grid": 12, "box": 1000, "density": 1e-4}, with_gradient),
    "worst_row": ("velocities", {"objects": 200}, with_wrong_distance),
    "psf": ("photons", {"grid": 32, "sources": 6}, lambda x, _: replace(x, psf=0.7 * x.psf)),
}


@pytest.mark.parametrize("test", FAULTS)
def test_a_wrong_model_is_caught_by_the_test_that_suits_it(test):
    (mock, parameters, spoil), rng = FAULTS[test], np.random.default_rng([0, 7])
    observation = spoil(rf.scenarios.draw(mock, rng=rng, **parameters)[0], rng)
    method, options = ("d3po", {"probes": 0, "twins": 8}) if test == "psf" else ("wiener", {})
    with pytest.warns(rf.RefieldWarning, match="does not fit these data"):
        fit = rf.validate(method, observation, seed=1, **options)
    assert max(p_values(fit)[test], p_values(fit)["all"]) < 0.01
    assert test in fit.notes[-1] and (test != "worst_row" or "object 42," in fit.notes[-1])
    assert test != "level" or fit["NULL_TESTS"]["ratio"][0] == pytest.approx(1 / 0.7, rel=0.15)


def test_errors_that_are_too_small_fail_though_the_model_fits(rng):
    def overconfident(sky):
        return rf.Estimate(sky.data, sky.noise / 2)

    fit = rf.validate(overconfident, rf.scenarios.draw("gaussian", grid=16, rng=rng)[0], seed=1)
    assert fit["VALIDATION"]["pull_rms"] == pytest.approx([2], abs=0.1)
    assert "errors are wrong" in fit.notes[-2] and "nothing shows" in fit.notes[-1]


@pytest.mark.parametrize(
    ("method", "owner", "costly"),
    [("wiener", Posterior, "error_map"), ("band-powers", Workspace, "__init__")],
)
def test_twins_reuse_what_was_prepared(method, owner, costly, monkeypatch, rng):
    calls, original = [], getattr(owner, costly)
    monkeypatch.setattr(owner, costly, lambda *a, **k: calls.append(1) or original(*a, **k))
    observation, _ = rf.scenarios.draw("gaussian", grid=12, rng=rng)
    fit = rf.validate(method, observation, twins=4, samples=8, seed=1)
    assert len(calls) == 1
    rf.methods.run(method, fit.observation, samples=8)
    assert len(calls) == 2


@pytest.fixture
def command():
    return refield("mock", "gaussian", "--shape", "16,16", "--seed", 1, "--no-plot").next_command


def test_an_interrupted_command_resumes_to_the_same_result(command, monkeypatch, tmp_path):
    line, twin, calls = [*command, "--samples", 8, "--validate", 6], self_check._twin, []

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return twin(*arguments)

    monkeypatch.setattr(self_check, "_twin", interrupted)
    refield(*line, code=130)
    seed = json.loads((tmp_path / ".wiener_twins.json").read_text())["seed"]
    assert "3 are taken from the interrupted run" in refield(*line).out
    assert len(calls) == 7 and not list(tmp_path.glob(".*"))
    assert (tmp_path / "wiener_validation.png").exists()
    refield(*line, "--seed", seed, "--out", "whole.fits", "--no-plot")
    resumed, whole = map(rf.io.read_result, ("wiener.fits", "whole.fits"))
    for table, column in (("NULL_TESTS", "value"), ("VALIDATION", "pull_rms")):
        assert np.array_equal(resumed[table][column], whole[table][column])
    assert len(rf.plots.plot_validation("whole.fits").axes) == 2

    calls.clear()
    refield(*line, "--overwrite", code=130)
    assert "other data, options or seed" in refield(*line, "--overwrite", "--beam", 1).err


def test_band_powers_keep_their_validation_in_files_beside_them(command):
    refield("bandpowers", *command[1:], "--bins", 2, "--validate", 4, "--seed", 1, "--no-plot")
    assert rf.io.read_result("bandpowers_null_tests.ecsv")["test"][-1] == "all"
    assert len(rf.plots.plot_validation("bandpowers.ecsv").axes) == 2
    assert "--validate 2" in refield(*command, "--validate", 2, code=2).err
    forecast = ["--method", "forecast", "--validate", 4, "--out", "forecast.ecsv"]
    assert "nothing to validate" in refield("bandpowers", *command[1:], *forecast, code=2).err


def test_a_sweep_on_twins_shows_what_wrong_noise_does(command):
    mock = {"name": "like", "command": " ".join(map(str, command))}
    wiener, beliefs = {"name": "wiener", "samples": 40}, {"noise_factor": [1, 0.5]}
    found = rf.calibrate(mock=mock, assume=beliefs, estimators=wiener, realisations=10)
    assert list(found.verdicts["verdict"]) == ["pass", "fail"]


@pytest.mark.parametrize(
    ("mock", "message"),
    [
        ({"command": "wiener mock/data.fits --samples 3"}, "belong under 'estimators'"),
        ({"command": "weiner mock/data.fits"}, "no command"),
        ({"command": "wiener mock/data.fits --noise"}, "needs a value"),
        ({"command": "wiener mock/data.fits --noise 1 --pixel 1"}, "Give it with --spectrum"),
        ({"shift": 0.03}, "have no 'shift'"),
        ({"redshift_space": True}, "have no 'flow'"),
    ],
)
def test_a_mock_that_cannot_be_like_the_data_is_refused(mock, message, command):
    mock = {"name": "like", "command": " ".join(map(str, command))} | mock
    with pytest.raises(rf.InputError, match=message):
        rf.sweep(mock=mock, estimators="wiener", realisations=2)


def test_twins_of_shear_have_the_b_modes_of_its_spectrum(rng):
    sky, _ = rf.scenarios.draw("shear", grid=24, b_share=0.5, rng=rng)
    truth = sky.simulate(rng=rng)[1]
    assert truth["kappa_b"].var() / truth["kappa"].var() == pytest.approx(0.5, abs=0.2)


def test_an_estimate_without_a_truth_is_refused_in_words(rng):
    sky, _ = rf.scenarios.draw("gaussian", grid=8, rng=rng)
    with pytest.raises(rf.InputError, match="no truth for signal"):
        rf.validate(lambda sky: rf.Estimate(np.nan_to_num(sky.data), 1.0, "signal"), sky)


def test_one_realisation_cannot_show_that_errors_are_wrong():
    case = {"mock": {"name": "gaussian", "grid": 8}, "estimators": {"name": "wiener", "samples": 9}}
    assert rf.calibrate(**case, realisations=1).verdict == "inconclusive"
