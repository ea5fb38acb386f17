"""What pixels hold of the sky: which modes a model has, and what stands in for the finer ones.

Pixels sample the sky, or average it. Averages also hold the finer sky, as a white remainder or as
aliases. On deep HEALPix maps, the exact shape of each pixel matters too.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from refield.model.channel import ChannelResponse
from refield.operators.responses import beam_gain
from refield.spaces.fields import (
    matrix_diagonal,
    matrix_product,
    mean_over_turns,
    turn_matrices,
    without_negative_power,
)
from refield.spaces.grid import Grid
from refield.spaces.plate_carree import PlateCarree
from refield.spaces.space import Space, equivalent_nside
from refield.spaces.sphere import AveragingSphere, Sphere, SphericalSpace
from refield.spectra.aliasing import CellLattices, aliased_on_grid, mean_squared_window
from refield.spectra.beams import beam_at
from refield.spectra.matrix import SpectrumMatrix
from refield.spectra.pixelised import (
    ENDLESS_REACH,
    check_beam_table,
    default_lmax,
    is_notable,
    squared_window,
)
from refield.support.arrays import Array, ArrayFunction, divide_or_zero
from refield.support.errors import warn

#: The pixels whose shapes stand for those of a survey.
_SAMPLED_CELLS = 144
_MOST_MULTIPOLES = 4000
# A sky that CAR pixels sample is followed until the rest is this share of the noise variance.
_NEGLIGIBLE_REST = 1e-3
# The sizes of `shape_errors`, from the pixels' geometry. They are in few pixels, which allows more.
_POLAR_ERROR, _EDGE_ERROR, _SHAPE_SLACK = 0.11, 3e-4, 3.0
_MOST_NSIDE_IN_16_PARTS = 64


@dataclass(frozen=True)
class Accuracy:
    """The unresolved sky counts as white noise if that is wrong by less than this share of signal
    plus noise, up to this k or l.
    """

    tolerance: float
    top: float = math.inf


# A map hardly changes if the noise is wrong by this share of signal plus noise.
_FOR_MAPS = Accuracy(0.05)


@dataclass(frozen=True)
class UnresolvedPower:
    """What the sky beyond the modes adds to some maps."""

    #: The covariance of their components within a pixel, as if it were white.
    white: Array
    #: The power by which it differs from that, as [component, component, condensed mode].
    power: Array | None
    #: The factor on the white part's amplitude, for each component and pixel.
    structure: Array
    #: How much that power varies, as in `AliasedSky`; None where `power` is exact.
    unevenness: Array | None = None


class PixelSky:
    """A sky that has no modes but those of `space`, which the pixels sample.

    With `every_mode`, its matrices have a value for each stored mode, and on a sphere not just
    for each l.
    """

    def __init__(self, space: Space, spectra: SpectrumMatrix, *, every_mode: bool = False) -> None:
        self.space, self.spectra = space.with_spin(0), spectra
        self.condense: ArrayFunction = np.asarray if every_mode else self.space.condense

    @property
    def name(self) -> str:
        """What the pixels hold, as a result's header says it."""
        return "samples"

    @cached_property
    def power(self) -> Array:
        """The spectra for each condensed mode."""
        return self.spectra.on(self.space, self.condense)

    def gain(self, maps: Sequence[ChannelResponse]) -> Array:
        """From the modes of the fields to those of these maps, with beam and pixel window."""
        gains = [np.multiply.outer(x.factors, self._damping(x)) for x in maps]
        return np.concatenate(gains) if len(gains) > 1 else gains[0]

    def windowed(self, matrix: Array) -> Array:
        """Each row, that of one component of the fields, times its pixel window."""
        return matrix

    def unresolved(
        self, maps: Sequence[ChannelResponse], scale: Array | None = None
    ) -> UnresolvedPower:
        """The sky beyond the modes.

        The diagonal of `scale` multiplies the power of each component, and its other elements add
        to their correlation coefficients.
        """
        count = sum(len(each.factors) for each in maps)
        structure = np.ones((count, *[1] * len(self.space.shape)))
        return UnresolvedPower(np.zeros((count, count)), None, structure)

    def _damping(self, response: ChannelResponse) -> Array:
        space, beam = self.space, response.beam
        if beam is None:
            gain = np.ones(self.condense(space.mode_counts).shape)
        else:
            gain = self.condense(beam_gain(space.with_spin(response.spin), beam))
        if response.potential:
            gain = gain * self.condense(space.wavenumbers > 0)
        return gain * self._window(response.spin)

    def _window(self, spin: int) -> Array | float:
        return 1.0

    def _through(self, maps: Sequence[ChannelResponse], scale: Array | None, k: Array) -> Array:
        return _matrix_among(maps, self.spectra, k, scale, curved=self.space.curved)


class _Averaged(PixelSky):
    """The pixels average the sky, which damps its modes by their window."""

    def windowed(self, matrix: Array) -> Array:
        spins = [spin for spin in self.spectra.fields.values() for _ in range(1 + spin // 2)]
        return np.array([self._window(spin) for spin in spins])[:, None] * matrix

    def _window(self, spin: int) -> Array:
        return self.space.condense(self.space.with_spin(spin).pixel_window())


class _AliasedOnGrid(_Averaged):
    space: Grid

    @property
    def name(self) -> str:
        return "averages, with aliases"

    def unresolved(
        self, maps: Sequence[ChannelResponse], scale: Array | None = None
    ) -> UnresolvedPower:
        sky = partial(self._through, maps, scale)
        power = aliased_on_grid(self.space, _spins(maps), sky)
        return replace(super().unresolved(maps), power=power)


class _WhiteRemainder(_Averaged):
    """On a sphere, the sky above lmax counts as white noise."""

    space: SphericalSpace
    #: Whether the rest of the sky is more than white noise.
    is_aliased = False

    @property
    def name(self) -> str:
        averages = "exact averages" if self._has_exact_shapes else "averages"
        return f"{averages}, with {'aliases' if self.is_aliased else 'a white remainder'}"

    def unresolved(
        self, maps: Sequence[ChannelResponse], scale: Array | None = None
    ) -> UnresolvedPower:
        above = {spin: _window_above(self.space, self.spectra, spin) for spin in _spins(maps)}
        roots = np.sqrt([above[each.spin][1] for each in maps for _ in each.factors])
        sky = self._through(maps, scale, above[maps[0].spin][0])
        white = mean_over_turns(np.einsum("il,ijl,jl->ij", roots, sky, roots), _spins(maps))
        return replace(super().unresolved(maps), white=white + self._missed_shapes(maps))

    def rough_white(self, maps: Sequence[ChannelResponse], scale: Array | None = None) -> Array:
        """About the `white` part of `unresolved`, from fewer multipoles."""
        ell, weight = _multipoles_above(self.space, self.spectra)
        return mean_over_turns(self._through(maps, scale, ell) @ weight, _spins(maps))

    @property
    def _has_exact_shapes(self) -> bool:
        return isinstance(self.space, AveragingSphere)

    def _missed_shapes(self, maps: Sequence[ChannelResponse]) -> Array | float:
        """The covariance that is left of `shape_errors` once each pixel is split into parts."""
        if not isinstance(self.space, AveragingSphere):
            return 0.0
        return np.diag(self.shape_errors(maps)) / self.space.splits**4

    def shape_errors(self, maps: Sequence[ChannelResponse]) -> Array:
        """About the variance, on all scales, by which a round window misses each true average.

        The pixels' shape jumps at the edges of the polar faces, and Q and U turn across the eight
        pixels at the poles. It matters where a beam leaves nothing else on the finest scales.
        """
        space, ell = self.space, np.arange(self.space.lmax + 1.0)
        area, polarised = (
            space.pixel_volume,
            np.repeat(_spins(maps), [len(x.factors) for x in maps]) > 0,
        )
        shares = np.outer(polarised, ell > 1) * _POLAR_ERROR * area
        shares += _EDGE_ERROR * math.sqrt(area) * (ell * (ell + 1) * area) ** 2
        variances = np.sum(self.signal(maps) * shares * (2 * ell + 1), axis=1) / (4 * np.pi)
        return mean_over_turns(np.diag(variances), _spins(maps)).diagonal()

    def signal(self, maps: Sequence[ChannelResponse]) -> Array:
        """The spectrum of each component of these maps."""
        gain = self.gain(maps)
        return matrix_diagonal(matrix_product(gain, self.power, gain.swapaxes(0, 1)))


class _AliasedOnSphere(_WhiteRemainder):
    """The rest is white noise, with the power of its modes put right."""

    is_aliased = True

    def __init__(self, space: SphericalSpace, spectra: SpectrumMatrix, observed: Array) -> None:
        super().__init__(space, spectra)
        self._pixels = np.flatnonzero(observed)

    def unresolved(
        self, maps: Sequence[ChannelResponse], scale: Array | None = None
    ) -> UnresolvedPower:
        volume = self.space.pixel_volume
        sky = partial(self._through, maps, scale)
        found = self._lattices.aliased(_spins(maps), sky, self.rough_white(maps, scale) * volume)
        # Only what behaves alike in a mirror is correlated.
        odd = np.abs(np.concatenate([each.factors for each in maps])) @ self.spectra.odd != 0
        power = found.power * (odd[:, None] == odd)[:, :, None]
        spin = np.repeat(_spins(maps), [len(each.factors) for each in maps])
        structure = np.ones((len(spin), *[1] * len(self.space.shape)))
        if spin.any() and not self._has_exact_shapes:
            power += self._leaked_by_turning(maps, scale)
            structure = self._noise_of_turning(found.white, power, np.flatnonzero(spin))
        exists = np.arange(self.space.lmax + 1) >= np.maximum(spin, 1)[:, None]
        white = found.white / volume + self._missed_shapes(maps)
        return UnresolvedPower(white, power * exists * exists[:, None], structure, found.unevenness)

    # Q and U are averaged as they stand, while the meridian turns across a pixel. To the average,
    # a wave then seems to have an eastward wavenumber of 2 cot(theta) more, or less.

    @cached_property
    def _squared_shift(self) -> Array:
        z = self.space.directions()[:, 2]
        return np.minimum(4 * z**2 / (1 - z**2), (0.8 * self.space.lmax) ** 2)

    def _noise_of_turning(self, white: Array, power: Array, polarised: Array) -> Array:
        """Even the longest waves get the aliased power of that wavenumber."""
        pairs = polarised.reshape(-1, 2)
        strongest = pairs[white.diagonal()[pairs[:, 0]].argmax()]
        level, ell = white.diagonal()[strongest[0]], np.arange(2, self.space.lmax + 1)
        share = divide_or_zero(matrix_diagonal(power)[strongest, 2:].mean(axis=0) + level, level)
        added = np.interp(self._squared_shift, ell * (ell + 1) - 4, share.clip(0, 2), left=0)
        structure = np.ones((len(white), *self.space.shape))
        structure[polarised] = np.sqrt(1 + added).reshape(self.space.shape)
        return structure

    @cached_property
    def _turning_moments(self) -> Array:
        """The second moments [cell, south or east] along east, of the pixels where it matters."""
        cells = self._cells(self._pixels, self._squared_shift[self._pixels] + 1e-9)
        return np.einsum("csx,cs->cx", cells, cells[..., 1]) / 12

    def _leaked_by_turning(self, maps: Sequence[ChannelResponse], scale: Array | None) -> Array:
        """Q + i U and Q - i U get different windows, which mixes E and B."""
        ell = np.arange(self.space.lmax + 1.0)
        # Within a wavelength of a pole, what leaks has other multipoles than its source.
        shifts, counts = np.unique(self._squared_shift[self._pixels], return_counts=True)
        shift = np.minimum.outer(ell**2, shifts) @ counts / counts.sum()
        share = shift * np.mean(np.sum(self._turning_moments**2, axis=1)) * ell * (ell + 1) / 2
        turn, sky = turn_matrices(_spins(maps))[2], self._through(maps, scale, ell.clip(2))
        return np.einsum("ik,klq,jl->ijq", turn, sky, turn) * share * self._window(2) ** 2

    def _window(self, spin: int) -> Array:
        if self._has_exact_shapes:
            return super()._window(spin)
        window = super()._window(spin) * self._shape_factor
        if not spin:
            return window
        lost = self._squared_shift[self._pixels].mean() * self._turning_moments[:, 1].mean()
        return window * np.exp(-lost / 2)

    @cached_property
    def _lattices(self) -> CellLattices:
        return _lattices_of(
            self._cells(self._pixels).tobytes(), self.space.lmax, self._has_exact_shapes
        )

    @cached_property
    def _shape_factor(self) -> Array:
        """The window of the observed pixels over that of all."""
        space, ell = self.space, np.arange(self.space.lmax + 1.0)
        own = np.sqrt(mean_squared_window(self._cells(self._pixels), ell + 0.5))
        if isinstance(space, PlateCarree):
            return own / space.condense(space.pixel_window())
        everywhere = self._cells(np.arange(space.pixel_count))
        return own / np.sqrt(mean_squared_window(everywhere, ell + 0.5))

    def _cells(self, pixels: Array, weights: Array | None = None) -> Array:
        # Even steps would keep to one longitude, and so to one shape of pixel.
        steps = (
            np.arange(_SAMPLED_CELLS) + np.arange(_SAMPLED_CELLS) * np.sqrt(2) % 1
        ) / _SAMPLED_CELLS
        if weights is None:
            return self.space.cells(pixels[(steps * pixels.size).astype(int)])
        return self.space.cells(pixels[np.searchsorted(np.cumsum(weights), steps * weights.sum())])


@lru_cache(maxsize=2)
def _lattices_of(cells: bytes, lmax: int, exact: bool) -> CellLattices:
    """Fits of many maps under one mask share these."""
    return CellLattices(np.frombuffer(cells).reshape(-1, 2, 2), lmax, exact=exact)


def choose_pixel_sky(
    space: Space,
    spectra: SpectrumMatrix,
    maps: Sequence[ChannelResponse],
    *,
    noise: Callable[[], Array],
    observed: Callable[[], Array],
    averaged: bool,
    accuracy: Accuracy | None,
    aliases: bool,
    every_mode: bool,
) -> PixelSky:
    """The cheapest model of what the pixels of these `maps` hold that is accurate enough.

    Parameters
    ----------
    noise, observed
        They give the typical noise variance of each component, and the pixels with any data.
    averaged
        Whether the pixels average the sky, or sample it.
    accuracy
        That which band powers need. Without it, the model is for maps.
    aliases
        If false, the remainder of a HEALPix map stays white, as the signal-space form needs.
    every_mode
        Whether something may tell apart the modes of one l. Arrays over all modes imply it.
    """
    space = space.with_spin(0)
    if isinstance(space, PlateCarree) and space.given_lmax is None:
        lmax = min(space.lmax, int(0.95 * np.pi / abs(space.step[0])))
        lmax = lmax if averaged else _sampled_lmax(space, spectra, maps, noise())
        top = (accuracy or _FOR_MAPS).top
        wanted = min(top - 1, 2 * space.lmax) if top < math.inf else 2
        space = space.with_lmax(math.ceil(max(min(lmax, spectra.end), wanted)))
    if not averaged:
        given: list[Any] = [*spectra.autos, *(each.beam for each in maps)]
        by_mode = any(np.shape(each) == space.mode_shape for each in given)
        return PixelSky(space, spectra, every_mode=every_mode or by_mode)
    if isinstance(space, Sphere):
        return _on_healpix(space, spectra, maps, noise(), observed, accuracy, aliases)
    if isinstance(space, SphericalSpace):
        return _AliasedOnSphere(space, spectra, observed())
    return _AliasedOnGrid(space, spectra)


def _on_healpix(
    space: Sphere,
    spectra: SpectrumMatrix,
    maps: Sequence[ChannelResponse],
    noise: Array,
    observed: Callable[[], Array],
    accuracy: Accuracy | None,
    aliases: bool,
) -> PixelSky:
    _require_long_beams(space, spectra, maps, noise)
    usual = 3 * space.nside - 1
    above = _WhiteRemainder(space.with_lmax(usual), spectra).rough_white(maps).diagonal()
    notable = is_notable(above, noise)
    lmax = space.given_lmax or default_lmax(space.nside, spectra.end, notable=notable)
    white = _WhiteRemainder(space.with_lmax(lmax), spectra)
    tolerance, top = astuple(accuracy or _FOR_MAPS)
    if tolerance == math.inf:
        return white

    rest = white.rough_white(maps).diagonal()
    # A scalar's map is its own aliased sky too, so it hardly depends on that spectrum.
    aliases_matter = aliases and (accuracy is not None or any(_spins(maps)))
    if np.any(white.shape_errors(maps) > _SHAPE_SLACK * tolerance * (noise + rest)):
        splits = 4 if space.nside <= _MOST_NSIDE_IN_16_PARTS else 2
        exact = AveragingSphere(space.nside, lmax=lmax, splits=splits)
        if aliases_matter:
            return _AliasedOnSphere(exact, spectra, observed())
        return _WhiteRemainder(exact, spectra)
    least = white.signal(maps)[:, 2 : int(np.clip(top, 2, lmax)) + 1].min(axis=1, initial=np.inf)
    if not aliases_matter or np.all(rest <= tolerance * (noise + least / space.pixel_volume)):
        return white
    # Sampled at the pixels' centres, finer modes would alias in other directions than the sky's.
    if not space.given_lmax and not usual + 1 < top < math.inf:
        lmax = min(lmax, usual)
    return _AliasedOnSphere(space.with_lmax(lmax), spectra, observed())


def _require_long_beams(
    space: Sphere, spectra: SpectrumMatrix, maps: Sequence[ChannelResponse], noise: Array
) -> None:
    """Refuse an array of b_l that ends while the sky still shows."""
    own_noise = np.split(noise, np.cumsum([len(each.factors) for each in maps])[:-1])
    for each, variance in zip(maps, own_noise, strict=True):
        if np.ndim(each.beam):  # type: ignore[arg-type]
            ell, window = _window_above(space.with_lmax(0), spectra, each.spin)
            sky = _matrix_among([replace(each, beam=None)], spectra, ell, None, curved=True)
            by_multipole = np.append(0.0, matrix_diagonal(sky).mean(axis=0) * window)
            check_beam_table(each.beam, by_multipole, math.sqrt(variance.mean()))


def _spins(maps: Sequence[ChannelResponse]) -> list[int]:
    return [each.spin for each in maps]


def _matrix_among(
    maps: Sequence[ChannelResponse],
    spectra: SpectrumMatrix,
    k: Array,
    scale: Array | None,
    *,
    curved: bool,
) -> Array:
    """The spectra among these maps at any wavenumbers, before the pixel window."""
    root, power = 1.0 if scale is None else np.sqrt(scale.diagonal()), spectra.at(k)
    if scale is not None and (shifts := scale - np.diag(scale.diagonal())).any():
        amplitudes = np.sqrt(matrix_diagonal(power))
        power = power + np.einsum("ij,i...,j...->ij...", shifts, amplitudes, amplitudes)
        power = without_negative_power(power, amplitudes)
    gain = np.concatenate(
        [
            np.multiply.outer(x.factors * root, beam_at(x.beam, k, x.spin, curved=curved))
            for x in maps
        ]
    )
    return matrix_product(gain, power, gain.swapaxes(0, 1))


def _window_above(space: SphericalSpace, spectra: SpectrumMatrix, spin: int) -> tuple[Array, Array]:
    """The multipoles above lmax, and the weights with which their C_l add to a pixel's variance."""
    # Of CAR pixels only the area matters here: the aliased power makes up for the difference.
    nside = equivalent_nside(space)
    end = int(spectra.end) if spectra.end < math.inf else ENDLESS_REACH * nside
    ell = np.arange(space.lmax + 1, end + 1)
    return ell.astype(float), squared_window(nside, end, spin)[ell] * (2 * ell + 1) / (4 * np.pi)


def _multipoles_above(space: SphericalSpace, spectra: SpectrumMatrix) -> tuple[Array, Array]:
    """As `_window_above`, but far out a few multipoles stand for their neighbours."""
    ell, weight = _window_above(space, spectra, 0)
    reach = ENDLESS_REACH * equivalent_nside(space)
    ell, weight, first = ell[ell <= reach], weight[ell <= reach], space.lmax + 1
    starts = np.unique(np.geomspace(first, ell.max(initial=first), _MOST_MULTIPOLES).astype(int))
    group = np.searchsorted(starts, ell, side="right") - 1
    return np.bincount(group, ell) / np.bincount(group), np.bincount(group, weight)


def _sampled_lmax(
    space: PlateCarree, spectra: SpectrumMatrix, maps: Sequence[ChannelResponse], noise: Array
) -> int:
    """Where the sky has died out in the maps, if it does by twice the Nyquist frequency."""
    last = int(2 * np.pi / abs(space.step[0]))
    ell = np.arange(1.0, min(spectra.end, 4 * last) + 1)
    power = _matrix_among(maps, spectra, ell, None, curved=True)
    variance = matrix_diagonal(power) * (2 * ell + 1) / (4 * np.pi)
    rest = np.cumsum(variance[:, ::-1], axis=1)[:, ::-1]  # Above l = 0, 1, 2, ...
    if is_notable(rest[:, last : last + 1].T, noise):
        warn(
            f"The spectrum goes on far above what these pixels resolve, and was ended at l = "
            f"{space.lmax}. Give the --beam; or --pixel-window, if the pixels average the sky; or "
            "--lmax, if they sample it."
        )
        return space.lmax
    needed = np.count_nonzero(np.any(_NEGLIGIBLE_REST * noise < rest.T, axis=1))
    return int(np.clip(needed, min(space.lmax, last), last))
