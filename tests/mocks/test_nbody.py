import numpy as np
import pytest

from refield import Bands, Grid, InputError, measure_spectrum
from refield.mocks import gaussian_field
from refield.mocks.nbody import evolve, resolved_run
from refield.spectra import Cosmology, matter_spectrum
from refield.spectra.cells import cell_power

GRID = Grid((32, 32, 32), 100.0)
K = 2 * np.pi / 100


def displacements(snapshot):
    lattice = np.indices(GRID.shape).reshape(3, -1)[::-1].T * GRID.pixel[0]
    return lattice, (snapshot.positions - lattice + 50) % 100 - 50


@pytest.mark.parametrize(("cells", "softening"), [(32, 0.05), (64, 0.0125)])
def test_small_perturbations_grow_linearly(cells, softening, rng):
    # Clouds the size of a cell soften force and measurement, as the square of the cell.
    grid, bands = Grid((cells,) * 3, 100.0), Bands([0.5 * K, 1.5 * K])
    linear = gaussian_field(grid, 0.1, rng=rng)
    evolved, expected = (
        measure_spectrum(each, grid, bands).power[0]
        for each in (evolve(linear, grid).delta(), linear)
    )
    print(evolved / expected)
    assert evolved / expected == pytest.approx(1, abs=softening)


def test_a_plane_wave_follows_zeldovich():
    x = GRID.coordinates()[2] - GRID.pixel[2] / 2
    snapshot = evolve(np.broadcast_to(0.6 * np.cos(K * x), GRID.shape), GRID)
    lattice, moved = displacements(snapshot)
    exact = -0.6 / K * np.sin(K * lattice[:, 0])
    assert np.abs(moved[:, 0] - exact).max() < 0.04 * exact.max()
    assert np.abs(moved[:, 1:]).max() < 1e-3
    speeds = snapshot.velocities(growth_rate=0.5)[:, 0]
    assert np.abs(speeds - 50 * exact).max() < 0.1 * 50 * exact.max()


@pytest.mark.parametrize(("steps", "tolerance"), [(0, 1e-3), (10, 0.15)])
def test_crossed_waves_couple_at_second_order(steps, tolerance):
    _, y, x = (axis - GRID.pixel[0] / 2 for axis in GRID.coordinates())
    linear = np.broadcast_to(0.3 * (np.cos(K * x) + np.cos(K * y)), GRID.shape)
    lattice, moved = displacements(evolve(linear, GRID, steps=steps))
    pattern = np.sin(K * lattice[:, 0]) * np.cos(K * lattice[:, 1])
    exact = -3 / 14 * 0.3**2 / K
    assert moved[:, 0] @ pattern / (pattern @ pattern) == pytest.approx(exact, rel=tolerance)


def test_collapse_keeps_mass_and_momentum_and_builds_peaks(rng):
    linear = gaussian_field(GRID, lambda k: 2e4 * np.exp(-((k / 0.25) ** 2)), rng=rng)
    snapshot = evolve(linear, GRID)
    velocities, delta = snapshot.velocities(growth_rate=1), snapshot.delta()
    assert abs(delta.mean()) < 1e-5
    assert np.abs(velocities.mean(axis=0, dtype=float)).max() < 1e-4 * velocities.std()
    assert delta.max() > 2 * evolve(linear, GRID, steps=0).delta().max()


def test_a_run_needs_three_dimensions():
    with pytest.raises(InputError, match="3-D"):
        evolve(np.zeros((4, 4)), Grid((4, 4)))


def test_second_order_velocities_are_twice_the_displacements():
    # The second order grows as D^2, and v = H f d(displacement) / d ln D.
    _, y, x = (axis - GRID.pixel[0] / 2 for axis in GRID.coordinates())
    linear = np.broadcast_to(0.3 * (np.cos(K * x) + np.cos(K * y)), GRID.shape)
    snapshot = evolve(linear, GRID, steps=0)
    lattice, _ = displacements(snapshot)
    pattern = np.sin(K * lattice[:, 0]) * np.cos(K * lattice[:, 1])
    speed = snapshot.velocities(growth_rate=0.5)[:, 0] @ pattern / (pattern @ pattern)
    assert speed == pytest.approx(50 * 2 * -3 / 14 * 0.3**2 / K, rel=1e-3)


@pytest.mark.parametrize("cell", [4, 12])
def test_a_resolved_run_has_halofits_power_up_to_the_size_of_its_cells(cell, rng):
    grid, mesh = (Grid((n,) * 3, 32 * cell) for n in (32, 64))
    linear, halofit = (matter_spectrum(Cosmology(), nonlinear=x) for x in (False, True))
    bands = Bands(np.array([0.3, 0.6, 1]) * grid.nyquist)
    fields = [gaussian_field(mesh, linear, rng=rng) for _ in range(3)]
    runs = [resolved_run(each, mesh)[0] for each in fields]
    power = np.mean([measure_spectrum(each, grid, bands).power for each in runs], axis=0)
    assert power == pytest.approx(bands.average(grid, cell_power(grid, halofit)), rel=0.2)
    assert abs(runs[0].mean()) < 1e-5
    assert runs[0].min() >= -1


def test_a_resolved_run_needs_whole_blocks():
    with pytest.raises(InputError, match="no blocks of 3"):
        resolved_run(np.zeros(GRID.shape), GRID, refinement=3)
