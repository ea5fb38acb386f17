"""The chart of how the verdicts on a paper move with its settings."""

import textwrap

from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from refield.io.records import Record
from refield.papers.claims import Verdict
from refield.papers.settings import TOGETHER
from refield.papers.verdicts import table
from refield.plots.style import PAGE, new_figure

_COLOURS = {
    Verdict.REPRODUCED: ("#8fd3bd", "meets the rule"),
    Verdict.NOT_COMPARABLE: ("#e3e3e3", "undecided"),
    Verdict.DIFFERS: ("#f3b48a", "does not"),
}
# In inches.
_ROW, _LINE, _LETTER, _CLAIMS = 0.25, 0.12, 0.043, 2.9
_FONT = 6.5


def chart(*, ensembles: dict[str, list[Record]]) -> Figure:
    """One grid for each experiment."""
    grids = [rows for _, rows in table(ensembles=ensembles).groupby("experiment", sort=False)]
    counts = [len(rows.drop_duplicates(["item", "claim"])) for rows in grids]
    columns = [list(dict.fromkeys(zip(x["setting"], x["value"], strict=True))) for x in grids]
    labels, keys_to_draws = zip(*map(_labels, columns), strict=True)
    heads = [0.15 + 0.6 * _LETTER * max(map(len, each)) for each in labels]
    feet = [_LINE * len(lines) for lines in keys_to_draws]
    height = 0.3 + sum(heads) + sum(feet) + _ROW * sum(counts)
    figure, whole = new_figure(width=PAGE, aspect=height / PAGE)
    figure.set_layout_engine("none")
    whole.remove()

    top, widest = height - 0.3, max(12, *map(len, columns))
    for rows, count, cases, names, head, lines in zip(
        grids, counts, columns, labels, heads, keys_to_draws, strict=True
    ):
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
        for line in lines:
            top -= _LINE
            figure.text(0.02, top / height, line, size=_FONT - 0.5)
    keys = [Patch(color=colour, label=label) for colour, label in _COLOURS.values()]
    figure.legend(handles=keys, loc="upper center", ncols=3)
    return figure


def _labels(cases: list[tuple[str, str]]) -> tuple[list[str], list[str]]:
    """The head of each column, and the lines that say what the joint draws among them changed."""
    heads, lines, draws = [], [], 0
    for setting, value in cases:
        if setting == TOGETHER:
            draws += 1
            heads.append(f"together ({draws})")
            changes = (_words(*change.split(" = ", 1)) for change in value.split("; "))
            lines += textwrap.wrap(f"({draws}) {'; '.join(changes)}", 160, subsequent_indent="    ")
        else:
            heads.append(textwrap.shorten(_words(setting, value), 36, placeholder=" ..."))
    return heads, lines


def _words(setting: str, value: str) -> str:
    return f"{setting.rpartition('.')[2].replace('_', ' ')} {value}"
