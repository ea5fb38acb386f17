"""Section 3.4 and appendix C: the shear of the same field, under the same mask."""

from dataclasses import replace

import numpy as np

from refield.estimators.shear.kaiser_squires import kaiser_squires
from refield.io.records import Record
from refield.mocks.fields import gaussian_field
from refield.operators.operator import Operator
from refield.papers.claims import AS_PRINTED, SO_FAR, Measures, Runs
from refield.papers.horowitz2019.band_measures import recovery, rescaled_map
from refield.papers.horowitz2019.measures import rms
from refield.papers.horowitz2019.optimiser import Optimiser
from refield.papers.horowitz2019.settings import DensitySettings
from refield.papers.horowitz2019.survey import Estimate, Survey
from refield.spaces.grid import Grid
from refield.support.arrays import Array

# The widths, in pixels, among which Kaiser-Squires gets its best.
_SMOOTHINGS = (0.0, 0.4, 0.5, 0.6, 0.8, 1.0, 1.5, 2.0, 3.0)
# The leak of one field scatters widely, so that of several is averaged.
_SKIES = 8


class Shear(Operator):
    """From a convergence to its two shear maps, which have no B."""

    def __init__(self, grid: Grid) -> None:
        self._scalar, self._spin_2 = grid.transform(), grid.with_spin(2).transform()
        self.input_shape, self.output_shape = grid.shape, (2, *grid.shape)

    def forward(self, x: Array) -> Array:
        modes = self._scalar.to_modes(x)
        return self._spin_2.to_field(np.stack([modes, np.zeros_like(modes)]))

    def adjoint(self, y: Array) -> Array:
        return self._scalar.to_field(self._spin_2.to_modes(y)[0])


def without_b(density: Survey) -> Survey:
    """A survey of the shear, whose unknown is the convergence."""
    sigma = density.settings.shear_noise * density.sigma
    return replace(density, sigma=sigma, response=Shear(density.grid))


def with_b(density: Survey, share: float) -> Survey:
    """A survey of the shear, whose unknowns are E and a B with this share of its power."""
    sigma = density.settings.shear_noise * density.sigma
    power = np.stack([density.power, share * density.power])
    return replace(density, sigma=sigma, grid=density.grid.with_spin(2), power=power)


def reconstruct(
    *,
    case: Record,
    settings: DensitySettings,
    b_share: float,
    b_priors: tuple[float, float],
    optimiser: Optimiser,
    rng: np.random.Generator,
) -> Record:
    """Figs. 9 and 10; or with a `b_share` above 0, Figs. 14 to 16."""
    density = replace(Survey.draw(settings, optimiser, rng), mask=case["mask"], sigma=case["sigma"])
    scalar, truth = density.grid, case["truth"]
    if not b_share:
        survey = without_b(density)
        data = survey.observe(truth, rng)
        record = _analyse(survey, truth, data, rng)
        return {
            **record,
            **_map_errors(survey, record["mean"] - truth),
            **_direct_error(survey, data, truth),
            **recovery(record[settings.bias], record[f"{settings.bias}_error"]),
        }
    kappa = np.stack([truth, gaussian_field(scalar, b_share * density.power, rng=rng)])
    survey = with_b(density, b_share)
    truth = survey.grid.to_field(np.stack([scalar.to_modes(each) for each in kappa]))
    data = survey.observe(truth, rng)
    mean, loose = (with_b(density, b_share * each).map(data) for each in b_priors)
    record = _analyse(survey, truth, data, rng)
    return {
        **record,
        **_joint_quality(survey, mean, truth),
        **_leaks(survey, record["fisher"] / record["level"], record[f"{settings.bias}_error"]),
        "truth": kappa,
        "mean": _convergences(survey, mean),
        "map_power": survey.band_power(mean),
        "loose_mean": _convergences(survey, loose),
        "loose_power": survey.band_power(loose),
        "b_priors": b_priors,
    }


def e_alone(
    *, density: DensitySettings, epsilon: float, memory: int, streak: int, rng: np.random.Generator
) -> Runs:
    """Figs. 9 and 10, on one mock."""
    survey = without_b(Survey.draw(density, Optimiser(epsilon, memory, streak), rng))
    truth, data = survey.simulate(rng)
    maps = {**_map_errors(survey, survey.map(data) - truth), **_direct_error(survey, data, truth)}
    yield SO_FAR, maps
    result, error = survey.estimate(data, survey.scramble(rng), rng), survey.optimal_errors(rng)
    yield AS_PRINTED, {**maps, **recovery(result.amplitude, error)}
    yield "Kaiser-Squires", _map_errors(survey, _kaiser_squires(survey, data) - truth)
    even = np.full_like(survey.sigma, rms(survey.sigma[survey.mask]))
    mean = survey.map(data, sigma=even, mask=np.ones_like(survey.mask))
    yield "a filter for even noise and no mask", _map_errors(survey, mean - truth)
    yield "the map's power over the observed share", recovery(rescaled_map(survey, data), error)


def joint_maps(
    *,
    density: DensitySettings,
    b_share: float,
    b_prior: float,
    epsilon: float,
    memory: int,
    streak: int,
    rng: np.random.Generator,
) -> Runs:
    """Fig. 14, on one mock."""
    scalar = Survey.draw(density, Optimiser(epsilon, memory, streak), rng)
    truth, data = with_b(scalar, b_share).simulate(rng)
    survey = with_b(scalar, b_prior * b_share)

    fit = survey.filter().fit(data)
    count = {"iterations": fit.convergence.iterations}
    yield AS_PRINTED, {**_joint_quality(survey, fit.mean, truth), **count}
    direct = _kaiser_squires(survey, data) - _convergences(survey, truth)[0]
    yield "Kaiser-Squires", _map_errors(survey, direct)
    strong = with_b(scalar, 1.0)
    other_truth, other_data = strong.simulate(rng)
    yield "B as strong as E", _joint_quality(strong, strong.map(other_data), other_truth)
    one_unit = Optimiser(epsilon, memory, streak, own_units=False)
    common = replace(survey, optimiser=one_unit).filter()
    stalled = common.form.solve(common.model.checked(data), replace(common.solver, strict=False))
    yield "E and B in one unit", {"common": stalled.convergence.iterations}


def joint_spectra(
    *,
    density: DensitySettings,
    b_share: float,
    epsilon: float,
    memory: int,
    streak: int,
    rng: np.random.Generator,
) -> Runs:
    """Figs. 15 and 16, on one mock."""
    scalar = Survey.draw(density, Optimiser(epsilon, memory, streak), rng)
    survey, b_bands = with_b(scalar, b_share), slice(density.bands, None)
    result = _estimate(survey, survey.simulate(rng)[1], rng)
    # In noisy data, the errors of B would hide whether the leak is removed.
    skies = (with_b(scalar, 0.0).simulate(rng)[0] for _ in range(_SKIES))
    converged = replace(survey, optimiser=None)
    pure_e = np.mean([converged.statistics(each, result.level) for each in skies], axis=0)
    blocks = np.kron(np.eye(2), np.ones((density.bands,) * 2))
    leaked = replace(result, fisher=blocks * result.fisher).response(pure_e)[b_bands]

    def left(result: Estimate) -> Measures:
        share = np.abs(result.response(pure_e)[b_bands] / leaked)
        return {"left": np.median(share), "leaked": np.median(leaked)}

    leaks = _leaks(survey, result.fisher / result.level, survey.optimal_errors(rng))
    yield AS_PRINTED, {**leaks, **left(result)}
    diagonal = replace(result, fisher=np.diag(result.fisher.diagonal()))
    yield "the diagonal of the Fisher matrix alone", left(diagonal)
    strong = with_b(scalar, 1.0)
    equal = strong.estimate(strong.simulate(rng)[1], 1.0, rng)
    yield "B as strong as E", _leaks(strong, equal.fisher, equal.error)


def _leaks(survey: Survey, fisher: Array, error: Array) -> Measures:
    into_e, into_b = np.median(survey.layout.leakage(fisher).reshape(2, -1), axis=1)
    return {"into_e": into_e, "into_b": into_b, "b_error": np.nanmedian(error.reshape(2, -1)[1])}


def _map_errors(survey: Survey, residual: Array) -> Measures:
    """Those of a convergence: in the quiet pixels, and in all that are observed."""
    return {"residual": rms(residual[survey.quiet]), "error": rms(residual[survey.mask])}


def _joint_quality(survey: Survey, mean: Array, truth: Array) -> Measures:
    excess = np.median(survey.band_power(mean)[1] / survey.band_power(truth)[1])
    return {**_map_errors(survey, _convergences(survey, mean - truth)[0]), "excess": excess}


def _estimate(survey: Survey, data: Array, rng: np.random.Generator) -> Estimate:
    """One pass from the scrambled fiducial.

    A weak B hardly changes chi^2, so the paper's rule would leave its bands to chance. With B, the
    solves are therefore converged.
    """
    if survey.grid.spin:
        survey = replace(survey, optimiser=None)
    return survey.estimate(data, survey.scramble(rng), rng)


def _analyse(survey: Survey, truth: Array, data: Array, rng: np.random.Generator) -> Record:
    fit, result = survey.filter().fit(data), _estimate(survey, data, rng)
    bands = survey.record(survey.settings.bias, result.amplitude, survey.optimal_errors(rng))
    return (
        survey.describe(truth, data, fit) | bands | {"fisher": result.fisher, "level": result.level}
    )


def _convergences(survey: Survey, shear: Array) -> Array:
    scalar = survey.grid.with_spin(0)
    return np.stack([scalar.to_field(each) for each in survey.grid.to_modes(shear)])


def _kaiser_squires(survey: Survey, data: Array) -> Array:
    return kaiser_squires(data, survey.grid.with_spin(2)).kappa_e


def _direct_error(survey: Survey, data: Array, truth: Array) -> Measures:
    """That of Kaiser-Squires where observed, with the Gaussian smoothing that makes it least."""
    grid, direct = survey.grid, _kaiser_squires(survey, data)
    smoothed = (grid.smooth(direct, sigma=width * grid.pixel[0]) for width in _SMOOTHINGS)
    return {"direct": min(rms((each - truth)[survey.mask]) for each in smoothed)}
