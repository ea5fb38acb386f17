import healpy
import numpy as np
import pytest

import refield as rf
from references import grid_wavenumbers

SPECTRUM = rf.spectra.matern(amplitude=5.0, knee=2.0, index=-2)


@pytest.mark.parametrize("shape", [(8,), (9,), (6, 8), (7, 6), (5, 7), (4, 4, 4), (3, 4, 5)])
def test_every_mode_of_a_grid_has_the_requested_power(shape, rng):
    grid = rf.Grid(shape, size=3.0)
    fields = np.array([rf.mocks.gaussian_field(grid, SPECTRUM, rng=rng) for _ in range(1500)])
    spectra = np.abs(np.fft.fftn(fields, axes=range(1, fields.ndim))) ** 2
    measured = spectra.mean(axis=0) * grid.pixel_volume / grid.pixel_count
    ratio = measured / SPECTRUM(grid_wavenumbers(shape, 3.0))
    assert np.abs(ratio - 1).max() < 4 * np.sqrt(2 / 1500)


@pytest.mark.parametrize(
    "space",
    [rf.Grid((32, 21), size=9.0), rf.Grid((16, 16), size=9.0, spin=2), rf.Sphere(8, spin=2)],
    ids=repr,
)
def test_measured_power_matches_the_input_in_every_band(space, rng):
    spectrum = (SPECTRUM, 0.5) if space.spin else SPECTRUM
    bands = rf.Bands.linear(space, 8)
    fields = [rf.mocks.gaussian_field(space, spectrum, rng=rng) for _ in range(60)]
    power = np.mean([rf.measure_spectrum(field, space, bands).power for field in fields], axis=0)
    expected = bands.average(space, rf.spectra.mode_power(space, spectrum))
    assert np.all(np.abs(power / expected - 1) < 4 * np.sqrt(2 / (60 * bands.counts(space))))
    assert bands.counts(space).sum() == space.mode_counts[space.wavenumbers > 0].sum()


def test_power_on_the_sphere_is_healpys(rng):
    sphere = rf.Sphere(16, lmax=30)
    first, second = (rf.mocks.gaussian_field(sphere, SPECTRUM, rng=rng) for _ in range(2))
    bands = rf.Bands(np.arange(32))
    auto = healpy.anafast(first, lmax=30, iter=10)
    cross = rf.measure_spectrum(first, sphere, bands, other=second)
    np.testing.assert_allclose(cross.power, healpy.anafast(first, second, lmax=30, iter=10), 1e-5)
    np.testing.assert_array_equal(cross.counts, 2 * np.arange(31) + 1)
    chi2 = np.sum(cross.counts * auto / SPECTRUM(np.arange(31)))
    assert chi2 == pytest.approx(31**2, abs=4 * np.sqrt(2 * 31**2))


def test_without_a_generator_every_draw_differs():
    first, second = (rf.mocks.gaussian_field(rf.Grid(8), 1.0) for _ in range(2))
    assert not np.array_equal(first, second)


@pytest.mark.parametrize("shifts", [None, {"g": 1.0, "shear": 0.3}])
def test_correlated_fields_have_their_auto_and_cross_spectra(shifts, rng):
    grid, scale = rf.Grid((96, 96)), {"g": 6.0, "shear_E": 0.4, ("g", "shear"): -0.8}
    spectra = {name: lambda k, x=x: x / (1 + (k / 0.3) ** 2) for name, x in scale.items()}
    bands, found = rf.Bands([0.1, 0.6, 2.0]), []
    for _ in range(12):
        maps = rf.mocks.correlated_fields(
            grid, {"g": 0, "shear": 2}, spectra, shifts=shifts, rng=rng
        )
        e, b = map(grid.to_field, grid.with_spin(2).to_modes(maps["shear"]))
        pairs = ((maps["g"], None), (e, None), (maps["g"], e))
        found.append([rf.measure_spectrum(x, grid, bands, other=y).power for x, y in pairs])
    right = [bands.average(grid, spectrum(grid.wavenumbers)) for spectrum in spectra.values()]
    np.testing.assert_allclose(np.mean(found, axis=0), right, rtol=0.08)
    assert np.abs(b).max() < 1e-12
    assert (maps["g"].min() > -1 and e.min() > -0.3) == bool(shifts)
