from itertools import islice

import numpy as np
import pytest
from astropy import constants, units
from astropy.cosmology import FlatLambdaCDM
from scipy.sparse.linalg import cg

from refield import Bands
from refield.papers.kitaura2008.cases import line_mocks
from refield.papers.kitaura2008.haloes import Survey, friends_of_friends, virialise
from refield.papers.kitaura2008.races import Race, printed_exp
from refield.papers.kitaura2008.velocity_sampler import anisotropy
from refield.solvers import LinearSystem
from refield.solvers.krylov import Krylov
from refield.solvers.relaxation import AsymptoticRegularisation
from verdicts import check_rules, each_of, either, planned


def test_the_printed_formula_is_scipys_conjugate_gradients(rng):
    root, rhs, scale = rng.normal(size=(30, 40)), rng.normal(size=30), rng.uniform(0.5, 2, 30)
    matrix, theirs = root @ root.T, []
    cg(matrix, rhs, M=np.diag(scale), maxiter=6, callback=lambda x: theirs.append(x.copy()))
    ours = islice(printed_exp(LinearSystem(matrix.dot, rhs, scale.__mul__)), 6)
    assert np.array(list(ours)) == pytest.approx(np.array(theirs))


@pytest.fixture
def lines(rng):
    settings = planned("kitaura2008").settings
    return (each["line_noise"] for each in line_mocks(settings.cases, settings.cosmology, rng))


def test_the_expected_error_of_a_filter_is_its_mean_over_many_lines(lines):
    mocks = list(islice(lines, 1500))
    case = mocks[0].case
    for matrix in (case.dense_filter(), case.naive("line_noise").dense_filter()):
        errors = np.mean([(matrix @ each.data - each.truth) ** 2 for each in mocks], axis=0)
        assert case.expected_error(matrix) == pytest.approx(errors, rel=0.15)


def test_the_posterior_variance_of_a_sum_is_that_of_the_dense_posterior(lines, rng):
    case = next(lines).case
    signal, cross, covariance = case.dense_covariances()
    posterior = signal - cross @ np.linalg.solve(covariance, cross.T)
    weights = rng.normal(size=len(signal))
    assert case.posterior_variance(weights) == pytest.approx(weights @ posterior @ weights, 1e-2)


def test_maps_settle_when_a_geometric_series_says_so():
    # Steps of one half towards 1 change the map by 2^-j, whose square last exceeds 1e-3 at j = 4.
    ones = np.ones(5)
    race = Race(LinearSystem(np.copy, ones, np.copy), np.copy, ones, ones)
    assert race.settling(AsymptoticRegularisation(time_step=0.5), 20, 1e-3) == 4


def test_single_precision_changes_the_first_maps_by_its_round_off(lines):
    race = Race.on(next(lines))
    gap = race.in_single_precision.gap(Krylov(), list(race.maps(Krylov(), 3)))
    assert 1e-9 < gap < 1e-4


def test_friends_join_across_the_edge_of_the_box():
    x = np.array([0.2, 9.7, 9.0, 5.0])
    labels = friends_of_friends(np.stack([x, 0 * x, 0 * x], axis=1), 10, 0.8)
    assert labels[0] == labels[1] == labels[2] != labels[3]


def test_a_halo_gets_the_dispersion_of_an_isothermal_sphere(rng):
    labels = np.maximum(np.arange(8000) - 1999, 0)
    at_rest = np.zeros((8000, 3))
    places, speeds = virialise(at_rest + 15, at_rest, labels, box=30, omega_matter=0.3, rng=rng)
    mass = 0.3 * FlatLambdaCDM(100, 0.3).critical_density0 * (30 * units.Mpc) ** 3 / 4
    radius = np.linalg.norm(places[:2000] - 15, axis=1).max() * units.Mpc
    sigma = np.sqrt(constants.G * mass / (2 * radius)).to_value("km/s")
    assert speeds[:2000].std() == pytest.approx(sigma, rel=0.03)
    assert not speeds[2000:].any()


def test_the_mock_has_infall_on_large_scales_and_fingers_on_small_ones(rng):
    settings = planned("kitaura2008", scale="default").settings
    survey = Survey.draw(settings.velocity_chain, settings.cosmology, rng)
    bands = Bands([0.05, 0.15, 0.4, 0.62])
    apparent, real = (anisotropy(x, survey.grid, bands) for x in (survey.apparent, survey.real))
    assert (apparent - real)[0] > 0.1
    assert (apparent - real)[2] < -0.1


def test_each_rule_can_pass_and_fail():
    def beats(*names):
        good = {"": 0.3, "_naive": 0.4, "_r": 0.8, "_r_naive": 0.7}
        return [
            {name + key: value for name in names for key, value in good.items()},
            *(change for name in names for change in ({name: 0.5}, {f"{name}_r": 0.6})),
        ]

    def corrects(name):
        good, *bad = beats(name)
        return [
            good | {f"{name}_slope": 1.05},
            *bad,
            {f"{name}_slope": 1.2},
            {f"{name}_slope": 0.8},
        ]

    def lower(key, rival):
        return [{key: 0.3, rival: 0.4}, {key: 0.5}]

    effects = [f"cube_{name}" for name in ("blur", "selection", "window")]
    lines = {"line_noise": 0.3, "line_poisson": 0.3}
    examples = {
        "line with a gap": [
            lines | {f"{key}_naive": 0.4 for key in lines},
            *({key: 0.5} for key in lines),
        ],
        "(CJ)": [{"conjugated": 0.299, "unconjugated": 0.3}, {"conjugated": 0.3 - 1e-14}],
        "structure of the noise": beats("noise"),
        "copes with Poisson": each_of(
            {"poisson_slope": 1.05, "poisson": 0.31, "gaussian": 0.3}, 0.8, 0.35, 0.25
        ),
        "Deblurring with": corrects("blur"),
        "of signal and noise": corrects("selection"),
        "fallen to 10%": either("contour", 0.4, 0.6),
        "of the signal alone": corrects("signal_selection"),
        "unobserved stripes": beats("window", "gaps"),
        "observed stripes too": lower("stripes", "stripes_naive"),
        "three dimensions as in two": [
            dict.fromkeys(effects, 0.3) | {f"{key}_naive": 0.4 for key in effects},
            *({key: 0.5} for key in effects),
        ],
        "EXP is superior": either("wins", 4, 3),
        "twelve unnamed": either("agreeing", 12, 9),
        "speeds up": each_of(
            {"noise_sd": 40, "plain_sd": 100, "noise_exp": 10, "plain_exp": 30}, 70, 50, 25, 12
        ),
        "under ten iterations": either("excess", 0.01, 0.05),
        "compete with EXP": each_of({"poisson_j": 9, "poisson_sd": 8, "poisson_exp": 5}, 11, 11, 4),
        "In deblurring": each_of({"blur_j": 90, "blur_sd": 60, "blur_exp": 20}, 25, 25, 50),
        "much more slowly": [{"settling_j": 50, "settling_sd": 20}, {"settling_j": 25}],
        "after three": lower("third", "converged"),
        "diverges": either("peak", 1e4, 3),
        "n log n": each_of({"slope1": 0.0, "slope2": 0.1, "slope3": -0.1}, 0.8, 0.2, -0.2),
        "COBE": lower("sharp_wiener", "sharp_cobe"),
        "amplifies noise": [{"early": 0.4, "late": 2}, {"late": 0.5}],
        "GAPMAP": each_of({"blurred_gapmap": 0.32, "blurred_wiener": 0.3}, 0.35, 0.25),
        "recovers the power spectrum": each_of({"held": 0.9, "narrowest": 2}, 0.5, 10),
        "linear redshift": [
            {"infall": 0.1, "infall_before": 0.5},
            {"infall": 0.3},
            {"infall": -0.3},
        ],
        "fingers of God": [
            {"fingers": -0.1, "fingers_before": -0.5},
            {"fingers": -0.3},
            {"fingers": 0.3},
        ],
    }
    check_rules("kitaura2008", examples)
