import numpy as np
import pytest
from matplotlib.figure import Figure
from pydantic import ValidationError
from scipy import stats

from references import grid_covariance
from refield.estimators.density.lognormal import lognormal_map
from refield.mocks.fields import gaussian_field
from refield.papers.kitaura2010.printed import Race, gaussian_prior_map
from refield.papers.kitaura2010.scores import matter_statistics, score
from refield.papers.kitaura2010.settings import SELECTIONS, Galaxies, Schemes, Universe
from refield.papers.kitaura2010.surveys import observe, snapshot_truth, with_peak
from refield.plots.cell_to_cell import draw_cell_to_cell
from refield.solvers.by_name import minimiser
from refield.spaces.grid import Grid
from refield.spectra.lognormal import lognormal_spectrum
from verdicts import ensembles

UNIVERSE = Universe(box=500, grids=(16, 8, 4), cosmology={})
SMALL = Grid((6, 6, 6), 12.0)


def power(k):
    return 100 / (1 + (2 * k) ** 2)


@pytest.fixture
def truth(tmp_path, rng):
    np.save(tmp_path / "cube.npy", rng.lognormal(0, 1.5, (16, 16, 16)))
    return snapshot_truth(universe=UNIVERSE, path=tmp_path / "cube.npy")


def test_selections_leave_the_papers_numbers(truth, rng):
    galaxies = Galaxies(uniform=1_000_000, soft=350_961, steep=123_679, bias=0.8)
    survey = observe(truth=truth | {"16": 0 * truth["16"]}, galaxies=galaxies, rng=rng)
    for name in SELECTIONS:
        assert survey[name].sum() == pytest.approx(getattr(galaxies, name), rel=0.015)


def test_moments_are_scipys(truth):
    maps = {f"{x}_lognormal_{n}": truth[str(n)] for x in SELECTIONS for n in UNIVERSE.grids}
    moments = matter_statistics(truth=truth, maps=maps)
    logarithm = np.log1p(truth["16"].ravel().astype(float))
    assert moments["skewness"][0, 0, 0] == pytest.approx(stats.skew(logarithm), abs=1e-4)
    assert moments["kurtosis"][0, 0, 0] == pytest.approx(stats.kurtosis(logarithm), abs=1e-4)


def test_the_gaussian_prior_solves_eq_12_and_goes_below_minus_one(rng):
    counts = rng.poisson(2 * rng.lognormal(-1, 1.4, SMALL.shape)) * (np.arange(6) > 2)
    expected, method = np.full(SMALL.shape, 2.0), minimiser("newton-cg", tolerance=1e-8)
    delta = gaussian_prior_map(counts, expected, SMALL, power, method)
    signal = grid_covariance(SMALL, lambda k: power(k) * (k > 0))
    pull = np.divide(counts, 1 + delta, where=counts > 0, out=np.zeros(SMALL.shape)) - expected
    assert signal @ pull.ravel() == pytest.approx(delta.ravel(), abs=1e-5)
    assert delta.min() < -1


@pytest.mark.parametrize("scheme", ["krylov", "raphson"])
def test_both_printed_schemes_reach_refields_map(scheme, rng):
    def weak(k):
        return power(k) / 10

    counts, prior = rng.poisson(3, SMALL.shape), lognormal_spectrum(SMALL, weak)
    schemes = Schemes(
        **ensembles("kitaura2010")["kitaura2010_data_trials_race"]["settings"]["schemes"]
    )
    race = Race(counts, np.full(SMALL.shape, 3.0), prior, schemes)
    steps = race.newton_krylov() if scheme == "krylov" else race.newton_raphson(1e-6)
    assert race.cost(steps) < schemes.most_products
    delta = lognormal_map(counts, SMALL, weak, mean_count=3.0, tolerance=1e-7).delta
    assert np.expm1(race.solution - prior.variance / 2) == pytest.approx(delta, abs=2e-3)


def test_a_constrained_field_has_its_peak(rng):
    grid = Grid((32,) * 3, 64.0)
    field = with_peak(gaussian_field(grid, power, rng=rng), grid, power, radius=12, height=2.4)
    lags = 2 * np.minimum(np.indices(grid.shape), 32 - np.indices(grid.shape))
    assert field[np.linalg.norm(lags, axis=0) < 12].mean() == pytest.approx(2.4, rel=0.08)


def test_counts_give_no_stripes():
    counts = np.arange(300.0)
    mesh = draw_cell_to_cell(
        Figure().subplots(), 0 * counts, counts, limits=(-1, 300), logarithmic=False, step=1
    )
    rows = mesh.get_array().sum(axis=1).compressed()
    assert rows.sum() == 300
    assert np.ptp(rows[:-1]) == 0


def test_score_is_that_of_the_papers_equations():
    assert score(np.array([1.0, 1.0]), np.array([1.0, 3.0])) == pytest.approx((4 / 20**0.5, 2**0.5))


def test_grids_must_nest():
    with pytest.raises(ValidationError, match="multiple"):
        Universe(box=500, grids=(16, 12, 4), cosmology={})


def test_cell_to_cell_keeps_outliers_and_has_the_truth_along_x():
    truth, estimate = np.array([0.0, 0.0, 1e9, 1.0]), np.array([1e9, 1e9, 1e9, np.nan])
    counts = draw_cell_to_cell(Figure().subplots(), truth, estimate, limits=(0.1, 10)).get_array()
    assert (counts[-1, 0], counts[-1, -1], counts.sum()) == (2, 1, 3)
