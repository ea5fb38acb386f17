import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.sparse.linalg import lsqr

import refield as rf
from references import grid_covariance
from refield.operators import (
    Blur,
    ColouredNoise,
    Convolution,
    FunctionOperator,
    Mask,
    Matrix,
    PixelNoise,
    Selection,
)
from refield.validation import adjoint_error

COLOUR = rf.spectra.matern(knee=1.0, index=-2)


def square_operators(space, rng):
    operators = [
        Mask(rng.random(space.shape) > 0.3),
        Selection(rng.random(space.shape)),
        Blur(space, 0.7),
        PixelNoise(rng.random(space.shape)),
        ColouredNoise(space, COLOUR, structure=rng.uniform(1, 2, space.shape)),
    ]
    if isinstance(space, rf.Grid):
        operators.append(Convolution(space, rng.random(space.pixel_shape)))
    return operators


@given(
    st.lists(st.integers(2, 7), min_size=1, max_size=3).map(rf.Grid)
    | st.sampled_from([rf.Grid((4, 5), spin=2), rf.Sphere(2), rf.Sphere(3, spin=2)]),
    st.integers(0, 1000),
)
def test_every_operator_and_their_composition_pass_the_dot_test(space, seed):
    rng = np.random.default_rng(seed)
    chain = Matrix(rng.normal(size=(5, np.prod(space.shape))), input_shape=space.shape)
    for operator in square_operators(space, rng):
        chain = chain @ operator
        assert adjoint_error(operator, rng=rng) < 1e-12
    assert adjoint_error(chain, rng=rng) < 1e-12


def test_the_dot_test_catches_a_wrong_adjoint(rng):
    wrong = FunctionOperator(np.cumsum, np.cumsum, input_shape=(9,), output_shape=(9,))
    assert adjoint_error(wrong, rng=rng) > 0.01


def test_blur_and_convolution_match_scipy(rng):
    grid, field = rf.Grid((30, 27), pixel=0.5), rng.normal(size=(30, 27))
    expected = ndimage.gaussian_filter(field, 2, mode="wrap", truncate=7)
    np.testing.assert_allclose(Blur(grid, np.sqrt(8 * np.log(2)))(field), expected, atol=1e-8)
    shift = np.zeros(grid.shape)
    shift[1, -2] = 1
    np.testing.assert_allclose(Convolution(grid, shift)(field), np.roll(field, (1, -2), (0, 1)))


def test_scipy_can_invert_our_operators(rng):
    grid, field = rf.Grid((5, 6)), rng.normal(size=(5, 6))
    response = Selection(rng.uniform(1, 2, grid.shape)) @ Blur(grid, 1.0)
    found = lsqr(response.to_scipy(), response(field).ravel(), atol=1e-12, btol=1e-12)[0]
    np.testing.assert_allclose(found, field.ravel(), atol=1e-8)


def test_coloured_noise_draws_have_its_covariance(rng):
    grid, structure = rf.Grid(6), rng.uniform(1, 3, 6)
    noise = ColouredNoise(grid, COLOUR, structure=structure)
    dense = np.outer(structure, structure) * grid_covariance(grid, COLOUR)
    np.testing.assert_allclose(noise.to_matrix(), dense, atol=1e-12)
    np.testing.assert_allclose(noise.variance, dense.diagonal())
    draws = np.transpose([noise.sample(rng=rng) for _ in range(3000)])
    white = np.linalg.solve(np.linalg.cholesky(dense), draws)
    np.testing.assert_allclose(white @ white.T / 3000, np.eye(6), atol=4 * np.sqrt(2 / 3000))


def test_mismatched_shapes_are_refused():
    with pytest.raises(rf.InputError, match="cannot follow"):
        Selection(np.ones(3)) @ Selection(np.ones(4))
    with pytest.raises(rf.InputError, match="shape"):
        Selection(np.ones((3, 3)))(np.ones(3))
