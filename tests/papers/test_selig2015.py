import numpy as np
import pytest

from refield.papers.selig2015.experiments import fit_printed, simulate_image
from refield.papers.selig2015.tables import parameters
from verdicts import check_rules, each_of, either, planned

SETTINGS = planned("selig2015").settings


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(1)
    mock = simulate_image(settings=SETTINGS.image, rng=rng)
    return fit_printed(mock, SETTINGS.priors, SETTINGS.scheme, rng)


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


def test_a_fit_that_has_not_converged_has_no_errors_in_table_2():
    rows = np.array([[1.5, 1e-4, 10, 0.03, 0.02, True], [2, 1e-4, 10, 0.9, 0.9, False]])
    table = parameters(parts=[{"rows": rows}])
    assert table["diffuse [%]"].to_numpy() == pytest.approx([3, np.nan], nan_ok=True)
    assert table["paper's diffuse [%]"].to_numpy() == pytest.approx([2.237, 4.614])


def test_each_rule_can_pass_and_fail():
    def errors(part, values):
        return dict(zip((f"{x}_{part}" for x in ("map", "gauss", "gibbs")), values, strict=True))

    def alike(*keys):
        return [dict.fromkeys(("usual", *keys), 2.2), *({key: 2.8} for key in keys), {"usual": 1.7}]

    def worse(key, bad):
        return [{"usual": 2.2, key: 6}, {key: bad}]

    diffuse, point = errors("diffuse", (4.4, 4.4, 2.1)), errors("point", (1.5, 1.5, 1.1))
    varied = [
        "sigma_1",
        "sigma_1000",
        "sigma_inf",
        "eta_1",
        "eta_small",
        "eta_large",
        "beta_1",
        "beta_125",
        "beta_2",
    ]
    examples = {
        "D3PO splits": each_of(diffuse | point, *[20] * 6),
        "agrees with the counts": each_of({"least_chi2": 0.95, "most_chi2": 1.05}, 0.8, 1.2),
        "nearly the same diffuse": each_of({"map_diffuse": 4.4, "gauss_diffuse": 4.5}, 4.9, 4.9),
        "printed errors of the diffuse": each_of(diffuse, 10, 1, 4.5),
        "lower error of the diffuse": each_of(diffuse, 2.15, 2.15, 4.3),
        "printed errors of the point": each_of(point, 3.5, 0.6, 2.5),
        "lower error of the point": each_of(point, 1.1, 1.1, 1.45),
        "least accurate": either("dim_over_bright", 2, 1.2),
        "MAP recovers the spectrum": either("map_reach", 0.4, 0.1, 1),
        "Gibbs recovers the spectrum": either("gibbs_reach", 0.4, 0.1, 1),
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
        "are too small": either("worst_pull", 5, 3),
        "flux in one dimension": each_of({"diffuse": 5, "point": 3}, 20, 20),
        "holds the truth": either("covered", 0.93, 0.7),
        "merged pixels": either("chance", 0.3, 1e-5),
        "From 10 upwards": alike("sigma_1000", "sigma_inf"),
        "too stiff": worse("sigma_1", 3),
        "much the same at sigma": [
            {"reach": 0.4, "weak_reach": 0.45},
            {"weak_reach": 0.2},
            {"weak_reach": 0.7},
        ],
        "Up to 0.01": alike("eta_small", "eta_large"),
        "eta = 1 is too large": worse("eta_1", 4),
        "5/4": each_of(
            {"beta_125": 1.9, "beta_1": 5.5, "usual": 2.2, "beta_2": 4.6}, 2.15, 1, 1, 1
        ),
        "too steep": worse("beta_2", 3),
        "more noise": [{"false_at_1": 50, "false": 10}, {"false_at_1": 24}, {"false": 25}],
        "Even drastic": each_of(dict.fromkeys(["usual", *varied], 3), *[40] * 10),
        "starting spectrum": alike("other_start"),
    }
    check_rules("selig2015", examples)
