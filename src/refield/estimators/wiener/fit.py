"""The posterior that a Wiener filter returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from refield.estimators.goodness import GoodnessOfFit
from refield.estimators.wiener.forms import WienerSolution
from refield.solvers.result import Convergence
from refield.spaces.space import Space
from refield.support.arrays import Array
from refield.support.objects import PublicObject
from refield.support.sampling import child_streams


@dataclass(frozen=True)
class WienerFit(PublicObject):
    """The Gaussian posterior of a field, as `wiener_filter` returns it.

    Its methods `std`, `sample`, `samples` and `covariance` cost further solves.

    Attributes
    ----------
    mean, map : array
        The Wiener-filtered map, in the unit of the data: free of the beam, and inpainted
        under the mask.
    template_amplitudes : array (templates,)
        The best amplitude of each template.
    goodness : object
        The `chi2` and `dof` of the data under the model.
    convergence : Convergence
        The solver's report.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((32, 32), size=100.0)
    >>> spectrum = rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3)
    >>> truth = rf.mocks.gaussian_field(grid, spectrum, rng=rng)
    >>> data = truth + rng.normal(0, 0.3, grid.shape)
    >>> rf.wiener_filter(data, grid, spectrum, noise=0.3).samples(3, rng=rng).shape
    (3, 32, 32)
    """

    #: The `WienerFilter`, or the filter of a joint model, that made it.
    filter: Any = field(repr=False)
    #: The posterior mean as white modes of `filter.model.prior`.
    white_modes: Array = field(repr=False)
    convergence: Convergence
    goodness: GoodnessOfFit
    #: The data and C^-1 d, if the sky above lmax or a template is to be estimated from the misfit.
    _data: Array | None = field(default=None, repr=False)
    _weighted: Array | None = field(default=None, repr=False)

    @property
    def space(self) -> Space:
        """The space of the modes that were fitted, with any padding."""
        return self.filter.model.prior.space.base

    @cached_property
    def mean(self) -> Array:
        """The Wiener-filtered map: free of the beam, and filled in under the mask."""
        solution = WienerSolution(
            self.white_modes, self.goodness.chi2, self.convergence, self._weighted
        )
        return self.filter.estimate(solution, self._data)

    @property
    def map(self) -> Array:
        """`mean`, by the name that every estimator of a plain map gives its estimate."""
        return self.mean

    @cached_property
    def template_amplitudes(self) -> Array:
        """The best amplitude of each template, in their order."""
        model, free = self.filter.model, self.filter.form.free
        if not model.templates:
            return np.empty(0)
        misfit = self._data - model.data_covariance(self._weighted)
        return free.coefficients(misfit)[-len(model.templates) :][: self.filter.template_count]

    def sample(self, *, rng: np.random.Generator | None = None) -> Array:
        """One constrained realisation. It costs one solve."""
        return self.mean + self.filter.draw_map_error(np.random.default_rng(rng))

    def samples(self, count: int, *, rng: np.random.Generator | None = None) -> Array:
        """Constrained realisations along a new first axis. Each has its own child seed."""
        return np.stack([self.sample(rng=child) for child in child_streams(count, rng)])

    def std(self, samples: int = 100, *, rng: np.random.Generator | None = None) -> Array:
        """The posterior standard deviation of each pixel, from `samples` constrained realisations.

        Its relative precision is 1 / sqrt(2 samples) at a mask's edge. For one map with
        independent noise in each pixel it is far better elsewhere. Each sample costs one solve.
        """
        return self.filter.error_map(samples, rng)

    def covariance(self, weights: Array) -> Array:
        """The posterior covariance applied to a map w; the variance of sum(w s) is w . result."""
        return self.filter.covariance(weights)
