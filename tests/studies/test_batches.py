"""Running points: seeds, the store, failures, tables, and every name in the registries."""

import numpy as np
import pandas as pd
import pytest

from refield import Estimate, InputError
from refield.methods.registry import KINDS, METHODS
from refield.scenarios.registry import SCENARIOS
from refield.studies import batches
from refield.studies.figures import metrics
from refield.studies.scores import score
from refield.studies.settings import PlotSettings
from refield.studies.tables import results, summary
from sweeps import run_studies

MAP = {"name": "gaussian", "grid": 16}
STUDY = {
    "mock": MAP | {"noise": [0.5, 1]},
    "estimators": [{"name": "wiener", "samples": 2}, "cobe"],
    "realisations": 3,
}


def table_of(store, study=STUDY, **options):
    return results(batches=run_studies(store, sweep=study, **options))


def numbers(table):
    return table.drop(columns="cpu_seconds").reset_index(drop=True)


@pytest.fixture
def calls(monkeypatch):
    """Counts the mocks that are drawn and the estimates that are made."""
    counts = {"simulate": 0, "measure": 0}

    def count(name, function):
        def counted(*arguments):
            counts[name] += 1
            return function(*arguments)

        monkeypatch.setattr(batches, name, counted)

    for name in counts:
        count(name, getattr(batches, name))
    return counts


def test_numbers_depend_on_the_seed_and_not_on_jobs_or_company(tmp_path):
    one = numbers(table_of(tmp_path / "a"))
    pd.testing.assert_frame_equal(numbers(table_of(tmp_path / "b", jobs=4)), one)
    alone = table_of(tmp_path / "c", STUDY | {"mock": MAP | {"noise": 1}, "realisations": 2})
    pd.testing.assert_frame_equal(
        numbers(alone), one.query("noise == 1 and realisation < 2").reset_index(drop=True)
    )
    assert one["rms_error"].is_unique
    assert not np.isin(table_of(tmp_path / "a", seed=1)["rms_error"], one["rms_error"]).any()


def test_estimators_share_mocks_and_only_new_or_damaged_points_run(tmp_path, calls, monkeypatch):
    table_of(tmp_path)
    assert calls == {"simulate": 6, "measure": 12}
    table_of(tmp_path, STUDY | {"mock": MAP | {"noise": [2, 1, 0.5]}}, jobs=2)
    assert calls == {"simulate": 9, "measure": 18}
    next(tmp_path.iterdir()).write_text('[{"bias"')
    table_of(tmp_path, STUDY | {"mock": MAP | {"noise": [2, 1, 0.5]}})
    assert calls == {"simulate": 10, "measure": 19}
    monkeypatch.setattr(batches, "code_digest", lambda modules: "edited")
    table_of(tmp_path)
    assert calls["measure"] == 31


def test_the_error_of_an_unmasked_map_is_that_of_theory(tmp_path):
    """White signal of variance S in noise N leaves S N / (S + N); a wrong filter w, more."""
    study = {
        "mock": MAP | {"grid": 64, "index": 0, "amplitude": 4, "noise": 1, "masked": 0},
        "assume": {"noise_factor": [1, 2]},
        "estimators": "wiener",
    }
    table = summary(batches=run_studies(tmp_path, sweep=study))
    gain = 4 / (4 + np.array([1, 4]))
    expected = np.sqrt(4 * (1 - gain) ** 2 + gain**2)
    assert np.all(np.abs(table["rms_error"] - expected) < 4 * table["rms_error_se"])
    np.testing.assert_allclose(table["rms_error_se"], expected / np.sqrt(2 * 40960), rtol=0.6)
    np.testing.assert_allclose(table["slope"], gain, rtol=0.02)


def test_a_point_that_fails_is_a_row_that_says_so(tmp_path):
    study = {
        "mock": MAP,
        "estimators": [
            {"name": "wiener", "solver": "steepest-descent", "max_iterations": [1, 5000]},
            {"name": "messenger", "cooling": 1},
        ],
        "realisations": 2,
    }
    done = run_studies(tmp_path, sweep=study)
    table = results(batches=done)[::2]
    assert list(table["status"]) == ["max-iterations", "converged", "refused"]
    assert list(table["rms_error"].notna()) == list(table["converged"]) == [False, True, False]
    assert table["iterations"].iloc[0] == 1
    assert "cooling" in table["note"].iloc[2]
    assert list(summary(batches=done)["converged"]) == [0, 2, 0]
    for against in ("max_iterations", "estimator"):
        plot = PlotSettings(metrics=["bias", "pull_rms", "iterations"])
        figure = metrics(batches=done, against=against, plot=plot)
        assert len(figure.axes) == 2
        assert figure.legends[0].texts[-1].get_text() == "not all converged"


def test_band_amplitudes_are_scored_against_the_assumed_spectrum(tmp_path):
    study = {
        "mock": {"name": "shear", "grid": 24, "noise": 0.001, "masked": 0},
        "assume": {"amplitude_factor": 0.25},
        "estimators": {"name": "band-powers", "bands": 2},
        "realisations": 1,
    }
    row = table_of(tmp_path, study).iloc[0]
    assert row["elements"] == 4
    assert row["relative_error"] < 0.25  # The truth is 4 for E, and 0 for B.


def test_a_region_splits_the_pixels(tmp_path):
    study = {"mock": MAP | {"masked": 0.25, "noise": 0.1}, "estimators": "wiener"}
    seen, hidden = (table_of(tmp_path, study | {"region": each}) for each in ("observed", "masked"))
    assert (seen["elements"][0], hidden["elements"][0]) == (192, 64)
    assert seen["rms_error"].mean() < 0.1 < hidden["rms_error"].mean()


def test_warnings_become_notes(tmp_path):
    table = table_of(tmp_path, STUDY | {"assume": {"noise_factor": 0.01}, "estimators": "wiener"})
    assert table["note"].str.contains("chi").all()


def test_scores_follow_their_definitions():
    truth = {"field": np.array([0.0, 1, 2, 3, 9])}
    estimate = Estimate(np.array([0.5, 2.5, 4.5, np.nan, 0]), error=1.0)
    row = score(estimate, truth, np.array([1, 1, 1, 1, 0], bool))
    expected = {"elements": 3, "bias": 1.5, "slope": 2, "correlation": 1, "coverage_68": 1 / 3}
    expected |= {"coverage_95": 2 / 3, "pull_rms": np.sqrt(8.75 / 3)}
    assert {key: row[key] for key in expected} == pytest.approx(expected)
    with pytest.raises(InputError, match=r"shape \(5,\), not \(2,\)"):
        score(Estimate(np.zeros(2)), truth, None)


SMALL = {
    "gaussian": {"grid": 12, "noise": 0.3, "masked": 0},
    "shear": {"grid": 12, "noise": 0.002, "masked": 0},
    "redshifts": {"grid": 8, "box": 200, "density": 0.002, "depth": None},
    "velocities": {"objects": 60, "depth": 20, "distance_error": 0, "dispersion": 30},
    "series": {},
    "photons": {"grid": 16, "sources": 2, "psf": 1.2, "level": 200, "brightest": 1000},
}
QUICK = {
    "band-powers": {"bands": 2},
    "gibbs": {"bands": 2, "samples": 10, "burn_in": 5},
    "real-space": {"samples": 4, "burn_in": 2},
    "d3po": {"probes": 2},
}


@pytest.mark.parametrize("mock", SMALL)
def test_every_estimator_recovers_good_data(mock, tmp_path):
    names = [each.name for key in KINDS[SCENARIOS[mock][1]].commands for each in METHODS[key]]
    names = [name for name in names if name != "forecast"]  # It estimates nothing.
    estimators = [{"name": name} | QUICK.get(name, {}) for name in names]
    study = {"mock": {"name": mock} | SMALL[mock], "estimators": estimators, "realisations": 1}
    best = table_of(tmp_path, study).groupby("estimator")["relative_error"].min()
    assert sorted(best.index) == sorted(names)
    assert (best < 0.75).all(), best


@pytest.mark.parametrize(
    "mock",
    [
        {"name": "gaussian", "dimensions": 1, "beam": 2, "periodic": False, "noise": 0.1},
        {"name": "gaussian", "nside": 4, "noise": 0.3, "uneven": 2},
        {"name": "cmb", "grid": 12, "noise": 0.5, "polarised": True},
        {"name": "galaxies", "truth": "nbody", "grid": 8, "box": 200},
        {"name": "shear-catalogue", "grid": 12, "shape_noise": 0.02, "masked": 0},
        {"name": "sky-galaxies", "nside": 4, "mean_count": 50},
    ],
    ids=lambda mock: mock["name"],
)
def test_the_other_mocks_are_recovered(mock, tmp_path):
    study = {"mock": mock, "estimators": "wiener", "realisations": 1}
    assert table_of(tmp_path, study)["correlation"].item() > 0.75


def test_sources_on_the_sphere_are_matched_with_their_truth(tmp_path):
    mock = {"name": "photons", "nside": 8, "sources": 4, "psf": 1.5, "faintest": 1000}
    study = {"mock": mock, "estimators": {"name": "d3po", "probes": 2}, "realisations": 1}
    row = table_of(tmp_path, study).set_index("quantity").loc["source_flux"]
    assert row["elements"] == 4
    assert row["relative_error"] < 0.1


def test_a_users_spectrum_is_drawn_assumed_and_watched(tmp_path):
    """White signal of variance S in noise N has the slope S / (S + N), for the S assumed."""
    area = np.radians(5 / 60) ** 2

    def write(name, variance):
        rows = [f"{ell} {variance * area}" for ell in (0, 1, 10000)]
        (tmp_path / name).write_text("\n".join(["l C_l", *rows]))
        return str(tmp_path / name)

    true, wrong = write("true.txt", 3.0), write("wrong.txt", 1.0)
    mock = {"name": "cmb", "spectrum_file": true, "noise": 1, "beam": 0, "masked": 0}
    study = {"mock": mock, "assume": {"spectrum_file": [true, wrong]}, "estimators": "wiener"}
    study["realisations"] = 1
    assert list(table_of(tmp_path / "store", study)["slope"]) == pytest.approx(
        [0.75, 0.5], abs=0.03
    )
    write("wrong.txt", 0.25)
    assert table_of(tmp_path / "store", study)["slope"][1] == pytest.approx(0.2, abs=0.03)
    with pytest.raises(InputError, match=r"true.txt must hold P\(k\)"):
        table_of(tmp_path, study | {"mock": {"name": "galaxies", "spectrum_file": true}})
