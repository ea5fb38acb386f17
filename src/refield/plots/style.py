"""The one style of all figures."""

import os
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from cycler import cycler
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from refield.support.files import atomic_path

#: The widths of one and two journal columns, in inches.
COLUMN, PAGE = 3.5, 7.2
#: Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
SIGNED, POSITIVE, MASKED = "RdBu_r", "viridis", "0.6"

_SETTINGS: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.titlesize": 9,
    "axes.linewidth": 0.6,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-3, 5),
    "font.family": "STIXGeneral",
    "font.size": 9,
    "mathtext.fontset": "stix",
    "legend.fontsize": 8,
    "legend.frameon": False,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "pdf.fonttype": 42,
    "savefig.dpi": 200,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "xtick.top": True,
    "ytick.right": True,
}


def journal_style() -> AbstractContextManager[None]:
    """The context in which to draw and save figures."""
    return mpl.rc_context(_SETTINGS)


def new_figure(
    rows: int = 1,
    columns: int = 1,
    *,
    width: float | None = None,
    aspect: float = 0.8,
    **options: Any,
) -> tuple[Figure, Any]:
    """A figure and its axes, as from ``subplots``. `aspect` is a panel's height over its width."""
    width = width or (COLUMN if columns == 1 else PAGE)
    figure = Figure(figsize=(width, width / columns * aspect * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def save_figure(figure: Figure, *paths: str | os.PathLike[str]) -> None:
    """Write PDF or PNG files, each whole or not at all, and without a date."""
    # Laying a figure out takes longer than drawing it, so it is done once for all files.
    renderer = FigureCanvasAgg(figure).get_renderer()
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
    box = figure.get_tightbbox(renderer).padded(0.04)
    # With any engine in place, even "none", Matplotlib would draw the figure an extra time.
    figure.set_layout_engine(None)
    for path in paths:
        metadata = {"CreationDate": None} if Path(path).suffix == ".pdf" else None
        with atomic_path(path) as temporary:
            figure.savefig(temporary, metadata=metadata, bbox_inches=box)
