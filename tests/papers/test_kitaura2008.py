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
from verdicts import planned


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
