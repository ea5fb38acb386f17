import astropy.units as u
import pytest
from hypothesis import given
from hypothesis import strategies as st

from refield import InputError, RefieldWarning
from refield.support.quantities import (
    length_factor,
    parse_angle,
    parse_length,
    parse_speed,
    unit_factor,
)


@given(st.floats(1e-9, 1e9), st.sampled_from(["arcsec", "arcmin", "deg", "rad"]), st.booleans())
def test_angles_agree_with_astropy(value, unit, spaced):
    text = f"{value!r}{' ' * spaced}{unit}"
    assert parse_angle(text, "--beam") == pytest.approx((value * u.Unit(unit)).to_value("rad"))


@pytest.mark.parametrize(
    "text", ["500", "500Mpc/h", "500 h^-1 Mpc", "5e5kpc/h", "0.5 Gpc/h", "500 Mpc h**-1", "1000Mpc"]
)
def test_lengths_are_in_mpc_over_h(text):
    assert parse_length(text, "--box", h=0.5) == pytest.approx(500)


def test_the_default_h_is_announced():
    with pytest.warns(RefieldWarning, match="h = 0.6736"):
        assert parse_length("100Mpc", "--box") == pytest.approx(67.36)


@pytest.mark.parametrize(
    ("unit", "factor"),
    [("h/Mpc", 1), ("1/Mpc", 2), ("Mpc-1", 2), ("Mpc^3", 1 / 8), ("(Mpc/h)³", 1), ("Mpc3/h3", 1)],
)
def test_powers_of_length(unit, factor):
    assert length_factor(unit, h=0.5) == pytest.approx(factor)


@pytest.mark.parametrize("unit", ["uK", "\u00b5K", "\u03bcK", "muK", "uK_CMB", "microK"])
def test_temperatures(unit):
    assert unit_factor("mK, thermodynamic", unit) == pytest.approx(1000)


def test_other_units():
    assert unit_factor("MJy/sr", "Jy/sr") == pytest.approx(1e6)
    assert parse_speed("3e5 m/s", "--max-cz") == pytest.approx(300)


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: parse_angle("5", "--beam"),
        lambda: parse_angle("0,5deg", "--beam"),
        lambda: parse_angle("-1deg", "--beam"),
        lambda: parse_angle("nan", "--beam"),
        lambda: parse_length("1deg", "--box"),
        lambda: parse_length("1Mpc", "--box", h=70),
        lambda: unit_factor("K_RJ", "uK"),
    ],
)
def test_bad_quantities_are_refused(attempt):
    with pytest.raises(InputError):
        attempt()


def test_the_rarer_units_agree_with_astropy():
    assert parse_angle("7mas", "--beam") == pytest.approx((7 * u.mas).to_value("rad"))
    assert parse_length("7pc/h", "--box") == pytest.approx((7 * u.pc).to_value("Mpc"))
    assert parse_speed("7 m s-1", "--max-cz") == pytest.approx((7 * u.m / u.s).to_value("km/s"))
    assert unit_factor("K", "nK") == pytest.approx(u.K.to(u.nK))
