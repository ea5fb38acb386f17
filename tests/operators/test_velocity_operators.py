import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.cosmology import FlatLambdaCDM
from scipy.integrate import cumulative_trapezoid, quad
from scipy.stats import kstest

from flows import GROWTH, matter_power
from refield import InputError
from refield.estimators.velocity.catalogue import NEAREST_MODULUS, from_moduli, from_velocities
from refield.mocks import survey_positions
from refield.operators.velocity import moduli
from refield.operators.velocity.covariance import VelocityCovariance
from refield.operators.velocity.modes import VelocityModes, cell_for_smoothing
from refield.spectra import velocity_correlations
from refield.validation import adjoint_error

C = 299792.458


def test_the_matrix_is_the_tensor_between_two_lines_of_sight(rng):
    positions = survey_positions(40, rng=rng)
    theory = VelocityCovariance(positions, matter_power, GROWTH)
    found = theory.with_objects(np.arange(40))
    apart = positions[:, None] - positions
    r = np.linalg.norm(apart, axis=-1)
    at = velocity_correlations(matter_power, r, growth_rate=GROWTH)
    along = np.einsum("ia,ija->ij", theory.directions, apart) / np.where(r > 0, r, 1)
    expected = at.perpendicular * (theory.directions @ theory.directions.T)
    expected -= (at.parallel - at.perpendicular) * along * along.T
    assert found == pytest.approx(expected, abs=1e-6 * found[0, 0])


def test_the_nested_boxes_hold_the_covariances_of_theory(rng):
    """L L' and its cross terms, exactly; so mocks hold every scale that the filters assume."""
    positions, points = survey_positions(30, depth=80, rng=rng), rng.uniform(-70, 70, (20, 3))
    radii = np.array([20.0, 70.0])
    theory = VelocityCovariance(positions, matter_power, GROWTH)
    modes = VelocityModes(positions, matter_power, GROWTH, cell=4.0, points=points, radius=70)
    assert adjoint_error(modes, rng=rng) < 1e-10

    matrix, spread = theory.with_objects(np.arange(30)), theory.field_variances(9.0)[:, None] ** 0.5
    for one in np.eye(30)[:2]:
        white, variance = modes.adjoint(one), matrix[0, 0]
        assert modes.covariance(one) == pytest.approx(modes(white), abs=1e-9 * variance)
        assert modes(white) == pytest.approx(matrix @ one, abs=0.005 * variance)
        gap = modes.fields(white, points, 9.0) - theory.with_fields(points, 9.0) @ one
        assert np.abs(gap / spread).max() < 0.005 * variance**0.5
        flows = theory.with_bulk_flow(radii) @ one
        assert modes.bulk_flow(white, radii) == pytest.approx(flows, abs=0.003 * variance)


def test_a_survey_keeps_out_of_its_zone_of_avoidance_and_fills_its_volume(rng):
    positions = survey_positions(4000, depth=60, avoidance=15, rng=rng)
    r = np.linalg.norm(positions, axis=1)
    assert np.degrees(np.arcsin(np.abs(positions[:, 2]) / r)).min() == pytest.approx(15, abs=0.2)
    assert np.mean(r < 30) == pytest.approx(1 / 8, abs=0.02)
    assert np.abs(positions.mean(axis=0)).max() < 2


@pytest.mark.parametrize(("nearest", "core"), [(0, 15), (10, 30), (25, 15), (5, 90)])
def test_a_survey_thins_out_beyond_its_core(nearest, core, rng):
    distances = np.linalg.norm(
        survey_positions(20_000, nearest=nearest, core=core, rng=rng), axis=1
    )
    r = np.linspace(nearest, 60, 2000)
    within = cumulative_trapezoid(np.minimum(r, core) ** 2, r, initial=0)
    assert kstest(distances, lambda x: np.interp(x, r, within / within[-1])).statistic < 0.015
    assert nearest <= distances.min() < distances.max() <= 60


@pytest.mark.parametrize("core", [0, -5, np.nan])
def test_a_core_needs_a_radius(core):
    with pytest.raises(InputError, match="core of a survey"):
        survey_positions(core=core)


def test_the_supergalactic_axes_are_astropys():
    axes = SkyCoord([0, 90], [0, 0], unit="deg", frame="supergalactic").galactic.cartesian.xyz.value
    assert np.allclose(moduli.SUPERGALACTIC_PLANE, axes.T, atol=1e-9)


def test_velocities_are_recovered_from_exact_redshifts_and_moduli():
    cosmology = FlatLambdaCDM(70, 0.315)
    z, v = np.array([0.01, 0.03, 0.06, 0.1]), np.array([30.0, -100.0, 200.0, -300.0])
    directions = moduli.unit_vectors(np.array([264.0, 84, 10, 200]), np.array([48.0, -48, 5, 60]))
    sun = 1 - directions @ moduli.unit_vectors(264.021, 48.253) * 369.82 / C
    observed = (1 + z) * (1 + v / C) * sun - 1
    mu = cosmology.distmod(z).value + 5 * np.log10((1 + v / C) ** 2 * sun)

    cz = moduli.to_cmb_frame(C * observed, directions)
    assert (cz - C * observed)[:2] == pytest.approx([374, -381], abs=2)
    sample = from_moduli(
        directions, cz, mu, np.full(4, 0.4), h0=70, dispersion=0, omega_matter=0.315
    )
    order = np.argsort(np.linalg.norm(sample.positions, axis=1))
    assert sample.velocities[order] == pytest.approx(v, rel=0.012)
    assert sample.errors[order][0] == pytest.approx(0.4 * np.log(10) / 5 * cz[0], rel=0.01)
    distances = 0.7 * cosmology.comoving_distance(cz / C).value
    assert np.linalg.norm(sample.positions, axis=1)[order] == pytest.approx(distances, rel=1e-5)


def test_repeated_objects_share_one_small_scale_velocity():
    directions, cz = np.tile([1.0, 0, 0], (4, 1)), np.array([3000.0, 3000, 3000, 5000])
    velocities, errors = np.array([100.0, 100, 600, 7]), np.array([100.0, 100, 200, 0])
    sample = from_velocities(directions, cz, velocities, errors, dispersion=250, omega_matter=0.315)
    assert sample.repeats == 2
    assert sample.velocities == pytest.approx([200, 7])
    assert sample.errors == pytest.approx([np.sqrt(8000 + 250**2), 250])


def test_columns_that_are_no_moduli_or_redshifts_are_refused():
    directions, cz = np.eye(3), np.full(3, 5000.0)
    with pytest.raises(InputError, match="imply H0"):
        from_moduli(directions, cz, np.full(3, 70.0), np.ones(3), omega_matter=0.315)
    with pytest.raises(InputError, match="must lie between 0"):
        from_moduli(directions, -cz, np.full(3, 34.0), np.ones(3), omega_matter=0.315)
    with pytest.raises(InputError, match="such as 75"):
        from_moduli(directions, cz, np.full(3, 34.0), np.ones(3), h0=0.75, omega_matter=0.315)


def test_the_nearest_moduli_that_are_kept_are_roughly_linear_in_a_typical_velocity():
    directions, cz = moduli.unit_vectors(np.array([174.0, 354]), np.zeros(2)), NEAREST_MODULUS
    v = np.array([300.0, -300.0])
    mu = 25 + 5 * np.log10((cz - v) / 70)
    sample = from_moduli(directions, np.full(2, cz), mu, np.ones(2), h0=70, omega_matter=0.315)
    assert np.sort(sample.velocities) == pytest.approx(np.sort(v), rel=0.25)


@pytest.mark.parametrize("h0", [15.0, 300.0])
def test_moduli_that_imply_an_absurd_hubble_constant_are_refused(h0):
    cz = np.array([3000.0, 5000, 8000])
    with pytest.raises(InputError, match="imply H0"):
        from_moduli(np.eye(3), cz, 25 + 5 * np.log10(cz / h0), np.ones(3), omega_matter=0.315)


def test_redshifts_in_metres_a_second_are_refused():
    with pytest.raises(InputError, match="must lie between 0"):
        from_velocities(np.eye(3), np.full(3, 3e6), np.zeros(3), np.ones(3), omega_matter=0.315)


def test_the_cell_for_a_fine_smoothing_holds_the_fields_of_theory(rng):
    positions, points = survey_positions(30, depth=20, rng=rng), rng.uniform(-15, 15, (20, 3))
    theory = VelocityCovariance(positions, matter_power, GROWTH)
    modes = VelocityModes(
        positions, matter_power, GROWTH, cell=cell_for_smoothing(4.0), points=points
    )
    matrix, spread = theory.with_objects(np.arange(30)), theory.field_variances(4.0)[:, None] ** 0.5
    one, variance = np.eye(30)[0], matrix[0, 0]
    gap = modes.fields(modes.adjoint(one), points, 4.0) - theory.with_fields(points, 4.0) @ one
    assert np.abs(gap / spread).max() < 0.005 * variance**0.5


def test_the_boxes_alias_no_variance_into_the_objects_velocities(rng):
    modes = VelocityModes(survey_positions(40, depth=20, rng=rng), matter_power, GROWTH, cell=8.0)
    integral = quad(lambda log_k: np.exp(log_k) * matter_power(np.exp(log_k)), -12, 7)[0]
    variance = np.array([one @ modes.covariance(one) for one in np.eye(40)])
    assert variance == pytest.approx((100 * GROWTH) ** 2 * integral / (6 * np.pi**2), rel=0.01)


def test_a_tiny_survey_in_fine_cells_still_feels_the_longest_waves(rng):
    positions = survey_positions(20, depth=5, rng=rng)
    matrix = VelocityCovariance(positions, matter_power, GROWTH).with_objects(np.arange(20))
    modes = VelocityModes(positions, matter_power, GROWTH, cell=1.0)
    found = np.array([modes.covariance(one) for one in np.eye(20)[:4]])
    assert found == pytest.approx(matrix[:4], abs=0.02 * matrix[0, 0])
