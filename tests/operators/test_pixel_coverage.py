"""The error of partly covered pixels is not made up from shot noise."""

import pytest

from refield.operators.pixel_coverage import PixelParts, coverage_covariance


@pytest.mark.parametrize(("crowd", "side", "spin"), [(4, 4, 2), (4, 4, 0), (30, 8, 2)])
def test_pure_noise_adds_nothing(rng, crowd, side, spin):
    def finds_an_error():
        count = 200 * crowd
        values = rng.normal(size=count) + (1j * rng.normal(size=count) if spin else 0)
        places = rng.integers(200, size=count), rng.integers(side**2, size=count)
        parts = PixelParts.of(*places, side, rng.uniform(0.5, 1, count), values)
        return coverage_covariance(parts, parts)[1].any()

    assert sum(finds_an_error() for _ in range(100)) <= 3
