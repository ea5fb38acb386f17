import numpy as np
import pytest

from refield.papers.selig2015.experiments import fit_printed, simulate_image
from refield.papers.selig2015.tables import parameters
from verdicts import planned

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
