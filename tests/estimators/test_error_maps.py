"""Error maps with their control variate, against the diagonal of the posterior covariance."""

import numpy as np
import pytest

import refield as rf


def dense_variance(space, variance, weights):
    def column(pixel):
        unit = np.zeros(space.shape)
        unit.flat[pixel] = 1
        return space.transform(variance).convolve(unit).ravel()

    signal, seen = np.array([column(n) for n in range(weights.size)]), weights.ravel() > 0
    data = signal[np.ix_(seen, seen)] + np.diag(1 / weights.ravel()[seen])
    explained = np.sum(signal[seen] * np.linalg.solve(data, signal[seen]), axis=0)
    return (signal.diagonal() - explained).reshape(space.shape)


@pytest.mark.parametrize(
    "space", [rf.Grid((24, 20)), rf.Grid((16, 16), spin=2), rf.Sphere(8)], ids=str
)
def test_they_are_unbiased_and_worth_four_times_their_draws(space, rng):
    variance = 30 / (1 + 6 * space.wavenumbers / space.wavenumbers.max()) ** 2
    variance = np.array([variance, variance / 8]) if space.spin else variance
    along = np.linspace(0, 1, space.pixel_count).reshape(space.pixel_shape)
    sigma, mask = 0.6 + along, np.abs(along - 0.5) > 0.1
    exact = dense_variance(space, variance, np.broadcast_to(mask / sigma**2, space.shape))
    wiener = rf.WienerFilter(space, variance * space.pixel_volume, noise=sigma, mask=mask)
    ratios = np.array([wiener.error_map(10, rng) ** 2 for _ in range(25)]) / exact
    assert ratios[..., mask].mean() == pytest.approx(1, abs=0.012)
    assert ratios[..., ~mask].mean() == pytest.approx(1, abs=0.04)
    # The plain mean square of 10 draws has a variance of 2 / 10.
    assert np.median(np.mean((ratios - 1) ** 2, axis=0)) < 0.2 / 4
