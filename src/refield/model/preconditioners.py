"""Which form of the Wiener filter suits a model, and an approximate inverse for each form.

The thresholds were tuned on the problems of ``benchmarks/``.
"""

import math

import numpy as np

from refield.model.gaussian import GaussianModel
from refield.operators.noise import ColouredNoise, PixelNoise, colour_of
from refield.operators.pixels import observed_medians
from refield.operators.preconditioners.dense import SHARP_EDGE, dense_inverse, dense_pays
from refield.operators.preconditioners.pseudo_inverse import (
    EASY,
    band_edge_variance,
    weighted_preconditioner,
)
from refield.spaces.fields import (
    Fields,
    Mixing,
    matrix_diagonal,
    matrix_inverse,
    matrix_root,
    mean_over_turns,
    without_negative_power,
)
from refield.spaces.lattice import Lattice, lattice_of
from refield.spaces.space import Space
from refield.spaces.sphere import Sphere
from refield.support.arrays import Array, ArrayFunction, divide_or_zero, multiplier
from refield.support.errors import InputError

# From this ratio of signal to noise at a sphere's lmax, the data form is the faster one.
_NOTABLE_EDGE = 0.3
_LARGE_NSIDE = 128
# So it is for masked spin 2, from this ratio in the strongest mode.
_DEEP_SPIN_2 = 5e3
# And from so many pixels, if under this share has data and that ratio passes the last number.
_LARGE_MAP, _FEW_DATA, _HOLES_MATTER = 2**21, 0.25, 2e3
_SAMPLED_PAIRS = 4000
_LEAST_ROUGHNESS, _LOPSIDED = 0.15, 30.0
# A mask that parts this share of neighbouring pixels makes the weights jump too.
_SPECKLED = 0.2

# Channels whose modes correlate less than this are inverted apart, which costs under twice the
# iterations and saves most of the set-up. Different spins are best served by different inverses.
# The key is whether the two channels have the same spin.
_STRONG_CORRELATION = {True: 0.65, False: 0.9}
# The peak signal-to-noise from which a sparse inverse beats the signal form.
_SPARSE_BEATS_SIGNAL_FORM = 300.0
# By spin, that from which it beats the stationary inverse; and the factor on that for complete
# maps with uniform noise.
_SPARSE_BEATS_STATIONARY = {0: 30.0, 2: 2e4}
_UNIFORM = 1e5
_SPARSE_FROM_VALUES = 100
# From this ratio of E to B plus noise in any mode, patterns of pure B repay their set-up.
_E_OVER_B = 300.0
# Under this size they are used only if the data form is taken for another reason.
_PURE_B_FROM_PIXELS = 2**14
# A grid repeats its stencils, and so can then afford this many times the usual neighbours.
_EFFORT_ON_GRIDS = 1.8
# A sparse inverse takes 170 bytes for each value and each component that it is regressed on.
_MOST_SPARSE_WEIGHTS = 13_000_000
# This share of the variance at the band limit is added as white noise, to damp its ringing.
_EDGE_SHARE = 0.1
#: The least variance that is inverted, as a share of the highest.
VARIANCE_FLOOR = 1e-12
# A map of so many values is singular if its noise is under this share of its strongest mode.
_SINGULAR, _SINGULAR_FROM_VALUES = 1e-11, 1000


def prefers_data_space(model: GaussianModel) -> bool:
    """Whether the data-space form is the only one, or the faster one."""
    if not model.has_curvature:
        return True
    if model.selection is None:
        return False
    if not model.space.is_even:
        return True
    if not model.is_simple:
        return not model.is_separable or _fits_sparse(model.observed, model.space.components)
    signs = _is_aliased, _has_rough_weights, _is_deep_spin_2, _is_mostly_holes
    return any(sign(model) for sign in signs) and _beats_signal_form(model)


def signal_space_preconditioner(model: GaussianModel) -> ArrayFunction:
    """An approximate inverse of `model.curvature`, as if each field were alone."""
    maps, noise = model.space, model.noise
    # Of a general response nothing is known, and the prior alone can hide no error from the solver.
    if model.selection is None or not (model.is_separable and maps.is_even):
        return np.copy
    weights = model.single_weights if model.single_round_off < np.inf else model.weights
    if weights is None:
        if isinstance(noise, ColouredNoise):
            weights = model.padding.embed((model.selection / noise.structure) ** 2)
            if weights.max() <= EASY * weights.min():
                return multiplier(1 / (1 + model.gain**2 * weights.mean() / noise.mode_variance))
        return np.copy
    # The pixels' shapes make transforms slow, and hardly matter here.
    if not isinstance(maps, Fields):
        return weighted_preconditioner(maps.at_centres(), model.gain, weights)
    inverses = [
        weighted_preconditioner(
            space.at_centres(),
            model.gain[place].reshape(space.mode_shape),
            weights[place].reshape(space.shape),
        )
        for space, place in maps.parts
    ]

    def apply(residual: Array) -> Array:
        result = np.empty_like(residual)
        for (space, place), inverse in zip(maps.parts, inverses, strict=True):
            result[place] = inverse(residual[place].reshape(space.mode_shape))
        return result

    return apply


def data_space_preconditioner(model: GaussianModel) -> ArrayFunction:
    """An approximate inverse of `model.data_covariance`."""
    if model.selection is None or not np.any(model.selection):
        return np.copy
    if not model.mode_covariance.any():
        return np.copy
    blocks = [_Block(model, group) for group in _correlated_groups(model)]
    inverses = [block.sparse() if block.sparse_pays else block.stationary() for block in blocks]
    return _block_diagonal(model, blocks, inverses)


def sparse_inverse(model: GaussianModel) -> ArrayFunction:
    """An approximate inverse of `model.data_covariance` that takes each channel alone."""
    blocks = [_Block(model, [channel]) for channel in range(len(model.space.parts))]
    return _block_diagonal(model, blocks, [block.sparse() for block in blocks])


def _block_diagonal(
    model: GaussianModel, blocks: list["_Block"], inverses: list[ArrayFunction]
) -> ArrayFunction:
    def apply(residual: Array) -> Array:
        maps, result = model.space.by_component(residual), np.empty_like(residual)
        for block, inverse in zip(blocks, inverses, strict=True):
            solved = inverse(model.padding.embed(maps[block.rows]))
            model.space.by_component(result)[block.rows] = model.padding.crop(solved)
        return result

    return apply


def _fits_sparse(observed: Array, components: int) -> bool:
    return bool(observed.sum() * min(components, 4) <= _MOST_SPARSE_WEIGHTS)


def _beats_signal_form(model: GaussianModel) -> bool:
    """Whether the inverse that is indifferent to mask and noise applies to one field, and pays."""
    observed, space = model.observed, model.space
    if not isinstance(model.noise, PixelNoise) or model.selection is None:
        return False
    if space.spin and not np.array_equal(*observed):
        return False
    response = np.broadcast_to(model.selection, observed.shape)[observed]
    signal = np.max(model.gain**2) * response**2
    return (
        observed.sum() >= _SPARSE_FROM_VALUES
        and _fits_sparse(observed, space.components)
        and bool(response.all())
        and bool(np.any(signal > _SPARSE_BEATS_SIGNAL_FORM * model.noise.variance[observed]))
        and lattice_of(space) is not None
    )


def _is_deep_spin_2(model: GaussianModel) -> bool:
    """The signal form's covariance in the holes cannot follow the long reach of E and B."""
    if not model.space.spin or model.observed.all():
        return False
    noise = np.median(model.noise.variance[model.observed])
    e, b = model.gain**2 * (np.max(np.square(np.asarray(model.selection))) / noise)
    hides_b = model.space.pixel_count >= _PURE_B_FROM_PIXELS and np.max(e / (1 + b)) > _E_OVER_B
    return bool(hides_b or max(e.max(), b.max()) > _DEEP_SPIN_2)


def _is_mostly_holes(model: GaussianModel) -> bool:
    """Whether the signal form's factor, among the holes, is far larger than one among the data."""
    space = model.space
    if space.pixel_count < _LARGE_MAP or model.observed.sum() > _FEW_DATA * math.prod(space.shape):
        return False
    # Where the finer modes are all noise, that factor is built on coarser pixels.
    noise = np.median(model.noise.variance[model.observed][::7])
    gain = np.abs(model.gain.ravel()[::7])
    return bool(
        np.quantile(gain, 0.8) ** 2 > 0.03 * noise and gain.max() ** 2 > _HOLES_MATTER * noise
    )


def _is_aliased(model: GaussianModel) -> bool:
    """Whether a sphere's finest modes, which are far from orthogonal, stand out of the noise."""
    space = model.space
    if not (isinstance(space, Sphere) and space.is_aliased):
        return False
    noise = np.median(model.noise.variance[model.observed])
    edge = band_edge_variance(space, model.gain) / noise
    if space.lmax > 3 * space.nside and np.max(model.gain[..., 3 * space.nside] ** 2) > (
        SHARP_EDGE * noise
    ):
        return True
    # A sharp band limit slows both forms, but only the data form ever more as nside grows.
    if edge > SHARP_EDGE and space.lmax <= 3 * space.nside and space.nside >= _LARGE_NSIDE:
        return False
    return bool(edge > _NOTABLE_EDGE)


def _has_rough_weights(model: GaussianModel) -> bool:
    """Whether the weights jump from pixel to pixel, in a map whose signal reaches that scale.

    The signal form's preconditioner takes them to change slowly. The bound is where, on mocks, it
    then needs twice the iterations of the data form.
    """
    assert model.selection is not None
    shape = model.data_shape
    first = np.random.default_rng(0).integers(model.observed.size, size=_SAMPLED_PAIRS)
    pairs = np.unravel_index([first, first - (first > 0)], shape)
    response = np.broadcast_to(model.selection, shape)[pairs] ** 2 * model.observed[pairs]
    weights = divide_or_zero(response, model.noise.variance[pairs])
    logs = np.log(weights[:, weights.all(axis=0)])
    # For independent pixels, this is the scatter of the logarithm of the noise.
    roughness = float(np.sqrt(np.mean((logs[0] - logs[1]) ** 2) / 8)) if logs.size else 0.0
    if model.space.spin:
        # Where E outweighs B and the noise down to the pixels, no sparse inverse is good either.
        e, b = (np.median(each**2) for each in model.gain)
        lopsided = logs.size and e > _LOPSIDED * (b + np.exp(-np.median(logs)))
        speckled = np.mean((weights[0] > 0) != (weights[1] > 0)) > _SPECKLED
        return bool(speckled or roughness > (4 if lopsided else 2) * _LEAST_ROUGHNESS)
    if roughness < _LEAST_ROUGHNESS:
        return False
    signal = float(np.median(model.gain.ravel()[::7] ** 2))
    return signal > 0 and math.log(signal) + float(np.median(logs)) + 10 * roughness > 6


def _correlated_groups(model: GaussianModel) -> list[list[int]]:
    """The channels that are inverted together, each group with its most informative one first."""
    if len(model.space.parts) == 1:
        return [[0]]
    from scipy.sparse.csgraph import connected_components

    channels, white = model.space, model.typical_white.diagonal()
    total = model.typical_covariance
    total = total.reshape(*total.shape[:2], -1)
    scale = np.sqrt(np.abs(matrix_diagonal(total)))
    correlation = np.abs(divide_or_zero(total, scale * scale[:, None])).max(axis=2)
    places = [place for _, place in channels.parts]
    linked = [
        [correlation[a, b].max() > _STRONG_CORRELATION[x.spin == y.spin] for x, a in channels.parts]
        for y, b in channels.parts
    ]
    labels = connected_components(np.array(linked))[1]
    # The channel whose modes stand highest above its white noise comes first.
    gains = np.log(divide_or_zero(scale**2, white[:, None]).clip(1)).mean(axis=1)
    order = np.argsort([-gains[place].mean() for place in places], kind="stable")
    return [order[labels[order] == label].tolist() for label in np.unique(labels)]


class _Block:
    """The covariance among one group of channels. Its inverses act on their padded maps."""

    def __init__(self, model: GaussianModel, channels: list[int]) -> None:
        maps, self._model = model.space, model
        self.rows = rows = maps.rows(channels)
        self._fields, block = Fields(maps, [maps.spins[n] for n in channels]), np.ix_(rows, rows)
        self._observed = maps.by_component(model.observed)[rows]
        self._noise = maps.by_component(model.white_noise.variance)[rows]
        selection = np.broadcast_to(np.asarray(model.selection), model.data_shape)
        self._selection = maps.by_component(selection)[rows]
        #: Among the components: the signal in each mode, and the white noise that a pixel shares.
        self._signal, self._typical = model.mode_covariance[block], model.typical_white[block]
        self._white = model.shared.white[block] if model.shared else 0 * self._typical
        autos = matrix_diagonal(self._signal)
        self._peaks = autos.reshape(rows.size, -1).max(axis=1) + self._white.diagonal()
        noise = self._noise[self._observed] / np.max(self._selection**2)
        _require_solvable(self._fields, autos, noise, self._observed)

    @property
    def sparse_pays(self) -> bool:
        """Whether `sparse` applies, and saves more than its set-up costs."""
        model, base, observed = self._model, self._fields.base, self._observed
        if model.is_simple and base.is_even:
            return _beats_signal_form(model)
        if not (isinstance(model.noise, PixelNoise) and self._selection[observed].all()):
            return False
        noise = np.where(observed, divide_or_zero(self._noise, self._selection**2), np.inf)
        noise = noise.reshape(self.rows.size, -1)
        least = _SPARSE_BEATS_STATIONARY[min(self._fields.spins)]
        complete = noise[0].size == base.pixel_count and base.coverage > 0.99
        if not self._quadrature_holds:
            least = _SPARSE_BEATS_STATIONARY[0] if complete and observed.all() else least
        elif complete and np.all(noise.max(axis=1) <= 2 * noise.min(axis=1)):
            least *= _UNIFORM  # The stationary inverse is then all but exact.
        return (
            bool(np.any(self._peaks > least * noise.min(axis=1)))
            and _fits_sparse(observed, self.rows.size)
            and lattice_of(base) is not None
        )

    def sparse(self) -> ArrayFunction:
        """Vecchia's inverse, or for few values the dense one. Neither minds mask and noise."""
        from refield.operators.preconditioners.vecchia import Vecchia  # Slow to load.

        fields, embed, white = self._fields, self._model.padding.embed, self._white
        lattice = lattice_of(fields.base)
        assert lattice is not None
        # Dividing by the selection leaves the plain signal under more noise.
        scale = embed(divide_or_zero(self._observed, self._selection))
        floor = VARIANCE_FLOOR * self._peaks - white.diagonal()
        noise = np.maximum(embed(self._noise) * scale**2 + self._per_component(floor), 0)
        observed, signal = embed(self._observed), self._signal
        levels = white.diagonal() + observed_medians(noise, observed)
        ratios = divide_or_zero(matrix_diagonal(signal).T, levels).T
        if dense_pays(fields, ratios, 1.0, int(observed.sum())):
            solve = dense_inverse(fields, signal, noise, observed, white)
        else:
            # A sharp end of the modes rings further than a few neighbours can tell.
            if self._model.is_simple and fields.is_even:
                noise += _EDGE_SHARE * band_edge_variance(self._model.space, self._model.gain)
            else:
                edge = fields.at_band_limit(signal)
                white = white + _EDGE_SHARE * mean_over_turns(edge, fields.spins)
            if self._hides_pure_b(ratios):
                solve = self._with_pure_b(lattice, noise, observed, white)
            else:
                arguments = fields, lattice, signal, noise, observed
                solve = Vecchia(*arguments, conditional=False, white=white).solve
        return lambda residual: scale * solve(scale * residual)

    def _hides_pure_b(self, ratios: Array) -> bool:
        """Whether it is one field whose E lies far above B and noise, on pixels of equal size."""
        fields = self._fields
        if fields.spins != (2,) or not fields.is_even:
            return False
        return bool(np.max(ratios[0] / (1 + ratios[1])) > _E_OVER_B)

    def _with_pure_b(
        self, lattice: Lattice, noise: Array, observed: Array, white: Array
    ) -> ArrayFunction:
        """Vecchia's inverse, with the two terms that it lacks in that case."""
        from refield.operators.preconditioners import pure_b  # Slow to load.
        from refield.operators.preconditioners.vecchia import Vecchia

        fields, signal, both = self._fields, self._signal.copy(), observed.min(axis=0)
        space, cap = fields.with_spin(2).at_centres(), math.inf
        if (
            fields.curved
            and signal.shape[-1] > pure_b.BUMP_ENDS
            and both.sum() == observed[0].sum()
        ):
            cap = signal[0, 0, pure_b.BUMP_ENDS :].max()
        excess = np.trim_zeros((signal[0, 0] - cap).clip(0).ravel(), "b")
        signal[0, 0] = signal[0, 0].clip(None, cap)
        arguments = fields, lattice, signal, noise, observed
        effort = 1.0 if fields.curved else _EFFORT_ON_GRIDS
        sparse = Vecchia(*arguments, conditional=False, white=white, effort=effort)
        total = noise.mean(axis=0) + white.diagonal().mean()
        patterns = pure_b.pure_b_patterns(space, lattice, both, matrix_diagonal(signal), total)

        def inverse(residual: Array) -> Array:
            return sparse.solve(residual) + patterns(residual)

        if not excess.size:
            return inverse
        return pure_b.with_low_e(space, both, excess, cap / 2, inverse)

    def stationary(self) -> ArrayFunction:
        """The inverse for complete and uniform maps, with each pixel rescaled."""
        fields, embed = self._fields, self._model.padding.embed
        response = self._selection**2
        mean_response = float(response[self._observed].mean()) or 1.0
        total, white = self._stationary_covariance(mean_response)
        inverse, level = matrix_inverse(total), self._typical.diagonal()
        # The signal's variance in a pixel, given all the others.
        diagonal = fields.expand(matrix_diagonal(inverse))
        precision = np.array([np.average(x, weights=fields.base.mode_counts) for x in diagonal])
        conditional = np.maximum(1 / precision - level, 1e-3 * white.diagonal())
        own = self._per_component(conditional) * response / mean_response + self._noise
        usual = self._per_component(conditional + level)
        weight = embed(np.sqrt(divide_or_zero(usual, self._observed * own)))
        base = fields.base
        if not base.curved:
            mixing = Mixing(fields, inverse)
            return lambda residual: weight * mixing.convolve(weight * residual)
        # A sphere's modes do not span its pixels. So a root of the inverse is that of the white
        # noise, put right in the modes. Its square is positive, whatever the quadrature's error.
        rest = matrix_root(np.linalg.inv(white))
        change = (matrix_root(inverse).T - rest.T).T
        mixing, adjoint = Mixing(fields, change), Mixing(fields, change.swapaxes(0, 1))
        area = np.sqrt(base.relative_areas)

        def root(values: Array, matrix: Array, modes: Mixing) -> Array:
            mixed = (matrix @ values.reshape(len(values), -1)).reshape(values.shape)
            return mixed + area * modes.convolve(area * values)

        return lambda residual: (
            weight * root(root(weight * residual, rest.T, adjoint), rest, mixing)
        )

    def _stationary_covariance(self, response: float) -> tuple[Array, Array]:
        """That of each mode at the typical noise, and its part that is white."""
        maps, level = self._model.space, self._typical.diagonal()
        colour = np.broadcast_to(colour_of(self._model.noise, maps), maps.mode_shape)
        colour = maps.by_component(maps.condense(colour))[self.rows]
        total = (self._signal.T * response + self._typical).T
        autos, white = matrix_diagonal(total), self._typical.copy()
        autos += ((colour.T - 1) * (level - self._white.diagonal())).T
        for n, own in enumerate(autos):
            if not level[n] and own.any():
                # Without noise, modes without power count as the weakest that have some.
                white[n, n] = own[own > 0].min()
                own[own == 0] = white[n, n]
        floor = VARIANCE_FLOOR * self._peaks * response
        autos += floor.reshape(-1, *[1] * (autos.ndim - 1))
        white += np.diag(floor)
        scale = np.sqrt(np.maximum(autos.T, white.diagonal()).T)
        return without_negative_power(total, scale, VARIANCE_FLOOR), white

    @property
    def _quadrature_holds(self) -> bool:
        """Whether the modes that stand out of the noise are orthogonal on the pixels."""
        base = self._fields.base
        if not base.is_aliased:
            return base.is_even
        fine = matrix_diagonal(self._signal)[:, math.ceil(base.aliased_from) :]
        return bool(np.all(fine.max(axis=1, initial=0) < self._typical.diagonal()))

    def _per_component(self, values: Array) -> Array:
        return values.reshape(-1, *[1] * len(self._fields.pixel_shape))


def _require_solvable(space: Space, autos: Array, noise: Array, observed: Array) -> None:
    """Refuse a HEALPix map whose covariance is singular within round-off: no solver would end.

    `autos` is the signal's variance in each mode, and `noise` that of each observed value.
    """
    sphere, flat = space.base, observed.ravel()
    if not isinstance(sphere, Sphere) or noise.size < _SINGULAR_FROM_VALUES:
        return
    # Fewer modes than these do not span the pixels. Scattered pixels they may still span.
    weakest = autos[..., sphere.lmax].max() * (sphere.lmax > 3.5 * sphere.nside)
    dense = np.sum(flat[1:] & flat[:-1]) > 0.8 * noise.size
    if dense and np.median(noise) + weakest < _SINGULAR * autos.max():
        raise InputError(
            "With so little noise, this smooth map has more pixels than the sky has modes to fit "
            f"them with. Give a noise of at least {1e-3 * np.sqrt(autos.max()) / 3:.1g} a pixel, "
            "or use coarser pixels."
        )
