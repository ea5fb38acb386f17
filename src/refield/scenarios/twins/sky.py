"""Twins of maps with Gaussian noise: one field, several, or shear."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from refield.estimators.shear.wiener import ShearFit, wiener_shear
from refield.methods.maps import CHEAP_LMAX
from refield.model.forms import WienerForm
from refield.model.posterior import Posterior
from refield.observations.shear import Shear
from refield.observations.sky import Sky, data_model
from refield.scenarios.scenario import Truth, band_amplitudes, band_truths
from refield.scenarios.twins.twins import ObservedPixels, Twins
from refield.solvers.by_name import linear_solver
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.validation.null_tests import Groups, Statistic, means, powers, scatters, worst


class _GaussianTwins(Twins):
    """Their residuals are C^-1 d, which is what the Wiener filter leaves, over the noise."""

    _form: WienerForm

    def __init__(self, sky: Sky) -> None:
        self._sky, self.observed = sky, sky.mask
        self._channels = [*sky.channels, *sky.cross]
        if any(each.response is not None for each in self._channels):
            raise InputError("A channel with a response of its own has no twins.")
        self._space = sky.best_space(cheap_lmax=CHEAP_LMAX)

    def null_tests(self, observation: Sky, result: Any) -> list[Statistic]:
        model, space = self._form.model, self._form.model.padding.inner
        maps = [each.data for each in (*observation.channels, *observation.cross)]
        data = np.concatenate([np.reshape(each, (-1, *space.pixel_shape)) for each in maps])
        data = model.checked(data.reshape(model.data_shape))
        fit = result if getattr(result, "form", None) is self._form else None
        if (weighted := getattr(fit, "weighted", None)) is None:
            weighted = self._form.weighted(data, getattr(fit, "white_modes", None))
        residuals = space.by_component(self._noise * weighted)

        found: list[Statistic] = []
        for (own, rows), (of, keep, pixels, depths, patches) in zip(
            space.parts, self._groups, strict=True
        ):
            values = residuals[rows][:, keep]
            # Q and U are tested together, since the sky does not tell them apart.
            sizes = np.sqrt(np.mean(values**2, axis=0))
            found += scatters("level", sizes, Groups.one(sizes.size, ""), of)
            found += scatters("depth", sizes, depths, of)
            found += scatters("position", sizes, patches, of)
            found += [] if own.spin else means("position", values[0], patches, of)
            found += powers(
                residuals[rows].reshape(own.shape), own, angular=self._sky.angular, of=of
            )
            found += worst(
                "worst_pixel", values.ravel(), partial(_pixel_name, pixels, sizes.size, of)
            )
        return found

    def _with_data(self, data: Array) -> Sky:
        sky, space = self._sky, self._form.model.padding.inner
        data = space.by_component(np.where(self._form.model.observed, data, np.nan))
        maps = [data[rows].reshape(own.shape) for own, rows in space.parts]
        if not sky.names_fields:
            catalogue: dict[str, Any] = {"binned": None} if isinstance(sky, Shear) else {}
            return replace(sky, data=maps[0], **catalogue)
        channels = [replace(each, data=x) for each, x in zip(self._channels, maps, strict=True)]
        count = len(sky.channels)
        return replace(sky, channels=channels[:count], cross=channels[count:])  # type: ignore[call-arg]

    def _spectra_and_signal(self, signal: Array) -> dict[str, Any]:
        """The truths of band powers, and of estimators whose errors are those of the noise."""
        sky = self._sky
        if sky.names_fields:
            return band_truths(sky.spectra)
        amplitudes, mask = partial(band_amplitudes, sky.resolved, sky.spectrum), sky.mask
        return {
            "band_amplitude": amplitudes,
            "band_mode": amplitudes,
            "noise_free_map": lambda reconstruct: reconstruct(np.where(mask, signal, np.nan)),
        }

    @cached_property
    def _noise(self) -> Array:
        """The standard deviation of each value; or where that is 0, the least of the others."""
        model = self._form.model
        noise = np.sqrt(np.broadcast_to(model.white_noise.variance, model.data_shape))
        noisy = model.observed & (noise > 0)
        return np.where(noisy, noise, noise[noisy].min() if noisy.any() else 1.0)

    @cached_property
    def _groups(self) -> list[tuple[str, Array, ObservedPixels, Groups | None, Groups]]:
        """For each channel: its name, its pixels with data, and their groups."""
        model, found = self._form.model, []
        space = model.padding.inner
        for number, (own, rows) in enumerate(space.parts):
            keep: Any = space.by_component(model.observed)[rows].all(axis=0)
            pixels, noise = ObservedPixels(own, keep), space.by_component(self._noise)[rows][0]
            fields = "+".join(self._channels[number].factors_on(own.with_spin(0)))
            of = f" of map {number + 1} ({fields})" if len(space.parts) > 1 else ""
            depths = Groups.of_ranges(noise[keep], "noise")
            found.append((of, keep, pixels, depths, Groups.of_patches(pixels.points, pixels.name)))
        return found


def _pixel_name(pixels: ObservedPixels, count: int, of: str, number: int) -> str:
    return pixels.name(number % count) + of


class SkyTwins(_GaussianTwins):
    """`noise_factors` multiply the variance of each map, where splits have measured it."""

    def __init__(self, sky: Sky, *, noise_factors: Array | None = None) -> None:
        super().__init__(sky)

        def prepare() -> Posterior:
            model = data_model(sky, self._space)
            options: dict[str, Any] = {"stacked": sky.names_fields, "noise_factors": noise_factors}
            return Posterior(model, linear_solver(None), **options)

        self._posterior = sky.prepared("posterior", prepare)
        self._form = self._posterior.form

    def draw(self, rng: np.random.Generator) -> tuple[Sky, Truth]:
        sky, names = self._sky, self._posterior.names
        maps, signal, noise = self._posterior.draw_sky(rng)
        maps = sky.as_in_files(maps, names)
        truth = {x.quantity or sky.quantity: maps[x.index] for x in sky.result_maps(names)}
        return self._with_data(signal + noise), truth | self._spectra_and_signal(signal)


class ShearTwins(_GaussianTwins):
    """With a `shift` the convergence is lognormal. The other options are `wiener_shear`'s."""

    def __init__(
        self,
        sky: Shear,
        *,
        shift: float | None = None,
        smoothing: float = 0.0,
        b_modes: bool | None = None,
    ) -> None:
        super().__init__(sky)
        options: dict[str, Any] = {"smoothing": smoothing, "b_modes": b_modes} | sky.model
        self._fit: ShearFit = sky.prepared(
            "shear", lambda: wiener_shear(sky.data, self._space, sky.spectrum, **options)
        )
        self._form, self._shift = self._fit.form, shift

    def draw(self, rng: np.random.Generator) -> tuple[Sky, Truth]:
        (e, b), signal = self._fit.draw_sky(rng, shift=self._shift)
        truth = {"kappa": e, "kappa_b": b, "peaks": lambda _: e}
        twin = self._with_data(signal + self._form.model.draw_noise(rng))
        return twin, truth | self._spectra_and_signal(signal)
