import numpy as np
import pytest
from scipy.integrate import quad

import refield as rf
from refield.spectra import TabulatedSpectrum, mode_power
from refield.spectra.cosmology import comoving_distance, growth_suppression, redshift_at


def test_a_table_of_a_power_law_is_exact_inside_and_outside():
    k = np.array([4.0, 1.0, 2.0, 2.0])
    wanted = np.array([0.1, 1.5, 3.0, 50.0])
    np.testing.assert_allclose(TabulatedSpectrum(k, 3 / k**2)(wanted), 3 / wanted**2)


def test_a_table_with_zeros_is_linear_beside_them_and_exact_at_its_rows():
    table = TabulatedSpectrum([0, 1, 2, 3, 4], [0, 0, 8, 2, 0])
    np.testing.assert_allclose(table([0, 1, 1.5, 2, 3, 3.5, 4, 9]), [0, 0, 4, 8, 2, 1, 0, 0])


@pytest.mark.parametrize(
    ("k", "power", "message"),
    [
        ([1, 2], [1, -1], "negative"),
        ([1, 2], [1, np.nan], "NaN"),
        ([1, 1, 2], [1, 2, 3], "two different values"),
        ([0, 1], [1, 1], "two rows"),
    ],
)
def test_bad_tables_are_refused(k, power, message):
    with pytest.raises(rf.InputError, match=message):
        TabulatedSpectrum(k, power)


def test_the_mean_mode_follows_the_table_or_else_the_lowest_mode():
    grid = rf.Grid((4, 8), size=(np.pi, 2 * np.pi))
    assert mode_power(grid, TabulatedSpectrum([0, 1, 9], [7, 3, 1]))[0, 0] == 7
    assert mode_power(grid, TabulatedSpectrum([1, 9], [3, 1]))[0, 0] == pytest.approx(3)
    assert mode_power(grid, rf.spectra.power_law(amplitude=3, index=-2))[0, 0] == pytest.approx(3)


def test_a_table_from_l_2_gives_no_monopole_or_dipole():
    power = mode_power(rf.Sphere(2), TabulatedSpectrum([2, 9], [3, 1]))
    np.testing.assert_allclose(power[:3], [0, 0, 3])


def test_running_off_a_table_is_reported():
    with pytest.warns(rf.RefieldWarning, match="continued as a power law"):
        mode_power(rf.Grid((16, 16)), TabulatedSpectrum([0.1, 1], [3, 1]))


def test_sigma_of_a_power_law_has_its_closed_form():
    # For P = k^-2, sigma^2 = 3 / (10 pi R).
    sigma = rf.spectra.top_hat_sigma(rf.spectra.power_law(index=-2), 5.0)
    assert sigma == pytest.approx(np.sqrt(3 / (50 * np.pi)), rel=1e-3)


def test_camb_is_normalised_to_sigma8_and_cached(tmp_path, monkeypatch):
    monkeypatch.setenv("REFIELD_CACHE", str(tmp_path))
    cosmology = rf.spectra.Cosmology(sigma8=0.9, neutrino_mass=0)
    spectrum = rf.spectra.matter_spectrum(cosmology, k_max=3)
    assert rf.spectra.top_hat_sigma(spectrum) == pytest.approx(0.9, rel=2e-3)
    monkeypatch.delattr("camb.get_results")
    np.testing.assert_array_equal(rf.spectra.matter_spectrum(cosmology, k_max=3).k, spectrum.k)


def test_camb_matches_published_planck_tables(real_data):
    folder = real_data / "camb_planck2018"
    ell, tt, ee, _, te = np.loadtxt(folder / "planck_2018_lensedCls.dat")[:2000, :5].T
    dl = rf.spectra.cmb_spectrum(kind="TE")(ell) * ell * (ell + 1) / (2 * np.pi)
    assert np.all(np.abs(dl - te)[30:] < 0.01 * np.sqrt(tt * ee)[30:])
    for kind, table in (("TT", tt), ("EE", ee)):
        dl = rf.spectra.cmb_spectrum(kind=kind)(ell) * ell * (ell + 1) / (2 * np.pi)
        np.testing.assert_allclose(dl[30:], table[30:], rtol=0.02)
    k, power = np.loadtxt(folder / "planck_2018_matterpower.dat").T
    # The table's non-linear model need not be halofit.
    halofit = rf.spectra.matter_spectrum(nonlinear=True)
    np.testing.assert_allclose(halofit(k[k < 1]), power[k < 1], rtol=0.1)


def test_r_gives_the_recombination_peak_of_b():
    with_r, without = (
        rf.spectra.cmb_spectrum(rf.spectra.Cosmology(r=r), kind="BB", lmax=100)(80.0)
        for r in (0.1, 0)
    )
    # D_l in uK^2 at l = 80, from a direct run of CAMB with r = 0.1.
    assert (with_r - without) * 80 * 81 / (2 * np.pi) == pytest.approx(0.00647, rel=0.02)


def test_w_changes_the_power_as_the_growth_equation_says():
    k = np.array([0.05])
    usual, slower = (
        rf.spectra.matter_spectrum(rf.spectra.Cosmology(w=w), nonlinear=False, k_max=1)(k)
        for w in (-1, -0.8)
    )
    growth = growth_suppression(0.3152, -0.8) / growth_suppression(0.3152, -1)
    assert growth < 0.95
    assert slower / usual == pytest.approx(growth**2, rel=0.01)


def test_convergence_matches_cambs_own_source_windows():
    import camb
    from camb.sources import GaussianSourceWindow

    from refield.spectra.boltzmann import _parameters

    parameters = _parameters(camb, rf.spectra.Cosmology())
    parameters.set_for_lmax(1000, lens_potential_accuracy=1)
    parameters.Want_CMB = False
    parameters.NonLinear = "NonLinear_both"
    parameters.SourceWindows = [GaussianSourceWindow(redshift=1, source_type="lensing", sigma=0.03)]
    expected = camb.get_results(parameters).get_source_cls_dict(raw_cl=True)["W1xW1"]
    ell = np.array([50, 200, 800])
    np.testing.assert_allclose(rf.spectra.convergence_spectrum()(ell), expected[ell], rtol=0.03)


def test_the_last_rows_of_a_noisy_table_do_not_set_its_slope(rng):
    k = np.geomspace(1, 10, 500)
    table = TabulatedSpectrum(k, k**-2 * rng.normal(1, 0.01, k.size))
    np.testing.assert_allclose(table([0.5, 20]), [0.5**-2, 20.0**-2], rtol=0.06)


def test_a_few_per_cent_of_extrapolated_variance_are_reported_and_a_trace_is_not():
    # On a line, a white spectrum spreads its variance evenly from k = 0 to pi.
    line = rf.Grid(2000)
    mode_power(line, TabulatedSpectrum([1e-3, 0.995 * np.pi], [1, 1]))
    with pytest.warns(rf.RefieldWarning, match="holds 2% of the variance"):
        mode_power(line, TabulatedSpectrum([1e-3, 0.98 * np.pi], [1, 1]))


def test_the_default_cosmology_has_plancks_sigma8():
    # Planck 2018 derive 0.8111 from these parameters. Massless neutrinos would give 1.5% more.
    sigma8 = rf.spectra.top_hat_sigma(rf.spectra.matter_spectrum(k_max=3))
    assert sigma8 == pytest.approx(0.8111, abs=0.002)


@pytest.mark.parametrize("omega_matter", [0.3, 1.0])
def test_distances_match_quadrature_at_any_redshift_that_a_catalogue_may_hold(omega_matter):
    def slowness(z):
        return 2997.92458 / np.sqrt(omega_matter * (1 + z) ** 3 + 1 - omega_matter)

    redshifts = np.array([0.003, 0.1, 1.0, 6.0, 29.0])
    distances = np.array([quad(slowness, 0, z)[0] for z in redshifts])
    options = {"omega_matter": omega_matter}
    np.testing.assert_allclose(comoving_distance(redshifts, **options), distances, rtol=1e-5)
    np.testing.assert_allclose(redshift_at(distances, **options), redshifts, rtol=1e-5)


@pytest.mark.parametrize("redshift", [0.0, 3.0])
def test_halofit_does_not_depend_on_where_the_table_ends(redshift):
    short, long = (
        rf.spectra.matter_spectrum(redshift=redshift, nonlinear=True, k_max=k) for k in (0.3, 60)
    )
    assert short(0.25) == pytest.approx(long(0.25), rel=2e-3)
