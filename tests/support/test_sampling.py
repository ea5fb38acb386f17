import numpy as np

from refield.support.sampling import RunningMoments


def test_running_moments_match_numpy_far_from_zero():
    draws = 1e8 + np.random.default_rng(1).normal(size=(50, 3, 4))
    moments = RunningMoments()
    for draw in draws:
        moments.add(draw)
    np.testing.assert_allclose(moments.mean, draws.mean(axis=0), rtol=1e-14)
    np.testing.assert_allclose(moments.std, draws.std(axis=0, ddof=1), rtol=1e-6)
