"""The energies over which an instrument's response is averaged."""

import numpy as np
import pytest

from refield.io.energy_cubes import sum_counts
from refield.io.geometry import Geometry
from refield.io.maps import Map


def test_the_photons_of_an_image_are_taken_to_fall_as_the_square_of_their_energy():
    image = Map(np.ones((4, 4)), Geometry((4, 4)))
    _, energies = sum_counts(image, "counts.fits", "1GeV,100GeV")
    # For dN / dE ~ E^-2, the mean of ln(E / 1 GeV) up to 100 GeV.
    expected = 1 - np.log(100) / 99
    centres = np.sqrt(energies.edges[0] * energies.edges[1]) / 1e3
    assert energies.shares @ np.log(centres) == pytest.approx(expected, rel=0.01)
