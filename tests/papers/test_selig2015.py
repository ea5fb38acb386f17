import copy

import numpy as np
import pytest

from refield.estimators.photons.data import PhotonData
from refield.papers.selig2015.experiments import fit_printed, simulate_image, source_list
from refield.papers.selig2015.tables import parameters
from verdicts import check_rules, each_of, either, planned

SETTINGS = planned("selig2015").settings


@pytest.fixture(scope="module")
def mock():
    return simulate_image(settings=SETTINGS.image, rng=np.random.default_rng(1))


@pytest.fixture(scope="module")
def fit(mock):
    return fit_printed(mock, SETTINGS.priors, SETTINGS.scheme, np.random.default_rng(1))


def test_the_printed_scheme_runs_its_cycles_and_ends_on_eq_37(fit):
    assert fit.converged
    assert fit.cycles == SETTINGS.scheme.cycles
    spectrum, priors = fit.spectrum, SETTINGS.priors
    along = 2 * np.pi * np.fft.fftfreq(len(fit.s), fit.grid.size[0] / len(fit.s))
    k, modes = np.hypot(along[:, None], along), np.fft.fftn(fit.s, norm="forward")
    power = np.histogram(k * (1 + 1e-12), spectrum.bands.edges, weights=np.abs(modes) ** 2)[0]
    gamma = priors.alpha - 1 + spectrum.counts / 2 + spectrum.smoothness @ fit.tau
    assert ((priors.q + power / 2) * np.exp(-fit.tau))[:10] == pytest.approx(gamma[:10], rel=0.01)


def test_its_gradients_are_those_of_its_potential(fit, rng):
    x, u, step = fit.x, fit.u, 1e-5
    modes, pixels = fit.grid.white_modes(rng), rng.normal(size=u.shape)

    def potential(along_x, along_u):
        fit._set_diffuse(x + along_x * modes, fit.prior.field(x + along_x * modes))
        fit._set_point(u + along_u * pixels)
        return fit._potential

    by_x = (potential(0.1 + step, 0.1) - potential(0.1 - step, 0.1)) / (2 * step)
    by_u = (potential(0.1, 0.1 + step) - potential(0.1, 0.1 - step)) / (2 * step)
    potential(0.1, 0.1)
    assert np.vdot(fit.diffuse_gradient(), modes).real == pytest.approx(by_x, rel=1e-4)
    assert np.vdot(fit.point_gradient(), pixels) == pytest.approx(by_u, rel=1e-4)
    potential(0, 0)


def test_the_gibbs_spectrum_recovers_from_a_start_far_below_the_noise():
    """Many faint sources give the field power at 1.5 cycles per arcmin, where noise dominates."""
    image = SETTINGS.image.model_copy(update={"eta": 1e-2, "brightest": 50})
    mock, found = simulate_image(settings=image, rng=np.random.default_rng(1)), []
    for slope in (-2, -5):
        scheme = SETTINGS.scheme.model_copy(update={"gibbs_slope": slope})
        gibbs = fit_printed(mock, SETTINGS.priors, scheme, np.random.default_rng(1), gibbs=True)
        assert gibbs.converged
        found.append(np.interp(1.5, gibbs.spectrum.k / (2 * np.pi), gibbs.tau))
    # The starts differ by 6.8 there.
    assert found[0] == pytest.approx(found[1], abs=1.5)


def test_a_source_that_is_spread_over_pixels_has_their_whole_flux(mock, fit):
    spread, point = copy.copy(fit), np.full(fit.u.shape, 1e-4)
    point[20, 10:12], point[21, 11], point[40, 12] = (900, 1200), 1000, 2000
    counts = np.round(fit.data.expected(fit.diffuse + point))
    instrument = {"psf": mock["kernel"], "exposure": mock["exposure"]}
    spread.data = PhotonData(counts, fit.grid, periodic=True, **instrument)
    spread._set_point(np.log(point))
    found = source_list(spread)
    assert found["position"].tolist() == [[11, 20], [12, 40]]
    assert found["flux"] == pytest.approx([3100, 2000])
    # The total is known nearly to its shot noise, though its share in each pixel is not.
    counts = found["flux"] * fit.response.exposure[[20, 40], [11, 12]]
    assert found["conditional_error"] / found["flux"] == pytest.approx(counts**-0.5, rel=0.25)


def test_table_2_has_the_papers_layout_and_no_errors_of_a_fit_that_has_not_converged():
    rows = np.array([[1.5, 1e-4, 10, 0.03, 0.02, True], [2, 1e-4, 1, 0.9, 0.9, False]])
    table = parameters(parts=[{"rows": rows}])
    assert table["error [%]"].tolist() == ["diffuse", "point-like"] * 2
    assert table["sigma = 10"].to_numpy() == pytest.approx([3, 2, np.nan, np.nan], nan_ok=True)
    assert table["sigma = 1"].isna().all()
    assert table["paper's at 10"].to_numpy() == pytest.approx([2.237, 1.343, 4.614, 2.926])
    assert table["not converged at sigma"].tolist() == ["", "", "1", "1"]


def test_each_rule_can_pass_and_fail():
    def errors(part, values):
        return dict(zip((f"{x}_{part}" for x in ("map", "gauss", "gibbs")), values, strict=True))

    def named(part="diffuse", **values):
        return {f"{key}_{part}": value for key, value in values.items()}

    def alike(*keys, part="diffuse"):
        good = named(part, **dict.fromkeys(("usual", *keys), 2.2))
        return each_of(good, 1.7, *[2.8] * len(keys))

    def worse(key, bad):
        return [named(usual=2.2, **{key: 6}), named(**{key: bad})]

    def best(part):
        return each_of(named(part, beta_125=1.9, beta_1=5.5, usual=2.2, beta_2=4.6), 2.15, 1, 1, 1)

    diffuse, point = errors("diffuse", (4.4, 4.4, 2.1)), errors("point", (1.5, 1.5, 1.1))
    drastic = ("usual", "sigma_1", "eta_1", "beta_1", "beta_125", "beta_2")
    examples = {
        "D3PO splits": each_of(diffuse | point, *[10] * 6),
        "agrees with the counts": each_of({"least_chi2": 0.95, "most_chi2": 1.05}, 0.8, 1.2),
        "nearly the same diffuse": each_of({"map_diffuse": 4.4, "gauss_diffuse": 4.5}, 4.9, 4.9),
        "printed errors of the diffuse": each_of(diffuse, 10, 1, 4.5),
        "printed errors of the point": each_of(point, 3.5, 0.6, 2.5),
        "slightly more accurate": each_of(diffuse | point, 1.7, 1.7, 5.3, 0.7, 0.7, 2.2),
        "uncertainty map of MAP": either("map_covered", 0.9, 0.7),
        "uncertainty map of Gibbs": either("gibbs_covered", 0.9, 0.7),
        "least accurate": either("dim_over_bright", 2, 1.2),
        "MAP recovers": either("map_reach", 0.4, 0.25),
        "Gibbs solution recovers": either("gibbs_reach", 0.4, 0.25),
        "of MAP falls": either("map_left", 1e-4, 0.5),
        "of Gibbs falls": either("gibbs_left", 1e-4, 0.5),
        "more power than Gibbs": either("log_map_over_gibbs", 0.3, 0, -1),
        "located to 0.1": either("located", 0.97, 0.9),
        "more precisely": [{"bright_offset": 0.01, "faint_offset": 0.05}, {"bright_offset": 0.04}],
        "of bright point sources": either("bright_bias", 0.01, 0.1, -0.1),
        "of faint point sources": either("faint_bias", 0.05, 0.38, -0.2),
        "shot noise": either("shot_chance", 1e-6, 0.1),
        "in general consistent": either("beyond", 0.07, 0, 0.3),
        "larger relative": [{"faint_error": 0.2, "bright_error": 0.05}, {"faint_error": 0.08}],
        "are too small": either("worst_chance", 1e-3, 0.1),
        "flux in one dimension": each_of({"gibbs_diffuse": 5, "gibbs_point": 3}, 20, 20),
        "holds the truth": either("covered", 0.93, 0.7),
        "From 10 upwards": alike("sigma_1000", "sigma_inf"),
        "too stiff": worse("sigma_1", 3),
        "much the same at sigma": [
            {"map_reach": 0.4, "weak_reach": 0.45},
            {"weak_reach": 0.2},
            {"weak_reach": 0.7},
        ],
        "Up to 0.01": alike("eta_small", "eta_large"),
        "eta = 1 is too large": worse("eta_1", 4),
        "lowest diffuse error": best("diffuse"),
        "lowest point-like error": best("point"),
        "point-like error hardly": alike(
            "sigma_1000", "sigma_inf", "eta_small", "eta_large", part="point"
        ),
        "rises only a little": each_of(
            named("point", usual=1.3, beta_1=1.9, eta_1=3.1), 0.6, 4, 6.5
        ),
        "too steep": worse("beta_2", 3),
        "more noise": [{"false_at_1": 50, "false": 10}, {"false_at_1": 24}, {"false": 25}],
        "Even drastic": each_of(named(**dict.fromkeys(drastic, 3)), *[40] * 6),
        "starting spectrum": alike("other_start"),
    }
    check_rules("selig2015", examples)
