"""A figure of the workflow on disk, with the settings that made it.

Measuring text takes half of a figure's time. No one edits these figures once they are drawn, so
that work can be cut in ways that `save_figure` must not use on a user's own.
"""

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from refield.plots.style import lay_out, write_laid_out
from refield.support.files import write_text


def write_figure(figure: Figure, *paths: str, settings: str) -> None:
    """The last path gets the settings. So do the pictures, which may travel without that file."""
    panels = figure.findobj(Axes)
    # The ticks of the laid-out figure may need a power of ten that the first ones did not.
    _typeset_only_powers(panels)
    box = lay_out(figure)
    _typeset_only_powers(panels)
    for axes in panels:
        # Titles are in place. Matplotlib has no public way to keep a title where it has put it.
        axes._autotitlepos = False  # type: ignore[attr-defined]
    write_laid_out(figure, box, paths[:-1], settings)
    write_text(paths[-1], settings)


def _typeset_only_powers(panels: list[Axes]) -> None:
    """A plain number looks the same without the slow parser of formulae, given a true minus."""
    if not (mpl.rcParams["axes.formatter.use_mathtext"] and mpl.rcParams["axes.unicode_minus"]):
        return
    for axis in (each for axes in panels for each in (axes.xaxis, axes.yaxis)):
        if type(formatter := axis.get_major_formatter()) is ScalarFormatter:
            formatter.set_locs(list(axis.get_majorticklocs()))
            formatter.set_useMathText(bool(formatter.get_offset()))
