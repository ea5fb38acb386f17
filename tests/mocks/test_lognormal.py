import numpy as np
import pytest

from refield import Bands, Grid, InputError, Sphere, measure_spectrum
from refield.mocks import lognormal_field
from refield.spectra import lognormal_spectrum, matern


@pytest.mark.parametrize(
    ("space", "spectrum", "edges"),
    [
        (
            Grid((16, 15, 16), pixel=2.0),
            matern(amplitude=80, knee=0.5, index=-2),
            [0.1, 0.5, 1, 2, 3],
        ),
        (Sphere(16, lmax=24), matern(amplitude=0.03, knee=8, index=-2), [2, 6, 12, 18, 25]),
    ],
)
def test_measured_spectrum_is_the_requested_one(space, spectrum, edges, rng):
    transformed, bands = lognormal_spectrum(space, spectrum), Bands(edges)
    fields = np.array([lognormal_field(space, transformed, rng=rng) for _ in range(200)])
    powers = np.array([measure_spectrum(field, space, bands).power for field in fields])
    wanted = bands.average(space, spectrum(space.wavenumbers))
    errors = powers.std(axis=0) / np.sqrt(len(fields))
    assert np.all(np.abs(powers.mean(axis=0) - wanted) < 4 * errors)
    # The test could tell the spectrum of the logarithm from that of the field.
    assert np.all(np.abs(bands.average(space, transformed.gaussian) - wanted)[1:] > 5 * errors[1:])
    assert fields.min() > -1
    assert abs(fields.mean()) < 0.015


def test_a_transformed_spectrum_belongs_to_its_space():
    with pytest.raises(InputError, match="transformed for"):
        lognormal_field(Grid(8), lognormal_spectrum(Grid(8, 3.0), 1.0))
