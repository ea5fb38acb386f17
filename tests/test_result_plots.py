"""The public figures show the numbers of the results that they are given."""

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from PIL import Image

import refield as rf
from refield.plots.style import PAGE, new_figure

plots = rf.plots


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def numbers(figure):
    plots.save_figure(figure, "numbers.csv")
    return pd.read_csv("numbers.csv")


def test_every_kind_of_curve_is_saved():
    figure, (upper, lower) = new_figure(2, sharex=True)
    upper.plot([1, 2], [3, np.nan], label="=line")
    upper.axhline(7)
    upper.errorbar([1, 2], [3, 4], [[0.5, 1], [2, 3]], xerr=0.1, label="bars")
    upper.fill_between([1, 2], [0, 1], [5, 6], label="band")
    lower.scatter([8], [9], label="dots")
    lower.stairs([4, 5], [0, 2, 6], label="steps")
    lower.bar([3], [2], label="column")
    lower.set_xlabel("k")
    table = numbers(figure)
    found = {name: rows[["x", "y", "y_low", "y_high"]] for name, rows in table.groupby("curve")}
    assert {name: rows.fillna(-1).values.tolist() for name, rows in found.items()} == {
        "'=line": [[1, 3, -1, -1], [2, -1, -1, -1]],
        "bars": [[1, 3, 2.5, 5], [2, 4, 3, 7]],
        "band": [[1, -1, 0, 5], [2, -1, 1, 6]],
        "dots": [[8, 9, -1, -1]],
        "steps": [[1, 4, -1, -1], [4, 5, -1, -1]],
        "column": [[3, 2, -1, -1]],
    }
    assert set(table["x_label"]) == {"k"}


@pytest.mark.parametrize(
    ("style", "column", "page"),
    [("mnras", 84.4, 177.1), ("A&A", 88, 180), ("apj", 85, 180.3), ("jcap", 91.4, 151)],
)
def test_a_file_has_its_journals_width(style, column, page):
    for width, millimetres in ((None, column), (PAGE, page)):
        with plots.journal_style(style):
            figure, axes = new_figure(width=width)
            axes.set(xlabel=r"$\ell$", ylabel="Power [\u03bcK]", ylim=(-1, 1))
            plots.save_figure(figure, "figure.png")
        assert Image.open("figure.png").width / 200 * 25.4 == pytest.approx(millimetres, abs=0.3)
    assert new_figure()[0].get_figwidth() == 3.5


@pytest.mark.parametrize("size", [6, 7, 8, 9])
def test_a_long_label_is_not_cut_off(size):
    with plots.journal_style():
        figure, axes = new_figure(width=PAGE)
        axes.set_yticks([0], ["Tomography, hard: band galaxies x galaxies; " * 2], fontsize=size)
        plots.save_figure(figure, "figure.png")
    ink = np.flatnonzero((np.array(Image.open("figure.png").convert("L")) < 200).any(axis=0))
    assert 2 < ink[0] < 20


def test_a_users_style_is_laid_over_a_journals(tmp_path):
    (tmp_path / "my.mplstyle").write_text("font.size: 12\nfigure.figsize: 3, 2\n", "utf-16")
    with plots.journal_style("jcap", "my.mplstyle"):
        assert (mpl.rcParams["font.size"], mpl.rcParams["mathtext.fontset"]) == (12, "cm")
        assert new_figure()[0].get_figwidth() == pytest.approx(3)
    (tmp_path / "bad.mplstyle").write_text("font.size: huge\n")
    for style, cause in (("mnars", "Did you mean 'mnras'"), ("bad.mplstyle", "not a Matplotlib")):
        with pytest.raises(rf.InputError, match=cause), plots.journal_style(style):
            pass


def test_band_powers_from_a_fit_its_file_and_its_result(rng):
    seen, _ = rf.scenarios.draw("cmb", grid=12, polarised=True, noise=0.1, beam=0, rng=rng)
    fit = rf.methods.run("exact", seen, bins=2)
    fit.write("bands.ecsv")
    for each in (fit, "bands.ecsv", fit.result):
        table = numbers(plots.plot_band_powers({"mine": each}, angular=True))
        ratios = table.query("curve == 'mine' and y_label == 'Ratio'")
        np.testing.assert_allclose(ratios["x"], fit["ell"])
        np.testing.assert_allclose(ratios["y"], fit["amplitude"])
        np.testing.assert_allclose(ratios["y_high"] - ratios["y"], fit["amplitude_error"])
        given = table.query("curve == 'Given spectrum'")
        np.testing.assert_allclose(given["y"], fit.result.reference.ravel())


@pytest.mark.parametrize("names", [("a", "b"), ("near_x", "far")])
def test_joint_band_powers_keep_their_names_and_their_given_spectra(names, rng):
    grid, auto = (
        rf.Grid((12, 12), size=50.0),
        rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3),
    )
    spectra = dict.fromkeys(names, auto) | {names: lambda k: -0.5 * auto(k)}
    maps = rf.mocks.correlated_fields(grid, dict.fromkeys(names, 0), spectra, rng=rng)
    channels = [rf.Channel(values, field=name, noise=0.1) for name, values in maps.items()]
    bands = rf.Bands([0.1, 0.4, 0.8])
    result = rf.joint_band_powers(channels, grid, spectra, bands, method="exact", iterate=False)
    figure = plots.plot_band_powers({"mine": result})
    assert [axes.get_ylabel()[:3] for axes in figure.axes[3:]] == ["Rat", "Rat", "Res"]
    upper = numbers(figure).query("panel in ['a', 'b', 'c']")
    np.testing.assert_allclose(upper.query("curve == 'mine'")["y"], result.power.ravel())
    given = upper.query("curve != 'mine'").dropna(subset="y")["y"].to_numpy()
    np.testing.assert_allclose(given, np.outer([1, 1, -0.5], result.reference[0]).ravel())


def test_a_density_its_slabs_and_its_convergence(rng):
    seen, truth = rf.scenarios.draw("galaxies", grid=8, box=100, rng=rng)
    fit = rf.methods.run("lognormal", seen)
    fit.write("density.fits")
    for each in (fit, "density.fits", fit.result):
        cells = numbers(plots.plot_cell_to_cell(truth["density"], each)).dropna(subset="count")
        assert cells["count"].sum() == 8**3
        mean = np.average(cells["y"], weights=cells["count"])
        assert mean == pytest.approx(1 + fit["DELTA"].mean(), rel=0.05)
        axes = plots.plot_slices(each, axis="y", index=2, thickness=3).axes[0]
        np.testing.assert_allclose(axes.images[0].get_array(), 1 + fit["DELTA"][:, 1:4].mean(1))
        assert (axes.get_xlabel()[:3], axes.get_ylabel()[:3]) == ("$x$", "$z$")
    curve = numbers(plots.plot_convergence({"Newton": fit}, quantity="step"))
    np.testing.assert_allclose(curve["y"], fit.convergence.history["step"])


def test_a_flow_from_its_file(rng):
    seen, _ = rf.scenarios.draw("velocities", moduli=True, objects=60, depth=30, grid=6, rng=rng)
    fit = rf.methods.run("wiener", seen)
    fit.write("flow.fits")
    figure = plots.plot_flow("flow.fits")
    assert figure.axes[0].images[0].get_extent()[1] == pytest.approx(seen.cube.radius)
    np.testing.assert_allclose(numbers(figure).query("curve == '$B_y$'")["y"], fit["BULK"]["vy"])


def test_the_sky_has_north_up_and_longitude_rising_leftwards():
    _, y, z = rf.Sphere(8).directions().T
    for values, corner in ((z, np.s_[400:, 500]), (y, np.s_[250, 200:300])):
        assert plots.plot_sky(values).axes[0].images[0].get_array()[corner].min() > 0.5


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda x: plots.plot_sky(x), "not HEALPix"),
        (lambda x: plots.plot_slices(x, index=4), "within the 4 cells"),
        (lambda x: plots.plot_slices(x, "STD"), "no map 'STD'"),
        (lambda x: plots.plot_cell_to_cell(x, x[0]), "has the shape"),
        (lambda x: plots.plot_band_powers(x), "no band powers"),
        (lambda x: plots.plot_flow(x), "no cube of velocities"),
        (lambda x: plots.plot_convergence(x), "no history"),
        (lambda x: plots.plot_slices(3), "is no result"),
    ],
)
def test_the_wrong_result_is_named(call, cause):
    with pytest.raises(rf.InputError, match=cause):
        call(np.ones((4, 4, 4)))


def test_band_powers_in_other_bands_are_divided_by_their_own_given_spectrum(rng):
    sky, _ = rf.scenarios.draw("gaussian", grid=32, noise=0.1, rng=rng)
    fits = {str(n): rf.methods.run("band-powers", sky, bins=n, rng=rng) for n in (2, 6)}
    ratios = plots.plot_band_powers(fits).axes[1].containers[-1][0].get_ydata()
    assert ratios == pytest.approx(fits["6"]["TABLE"]["amplitude"])


@pytest.mark.filterwarnings("ignore::refield.RefieldWarning")
def test_a_density_of_galaxies_is_drawn_in_its_logarithm_also_with_a_flow(rng):
    galaxies, _ = rf.scenarios.draw("redshifts", grid=6, rng=rng)
    fit = rf.methods.run("joint", galaxies, samples=4, burn_in=2, rng=rng)
    assert isinstance(plots.plot_slices(fit).axes[0].images[0].norm, mpl.colors.LogNorm)
