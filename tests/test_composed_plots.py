"""Plots on a user's own axes, and the figures and tables of a sweep."""

import csv
import io

import numpy as np
import pytest
from matplotlib.colors import to_hex

import refield as rf
from refield.plots.curves import curves_csv
from refield.studies.latex import rounded

plots = rf.plots


def half(observation, *, factor: float = 0.5):
    return factor * np.nan_to_num(observation.data)


@pytest.fixture(scope="module")
def sweep():
    return rf.sweep(
        mock={"name": "cmb", "grid": 12, "noise": [10, 30, 100], "beam": [0, 5]},
        estimators=[{"name": half, "factor": [0.5, 1]}, "wiener"],
        curves=["r_k", "error_radius"],
        realisations=2,
        bins=3,
    )


@pytest.fixture(scope="module")
def drawings(sweep):
    """For each public plot, a call that draws it, and the number of its panels."""
    observation, truth, fit = sweep.point({"noise": 10, "beam": 0, "estimator": "wiener"})
    bands = rf.methods.run("exact", observation, bands=2)
    flow = rf.methods.run(
        "wiener", rf.scenarios.mock("velocity", objects=30, grid=4, seed=1).observation
    )
    judged = rf.calibrate(
        mock={"name": "gaussian", "grid": 8},
        estimators={"name": "wiener", "samples": 4},
        realisations=3,
    )
    panel = plots.Panel("", np.eye(3), plots.ColourScale(0, 1, ""))
    return {
        "plot_cell_to_cell": ((truth["field"], fit), 1),
        "plot_convergence": ((fit,), 1),
        "plot_slices": ((fit,), 1),
        "plot_sky": (({"a": np.arange(12.0), "b": np.ones(12)},), 2),
        "plot_band_powers": ((bands,), 2),
        "plot_parameters": ((rf.forecast(observation, 2, "amplitude"),), 1),
        "plot_validation": ((rf.validate("wiener", observation, samples=4, twins=4, seed=1),), 2),
        "plot_flow": ((flow,), 3),
        "quick_look": ((fit,), 2),
        "map_figure": (([panel] * 2,), 2),
        "plot_sweep": ((sweep, "noise"), 1),
        "plot_curves": ((sweep,), 2),
        "plot_heat_map": ((sweep, "noise", "beam"), 4),
        "plot_calibration": ((judged,), 4),
    }


DRAWING = [name for name in plots.__all__ if name.startswith(("plot_", "quick", "map_"))]


@pytest.mark.parametrize("name", DRAWING)
def test_every_plot_draws_where_it_is_told(name, drawings):
    (arguments, count), draw = drawings[name], getattr(plots, name)
    figure, axes = plots.subplots(1, count + 1, width="page")
    size = tuple(figure.get_size_inches())
    assert draw(*arguments, ax=axes[0] if count == 1 else axes[:-1]) is figure
    assert [each.has_data() for each in axes] == [True] * count + [False]
    assert tuple(figure.get_size_inches()) == size
    with pytest.raises(rf.InputError, match="ax= holds 9 axes"):
        draw(*arguments, ax=plots.subplots(3, 3)[1])
    if name not in ("plot_cell_to_cell", "plot_convergence"):
        figure, (left, right) = plots.subplots(1, 2, subfigures=True)
        assert draw(*arguments, figure=right) is figure
        assert not left.axes
        assert (
            sum(each.has_data() for each in right.axes if each.get_label() != "<colorbar>") == count
        )


@pytest.mark.parametrize(("width", "millimetres"), [("column", 84.35), ("page", 177.1)])
def test_a_figure_has_the_journals_width(width, millimetres):
    with plots.journal_style("mnras"):
        assert plots.subplots(2, 2, width=width)[0].get_figwidth() * 25.4 == pytest.approx(
            millimetres, abs=0.1
        )


def bars(figure):
    return [x for axes in figure.axes for x in (axes, *axes.child_axes) if hasattr(x, "_colorbar")]


def test_panels_on_one_scale_share_one_bar():
    observation, truth = rf.scenarios.draw(
        "galaxies", grid=6, box=120, rng=np.random.default_rng(1)
    )
    fit, delta = rf.methods.run("wiener", observation), truth["density"]
    axes = plots.subplots(1, 4)[1]
    for number, subject in ((2, fit), (0, delta), (1, delta / 2)):
        plots.plot_slices(subject, ax=axes[number], scale=fit)
    plots.plot_slices(delta, ax=axes[3], scale=(-1, 2))
    assert [len(each.child_axes) for each in axes] == [0, 0, 1, 1]
    assert len({each.images[0].get_clim() for each in axes[:3]}) == 1
    np.testing.assert_allclose(axes[3].images[0].get_array(), delta[3])
    floor = axes[0].images[0].get_clim()[0]
    np.testing.assert_allclose(axes[0].images[0].get_array(), np.maximum(1 + delta[3], floor))
    for count in (2, 6):
        together = plots.plot_slices({"Fit": fit} | {str(n): delta for n in range(1, count)})
        assert len(bars(together)) == 1
    assert len(bars(plots.plot_slices(fit, "DELTA", "COUNTS"))) == 2


def colours(axes):
    artists = [*(each.lines[0] for each in axes.containers), *axes.lines]
    labels = [*(each.get_label() for each in axes.containers), *(x.get_label() for x in axes.lines)]
    return {
        name.split(",")[0]: to_hex(x.get_color())
        for name, x in zip(labels, artists, strict=True)
        if name[0] != "_"
    }


def test_an_estimator_keeps_its_colour_and_other_parameters_set_the_lines(sweep):
    figure = plots.plot_sweep(sweep, "noise", column="beam")
    usual = colours(figure.axes[0])
    assert len(set(usual.values())) == len(usual) == 2
    assert colours(figure.axes[1]) == colours(plots.plot_curves(sweep, "r_k").axes[0]) == usual
    alone = plots.plot_sweep(
        sweep, "beam", where={"estimator": "half", "noise": 10}, hue="estimator"
    )
    assert colours(alone.axes[0]) == {"half": usual["half"]}
    assert [x.get_text() for x in figure.legends[0].texts] == [
        "half",
        "wiener",
        "factor = 0.5",
        "factor = 1",
    ]
    assert [each.get_title() for each in figure.axes] == ["beam = 0 arcmin", "beam = 5 arcmin"]


def test_axes_have_names_and_units(sweep):
    axes = plots.plot_sweep(sweep, "noise", "rms_error").axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == (r"noise [$\mu$K]", r"rms error [$\mu$K]")
    axes = plots.plot_curves(sweep, "r_k", labels={"l": "multipole"}).axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("multipole", r"$r(\ell)$")


def test_the_numbers_behind_a_figure_are_the_tables_under_their_names(sweep):
    where = {"beam": 5, "noise": 30}
    figures = [
        plots.plot_sweep(sweep, "factor", where=where),
        plots.plot_curves(sweep, "r_k", where=where),
    ]
    for figure, table, column in zip(
        figures,
        (sweep.summary, sweep.curves.query("curve == 'r_k'")),
        ("relative_error", "value"),
        strict=True,
    ):
        rows = [
            x for x in csv.DictReader(io.StringIO(curves_csv(figure))) if x["curve"] == "wiener"
        ]
        wanted = table.query("estimator == 'wiener' and beam == 5 and noise == 30")
        for key, values in (
            ("y", wanted[column]),
            ("y_high", wanted[column] + wanted[f"{column}_se"]),
        ):
            np.testing.assert_allclose(
                np.unique([float(x[key]) for x in rows if x[key]]), np.sort(values)
            )
        assert "curve 1" not in curves_csv(figure)


def test_linked_parameters_make_one_line():
    mock = {"name": "gaussian", "grid": 8, "noise": [1, 2, 3], "masked": [0.1, 0.2, 0.3]}
    done = rf.sweep(mock=mock, estimators="wiener", together=["noise", "masked"], realisations=2)
    (line,) = plots.plot_sweep(done, "masked").axes[0].containers
    np.testing.assert_allclose(
        line.lines[0].get_ydata().astype(float), done.summary["relative_error"]
    )


def test_a_heat_map_holds_the_summary(sweep):
    axes = plots.plot_heat_map(sweep, "noise", "beam", "slope", where={"estimator": "wiener"}).axes[
        0
    ]
    wanted = sweep.summary.query("estimator == 'wiener'").pivot(
        index="beam", columns="noise", values="slope"
    )
    np.testing.assert_allclose(axes.images[0].get_array(), wanted)
    assert [each.get_text() for each in axes.get_xticklabels()] == ["10", "30", "100"]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.84567, 0.0042, r"$0.846 \pm 0.004$"),
        (0.84567, 0.0142, r"$0.846 \pm 0.014$"),
        (0.84567, 0.0996, r"$0.85 \pm 0.10$"),
        (1234.5, 56, r"$1230 \pm 60$"),
        (-0.001, 0.4, r"$0.0 \pm 0.4$"),
        (3.14e-7, 5e-9, r"$(3.14 \pm 0.05) \times 10^{-7}$"),
        (12, 0, "$12$"),
        (0.12345, np.nan, "$0.123$"),
        (np.nan, np.nan, "--"),
    ],
)
def test_a_value_is_rounded_to_its_error(value, error, text):
    assert rounded(value, error) == text


def test_a_latex_table_has_a_column_for_each_estimator(sweep):
    lines = sweep.to_latex(
        "rms_error", column="estimator", where={"factor": 1}, labels={"half": "50% & more"}
    ).splitlines()
    assert lines[0] == r"\begin{tabular}{llcc}"
    assert lines[4] == r"noise [$\mu$K] & beam [arcmin] & 50\% \& more & wiener \\"
    last = sweep.summary.iloc[-1]
    assert lines[-3].startswith("100 & 5 & ")
    assert lines[-3].endswith(rounded(last["rms_error"], last["rms_error_se"]) + r" \\")
    assert len(lines) == 6 + 6 + 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: plots.plot_sweep(x, "nois"), "Did you mean 'noise'"),
        (lambda x: plots.plot_sweep(x, "noise", "slop"), "Did you mean 'slope'"),
        (lambda x: plots.plot_sweep(x, "noise", "pull_rms"), "No point has a value"),
        (lambda x: plots.plot_sweep(x, "noise", where={"beam": 3}), "Its values are 0.0, 5.0"),
        (lambda x: plots.plot_sweep(x, "noise", quantity="kappa"), "no quantity 'kappa'"),
        (lambda x: plots.plot_sweep(x.summary, "noise"), "not a DataFrame"),
        (lambda x: plots.plot_curves(x, "r_l"), "Did you mean 'r_k'"),
        (lambda x: plots.plot_curves(x, figure=plots.subplots()[1]), "Give axes as ax="),
        (lambda x: plots.subplots(width=3), "'column' or 'page'"),
    ],
)
def test_a_mistake_is_named(call, message, sweep):
    with pytest.raises(rf.InputError, match=message):
        call(sweep)
