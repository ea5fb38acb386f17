import multiprocessing

import healpy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import refield as rf
from refield.spaces import fft
from refield.support.arrays import dot, norm

shapes = st.lists(st.integers(1, 9), min_size=1, max_size=3).map(tuple)
spaces = st.one_of(
    shapes.map(rf.Grid),
    st.tuples(st.integers(1, 9), st.integers(1, 9)).map(lambda shape: rf.Grid(shape, spin=2)),
    st.builds(rf.Sphere, st.integers(1, 6), lmax=st.integers(2, 20), spin=st.sampled_from([0, 2])),
)


@given(spaces)
def test_to_modes_is_the_adjoint_of_to_field(space):
    rng = np.random.default_rng(0)
    transform = space.transform(1 / (1 + space.wavenumbers))
    modes, field = space.white_modes(rng), rng.normal(size=space.shape)
    assert dot(transform.to_field(modes), field) == pytest.approx(
        dot(modes, transform.to_modes(field)), abs=1e-11
    )


@given(spaces)
def test_fused_operations_equal_their_parts_and_spare_their_input(space):
    rng = np.random.default_rng(0)
    gain = rng.uniform(1, 2, (2, 1, 1)[: len(space.mode_shape)] if space.spin else ())
    gain = gain / (1 + space.wavenumbers)
    transform = space.transform(gain)
    modes, field = space.white_modes(rng), rng.normal(size=space.shape)
    kept = modes.copy(), field.copy()
    weighed, convolved = transform.weigh(modes, field), transform.convolve(field)
    expected = gain * space.to_modes(field * space.to_field(gain * modes))
    np.testing.assert_allclose(weighed, expected, atol=1e-11)
    np.testing.assert_allclose(convolved, space.to_field(gain * space.to_modes(field)), atol=1e-11)
    np.testing.assert_array_equal(modes, kept[0])
    np.testing.assert_array_equal(field, kept[1])


@given(spaces.filter(lambda space: isinstance(space, rf.Grid)))
def test_a_grids_transform_is_orthogonal(grid):
    field = np.random.default_rng(0).normal(size=grid.shape)
    modes = grid.to_modes(field)
    assert norm(modes) == pytest.approx(norm(field))
    assert grid.mode_counts.sum() == grid.pixel_count
    np.testing.assert_allclose(grid.to_field(modes), field, atol=1e-12)
    if grid.spin:
        scalar = grid.with_spin(0)
        np.testing.assert_allclose(scalar.to_modes(scalar.to_field(modes[0])), modes[0], atol=1e-12)


@pytest.mark.parametrize("space", [rf.Grid((6, 7)), rf.Sphere(4)])
def test_single_precision_is_kept(space, rng):
    field = rng.normal(size=space.shape)
    modes = space.to_modes(field.astype("f4"))
    assert (modes.dtype, space.to_field(modes).dtype) == (np.complex64, np.float32)
    np.testing.assert_allclose(modes, space.to_modes(field), atol=1e-5)


def test_shear_of_a_plane_wave_follows_its_direction():
    grid = rf.Grid((12, 12), size=2 * np.pi, spin=2)
    y, x = grid.coordinates()
    for wave, expected in [(x + 0 * y, (1, 0)), (y + 0 * x, (-1, 0)), (x + y, (0, 1))]:
        e = grid.with_spin(0).to_modes(np.cos(wave))
        shear = grid.to_field(np.stack([e, 0 * e]))
        np.testing.assert_allclose(shear, np.multiply.outer(expected, np.cos(wave)), atol=1e-12)


def test_a_lean_grid_gives_the_same_modes(monkeypatch, rng):
    field = rng.normal(size=(6, 8))
    usual = rf.Grid((6, 8))
    expected = usual.transform(usual.wavenumbers).to_modes(field)
    monkeypatch.setattr("refield.spaces.grid.LEAN_FROM", 1)
    lean = rf.Grid((6, 8))
    np.testing.assert_allclose(lean.transform(lean.wavenumbers).to_modes(field), expected)


def test_derivative_of_a_sine():
    grid = rf.Grid((8, 9), size=2 * np.pi)
    y, x = grid.coordinates()
    slope = grid.to_field(grid.derivative(0) * grid.to_modes(np.sin(2 * y + x)))
    np.testing.assert_allclose(slope, 2 * np.cos(2 * y + x), atol=1e-12)


@pytest.mark.parametrize("spin", [0, 2])
def test_the_sphere_agrees_with_healpy(spin, rng):
    sphere = rf.Sphere(8, lmax=20, spin=spin)
    modes = sphere.white_modes(rng)
    alm = sphere.to_alm(modes)
    expected = healpy.alm2map([0 * alm[0], *alm], 8)[1:] if spin else healpy.alm2map(alm, 8)
    np.testing.assert_allclose(sphere.to_field(modes), expected, atol=1e-12)
    np.testing.assert_allclose(sphere.analyse(expected), modes, atol=1e-7)
    beam = healpy.gauss_beam(0.1, 20, pol=True)[:, spin // 2]
    np.testing.assert_allclose(sphere.gaussian_beam(0.1)[2:21], beam[2:])


@pytest.mark.parametrize("spin", [0, 2])
def test_pixel_window_matches_the_power_left_by_averaging(spin):
    coarse, fine = rf.Sphere(4, spin=spin), rf.Sphere(64, lmax=11, spin=spin)
    for ell in (3, 10):
        kept = 0.0
        for index in np.flatnonzero(fine.multipoles == ell):
            for phase in (1, 1j)[: int(fine.mode_counts[index])]:
                modes = np.zeros(fine.mode_shape, complex)
                modes.flat[index] = phase
                field = fine.to_field(modes)
                if spin:  # Averaged as a tensor, which needs no common frame.
                    field = as_tensor(field, fine)
                averaged = healpy.ud_grade(field, 4)
                kept += np.mean(averaged**2) / np.mean(field**2) / (2 * ell + 1)
        # The tensor's plane tilts across a pixel, which costs it a little more than Q and U.
        assert np.sqrt(kept) == pytest.approx(
            coarse.pixel_window()[ell], abs=0.015 if spin else 2e-3
        )


def as_tensor(field, sphere):
    theta, phi = healpy.pix2ang(sphere.nside, np.arange(sphere.pixel_count))
    south = np.array([np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), -np.sin(theta)])
    null = south + 1j * np.array([-np.sin(phi), np.cos(phi), 0 * phi])
    return ((field[0] - 1j * field[1]) * null[:, None] * null).real.reshape(9, -1)


def test_measured_plans_store_their_wisdom(tmp_path, monkeypatch, rng):
    monkeypatch.setenv("REFIELD_CACHE", str(tmp_path))
    monkeypatch.setattr(fft, "MEASURED_FROM", 1)
    (tmp_path / fft._wisdom_file()).write_text("damaged")
    grid, field = rf.Grid((22, 13)), rng.normal(size=(22, 13))
    np.testing.assert_allclose(grid.gain_of(field), np.fft.rfftn(field), atol=1e-12)
    assert b"fftw_wisdom" in (tmp_path / fft._wisdom_file()).read_bytes()


def round_trip(_):
    grid = rf.Grid((512, 256))
    return float(grid.to_field(grid.to_modes(np.ones(grid.shape))).mean())


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_worker_does_not_hang_on_threaded_plans(monkeypatch):
    monkeypatch.setattr(fft, "get_threads", lambda: 2)
    round_trip(0)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.map_async(round_trip, [0]).get(60) == [pytest.approx(1)]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rf.Grid((4, 4, 4, 4)), "one to three"),
        (lambda: rf.Grid((4, 4), size=-1), "positive length"),
        (lambda: rf.Grid(4, size=1, pixel=1), "not both"),
        (lambda: rf.Grid(4, spin=2), "2-D"),
        (lambda: rf.Sphere(0), "nside"),
        (lambda: rf.Grid((4, 4)).to_modes(np.zeros(4)), "shape"),
    ],
)
def test_bad_spaces_are_refused(make, message):
    with pytest.raises(rf.InputError, match=message):
        make()


@pytest.mark.parametrize("precision", ["f8", "f4"])
@pytest.mark.parametrize("shape", [(256, 256), (301, 225), (40, 45, 42)])
def test_large_grids_match_numpy_in_either_library(shape, precision, rng):
    grid, field = rf.Grid(shape), rng.normal(size=shape).astype(precision)
    np.testing.assert_allclose(grid.gain_of(field), np.fft.rfftn(field), atol=2e-3)
    np.testing.assert_allclose(grid.to_field(grid.to_modes(field)), field, atol=1e-5)


@pytest.mark.parametrize(("nside", "margin"), [(4, 3e-3), (16, 3e-3), (32, 0.01)])
def test_the_dipoles_pixel_window_is_the_length_of_a_pixels_mean_direction(nside, margin):
    """Above nside 16, the window comes from a sample of the pixels."""
    parts = 16**2
    points = np.array(healpy.pix2vec(16 * nside, np.arange(12 * nside**2 * parts), nest=True))
    squared = np.sum(points.reshape(3, -1, parts).mean(axis=-1) ** 2, axis=0).mean()
    # A lattice of n x n points has 1 - 1 / n^2 of the spread of the whole pixel.
    expected = (1 - squared) / (1 - 1 / parts)
    assert 1 - rf.Sphere(nside, lmax=2).pixel_window()[1] ** 2 == pytest.approx(
        expected, rel=margin
    )
