"""Channels of data that see fields on one grid or sphere, and the `JointModel` that they make."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from dataclasses import field as attribute
from typing import Any

import numpy as np

from refield.operators.gaussian_prior import JointPrior
from refield.operators.joint_model import JointModel, SharedNoise
from refield.operators.noise import Noise, PixelNoise, restrict_noise
from refield.operators.pixels import is_missing, observed_pixels, observed_values, require_observed
from refield.operators.responses import Beam, beam_reach
from refield.spaces.arguments import Argument, checked, on_space
from refield.spaces.fields import (
    Fields,
    matrix_diagonal,
    matrix_product,
    matrix_root,
    mean_over_turns,
)
from refield.spaces.grid import Grid
from refield.spaces.padding import Padding
from refield.spaces.space import Space, check_shape
from refield.spaces.sphere import Sphere, SphericalSpace
from refield.spectra.evaluate import Spectra, mode_power
from refield.spectra.matrix import POLARISATION, NamedSpectra, SpectrumMatrix
from refield.spectra.padding import pad_for_spectrum
from refield.spectra.unresolved import Rest, Seen, resolve
from refield.support.arrays import Array
from refield.support.errors import InputError, suggest
from refield.support.objects import PublicObject
from refield.support.quantities import has_unit

#: A map hardly changes if the noise is wrong by this share of signal plus noise.
MAP_TOLERANCE = 0.05


@dataclass(frozen=True)
class Channel(PublicObject):
    """One map, or the two of a spin-2 field, and how it was observed.

    Parameters
    ----------
    data : array
        The map, of the shape of the pixels; for spin 2, two maps along a first axis. NaN and
        UNSEEN pixels are masked.
    field : str or dict
        The name of the field that it sees; by default ``T``, or ``P`` for two maps. A
        dictionary gives the factors on several fields of its spin.
    noise : float or array
        The standard deviation of each pixel, in the unit of the data. Give any correlated
        part as `noise_spectrum`.
    mask : array
        1 where there is data, of the shape of the pixels. Nothing under the mask has any
        effect.
    beam : float or function
        The FWHM of a Gaussian, in the grid's unit or in radians; or a function of k or l.
    noise_spectrum : function or table
        The power spectrum of stationary noise, such as 1/f, that comes on top of `noise`.
    templates : sequence of arrays
        Maps of contaminants, each of the shape of the data. Their amplitudes are marginalised.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((16, 16), size=50.0)
    >>> auto = rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3)
    >>> spectra = {"a": auto, "b": auto, ("a", "b"): lambda k: 0.7 * auto(k)}
    >>> fields = rf.mocks.correlated_fields(grid, {"a": 0, "b": 0}, spectra, rng=rng)
    >>> rf.Channel(fields["a"], field="a", noise=0.1, beam=5.0).beam
    5.0
    """

    data: Array = attribute(repr=False)
    field: str | Mapping[str, float] | None = None
    _: KW_ONLY
    noise: Noise | Array | float = attribute(repr=False)
    mask: Array | None = attribute(default=None, repr=False)
    beam: Beam | None = None
    noise_spectrum: Spectra | None = attribute(default=None, repr=False)
    templates: Sequence[Array] = attribute(default=(), repr=False)

    @checked()
    def spin_on(self, space: Space) -> int:
        """2 if it holds two maps of this space."""
        spin = 2 * (np.ndim(self.data) > len(space.pixel_shape))
        check_shape(self.data, space.with_spin(spin).shape, "data")
        return spin

    @checked()
    def factors_on(self, space: Space) -> dict[str, float]:
        """The factor on each field that it sees."""
        seen = self.field or (POLARISATION if self.spin_on(space) else "T")
        return {seen: 1.0} if isinstance(seen, str) else dict(seen)


def channels_on_space(given: Argument) -> Any:
    """Channels with their beams in the unit of the space, which a channel does not know."""
    if not isinstance(given.value, list | tuple):
        return given.value
    channels = list(given.value)
    for n, channel in enumerate(channels):
        if not isinstance(channel, Channel):
            raise InputError(f"{given.what} must hold Channels, not {type(channel).__name__}.")
        if has_unit(channel.beam):
            beam = on_space(replace(given, value=channel.beam, what="A channel's `beam`"))
            channels[n] = replace(channel, beam=beam)
    return type(given.value)(channels)


def fields_of(channels: Sequence[Channel], space: Space) -> dict[str, int]:
    """The spin of each field that these channels see."""
    if not channels:
        raise InputError("Give at least one channel.")
    spins: dict[str, int] = {}
    for channel in channels:
        for name in channel.factors_on(space):
            if spins.setdefault(name, channel.spin_on(space)) != channel.spin_on(space):
                raise InputError(f"The field {name} is seen both in one map and in two.")
    return spins


class Survey:
    """All that is fixed while the spectra of the fields may change.

    Parameters
    ----------
    space, channels, spectra, periodic, pixel_window
        As for `joint_wiener_filter`.
    tolerance, top
        The unresolved sky counts as white noise if that is wrong by less than this share of signal
        plus noise, up to this k or l.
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
        tolerance: float = MAP_TOLERANCE,
        top: float = math.inf,
        padding: Padding[Grid] | None = None,
    ) -> None:
        if not isinstance(spectra, SpectrumMatrix):
            spectra = SpectrumMatrix(fields_of(channels, space), spectra)
        self.spectra, self.channels = spectra, channels
        inner = Fields(space, [channel.spin_on(space) for channel in channels])
        parts = [
            _pixels_of(each, space.with_spin(s))
            for each, s in zip(channels, inner.spins, strict=True)
        ]
        #: The data, noise variance and mask of all channels along one axis; 0 where masked.
        self.data, self.variance, self.observed = map(np.concatenate, zip(*parts, strict=True))
        self._seen = [
            Seen(spin, self._factors(channel, spin, space), channel.beam)
            for channel, spin in zip(channels, inner.spins, strict=True)
        ]

        outer = inner.base
        if isinstance(outer, Grid) and not periodic:
            outer = (padding or self._padding(outer.with_spin(inner.spin))).outer.with_spin(0)
        noise = [np.median(v[keep]) for v, keep in zip(self.variance, self.observed, strict=True)]
        #: What the modes hold of the sky, and what they leave out.
        self.sky = resolve(
            outer,
            spectra,
            self._seen,
            noise=np.array(noise),
            observed=self.observed.max(axis=0),
            averaged=pixel_window,
            tolerance=tolerance,
            top=top,
        )
        #: The fields, on the space of the modes.
        self.fields = Fields(self.sky.space, list(spectra.fields.values()))
        outer_maps = Fields(self.fields, inner.spins)
        self.padding = Padding(inner if inner.shape != outer_maps.shape else outer_maps, outer_maps)
        #: The given spectra, for each condensed mode.
        self.power = self.sky.power.copy()
        if self.fields.spin and isinstance(outer, Grid):
            # At k = 0, the two modes of a spin-2 field are neither E nor B.
            self.power[..., 0, 0] = mean_over_turns(self.power[..., 0, 0], self.fields.spins)
        #: From the modes of the fields to those of the channels.
        self.gain = self.sky.gain(self._seen)
        self._colour = self._correlated_noise(getattr(space, "given_lmax", None))

    @property
    def names(self) -> list[str]:
        """The names of the components of the fields."""
        return self.spectra.names

    def rows(self, channels: Sequence[int]) -> Array:
        """The places of these channels on the leading axis of the data."""
        return self.padding.outer.rows(channels)

    def checked(self, data: Array | Sequence[Array]) -> Array:
        """Other data of these channels, along one axis and 0 where masked."""
        alone = len(self.channels) == 1 and np.shape(data) == np.shape(self.channels[0].data)
        parts = [data] if alone else list(data)
        if len(parts) != len(self.channels):
            raise InputError(f"Give the data of {len(self.channels)} channels, not {len(parts)}.")
        for part, channel in zip(parts, self.channels, strict=True):
            check_shape(np.asanyarray(part), np.shape(channel.data), "data")
        values = np.ma.concatenate([np.reshape(x, (-1, *self.data.shape[1:])) for x in parts])
        return observed_values(values, self.observed)

    def rest(self, scale: Array | None = None, wanted: Sequence[Seen] = ()) -> Rest:
        """The sky beyond the modes, in the channels and then in these maps."""
        return self.sky.rest([*self._seen, *wanted], scale)

    def shared_noise(
        self, rest: Rest, wanted: Sequence[Seen] = (), noise_factors: Array | float = 1.0
    ) -> SharedNoise:
        """The unresolved sky `rest` and the channels' correlated noise, as one covariance."""
        power = rest.power.copy()
        matrix_diagonal(power)[: len(self.gain)] += (self._colour.T * noise_factors).T
        maps = Fields(self.fields, [each.spin for each in (*self._seen, *wanted)])
        return SharedNoise(maps, rest.white, power / maps.pixel_volume, rest.structure)

    def model(
        self,
        shared: SharedNoise,
        power: Array | None = None,
        *,
        only: Sequence[int] | None = None,
        noise_factors: Array | float = 1.0,
    ) -> JointModel:
        """The model at the given spectra, or at this `power`.

        Parameters
        ----------
        only
            The channels to keep. The white modes are the same whichever are kept.
        noise_factors
            On the variance of the white noise, in each component of the data.
        """
        only = range(len(self.channels)) if only is None else only
        power, rows = self.power if power is None else power, self.rows(only)
        root, free = matrix_root(power / self.fields.pixel_volume), self._free_modes(only)
        for component, mode in np.argwhere(free.reshape(len(free), -1)):
            # Any scale would do; this one keeps them in step with the other modes.
            root[component, component, mode] = root[component, component].max() or 1.0
        shared, padded = shared.among(only), self.padding.inner is not self.padding.outer
        inner = Fields(self.padding.inner, shared.fields.spins) if padded else shared.fields
        return JointModel(
            Padding(inner, shared.fields),
            matrix_product(self.gain[rows], root),
            JointPrior(self.fields, root, free),
            shared,
            noise=np.sqrt((self.variance.T * noise_factors).T * self.observed)[rows],
            observed=self.observed[rows],
            templates=[x[rows] for n in only for x in self._templates(n)]
            + [x[rows] for n in only for x in self._offsets(n, only)],
        )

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

    def _correlated_noise(self, given_lmax: int | None) -> Array:
        """The noise spectrum of each component. Without white noise, its floor serves as that."""
        colour = np.zeros((len(self.gain), *self.power.shape[2:]))
        for n, channel in enumerate(self.channels):
            if (spectrum := channel.noise_spectrum) is None:
                continue
            space = self.fields.with_spin(self._seen[n].spin)
            if isinstance(space, SphericalSpace):
                own = space.nside * 3 - 1 if isinstance(space, Sphere) else math.inf
                space = space.with_lmax(given_lmax or int(min(space.lmax, own)))
            if space.spin and not isinstance(spectrum, tuple):
                spectrum = (spectrum, spectrum)
            rows = self.rows([n])
            power = space.condense(mode_power(space, spectrum))
            power = power.reshape(rows.size, *power.shape[len(space.component_axis) :])
            if not self.variance[rows].any():
                floor = power[..., 2 * isinstance(space, SphericalSpace) :].min()
                self.variance[rows] = floor / space.pixel_volume
                power = np.maximum(power - floor, 0)
            colour[rows, ..., : power.shape[-1]] = power
        return colour

    def _free_modes(self, channels: Sequence[int]) -> Array:
        """Monopoles and dipoles without power, of those scalars that the channels tell apart."""
        free = np.zeros(self.power.shape[1:], bool)
        if isinstance(self.fields.base, SphericalSpace):
            scalars = [self.spectra.first[f] for f, spin in self.spectra.fields.items() if not spin]
            factors = np.concatenate([self._seen[n].factors for n in channels])[:, scalars]
            for component in np.array(scalars, int)[_independent(factors.T)]:
                free[component, :2] = matrix_diagonal(self.power)[component, :2] == 0
        return free

    def _templates(self, channel: int) -> list[Array]:
        rows, maps = self.rows([channel]), []
        for template in self.channels[channel].templates:
            check_shape(template, np.shape(self.channels[channel].data), "template")
            values: Any = np.ma.asarray(template, float).reshape(self.data[rows].shape)
            if np.any(is_missing(values) & self.observed[rows]):
                raise InputError("A template has NaN or UNSEEN pixels where there are data.")
            maps.append(self._placed(np.where(self.observed[rows], values.data, 0.0), channel))
        return maps

    def _offsets(self, channel: int, among: Sequence[int]) -> list[Array]:
        """A channel's monopole and dipole, where those of the fields cannot stand for them."""
        space, seen = self.fields.base, self._seen[channel]
        firsts = np.array([self._seen[n].factors[0] for n in among])
        if (
            seen.spin
            or not isinstance(space, SphericalSpace)
            or _independent(firsts)[list(among).index(channel)]
        ):
            return []
        monopole, dipole = self._free_modes(among)[seen.factors[0] != 0, :2].max(axis=0).tolist()
        maps = [np.ones(space.shape)] * monopole + list(space.directions().T) * dipole
        return [self._placed(each.reshape(space.shape), channel) for each in maps]

    def _placed(self, values: Array, channel: int) -> Array:
        data = np.zeros(self.data.shape)
        data[self.rows([channel])] = values
        return data


def survey_of_one(
    space: Space,
    spectrum: Spectra,
    instrument: dict[str, Any],
    *,
    plain: bool = False,
    **options: Any,
) -> Survey | None:
    """The survey of one map with the keywords of a `Channel`; None if a `LinearModel` will do.

    With `plain`, the caller has something that only a `LinearModel` takes.
    """
    healpix = isinstance(space, Sphere)
    needed = (
        instrument.get("noise_spectrum") is not None
        or len(instrument.get("templates", ()))
        or not (healpix or isinstance(space, Grid))
        or (options["pixel_window"] and not healpix)
    )
    if needed and plain:
        raise InputError(
            "A response, a preconditioner or the signal-space form cannot be combined with "
            "templates, a noise spectrum, a CAR map, or the pixel window of a grid."
        )
    if not needed and (
        plain or not options["pixel_window"] or options.get("tolerance") == math.inf
    ):
        return None
    # Only the survey's own model of the sky can tell whether the aliased part matters.
    channel = Channel(np.broadcast_to(0.0, space.shape), **instrument)
    survey = Survey(space, [channel], SpectrumMatrix.of_one(space.spin, spectrum), **options)
    return survey if needed or survey.sky.is_aliased else None


def _pixels_of(channel: Channel, space: Space) -> tuple[Array, ...]:
    """The data, the variance of their noise, and where there are any, each with a leading axis."""
    data: Any = np.ma.asarray(channel.data, float)
    noise, keep = restrict_noise(channel.noise, observed_pixels(data, channel.mask))
    if not isinstance(noise, PixelNoise):
        raise InputError(
            "The noise must be a standard deviation. Give its correlated part as noise_spectrum."
        )
    shape = (space.components, *space.pixel_shape)
    for component in keep.reshape(shape):
        require_observed(component)
    return tuple(np.where(keep, x, False).reshape(shape) for x in (data.data, noise.variance, keep))


def _independent(vectors: Array) -> Array:
    """Whether each is independent of those before it."""
    ranks = [np.linalg.matrix_rank(vectors[: n + 1]) for n in range(len(vectors))]
    return np.diff(ranks, prepend=0) > 0
