"""A map of a Gaussian field with Gaussian noise, on a grid or on the sphere."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from refield.io.maps import MapLike
from refield.io.spectra import SpectrumTable
from refield.model.channel import Channel
from refield.model.data_model import DataModel
from refield.model.pixel_sky import Accuracy
from refield.observations.map_reading import read_maps
from refield.observations.options import PairOptions
from refield.observations.polarisation import StokesFrame
from refield.observations.sky import ResultMap, Sky
from refield.operators.noise import restrict_noise
from refield.operators.pixels import observed_pixels, require_observed
from refield.operators.responses import Beam
from refield.spaces.arguments import checked, on_space
from refield.spaces.space import Space, check_shape
from refield.spaces.sphere import Sphere
from refield.spectra.matrix import POLARISATION, SpectrumMatrix
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.ledger import accounted
from refield.support.quantities import unit_factor


@checked(beam=on_space)
@dataclass(frozen=True)
class SkyMap(Sky):
    """A blurred, noisy map in one to three dimensions or on the sphere, with its model.

    `from_files` reads one as ``refield wiener`` does. The defaults are the commands': a
    grid is padded, and HEALPix pixels are averages of the sky.

    Parameters
    ----------
    data : array
        The map, of the space's shape. NaN and UNSEEN pixels are masked, and all masked
        pixels are then held as NaN.
    space : Grid, Sphere or PlateCarree
        The pixels of the map. For the pair (Q, U), the space has spin 2.
    spectrum : function or table
        P(k) or C_l of the field before beam and pixel window, in the map's unit squared.
    noise : float, array or Noise
        The standard deviation of each pixel, in the unit of the data; or a noise
        covariance.
    mask : array
        1 where there is data, of the shape of the pixels. Nothing under the mask has any
        effect.
    beam : float or function
        The FWHM of a Gaussian, in the grid's unit or in radians; or a function of k or l.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    unit : str
        The unit of the data, which labels the results and their pictures.
    pixel_window : bool
        If true, pixels are averages of the sky and not samples of it, and the finer sky that
        they alias is allowed for. By default it is true on HEALPix alone.
    noise_spectrum : function or table
        The power spectrum of stationary noise, such as 1/f, which adds to `noise`.
    templates : sequence of arrays
        Maps of contaminants whose amplitudes are unknown, and marginalised.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((32, 32), size=100.0)
    >>> spectrum = rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3)
    >>> truth = rf.mocks.gaussian_field(grid, spectrum, rng=rng)
    >>> data = truth + rng.normal(0, 0.3, grid.shape)
    >>> observation = rf.observations.SkyMap(data, grid, spectrum, noise=0.3, periodic=True)
    >>> rf.methods.run("wiener", observation)["MEAN"].shape
    (32, 32)
    """

    # It has no second split and no cross spectra, and its results keep the space's own Q and U.
    cross: ClassVar[Sequence[Channel]] = ()
    crossed: ClassVar[bool] = False
    frames: ClassVar[Mapping[str, StokesFrame]] = {}

    noise: Any = field(default=None, repr=False)
    mask: Any = field(default=None, repr=False)
    beam: Beam | None = None
    periodic: bool = False
    _: KW_ONLY
    pixel_window: bool | None = None
    noise_spectrum: Any = field(default=None, repr=False)
    templates: Sequence[Array] = field(default=(), repr=False)
    #: How Q and U were turned from their file; and the Stokes parameters that were asked for.
    frame: StokesFrame | None = field(default=None, repr=False)
    stokes: str | None = field(default=None, repr=False)
    #: What it is a map of, as SACC names it.
    kind: str = field(default="generic", repr=False)
    #: z and n(z), if it is a map of galaxies that has them.
    redshifts: tuple[Array, Array] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        space = self.space
        data: Any = np.ma.asarray(self.data, float)
        check_shape(data, space.shape, "data")
        keep = observed_pixels(data, self.mask)
        if self.noise is not None:
            keep = restrict_noise(self.noise, keep)[1]
        keep = keep[0] & keep[1] if space.spin else keep
        require_observed(keep)
        self._set(data=np.where(keep, data.data, np.nan), mask=keep)
        self._fill_in_defaults()
        if isinstance(self.spectrum, SpectrumTable):
            self._set(table=self.spectrum, spectrum=self.spectrum.spectra)

    @classmethod
    @accounted(PairOptions)
    def from_files(cls, first: MapLike, second: MapLike | None = None, /, **options: Any) -> Self:
        """Read a map as ``refield wiener`` does, or two as Q and U.

        Parameters
        ----------
        first, second : file name or array
            The maps, in FITS, HDF5 or npy files. Brackets pick a part, as in ``"map.fits[Q]"``.
        **options
            The command's flags: `spectrum` (with `spectrum_kind`, `spectrum_unit`,
            `spectrum_column` and `little_h`), `noise` (with `noise_kind` and `hits`), `noise2`,
            `noise_spectrum`, `template` (one, or a list), `mask`, `beam`, `pixel`, `unit`,
            `periodic`, `lmax`, `pixel_window` and `pol_convention`. Sizes carry their unit, as in
            ``"5arcmin"``.

        Returns
        -------
        SkyMap
            The data, noise and spectrum, all in the map's unit. Printing it shows how the
            files were understood.
        """
        sources = [first] if second is None else [first, second]
        return cls(**read_maps(sources, PairOptions.checked(options, cls.__name__)))

    @property
    def channels(self) -> Sequence[Channel]:
        """This map, as the one channel."""
        return [self.as_channel()]

    @property
    def fields(self) -> dict[str, int]:
        """The name and the spin of its field."""
        return {POLARISATION if self.space.spin else "T": self.space.spin}

    @property
    def spectra(self) -> SpectrumMatrix:
        """The spectrum, as a matrix among the field's components."""
        return SpectrumMatrix.of_one(self.space.spin, self.spectrum)

    @property
    def kinds(self) -> dict[str, str]:
        """What its field is, as SACC names it."""
        return dict.fromkeys(self.fields, self.kind)

    @property
    def distributions(self) -> dict[str, tuple[Array, Array]]:
        """`redshifts`, by the name of its field."""
        return dict.fromkeys(self.fields, self.redshifts) if self.redshifts else {}

    def unit_of(self, name: str) -> str | None:
        """The unit of its field."""
        return self.unit

    def result_maps(self, names: list[str]) -> list[ResultMap]:
        return [ResultMap(..., "_I" if self.stokes else "")]

    @property
    def model(self) -> dict[str, Any]:
        """The keywords of the estimators that take all that can be said about a map."""
        if self.noise is None:
            raise InputError("Give the noise, as a standard deviation per pixel, with --noise.")
        names = "noise mask beam periodic pixel_window noise_spectrum templates"
        return {name: getattr(self, name) for name in names.split()}

    @property
    def instrument(self) -> dict[str, Any]:
        """The keywords of the estimators that take only white noise, a mask and a beam."""
        self.require_white_noise()
        if self.pixel_window and not self.space.averages_by_default:
            raise InputError("This method cannot take --pixel-window. Use the default method.")
        self.flat_space()
        return {name: self.model[name] for name in ("noise", "mask", "beam", "periodic")}

    @property
    def white_noise_model(self) -> dict[str, Any]:
        """`model`, for the estimators that take neither correlated noise nor templates."""
        self.require_white_noise()
        return {k: x for k, x in self.model.items() if k not in ("noise_spectrum", "templates")}

    def require_white_noise(self) -> None:
        """Refuse what only the default methods can take."""
        if self.noise_spectrum is not None or len(self.templates):
            raise InputError(
                "This method cannot take --noise-spectrum or --template. Use the default method."
            )

    @cached_property
    def resolved(self) -> Space:
        if not (self.pixel_window and self.space.averages_by_default) or self.spectrum is None:
            return self.space
        return self._white_remainder(self.space).fields

    def describe_model(self, result: Any) -> tuple[list[str], dict[str, Any]]:
        modes = getattr(result, "space", None) or self.resolved
        lines, cards = self._describe_modes(modes, getattr(result, "pixel_sky", None))
        if not isinstance(modes, Sphere):
            return lines, cards
        added = 0.0
        if self.pixel_window:
            sphere = modes.with_lmax(modes.lmax).with_spin(self.space.spin)
            added = math.sqrt(self._white_remainder(sphere).unresolved().white[0, 0])
        if added:
            amount = f"{added:.3g} {self.unit or ''}".rstrip()
            lines[0] += f"; the sky above it adds {amount} to the noise"
        return lines, cards | {"UNRESOLV": added}

    def _white_remainder(self, sphere: Space) -> DataModel:
        """The model in which the sky above lmax is white noise, however wrong that is."""
        return DataModel.of_one(
            sphere,
            self.spectrum,
            noise=0.0 if self.noise is None else self.noise,
            mask=self.mask,
            beam=self.beam,
            pixel_window=True,
            accuracy=Accuracy(math.inf),
        )

    def as_channel(self, sees: str | Mapping[str, float] | None = None) -> Channel:
        """This map as a channel that sees these fields."""
        own = {key: x for key, x in self.model.items() if key not in ("periodic", "pixel_window")}
        return Channel(self.data, sees, **own)

    def in_unit(self, unit: str | None) -> Self:
        """The same data, noise and spectra in another unit, if both are known."""
        factor = unit_factor(self.unit, unit) if self.unit and unit else 1.0
        if factor == 1:
            return self
        colour = self.noise_spectrum
        if colour is not None:
            scaled = [each.scaled(factor**2) for each in np.ravel(colour)]
            colour = tuple(scaled) if len(scaled) > 1 else scaled[0]
        noise = None if self.noise is None else self.noise * factor
        table = self.table and self.table.in_unit(str(unit))
        return replace(
            self,
            data=self.data * factor,
            noise=noise,
            noise_spectrum=colour,
            spectrum=table,
            unit=unit,
        )

    def flipped(self, first: bool, second: bool) -> Self:
        """With the sign of the first component changed, or of the second."""
        if not (first or second):
            return self
        if not self.space.spin:
            raise InputError("--flip-e1 and --flip-e2 are for the two maps of a spin-2 field.")
        signs = np.where([first, second], -1, 1)

        def flip(maps: Array) -> Array:
            if self.frame is None:
                return (maps.T * signs).T
            # The user means the file's components, and a flip does not commute with a rotation.
            return self.frame.to_own((self.frame.to_file(maps).T * signs).T)

        data, *templates = map(flip, (self.data, *self.templates))
        return replace(self, data=data, templates=templates)
