import numpy as np
import pytest
from matplotlib.figure import Figure
from pydantic import ValidationError
from scipy import stats

from references import grid_covariance
from refield import Grid, lognormal_map
from refield.mocks import gaussian_field
from refield.papers.kitaura2010 import figures, surveys
from refield.papers.kitaura2010.measures import beyond_the_data, extremes, largest_gap, measure
from refield.papers.kitaura2010.printed import Race, gaussian_prior_map
from refield.papers.kitaura2010.scores import lognormal_curve, matter_statistics, score
from refield.papers.kitaura2010.settings import SELECTIONS, Galaxies, Schemes, Slab, Universe
from refield.papers.kitaura2010.surveys import observe, snapshot_truth, with_peak
from refield.plots.cell_to_cell import draw_cell_to_cell
from refield.solvers import minimiser
from refield.spectra import lognormal_spectrum
from verdicts import check_rules, each_of, either, ensembles, planned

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


def test_the_lognormal_curve_follows_the_histogram_of_a_lognormal_field(truth):
    maps = {f"{x}_lognormal_{n}": truth[str(n)] for x in SELECTIONS for n in UNIVERSE.grids}
    statistics = matter_statistics(truth=truth, maps=maps)
    middles = np.arange(-5.9, 9, 0.2)
    expected = np.interp(middles, *lognormal_curve(statistics, (0, 0)))
    full = expected > 10
    pulls = (statistics["histograms"][0, 0, 0] - expected)[full] / np.sqrt(expected[full])
    assert full.sum() > 30
    assert np.mean(pulls**2) < 1.6


def test_the_gap_between_distributions_is_scipys(rng):
    one, other = np.expm1(rng.normal([[-1], [0]], [[1], [0.5]], (2, 5000)))
    assert largest_gap(one, other) == pytest.approx(stats.ks_2samp(one, other).statistic, abs=0.01)


def test_far_from_the_data_the_map_is_at_the_mean_field(rng):
    grid = Grid((16,) * 3, 64.0)
    truth = {"grids": [16], "box": 64.0, "16": np.zeros(grid.shape)}
    nearby = 1.0 * (surveys.distances_from_centre(grid) < 16)
    fit = lognormal_map(rng.poisson(nearby), grid, power, completeness=nearby, mean_count=1.0)
    found = measure({"cut": fit.delta}, truth, beyond_the_data)["empty_delta"]
    assert found == pytest.approx(np.expm1(-fit.spectrum.variance / 2), abs=0.005)
    assert found < -0.05


def test_a_failed_fit_is_not_measured(truth):
    assert measure({"uniform": 2 * truth["16"]}, truth, extremes)["extreme"] == 2
    failed = measure({"uniform": np.nan * truth["16"]}, truth, extremes)
    assert np.isnan(list(failed.values())).all()


def test_the_figures_have_the_papers_cells_and_density_but_a_snapshot_is_whole(truth, tmp_path):
    for scale in ("default", "paper"):
        shown = planned("kitaura2010", scale=scale).settings.of_figures()
        assert shown.universe.box / shown.universe.grids[0] == 500 / 256
        assert shown.galaxies.steep / shown.universe.box**3 == pytest.approx(123679 / 500**3, 1e-3)
    own = {"snapshot": str(tmp_path / "cube.npy")}
    shown = planned("kitaura2010", scale="default", kitaura2010=own).settings.of_figures()
    assert (shown.universe.box, shown.galaxies.uniform) == (500, 1_000_000)


def test_the_cluster_is_moved_into_the_slab(truth, monkeypatch, rng):
    monkeypatch.setattr(surveys, "gravity_truth", lambda **_: truth)
    slab = Slab(centre=176, thickness=30)
    moved = surveys.cluster_in_slab(universe=UNIVERSE, gravity=None, slab=slab, rng=rng)
    assert moved["16"][4, 5, 4] == truth["16"].max()
    assert moved["8"].argmax() == np.ravel_multi_index((2, 2, 2), (8, 8, 8))


def test_compared_panels_share_their_axes_and_one_colour_bar(truth):
    maps = {"soft_lsq_16": truth["16"] / 2, "soft_weighting_16": 3 * truth["16"]}
    slab, keys = Slab(centre=176, thickness=30), ["weighting", "lsq"]
    figure = figures.estimators(truth=truth, maps=maps, selection="soft", keys=keys, slab=slab)
    one, other = figure.axes[1], figure.axes[3]
    assert one.get_xlim() == other.get_xlim() == other.get_ylim()
    assert one.get_ylim()[1] > 3 * truth["16"].max()
    assert one.collections[0].get_clim() == other.collections[0].get_clim()
    assert len(figure.axes) == 4 + 2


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
    assert race.cost(race.history(steps)) < schemes.most_products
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


def test_each_rule_can_pass_and_fail():
    def radial(pattern, good, rival, bad):
        """For both selections, the LSQ filter against inverse weighting."""
        own, other = (
            [pattern.format(x, y) for x in ("soft", "steep")] for y in ("lsq", "weighting")
        )
        return [dict.fromkeys(own, good) | dict.fromkeys(other, rival), *({k: bad} for k in own)]

    voids = {"void_soft": 0.3, "void_steep": 0.2, "void_matter": 0.5}
    voids |= {"void_slope_soft": 0.2, "void_slope_steep": 0.1}

    def tails(*names):
        good = {f"{end}_tail_{x}": 0.8 for x in names for end in ("least", "most")}
        return each_of(good, *(0.4, 2.5) * len(names))

    examples = {
        "above delta = 1000": [
            {"extreme": 0.9, "highest": 1200},
            {"extreme": 0.7},
            {"extreme": 1.3},
        ],
        "strongly suppressed": either("gaussian", 0.2, 0.7),
        "negative densities": either("negative", 0.1, 0.001),
        "beats inverse weighting": each_of({"rival_r_gain": 0.1, "rival_d_ratio": 0.8}, -0.01, 1.1),
        "underestimates densities": each_of(
            {"high_lsq": 0.7, "high": 0.85, "high_noise": 0.02}, 0.9, 0.6, 0.11
        ),
        "overestimates the density": [
            {"boost_steep": 10, "boost_uniform": 3},
            {"boost_steep": 5},
            {"boost_steep": 1.5, "boost_uniform": 0.5},
        ],
        "smooths more strongly": [{"far_kept": 0.2, "near_kept": 0.6}, {"far_kept": 0.55}],
        "closer to the matter": radial("d_{}_{}", 5, 10, 9.5),
        "lower correlation": radial("r_{}_{}", 0.4, 0.5, 0.6),
        "tends to the mean": either("empty_delta", -0.05, -0.7, 0.2),
        "coarser grids": each_of({"coarser_r_gain": 0.02, "coarser_d_rise": -0.5}, -0.01, 0.1),
        "can recover the positive tail": tails("uniform", "soft"),
        "Even for the steeper": tails("steep"),
        "below delta = -0.6": each_of(voids, 0.6, 0.6, 0.25, 0.7, 0.7),
        "does not make": each_of({"skewness_soft": 1, "skewness_steep": 2}, 0.2, -1),
        "nearly the same distribution": each_of(
            {"gap_uniform_soft": 0.1, "gap_soft_steep": 0.2}, 0.3, 0.05
        ),
        "close to lognormal": each_of({"skewness_10": 0.4, "kurtosis_10": 0.5}, 1.5, 1.5),
        "over 5 Mpc/h": each_of({"skewness_rise": 0.1, "kurtosis_rise": 0.2}, -0.1, -0.1),
        "higher kurtosis": each_of({f"k2_less_k1_{s}": 0.1 for s in (0, 5, 10)}, -0.1, -0.1, -0.1),
        "best linear filter": [{"d_lsq": 1, "d_other_linear": 1.1}, {"d_lsq": 1.2}],
        "non-linear bias": [{"d_known_bias": 1, "d_unit_bias": 1.1}, {"d_known_bias": 1.2}],
        "additive Gaussian": [{"d_additive": 1, "d_wiener": 1.1}, {"d_additive": 1.2}],
        "Newton-Krylov": [{"raphson": 1000, "krylov": 200}, {"krylov": 500}],
    }
    check_rules("kitaura2010", examples)
