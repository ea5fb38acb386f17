"""Richardson-Lucy against scikit-image, and its limit against SciPy."""

import numpy as np
import pytest
from scipy.optimize import minimize
from skimage import restoration

from refield import ConvergenceError, Grid, InputError, richardson_lucy
from refield.operators import Convolution, Selection


def test_iterates_match_scikit_image_with_a_lopsided_psf(rng):
    # scikit-image pads with zeros and we wrap, so the counts keep clear of the edges.
    grid, psf = Grid((40, 44)), rng.random((5, 5))
    psf /= psf.sum()
    counts = np.pad(rng.poisson(20 * rng.random((30, 34))), 5).astype(float)
    kernel = np.roll(np.pad(psf, ((0, 35), (0, 39))), (-2, -2), (0, 1))
    fit = richardson_lucy(counts, grid, response=Convolution(grid, kernel), iterations=30)
    expected = restoration.richardson_lucy(counts, psf, num_iter=30, clip=False)
    np.testing.assert_allclose(fit.map, expected, atol=1e-8)
    assert fit.model.sum() == pytest.approx(counts.sum())


def test_the_limit_is_the_maximum_of_the_likelihood(rng):
    response, mask = rng.random((60, 10)) ** 4, rng.random(60) > 0.1
    counts = rng.poisson(response @ rng.choice([0, 30], 10) + 2.0)

    def objective(s):
        mean = response @ s + 2.0
        return mask @ (mean - counts * np.log(mean)), (mask * (1 - counts / mean)) @ response

    expected = minimize(objective, np.ones(10), jac=True, bounds=[(0, None)] * 10, tol=1e-15).x
    options = {"response": response, "background": 2.0, "mask": mask, "tolerance": 1e-7}
    fit = richardson_lucy(counts, Grid(10), iterations=50_000, **options)
    np.testing.assert_allclose(fit.map, expected, atol=1e-4)
    with pytest.raises(ConvergenceError):
        richardson_lucy(counts, Grid(10), iterations=5, **options)


def test_a_narrow_beam_and_a_large_hole_leave_the_map_finite_and_positive(rng):
    counts = rng.poisson(0.3, (48, 48)).astype(float)
    counts[5, 5], counts[12:, 12:] = 500, np.nan
    for beam in (1.0, 4.0):
        fit = richardson_lucy(counts, Grid((48, 48)), beam=beam, periodic=False)
        assert fit.map.min() >= 0 and fit.map.max() == fit.map[5, 5]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"background": -1.0}, "background must not"),
        ({"response": Selection(np.arange(6.0))}, "Mask those"),
        ({"response": -np.eye(6), "background": 5.0}, "positive"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        richardson_lucy(np.ones(6), Grid(6), **options)
