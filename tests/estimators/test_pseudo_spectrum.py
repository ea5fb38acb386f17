"""The pseudo-spectrum's analytic bias, coupling and covariance, against dense algebra."""

import numpy as np
import pytest

import refield as rf
from refield.estimators.bandpowers import pseudo
from refield.estimators.bandpowers.filters import weighting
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
    weighted = weighting(problem, None, mixes=False)

    units = np.eye(np.prod(space.shape)).reshape(-1, *space.shape) * problem.model.observed
    modes = np.array([as_real_vector(weighted.filter(x)) for x in units]).T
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


@pytest.mark.parametrize("splits", [False, True], ids=["one map", "two splits"])
def test_six_spectra_agree_with_namaster(splits, rng):
    nmt = pytest.importorskip("pymaster")
    sphere, edges = rf.Sphere(16), np.arange(2, 49, 8)
    edges[-1] = 48
    # Flat spectra give both codes the same weights within a band.
    flat = np.ones(48)
    spectra = {"TT": 2 * flat, "EE": flat, "BB": flat / 4, "TE": flat / 2}
    sky = rf.mocks.correlated_fields(sphere, {"T": 0, "P": 2}, spectra, rng=rng)
    mask = sphere.directions() @ [0.6, 0, 0.8] > -0.1
    maps = [[x + 5 * rng.standard_normal(x.shape) for x in sky.values()] for _ in range(1 + splits)]
    first, *second = ([rf.Channel(x, noise=5.0, mask=mask) for x in each] for each in maps)
    options = {"method": rf.PseudoSpectrum(apodisation=0), "iterate": False, "rng": rng}
    ours = rf.joint_band_powers(
        first, sphere, spectra, rf.Bands(edges), cross=second[0] if splits else (), **options
    )

    bins, theirs = nmt.NmtBin.from_edges(edges[:-1], edges[1:]), np.zeros((3, 3, len(edges) - 1))
    fields = [[nmt.NmtField(1.0 * mask, np.atleast_2d(x), n_iter=0) for x in y] for y in maps]
    for a, b in np.ndindex(2, 2):
        coupled = nmt.compute_coupled_cell(fields[0][a], fields[-1][b])
        if a == b and not splits:
            coupled -= np.eye(a + 1).reshape(-1, 1) * 25 * sphere.pixel_volume * mask.mean()
        found = nmt.NmtWorkspace.from_fields(fields[0][a], fields[-1][b], bins).decouple_cell(
            coupled
        )
        theirs[a : 2 * a + 1, b : 2 * b + 1] = found.reshape(a + 1, b + 1, -1)
    theirs = (theirs + theirs.swapaxes(0, 1))[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]] / 2
    # NaMaster weights the multipoles of a band equally, and refield by their modes.
    gaps = ((ours.power - theirs) / ours.power_error)[:, 1:4]
    assert np.sqrt(np.mean(gaps**2)) < 0.25 and np.abs(gaps).max() < 0.6


def red_noise(grid):
    return rf.operators.ColouredNoise(grid, lambda k: 1 + 8 / (1 + (k / 0.7) ** 4))


def test_the_bias_of_a_pseudo_spectrum_has_the_colour_of_the_noise(rng):
    grid, bands = rf.Grid((32, 32)), rf.Bands([0.1, 0.8, 2, 4.5])
    noise = red_noise(grid)
    workspace = rf.BandPowerWorkspace(grid, 1.0, bands, noise=noise, method="pseudo", rng=rng)
    maps = (rng.normal(size=grid.shape) + noise.sample(rng=rng) for _ in range(40))
    found = [workspace.estimate(each) for each in maps]
    mean = np.mean([each.amplitude for each in found], axis=0)
    assert np.all(np.abs(mean - 1) < 0.6 * found[0].amplitude_error)


def test_the_coloured_noise_of_splits_keeps_its_colour_as_the_fiducial_settles(rng):
    grid, bands = rf.Grid((24, 24)), rf.Bands([0.1, 0.8, 2, 4.5])
    noise, sky = red_noise(grid), rng.normal(size=grid.shape)
    first, second = ([rf.Channel(sky + noise.sample(rng=rng), "a", noise=noise)] for _ in "12")
    fixed, settled = (
        rf.joint_band_powers(first, grid, {"a": 1.0}, bands, cross=second, iterate=x, rng=rng)
        for x in (False, True)
    )
    # Noise rules the first band, so its error hardly depends on the fiducial.
    ratio = np.ravel(settled.amplitude_error / fixed.amplitude_error)[0]
    assert ratio == pytest.approx(1, abs=0.3)
