"""The style of all figures: ours, a journal's, or a user's own."""

import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

import matplotlib as mpl
import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import (
    Formatter,
    Locator,
    LogFormatterSciNotation,
    LogLocator,
    StrMethodFormatter,
)
from matplotlib.transforms import Bbox

from refield.io.encodings import open_text
from refield.io.sources import FileName, Source
from refield.plots.curves import curves_csv
from refield.support.errors import InputError, suggest
from refield.support.files import atomic_path, write_text

#: The widths of one and two columns, in inches. `new_figure` turns them into the journal's.
COLUMN, PAGE = 3.5, 7.2
#: Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
LINES = ("-", "--", ":", "-.")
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
# Three journals are set in Times, which STIX matches. JCAP has one column of Computer Modern.
_TIMES: dict[str, Any] = {"font.family": "STIXGeneral", "mathtext.fontset": "stix"}
_MODERN = {"font.family": ["cmr10", "STIXGeneral"], "mathtext.fontset": "cm"}
_JOURNALS: dict[str, tuple[dict[str, Any], tuple[float, float]]] = {
    "mnras": (_TIMES, (240 / 72.27, 504 / 72.27)),
    "aa": (_TIMES, (88 / 25.4, 180 / 25.4)),
    "apj": (_TIMES, (242 / 72.27, 513 / 72.27)),
    "jcap": (_MODERN | {"axes.unicode_minus": False, "font.size": 8.5}, (3.6, 151 / 25.4)),
}

#: Units that the general rules of `typeset_unit` would set clumsily.
_UNITS = {"h/Mpc": r"$h\,\mathrm{Mpc}^{-1}$", "(h/Mpc)^3": r"$h^3\,\mathrm{Mpc}^{-3}$"}

_widths = ContextVar("widths", default=(COLUMN, PAGE))


@contextmanager
def journal_style(*styles: FileName) -> Iterator[None]:
    """Set the fonts and widths of the figures that are drawn and saved in a ``with`` block.

    Parameters
    ----------
    *styles : str or path
        ``mnras``, ``aa``, ``jcap`` or ``apj`` for that journal's column widths and fonts;
        or the name or file of a Matplotlib style. Each is laid over those before it. The
        width of a style's ``figure.figsize`` is that of a column. Without any, the style is
        refield's own.

    Returns
    -------
    context manager
        Figures that are made and saved inside it have the style.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> with rf.plots.journal_style("mnras"):
    ...     figure = rf.plots.plot_slices(np.eye(8))
    >>> round(float(figure.get_figwidth()), 2)
    3.32
    """
    settings, widths = dict(_SETTINGS), (COLUMN, PAGE)
    for style in styles:
        own, own_widths = read_style(style)
        settings, widths = settings | own, own_widths or widths
    token = _widths.set(widths)
    try:
        with mpl.rc_context(settings):
            yield
    finally:
        _widths.reset(token)


def read_style(style: FileName) -> tuple[dict[str, Any], tuple[float, float] | None]:
    """The settings of one style, and its widths if it has any."""
    if journal := _JOURNALS.get(str(style).lower().replace("&", "")):
        return journal
    from matplotlib.style import library

    settings: dict[Any, Any]
    if (path := Path(style).expanduser()).is_file():
        try:
            # Matplotlib reads only UTF-8 without a byte-order mark.
            with open_text(Source(path)) as file, TemporaryDirectory() as folder:
                (copy := Path(folder, path.name)).write_text(file.read(), "utf-8")
                settings = dict(mpl.rc_params_from_file(copy, True, use_default_template=False))
        except (ValueError, OSError) as error:
            raise InputError(f"{style}: not a Matplotlib style. {error}") from None
    elif str(style) in library:
        settings = dict(library[str(style)])
    else:
        hint = suggest(str(style), [*_JOURNALS, *(x for x in library if x[0] != "_")])
        raise InputError(f"The style '{style}' is no journal, Matplotlib style or file. {hint}")
    column = settings.get("figure.figsize", [None])[0]
    return settings, column and (column, column * PAGE / COLUMN)


def subplots(
    rows: int = 1,
    columns: int = 1,
    *,
    width: Literal["column", "page"] | None = None,
    aspect: float = 0.8,
    subfigures: bool = False,
    **options: Any,
) -> tuple[Figure, Any]:
    """Make an empty figure of the journal's width, for the plots to draw on.

    Parameters
    ----------
    rows, columns : int
        The numbers of panels.
    width : str
        ``column`` or ``page``, in the present `journal_style`. By default a figure with one
        column of panels is a column wide, and any other is as wide as the page.
    aspect : float
        The height of a panel over its width, with its labels.
    subfigures : bool
        Make subfigures, for the plots' ``figure=``, in place of axes for their ``ax=``.
    **options
        Those of Matplotlib's ``subplots`` or ``subfigures``, such as `sharex` or
        `height_ratios`.

    Returns
    -------
    figure : Figure
        A Matplotlib figure.
    panels : axes, subfigure, or array of them
        As from Matplotlib.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> with rf.plots.journal_style("mnras"):
    ...     figure, (left, right) = rf.plots.subplots(1, 2, width="page")
    ...     _ = rf.plots.plot_slices(np.eye(8), ax=left)
    >>> round(figure.get_figwidth() * 25.4)
    177
    """
    if width not in (None, "column", "page"):
        raise InputError(f"The width must be 'column' or 'page', not {width!r}.")
    if min(rows, columns) < 1:
        raise InputError(f"A figure needs a row and a column, not {rows} and {columns}.")
    inches = {None: None, "column": COLUMN, "page": PAGE}[width]
    figure = _empty_figure(rows, columns, inches, aspect)
    divide = figure.subfigures if subfigures else figure.subplots
    return figure, divide(rows, columns, **options)


def new_figure(
    rows: int = 1,
    columns: int = 1,
    *,
    width: float | None = None,
    aspect: float = 0.8,
    figure: Figure | SubFigure | None = None,
    **options: Any,
) -> tuple[Figure, Any]:
    """A whole figure and new axes on it: on the user's `figure` or subfigure, if there is one.

    `aspect` is a panel's height over its width, and `options` are those of ``subplots``.
    """
    if figure is None:
        figure = _empty_figure(rows, columns, width, aspect)
    elif not isinstance(figure, Figure | SubFigure):
        raise InputError(
            f"figure= takes a Matplotlib figure or subfigure, not {type(figure).__name__}. "
            "Give axes as ax=."
        )
    whole = _whole(figure)
    if whole.get_layout_engine() is None and not whole.axes:
        whole.set_layout_engine("constrained")
    return whole, figure.subplots(rows, columns, **options)


def panels_for(
    count: int,
    columns: int = 1,
    *,
    ax: Any = None,
    figure: Figure | SubFigure | None = None,
    **options: Any,
) -> tuple[Figure, list[Axes]]:
    """The whole figure and `count` axes: the user's `ax`, or else those of `new_figure`."""
    if ax is None:
        rows = -(-count // columns)
        whole, grid = new_figure(rows, columns, figure=figure, squeeze=False, **options)
        for unused in grid.flat[count:]:
            unused.remove()
        return whole, list(grid.flat[:count])
    if figure is not None:
        raise InputError("Give ax= or figure=, but not both.")
    given = list(np.ravel(ax))
    if not all(isinstance(each, Axes) for each in given):
        raise InputError("ax= takes Matplotlib axes, or a list of them. Give a figure as figure=.")
    if len(given) != count:
        raise InputError(
            f"This plot has {count} panel{'s' if count > 1 else ''}, but ax= holds {len(given)} "
            "axes. Give one for each panel, or a subfigure as figure=."
        )
    return _whole(given[0].figure), given


def _empty_figure(rows: int, columns: int, width: float | None, aspect: float) -> Figure:
    width = width or (COLUMN if columns == 1 else PAGE)
    width = float(np.interp(width, (0, COLUMN, PAGE), (0, *_widths.get())))
    return Figure(figsize=(width, width / columns * aspect * rows), layout="constrained")


def _whole(part: Figure | SubFigure) -> Figure:
    whole = part.get_figure(root=True)
    assert isinstance(whole, Figure)
    return whole


def legend_above(part: Figure | SubFigure, entries: Mapping[str, Any]) -> None:
    """One legend for all panels of a figure or subfigure, from the handle of each label."""
    # An inch holds about 16 characters, and a handle takes the room of 8. TeX takes none.
    longest = max(len(re.sub(r"\\[a-z,]+|[${}^_]", "", label)) for label in entries)
    most = max(1, int(16 * part.bbox.width / part.dpi / (longest + 8)))
    columns = math.ceil(len(entries) / math.ceil(len(entries) / most))
    part.legend(entries.values(), entries, loc="outside upper center", ncols=columns)


def short_log_ticks(low: float, high: float) -> tuple[Locator, Formatter] | None:
    """Ticks at 1, 2 and 5 for a logarithmic axis that has too few powers of ten; else None."""
    if high >= 100 * low:
        return None
    powers = LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf))
    plain = low >= 1e-3 and high < 1e5
    return LogLocator(subs=(1, 2, 5)), StrMethodFormatter("{x:g}") if plain else powers


def as_text(text: str) -> str:
    """A user's words, which Matplotlib is not to read as TeX."""
    return text.replace("$", r"\$")


def typeset_unit(unit: str | None) -> str:
    """A unit from a file, as a label. Its own TeX is kept only if Matplotlib can set it."""
    from matplotlib.mathtext import MathTextParser

    label = _UNITS.get(unit or "", unit or "")
    if "$" not in label:
        label = re.sub(r"\^(-?\d)", r"$^{\1}$", label).replace("uK", r"$\mu$K")
        label = label.replace("Mpc/h", "$h^{-1}$Mpc")
    try:
        if "$" in label:
            MathTextParser("path").parse(label)
    except (ValueError, RecursionError):
        return as_text(unit or "")
    return label


def bracketed(unit: str | None) -> str:
    """A unit as the end of a label."""
    return f" [{typeset_unit(unit)}]" if unit else ""


def save_figure(figure: Figure, *paths: str | os.PathLike[str]) -> None:
    """Save a figure as PDF or PNG, or save the numbers behind its curves as CSV.

    Each file is written whole or not at all. It holds no date, so that the same figure
    gives the same file.

    Parameters
    ----------
    figure : Figure
        A Matplotlib figure.
    *paths : file name
        The files to write. The ending ``.pdf``, ``.png`` or ``.csv`` sets the format.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rf.plots.save_figure(rf.plots.plot_slices(np.eye(8)), "map.pdf", "map.png")
    """
    write_laid_out(figure, lay_out(figure), paths)


def lay_out(figure: Figure) -> Bbox:
    """Place a figure's parts, once for all its files. It returns the box to save, in inches."""
    # Hinting changes the width of text with the resolution, so it is measured at the file's.
    shown, saved = figure.dpi, mpl.rcParams["savefig.dpi"]
    figure.set_dpi(shown if saved == "figure" else saved)
    renderer = FigureCanvasAgg(figure).get_renderer()
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
    box, width = figure.get_tightbbox(renderer).padded(0.04), figure.get_figwidth()
    figure.set_dpi(shown)
    # With any engine in place, even "none", Matplotlib would draw the figure an extra time.
    figure.set_layout_engine(None)
    # At exactly its column's width, a figure is printed with fonts of their true size.
    return box.expanded(max(width / box.width, 1), 1)


def write_laid_out(
    figure: Figure,
    box: Bbox,
    paths: Iterable[str | os.PathLike[str]],
    description: str | None = None,
) -> None:
    """Write the files of a figure. A PDF or PNG holds the `description` in its metadata."""
    metadata = {
        ".pdf": {"CreationDate": None, "Subject": description},
        ".png": {"Description": description},
    }
    for path in paths:
        if Path(path).suffix == ".csv":
            write_text(path, curves_csv(figure))
            continue
        with atomic_path(path) as temporary:
            figure.savefig(temporary, metadata=metadata.get(Path(path).suffix), bbox_inches=box)
