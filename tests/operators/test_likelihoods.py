import numpy as np
import pytest
from scipy import stats

from refield import InputError
from refield.operators import Matrix, PowerLawBias
from refield.operators.density.bias import as_local
from refield.operators.density.data_terms import LocalData, PowerLawCounts, ResponseData
from refield.operators.likelihoods import GaussianLikelihood, PoissonLikelihood
from refield.solvers import Expansion
from refield.validation.derivatives import derivative_errors

COUNTS = np.array([0, 3, 1, 0, 12, 2.0])
MEAN = np.array([0.5, 2.0, 3.0, 1.0, 9.0, 2.5])


@pytest.mark.parametrize(
    ("likelihood", "log_density"),
    [
        (PoissonLikelihood(COUNTS), lambda mean: stats.poisson.logpmf(COUNTS, mean)),
        (
            GaussianLikelihood(COUNTS, MEAN),
            lambda mean: stats.norm.logpdf(COUNTS, mean, MEAN**-0.5),
        ),
    ],
)
def test_values_and_derivatives(likelihood, log_density, rng):
    assert likelihood.value(MEAN) == pytest.approx(np.sum(log_density(COUNTS) - log_density(MEAN)))

    def objective(m):
        return Expansion(
            likelihood.value(m), likelihood.gradient(m), likelihood.curvature(m).__mul__
        )

    assert max(derivative_errors(objective, MEAN, rng.standard_normal(6))) < 1e-6


def test_fisher_is_the_mean_curvature(rng):
    means = np.tile(MEAN, (20_000, 1))
    likelihood = PoissonLikelihood(rng.poisson(means))
    assert np.allclose(likelihood.curvature(means).mean(0), likelihood.fisher(MEAN), rtol=0.04)


def test_impossible_means_and_bad_data():
    assert PoissonLikelihood(COUNTS).value(MEAN - 2) == np.inf
    assert GaussianLikelihood(np.array([np.nan, 1]), np.array([0, 2])).value(np.zeros(2)) == 1
    with pytest.raises(InputError, match="negative"):
        PoissonLikelihood(-COUNTS)


@pytest.mark.parametrize(
    "term",
    [
        PowerLawCounts(COUNTS, MEAN, PowerLawBias(1.3)),
        LocalData(PoissonLikelihood(COUNTS), MEAN, as_local(1.3)),
        LocalData(GaussianLikelihood(COUNTS, 2.0), MEAN, PowerLawBias(1)),
        ResponseData(PoissonLikelihood(COUNTS), Matrix(np.eye(6) + 0.2 * np.eye(6, k=1)), MEAN),
    ],
)
def test_derivatives_with_respect_to_the_log_density(term, rng):
    def objective(s):
        curvature = term.curvature(s)
        return Expansion(*term.evaluate(s), curvature.product or curvature.weights.__mul__)

    s = rng.uniform(0, 0.4, 6)
    assert max(derivative_errors(objective, s, rng.standard_normal(6))) < 1e-3
    assert np.array_equal(term.gradient(s), term.evaluate(s)[1])
