import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack
from scipy.ndimage import map_coordinates

from command_line import refield
from flows import matter_power
from refield.io import read_result
from refield.operators.velocity import moduli
from refield.plots.flows import supergalactic_plane

FIELDS = ("DELTA", "VX", "VY", "VZ")


@pytest.fixture(scope="module")
def mock(tmp_path_factory):
    folder, k = tmp_path_factory.mktemp("velocity"), np.geomspace(1e-4, 20, 200)
    np.savetxt(folder / "pk.txt", np.c_[k, matter_power(k)])
    outcome = refield(
        *("mock", "velocity", "--spectrum", folder / "pk.txt", "--spectrum-kind", "pk"),
        *("--objects", 500, "--max-cz", 4500, "--distance-error", 0.08, "--grid", 8),
        *("--seed", 1, "--no-plot", "--out", folder),
    )
    return folder, outcome.next_command


@pytest.fixture
def run(mock, tmp_path):
    """The command that the mock suggests, on its catalogue or on another table."""

    def command(*options, table=None, code=0):
        arguments, out = list(mock[1]), tmp_path / "out.fits"
        if table is not None:
            arguments[1] = tmp_path / "table.csv"
            table.write(arguments[1], overwrite=True)
        outcome = refield(*arguments, *options, "--out", out, "--overwrite", code=code)
        return (None if code else read_result(out)), outcome

    return command


@pytest.fixture
def catalogue(mock):
    return Table.read(mock[0] / "catalogue.ecsv")


QUICK = ("--method", "wiener", "--no-errors", "--no-plot")


def test_the_mock_is_recovered_within_the_errors(mock, run, tmp_path):
    truth, (result, outcome) = read_result(mock[0] / "truth.fits"), run()
    assert not outcome.err and (tmp_path / "out.png").exists()
    assert "UMV" in outcome.out and "Malmquist" in outcome.out
    pulls = [(result[name] - truth[name]) / result[f"{name}_STD"] for name in FIELDS]
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=0.3)
    assert np.corrcoef(result["DELTA"].ravel(), truth["DELTA"].ravel())[0, 1] > 0.35
    found, wanted = result.tables["BULK"], truth.tables["BULK"]
    for name in ("vx", "vy", "vz"):
        assert np.all(np.abs(found[name] - wanted[name]) < 4 * found[f"{name}_error"])
    assert result.header["H0FIT"] == pytest.approx(75, abs=4 * result.header["H0ERR"])
    assert np.ravel(result.geometry.wcs.pixel_to_world_values(3.5, 3.5, 3.5)) == pytest.approx(0)
    assert result.units["VX_STD"] == "km/s"


def test_other_forms_of_one_catalogue_give_the_same_map(run, catalogue):
    expected = run(*QUICK, "--h0", 75)[0]["VY"]
    sky = SkyCoord(catalogue["l"], catalogue["b"], frame="galactic").icrs
    cz, c = np.array(catalogue["cz_cmb"]), 299792.458
    directions = moduli.unit_vectors(np.array(catalogue["l"]), np.array(catalogue["b"]))
    z = (1 + cz / c) * (1 - directions @ moduli.SOLAR_VELOCITY / c) - 1
    helio = Table({"RA": sky.ra.deg, "DEC": sky.dec.deg, "z": z, "mu": catalogue["mu"]})
    helio["mu_error"] = catalogue["mu_error"]
    odd = helio[:2].copy()
    odd["z"] = [0.0, -0.001]
    result, outcome = run(
        *QUICK, "--h0", 75, "--frame", "helio", table=vstack([helio, helio[:9], odd])
    )
    assert result["VY"] == pytest.approx(expected, abs=1e-3)
    assert "merging 9 repeats" in outcome.out and "left out 2" in outcome.out
    assert "taken to be in the CMB frame" in run(*QUICK, table=helio)[1].err

    scale = moduli.velocity_per_magnitude(cz, 0.3152)
    at_rest = moduli.hubble_flow_modulus(cz, directions, h0=75, omega_matter=0.3152)
    plain = catalogue["l", "b", "cz_cmb"]
    plain["velocity"] = scale * (at_rest - catalogue["mu"])
    plain["velocity_error"] = scale * catalogue["mu_error"]
    # In the flow, moduli are linearised anew, and velocities are not.
    assert np.std(run(*QUICK, table=plain)[0]["VY"] - expected) < 0.2 * np.std(expected)
    fixed = (*QUICK, "--placement", "redshift")
    assert run(*fixed, table=plain)[0]["VY"] == pytest.approx(run(*fixed, "--h0", 75)[0]["VY"])


def test_a_wrong_h0_is_flagged_and_a_wrong_zero_point_does_no_harm(run, catalogue):
    assert "Leave out --h0" in run(*QUICK, "--h0", 55)[1].err
    right = run(*QUICK)[0]
    catalogue["mu"] += 0.5
    shifted = run(*QUICK, table=catalogue)[0]
    assert shifted["DELTA"] == pytest.approx(right["DELTA"], abs=1e-5)
    assert shifted.header["H0FIT"] == pytest.approx(right.header["H0FIT"] * 10**-0.1)


def test_errors_that_are_too_small_are_flagged(run, catalogue):
    catalogue["mu_error"] /= 10
    assert "disagree" in run(*QUICK, "--dispersion", 100, table=catalogue)[1].err


def test_the_iterative_path_and_truncation_are_reachable(run):
    dense = run(*QUICK)[0]
    result, outcome = run(
        "--method", "wiener", "--no-plot", "--solver", "iterative", "--samples", 2
    )
    assert np.std(result["DELTA"] - dense["DELTA"]) < 0.015 * dense["DELTA"].std()
    assert "2 simulations" in outcome.out and result["VZ_STD"].min() > 0
    exact = run("--regularise", "none", "--h0", 75, "--no-errors", "--no-plot")[0]
    assert exact.header["SLOPEDAT"] == pytest.approx(1)


def test_constrained_realisations_scatter_about_the_wiener_map_as_its_errors_say(run):
    wiener = run("--method", "wiener", "--no-plot")[0]
    drawn = run("--samples", 30, "--no-errors", "--no-plot", "--seed", 1)[0]
    for name in FIELDS:
        pulls = (drawn[f"{name}_SAMPLES"] - wiener[name]) / wiener[f"{name}_STD"]
        assert pulls.shape == (30, 8, 8, 8)
        assert np.sqrt(np.mean(pulls**2)) == pytest.approx(1, abs=0.08)
        assert np.sqrt(np.mean(pulls.mean(axis=0) ** 2)) < 1.5 / np.sqrt(30)


def test_a_mock_takes_the_positions_and_errors_of_a_catalogue(mock, catalogue, tmp_path):
    catalogue["mu_error"] = np.linspace(0.1, 0.5, len(catalogue))
    catalogue.write(tmp_path / "mine.ecsv")
    options = ("--spectrum", mock[0] / "spectrum.txt", "--grid", 4, "--no-plot", "--seed", 2)
    refield("mock", "velocity", "--like", tmp_path / "mine.ecsv", *options, "--out", tmp_path)
    made = Table.read(tmp_path / "catalogue.ecsv")
    for name in ("l", "b", "cz_cmb", "mu_error"):
        assert np.allclose(made[name], catalogue[name])
    assert np.std(made["true_velocity"] - catalogue["true_velocity"]) > 250


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--max-cz", 500), "no object lies"),
        (("--h0", 0.75), "such as 75"),
        (("--smooth", 0), "above 0"),
        (("--smooth", "3deg"), "give a length"),
        (("--regularise", "noise:2"), "at most 1"),
        (("--regularise", "modes:many"), "give one such as"),
        (("--method", "wiener", "--regularise", "knee"), "no use for --regularise"),
        (("--omega-matter", 3), "less than or equal to 1"),
        (("--columns", "mu=true_velocity"), "a pure number"),
    ],
)
def test_bad_input_gets_one_message_and_no_file(options, message, run, tmp_path):
    assert message in run(*options, code=2)[1].err
    assert not list(tmp_path.iterdir())


def test_the_supergalactic_slice_puts_a_cluster_where_astropy_does():
    centre = SkyCoord(150, 0, unit="deg", frame="supergalactic").galactic.cartesian.xyz.value * 30
    z, y, x = np.meshgrid(*[np.linspace(-47.5, 47.5, 20)] * 3, indexing="ij")
    cube = np.exp(-np.sum((np.stack([x, y, z], -1) - centre) ** 2, axis=-1) / 200)
    plane = supergalactic_plane(cube)
    peak = (
        np.array(np.unravel_index(np.nanargmax(plane), plane.shape)) / (len(plane) - 1) * 100 - 50
    )
    assert peak == pytest.approx([15, -26], abs=0.7)


def test_cosmicflows3_gives_the_known_bulk_flow_and_clusters(real_data, tmp_path):
    outcome = refield(
        *("velocity", real_data / "cosmicflows3" / "CF3_group_catalog.dat", "--h0", 75),
        *("--spectrum", real_data / "class_explanatory" / "explanatory00_pk.dat"),
        *("--method", "wiener", "--max-cz", 15000, "--radius", 60, "--grid", 20, "--no-errors"),
        *("--placement", "redshift", "--out", tmp_path / "cf3.fits"),
    )
    result = read_result(tmp_path / "cf3.fits")
    assert not outcome.err and (tmp_path / "cf3.png").exists()
    assert list(result.tables["BULK"][4]) == pytest.approx([50, 84, -267, 84], abs=5)
    # Centaurus, Perseus and Norma.
    clusters = moduli.unit_vectors([302, 150, 325], [22, -13, -7]) * [[37], [52], [49]]
    density = map_coordinates(result["DELTA"], (clusters.T[::-1] + 60) / 6 - 0.5, mode="nearest")
    assert density == pytest.approx([0.9, 0.7, 0.7], abs=0.1)
    assert result.header["H0FIT"] == pytest.approx(75, abs=2)
