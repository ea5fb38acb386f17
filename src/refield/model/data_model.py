"""From channels and spectra to the Gaussian model: the one way in which that is built."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from refield.model.channel import Channel, ChannelResponse, fields_of
from refield.model.gaussian import GaussianModel, pixel_factor
from refield.model.pixel_sky import Accuracy, UnresolvedPower, choose_pixel_sky
from refield.model.shared_noise import SharedNoise
from refield.operators.gaussian_prior import GaussianPrior
from refield.operators.noise import Noise, PixelNoise, restrict_noise, stacked_noise
from refield.operators.operator import BlockDiagonal, Composition, Operator, Selection
from refield.operators.pixels import (
    broadcast_pixels,
    is_missing,
    observed_medians,
    observed_pixels,
    observed_values,
    require_observed,
)
from refield.operators.responses import Blur, as_response, beam_reach
from refield.spaces.fields import (
    Fields,
    fields_on,
    matrix_diagonal,
    matrix_product,
    matrix_root,
    mean_over_turns,
)
from refield.spaces.grid import Grid
from refield.spaces.padding import Padding
from refield.spaces.space import Space, check_shape
from refield.spaces.sphere import SphericalSpace
from refield.spectra.evaluate import Spectra, mode_power
from refield.spectra.matrix import NamedSpectra, SpectrumMatrix
from refield.spectra.padding import pad_for_spectrum
from refield.support.arrays import Array
from refield.support.errors import InputError, suggest


class DataModel:
    """All that is fixed while the spectra of the fields may change. `model` adds the spectra.

    Parameters
    ----------
    space, channels, spectra, periodic, pixel_window
        As for `joint_wiener_filter`.
    accuracy, aliases
        As for `choose_pixel_sky`.
    padding
        In place of the one that the spectra ask for.
    """

    def __init__(
        self,
        space: Space,
        channels: Sequence[Channel],
        spectra: NamedSpectra | SpectrumMatrix,
        *,
        periodic: bool = True,
        pixel_window: bool = False,
        accuracy: Accuracy | None = None,
        aliases: bool = True,
        padding: Padding[Space] | None = None,
    ) -> None:
        if not isinstance(spectra, SpectrumMatrix):
            spectra = SpectrumMatrix(fields_of(channels, space), spectra)
        self.spectra, self.channels = spectra, channels
        inner = fields_on(space, [channel.spin_on(space) for channel in channels])
        self._pixels = [
            _Pixels(channel, own, alone=len(channels) == 1, averaged=pixel_window)
            for channel, (own, _) in zip(channels, inner.parts, strict=True)
        ]
        self._responses = [
            ChannelResponse(spin, self._factors(channel, spin, space), channel.beam)
            for channel, spin in zip(channels, inner.spins, strict=True)
        ]
        outer = space
        if isinstance(space, Grid) and not periodic:
            outer = (padding or self._padding(space.with_spin(inner.spin))).outer
        #: What the pixels hold of the sky.
        self.sky = choose_pixel_sky(
            outer,
            spectra,
            self._responses,
            noise=lambda: np.concatenate([each.typical_variances() for each in self._pixels]),
            observed=lambda: np.max([each.anywhere() for each in self._pixels], axis=0),
            averaged=pixel_window,
            accuracy=accuracy,
            aliases=aliases,
            every_mode=any(each.response is not None for each in channels),
        )
        modes = outer if self.sky.space == outer.with_spin(0) else self.sky.space
        #: The fields, on the space of the modes.
        self.fields = fields_on(modes, list(spectra.fields.values()))
        maps = self.fields if self.fields.spins == inner.spins else fields_on(modes, inner.spins)
        #: From the channels' pixels to those on which their modes lie.
        self.padding = Padding(maps if maps.shape == inner.shape else inner, maps)
        for pixels, (own, _) in zip(self._pixels, maps.parts, strict=True):
            pixels.take_blurs_on(own)
        self._colour = self._correlated_noise(getattr(space, "given_lmax", None))

    @classmethod
    def of_one(
        cls,
        space: Space,
        spectrum: Spectra,
        *,
        periodic: bool = True,
        pixel_window: bool = False,
        accuracy: Accuracy | None = None,
        aliases: bool = True,
        padding: Padding[Space] | None = None,
        **channel: Any,
    ) -> Self:
        """That of one field, seen in one channel with these keywords, and without its data."""
        shape = space.shape
        if channel.get("response") is not None:
            channel["response"] = as_response(channel["response"], space, check=False)
            shape = channel["response"].output_shape
        return cls(
            space,
            [Channel(np.broadcast_to(0.0, shape), **channel)],
            SpectrumMatrix.of_one(space.spin, spectrum),
            periodic=periodic,
            pixel_window=pixel_window,
            accuracy=accuracy,
            aliases=aliases,
            padding=padding,
        )

    @property
    def names(self) -> list[str]:
        """The names of the components of the fields."""
        return self.spectra.names

    @cached_property
    def observed(self) -> Array:
        """Where there are data. Several channels lie along one first axis."""
        return self._joined([each.observed for each in self._pixels])

    @cached_property
    def noise(self) -> Noise:
        """That of the instruments, apart from their noise spectra."""
        return self._noise_of(range(len(self.channels)))

    @cached_property
    def power(self) -> Array:
        """The given spectra, as a matrix for each condensed mode."""
        power, fields = self.sky.power, self.fields
        by_mode = any(np.ndim(each) for each in self.spectra.autos)  # type: ignore[arg-type]
        if fields.spin and not by_mode:
            # At k = 0, the two modes of a spin-2 field are neither E nor B.
            power = power.copy()
            power[fields.origin] = mean_over_turns(power[fields.origin], fields.spins)
        return power

    @cached_property
    def gain(self) -> Array:
        """From the modes of the fields to those of the channels."""
        gains = [self.sky.gain([each]) for each in self._responses]
        for n, pixels in enumerate(self._pixels):
            if pixels.blur is not None:
                gains[n] = gains[n] * pixels.blur
        return np.concatenate(gains) if len(gains) > 1 else gains[0]

    def rows(self, channels: Sequence[int]) -> Array:
        """The places of these channels on the leading axis of the data."""
        return self.padding.outer.rows(channels)

    @cached_property
    def checked(self) -> Callable[[Array | Sequence[Array]], Array]:
        """Turns data of these channels into the shape of `observed`, with 0 where masked.

        A filter can keep it without keeping the spectra.
        """
        return partial(_checked, [each.observed for each in self._pixels], self.observed.shape)

    def unresolved(
        self, scale: Array | None = None, wanted: Sequence[ChannelResponse] = ()
    ) -> UnresolvedPower:
        """The sky beyond the modes, in the channels and then in these maps."""
        return self.sky.unresolved([*self._responses, *wanted], scale)

    def shared_noise(
        self,
        wanted: Sequence[ChannelResponse] = (),
        *,
        unresolved: UnresolvedPower | None = None,
        noise_factors: Array | None = None,
    ) -> SharedNoise:
        """The unresolved sky and the noise spectra, in the channels and then in these maps."""
        rest = unresolved or self.unresolved(wanted=wanted)
        maps = Fields(self.fields, [each.spin for each in (*self._responses, *wanted)])
        modes = None if rest.power is None else rest.power / maps.pixel_volume
        if (colour := self._colour) is not None:
            modes = np.zeros((*rest.white.shape, *colour.shape[1:])) if modes is None else modes
            factors = 1.0 if noise_factors is None else noise_factors
            matrix_diagonal(modes)[: len(colour)] += (colour.T * factors).T / maps.pixel_volume
        return SharedNoise(maps, rest.white, modes, rest.structure, self._common_sources)

    def model(
        self,
        power: Array | None = None,
        *,
        shared: SharedNoise | None = None,
        only: Sequence[int] | None = None,
        noise_factors: Array | None = None,
        balanced: bool = False,
    ) -> GaussianModel:
        """The model at the given spectra, or at this `power`.

        Parameters
        ----------
        only
            The channels to keep. The white modes are the same whichever are kept.
        noise_factors
            On the variance of the white noise, in each component of the data.
        balanced
            As for `GaussianPrior`. Several fields always are.
        """
        every = range(len(self.channels))
        only, fields = every if only is None else only, self.fields
        root = matrix_root((self.power if power is None else power) / fields.pixel_volume)
        free = self._free_modes(only)
        for component, mode in np.argwhere(free) if free is not None else ():
            # Any scale would do; this one keeps them in step with the other modes.
            root[component, component, mode] = root[component, component].max() or 1.0
        balanced = balanced or len(fields.spins) > 1
        prior = GaussianPrior(fields, self.sky.windowed(root), free, balanced=balanced)

        shared = (shared or self.shared_noise(noise_factors=noise_factors)).among(only)
        padding, rows = self.padding, self.rows(only)
        if len(only) < len(every):
            padded = padding.inner is not padding.outer
            inner = Fields(padding.inner, shared.fields.spins) if padded else shared.fields
            padding, matrix = Padding(inner, shared.fields), matrix_product(self.gain[rows], root)
        else:
            matrix = prior.root if self._sees_fields_plainly else matrix_product(self.gain, root)
        noise = self.noise if len(only) == len(every) else self._noise_of(only)
        if noise_factors is not None:
            noise = PixelNoise(np.sqrt((noise.variance.T * noise_factors[rows]).T))
        return GaussianModel(
            prior,
            matrix,
            padding,
            noise=noise,
            observed=self.observed if len(only) == len(every) else self.observed[rows],
            shared=shared,
            response=self._response_of(only),
            templates=[
                self._placed(values, channel, only)
                for maps in (self._templates, lambda n: self._offsets(n, only))
                for channel in only
                for values in maps(channel)
            ],
        )

    @cached_property
    def _common_sources(self) -> list[dict[int, Array]]:
        """The channels' `shared_noise`. Of spin 2, each component has a realisation of its own."""
        sources: dict[tuple[str, int], dict[int, Array]] = {}
        spins: dict[str, int] = {}
        for n, (channel, response) in enumerate(zip(self.channels, self._responses, strict=True)):
            for name, given in channel.shared_noise.items():
                if spins.setdefault(name, response.spin) != response.spin:
                    raise InputError(f"The shared noise {name} is in one map and also in two.")
                pixels = self._pixels[n].anywhere()
                amplitude = np.where(
                    pixels, broadcast_pixels(given, pixels.shape, "shared noise"), 0
                )
                if not np.isfinite(amplitude).all():
                    raise InputError(f"The shared noise {name} is not finite where there are data.")
                for component, row in enumerate(self.rows([n]).tolist()):
                    sources.setdefault((name, component), {})[row] = amplitude
        return list(sources.values())

    @property
    def _sees_fields_plainly(self) -> bool:
        """Whether each channel is one of the fields as it stands, so that no gain is needed."""
        factors = np.concatenate([each.factors for each in self._responses])
        blurred = any(x.beam is not None for x in self._responses) or any(
            x.blur is not None for x in self._pixels
        )
        return not blurred and np.array_equal(factors, np.eye(len(self.names)))

    def _joined(self, maps: Sequence[Array]) -> Array:
        if len(self.channels) == 1:
            return maps[0]
        return np.concatenate([x.reshape(-1, *self.padding.inner.pixel_shape) for x in maps])

    def _noise_of(self, channels: Sequence[int]) -> Noise:
        blocks = [self._pixels[n].noise for n in channels]
        if len(self.channels) == 1:
            return blocks[0]
        return stacked_noise(blocks, self.padding.inner.pixel_shape)

    def _response_of(self, channels: Sequence[int]) -> Operator | None:
        pixels = [self._pixels[n] for n in channels]
        if not any(each.stages for each in pixels):
            return None
        blocks = [Composition(x.stages or [Selection(np.ones(x.observed.shape))]) for x in pixels]
        if len(self.channels) == 1:
            return blocks[0]
        return BlockDiagonal(blocks, self.padding.inner.pixel_shape)

    def _factors(self, channel: Channel, spin: int, space: Space) -> Array:
        """The channel's factors, as [component of the channel, component of the fields]."""
        size = 1 + spin // 2
        factors = np.zeros((size, len(self.names)))
        for name, factor in channel.factors_on(space).items():
            if self.spectra.fields.get(name) != spin:
                known = suggest(name, self.spectra.fields)
                raise InputError(f"There is no field {name} of spin {spin}. {known}")
            first = self.spectra.first[name]
            factors[:, first : first + size] = factor * np.eye(size)
        if not (np.isfinite(factors).all() and factors.any()):
            raise InputError(f"A channel's factors must be finite, and not all 0: {channel.field}.")
        return factors

    def _padding(self, grid: Grid) -> Padding[Grid]:
        colours = [each.noise_spectrum for each in self.channels if each.noise_spectrum is not None]
        parts = [x for each in colours for x in (each if isinstance(each, tuple) else (each,))]
        reach = np.max([beam_reach(grid, each.beam) for each in self.channels], axis=0)
        spectra: Any = (*self.spectra.autos, *parts)
        return pad_for_spectrum(grid, spectra, extra=reach)

    def _correlated_noise(self, given_lmax: int | None) -> Array | None:
        """The noise spectrum of each component. Without white noise, its floor serves as that."""
        if all(channel.noise_spectrum is None for channel in self.channels):
            return None
        maps = self.padding.outer
        colour = np.zeros((maps.components, *maps.condense(maps.mode_counts).shape))
        for channel, pixels, (space, rows) in zip(
            self.channels, self._pixels, maps.parts, strict=True
        ):
            if (spectrum := channel.noise_spectrum) is None:
                continue
            if isinstance(space, SphericalSpace):
                space = space.with_lmax(given_lmax or int(min(space.lmax, space.usual_lmax)))
            if space.spin and not isinstance(spectrum, tuple):
                spectrum = (spectrum, spectrum)
            power = space.by_component(space.condense(mode_power(space, spectrum)))
            if not (pixels.noise.variance.any(where=pixels.observed) or channel.shared_noise):
                floor = power[..., space.free_below :].min()
                sigma = np.sqrt(floor / space.pixel_volume)
                pixels.noise = PixelNoise(np.broadcast_to(sigma, pixels.observed.shape))
                power = np.maximum(power - floor, 0)
            colour[rows, ..., : power.shape[-1]] = power
        return colour

    def _free_modes(self, channels: Sequence[int]) -> Array | None:
        """Monopoles and dipoles without power, of those scalars that the channels tell apart."""
        if not self.fields.free_below:
            return None
        free, autos = np.zeros(self.power.shape[1:], bool), matrix_diagonal(self.power)
        lowest = self.sky.condense(self.fields.wavenumbers) < self.fields.free_below
        scalars = [self.spectra.first[f] for f, spin in self.spectra.fields.items() if not spin]
        factors = np.concatenate([self._responses[n].factors for n in channels])[:, scalars]
        for component in np.array(scalars, int)[_independent(factors.T)]:
            free[component] = lowest & (autos[component] == 0)
        return free

    def _templates(self, channel: int) -> list[Array]:
        observed, maps = self._pixels[channel].observed, []
        for template in self.channels[channel].templates:
            check_shape(template, observed.shape, "template")
            values: Any = np.ma.asarray(template, float)
            if np.any(is_missing(values) & observed):
                raise InputError("A template has NaN or UNSEEN pixels where there are data.")
            maps.append(np.where(observed, values.data, 0.0))
        return maps

    def _offsets(self, channel: int, among: Sequence[int]) -> list[Array]:
        """A channel's monopole and dipole, where those of the fields cannot stand for them."""
        space, response = self.fields.base, self._responses[channel]
        if response.spin or len(among) == 1 or not isinstance(space, SphericalSpace):
            return []
        firsts = np.array([self._responses[n].factors[0] for n in among])
        if _independent(firsts)[list(among).index(channel)]:
            return []
        # The modes of m = 0 come first.
        free = np.asarray(self._free_modes(among))[response.factors[0] != 0, :2]
        monopole, dipole = free[:, 0].any(), free[:, 1].any()
        maps = [np.ones(space.pixel_count)] if monopole else []
        maps += list(space.directions().T) if dipole else []
        return [each.reshape(space.pixel_shape) for each in maps]

    def _placed(self, values: Array, channel: int, among: Sequence[int]) -> Array:
        """Data that hold these values in one channel, and 0 in the others."""
        shapes = {n: self._pixels[n].observed.shape for n in among}
        return self._joined([values if n == channel else np.zeros(x) for n, x in shapes.items()])


class _Pixels:
    """The values of one channel: which are `observed`, their `noise`, and its response."""

    def __init__(self, channel: Channel, space: Space, *, alone: bool, averaged: bool) -> None:
        self._space = space
        #: The operators that act on the map, and the gain of any first ones that act on its modes.
        self.stages: list[Operator] = []
        self.blur: Array | None = None
        if channel.response is not None:
            response = as_response(channel.response, space)
            check_shape(channel.data, response.output_shape, "data")
            if averaged:
                raise InputError("pixel_window=True cannot be combined with a response.")
            if response.output_shape != space.shape and (
                not alone or channel.noise_spectrum is not None
            ):
                raise InputError(
                    "Beside other channels or a noise spectrum, a response must keep the map's "
                    f"shape {space.shape}, but this one gives {response.output_shape}."
                )
            self.stages = response.stages
        observed = observed_pixels(channel.data, channel.mask)
        self.noise, self.observed = restrict_noise(channel.noise, observed)
        require_observed(self.observed)
        self._has_noise_spectrum = channel.noise_spectrum is not None
        self._shared = list(channel.shared_noise.values())

    def take_blurs_on(self, space: Space) -> None:
        """Apply the first blurs to the modes of this space, which is exact and costs nothing."""
        while self.stages and isinstance(first := self.stages[0], Blur) and first.space == space:
            self.blur = first.gain if self.blur is None else self.blur * first.gain
            self.stages = self.stages[1:]
        factor = pixel_factor(Composition(self.stages)) if self.stages else None
        if factor is not None and not self._has_noise_spectrum:
            # A pixel with neither signal nor noise holds no data.
            self.observed = self.observed & ((factor != 0) | (self.noise.variance > 0))
            require_observed(self.observed)

    def typical_variances(self) -> Array:
        """That of the noise, for each component of the map."""
        space, variance = self._space, self.noise.variance
        for amplitude in self._shared:
            variance = variance + np.nan_to_num(amplitude) ** 2
        if variance.shape != space.shape:
            return np.full(space.components, np.median(variance[self.observed]))
        return observed_medians(space.by_component(variance), space.by_component(self.observed))

    def anywhere(self) -> Array:
        """The pixels in which any component has data."""
        return self._space.by_component(self.observed).max(axis=0)


def _checked(masks: list[Array], shape: tuple[int, ...], data: Array | Sequence[Array]) -> Array:
    listed = isinstance(data, list | tuple) and np.ndim(data[0]) == masks[0].ndim
    parts = list(data) if listed or len(masks) > 1 else [data]
    if len(parts) != len(masks):
        raise InputError(f"Give the data of {len(masks)} channels, not {len(parts)}.")
    values = []
    for part, observed in zip(map(np.asanyarray, parts), masks, strict=True):
        check_shape(part, observed.shape, "data")
        values.append(observed_values(part, observed))
    return np.concatenate(values, axis=None).reshape(shape) if len(masks) > 1 else values[0]


def _independent(vectors: Array) -> Array:
    """Whether each is independent of those before it."""
    ranks = [np.linalg.matrix_rank(vectors[: n + 1]) for n in range(len(vectors))]
    return np.diff(ranks, prepend=0) > 0
