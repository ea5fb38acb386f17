"""Operators combine as their dense matrices do, and a user's wrong adjoint is caught."""

import inspect

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import refield as rf
from refield.operators import Blur, Convolution, FunctionOperator, Mask, Matrix, Operator

GRID = rf.Grid((4, 6), size=40.0)
SPECTRUM = rf.spectra.matern(amplitude=10.0, knee=0.2, index=-3)
SHAPES = {"input_shape": GRID.shape, "output_shape": GRID.shape}

#: Each is evaluated for operators and for matrices. a and b are square, and c is wide.
EXPRESSIONS = [
    *("c.T", "c.T.T", "a + b", "a - b", "-c", "3 * c", "c * 0.5", "c / 4", "0 * a + b"),
    *("np.float64(2) * c", "np.float32(2) * c", "c * np.int64(2)", "np.array(2.0) * c"),
    *("c / np.float64(4)", "(c @ (a - 2 * b)).T", "c.T @ c + a @ b.T / 3"),
]


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_operators_combine_as_matrices_do(expression, rng):
    dense = {"a": rng.normal(size=(6, 6)), "b": rng.normal(size=(6, 6))}
    dense["c"] = rng.normal(size=(4, 6))
    operators = {
        name: Matrix(matrix, input_shape=(2, 3), output_shape=(2, len(matrix) // 2))
        for name, matrix in dense.items()
    }
    combined = eval(expression, {"np": np}, operators)
    np.testing.assert_allclose(
        combined.to_matrix(), eval(expression, {"np": np}, dense), atol=1e-12
    )
    assert rf.validation.adjoint_error(combined, rng=rng) < 1e-12


def test_what_cannot_be_combined_is_refused():
    square, wide = Matrix(np.eye(3)), Matrix(np.ones((2, 3)))
    for bad in (lambda: square + wide, lambda: square - wide, lambda: square @ wide):
        with pytest.raises(rf.InputError, match=r"\(3,\).*\(2,\)"):
            bad()
    for bad in (lambda: square / 0, lambda: square * np.nan):
        with pytest.raises(rf.InputError, match="cannot be"):
            bad()
    for other in (np.ones(3), square, 1j, "2"):
        with pytest.raises(TypeError):
            other * square
    with pytest.raises(TypeError):
        square + 1


def test_a_combination_filters_as_its_matrix_does(rng):
    mask, blur = Mask(rng.random(GRID.shape) > 0.3), Blur(GRID, 12.0)
    shift = Convolution(GRID, rng.random(GRID.shape))
    data = rng.normal(0, 0.3, GRID.shape)
    signal = Blur(GRID, lambda k: SPECTRUM(k) / GRID.pixel_volume).to_matrix()
    for response in (-2 * mask, mask @ blur / 2, blur - 0.1 * shift.T, (mask @ shift).T):
        r = response.to_matrix()
        mean = signal @ r.T @ np.linalg.solve(r @ signal @ r.T + 0.09 * np.eye(24), data.ravel())
        fit = rf.wiener_filter(data, GRID, SPECTRUM, noise=0.3, response=response, tolerance=1e-9)
        np.testing.assert_allclose(fit.map.ravel(), mean, atol=1e-7)


def test_scattered_data_take_an_operator_too(rng):
    matrix, points = rng.normal(size=(3, 5)), np.arange(5.0)
    maps = [
        rf.ScatteredFilter(points, lambda r: np.exp(-r), noise=0.1, response=response)
        .fit(np.ones(3))
        .map(points)
        for response in (2 * matrix, 2 * Matrix(matrix))
    ]
    np.testing.assert_allclose(*maps)


def shift(x):
    return np.roll(x, 1, axis=1)


def shift_back(y):
    return np.roll(y, -1, axis=1)


def users(adjoint, forward=shift):
    return FunctionOperator(forward, adjoint, **SHAPES)


class Subclass(Operator):
    input_shape = output_shape = GRID.shape

    def __init__(self):
        self.T = 2.7  # A temperature, which the transpose must not forbid.

    def forward(self, x):
        return shift(x)

    def adjoint(self, y):
        return shift(y)


def prepare(response):
    return rf.WienerFilter(GRID, SPECTRUM, noise=0.3, response=response)


TAKE_A_RESPONSE = [
    name
    for name in rf.__all__
    if callable(subject := getattr(rf, name)) and not name.endswith(("Error", "Warning"))
    # A ScatteredFilter builds a matrix, and never applies the adjoint.
    if "response" in inspect.signature(subject).parameters and name != "ScatteredFilter"
    if name != "Channel"  # The filter that takes it tests the adjoint.
]


def test_a_channels_wrong_adjoint_is_refused():
    channel = rf.Channel(np.ones(GRID.shape), noise=0.3, response=users(shift))
    with pytest.raises(rf.InputError, match="adjoint of FunctionOperator"):
        rf.joint_wiener_filter([channel], GRID, {"T": SPECTRUM})


@pytest.mark.parametrize("name", TAKE_A_RESPONSE)
def test_every_estimator_refuses_a_wrong_adjoint(name):
    known = {"data": np.ones(GRID.shape), "counts": np.ones(GRID.shape), "noise": 0.3}
    known |= {"space": GRID, "grid": GRID, "spectrum": SPECTRUM, "bands": rf.Bands([0.1, 1])}
    estimator = getattr(rf, name)
    given = {key: x for key, x in known.items() if key in inspect.signature(estimator).parameters}
    with pytest.raises(rf.InputError, match=r"adjoint of FunctionOperator.*shift.* is wrong"):
        estimator(**given, response=users(shift))


WRONG = {
    "subclass": (Subclass(), "adjoint of Subclass.* is wrong"),
    "SciPy": (LinearOperator((24, 24), np.cumsum, np.cumsum, dtype=float), "is wrong"),
    "no adjoint": (LinearOperator((24, 24), np.cumsum, dtype=float), "adjoint fails"),
    "in a product": (Blur(GRID, 5.0) @ users(shift), "is wrong"),
    "a small term": (Blur(GRID, 5.0) + 1e-9 * users(shift).T, "is wrong"),
    "a factor": (users(lambda y: 1.1 * shift_back(y)), "is wrong"),
    "flat adjoint": (users(np.ravel), r"adjoint gives shape \(24,\), not \(4, 6\)"),
    "flat output": (users(shift_back, np.ravel), r"forward map gives shape \(24,\)"),
    "complex": (users(lambda y: shift_back(y) + 0j), "complex"),
    "NaN": (users(lambda y: np.nan * y), "NaN"),
}


@pytest.mark.parametrize(("response", "cause"), WRONG.values(), ids=WRONG)
def test_the_error_names_the_cause(response, cause):
    with pytest.raises(rf.InputError, match=cause):
        prepare(response)


def test_a_rough_adjoint_warns_and_single_precision_does_not():
    with pytest.warns(rf.RefieldWarning, match="is inexact"):
        prepare(users(lambda y: 1.001 * shift_back(y)))
    prepare(users(lambda y: shift_back(y).astype("f4"), lambda x: shift(x).astype("f4")))


def test_the_dot_test_leaves_the_generator_and_our_own_operators_alone(monkeypatch):
    def alpha(response):
        data, rng = np.arange(24.0).reshape(GRID.shape), np.random.default_rng(1)
        return rf.tikhonov(data, GRID, noise=1.0, response=response, rng=rng).alpha, rng.random()

    assert alpha(users(shift_back)) == pytest.approx(alpha(users(shift_back).to_matrix()))
    calls = []
    monkeypatch.setattr(Matrix, "adjoint", lambda self, y: calls.append(y))
    prepare(Matrix(np.eye(24), **SHAPES) + 2 * Blur(GRID, 5.0))
    assert not calls
