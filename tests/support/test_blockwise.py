"""Arithmetic in blocks, on arrays large enough to be split."""

import numpy as np
import pytest

from refield.solvers import ConjugateGradient, LinearSystem
from refield.support import blockwise
from refield.support.arrays import multiplier


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("shape", [(700_001,), (2, 700, 401), (37, 128, 129)])
def test_a_product_is_numpys(shape, threads, rng, monkeypatch):
    monkeypatch.setattr(blockwise, "get_threads", lambda: threads)
    modes = (rng.random(shape) + 1j * rng.random(shape)).astype(np.complex64)
    factor = rng.random(shape[-2:])
    assert len(blockwise.in_blocks(len, modes)) > 1
    assert np.array_equal(multiplier(factor)(modes), modes * factor.astype(np.float32))


def test_a_solve_does_not_depend_on_the_threads(rng, monkeypatch):
    diagonal, rhs = rng.uniform(1, 3, (2, 600_000))
    solutions = []
    for threads in (1, 3):
        monkeypatch.setattr(blockwise, "get_threads", lambda threads=threads: threads)
        solutions.append(
            ConjugateGradient(tolerance=1e-8).solve(LinearSystem(diagonal.__mul__, rhs))
        )
    assert np.array_equal(solutions[0].x, solutions[1].x)
    assert np.abs(solutions[0].x - rhs / diagonal).max() < 1e-6
    residual = np.linalg.norm(rhs - diagonal * solutions[0].x) / np.linalg.norm(rhs)
    assert solutions[0].convergence.history["residual"][-1] == pytest.approx(residual, rel=1e-3)
