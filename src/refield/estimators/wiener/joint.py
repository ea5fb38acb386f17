"""The Wiener filter of several fields, seen in several channels."""

from collections.abc import Sequence

import numpy as np

from refield.estimators.goodness import GoodnessOfFit
from refield.estimators.survey import Channel, Survey, channels_on_space
from refield.estimators.wiener.fit import WienerFit
from refield.estimators.wiener.forms import DataSpaceForm, JointSignalForm, WienerSolution
from refield.operators.preconditioners.joint import prefers_signal_space
from refield.solvers.by_name import linear_solver
from refield.solvers.linear import LinearSolver
from refield.spaces.arguments import checked
from refield.spaces.fields import Fields, Mixing, matrix_product
from refield.spaces.space import Space, check_shape
from refield.spectra.matrix import NamedSpectra, map_names
from refield.spectra.unresolved import Seen
from refield.support.arrays import Array
from refield.support.objects import PublicObject
from refield.support.sampling import root_mean_square


class JointFilter(PublicObject):
    """A survey, prepared once to filter many sets of data.

    Its maps, along one axis, are each field, and with `potentials` then E and B of those of spin 2.
    They are returned in any other `shape` that is given. `power` replaces the survey's.
    """

    def __init__(
        self,
        survey: Survey,
        solver: LinearSolver,
        *,
        power: Array | None = None,
        potentials: bool = False,
        shape: tuple[int, ...] | None = None,
    ) -> None:
        self.survey, self.solver, fields = survey, solver, survey.fields
        unit, spins = np.eye(fields.components), survey.spectra.fields
        wanted = [Seen(space.spin, unit[place]) for space, place in fields.parts]
        #: The name of each map.
        self.names = [each for item in spins.items() for each in map_names(*item)]
        for n in np.flatnonzero(survey.spectra.odd * potentials):
            wanted += [Seen(0, unit[[m]], potential=True) for m in (n - 1, n)]
            self.names += survey.names[n - 1 : n + 1]
        self._shared = survey.shared_noise(survey.rest(wanted=wanted), wanted)
        self.model = survey.model(self._shared, power)
        self.template_count = sum(len(each.templates) for each in survey.channels)
        self.form = (JointSignalForm if prefers_signal_space(self.model) else DataSpaceForm)(
            self.model
        )
        root = self.model.prior.transform.matrix
        maps = Fields(fields, [each.spin for each in wanted])
        self._maps = Mixing(maps, matrix_product(survey.sky.gain(wanted), root))
        self._shape = (len(self.names), *survey.data.shape[1:])
        self.shape = shape or self._shape

    def fit(self, data: Array | Sequence[Array]) -> "JointFit":
        """Filter the data of each channel, and warn if they are grossly at odds with the model."""
        checked = self.survey.checked(data)
        solution = self.form.solve(checked, self.solver)
        goodness = GoodnessOfFit(solution.chi2, self.form.dof)
        if solution.convergence.converged:
            goodness.warn_if_gross()
        return JointFit(
            self, solution.white_modes, solution.convergence, goodness, checked, solution.weighted
        )

    def estimate(self, solution: WienerSolution, data: Array | None = None) -> Array:
        """The maps of a solution."""
        maps = self._maps.to_field(solution.white_modes)
        self._shared.add_cross(self.model.padding.embed(np.asarray(solution.weighted)), maps)
        return self._returned(maps)

    def draw_map_error(self, rng: np.random.Generator) -> Array:
        """Maps distributed as truth minus estimate (Hoffman and Ribak 1991)."""
        model, modes = self.model, self.model.prior.draw(rng)
        seen, rest = np.split(self._shared.sample(rng), [len(model.observed)])
        noise = model.padding.crop(seen) + model.noise.sample(rng=rng)
        truth = self._returned(self._maps.to_field(modes) + rest)
        data = model.predict(modes) + model.observed * noise
        return truth - self.estimate(self.form.solve(data, self.solver))

    def error_map(
        self, count: int, rng: np.random.Generator | None, kept: list[Array] | None = None
    ) -> Array:
        """Each pixel's standard deviation, from `count` draws, which are appended to `kept`."""
        return root_mean_square(self.draw_map_error, count, rng, kept)

    def covariance(self, weights: Array) -> Array:
        """The posterior covariance applied to maps."""
        check_shape(weights, self.shape, "weights")
        model = self.model
        weights = model.padding.embed(np.asarray(weights, float).reshape(self._shape))
        # Data that cancel the weights' response to the modes with a flat prior.
        x = self._maps.to_modes(weights)
        dual = self.form.free.dual(x)
        x = model.prior.gradient(x - model.predict_adjoint(dual))
        both = self._shared.apply(np.concatenate([model.padding.embed(-dual), weights]))
        seen, rest = model.padding.crop(both[: len(dual)]), both[len(dual) :]
        data = model.predict(x) + model.observed * (seen - model.noise.forward(dual))
        prior = self._returned(self._maps.to_field(x) + rest)
        return prior - self.estimate(self.form.solve(data, self.solver))

    def _returned(self, maps: Array) -> Array:
        return self.model.padding.crop(maps).reshape(self.shape)


class JointFit(WienerFit):
    """The posterior of several maps, which lie along a first axis in the order of `names`.

    ``fit["E"]`` is the mean of one.
    """

    @property
    def names(self) -> list[str]:
        """For I, Q and U: T, Q, U, E and B. Another field of spin 2 has its name before each."""
        return self.filter.names

    def __getitem__(self, name: str) -> Array:
        return dict(zip(self.names, self.mean, strict=True))[name]


@checked(channels=channels_on_space)
def joint_wiener_filter(
    channels: Sequence[Channel],
    space: Space,
    spectra: NamedSpectra,
    *,
    periodic: bool = True,
    pixel_window: bool = False,
    solver: str | LinearSolver | None = None,
    tolerance: float | None = None,
) -> JointFit:
    """Reconstruct correlated fields, such as T, E and B, from any channels that see them.

    Parameters
    ----------
    channels : sequence of Channel
        The maps, each with its own mask, noise and beam.
    space : Grid, Sphere or PlateCarree
        The `Grid`, `Sphere` or `PlateCarree` of all of them.
    spectra : dict
        By the names of two components, as ``"TE"`` or ``("galaxies", "shear_E")``; an auto
        spectrum also by one name. The field ``P`` has the components ``E`` and ``B``, and
        another of spin 2 has ``name_E`` and ``name_B``. Those that are left out are 0.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    pixel_window : bool
        If true, pixels are averages of the sky and not samples of it. The finer sky that they
        alias is then allowed for.
    solver : str or solver
        A solver or its name; conjugate gradients by default.
    tolerance : float
        The relative error that the solver may leave in the map; 1e-4 by default.

    Returns
    -------
    JointFit
        `mean`, of shape (maps, ...), holds each field without the beams, and then the maps
        of E and B; `names` lists them, and ``fit[name]`` picks one. `std`, `sample` and
        `goodness` work as for one map.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((16, 16), size=50.0)
    >>> auto = rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3)
    >>> spectra = {"a": auto, "b": auto, ("a", "b"): lambda k: 0.7 * auto(k)}
    >>> fields = rf.mocks.correlated_fields(grid, {"a": 0, "b": 0}, spectra, rng=rng)
    >>> noisy = {name: x + rng.normal(0, 0.1, x.shape) for name, x in fields.items()}
    >>> channels = [rf.Channel(x, field=name, noise=0.1) for name, x in noisy.items()]
    >>> fit = rf.joint_wiener_filter(channels, grid, spectra)
    >>> list(fit.names), fit["a"].shape
    (['a', 'b'], (16, 16))
    """
    survey = Survey(space, channels, spectra, periodic=periodic, pixel_window=pixel_window)
    prepared = JointFilter(survey, linear_solver(solver, tolerance=tolerance), potentials=True)
    return prepared.fit([each.data for each in channels])
