"""The chart of how the verdicts on a paper move with its settings."""

import textwrap

from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from refield.io.records import Record
from refield.papers.claims import Verdict
from refield.papers.verdicts import table
from refield.plots.style import PAGE, new_figure

_COLOURS = {
    Verdict.REPRODUCED: ("#8fd3bd", "meets the rule"),
    Verdict.NOT_COMPARABLE: ("#e3e3e3", "undecided"),
    Verdict.DIFFERS: ("#f3b48a", "does not"),
}
# In inches.
_ROW, _LETTER, _CLAIMS = 0.25, 0.043, 2.9
_FONT = 6.5


def chart(*, ensembles: dict[str, list[Record]]) -> Figure:
    """One grid for each experiment."""
    grids = [rows for _, rows in table(ensembles=ensembles).groupby("experiment", sort=False)]
    counts = [len(rows.drop_duplicates(["item", "claim"])) for rows in grids]
    columns = [list(dict.fromkeys(zip(x["setting"], x["value"], strict=True))) for x in grids]
    labels = [[_label(*case) for case in cases] for cases in columns]
    heads = [0.15 + 0.6 * _LETTER * max(map(len, each)) for each in labels]
    height = 0.3 + sum(heads) + _ROW * sum(counts)
    figure, whole = new_figure(width=PAGE, aspect=height / PAGE)
    figure.set_layout_engine("none")
    whole.remove()

    top, widest = height - 0.3, max(12, *map(len, columns))
    for rows, count, cases, names, head in zip(grids, counts, columns, labels, heads, strict=True):
        top -= head + _ROW * count
        width = (PAGE - _CLAIMS - 0.8) * len(cases) / widest
        axes = figure.add_axes((_CLAIMS / PAGE, top / height, width / PAGE, _ROW * count / height))
        claims = list(dict.fromkeys(zip(rows["item"], rows["claim"], strict=True)))
        for row in rows.to_dict("records"):
            x = cases.index((row["setting"], row["value"]))
            y = claims.index((row["item"], row["claim"]))
            colour = _COLOURS[row["verdict"]][0]
            axes.add_patch(Rectangle((x - 0.5, y - 0.5), 1, 1, facecolor=colour, edgecolor="white"))
            size = _FONT * min(1, 12 / widest + 0.15)
            axes.text(x, y, f"{row['met']}/{row['seeds']}", ha="center", va="center", size=size)
        axes.set(xlim=(-0.5, len(cases) - 0.5), ylim=(count - 0.5, -0.5), frame_on=False)
        axes.set_xticks(range(len(cases)), names, rotation=35, ha="left", rotation_mode="anchor")
        wrapped = (
            textwrap.fill(f"{a}: {b}", 68, max_lines=2, placeholder=" ...") for a, b in claims
        )
        axes.set_yticks(range(count), list(wrapped), linespacing=0.9)
        axes.tick_params(length=0, labelsize=_FONT, labeltop=True, labelbottom=False)
    keys = [Patch(color=colour, label=label) for colour, label in _COLOURS.values()]
    figure.legend(handles=keys, loc="upper center", ncols=3)
    return figure


def _label(setting: str, value: str) -> str:
    text = f"{setting.rpartition('.')[2].replace('_', ' ')} {value}"
    return textwrap.shorten(text, 36, placeholder=" ...")
