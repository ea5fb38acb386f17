from itertools import islice

import numpy as np
import pytest
from astropy import constants, units
from astropy.cosmology import FlatLambdaCDM
from scipy.sparse.linalg import cg

from refield.papers.kitaura2008.haloes import Survey, friends_of_friends, virialise
from refield.papers.kitaura2008.races import printed_exp
from refield.papers.kitaura2008.velocity_sampler import anisotropy
from refield.solvers.linear import LinearSystem
from refield.spaces.bands import Bands
from verdicts import check_rules, each_of, either, planned


def test_the_printed_formula_is_scipys_conjugate_gradients(rng):
    root, rhs, scale = rng.normal(size=(30, 40)), rng.normal(size=30), rng.uniform(0.5, 2, 30)
    matrix, theirs = root @ root.T, []
    cg(matrix, rhs, M=np.diag(scale), maxiter=6, callback=lambda x: theirs.append(x.copy()))
    ours = islice(printed_exp(LinearSystem(matrix.dot, rhs, scale.__mul__)), 6)
    assert np.array(list(ours)) == pytest.approx(np.array(theirs))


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

    def lower(key, rival):
        return [{key: 0.3, rival: 0.4}, {key: 0.5}]

    effects = [f"cube_{name}" for name in ("blur", "selection", "window")]
    slopes = {"blur_slope": 1.05, "selection_slope": 0.95}
    slopes |= {"blur_slope_naive": 1.3, "selection_slope_naive": 2}
    examples = {
        "gap and structured": lower("line_noise", "line_noise_naive"),
        "gap and Poisson": lower("line_poisson", "line_poisson_naive"),
        "(CJ)": either("cj_gain", 1e-3, 1e-14, -0.1),
        "structure of the noise": beats("noise"),
        "copes with Poisson": each_of(
            {"poisson_slope": 1.05, "poisson": 0.31, "gaussian": 0.3}, 0.8, 0.35, 0.25
        ),
        "Deblurring with": beats("blur"),
        "of signal and noise": beats("selection"),
        "fallen to 10%": either("contour", 0.6, 0.9),
        "understates": each_of(slopes, 1.2, 0.8, 1.05, 0.5),
        "of the signal alone": beats("signal_selection"),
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
        "only with preconditioning": each_of(
            {"error_j": 1e-4, "plain_error_j": 0.07, "accuracy": 1e-3}, 0.01, 1e-4, 0.1
        ),
        "under ten iterations": either("excess", 0.01, 0.05),
        "compete with EXP": each_of({"poisson_j": 9, "poisson_sd": 8, "poisson_exp": 5}, 11, 11, 4),
        "In deblurring": each_of({"blur_j": 90, "blur_sd": 60, "blur_exp": 20}, 25, 25, 50),
        "much more slowly": [{"selection_j": 50, "selection_sd": 20}, {"selection_j": 25}],
        "after three": lower("third", "converged"),
        "diverges": either("peak", 1e4, 3),
        "n log n": each_of({"slope1": 1.0, "slope2": 1.1, "slope3": 0.9}, 1.8, 1.2, 0.8),
        "COBE": lower("wiener", "cobe"),
        "amplifies noise": [{"early": 0.4, "late": 2}, {"late": 0.5}],
        "GAPMAP": [{"gapmap": 0.32, "blurred": 0.3}, {"gapmap": 0.35}],
        "recovers the power spectrum": each_of({"held": 0.9, "narrowest": 2}, 0.5, 10),
        "Plain Gibbs": either("sweeps", 5, 50),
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
        "nearer to real space": [{"r": 0.8, "r_before": 0.7}, {"r": 0.6}],
    }
    check_rules("kitaura2008", examples)
