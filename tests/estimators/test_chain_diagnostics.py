import numpy as np
import pytest
from scipy.signal import lfilter

from refield import InputError, RefieldWarning
from refield.sampling.diagnostics import (
    effective_sample_size,
    r_hat,
    traces_have_mixed,
    warn_if_unmixed,
)


@pytest.mark.parametrize("memory", [0.0, 0.5, 0.9])
def test_effective_size_of_an_autoregressive_chain(memory, rng):
    draws = lfilter([1], [1, -memory], rng.standard_normal((4, 2000, 10)), axis=1)
    expected = 8000 * (1 - memory) / (1 + memory)
    assert effective_sample_size(np.exp(draws)).mean() == pytest.approx(expected, rel=0.1)
    assert r_hat(draws).mean() < 1.02


def test_r_hat_sees_an_offset_a_width_and_a_drift(rng):
    draws = rng.standard_normal((2, 500))
    assert r_hat(draws) < 1.01
    assert r_hat(draws + np.array([[0], [2]])) > 1.3
    assert r_hat(draws * np.array([[1], [5]])) > 1.2
    assert r_hat(draws[:1] + np.linspace(0, 4, 500)) > 1.3


def test_constant_and_short_chains():
    assert np.isnan(r_hat(np.ones((2, 8))))
    assert np.isnan(effective_sample_size(np.ones((2, 8))))
    with pytest.raises(InputError, match="at least 4"):
        r_hat(np.ones((2, 3)))


@pytest.mark.parametrize("frozen", [np.s_[:], np.s_[:1]], ids=["all chains", "one chain"])
def test_a_frozen_chain_has_not_mixed(frozen, rng):
    draws = rng.standard_normal((2, 200, 3))
    assert traces_have_mixed(draws)
    draws[frozen, :, 1] = 0.0
    assert not traces_have_mixed(draws)
    with pytest.warns(
        RefieldWarning, match="have not mixed: R-hat of the trace .* reaches (inf|[12])"
    ):
        warn_if_unmixed(draws, "trace")
