"""The chain over density and velocities."""

import numpy as np
import pytest
from scipy.stats import kstest

from refield import (
    Bands,
    Checkpoint,
    FlowModel,
    Grid,
    InputError,
    least_squares_density,
    measure_spectrum,
    sample_real_space,
)
from refield.estimators.density.sight_lines import SightLines
from refield.mocks import galaxy_catalogue, gaussian_field, nbody_snapshot
from refield.mocks.fields import gaussian_modes
from refield.operators import count_in_cells
from refield.solvers import ConjugateGradient
from refield.spectra import Cosmology, peacock_dodds_spectrum
from refield.spectra.peacock_dodds import bbks_spectrum
from refield.validation import correlation, coverage
from refield.validation.metrics import quadrupole

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")

FLOW = FlowModel(growth_rate=0.53)
COSMOLOGY = Cosmology(sigma8=0.8)


def test_the_quadrupole_of_a_kaiser_field(rng):
    grid, bands, beta = Grid((32, 36, 40), 100.0), Bands([0.3, 0.9]), 0.5
    modes = gaussian_modes(grid, 1.0, rng=rng)
    along_x = grid.wavevectors[2] ** 2 / np.maximum(grid.wavenumbers, 1e-9) ** 2
    real, distorted = grid.to_field(modes), grid.to_field((1 + beta * along_x) * modes)
    sight, power = np.array([1.0, 0, 0]), measure_spectrum(real, grid, bands).power
    excess = quadrupole(distorted, grid, bands, sight) - quadrupole(real, grid, bands, sight)
    assert excess / power == pytest.approx(4 * beta / 3 + 4 * beta**2 / 7, rel=0.06)


def test_a_galaxy_is_drawn_from_its_exact_conditional(rng):
    grid, count = Grid((3, 3, 12), pixel=2.0), 4000
    rate, scatter = rng.uniform(0.2, 3, grid.shape), rng.uniform(150, 400, grid.shape)
    rate[1, 1, 5] = 0.0
    velocity = rng.normal(100, 100, (3, *grid.shape))
    # The observer is at x = 3, and the galaxies appear 6 Mpc/h further along x.
    apparent, offsets = np.tile([9.0, 3, 3], (count, 1)), np.tile([6.0, 0, 0], (count, 1))
    lines, shifts = SightLines(apparent, offsets, grid, "radial", periodic=False), np.zeros(count)
    for _ in range(12):
        shifts = lines.move(shifts, rate, velocity / 100, scatter / 100, rng)

    x = np.linspace(3, 24, 20_000, endpoint=False)
    cell = (1, 1, (x / 2).astype(int))
    gaussian = np.exp(-0.5 * ((100 * (9 - x) - velocity[0][cell]) / scatter[cell]) ** 2)
    cdf = np.cumsum((x - 3) ** 2 * rate[cell] * gaussian / scatter[cell])
    assert kstest(np.interp(9 - shifts, x, cdf / cdf[-1]), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("line_of_sight", ["radial", "y"])
def test_the_quadrupole_shrinks_and_the_map_of_an_nbody_box_improves(line_of_sight, rng):
    grid, bands = Grid((24, 24, 24), 168.0), Bands([0.03, 0.2])
    snapshot = nbody_snapshot(Grid((72, 72, 72), 168.0), bbks_spectrum(COSMOLOGY), rng=rng)
    truth, chosen = count_in_cells(snapshot.positions, grid), rng.integers(72**3, size=3 * 24**3)
    real, centres = snapshot.positions[chosen], np.array(np.broadcast_arrays(*grid.coordinates()))
    sight, offsets = centres[::-1] - 84.0, real - 84.0
    if line_of_sight == "y":
        sight, offsets = np.array([0.0, 1, 0]), np.array([[0.0, 1, 0]])
    units = offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    speeds = np.sum(snapshot.velocities(growth_rate=FLOW.growth_rate)[chosen] * units, axis=1)
    apparent = (real + units * speeds[:, None] / 100) % 168.0

    spectrum, options = peacock_dodds_spectrum(COSMOLOGY), {"pixel_window": True}
    run = {"line_of_sight": line_of_sight, "samples": 80, "burn_in": 15, "chains": 1, "rng": rng}
    chain = sample_real_space(apparent, grid, spectrum, flow=FLOW, **run, **options)
    true, before, after = (
        quadrupole(count_in_cells(positions, grid) / 3 - 1, grid, bands, sight)[0]
        for positions in (real, apparent, chain.positions[0])
    )
    assert abs(after - true) < 0.35 * (before - true)
    plain = least_squares_density(count_in_cells(apparent, grid), grid, spectrum, **options).delta
    assert correlation(chain.mean, truth) > correlation(plain, truth) + 0.01
    assert correlation(chain.velocities, speeds) > 0.45
    assert 0.65 < coverage(chain.velocities, chain.velocity_errors, speeds) < 0.85


def small_run(**options):
    grid, rng = Grid((8, 8, 8), 80.0), np.random.default_rng(3)
    delta = gaussian_field(grid, 50.0, rng=rng)
    positions = galaxy_catalogue(delta, grid, mean_count=2, rng=rng).positions
    positions = np.vstack([[-1.0, 5, 5], positions[positions[:, 0] > 20]])
    completeness = np.broadcast_to(np.arange(8) >= 2, grid.shape)
    defaults = {"flow": FLOW, "completeness": completeness, "periodic": False, "rng": rng}
    return sample_real_space(positions, grid, 50.0, samples=4, burn_in=2, **defaults | options)


def test_galaxies_stay_in_the_survey_and_strays_are_marked():
    chain = small_run()
    assert np.isnan(chain.velocities[0]) and np.isfinite(chain.velocities[1:]).all()
    moved = chain.positions[:, 1:]
    assert moved[..., 0].min() >= 20 and moved.min() >= 0 and moved.max() <= 80


def test_an_interrupted_chain_resumes_to_the_same_result(tmp_path):
    solves = []

    def interrupt(iteration, x):
        solves.append(iteration)
        if solves.count(1) == 8:
            raise KeyboardInterrupt

    checkpoint = Checkpoint(tmp_path / "chain.npz", seconds=0)
    with pytest.raises(KeyboardInterrupt):
        small_run(
            checkpoint=checkpoint, solver=ConjugateGradient(tolerance=1e-3, callback=interrupt)
        )
    resumed, whole = small_run(checkpoint=checkpoint), small_run()
    for name in ("mean", "std", "positions", "trace"):
        np.testing.assert_allclose(getattr(resumed, name), getattr(whole, name), atol=1e-9)


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="above the growth rate"):
        small_run(bias=0.5)
    with pytest.raises(InputError, match="No line of sight"):
        small_run(line_of_sight="w")
    with pytest.raises(InputError, match="dispersion above 0"):
        FlowModel(growth_rate=0.5, dispersion=0.0)


def test_random_motions_do_not_fill_a_void(rng):
    grid, flow = Grid((4, 4, 16), pixel=5.0), FlowModel(growth_rate=0.0, dispersion=300.0, index=0)
    real = rng.uniform(0, (40, 20, 20), (4000, 3))
    apparent = (real + [3.0, 0, 0] * rng.standard_normal((4000, 1))) % (80, 20, 20)
    run = {"line_of_sight": "x", "samples": 10, "burn_in": 20, "chains": 1, "rng": rng}
    chain = sample_real_space(apparent, grid, 125.0, flow=flow, **run)
    before, after = (np.mean(each[:, 0] > 40) for each in (apparent, chain.positions[0]))
    assert after < 0.8 * before
