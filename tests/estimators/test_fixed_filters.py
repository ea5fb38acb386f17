"""Band powers without solves, and the default's choice among its methods."""

import re

import numpy as np
import pytest

import refield as rf
from refield.estimators.bandpowers import automatic, filters
from refield.spaces.grid import Grid
from refield.support import progress
from refield.support.arrays import dot

STEEP = rf.spectra.matern(amplitude=3000.0, knee=0.15, index=-4)
BANDS = rf.Bands([0.2, 0.6, 1.0, 1.5, 2.2])


def survey(grid, rng, uneven=1.0):
    """A round hole, a strip and some lost pixels, under noise that rises from left to right."""
    y, x = np.indices(grid.pixel_shape) / grid.pixel_shape[0]
    mask = (np.hypot(y - 0.5, x - 0.4) > 0.15) & (x > 0.08) & (rng.random(x.shape) > 0.02)
    return {"noise": 0.3 * uneven**x, "mask": mask}


def observe(grid, spectrum, model, rng):
    truth = rf.mocks.gaussian_field(grid, spectrum, rng=rng)
    return truth + model["noise"] * rng.standard_normal(grid.shape)


@pytest.mark.parametrize("spin", [0, 2])
@pytest.mark.parametrize("sphere", [False, True], ids=["padded grid", "sphere"])
def test_each_filter_has_an_exact_adjoint(spin, sphere, rng):
    space = rf.Sphere(8, spin=spin) if sphere else rf.Grid((20, 24), spin=spin)
    scale = 8 if sphere else 1
    workspace = rf.BandPowerWorkspace(
        space,
        lambda k: STEEP(k / scale) * space.pixel_volume * (k > 1.5 * sphere),
        rf.Bands(np.array([0.4, 1.2, 2.2]) * scale),
        noise=rng.uniform(0.1, 1, space.pixel_shape),
        mask=rng.random(space.pixel_shape) > 0.2,
        periodic=False,
        method="pseudo",
    )
    problem = workspace.problem
    inpainted = filters.inpainting(problem)
    modes = problem.layout.space.white_modes(rng)
    data = problem.model.observed * rng.standard_normal(space.shape)
    for each in (filters.weighting(problem, 1.0, mixes=True), inpainted, inpainted.corrected()):
        forward, back = dot(each.filter(data), modes), dot(data, each.filter_adjoint(modes))
        assert forward == pytest.approx(back, rel=1e-6)


@pytest.mark.parametrize(("uneven", "most"), [(1, 0.03), (4, 0.06)])
def test_the_errors_are_nearly_the_exact_ones_and_say_how_nearly(uneven, most, rng):
    grid = rf.Grid((36, 36))
    model = survey(grid, rng, uneven)
    data, options = observe(grid, STEEP, model, rng), model | {"iterate": False, "rng": rng}
    ours, best, rival = (
        rf.band_powers(data, grid, STEEP, BANDS, method=method, **options)
        for method in (automatic.FixedFiltering(probes=50), "exact", "pseudo")
    )
    excess = ours.amplitude_error / best.amplitude_error - 1
    assert excess.min() > -0.01 and excess.max() < most
    assert np.max(rival.amplitude_error / best.amplitude_error) > 1 + 3 * most
    assert excess.mean() / 3 - 0.003 < ours.excess_error.mean() < 3 * excess.mean() + 0.003
    assert np.abs((ours.amplitude - best.amplitude) / best.amplitude_error).max() < 0.8
    assert ours.goodness.reduced_chi2 == pytest.approx(1, abs=0.25)
    assert not best.excess_error.any() and np.isnan(rival.excess_error).all()


def test_the_default_solves_while_that_is_cheap_and_filters_once_it_is_not(rng, monkeypatch):
    grid = rf.Grid((64, 64))
    model = survey(grid, rng)
    data = observe(grid, STEEP, model, rng)

    def fit(**options):
        stream = np.random.default_rng(1)
        return rf.band_powers(data, grid, STEEP, BANDS, rng=stream, **model, **options)

    solved = fit()
    assert solved.method == "probing"
    np.testing.assert_array_equal(solved.amplitude, fit(method="probing").amplitude)
    # A slower transform stands in for a larger map.
    monkeypatch.setattr(Grid, "transform_seconds", 0.05)
    filtered = fit()
    assert (filtered.method, filtered.solves) == ("fixed-filter", 0)
    assert np.abs((filtered.amplitude - solved.amplitude) / solved.amplitude_error).max() < 0.7
    assert fit(tolerance=1e-3).method == "probing"


def test_the_default_solves_where_no_filter_keeps_e_out_of_b(rng, monkeypatch):
    grid = rf.Grid((64, 64), spin=2)
    spectra = STEEP, lambda k: 1e-4 * STEEP(k)
    model = survey(grid, rng) | {"noise": 0.02}
    monkeypatch.setattr(Grid, "transform_seconds", 0.002)
    data, options = observe(grid, spectra, model, rng), model | {"iterate": False, "rng": rng}
    poor, chosen = (
        rf.band_powers(data, grid, spectra, rf.Bands([0.2, 1.0, 2.2]), method=method, **options)
        for method in ("fixed-filter", "auto")
    )
    assert chosen.method == "probing"
    assert poor.amplitude_error[1, 0] > 1.5 * chosen.amplitude_error[1, 0]
    assert poor.excess_error[1, 0] > 0.3


def test_the_default_is_exact_on_a_small_patch_of_the_sphere(rng):
    patch = rf.PlateCarree((8, 8), latitude=-0.8, step=0.03)
    spectra = {"TT": lambda ell: 1e-3 * (ell < 110), "EE": lambda ell: 1e-4 * (ell < 110)}
    sky = rf.mocks.correlated_fields(patch, {"T": 0, "P": 2}, spectra, rng=rng)
    channels = [rf.Channel(x + rng.normal(0, 0.1, x.shape), noise=0.1) for x in sky.values()]
    fit = rf.joint_band_powers(channels, patch, spectra, rf.Bands([20, 60, 100]), iterate=False)
    assert fit.method == "exact" and not fit.excess_error.any()


@pytest.mark.parametrize("factor", [0.87, 1.15])
def test_errors_follow_a_small_change_of_the_fiducial_without_another_pass(factor, rng):
    grid = rf.Grid((128, 128))
    model = survey(grid, rng)
    data = observe(grid, lambda k: factor * STEEP(k), model, rng)

    def workspace(scale):
        options = model | {"method": "fixed-filter", "rng": np.random.default_rng(1)}
        return rf.BandPowerWorkspace(grid, lambda k: scale * STEEP(k), BANDS, **options)

    given, right = workspace(1.0), workspace(factor).estimate(data).power_error
    followed, kept = given.settle(data), given.estimate(data)
    assert followed.passes == 1
    assert np.abs(followed.power_error / right - 1).mean() < 0.04
    assert np.abs(kept.power_error / right - 1).mean() > 0.07


def test_long_work_says_how_long_and_what_is_faster_without_a_terminal(rng, monkeypatch, capsys):
    grid = rf.Grid((32, 32))
    model = survey(grid, rng)
    options = model | {"method": "probing", "iterate": False, "rng": rng}
    data = observe(grid, STEEP, model, rng)
    monkeypatch.setattr(progress, "_enabled", True)
    monkeypatch.setattr(progress, "WATCHED_SECONDS", np.inf)  # Only the first guess is at test.
    rf.band_powers(data, grid, STEEP, BANDS, **options)
    assert not capsys.readouterr().err
    monkeypatch.setattr(Grid, "transform_seconds", 0.2)
    rf.band_powers(data, grid, STEEP, BANDS, **options)
    assert re.fullmatch(r".* about \d+ minutes\. .*fixed-filter.*\n", capsys.readouterr().err)


def test_the_time_of_nested_work_is_measured_within_its_first_step(monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr(progress, "_enabled", True)
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    said = []
    for _ in progress.track(range(6), "samples", faster="Draw fewer."):
        for _ in progress.track(range(100), "solve"):
            now[0] += 1
            if text := capsys.readouterr().err:
                said.append((now[0], text))
    assert said == [(6, "Working on the samples will take about 10 minutes. Draw fewer.\n")]


def test_a_slow_start_is_not_taken_for_the_pace_of_the_work(monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr(progress, "_enabled", True)
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    for mock in progress.track(range(10), "mocks"):
        now[0] += 5 * (mock == 0)
        for _ in progress.track(range(100), "solve"):
            now[0] += 0.01
    assert not capsys.readouterr().err


def test_the_announced_time_of_a_solve_is_near_its_true_one(monkeypatch, capsys, rng):
    now = [0.0]
    monkeypatch.setattr(progress, "_enabled", True)
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    curvatures = np.geomspace(1, 30, 500)

    def product(x):
        now[0] += 10
        return curvatures * x

    system = rf.solvers.LinearSystem(product, rng.normal(size=500))
    rf.solvers.ConjugateGradient(tolerance=1e-4).solve(system)
    minutes = re.fullmatch(r".* about (\d+) minutes\..*\n", capsys.readouterr().err)
    assert 0.3 < 60 * int(minutes[1]) / now[0] < 3
