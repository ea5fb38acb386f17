import healpy
import numpy as np
import pytest

from refield import InputError, RefieldWarning
from refield.io import read_spectrum
from refield.io.results import write_spectrum
from refield.spectra import top_hat_sigma

ELL = np.arange(2.0, 61)
DL = 1000 + 10 * ELL
CL = 2 * np.pi * DL / (ELL * (ELL + 1))
K = np.geomspace(0.01, 1, 9)


@pytest.fixture
def read(tmp_path):
    def read(header, *columns, **options):
        np.savetxt(tmp_path / "spectrum", np.column_stack(columns), header=header)
        return read_spectrum(tmp_path / "spectrum", **options)

    return read


@pytest.mark.parametrize("first", [0, 1, 2])
@pytest.mark.parametrize(("kind", "power"), [("cl", CL), ("dl", DL)])
def test_plain_tables_from_any_first_multipole_in_any_order(read, rng, first, kind, power):
    order = rng.permutation(61 - first)
    rows = np.arange(first, 61)[order], np.append([0] * (2 - first), power)[order]
    for table in (read("", *rows, kind=kind), read(f"ell {kind[0].upper()}_l", *rows)):
        np.testing.assert_allclose(table.spectrum(ELL), CL)
        assert table.angular and table.unit is None


def test_camb_and_class_agree_despite_their_orders_and_units(read):
    camb = ("L TT EE BB TE", ELL, DL, DL / 10, DL / 100, -DL)
    scaled = DL / 2.7255e6**2
    class_header = "dimensionless total [l(l+1)/2pi] C_l's\n1:l 2:TT 3:EE 4:TE 5:BB"
    for columns in (camb, (class_header, ELL, scaled, scaled / 10, -scaled, scaled / 100)):
        np.testing.assert_allclose(read(*columns).in_unit("mK").spectrum(ELL), CL / 1e6)
        np.testing.assert_allclose(read(*columns, column="bb").spectrum(ELL), CL / 100)
        e, b = read(*columns, spin=2).spectra
        np.testing.assert_allclose([e(ELL), b(ELL)], [CL / 10, CL / 100])


def test_class_in_camb_format_and_camb_without_its_scale(read):
    header = "total [l(l+1)/2pi] C_l's (units: [microK]^2)\n1:l 2:TT 3:EE 4:BB 5:TE"
    np.testing.assert_allclose(read(header, ELL, DL, DL, DL, DL).spectrum(ELL), CL)
    with pytest.warns(RefieldWarning, match="too small for uK"):
        table = read("L TT EE BB TE", ELL, *[DL / 2.7255e6**2] * 4)
    np.testing.assert_allclose(table.spectrum(ELL), CL)


@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("k[1/Mpc] pow[Mpc^3]", {}),
        ("k[1/Mpc] P", {}),
        ("", {"kind": "pk", "unit": "Mpc^3"}),
    ],
)
def test_tables_without_h(read, header, options):
    table = read(header, 0.5 * K, 8 / K, h=0.5, **options)
    np.testing.assert_allclose(table.spectrum(K), 1 / K)


def test_healpy_files_and_two_row_arrays(tmp_path):
    healpy.write_cl(tmp_path / "cl.fits", np.append([0, 0], CL))
    np.save(tmp_path / "cl.npy", [ELL, CL])
    for table in (
        read_spectrum(tmp_path / "cl.fits"),
        read_spectrum(tmp_path / "cl.npy", kind="cl"),
    ):
        np.testing.assert_allclose(table.spectrum(ELL), CL, rtol=1e-6)


@pytest.mark.parametrize("unit", [None, "mK"])
def test_written_spectra_read_back(tmp_path, unit):
    write_spectrum(tmp_path / "a", ELL, (CL, CL / 2), angular=True, unit=unit)
    table = read_spectrum(tmp_path / "a", spin=2)
    np.testing.assert_allclose(table.b_spectrum(ELL), CL / 2)
    write_spectrum(tmp_path / "b", K, 1 / K, angular=False, unit=unit, dimensions=2)
    other = read_spectrum(tmp_path / "b")
    np.testing.assert_allclose(other.spectrum(K), 1 / K)
    assert (table.unit, other.unit, other.dimensions) == (unit, unit, 2)


def test_negative_power_is_cut_only_where_it_is_not_needed(read):
    noisy = np.where(ELL == 50, -1, CL)
    with pytest.raises(InputError, match="negative at k or l = 50"):
        read("l Cl", ELL, noisy, needed=50)
    with pytest.warns(RefieldWarning, match="cut"):
        assert read("l Cl", ELL, noisy, needed=40).spectrum.k[-1] == 49


@pytest.mark.parametrize(
    ("header", "columns", "options", "cause"),
    [
        ("", [CL], {}, "--spectrum-kind"),
        ("l TT", [DL], {}, "--spectrum-kind"),
        ("L TT EE BB TE", [CL] * 4, {}, "--spectrum-kind"),
        ("L TT EE BB TE", [DL] * 4, {"kind": "cl"}, "kind dl, not cl"),
        ("L TT EE BB TE TP", [DL] * 5, {"column": "TP"}, "not the D_l of a map"),
        ("l a b", [CL] * 2, {"kind": "cl"}, "--spectrum-column"),
        ("l TT", [CL], {"kind": "cl", "spin": 2}, "power of E"),
        ("l Cl", [0 * CL], {}, "all zero"),
        ("k[deg] P", [CL], {}, "h/Mpc"),
    ],
)
def test_unclear_spectra_are_refused(read, header, columns, options, cause):
    with pytest.raises(InputError, match=cause):
        read(header, ELL, *columns, **options)


def test_real_spectra(real_data):
    for name, expected in [
        ("camb_planck2018/planck_2018_lensedCls.dat", 5727.7),
        ("class_explanatory/explanatory00_cl_lensed.dat", 5726.2),
    ]:
        power = read_spectrum(real_data / name).spectrum(220)
        assert power * 220 * 221 / (2 * np.pi) == pytest.approx(expected, abs=0.06)
    linear = read_spectrum(real_data / "class_explanatory/explanatory00_pk.dat")
    assert top_hat_sigma(linear.spectrum) == pytest.approx(0.8248, abs=5e-4)
    camb = read_spectrum(real_data / "camb_planck2018/planck_2018_matterpower.dat")
    emulator = read_spectrum(real_data / "2mrs/CosmicEmu_spectrum_Planck18.dat", h=0.6736)
    np.testing.assert_allclose(emulator.spectrum(K), camb.spectrum(K), rtol=0.06)


def test_faint_b_modes_in_microkelvin_are_not_taken_for_dimensionless(read):
    # A tensor-to-scalar ratio of 1e-4 gives a D_l of some 1e-6 uK^2.
    table = read("L TT EE BB TE", ELL, DL, DL / 100, 1e-9 * DL, -DL, column="bb")
    np.testing.assert_allclose(table.spectrum(ELL), 1e-9 * CL)
