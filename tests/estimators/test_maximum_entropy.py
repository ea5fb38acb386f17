"""Maximum entropy against SciPy, with the entropies written as the paper prints them."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize
from scipy.special import xlogy

from references import circulant, grid_wavenumbers
from refield import Grid, InputError, maximum_entropy
from refield.estimators.density.spectrum_free import METHODS, spectrum_free_density
from refield.estimators.spectrum_free.maximum_entropy import (
    EntropyPosterior,
    PositiveEntropy,
    SignedEntropy,
)
from refield.operators.likelihoods import PoissonLikelihood
from refield.operators.pixel_model import PixelModel
from refield.validation import relative_error, rms_error
from refield.validation.derivatives import derivative_errors

SIZE, BEAM, DEFAULT, BACKGROUND = 32, 2.5, 1.5, 2.0
GRID = Grid(SIZE)
BLUR = circulant(np.exp(-((grid_wavenumbers((SIZE,), SIZE) * BEAM) ** 2) / (16 * np.log(2))))
CASES = [(noise, signed) for noise in (0.7, "poisson") for signed in (False, True)]


def entropy(s, signed):
    if not signed:
        return np.sum(s - DEFAULT - s * np.log(s / DEFAULT))
    w = np.sqrt(s**2 + 4 * DEFAULT**2)
    return np.sum(w - 2 * DEFAULT - s * np.log((w + s) / (2 * DEFAULT)))


def observe(rng, noise, signed):
    truth = rng.exponential(1.5, SIZE) ** 2
    truth[8:16] = -BACKGROUND if signed else 0.0
    mean = np.maximum(BLUR @ truth + BACKGROUND, 0)
    data = rng.poisson(mean) if noise == "poisson" else rng.normal(mean, noise)
    options = {"beam": BEAM, "default": DEFAULT, "background": BACKGROUND}
    return data, options | {"noise": noise, "signed": signed, "mask": np.arange(SIZE) < 29}


@pytest.mark.parametrize(("noise", "signed"), CASES)
def test_the_map_is_the_optimum_of_scipy(noise, signed, rng):
    data, options = observe(rng, noise, signed)
    seen, data_seen = BLUR[:29], data[:29]

    def objective(s):
        mean = seen @ s + BACKGROUND
        if noise == "poisson":
            misfit = np.sum(mean - xlogy(data_seen, np.maximum(mean, 1e-30)))
        else:
            misfit = np.sum((mean - data_seen) ** 2) / (2 * noise**2)
        return misfit - 0.5 * entropy(s, signed)

    expected = minimize(
        objective,
        np.ones(SIZE),
        method="SLSQP",
        jac="3-point",
        bounds=None if signed else [(1e-12, None)] * SIZE,
        constraints=LinearConstraint(seen, -BACKGROUND) if noise == "poisson" else (),
        options={"ftol": 1e-14, "maxiter": 2000},
    ).x
    fit = maximum_entropy(data, GRID, alpha=0.5, **options)
    assert relative_error(fit.map, expected) < 1e-4
    assert fit.entropy == pytest.approx(entropy(expected, signed), rel=1e-3)
    if signed and noise == "poisson":
        assert 0 < fit.model[:29].min() < 1e-4  # The constraint is at work.


@pytest.mark.parametrize("solver", ["newton-raphson", "landweber-fridman", "EXP", "FR", "l-bfgs"])
@pytest.mark.parametrize("noise", [0.7, "poisson"])
def test_every_minimiser_finds_the_same_map(noise, solver, rng):
    data, options = observe(rng, noise, False)
    expected = maximum_entropy(data, GRID, alpha=2.0, tolerance=1e-8, **options).map
    fit = maximum_entropy(data, GRID, alpha=2.0, solver=solver, **options)
    assert relative_error(fit.map, expected) < 3e-4


@pytest.mark.parametrize("kind", [PositiveEntropy, SignedEntropy])
def test_gradient_and_curvature(kind, rng):
    model = PixelModel(GRID, np.ones(SIZE, bool), beam=BEAM, response=None, periodic=True)
    counts, default = rng.poisson(9.0, SIZE) + 1, np.full(SIZE, DEFAULT)
    posterior = EntropyPosterior(model, kind(default), PoissonLikelihood(counts), default + 5)
    x, direction = rng.standard_normal((2, SIZE))
    gradient, curvature = derivative_errors(posterior, 0.5 * x, direction)
    assert gradient < 1e-6
    assert kind is PositiveEntropy or curvature < 1e-6  # The first is exact only at the minimum.


@pytest.mark.parametrize(("noise", "signed"), CASES)
def test_the_chosen_alpha_meets_gulls_condition(noise, signed, rng):
    data, options = observe(rng, noise, signed)
    fit = maximum_entropy(data, GRID, rng=rng, **options | {"beam": None, "mask": None})
    width = np.hypot(fit.map, 2 * DEFAULT) if signed else fit.map
    eigenvalues = width / (fit.model if noise == "poisson" else noise**2)
    good = np.sum(eigenvalues / (eigenvalues + fit.alpha))
    assert -2 * fit.alpha * entropy(fit.map, signed) == pytest.approx(good, rel=0.02)


@pytest.mark.parametrize("noise", [1.0, "poisson"])
def test_the_chosen_alpha_deblurs_points(noise, rng):
    grid = Grid((32, 32))
    truth = 2 + 300.0 * (rng.random(grid.shape) < 0.02)
    mean = grid.smooth(truth, sigma=3 / 2.3548)
    data = rng.poisson(mean) if noise == "poisson" else rng.normal(mean, noise)
    fit = maximum_entropy(data, grid, noise=noise, beam=3.0, rng=rng)
    stiff = maximum_entropy(data, grid, noise=noise, beam=3.0, alpha=10 * fit.alpha)
    assert rms_error(fit.map, truth) < min(
        rms_error(stiff.map, truth), 0.7 * rms_error(data, truth)
    )


@pytest.mark.parametrize("method", METHODS)
def test_densities_from_counts_are_no_worse_than_inverse_weighting(method, rng):
    grid = Grid((24, 24))
    delta = np.expm1(2 * grid.smooth(rng.standard_normal(grid.shape), sigma=1.2)) / 2
    completeness = np.broadcast_to(np.linspace(0.0, 1, 24), grid.shape)
    counts = rng.poisson(8 * completeness * (1 + 2 * delta))
    weighted = np.pad(counts[:, 1:] / (8 * completeness[:, 1:]) - 1, ((0, 0), (1, 0))) / 2
    options = {"completeness": completeness, "mean_count": 8, "bias": 2.0, "rng": rng}
    fit = spectrum_free_density(counts, grid, method=method, **options)
    if fit.alpha is None:
        np.testing.assert_allclose(fit.delta[:, 1:], weighted[:, 1:], atol=1e-10)
    else:
        assert rms_error(fit.delta, delta) < 0.7 * rms_error(weighted, delta)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": "gauss"}, "or 'poisson'"),
        ({"noise": 0.0}, "noise above 0"),
        ({"noise": "poisson", "signed": True}, "needs a background"),
        ({"noise": 1.0, "background": 3.0}, "No flat positive map"),
        ({"noise": 1.0, "default": 0.0}, "must be positive"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        maximum_entropy(np.ones(SIZE), GRID, **options)
