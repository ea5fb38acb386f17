"""Hard masks and noise: the default tolerance holds, in few iterations."""

import numpy as np
import pytest

import refield as rf
from references import dense_wiener, grid_covariance
from refield.operators.preconditioners import kernels, pseudo_inverse
from refield.operators.preconditioners.pair_covariance import pair_covariance
from refield.operators.preconditioners.vecchia import Vecchia
from refield.spaces.coarsening import coarsen
from refield.spaces.lattice import lattice_of
from refield.support.arrays import dot
from refield.validation import relative_error

RED = rf.spectra.matern(amplitude=1e7, knee=0.05, index=-3.5)
SKY = np.r_[0, 0, 3e3 / np.arange(2.0, 200) ** 2]


def holes(shape, rng):
    """A large hole, a stripe and small holes."""
    place = np.indices(shape) / np.reshape(shape, (-1,) + (1,) * len(shape))
    mask = (np.abs(place - 0.5).max(axis=0) > 0.18) & (np.abs(place.sum(axis=0) - 0.3) > 0.03)
    for centre in rng.random((12, len(shape))):
        mask &= 0.012 * len(shape) < np.linalg.norm(place.T - centre, axis=-1).T
    return mask


def sky_mask(sphere, rng):
    directions = sphere.directions()
    mask = np.abs(directions[:, 2]) > 0.15 + 0.1 * directions[:, 0]
    for centre in rng.choice(directions, 15):
        mask &= directions @ centre < np.cos(0.1)
    return mask


def problem(name, rng):
    flat, sphere = rf.Grid((75, 64)), rf.Sphere(16)
    ramp = np.broadcast_to(np.geomspace(0.3, 3, 64), flat.shape)
    on_flat = {"space": flat, "spectrum": RED, "noise": 1.0, "mask": holes(flat.shape, rng)}
    on_sky = {"space": sphere, "spectrum": SKY, "noise": 10.0, "mask": sky_mask(sphere, rng)}
    changes = {
        "holes": {},
        "uneven noise": {"noise": ramp},
        "uneven noise alone": {"noise": ramp, "mask": None},
        "rough noise": {"noise": 0.1 * np.exp(np.random.default_rng(0).normal(size=flat.shape))},
        "padded": {"periodic": False},
        "wide beam": {"beam": 12.0, "noise": 0.3},
        "sparse": {"mask": rng.random(flat.shape) < 0.03},
        "noise-free": {"noise": 0.0},
        "partly noise-free": {"noise": 1.0 * (rng.random(flat.shape) < 0.9)},
        "oblong pixels": {"space": rf.Grid(flat.shape, pixel=(0.7, 1.6))},
        "line": {"space": rf.Grid(3000), "mask": holes((3000,), rng)},
        "cube": {"space": rf.Grid((18, 20, 21)), "mask": holes((18, 20, 21), rng), "noise": 5.0},
        "shear": {"space": flat.with_spin(2), "spectrum": (RED, RED), "noise": 10.0},
        "sphere": on_sky,
        "sphere, aliased": on_sky | {"space": rf.Sphere(16, lmax=64)},
        "sphere, beam": on_sky | {"beam": 0.25, "noise": 2.0},
        "sphere, coarsened": on_sky
        | {"space": rf.Sphere(32), "mask": None, "beam": 0.5}
        | {"noise": np.where(sky_mask(rf.Sphere(32), rng), 2.0, np.inf)},
    }
    return on_flat | changes[name]


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("holes", 15),
        ("uneven noise", 30),
        ("uneven noise alone", 30),
        ("rough noise", 30),
        ("padded", 15),
        ("wide beam", 60),
        ("sparse", 20),
        ("noise-free", 30),
        ("partly noise-free", 30),
        ("oblong pixels", 25),
        ("line", 15),
        ("cube", 25),
        ("shear", 25),
        ("sphere", 80),
        ("sphere, aliased", 40),
        ("sphere, beam", 60),
        ("sphere, coarsened", 60),
    ],
)
def test_the_default_tolerance_holds_inside_masks_after_few_iterations(name, most, rng):
    options = problem(name, rng)
    default = rf.WienerFilter(**options)
    model = default.model
    data = model.predict(model.prior.draw(rng)) + model.draw_noise(rng)
    fit, tight = default.fit(data), rf.WienerFilter(**options, tolerance=1e-9).fit(data)
    assert fit.convergence.iterations <= most
    assert relative_error(fit.mean, tight.mean) < 1e-3
    if not model.observed.all():
        assert relative_error(fit.mean[~model.observed], tight.mean[~model.observed]) < 1e-3

    first, second = (default.form.system(model.predict(model.prior.draw(rng))).rhs for _ in "12")
    inverse = default.form.preconditioner
    assert dot(first, inverse(second)) == pytest.approx(dot(inverse(first), second), rel=1e-6)


@pytest.mark.parametrize("form", ["signal", "data"])
@pytest.mark.parametrize("treat_holes", [True, False])
def test_a_red_spectrum_in_a_hole_against_dense_algebra(form, treat_holes, rng, monkeypatch):
    if not treat_holes:
        monkeypatch.setattr(pseudo_inverse, "_MOST_HOLE_VALUES", 0)
    grid = rf.Grid((32, 30))
    mask = holes(grid.shape, rng)
    data = rf.mocks.gaussian_field(grid, RED, rng=rng) + rng.normal(size=grid.shape)
    fit = rf.wiener_filter(data, grid, RED, noise=1.0, mask=mask, form=form)
    mean, covariance, _ = dense_wiener(
        data[mask], grid_covariance(grid, RED), np.eye(960)[mask.ravel()], np.eye(mask.sum())
    )
    assert relative_error(fit.mean[~mask], mean[~mask.ravel()]) < 1e-3
    assert np.abs((fit.mean.ravel() - mean) / np.sqrt(covariance.diagonal())).max() < 0.05


@pytest.mark.parametrize("spin", [0, 2])
def test_covariances_on_the_sphere_match_the_transform(spin):
    sphere = rf.Sphere(2, spin=spin)
    variance = np.multiply.outer([1, 0.3] if spin else 1, (1 + sphere.wavenumbers) ** -2)
    dense = [
        sphere.transform(variance).convolve(unit.reshape(sphere.shape)).ravel()
        for unit in np.eye(np.prod(sphere.shape))
    ]
    tabulated = np.zeros_like(dense)
    kernels._sphere_covariances(
        np.arange(len(dense)), pair_covariance(sphere, variance), tabulated, 0
    )
    np.testing.assert_allclose(tabulated, np.tril(dense), atol=1e-3 * dense[0][0])


@pytest.mark.parametrize(("space", "k_max"), [(rf.Grid((50, 45)), 0.2), (rf.Sphere(32), 3)])
def test_a_coarse_space_shows_the_same_smooth_field(space, k_max, rng):
    coarsening = coarsen(space, k_max)
    modes = space.white_modes(rng) * (space.wavenumbers <= k_max)
    scale = np.sqrt(coarsening.coarse.pixel_count / space.pixel_count)
    assert scale < 0.5
    coarse = scale * coarsening.coarse.to_field(modes[coarsening.index])
    assert relative_error(coarsening.average(space.to_field(modes)), coarse) < 0.04


def test_noise_in_single_precision_gives_the_same_sparse_factor(rng):
    grid = rf.Grid((48, 48))
    signal, noise = 1 / (0.01 + grid.wavenumbers**2), 2.0 ** rng.integers(-2, 3, grid.shape)
    chosen, field = np.ones(grid.shape, bool), rng.standard_normal(grid.shape)
    double, single = (
        Vecchia(grid, lattice_of(grid), signal, each, chosen, conditional=False).solve(field)
        for each in (noise, noise.astype(np.float32))
    )
    np.testing.assert_array_equal(single, double)
