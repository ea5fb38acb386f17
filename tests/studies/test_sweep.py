"""Sweeps from Python: users' own parts, regions, linked axes, and any point again."""

import pickle
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import refield as rf
from refield.studies.settings import SEED, Criteria
from refield.validation.pulls import BIAS_MARGIN, ERROR_MARGIN

ROOT = Path(__file__).parents[2]
MAP = {"name": "gaussian", "grid": 12}
BOX = {"name": "galaxies", "grid": 6, "box": 120}


def white(*, rng, size: int = 32, noise: float = 1.0):
    truth = rng.normal(0, 2, (size, size))
    data = rng.normal(truth, noise)
    return rf.observations.SkyMap(
        data, rf.Grid(truth.shape), lambda k: 4 + 0 * k, noise, periodic=True
    ), truth


def counts(*, rng):
    delta = rng.uniform(-0.5, 0.5, (4, 4, 4))
    spectrum = rf.spectra.matern(amplitude=80.0, knee=1, index=-1)
    return rf.observations.Galaxies(
        rng.poisson(100 * (1 + delta)), rf.Grid(delta.shape, 40), spectrum
    ), delta


def shrink(observation, *, factor: float = 0.8):
    observation.data[...] *= factor  # In place, which must not reach other estimators.
    return rf.Estimate(np.nan_to_num(observation.data), np.sqrt(0.8))


@dataclass(frozen=True, kw_only=True)
class Richardson(rf.solvers.LinearSolver):
    damping: float = 0.5

    def steps(self, system, x):
        while True:
            residual = system.residual(x)
            change = self.damping * system.preconditioner(residual)
            x = x + change
            left = np.linalg.norm(residual) / np.linalg.norm(system.rhs)
            yield rf.solvers.Step(x, system.norm(change) / system.norm(x), left)


class Newton(rf.solvers.Minimiser):
    def steps(self, objective, x, norm):
        while True:
            here = objective(x)
            system = rf.solvers.LinearSystem(here.curvature, -here.gradient, here.preconditioner)
            change = 0.7 * rf.solvers.ConjugateGradient().solve(system).x
            x = x + change
            yield rf.solvers.Step(x, norm(change) / norm(x), 1.0)


def numbers(table):
    return table.drop(columns=[x for x in table if x.startswith("cpu")]).reset_index(drop=True)


def test_python_has_the_defaults_of_the_workflow():
    assert yaml.safe_load((ROOT / "config/config.yaml").read_text())["seed"] == SEED
    shipped = yaml.safe_load((ROOT / "config/calibration.yaml").read_text())["default"]["criteria"]
    assert Criteria(**shipped) == Criteria()
    assert (shipped["error_margin"], shipped["bias_margin"]) == (ERROR_MARGIN, BIAS_MARGIN)


def test_a_users_mock_and_estimator_give_the_closed_form():
    done = rf.sweep(
        mock={"name": white, "noise": np.array([1.0, 2.0])},
        assume={"noise_factor": [1, 2]},
        estimators=[shrink, "wiener"],
    )
    table = done.summary
    told = (table["noise"] * table["noise_factor"]) ** 2
    gain = np.where(table["estimator"] == "wiener", 4 / (4 + told), 0.8)
    wanted = np.sqrt(4 * (1 - gain) ** 2 + (gain * table["noise"]) ** 2)
    assert len(table) == 8
    assert np.all(np.abs(table["rms_error"] - wanted) < 4 * table["rms_error_se"])


def test_the_estimators_of_a_users_mock_follow_its_observation():
    done = rf.sweep(mock=counts, estimators=["wiener", "lognormal"], realisations=1)
    assert (done.summary["correlation"] > 0.8).all()
    bands = {"name": "pseudo", "bands": 2}
    done = rf.sweep(mock=white, assume={"amplitude_factor": 0.5}, estimators=bands, realisations=2)
    assert done.summary["relative_error"].item() < 0.15  # The truth is 2.
    with pytest.warns(
        rf.RefieldWarning, match="'lognormal', with these options, is not for SkyMap"
    ):
        rf.sweep(mock=white, estimators="lognormal", realisations=1)


def test_a_users_solvers_reach_the_same_maps():
    solvers = ["conjugate-gradient", {"name": Richardson, "damping": [0.3, 0.6]}]
    table = rf.sweep(
        mock=white, estimators={"name": "wiener", "solver": solvers}, realisations=1
    ).results
    assert list(table["solver"]) == ["conjugate-gradient", "Richardson", "Richardson"]
    np.testing.assert_allclose(table["rms_error"], table["rms_error"][0], rtol=1e-3)
    # The preconditioner is exact, so the error falls by 1 - damping in each step.
    ratio = table["iterations"][1] / table["iterations"][2]
    assert ratio == pytest.approx(np.log(0.4) / np.log(0.7), rel=0.25)
    both = {"name": "lognormal", "solver": ["newton-cg", Newton]}
    table = rf.sweep(mock=counts, estimators=both, realisations=1).results
    assert table["rms_error"][1] == pytest.approx(table["rms_error"][0], rel=1e-3)


def test_a_users_metrics_become_columns_and_curves():
    def worst(estimate, truth, observation):
        return np.abs(estimate - truth).max()

    def parts(estimate, truth, observation, error, quantity):
        return {
            "count": np.isfinite(estimate).sum(),
            "error": np.mean(error) if quantity == "field" else 0,
        }

    def rows(estimate, truth, observation):
        return rf.Curve(np.arange(12), np.mean(estimate - truth, axis=1), x_label="row")

    done = rf.sweep(
        mock=MAP, estimators=shrink, metrics=[worst, parts, rows], region="observed", realisations=3
    )
    points = [done.point(row) for row in range(3)]
    errors = np.array(
        [np.where(x.observation.mask, x.fit["MAP"] - x.truth["field"], np.nan) for x in points]
    )
    np.testing.assert_allclose(done.results["worst"], np.nanmax(np.abs(errors), axis=(1, 2)))
    assert list(done.results["parts_count"]) == list(done.results["elements"])
    assert done.summary["parts_error"].item() == pytest.approx(np.sqrt(0.8))
    means = np.nanmean(errors, axis=2)
    np.testing.assert_allclose(done.curves["value"], means.mean(axis=0))
    np.testing.assert_allclose(done.curves["value_se"], means.std(axis=0, ddof=1) / np.sqrt(3))


@pytest.mark.parametrize(
    "mock",
    [
        BOX | {"masked": 0.6},
        BOX | {"name": "redshifts", "masked": 0.6},
        {"name": "sky-galaxies", "nside": 4},
        {"name": "wedge", "truth": "lognormal", "galaxies": 600, "grid": 6},
    ],
    ids=lambda mock: mock["name"],
)
def test_a_region_scores_every_estimator_on_the_same_cells(mock):
    def weighted(seen):
        with np.errstate(invalid="ignore"):
            return seen.data / seen.completeness

    sweep = {"mock": mock, "estimators": [weighted, "lognormal"], "realisations": 1}
    done = rf.sweep(**sweep, region="observed")
    observation, truth, fit = done.point({"estimator": "lognormal"})
    seen = observation.completeness > 0
    assert list(done.results["elements"]) == [seen.sum()] * 2
    assert not seen.all()
    r = np.corrcoef(fit["DELTA"][seen], truth["density"][seen])[0, 1]
    assert done.results["correlation"][1] == pytest.approx(r)
    with pytest.warns(
        rf.RefieldWarning, match=f"{seen.sum()} for weighted and {seen.size} for lognormal"
    ):
        assert rf.sweep(**sweep).results["note"].str.contains("other elements").all()


def test_a_region_that_cannot_apply_is_named():
    with pytest.raises(rf.InputError, match="'velocities' has no mask"):
        rf.sweep(mock="velocities", estimators="wiener", region="observed")
    with pytest.warns(rf.RefieldWarning, match="only to maps, and so not to band_amplitude"):
        rf.sweep(
            mock=MAP, estimators={"name": "exact", "bands": 2}, region="masked", realisations=1
        )
    with pytest.warns(rf.RefieldWarning, match="no element of 'field' to score"):
        rf.sweep(mock=MAP | {"masked": 0}, estimators="wiener", region="masked", realisations=1)


def test_linked_lists_advance_in_step_across_blocks():
    done = rf.sweep(
        mock=MAP | {"masked": [0.1, 0.2, 0.3], "noise": [3, 2, 1], "scale": [1, 2]},
        estimators=[{"name": shrink, "factor": [0.1, 0.2, 0.5]}, "wiener"],
        together=["masked", "noise", "factor"],
        realisations=1,
    )
    mine = done.results.query("estimator == 'shrink' and scale == 1")
    assert mine[["masked", "noise", "factor"]].to_numpy().tolist() == [
        [0.1, 3, 0.1],
        [0.2, 2, 0.2],
        [0.3, 1, 0.5],
    ]
    assert len(done.results) == 12


def test_cubes_are_the_realisations(tmp_path):
    cubes = np.random.default_rng(1).uniform(-0.8, 0.8, (3, 6, 6, 6))
    for number, cube in enumerate(cubes):
        np.save(tmp_path / f"cube{number}.npy", cube)
    mock = BOX | {"field_files": str(tmp_path / "cube*.npy"), "density": 0.1}
    done = rf.sweep(mock=mock, estimators="inverse-weighting")
    np.testing.assert_array_equal([done.point(row).truth["density"] for row in range(3)], cubes)
    assert (done.results["correlation"] > 0.9).all()
    listed = rf.sweep(
        mock=mock | {"field_files": sorted(tmp_path.iterdir())}, estimators="inverse-weighting"
    )
    assert list(listed.results["correlation"]) == list(done.results["correlation"])
    with pytest.raises(rf.InputError, match="4 realisations, but field_files names only 3"):
        rf.sweep(mock=mock, estimators="wiener", realisations=4)


def test_workers_give_the_same_numbers_with_functions_of_a_notebook():
    sweep = {
        "mock": MAP,
        "estimators": ["wiener", lambda seen: 0 * seen.mask],
        "curves": "transfer_k",
    }
    alone, shared = (rf.sweep(**sweep, realisations=3, workers=count) for count in (1, 2))
    pd.testing.assert_frame_equal(numbers(alone.results), numbers(shared.results))
    pd.testing.assert_frame_equal(alone.curves, shared.curves)


def test_a_point_is_found_by_any_row_and_a_changed_estimator_is_noticed():
    factor = [0.5]
    done = rf.sweep(
        mock=MAP | {"noise": [0.5, 1]},
        estimators=[
            {"name": "wiener", "samples": 2},
            lambda seen: factor[0] * np.nan_to_num(seen.data),
        ],
        realisations=2,
    )
    for label, row in done.results.iterrows():
        observation, truth, fit = done.point(label)
        assert rf.validation.rms_error(fit.estimates[0].value, truth["field"]) == pytest.approx(
            row["rms_error"]
        )
        assert observation.noise == row["noise"]
    first = done.point(done.summary.iloc[2]).fit
    np.testing.assert_array_equal(
        first["STD"], pickle.loads(pickle.dumps(done)).point(4).fit["STD"]
    )
    with pytest.raises(rf.InputError, match=r"2 points fit this row\. Give estimator"):
        done.point({"noise": 1})
    factor[0] = 0.1
    with pytest.warns(rf.RefieldWarning, match="is not the table's"):
        done.point(2)


def test_a_stored_sweep_opens_whole_and_its_kept_fits_are_not_made_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    source = "calls = []\ndef half(seen):\n    calls.append(1)\n    return seen.mask * 0.5\n"
    Path("kept_estimator.py").write_text(source)
    estimators = ["kept_estimator:half", {"name": "wiener", "samples": 2}]
    sweep = {"mock": MAP | {"periodic": [True, False]}, "estimators": estimators, "curves": "r_k"}
    done = rf.sweep(**sweep, realisations=2, keep="fits", folder="out")
    again = rf.read_sweep("out")
    for name in ("results", "summary", "curves"):
        pd.testing.assert_frame_equal(getattr(again, name), getattr(done, name), check_dtype=False)
    assert again.to_latex() == done.to_latex() == Path("out/tables/summary.tex").read_text()
    for row in (5, 7):
        _, truth, fit = again.point(row)
        error = rf.validation.rms_error(next(iter(fit.maps.values())), truth["field"])
        assert error == pytest.approx(done.results["rms_error"][row])
    assert len(sys.modules["kept_estimator"].calls) == 4
    stored = rf.io.read_map(Path("out", done.results["mock_folder"][7], "truth.fits"))
    np.testing.assert_allclose(stored.values, truth["field"])


def test_a_sweep_of_the_first_releases_opens():
    done = rf.read_sweep(ROOT / "tests/promises/4147156/sweep")
    assert (len(done.results), len(done.summary), len(done.curves)) == (8, 4, 0)
    assert done.parameters == ["mock", "grid", "noise", "estimator"]
    assert len(rf.plots.plot_sweep(done, "noise").axes[0].containers) == 2
    with pytest.raises(rf.InputError, match="cannot be drawn again"):
        done.point(0)


def test_the_calibration_judges_a_users_parts():
    def worst(estimate, truth):
        return np.abs(estimate - truth).max()

    done = rf.calibrate(
        mock=white, estimators={"name": shrink, "factor": [0.8, 0.4]}, metrics=worst
    )
    assert list(done.verdicts["verdict"]) == ["pass", "fail"]
    assert (done.verdict, done.verdicts["realisations"][0]) == ("fail", 30)
    assert list(done.verdicts["worst"]) == pytest.approx(list(done.summary["worst"]))


def no_rng(size=3):
    """It could not be drawn again."""


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mock": no_rng}, "needs a parameter rng"),
        ({"mock": lambda rng: white(rng=rng)[::-1]}, "not ndarray and SkyMap"),
        ({"mock": {"name": white, "sise": 3}}, "Did you mean 'size'"),
        ({"mock": white, "assume": {"bias": 2}}, "has no bias"),
        ({"metrics": lambda estimate, truth, seen: estimate}, "must return a number"),
        ({"metrics": [lambda *x: 1, lambda *x: 2]}, "as another is"),
        ({"estimators": {"name": "wiener", "solver": Newton}}, "'Newton' is none"),
        (
            {"estimators": {"name": "wiener", "solver": {"name": Richardson, "dampin": 1}}},
            "'damping'",
        ),
        ({"together": ["noise", "masked"]}, "'noise' has no list"),
        (
            {"mock": MAP | {"noise": [1, 2], "masked": [0]}, "together": ["noise", "masked"]},
            "noise has 2, masked has 1",
        ),
        (
            {"mock": MAP | dict.fromkeys(("noise", "scale", "beam"), range(1, 1001))},
            "1,000,000,000 points",
        ),
        ({"realisations": 2_000_000}, "2,000,000 fits"),
        ({"files": "none.npy"}, "there is no file 'none.npy'"),
        ({"keep": "fits"}, "needs a folder"),
        ({"workers": 0}, "workers must be"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(rf.InputError, match=message):
        rf.sweep(**{"mock": MAP, "estimators": "wiener", "realisations": 1} | changes)


def test_run_takes_a_function_and_names_swapped_arguments():
    observation, _ = white(rng=np.random.default_rng(1))
    wanted = 0.5 * observation.data
    np.testing.assert_array_equal(rf.methods.run(shrink, observation, factor=0.5)["MAP"], wanted)
    with pytest.raises(rf.InputError, match="swapped"):
        rf.methods.run(observation, "wiener")


def test_a_kept_fit_comes_back_with_the_tables_beside_it(tmp_path):
    estimator = {"name": "band-powers", "bins": 2, "parameters": "amplitude"}
    block = {"mock": MAP, "estimators": estimator, "realisations": 1}
    kept = rf.sweep(**block, keep="fits", folder=tmp_path / "kept").point(0).fit
    again = rf.sweep(**block).point(0).fit
    assert kept["PARAMETERS"]["value"] == pytest.approx(again["PARAMETERS"]["value"])


def test_a_mask_that_was_an_array_is_not_stored_as_an_axis(tmp_path):
    mock = MAP | {"mask_file": np.tri(12)}
    rf.sweep(mock=mock, estimators="wiener", realisations=1, folder=tmp_path / "done")
    with pytest.raises(rf.InputError, match="was given a ndarray"):
        rf.read_sweep(tmp_path / "done").point(0)
