import numpy as np
import pytest

from refield.plots import ColourScale, Panel, map_figure


@pytest.mark.parametrize(("low", "high"), [(0.3, 4.0), (0.15, 9.0), (0.1, 3000.0)])
def test_a_logarithmic_colour_bar_has_several_numbers(low, high):
    scale = ColourScale(low, high, "density", logarithmic=True)
    figure = map_figure([Panel("Map", np.ones((4, 4)), scale)])
    (bar,) = figure.axes[0].child_axes
    assert sum(low <= tick <= high for tick in bar.get_yticks()) >= 3
