import numpy as np
import pytest
from matplotlib.figure import Figure
from pydantic import ValidationError
from scipy import stats

from refield.papers.kitaura2010.claims import all_claims
from refield.papers.kitaura2010.scores import matter_statistics, score
from refield.papers.kitaura2010.settings import SELECTIONS, Galaxies, Universe
from refield.papers.kitaura2010.surveys import observe, snapshot_truth
from refield.plots.cell_to_cell import draw_cell_to_cell

UNIVERSE = Universe(box=500, grids=(16, 8, 4), cosmology={})


@pytest.fixture
def truth(tmp_path, rng):
    np.save(tmp_path / "cube.npy", rng.lognormal(0, 1.5, (16, 16, 16)))
    return snapshot_truth(universe=UNIVERSE, path=tmp_path / "cube.npy")


def test_selections_leave_the_papers_numbers(truth, rng):
    galaxies = Galaxies(uniform=1_000_000, soft=350_961, steep=123_679, bias=0.8)
    survey = observe(truth=truth | {"16": 0 * truth["16"]}, galaxies=galaxies, rng=rng)
    for name in SELECTIONS:
        assert survey[name].sum() == pytest.approx(getattr(galaxies, name), rel=0.015)


def test_verdicts_follow_the_maps(truth, rng):
    def verdicts(best):
        maps = {
            f"{selection}_{key}_{n}": truth[str(n)] * (0.99 if key == best else 0.3)
            + rng.uniform(0, 0.001 if key == best else 0.3, (n, n, n))
            for selection in SELECTIONS
            for key in ("weighting", "lsq", "gaussian", "lognormal")
            for n in UNIVERSE.grids
        }
        moments = matter_statistics(truth=truth, maps=maps)
        logarithm = np.log1p(truth["16"].ravel().astype(float))
        assert moments["skewness"][0, 0, 0] == pytest.approx(stats.skew(logarithm), abs=1e-4)
        assert moments["kurtosis"][0, 0, 0] == pytest.approx(stats.kurtosis(logarithm), abs=1e-4)
        claims = all_claims(truths=[truth], fits=[maps], moments=moments)
        words = ("beats", "Gaussian prior", "fails to recover", "above delta = 1000")
        return [next(each.holds for each in claims if word in each.claim) for word in words]

    assert verdicts("lognormal") == [True, True, False, None]
    assert verdicts("gaussian") == [False, False, True, None]


def test_score_is_that_of_the_papers_equations():
    assert score(np.array([1.0, 1.0]), np.array([1.0, 3.0])) == pytest.approx((4 / 20**0.5, 2**0.5))


def test_grids_must_nest():
    with pytest.raises(ValidationError, match="multiple"):
        Universe(box=500, grids=(16, 12, 4), cosmology={})


def test_cell_to_cell_keeps_outliers_and_has_the_truth_along_x():
    truth, estimate = np.array([0.0, 0.0, 1e9, 1.0]), np.array([1e9, 1e9, 1e9, np.nan])
    counts = draw_cell_to_cell(Figure().subplots(), truth, estimate, limits=(0.1, 10)).get_array()
    assert (counts[-1, 0], counts[-1, -1], counts.sum()) == (2, 1, 3)
