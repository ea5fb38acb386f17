"""The numbers that a figure shows, read back from its artists."""

import csv
import io
from collections.abc import Iterator
from string import ascii_lowercase
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection, PolyCollection, QuadMesh
from matplotlib.container import BarContainer, ErrorbarContainer
from matplotlib.figure import Figure
from matplotlib.patches import StepPatch

from refield.support.files import defused

COLUMNS = ("panel", "title", "x_label", "y_label", "curve", "x", "y", "y_low", "y_high", "count")
_Curve = tuple[str, dict[str, Any]]


def curves_csv(figure: Figure) -> str:
    """A row for each point of each line, error bar, band, bar and 2-D histogram. Maps have none."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(COLUMNS)
    panels = [axes for axes in figure.axes if axes.get_label() != "<colorbar>"]
    for number, axes in enumerate(panels):
        name = ascii_lowercase[number] if number < len(ascii_lowercase) else str(number + 1)
        title = axes.get_title() or axes.get_title("left")
        for index, (label, columns) in enumerate(_curves(axes)):
            curve = label or f"curve {index + 1}"
            words = [name, *map(defused, (title, _label(axes, "x"), _label(axes, "y"), curve))]
            values: list[Any] = [
                np.ma.asarray(columns.get(key, np.nan), float) for key in COLUMNS[5:]
            ]
            for row in zip(*np.broadcast_arrays(*(x.filled(np.nan) for x in values)), strict=True):
                writer.writerow([*words, *("" if np.isnan(x) else f"{x:.10g}" for x in row)])
    return text.getvalue()


def _label(axes: Axes, axis: str) -> str:
    """Where panels share an axis, only one of them may be labelled."""
    siblings = [axes, *getattr(axes, f"get_shared_{axis}_axes")().get_siblings(axes)]
    return next(filter(None, (getattr(each, f"get_{axis}label")() for each in siblings)), "")


def _name(artist: Any) -> str:
    """Its label, or else its id, which names a band without putting it in the legend twice."""
    label = str(artist.get_label() or "")
    if label and not label.startswith("_"):
        return label
    return getattr(artist, "get_gid", str)() or ""


def _curves(axes: Axes) -> Iterator[_Curve]:
    taken = {part for each in axes.containers for part in each.get_children()}
    for each in axes.containers:
        if isinstance(each, ErrorbarContainer):
            yield _name(each), _error_bars(each)
        elif isinstance(each, BarContainer):
            boxes = np.array([bar.get_bbox().extents for bar in each]).reshape(-1, 4).T
            yield _name(each), {"x": (boxes[0] + boxes[2]) / 2, "y": boxes[3]}
    for artist in axes.get_children():
        label = _name(artist)
        if artist in taken or not artist.get_visible() or artist.get_gid() == "guide":
            continue
        if artist in axes.lines and artist.get_transform() == axes.transData:
            x, y = np.reshape(artist.get_xydata(), (-1, 2)).T  # type: ignore[attr-defined]
            yield label, {"x": x, "y": y}
        elif isinstance(artist, PathCollection):
            x, y = np.ma.asarray(artist.get_offsets()).T
            yield label, {"x": x, "y": y}
        elif isinstance(artist, StepPatch):
            values, edges, _ = artist.get_data()
            yield label, {"x": (edges[1:] + edges[:-1]) / 2, "y": values}
        elif isinstance(artist, QuadMesh):
            corners = np.asarray(artist.get_coordinates())
            counts: Any = np.ma.array(artist.get_array()).ravel()
            x, y = ((corners[1:, 1:] + corners[:-1, :-1]) / 2).reshape(-1, 2).T
            filled = ~np.ma.getmaskarray(counts)
            yield label, {"x": x[filled], "y": y[filled], "count": counts[filled]}
        elif type(artist).__name__ in ("PolyCollection", "FillBetweenPolyCollection"):
            assert isinstance(artist, PolyCollection)
            if artist.get_paths() and artist.get_transform() == axes.transData:
                yield label, _band(artist)


def _error_bars(bars: Any) -> dict[str, Any]:
    line, _, segments = bars.lines
    if not segments:
        return dict(zip("xy", line.get_xydata().T, strict=True))
    # A bar with a missing end has no segment to read.
    ends = np.array([path.vertices for path in segments[-1].get_paths()]).reshape(-1, 2, 2)
    x, y = (ends.mean(axis=1) if line is None else line.get_xydata()).T
    vertical = bars.has_yerr and len(ends) == len(x)
    return {"x": x, "y": y} | (
        {"y_low": ends[:, 0, 1], "y_high": ends[:, 1, 1]} if vertical else {}
    )


def _band(band: PolyCollection) -> dict[str, Any]:
    x, y = np.concatenate([np.asarray(path.vertices) for path in band.get_paths()]).T
    places, index = np.unique(x, return_inverse=True)
    low, high = np.full((2, len(places)), [[np.inf], [-np.inf]])
    np.minimum.at(low, index, y)
    np.maximum.at(high, index, y)
    return {"x": places, "y_low": low, "y_high": high}
