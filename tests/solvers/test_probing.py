import numpy as np
import pytest

from refield import InputError
from refield.solvers import probe_diagonal, probe_trace
from refield.solvers.probing import probe_mean


def test_a_diagonal_matrix_comes_out_exactly(rng):
    diagonal = rng.normal(size=(4, 5))
    probed = probe_diagonal(lambda z: diagonal * z, diagonal.shape, probes=2, rng=rng)
    np.testing.assert_allclose(probed.value, diagonal)
    np.testing.assert_allclose(probed.error, 0, atol=1e-15)


def test_diagonal_and_trace_match_a_dense_matrix_within_their_errors(rng):
    root = rng.normal(size=(200, 200))
    matrix = root @ root.T
    off_diagonal = matrix**2 - np.diag(np.diag(matrix) ** 2)
    diagonal = probe_diagonal(matrix.__matmul__, (200,), probes=400, rng=rng)
    assert np.std((diagonal.value - np.diag(matrix)) / diagonal.error) == pytest.approx(1, abs=0.2)
    np.testing.assert_allclose(diagonal.error, np.sqrt(off_diagonal.sum(axis=1) / 400), rtol=0.2)
    trace = probe_trace(matrix.__matmul__, (200,), probes=400, rng=rng)
    assert trace.error == pytest.approx(np.sqrt(2 * off_diagonal.sum() / 400), rel=0.2)
    assert abs(trace.value - np.trace(matrix)) < 4 * trace.error


def test_a_matrix_may_overwrite_its_argument(rng):
    assert probe_trace(lambda z: np.multiply(z, 3, out=z), (7,), probes=2, rng=rng).value == 21


def test_one_probe_is_refused():
    with pytest.raises(InputError, match="at least 2"):
        probe_mean(lambda rng: 1.0, probes=1)
