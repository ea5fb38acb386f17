"""The UMV estimator of a `GaussianModel`: by a dense inverse, or as a Wiener filter."""

from collections.abc import Sequence

import numpy as np

from refield.estimators.minimal_variance.covariances import Covariances
from refield.estimators.minimal_variance.data_inverse import DIRECT, apply_noise
from refield.estimators.minimal_variance.regularisation import Regularisation
from refield.estimators.wiener.filter import WienerFilter
from refield.model.gaussian import GaussianModel
from refield.operators.noise import ColouredNoise, Noise, PixelNoise
from refield.solvers.result import Convergence
from refield.support.arrays import Array, ArrayFunction, as_real_vector
from refield.support.errors import InputError
from refield.support.progress import track
from refield.support.sampling import child_streams


def dense_covariances(model: GaussianModel) -> tuple[Array, Array]:
    """O and N between the observed pixels; N as variances if it is diagonal."""

    def matrix(apply: ArrayFunction) -> Array:
        count = int(model.observed.sum())
        rows = np.empty((count, count))
        for row in track(range(count), "covariance"):
            rows[row] = apply(_scatter(model, np.arange(count) == row))[model.observed]
        return rows

    signal = matrix(lambda y: model.predict(model.predict_adjoint(y)))
    if isinstance(model.noise, PixelNoise):
        return signal, model.noise.variance[model.observed]
    return signal, matrix(model.noise.forward)


def scaled_noise(noise: Noise, fraction: float) -> Noise:
    """A noise of the same kind, with `fraction` of the covariance."""
    if isinstance(noise, PixelNoise):
        return PixelNoise(np.sqrt(fraction * noise.variance))
    if isinstance(noise, ColouredNoise):
        return ColouredNoise(noise.space, noise.spectrum, structure=fraction**0.5 * noise.structure)
    raise InputError("On this many pixels, the noise must be a PixelNoise or a ColouredNoise.")


class DenseForm:
    """Any regularisation, with exact error maps."""

    def __init__(
        self, model: GaussianModel, regularisation: Regularisation, signal: Array, noise: Array
    ) -> None:
        self._model = model
        self.inverse = regularisation.invert(signal.copy(), noise)

    def solve(self, data: Array) -> tuple[Array, Convergence]:
        """The estimate in white modes."""
        return self._modes(self.inverse.solve(data[self._model.observed])), DIRECT

    def covariances(self, probes: Sequence[Array]) -> Covariances:
        """The matrices for the inner products of the white modes with each of `probes`."""
        model = self._model
        columns = np.stack([model.predict(x)[model.observed] for x in probes], axis=1)
        return self.inverse.covariances(columns, _gram(probes, probes), full=True)

    def pixel_covariances(self, samples: int, rng: np.random.Generator) -> Covariances:
        """The variances in each pixel, summed exactly over the columns of F, where G = F F'."""
        model, inverse = self._model, self.inverse
        root = inverse.weigh(np.eye(inverse.rank))
        noisy = inverse.weigh(root.T @ apply_noise(inverse.noise, root))
        shared, noise = np.zeros((2, *model.padding.inner.shape))
        for column in track(range(inverse.rank), "errors"):
            image = model.field(self._modes(root[:, column]))
            shared += image**2
            noise += image * model.field(self._modes(noisy[:, column]))
        prior = np.full(shared.shape, model.prior.variance)
        return Covariances.of_filter(prior, shared, noise, inverse.fraction)

    def _modes(self, weights: Array) -> Array:
        return self._model.predict_adjoint(_scatter(self._model, weights))


class IterativeForm:
    """O + fraction N is the Wiener filter's matrix for less noise, and is solved as that."""

    def __init__(self, model: GaussianModel, fraction: float, quieter: WienerFilter) -> None:
        self._model, self._fraction, self._quieter = model, fraction, quieter

    def solve(self, data: Array) -> tuple[Array, Convergence]:
        """The estimate in white modes."""
        solution = self._quieter.form.solve(data, self._quieter.solver)
        return solution.white_modes, solution.convergence

    def covariances(self, probes: Sequence[Array]) -> Covariances:
        """The matrices for the inner products of the white modes with each of `probes`."""
        # With P that filter's posterior covariance, L' G L = 1 - P.
        lost = [self._quieter.form.covariance(x, self._quieter.solver) for x in probes]
        kept = [x - p for x, p in zip(probes, lost, strict=True)]
        noise = _gram(lost, kept) / self._fraction
        return Covariances.of_filter(
            _gram(probes, probes), _gram(probes, kept), noise, self._fraction, full=True
        )

    def pixel_covariances(self, samples: int, rng: np.random.Generator) -> Covariances:
        """The variances in each pixel, from simulations."""
        model = self._model
        truths, estimates = np.empty((2, samples, *model.padding.inner.shape))
        for index, child in enumerate(child_streams(samples, rng)):
            truth = model.prior.draw(child)
            estimate, _ = self.solve(model.predict(truth) + model.draw_noise(child))
            truths[index], estimates[index] = model.field(truth), model.field(estimate)
        return Covariances.of_samples(truths, estimates)


def _scatter(model: GaussianModel, values: Array) -> Array:
    data = np.zeros(model.data_shape)
    data[model.observed] = values
    return data


def _gram(first: Sequence[Array], second: Sequence[Array]) -> Array:
    a, b = (np.stack([as_real_vector(x) for x in vectors]) for vectors in (first, second))
    product = a @ b.T
    return (product + product.T) / 2
