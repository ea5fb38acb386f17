"""The Hamiltonian (eq. 31) and the Gibbs free energy (eq. 48) of both fields."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from refield.estimators.photons.data import PhotonData
from refield.operators.gaussian_prior import GaussianPrior
from refield.operators.preconditioners.low_modes import MOST_MODES, low_mode_preconditioner
from refield.operators.preconditioners.pseudo_inverse import weighted_preconditioner
from refield.solvers.nonlinear import OUTSIDE_DOMAIN, Expansion
from refield.spaces.grid import Grid
from refield.support.arrays import Array, ArrayFunction, as_real_vector, norm

# The most that a logarithmic flux may change in one step.
_LONGEST_STEP = 3.0
# Sources whose images overlap less than this are independent.
_LEAST_OVERLAP = 1e-3
# The signal-to-noise ratio of the modes that a preconditioner has to deal with.
_STRONG = 30.0
#: The least beta - 1 of a pixel without a source. A flatter prior would not hold it down, and
#: Newton steps would hand it the diffuse flux.
LEAST_DARK_SLOPE = 0.1


@dataclass(frozen=True)
class Posterior:
    """Minus the log-posterior at a fixed spectrum, of white modes x and of u in one vector.

    H = Poisson(R (e^(s + offset) + e^u) + b) + |x|^2 / 2 + sum((beta - 1) u + eta e^-u)

    The Gibbs free energy has the same form, with D_s / 2 added to `offset`, u standing for
    m_u + D_u / 2, and `eta` multiplied by e^D_u.
    """

    data: PhotonData
    prior: GaussianPrior
    offset: Array | float
    beta: float
    eta: Array | float

    def join(self, x: Array, u: Array) -> Array:
        """One real vector from the white modes of s and the map u."""
        return np.concatenate([as_real_vector(x), u.ravel()], dtype=float)

    def split(self, vector: Array) -> tuple[Array, Array]:
        """Views of the two parts of a vector."""
        space = self.data.space
        modes, pixels = np.split(vector, [vector.size - space.pixel_count])
        return modes.view(complex).reshape(space.mode_shape), pixels.reshape(space.shape)


class Fluxes:
    """The fluxes at one vector, and the posterior around them.

    Parameters
    ----------
    source_pixels
        The flat indices of the pixels that hold a source, in rising order. The others are called
        dark, and rest near the prior's mode. Source pixels that touch each other make one source.
    """

    def __init__(self, posterior: Posterior, vector: Array, source_pixels: Array) -> None:
        self.posterior, self.vector, self.source_pixels = posterior, vector, source_pixels
        self.data, self.response = posterior.data, posterior.data.response
        self.x, self.u = posterior.split(vector)
        self.s = posterior.prior.field(self.x)
        self.diffuse, self.point = np.exp(self.s + posterior.offset), np.exp(self.u)
        self.expected = self.data.expected(self.diffuse + self.point)

    def with_point(self, flux: Array, source_pixels: Array) -> "Fluxes":
        """The same diffuse field, with this point-like flux and these source pixels."""
        return Fluxes(self.posterior, self.posterior.join(self.x, np.log(flux)), source_pixels)

    def source_pixel_flux(self) -> Array:
        """A map of the point-like flux that is 0 in dark pixels."""
        flux = np.zeros(self.point.shape)
        flux.flat[self.source_pixels] = self.point.flat[self.source_pixels]
        return flux

    @cached_property
    def groups(self) -> sparse.csr_array:
        """A matrix [source, source pixel], which is 1 where the pixel belongs to the source."""
        if not (count := self.source_pixels.size):
            return sparse.csr_array((0, 0))
        labels = self.response.labels(self.source_pixels)
        return sparse.csr_array((np.ones(count), (labels, np.arange(count))))

    @cached_property
    def group_fluxes(self) -> sparse.coo_array:
        """`groups`, with each pixel's flux in place of its 1."""
        return self.groups * self.point.flat[self.source_pixels]

    @cached_property
    def group_variance(self) -> Array:
        """The variance of each source's flux, with the diffuse field held fixed."""
        return (self.group_fluxes @ self.source_covariance @ self.group_fluxes.T).diagonal()

    def expansion(self, nearby: "Fluxes | None" = None) -> Expansion:
        """The value and gradient (eqs. 32-33, 49-50), with the Fisher curvature."""
        posterior = self.posterior
        value = self.data.likelihood.value(self.expected) + posterior.prior.value(self.x)
        value += float((posterior.beta - 1) * self.u.sum() + self._repulsion.sum())
        value += float(np.sum(self._steepening * self.u)) if np.ndim(self._steepening) else 0.0
        if not np.isfinite(value):
            return OUTSIDE_DOMAIN
        slope = posterior.prior.transform.to_modes(self.diffuse * self.pull) + self.x
        gradient = posterior.join(slope, self._point_slope)
        preconditioner = partial(self.precondition, nearby=nearby)
        return Expansion(value, gradient, self.curvature, preconditioner, self._step_limit)

    @cached_property
    def pull(self) -> Array:
        """R' (1 - d / lambda): the likelihood's gradient with respect to the flux."""
        return self.response.adjoint(self.data.likelihood.gradient(self.expected))

    @cached_property
    def weights(self) -> Array:
        """1 / lambda, where there is data."""
        return self.data.likelihood.fisher(self.expected)

    @cached_property
    def information(self) -> Array:
        """The diagonal of R' R / lambda: the inverse variance of one pixel's flux, taken alone."""
        return self.response.weighted_diagonal(self.weights)

    @cached_property
    def diffuse_weights(self) -> Array:
        """The inverse variance with which each pixel measures s, before the PSF."""
        return self.diffuse**2 * self.information / self.response.sharpness

    @cached_property
    def stiffness(self) -> Array:
        """The part of the curvature in u that is diagonal (eq. B.3), kept positive."""
        # The last term vanishes at the minimum. Elsewhere it keeps each pixel's step short.
        damping = np.abs(self._point_slope) / _LONGEST_STEP
        return self._repulsion + np.maximum(self.point * self.pull, 0) + damping

    def curvature(self, vector: Array) -> Array:
        """Eqs. B.2 and B.3 and their cross term, with d replaced by its mean; single precision."""
        x, u = self.posterior.split(vector)
        transform = self.posterior.prior.transform
        diffuse, point, weights = self._single
        flux = transform.to_field(x.astype(np.complex64))
        flux *= diffuse
        flux += point * u.astype(np.float32)
        counts = self.response.blur(flux)
        counts *= weights
        back = self.response.blur_adjoint(counts)
        product = np.empty_like(vector)
        along_x, along_u = self.posterior.split(product)
        np.add(transform.to_modes(diffuse * back), x, out=along_x)
        np.multiply(self.stiffness, u, out=along_u)
        along_u += point * back
        return product

    @cached_property
    def source_covariance(self) -> sparse.csr_array:
        """The covariance of u among the source pixels, with all else held fixed."""
        images = (
            self.response.columns(self.source_pixels) * self.point.ravel()[self.source_pixels, None]
        )
        matrix = (images * self.weights.ravel()) @ images.T
        return block_inverse(
            matrix + sparse.diags_array(self.stiffness.ravel()[self.source_pixels])
        )

    @cached_property
    def pixel_variance(self) -> Array:
        """The variance of u in each pixel, with all but the sources' neighbours held fixed."""
        variance = 1 / (self.point**2 * self.information + self.stiffness)
        variance.flat[self.source_pixels] = self.source_covariance.diagonal()
        return variance

    def solve_point(self, u: Array) -> Array:
        """The inverse of the curvature in u: exact among source pixels, and diagonal elsewhere."""
        solved = self.pixel_variance * u
        solved.flat[self.source_pixels] = self.source_covariance @ u.flat[self.source_pixels]
        return solved

    @cached_property
    def solve_diffuse(self) -> ArrayFunction:
        """An approximate inverse of the curvature in x."""
        space, weights = self.data.space, self.diffuse_weights
        strong = space.mode_counts[self.gain**2 * weights.max() > _STRONG].sum()
        if isinstance(space, Grid) and strong <= MOST_MODES:
            return low_mode_preconditioner(space, self.gain, weights)
        return weighted_preconditioner(space, self.gain, weights)

    def precondition(self, vector: Array, nearby: "Fluxes | None" = None) -> Array:
        """An approximate inverse of `curvature`. Its costly half may be a nearby estimate's."""
        x, u = self.posterior.split(vector)
        return self.posterior.join((nearby or self).solve_diffuse(x), self.solve_point(u))

    def distance(self, vector: Array) -> float:
        """The length of a vector, roughly in posterior standard deviations."""
        return norm(self._precisions * vector)

    @cached_property
    def gain(self) -> Array:
        """From white modes to the blurred s."""
        return self.posterior.prior.amplitude * self.response.gain

    @cached_property
    def _precisions(self) -> Array:
        modes = np.sqrt(1 + self.gain**2 * self.diffuse_weights.mean())
        return self.posterior.join((1 + 1j) * modes, self.pixel_variance**-0.5)

    @cached_property
    def _repulsion(self) -> Array:
        return self.posterior.eta / self.point

    @cached_property
    def _point_slope(self) -> Array:
        slope = self.posterior.beta - 1 + self._steepening
        return self.point * self.pull + slope - self._repulsion

    @cached_property
    def _steepening(self) -> Array | float:
        """What dark pixels add to beta."""
        if (lack := 1 + LEAST_DARK_SLOPE - self.posterior.beta) <= 0:
            return 0.0
        added = np.full(self.u.shape, lack)
        added.flat[self.source_pixels] = 0
        return added

    @cached_property
    def _single(self) -> tuple[Array, ...]:
        maps = self.diffuse, self.point, self.weights * self.response.exposure**2
        return tuple(each.astype(np.float32) for each in maps)

    def _step_limit(self, direction: Array) -> float:
        x, u = self.posterior.split(direction)
        longest = max(np.abs(self.posterior.prior.field(x)).max(), np.abs(u).max() / 2)
        return _LONGEST_STEP / max(longest, _LONGEST_STEP)


def block_inverse(matrix: sparse.sparray) -> sparse.csr_array:
    """Invert a positive definite matrix one cluster of coupled rows at a time."""
    if not matrix.shape[0]:
        return sparse.csr_array((0, 0))
    matrix = sparse.csr_array(matrix)
    scale = sparse.diags_array(matrix.diagonal() ** -0.5)
    count, labels = connected_components(
        abs(scale @ matrix @ scale) > _LEAST_OVERLAP, directed=False
    )
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels, minlength=count)
    starts, place, entries = np.cumsum(sizes) - sizes, np.empty_like(order), matrix.tocoo()
    place[order] = np.arange(order.size) - starts[labels[order]]
    entries.sum_duplicates()
    own = labels[entries.row]
    parts = []
    for size in np.unique(sizes):  # Clusters of one size are inverted together.
        clusters = np.flatnonzero(sizes == size)
        inside = (sizes[own] == size) & (own == labels[entries.col])
        blocks, number = np.zeros((clusters.size, size, size)), clusters.searchsorted(own[inside])
        row, column = place[entries.row[inside]], place[entries.col[inside]]
        blocks[number, row, column] = entries.data[inside]
        rows = order[starts[clusters, None] + np.arange(size)]
        parts.append(np.broadcast_arrays(np.linalg.inv(blocks), rows[:, :, None], rows[:, None, :]))
    values, rows, columns = (np.concatenate(each, axis=None) for each in zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=matrix.shape)
