"""The pseudo-spectrum's analytic bias, coupling and covariance, against dense algebra."""

import numpy as np
import pytest

import refield as rf
from refield.estimators.bandpowers import pseudo
from refield.support.arrays import as_real_vector

CASES = {
    "grid": (rf.Grid((18, 15)), [0.5, 1.5, 2.3, 3]),
    "grid, spin 2": (rf.Grid((14, 14), spin=2), [0.5, 2, 3]),
    "sphere": (rf.Sphere(8), [2, 9, 13, 17]),
    "sphere, spin 2": (rf.Sphere(4, spin=2), [2, 6, 9]),
}


@pytest.mark.parametrize("name", CASES)
def test_the_closed_forms_are_the_traces_of_the_dense_matrices(name, monkeypatch):
    space, edges = CASES[name]
    monkeypatch.setattr(pseudo, "_FEWEST_MODES", 0)
    monkeypatch.setattr(pseudo, "_MOST_LEAKAGE", np.inf)
    monkeypatch.setattr(pseudo, "_NOTABLE", 0)
    along = np.linspace(0, 1, space.pixel_count).reshape(space.pixel_shape)
    k = space.wavenumbers
    power = 9 * space.pixel_volume * (k >= edges[0]) / (1 + 3 * k / k.max()) ** 2
    options = {"noise": 0.5 + along, "mask": np.abs(along - 0.4) > 0.12, "method": "pseudo"}
    spectrum = (power, power / 3) if space.spin else power
    workspace = rf.BandPowerWorkspace(space, spectrum, rf.Bands(edges), **options)
    problem, found = workspace.problem, workspace.calibration
    weighted, free = pseudo._Weighted(problem, None), problem.form.free

    units = np.eye(np.prod(space.shape)).reshape(-1, *space.shape) * problem.model.observed
    modes = np.array([as_real_vector(weighted.modes(free.remove(x))) for x in units]).T
    response = np.array([as_real_vector(problem.predict_adjoint(x)) for x in units])
    signal = modes @ response
    total = signal @ signal.T + modes * problem.model.noise.variance.ravel() @ modes.T
    bands = np.equal.outer(range(len(problem.layout)), np.repeat(problem.layout.index.ravel(), 2))
    np.testing.assert_allclose(found.bias, bands @ total.diagonal() / 2, rtol=1e-4)
    fisher = bands @ signal**2 @ bands.T / 2
    np.testing.assert_allclose(found.fisher, fisher, atol=1e-4 * fisher.max())
    wanted = ~problem.layout.is_guard
    errors = np.sqrt(found.scatter.diagonal() / (bands @ total**2 @ bands.T / 2).diagonal())
    np.testing.assert_allclose(errors[wanted], 1, atol=0.08)
