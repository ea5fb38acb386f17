"""Maps of the convergence from shear: the Wiener filter, for E alone or for E and B."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from refield.estimators.shear.kaiser_squires import observed_shear, smoothing_gain
from refield.mocks.shear import whitened_lognormal
from refield.model.channel import ChannelResponse
from refield.model.data_model import DataModel
from refield.model.forms import WienerForm
from refield.model.gaussian import GaussianModel
from refield.model.goodness import GoodnessOfFit
from refield.model.posterior import Posterior
from refield.operators.responses import Beam
from refield.solvers.by_name import linear_solver
from refield.solvers.linear import LinearSolver
from refield.solvers.result import Convergence
from refield.spaces.arguments import checked, on_space
from refield.spaces.fields import diagonal_matrix
from refield.spaces.padding import Padding
from refield.spaces.space import Space
from refield.spectra.evaluate import Spectra
from refield.spectra.shear import convergence_power, shear_gain, shear_power, with_b_modes
from refield.support.arrays import Array
from refield.support.objects import PublicObject
from refield.support.sampling import root_mean_square


@dataclass(frozen=True)
class ShearFit(PublicObject):
    """The Gaussian posterior of the convergence. Its methods return E and B along a first axis."""

    convergence: Convergence
    goodness: GoodnessOfFit
    #: What the pixels were taken to hold of the sky.
    pixel_sky: str = field(repr=False)
    form: WienerForm = field(repr=False)
    _solver: LinearSolver = field(repr=False)
    white_modes: Array = field(repr=False)
    #: C^-1 d, where the white modes do not give it.
    weighted: Array | None = field(repr=False)
    #: The shear as it was fitted, which is 0 where masked.
    data: Array = field(repr=False)
    _padding: Padding[Space] = field(repr=False)
    #: From white modes to the convergence's: for those that cause shear, and for the mass sheet.
    _shearing: Array = field(repr=False)
    _sheet: Array = field(repr=False)
    #: The spectrum of the convergence, for each mode of E.
    _power: Array = field(repr=False)
    #: The variance that the sky above lmax adds to a pixel of E and of B.
    _unresolved: Array | float = field(repr=False)

    @cached_property
    def mean(self) -> Array:
        """The posterior means of kappa_E and kappa_B."""
        return self._maps(self._shearing * self.white_modes)

    @property
    def space(self) -> Space:
        """The space of the modes that were fitted, with any padding."""
        return self._padding.outer.base

    @property
    def model(self) -> GaussianModel:
        """How the data follow from the white modes of E and B."""
        return self.form.model

    @property
    def mean_shear(self) -> Array:
        """The fitted uniform shear of a grid, from waves longer than it; 0 where masked."""
        return self.model.predict(self.white_modes * (shear_gain(self.space) == 0))

    @property
    def unresolved_variance(self) -> float:
        """What the sky beyond the fitted modes adds to the variance of kappa_E in a pixel."""
        return float(np.ravel(self._unresolved)[0])

    @property
    def kappa_e(self) -> Array:
        """The convergence."""
        return self.mean[0]

    @property
    def kappa_b(self) -> Array:
        """The curl counterpart of the convergence, which is 0 unless B was given a spectrum."""
        return self.mean[1]

    def for_data(self, shear: Array) -> "ShearFit":
        """The fit of other shear in the same survey, with all that has been prepared."""
        if np.array_equal(data := self.model.checked(shear), self.data):
            return self
        found = self.form.solve(data, self._solver)
        goodness = GoodnessOfFit(found.chi2, self.form.dof)
        changes = {key: getattr(found, key) for key in ("convergence", "white_modes", "weighted")}
        return replace(self, goodness=goodness, data=data, **changes)

    def draw_sky(self, rng: np.random.Generator, shift: float | None) -> tuple[Array, Array]:
        """E and B from the prior, and their shear without noise. With a `shift`, E is lognormal."""
        scalar = self._padding.outer.with_spin(0)
        white = np.stack([scalar.white_modes(rng) for _ in "EB"])
        if shift is not None:
            white[0] = whitened_lognormal(scalar, self._power / shift**2, rng)
        maps = self._maps((self._shearing + self._sheet) * white)
        maps += np.sqrt(self._unresolved) * rng.standard_normal(maps.shape)
        # A mean shear and a mass sheet have nothing to do with each other.
        sheets = shear_gain(scalar) == 0
        white[:, sheets] = self.model.prior.draw(rng)[:, sheets]
        return maps, self.model.predict(white)

    def null_map(self) -> Array:
        """kappa_E of the shear turned by 45 degrees: noise, B modes, and E leaked by the mask."""
        turned = np.stack([self.data[1], -self.data[0]])
        return self._maps(self._shearing * self.form.solve(turned, self._solver).white_modes)[0]

    def sample(self, *, rng: np.random.Generator | None = None) -> Array:
        """One constrained realisation, with a mass sheet drawn from the prior."""
        rng = np.random.default_rng(rng)
        sample = self.mean + self._draw_error(rng)
        if np.any(self._unresolved):
            sample += np.sqrt(self._unresolved) * rng.standard_normal(sample.shape)
        return sample

    def std(self, samples: int = 100, *, rng: np.random.Generator | None = None) -> Array:
        """The error of each pixel, from realisations: itself good to 1 / sqrt(2 samples)."""
        return np.sqrt(root_mean_square(self._draw_error, samples, rng) ** 2 + self._unresolved)

    def _draw_error(self, rng: np.random.Generator) -> Array:
        scalar = self._padding.outer.with_spin(0)
        sheets = self._sheet * np.stack([scalar.white_modes(rng) for _ in "EB"])
        return self._maps(self._shearing * self.form.draw_error(self._solver, rng) + sheets)

    def _maps(self, modes: Array) -> Array:
        scalar = self._padding.outer.with_spin(0)
        return self._padding.crop(np.stack([scalar.to_field(each) for each in modes]))


@checked(beam=on_space, smoothing=on_space)
def wiener_shear(
    shear: Array,
    space: Space,
    spectrum: Spectra,
    *,
    noise: Array | float,
    mask: Array | None = None,
    beam: Beam | None = None,
    smoothing: float = 0.0,
    periodic: bool = True,
    pixel_window: bool = False,
    noise_spectrum: Spectra | None = None,
    templates: Sequence[Array] = (),
    b_modes: bool | None = None,
    solver: str | LinearSolver | None = None,
    tolerance: float | None = None,
) -> ShearFit:
    """The Wiener-filtered mass map: the convergence kappa from noisy, masked shear.

    The model is g1 + i g2 = exp(2 i phi) (kappa_E + i kappa_B) + noise. Shear does not show
    a uniform sheet of mass (on the sphere, l = 0 and 1). The map holds none, and its errors
    include the prior's. A warning is given if g2 seems to have the wrong sign.

    Parameters
    ----------
    shear : array (2, ...)
        (g1, g2). On a grid g1 stretches along x and g2 along x = y. On the sphere they are
        HEALPix's (Q, U): x points south and y east.
    space : Grid, Sphere or PlateCarree
        A `Grid` in radians, a `Sphere` or a `PlateCarree`.
    spectrum : function or table
        C_l of the convergence; or a pair for E and B, to fit both.
    noise : float or array
        The standard deviation of one component in a pixel: a number, a map, or a map for
        each.
    mask : array
        1 where there is data, of the shape of the pixels. Nothing under the mask has any
        effect.
    beam : float or function
        The FWHM of a Gaussian, in the grid's unit or in radians; or a function of k or l.
    smoothing : float
        The sigma of a Gaussian with which the map and its samples are smoothed, in radians.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    pixel_window : bool
        If true, pixels are averages of the sky and not samples of it. The finer sky that they
        alias is then allowed for.
    noise_spectrum : function or table
        The power spectrum of stationary noise, such as 1/f, that comes on top of `noise`.
    templates : sequence of arrays
        Maps of contaminants, each of the shape of the data. Their amplitudes are marginalised.
    b_modes : bool
        Whether to fit B; by default, if it has a spectrum. Without one it takes that of E.
    solver : str or solver
        A solver or its name; conjugate gradients by default.
    tolerance : float
        The relative error that the solver may leave in the map; 1e-4 by default.

    Returns
    -------
    ShearFit
        The maps `kappa_e` and `kappa_b`, and both as `mean`; `std(samples, rng=)`;
        `sample(rng=)`, a constrained realisation; `null_map()`, from the shear turned by 45
        degrees; `goodness` and `convergence`.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((32, 32), size=np.radians(3))
    >>> spectrum = rf.spectra.matern(amplitude=1e-8, knee=500, index=-3)
    >>> lens = rf.mocks.lensing_field(grid, spectrum, rng=rng)
    >>> shear = lens.shear + rng.normal(0, 0.01, lens.shear.shape)
    >>> fit = rf.wiener_shear(shear, grid, spectrum, noise=0.01)
    >>> rf.validation.correlation(fit.kappa_e, lens.kappa_e) > 0.7
    True
    """
    space = space.with_spin(2)
    shear, keep = observed_shear(shear, space, mask, noise)
    chosen = linear_solver(solver, tolerance=tolerance)
    data_model = DataModel.of_one(
        space,
        spectrum,
        noise=noise,
        mask=keep,
        beam=beam,
        periodic=periodic,
        pixel_window=pixel_window,
        noise_spectrum=noise_spectrum,
        templates=templates,
    )
    if b_modes is not None:
        spectrum = with_b_modes(spectrum) if b_modes else with_b_modes(spectrum)[0]
    outer, sky = data_model.fields, data_model.sky
    power = convergence_power(outer, spectrum)
    posterior = Posterior(
        data_model, chosen, power=diagonal_matrix(sky.condense(shear_power(outer, power)))
    )
    fit = posterior.fit(shear)

    # The maps are scalars, and so have the pixel window of spin 0.
    potentials = [ChannelResponse(0, row[None], potential=True) for row in np.eye(2)]
    window = outer.expand(sky.gain([ChannelResponse(0, np.ones((1, 1)))])[0, 0])
    amplitude = np.sqrt(power / outer.pixel_volume) * window * smoothing_gain(outer, smoothing)
    causes_shear = shear_gain(outer) > 0
    unresolved: Array | float = 0.0
    if not smoothing:
        # The filter knows the unresolved sky of g1 and g2, but the errors need that of E and B.
        variances = data_model.shared_noise(potentials).among([1, 2]).pixel_variances()
        unresolved = variances.reshape(2, *[1] * len(outer.pixel_shape))
    return ShearFit(
        fit.convergence,
        fit.goodness,
        sky.name,
        posterior.form,
        chosen,
        fit.white_modes,
        fit.weighted,
        data_model.checked(shear),
        data_model.padding,
        amplitude * causes_shear,
        amplitude * ~causes_shear,
        power[0],
        unresolved,
    )
