import healpy
import numpy as np
import pytest
from astropy.io import fits
from scipy.special import ndtr

import refield as rf
from refield import Grid, InputError
from refield.mocks import galaxy_catalogue, linear_velocity, poisson_counts
from refield.operators import NonlinearBias, PowerLawBias, SurveyWindow, count_in_cells

GRID = Grid((12, 10, 16), pixel=(5.0, 6.0, 4.0))
WAVENUMBER = 2 * np.pi / GRID.size[2]
WAVE = np.broadcast_to(np.cos(WAVENUMBER * GRID.coordinates()[2]), GRID.shape)


@pytest.mark.parametrize(
    ("bias", "expected"),
    [
        (1.0, 1 + 0.3 * WAVE),
        (2.0, 1 + 0.6 * WAVE),
        (lambda k: 1 + k / WAVENUMBER / 2, 1 + 0.45 * WAVE),
        (PowerLawBias(2), (1 + 0.3 * WAVE) ** 2 / 1.045),
        (NonlinearBias(np.sin, np.cos), 1 + np.sin(0.3 * WAVE)),
    ],
)
def test_counts_are_poisson_about_the_biased_density(bias, expected, rng):
    share = rng.uniform(0.2, 1, GRID.shape)
    counts = poisson_counts(
        0.3 * WAVE, GRID, mean_count=2000, completeness=share, bias=bias, rng=rng
    )
    pulls = (counts - 2000 * share * expected) / np.sqrt(2000 * share * expected)
    assert abs(pulls.mean()) < 0.1
    assert pulls.std() == pytest.approx(1, abs=0.06)


def test_catalogue_follows_the_window_and_its_completeness(rng):
    north = healpy.pix2vec(16, np.arange(12 * 16**2))[2] > 0.3
    window = SurveyWindow(radial=lambda r: np.exp(-r / 20), angular=north, observer=(20, 30, 25))
    galaxies = galaxy_catalogue(0.5 * WAVE, GRID, mean_count=100, window=window, rng=rng)
    offsets = galaxies.positions - (20, 30, 25)
    assert np.min(offsets[:, 2] / np.linalg.norm(offsets, axis=1)) > 0.25
    expected = 100 * window.completeness(GRID) * (1 + 0.5 * WAVE)
    counts, full = count_in_cells(galaxies.positions, GRID), expected > 5
    assert counts.sum() == pytest.approx(expected.sum(), rel=0.03)
    assert np.mean((counts - expected)[full] ** 2 / expected[full]) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(("sight", "boost"), [("x", 1.5), ("z", 1.0)])
def test_redshift_space_has_the_kaiser_boost(sight, boost, rng):
    delta = 0.2 * WAVE
    velocity = linear_velocity(delta, GRID, growth_rate=0.5)
    galaxies = galaxy_catalogue(
        delta, GRID, mean_count=150, velocity=velocity, line_of_sight=sight, rng=rng
    )
    real, seen = (
        np.cos(WAVENUMBER * each[:, 0]).mean()
        for each in (galaxies.real_positions, galaxies.positions)
    )
    assert seen / real == pytest.approx(boost, abs=0.04)


def test_random_motions_displace_along_the_line_of_sight(rng):
    galaxies = galaxy_catalogue(0 * WAVE, GRID, mean_count=5, dispersion=100.0, rng=rng)
    offsets = galaxies.real_positions - np.array(GRID.size[::-1]) / 2
    inner = np.linalg.norm(offsets, axis=1) < 24
    shifts = (galaxies.positions - galaxies.real_positions)[inner]
    assert np.allclose(np.cross(shifts, offsets[inner]), 0)
    assert np.sqrt(np.mean(shifts**2) * 3) == pytest.approx(1.0, rel=0.06)


def test_counting_matches_numpy(rng):
    positions = rng.uniform(-10, 70, (3000, 3))
    limits = [(0, side) for side in GRID.size]
    expected = np.histogramdd(positions[:, ::-1], GRID.shape, limits)[0]
    assert np.array_equal(count_in_cells(positions, GRID), expected)


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="below -1"):
        poisson_counts(2 * WAVE, GRID, mean_count=1)
    with pytest.raises(InputError, match="exceed 1"):
        galaxy_catalogue(0 * WAVE, GRID, mean_count=1, window=SurveyWindow(radial=lambda r: r))
    with pytest.raises(InputError, match="line of sight"):
        galaxy_catalogue(0 * WAVE, GRID, mean_count=1, line_of_sight="w")


def test_the_completeness_of_a_smooth_window_is_its_mean_over_each_cell():
    grid, width = Grid((16, 16)), 2.0
    window = SurveyWindow(radial=lambda r: np.exp(-0.5 * (r / width) ** 2))
    line = np.diff(ndtr((np.arange(17) - 8) / width)) * width * np.sqrt(2 * np.pi)
    found, exact = window.completeness(grid), np.outer(line, line)
    np.testing.assert_allclose(found, exact, atol=1e-3)
    np.testing.assert_allclose(found[exact > 0.01], exact[exact > 0.01], rtol=0.025)


def test_cells_on_the_edge_of_a_survey_hold_the_share_of_them_that_is_inside():
    window = SurveyWindow(radial=lambda r: 1.0 * (r < 9.3))
    y, x = (np.indices((24 * 40, 24 * 40)) + 0.5) / 40 - 12
    exact = (np.hypot(x, y) < 9.3).reshape(24, 40, 24, 40).mean(axis=(1, 3))
    gaps = (window.completeness(Grid((24, 24))) - exact)[(exact > 0) & (exact < 1)]
    assert np.sqrt(np.mean(gaps**2)) < 0.04


@pytest.mark.parametrize("moved", [{}, {"redshift_space": True, "dispersion": "300km/s"}])
def test_a_masked_mock_has_no_galaxy_where_its_completeness_is_zero(moved, tmp_path):
    rf.scenarios.mock("survey", grid=16, galaxies=50_000, masked=0.2, seed=1, **moved).write(
        tmp_path
    )
    counts, share = (fits.getdata(tmp_path / f"{x}.fits") for x in ("counts", "completeness"))
    assert (share == 0).any() and not counts[share == 0].any()
    galaxies = fits.getdata(tmp_path / "catalogue.fits")
    binned = np.histogramdd([galaxies[axis] for axis in "zyx"], 16, [(-125, 125)] * 3)[0]
    np.testing.assert_array_equal(binned, counts)
