"""Radial selections and PSFs, however their tables are laid out."""

import pytest

from refield import InputError, RefieldWarning
from refield.io.instruments import read_psf_profile
from refield.io.sky_survey import read_selection


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "table.csv").write_text(text)
        return tmp_path / "table.csv"

    return write


@pytest.mark.parametrize(
    "text",
    [
        "0 1\n100 0.5\n200 0.1\n",
        "200 0.1\n0 1\n100 0.5\n",
        "completeness,distance\n1,0\n0.5,100\n0.1,200\n",
        "share,r\n1,0\n0.5,100\n0.1,200\n",
        "PHI;depth\n1;0\n0,5;100\n0,1;200\n",
        "distance,completeness,\n0,1,\n100,0.5,\n200,0.1,\n",
        "bin,r[Gpc/h],w\n1,0,1\n2,0.1,0.5\n3,0.2,0.1\n",
    ],
)
def test_every_layout_gives_the_same_selection(text, written):
    assert read_selection(written(text))([50, 150, 201]) == pytest.approx([0.75, 0.3, 0])


def test_incomplete_rows_are_counted(written):
    with pytest.warns(RefieldWarning, match="dropped 2 of 4"):
        selection = read_selection(written("r,w\n0,1\n50,\n70,-999\n100,0.5\n"))
    assert selection(50) == 0.75


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0 1 5\n100 0.5 5\n", "which of its 3 columns"),
        ("z_cmb,completeness\n0,1\n0.1,0.5\n", "comoving distance"),
        ("1 0\n1 50\n0.5 100\n", "distance 1 has two values"),
        ("0 1\n100 -0.5\n", "negative"),
    ],
)
def test_an_unclear_selection_is_refused(text, cause, written):
    with pytest.raises(InputError, match=f"table.csv.*{cause}"):
        read_selection(written(text))


def test_a_psf_is_read_by_its_headings(written):
    (psf,), _, unit = read_psf_profile(
        written("psf,error,theta_deg\n9,1,0\n1,1,0.2\n4,1,0.1\n"), None
    )
    assert (list(psf.radius), list(psf.brightness), unit) == ([0, 0.1, 0.2], [9, 4, 1], "deg")
    with pytest.raises(InputError, match=r"table.csv: The PSF has negative"):
        read_psf_profile(written("0 9\n1 -3\n"), None)
