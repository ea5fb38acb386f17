"""Curves of a solver's progress."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from refield.plots.style import COLOURS, LINES
from refield.support.arrays import Array


def draw_convergence(axes: Axes, curves: Mapping[str, Array], *, label: str) -> None:
    """One curve for each solver: a quantity after each iteration, on a logarithmic axis."""
    for number, (name, values) in enumerate(curves.items()):
        axes.semilogy(
            np.arange(1, len(values) + 1),
            values,
            label=name,
            color=COLOURS[number % len(COLOURS)],
            linestyle=LINES[(number + number // len(COLOURS)) % len(LINES)],
        )
    axes.set(xlabel="Iteration", ylabel=label)
    axes.legend()
