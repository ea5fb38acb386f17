"""The verdicts, on numbers of known distribution and on estimators."""

from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from refield import Estimate
from refield.methods.registry import METHODS
from refield.studies.calibration import is_plain, judge, run_cases, verdicts
from refield.studies.figures import overview
from refield.studies.measure import simulate
from refield.studies.points import expand
from refield.studies.scores import score
from refield.studies.settings import CalibrationSettings, Study
from sweeps import run_studies

SHIPPED = yaml.safe_load((Path(__file__).parents[2] / "config/calibration.yaml").read_text())
SETTINGS = CalibrationSettings.model_validate(SHIPPED["default"])


def judged(residuals, **options):
    """Each row of residuals is a realisation, and all state an error of 1."""
    truth = {"field": np.zeros(residuals.shape[1])}
    rows = pd.DataFrame([score(Estimate(each, 1.0), truth, None) for each in residuals])
    return judge(rows, SETTINGS.criteria, **options)


def test_sampling_errors_allow_for_correlated_pixels(rng):
    """Each value fills 50 pixels, so errors for independent ones would be 7 times too small."""
    trials = pd.DataFrame(judged(rng.normal(size=(15, 20)).repeat(50, axis=1)) for _ in range(60))
    for name in ("bias", "pull_mean", "pull_rms", "coverage_68", "coverage_95"):
        assert trials[f"{name}_se"].mean() == pytest.approx(trials[name].std(), rel=0.3)
    assert (trials["verdict"] == "pass").mean() > 0.9
    assert "fail" not in set(trials["verdict"])


@pytest.mark.parametrize(
    ("scale", "offset", "failed"),
    [(1.12, 0, "pull_rms"), (0.88, 0, "pull_rms"), (1, 0.2, "bias"), (1.03, 0.05, "")],
)
def test_errors_beyond_the_margins_fail(scale, offset, failed, rng):
    row = judged(rng.normal(offset, scale, (20, 1000)))
    assert row["failed"].split(", ")[0] == failed
    assert row["verdict"] == ("fail" if failed else "pass")


def test_a_wrong_shape_fails_by_its_coverage_alone(rng):
    residuals = rng.laplace(0, np.sqrt(0.5), (20, 1000))
    assert judged(residuals)["failed"] == "coverage_68"
    assert judged(residuals, skewed=True)["verdict"] == "pass"


def test_one_wild_pull_fails_though_it_inflates_the_sampling_error(rng):
    residuals = rng.normal(size=(20, 1000))
    residuals[0, :2] = 1e4, -1e4
    assert judged(residuals)["failed"] == "pull_rms"


def test_too_few_numbers_do_not_pass(rng):
    assert judged(rng.normal(size=(4, 5)))["verdict"] == "inconclusive"


def test_a_doubtful_excess_does_not_pass(rng):
    residuals = rng.normal(size=(30, 1000))
    residuals -= residuals.mean(axis=1, keepdims=True)
    beyond = SETTINGS.criteria.bias_margin + np.array([1.5, 2.5, 4]) / np.sqrt(residuals.size)
    found = [judged(residuals + offset)["verdict"] for offset in beyond]
    assert found == ["pass", "inconclusive", "fail"]


def endings(rng, scale, offset, *, cases, values, most):
    """For pulls of this rms and mean: the cases by their verdict at the stop, and at the end."""
    truth, found = {"field": np.zeros(values)}, Counter()
    for _ in range(cases):
        estimates = (Estimate(each, 1.0) for each in rng.normal(offset, scale, (most, values)))
        rows = [
            score(x, truth, None) | {"realisation": n, "converged": True}
            for n, x in enumerate(estimates)
        ]
        plain = (n for n in range(most) if is_plain(rows[:n], least=5, criteria=SETTINGS.criteria))
        both = (rows[: next(plain, most)], rows)
        found[tuple(judge(pd.DataFrame(x), SETTINGS.criteria)["verdict"] for x in both)] += 1
    return found


@pytest.mark.parametrize(
    ("scale", "offset", "verdict"),
    [(1, 0, "pass"), (1.25, 0, "fail"), (0.8, 0, "fail"), (1, 0.3, "fail")],
)
def test_a_map_stops_on_the_verdict_of_all_its_mocks(scale, offset, verdict, rng):
    assert endings(rng, scale, offset, cases=10, values=200, most=12) == {(verdict, verdict): 10}


def test_a_few_bands_seldom_stop_on_the_opposite_verdict(rng):
    found = endings(rng, 1.25, 0, cases=8, values=5, most=30)
    assert found["pass", "fail"] + found["fail", "pass"] <= 1


def test_a_case_stops_once_its_verdict_is_plain_whichever_job_runs_it(tmp_path):
    right = {"mock": {"name": "series"}, "estimators": "wiener", "realisations": 40}
    cases = {"right": right, "wrong": right | {"assume": {"noise_factor": 0.2}}, "whole": right}
    cases["whole"] = right | {"mock": {"name": "series", "noise": 1}, "realisations": 12}
    shared = {"studies": {name: Study(**case) for name, case in cases.items()}, "seed": 0}
    shared |= {"least": {"right": 5, "wrong": 5, "whole": 12}, "criteria": SETTINGS.criteria}

    def table(jobs):
        done = [run_cases(batch=n, batches=jobs, store=tmp_path, **shared) for n in range(jobs)]
        return verdicts(batches=done, controls=[], criteria=SETTINGS.criteria).set_index("case")

    found = table(1)
    pd.testing.assert_frame_equal(found, table(3))
    assert list(found["verdict"][:2]) == ["pass", "fail"]
    assert found["realisations"][:2].between(5, 30).all() and found["realisations"]["whole"] == 12


def test_the_wiener_filter_passes_and_a_wrong_noise_level_fails(tmp_path):
    right = {
        "mock": {"name": "gaussian", "grid": 16, "noise": 0.5},
        "estimators": {"name": "wiener", "samples": 30},
        "realisations": 8,
    }
    cases = {"wrong": right | {"assume": {"noise_factor": 0.5}}, "right": right}
    cases["silent"] = right | {"estimators": "wiener"}
    done = {"batches": run_studies(tmp_path, **cases), "controls": ["wrong"]}
    table = verdicts(**done, criteria=SETTINGS.criteria).set_index("case")
    assert dict(table["verdict"]) == {"right": "pass", "silent": "fail", "wrong": "fail"}
    assert table.loc["wrong", "pull_rms"] > 1.3
    assert table.loc["silent", "failed"] == "no errors to test"
    labels = overview(**done, criteria=SETTINGS.criteria).axes[0].get_yticklabels()
    assert labels[-1].get_text() == "wrong: field"


def test_every_estimator_that_has_errors_is_a_case():
    tested = {point.method for case in SETTINGS.cases.values() for point in expand(case)}
    for method in (each for methods in METHODS.values() for each in methods):
        assert (method in tested) == method.errors, method.name
        assert method.errors or "samples" not in method.options.model_fields


#: What a case may set: how long to sample, and which of several shipped variants to run.
EFFORT = {"samples", "burn_in", "keep_samples", "method", "smoothing", "solver"}
#: These ask for further results, which the case is there to test.
EFFORT |= {"fit_psf", "parameters", "sample_spectrum"}


@pytest.mark.parametrize("name", SETTINGS.cases)
def test_a_case_runs_what_the_command_runs_by_default(name):
    for point in expand(SETTINGS.cases[name]):
        assert point.options.keys() - {"bins"} <= EFFORT
        assert point.options.get("bins", "auto") == "auto"
        seen = point.assumed.describe(simulate(point, 0, 0).mock)
        on_sphere = bool(seen.geometry.nside)
        if hasattr(seen, "periodic") and not on_sphere:
            assert not seen.periodic
        if hasattr(seen, "pixel_window"):
            assert seen.pixel_window == (on_sphere or seen.quantity == "density")
        if hasattr(seen, "mean_count"):
            assert seen.mean_count is None
        if getattr(seen, "positions", None) is not None and seen.quantity == "density":
            assert (seen.dispersion, seen.dispersion_index) == (150, 0.3)
        if hasattr(seen, "fit_expansion"):
            assert seen.fit_expansion and seen.cube
