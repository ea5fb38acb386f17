"""Error maps from constrained realisations, with a control variate."""

import numpy as np

from refield.model.gaussian import GaussianModel
from refield.spaces.space import FWHM_PER_SIGMA
from refield.spaces.sphere import Sphere
from refield.support.arrays import Array, divide_or_zero

#: With fewer draws, a regression adds more noise than it takes away.
FEWEST_DRAWS = 6
_LEVEL_RATIO, _MOST_LEVELS = 3.0, 5
# In pixels: the Gaussian over which the depth is averaged.
_SMOOTHING = 1.2


class StationaryErrors:
    """The error that a filter would make of the same signal and noise, if each pixel's depth held
    everywhere. Its variance is known, and away from a mask's edge it is close to the true error.

    `share` is the part of the misfit that the map takes for the sky above lmax.
    """

    def __init__(self, model: GaussianModel, share: float = 0.0) -> None:
        self._model = model
        self._space = space = model.space.at_centres()
        self._weights = weights = np.asarray(model.weights)
        low, high = np.quantile(weights[weights > 0], [0.02, 0.98])
        count = min(round(np.log(high / low) / np.log(_LEVEL_RATIO)) + 1, _MOST_LEVELS)
        levels = np.geomspace(low, high, count) if count > 1 else np.sqrt([low * high])
        levels = np.append(0.0, levels) if not weights.all() else levels
        scalar, side = space.with_spin(0), space.pixel_side
        smooth = scalar.transform(scalar.gaussian_beam(_SMOOTHING * side * FWHM_PER_SIGMA)).convolve
        depth = smooth(np.sqrt(weights).reshape(-1, *space.pixel_shape).mean(axis=0))
        depth = model.padding.crop(depth)
        #: How much of each level's map each pixel takes.
        self._parts = [np.interp(depth, np.sqrt(levels), row) for row in np.eye(levels.size)]

        gain, self._gains = model.prior.gradient(model.gain), []
        for level in levels:
            of_signal = model.prior.gradient(model.prior.amplitude) - share * gain * (level > 0)
            of_signal = of_signal / (1 + level * gain**2)
            self._gains.append((of_signal, *self._split(-of_signal * gain * np.sqrt(level))))
        self.variance = sum(
            (1 + (a != b)) * self._parts[a] * self._parts[b] * self._covariance(a, b)
            for a in range(levels.size)
            for b in range(a, min(a + 2, levels.size))
        )

    def of(self, truth: Array, noise: Array, rng: np.random.Generator) -> Array:
        """The error for these true white modes, and this noise in the observed pixels."""
        model, space = self._model, self._space
        unit = divide_or_zero(
            noise * np.sign(np.asarray(model.selection)), np.sqrt(model.noise.variance)
        )
        unit = np.where(self._weights, model.padding.embed(unit), rng.standard_normal(space.shape))
        modes = space.to_modes(unit)
        return sum(  # type: ignore[return-value]
            part
            * model.padding.crop(
                space.to_field(of_signal * truth + of_noise * modes) + local * unit
            )
            for part, (of_signal, of_noise, local) in zip(self._parts, self._gains, strict=True)
        )

    def _split(self, gain: Array) -> tuple[Array, float]:
        """A gain on the noise's modes, and one on its pixels. Above l = 2 nside the modes of white
        noise are not white, so the pixels take their place.
        """
        space = self._space
        if not isinstance(space, Sphere):
            return gain, 0.0
        high = space.wavenumbers > 2 * space.nside
        missing = space.pixel_count - space.mode_counts[~high].sum()
        total = np.sum(gain * space.mode_counts * high) / space.components
        local = float(total / max(missing, space.mode_counts[high].sum()))
        return (gain - local) * ~high, local

    def _covariance(self, first: int, second: int) -> Array:
        """The covariance of the errors at two levels of depth, in each component."""
        (a, b, c), (x, y, z) = self._gains[first], self._gains[second]
        return self._space.component_variances(a * x + b * y + b * z + c * y) + c * z


class ErrorMoments:
    """The variance of draws with a mean of 0, by regression on controls of known variance.

    With e = beta c + r in each pixel, it is beta^2 var(c) + var(r), less the noise of beta^2. That
    is unbiased, and its own variance is 1 - rho^4 times that of the plain mean square.
    """

    def __init__(self) -> None:
        self._count = 0
        self._sums: list[Array | float] = [0.0] * 3

    def add(self, error: Array, control: Array) -> None:
        self._count += 1
        for place, product in enumerate((error**2, error * control, control**2)):
            self._sums[place] += product

    def variance(self, of_control: Array | float) -> Array:
        errors, crossed, controls = self._sums
        slope, known = divide_or_zero(crossed, controls), divide_or_zero(of_control, controls)
        rest = (errors - slope * crossed).clip(0) / (self._count - 1)
        # Controls that all came out small tell nothing, and could make it negative.
        return slope**2 * of_control + rest * np.maximum(1 - known, 0.25)
