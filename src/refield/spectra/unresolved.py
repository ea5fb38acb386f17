"""Which modes of the sky a model holds, and how it stands in for the finer ones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from refield.spaces.fields import matrix_diagonal, matrix_product, mean_over_turns, turn_matrices
from refield.spaces.grid import Grid
from refield.spaces.plate_carree import PlateCarree
from refield.spaces.space import Space
from refield.spaces.sphere import AveragingSphere, Sphere, SphericalSpace
from refield.spectra.aliasing import CellLattices, aliased_on_grid, mean_squared_window
from refield.spectra.beams import beam_at, checked_gain
from refield.spectra.evaluate import Spectrum, mode_values
from refield.spectra.matrix import SpectrumMatrix
from refield.spectra.pixelised import ENDLESS_REACH, default_lmax, is_notable, squared_window
from refield.support.arrays import Array, divide_or_zero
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
class Seen:
    """How a map, or the two of spin 2, derive from the fields."""

    spin: int
    #: [component of the map, component of the fields].
    factors: Array
    beam: Spectrum | None = None
    #: Whether it is the scalar map of E or of B.
    potential: bool = False


@dataclass(frozen=True)
class Rest:
    """What the sky beyond the modes adds to some maps."""

    #: The covariance of their components within a pixel, as if it were white.
    white: Array
    #: The power by which it differs from that, as [component, component, condensed mode].
    power: Array
    #: The factor on the white part's amplitude, for each component and pixel.
    structure: Array
    #: How much that power varies, as in `AliasedSky`; None where `power` is exact.
    unevenness: Array | None = None


class ResolvedSky:
    """A sky that has no modes but those of `space`, which the pixels sample."""

    #: Whether the rest of the sky is more than white noise.
    is_aliased = False

    def __init__(self, space: Space, spectra: SpectrumMatrix) -> None:
        self.space, self.spectra = space, spectra
        #: The spectra for each condensed mode.
        self.power = spectra.on(space)

    def gain(self, maps: Sequence[Seen]) -> Array:
        """From the modes of the fields to those of these maps, with beam and pixel window."""
        return np.concatenate([np.multiply.outer(x.factors, self._damping(x)) for x in maps])

    def rest(self, maps: Sequence[Seen], scale: Array | None = None) -> Rest:
        """The sky beyond the modes, with the power of each component multiplied by `scale`."""
        count = sum(len(each.factors) for each in maps)
        power = np.zeros((count, count, *self.power.shape[2:]))
        return Rest(np.zeros((count, count)), power, np.ones((count, *[1] * len(self.space.shape))))

    def _damping(self, seen: Seen) -> Array:
        space = self.space
        if np.ndim(seen.beam):  # type: ignore[arg-type]
            gain = space.condense(mode_values(space, np.asarray(seen.beam), "beam"))
        else:
            k = space.condense(space.wavenumbers)
            gain = beam_at(seen.beam, k, seen.spin, curved=not isinstance(space, Grid))
        checked_gain(gain)
        if seen.potential and isinstance(space, Grid):
            gain = gain * (space.wavenumbers > 0)
        return gain * self._window(seen.spin)

    def _window(self, spin: int) -> Array | float:
        return 1.0

    def _through(self, maps: Sequence[Seen], scale: Array | None, k: Array) -> Array:
        return _matrix_among(maps, self.spectra, k, scale, curved=not isinstance(self.space, Grid))


class _AveragedOnGrid(ResolvedSky):
    space: Grid
    is_aliased = True

    def rest(self, maps: Sequence[Seen], scale: Array | None = None) -> Rest:
        sky = partial(self._through, maps, scale)
        return replace(super().rest(maps), power=aliased_on_grid(self.space, _spins(maps), sky))

    def _window(self, spin: int) -> Array:
        return self.space.pixel_window()


class _AveragedOnSphere(ResolvedSky):
    """The rest is white noise."""

    space: SphericalSpace

    def rest(self, maps: Sequence[Seen], scale: Array | None = None) -> Rest:
        ell, weight = _multipoles_above(self.space, self.spectra, self.space.lmax)
        white = mean_over_turns(self._through(maps, scale, ell) @ weight, _spins(maps))
        return replace(super().rest(maps), white=white)

    def shape_errors(self, maps: Sequence[Seen]) -> Array:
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

    def signal(self, maps: Sequence[Seen]) -> Array:
        """The spectrum of each component of these maps."""
        gain = self.gain(maps)
        return matrix_diagonal(matrix_product(gain, self.power, gain.swapaxes(0, 1)))

    def _window(self, spin: int) -> Array:
        return self.space.condense(self.space.with_spin(spin).pixel_window())


class _AliasedOnSphere(_AveragedOnSphere):
    """The rest is white noise, with the power of its modes put right."""

    is_aliased = True

    def __init__(self, space: SphericalSpace, spectra: SpectrumMatrix, observed: Array) -> None:
        super().__init__(space, spectra)
        self._pixels, self._exact = np.flatnonzero(observed), isinstance(space, AveragingSphere)

    def rest(self, maps: Sequence[Seen], scale: Array | None = None) -> Rest:
        rest, volume = super().rest(maps, scale), self.space.pixel_volume
        sky = partial(self._through, maps, scale)
        found = self._lattices.aliased(_spins(maps), sky, rest.white * volume)
        # Only what behaves alike in a mirror is correlated.
        odd = np.abs(np.concatenate([each.factors for each in maps])) @ self.spectra.odd != 0
        power = found.power * (odd[:, None] == odd)[:, :, None]
        spin = np.repeat(_spins(maps), [len(each.factors) for each in maps])
        structure = rest.structure
        if spin.any() and not self._exact:
            power += self._leaked_by_turning(maps, scale)
            structure = self._noise_of_turning(found.white, power, np.flatnonzero(spin))
        exists = np.arange(self.space.lmax + 1) >= np.maximum(spin, 1)[:, None]
        white = found.white / volume
        if isinstance(self.space, AveragingSphere):
            white = white + np.diag(self.shape_errors(maps)) / self.space.parts**4
        return Rest(white, power * exists * exists[:, None], structure, found.unevenness)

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

    def _leaked_by_turning(self, maps: Sequence[Seen], scale: Array | None) -> Array:
        """Q + i U and Q - i U get different windows, which mixes E and B."""
        ell = np.arange(self.space.lmax + 1.0)
        # Within a wavelength of a pole, what leaks has other multipoles than its source.
        shifts, counts = np.unique(self._squared_shift[self._pixels], return_counts=True)
        shift = np.minimum.outer(ell**2, shifts) @ counts / counts.sum()
        share = shift * np.mean(np.sum(self._turning_moments**2, axis=1)) * ell * (ell + 1) / 2
        turn, sky = turn_matrices(_spins(maps))[2], self._through(maps, scale, ell.clip(2))
        return np.einsum("ik,klq,jl->ijq", turn, sky, turn) * share * self._window(2) ** 2

    def _window(self, spin: int) -> Array:
        if self._exact:
            return super()._window(spin)
        window = super()._window(spin) * self._shape_factor
        if not spin:
            return window
        lost = self._squared_shift[self._pixels].mean() * self._turning_moments[:, 1].mean()
        return window * np.exp(-lost / 2)

    @cached_property
    def _lattices(self) -> CellLattices:
        return _lattices_of(self._cells(self._pixels).tobytes(), self.space.lmax, self._exact)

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


def resolve(
    space: Space,
    spectra: SpectrumMatrix,
    maps: Sequence[Seen],
    *,
    noise: Array,
    observed: Array,
    averaged: bool,
    tolerance: float,
    top: float,
) -> ResolvedSky:
    """The model of the sky in `maps`, whose components have the typical variances `noise`.

    `observed` tells the pixels with any data, and `averaged` whether they average the sky. The
    others are as for `Survey`.
    """
    if not isinstance(space, SphericalSpace):
        return (_AveragedOnGrid if averaged else ResolvedSky)(space, spectra)
    if isinstance(space, PlateCarree):
        if space.given_lmax is None:
            lmax = min(space.lmax, int(0.95 * np.pi / abs(space.step[0])))
            lmax = lmax if averaged else _sampled_lmax(space, spectra, maps, noise)
            wanted = min(top - 1, 2 * space.lmax) if top < math.inf else 2
            space = space.with_lmax(math.ceil(max(min(lmax, spectra.end), wanted)))
        return (
            _AliasedOnSphere(space, spectra, observed) if averaged else ResolvedSky(space, spectra)
        )
    assert isinstance(space, Sphere)
    if not averaged:
        return ResolvedSky(space, spectra)

    def above(ell: Array, weight: Array) -> Array:
        matrix = _matrix_among(maps, spectra, ell, None, curved=True) @ weight
        return mean_over_turns(matrix, _spins(maps)).diagonal()

    usual = 3 * space.nside - 1
    notable = is_notable(above(*_multipoles_above(space, spectra, usual)), noise)
    lmax = space.given_lmax or default_lmax(space.nside, spectra.end, notable=notable)
    white = _AveragedOnSphere(space.with_lmax(lmax), spectra)
    least = white.signal(maps)[:, 2 : int(np.clip(top, 2, lmax)) + 1].min(axis=1, initial=np.inf)
    rest = white.rest(maps).white.diagonal()
    shapes_matter = np.any(white.shape_errors(maps) > _SHAPE_SLACK * tolerance * (noise + rest))
    if not shapes_matter and np.all(rest <= tolerance * (noise + least / space.pixel_volume)):
        return white
    if shapes_matter:
        parts = 4 if space.nside <= _MOST_NSIDE_IN_16_PARTS else 2
        return _AliasedOnSphere(
            AveragingSphere(space.nside, lmax=lmax, parts=parts), spectra, observed
        )
    # Sampled at the pixels' centres, finer modes would alias in other directions than the sky's.
    if not space.given_lmax and not usual + 1 < top < math.inf:
        lmax = min(lmax, usual)
    return _AliasedOnSphere(space.with_lmax(lmax), spectra, observed)


def _spins(maps: Sequence[Seen]) -> list[int]:
    return [each.spin for each in maps]


def _matrix_among(
    maps: Sequence[Seen], spectra: SpectrumMatrix, k: Array, scale: Array | None, *, curved: bool
) -> Array:
    """The spectra among these maps at any wavenumbers, before the pixel window."""
    root = 1.0 if scale is None else np.sqrt(scale)
    gain = np.concatenate(
        [
            np.multiply.outer(x.factors * root, beam_at(x.beam, k, x.spin, curved=curved))
            for x in maps
        ]
    )
    return matrix_product(gain, spectra.at(k), gain.swapaxes(0, 1))


def _multipoles_above(
    space: SphericalSpace, spectra: SpectrumMatrix, lmax: int
) -> tuple[Array, Array]:
    """Multipoles above `lmax`, and the weights with which their C_l add to a pixel's variance."""
    # Of CAR pixels only the area matters here: the aliased power makes up for the difference.
    nside = max(round(math.sqrt(np.pi / 3 / space.pixel_volume)), 1)
    end = int(min(spectra.end, ENDLESS_REACH * nside))
    ell = np.arange(lmax + 1, end + 1)
    weight = squared_window(nside, end, 0)[ell] * (2 * ell + 1) / (4 * np.pi)
    # Far out, a few multipoles stand for their neighbours.
    starts = np.unique(np.geomspace(lmax + 1, max(end, lmax + 1), _MOST_MULTIPOLES).astype(int))
    group = np.searchsorted(starts, ell, side="right") - 1
    return np.bincount(group, ell) / np.bincount(group), np.bincount(group, weight)


def _sampled_lmax(
    space: PlateCarree, spectra: SpectrumMatrix, maps: Sequence[Seen], noise: Array
) -> int:
    """Where the sky has died out in the maps, if it does by twice the Nyquist frequency."""
    last = int(2 * np.pi / abs(space.step[0]))
    ell = np.arange(1.0, min(spectra.end, 4 * last) + 1)
    seen = _matrix_among(maps, spectra, ell, None, curved=True)
    variance = matrix_diagonal(seen) * (2 * ell + 1) / (4 * np.pi)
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
