"""Which figures a sweep gets. It follows from the points, before any has run."""

from collections import defaultdict
from typing import Any

from refield.studies.points import Point
from refield.studies.settings import SweepSettings, column_of
from refield.support.errors import InputError, suggest


def figures_of(sweep: SweepSettings, points: list[Point]) -> dict[str, tuple[str, str, Any]]:
    """By its name, each figure's function in `figures`, its caption and its arguments."""
    values: dict[str, set[object]] = defaultdict(set)
    for point in points:
        for name, value in point.columns.items():
            values[name].update([] if value is None else [value])
    plot = sweep.plot
    chosen = [name for name in (plot.hue, plot.column, plot.row) if name]
    for name in (*plot.against, *(plot.heat_map or ()), *chosen):
        if not values.get(name):
            raise InputError(f"The sweep has no '{name}' to plot against. {suggest(name, values)}")
    numbers = [
        name
        for name, own in values.items()
        if len(own) > 1 and all(type(value) in (int, float) for value in own)
    ]

    def merit(name: str) -> tuple[bool, bool, int, bool]:
        free = name not in chosen
        return free, name in numbers, len(values[name]), name == "estimator"

    figures: dict[str, tuple[str, str, Any]] = {}
    for name in plot.against or [max(values, key=merit)]:
        caption = f"The metrics against {name}: means over the realisations."
        figures[name] = "metrics", caption, {"against": name}
    curves = [*sweep.usual_curves, *(column_of(x) for x in sweep.curves if x in sweep.own_measures)]
    for name in curves:
        caption = f"The curve {name} over all realisations, with bands of one standard error."
        figures[f"{name}_curve" if name in figures else name] = "curve", caption, {"name": name}
    if pair := plot.heat_map or _crossed(sorted(numbers, key=merit, reverse=True), points):
        x, y = pair
        figures["heat_map"] = "heat_map", f"The first metric against {x} and {y}.", {"x": x, "y": y}
    return figures


def _crossed(names: list[str], points: list[Point]) -> tuple[str, str] | None:
    """The first parameter, and the next whose values all meet all of its values."""
    for other in names[1:]:
        pairs = {(point.columns.get(names[0]), point.columns.get(other)) for point in points}
        xs, ys = ({*each} - {None} for each in zip(*pairs, strict=True))
        if len(pairs) >= len(xs) * len(ys) and all((x, y) in pairs for x in xs for y in ys):
            return names[0], other
    return None
