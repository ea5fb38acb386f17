"""The baseline: a mode-decoupled pseudo-spectrum (Hivon et al. 2002). It needs no solves."""

from dataclasses import dataclass

import numpy as np

from refield.estimators.bandpowers.probes import Probes
from refield.estimators.bandpowers.problem import BandProblem, Calibration, Method
from refield.spaces.grid import Grid
from refield.support.arrays import Array, ArrayFunction, divide_or_zero
from refield.support.errors import InputError
from refield.support.progress import track

_REPEATS = 8
_MODES_A_REPEAT = 500
_MOST_PARTS = 16


@dataclass(frozen=True, kw_only=True)
class PseudoSpectrum(Method):
    """The power of the weighted map, with the coupling between bands undone.

    Pixels are weighted by the inverse of their variance, signal included, and modes within a band
    by signal over (signal + noise)^2. Probes give the coupling, and mocks the bias and covariance.

    Parameters
    ----------
    realisations
        The number of mocks. The errors are themselves good to 1 / sqrt(2 `realisations`).
    apodisation
        The width, as a Gaussian's sigma in pixels, over which the weights fall to 0 at the mask.
        Steep spectra need a few pixels.
    """

    name = "pseudo"
    joint = False

    realisations: int = 400
    apodisation: float = 0.0

    def __post_init__(self) -> None:
        if self.realisations < 2 or not self.apodisation >= 0:
            raise InputError(
                "A pseudo-spectrum needs 2 or more mocks, and no negative apodisation."
            )

    def weighting(self, problem: BandProblem) -> ArrayFunction:
        weights, gain = self._weights(problem)
        transform, embed = problem.layout.space.transform(gain), problem.model.padding.embed
        return lambda data: transform.to_modes(embed(weights * problem.form.free.remove(data)))

    def calibrate(self, problem: BandProblem, rng: np.random.Generator) -> Calibration:
        weigh = self.weighting(problem)
        mocks = track(rng.spawn(self.realisations), "mocks")
        powers = np.array([problem.power(weigh(problem.simulate(child)[1])) for child in mocks])
        scatter = np.atleast_2d(np.cov(powers.T))
        responses = np.array([self._response(problem, child) for child in rng.spawn(_REPEATS)])
        couplings = responses @ problem.layout.membership.T
        return Calibration(
            bias=powers.mean(axis=0),
            fisher=couplings.mean(axis=0),
            shell_response=responses.mean(axis=0),
            scatter=scatter,
            bias_covariance=scatter / self.realisations,
            fisher_error=couplings.std(axis=0, ddof=1) / np.sqrt(_REPEATS),
        )

    def _response(self, problem: BandProblem, rng: np.random.Generator) -> Array:
        layout, model = problem.layout, problem.model
        weights, gain = self._weights(problem)
        transform, probes = layout.space.transform(gain), Probes(layout.space, rng)
        response = np.zeros(layout.membership.shape)
        for band, modes in enumerate(layout.counts * model.observed.mean() * layout.space.coverage):
            parts = min(int(np.ceil(_MODES_A_REPEAT / modes)), _MOST_PARTS)
            for probe in probes.parts(layout.index == band, parts):
                pixels = weights * model.padding.crop(transform.to_field(probe))
                image = problem.predict_adjoint(problem.form.free.remove(pixels))
                response[band] += layout.half_products(image, image)
        return response

    def _weights(self, problem: BandProblem) -> tuple[Array, Array]:
        """Those of the pixels and those of the modes."""
        model, space = problem.model, problem.layout.space
        signal = space.pixel_variance(problem.gain**2)
        weights = model.observed / (signal + model.noise.variance)
        if self.apodisation:
            scalar = space.with_spin(0)
            pixel = space.pixel_volume ** (1 / (scalar.ndim if isinstance(scalar, Grid) else 2))
            kept = model.padding.embed(model.observed).reshape(-1, *space.pixel_shape).all(axis=0)
            inside = scalar.smooth(kept.astype(float), sigma=self.apodisation * pixel)
            weights = weights * np.clip(2 * model.padding.crop(inside) - 1, 0, 1) ** 2
        if not weights.any():
            raise InputError("The apodisation leaves no pixel with any weight. Make it narrower.")
        gain = divide_or_zero(problem.gain, problem.gain**2 + problem.noise_variance)
        return weights / weights[model.observed].mean(), gain
