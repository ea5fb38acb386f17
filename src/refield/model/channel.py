"""A channel: one observed map, and how it derives from the fields."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from dataclasses import field as attribute
from typing import Any

import numpy as np

from refield.operators.noise import Noise
from refield.operators.responses import Beam
from refield.spaces.arguments import Argument, checked, on_space
from refield.spaces.space import Space, check_shape
from refield.spectra.evaluate import Spectra
from refield.spectra.matrix import POLARISATION
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.objects import PublicObject
from refield.support.quantities import has_unit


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
    noise : float, array or Noise
        The standard deviation of each pixel, in the unit of the data; or a noise
        covariance.
    mask : array
        1 where there is data, of the shape of the pixels. Nothing under the mask has any
        effect.
    beam : float or function
        The FWHM of a Gaussian, in the grid's unit or in radians; or a function of k or l.
    noise_spectrum : function or table
        The power spectrum of stationary noise, such as 1/f, that comes on top of `noise`.
    templates : sequence of arrays
        Maps of contaminants, each of the shape of the data. Their amplitudes are marginalised.
    response : Operator, matrix or LinearOperator
        What acts on the map after the beam. If there are other channels, it must keep the
        map's shape.
    shared_noise : dict
        Noise that other channels of its spin have too, on top of `noise`. For each named source
        it is the amplitude in each pixel. Channels that name one source get one realisation of it.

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
    response: Any = attribute(default=None, repr=False)
    shared_noise: Mapping[str, Array | float] = attribute(default_factory=dict, repr=False)

    @checked()
    def spin_on(self, space: Space) -> int:
        """2 if it holds two maps of this space."""
        if self.response is not None:
            inputs = getattr(self.response, "input_shape", getattr(self.response, "shape", ())[1:])
            return 2 if math.prod(inputs) == 2 * space.pixel_count else 0
        spin = 2 * (np.ndim(self.data) > len(space.pixel_shape))
        check_shape(self.data, space.with_spin(spin).shape, "data")
        return spin

    @checked()
    def factors_on(self, space: Space) -> dict[str, float]:
        """The factor on each field that it sees."""
        field = self.field or (POLARISATION if self.spin_on(space) else "T")
        return {field: 1.0} if isinstance(field, str) else dict(field)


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


@dataclass(frozen=True)
class ChannelResponse:
    """How the modes of a map, or of the two of spin 2, derive from those of the fields."""

    spin: int
    #: [component of the map, component of the fields].
    factors: Array
    beam: Beam | None = None
    #: Whether it is the scalar map of E or of B.
    potential: bool = False
