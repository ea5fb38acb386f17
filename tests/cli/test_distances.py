"""Distance catalogues as they are released, and the placing of their objects."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits

import refield as rf
from flows import matter_power
from refield.estimators.velocity.placement import _predicted_by_others
from refield.observations import Velocities
from refield.operators.velocity.covariance import VelocityCovariance

C, COSMOLOGY = 299792.458, FlatLambdaCDM(100, 0.3152)
REDSHIFTS = np.linspace(0, 0.05, 100)
SUN = SkyCoord(264.021, 48.253, unit="deg", frame="galactic")


@pytest.fixture
def objects(rng):
    """Exact redshifts, moduli and log-distance ratios, from astropy."""
    count = 150
    latitude = np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
    sky = SkyCoord(rng.uniform(0, 360, count), latitude, unit="deg", frame="galactic")
    z_cosmic, v = rng.uniform(0.02, 0.09, count), rng.normal(0, 300, count)
    z, distance = (1 + z_cosmic) * (1 + v / C) - 1, COSMOLOGY.comoving_distance(z_cosmic).value
    stretch = (1 + z) * (1 - 369.82 / C * np.cos(sky.separation(SUN).rad))
    eta = np.log10(COSMOLOGY.comoving_distance(z).value / distance)
    return sky, z, v, 25 + 5 * np.log10(stretch * distance / 0.73), eta


def plain(objects):
    sky, z, _, mu, _ = objects
    return {"l": sky.l.deg, "b": sky.b.deg, "zCMB": z, "mu": mu, "mu_error": np.full(z.size, 0.1)}


def test_log_distance_ratios_give_the_true_velocities(objects):
    sky, z, v, _, eta = objects
    table = {"l": sky.l.deg, "b": sky.b.deg, "zcmb": z, "logdist": eta, "logdist_err": 0.1 + 0 * z}
    seen = Velocities.from_catalogue(table, placement="redshift")
    assert seen.data == pytest.approx(v, rel=0.08) and np.std(seen.data - v) < 8
    assert seen.fit_expansion


@pytest.mark.parametrize("form", ["Cosmicflows-4", "groups", "named l and b", "Pantheon+"])
def test_released_headings_are_understood(form, objects, rng):
    sky, z, _, mu, _ = objects
    error, other, columns = np.full(z.size, 0.1), rng.normal(0, 300, z.size), None
    table = {"SGL": sky.supergalactic.sgl.deg, "SGB": sky.supergalactic.sgb.deg}
    if form == "groups":
        table |= {"DMzp": mu, "e_DMzp": error, "Vh": C * z + other, "V3k": C * z, "Vpec": other}
    elif form == "Pantheon+":
        table = {"RA": sky.icrs.ra.deg, "DEC": sky.icrs.dec.deg, "MU_SH0ES": mu, "zCMB": z}
        table |= {"zHD": z - other / C, "zHEL": z + 1e-3, "MU_SH0ES_ERR_DIAG": error}
        table |= {"VPEC": other, "VPECERR": 2500 * error}
        with pytest.warns(rf.RefieldWarning, match="no measurement"):
            Velocities.from_catalogue(table, columns="velocity=VPEC")
        table = {name: np.append(x, 2.26 if name[0] == "z" else x[0]) for name, x in table.items()}
    else:
        table |= {"Vcmb": C * z, "DM": mu, "e_DM": error}
        columns = "l=SGL,b=SGB" if form == "named l and b" else None
    seen = Velocities.from_catalogue(table, columns=columns)
    right = Velocities.from_catalogue(plain(objects))
    assert np.allclose(seen.positions, right.positions, atol=1e-4)
    assert np.allclose(seen.data, right.data, atol=0.01)


@pytest.mark.parametrize(("scatter", "gain"), [(0.0, 1.0), (0.05, 0.93), (0.1, 0.64)])
def test_repeats_average_down_only_as_far_as_they_differ(scatter, gain, objects, rng):
    table = {name: np.tile(column, 3) for name, column in plain(objects).items()}
    table["mu"] += rng.normal(0, scatter + 1e-6, 450)
    table["l"] += rng.normal(0, 1e-4, 450)
    options = {"placement": "redshift", "dispersion": 0}
    thrice, once = (Velocities.from_catalogue(x, **options) for x in (table, plain(objects)))
    assert thrice.noise / once.noise == pytest.approx(gain, abs=0.06)


@pytest.mark.filterwarnings("ignore:.*dropped 1 of")
@pytest.mark.parametrize("name", ["pantheon.cov", "square.csv", "c.npy", "c.fits"])
def test_a_covariance_gives_the_generalised_least_squares_h0(name, objects, rng, tmp_path):
    table = {key: np.append(column, column[:20]) for key, column in plain(objects).items()}
    del table["mu_error"]
    same = np.equal.outer(table["l"], table["l"])
    group = np.arange(170) % 2
    covariance = (
        0.01 * same + np.diag(rng.uniform(1e-3, 4e-3, 170)) + 0.004 * np.outer(group, group)
    )
    table["mu"] += rng.multivariate_normal(np.zeros(170), covariance)
    table["mu"][30], path = np.nan, tmp_path / name
    writers = {
        "cov": lambda: np.savetxt(path, np.append(170, covariance)),
        "csv": lambda: np.savetxt(path, covariance, delimiter=",", header="mag^2"),
        "npy": lambda: np.save(path, covariance),
        "fits": lambda: fits.writeto(path, covariance),
    }
    writers[name.split(".")[1]]()
    np.savetxt(tmp_path / "pk.txt", [[1e-4, 1e-9], [0.02, 1e-6], [10, 1e-12]], header="k P")
    options = {"dispersion": 0, "placement": "redshift", "spectrum": tmp_path / "pk.txt", "grid": 2}
    seen = Velocities.from_catalogue(table, covariance=path, **options)
    header = rf.methods.run("wiener", seen, errors=False).header

    # Without any flow, H0 is a weighted mean.
    keep, z = np.isfinite(table["mu"]), table["zCMB"]
    sun = np.cos(SkyCoord(table["l"], table["b"], unit="deg", frame="galactic").separation(SUN).rad)
    excess = COSMOLOGY.distmod(z).value + 5 * np.log10(1 - 369.82 / C * sun) - table["mu"]
    weights = np.linalg.inv(covariance[np.ix_(keep, keep)]).sum(axis=0)
    h0 = 100 * 10 ** (weights @ excess[keep] / weights.sum() / 5)
    assert header["H0ERR"] == pytest.approx(h0 * np.log(10) / 5 / weights.sum() ** 0.5, rel=0.08)
    assert header["H0FIT"] == pytest.approx(h0, abs=0.3 * header["H0ERR"])
    assert np.isfinite(rf.methods.run("umv", seen).result.sample(seen.points)).all()


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.eye(149), "149 x 149, but the catalogue has 150"),
        (np.tril(np.ones((150, 150))), "not symmetric"),
        (2 * np.ones((150, 150)) - np.eye(150), "negative eigenvalues"),
    ],
)
def test_what_is_no_covariance_is_refused(matrix, message, objects):
    with pytest.raises(rf.InputError, match=message):
        Velocities.from_catalogue(plain(objects), covariance=matrix)


def test_each_object_is_predicted_without_its_own_datum(rng, monkeypatch):
    monkeypatch.setattr("refield.estimators.velocity.placement._GUIDES", 30)
    theory = VelocityCovariance(rf.mocks.survey_positions(40, rng=rng), matter_power, 0.5)
    signal, data, errors = (
        theory.with_objects(np.arange(40)),
        rng.normal(0, 400, 40),
        np.arange(200, 240),
    )
    flow, variance = _predicted_by_others(theory, data, errors, signal[0, 0])
    for n in (3, 35):
        others = np.setdiff1d(np.arange(30), n)
        total = signal[np.ix_(others, others)] + np.diag(errors[others] ** 2)
        weights = np.linalg.solve(total, signal[n, others])
        exact = weights @ data[others], signal[n, n] - weights @ signal[n, others]
        assert (flow[n], variance[n]) == pytest.approx(exact, rel=1e-4)


def test_placing_in_the_flow_removes_the_false_infall(rng):
    """With hardly any flow, the mean velocity at a given redshift must be 0."""
    count = 20_000
    sky = rng.standard_normal((3, count))
    sky /= np.linalg.norm(sky, axis=0)
    r, v = 90 * rng.random(count) ** (1 / 3), rng.normal(0, 500, count)
    z = np.interp(r, COSMOLOGY.comoving_distance(REDSHIFTS).value, REDSHIFTS)
    table = {"l": np.degrees(np.arctan2(sky[1], sky[0])), "b": np.degrees(np.arcsin(sky[2]))}
    table |= {"zcmb": (1 + z) * (1 + v / C) - 1, "velocity": v, "velocity_error": 0 * v}
    faint = rf.io.SpectrumTable(lambda k: 1e-4 * matter_power(k), None, False, None, 3, "faint")
    options = {"spectrum": faint, "dispersion": 500, "min_cz": 1500, "max_cz": 6000}
    before, after = (
        Velocities.from_catalogue(table, placement=place, **options).data.mean()
        for place in ("redshift", "flow")
    )
    assert before < -90 and abs(after) < 30
