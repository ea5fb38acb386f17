"""Forecasts of the errors of parameters, and their fit to band powers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from refield.estimators.bandpowers.result import BandPowers
from refield.estimators.parameters.fit import Constraints, fit_model
from refield.estimators.parameters.models import Model, OwnModel
from refield.methods.fit import Fit
from refield.methods.registry import run
from refield.methods.theories import Wanted
from refield.observations.sky import Sky
from refield.spaces.arguments import Argument, checked, wavenumber
from refield.spaces.bands import Bands
from refield.spectra.cosmology import Cosmology
from refield.support.errors import InputError, suggest


def forecast(
    observation: Sky,
    bands: Bands | Sequence[float] | int | None,
    parameters: str | Sequence[str],
    *,
    theory: str | None = None,
    redshift: float | Sequence[float] | None = None,
    cosmology: Cosmology | Mapping[str, float] | None = None,
    pivot: float | None = None,
    method: str = "auto",
    rng: np.random.Generator | None = None,
) -> Constraints:
    """Forecast the errors of parameters from a survey's mask, noise and beam, without its data.

    They come from the Fisher matrix of the band powers, with the power outside the bands
    marginalised. They are those that `fit_parameters` would find.

    Parameters
    ----------
    observation : SkyMap, SkyFields or Shear
        The survey, with its spectra. Of its data, only the missing pixels matter.
    bands : Bands, sequence of float or int
        The bands of k or l, their edges, or their number.
    parameters : str or sequence of str
        ``amplitude``, a factor on the spectrum; ``tilt``, the index of a factor (k / pivot)^tilt;
        and any field of `refield.spectra.Cosmology`, whose own amplitude is ``A_s`` here.
    theory, redshift, cosmology, pivot
        As for `fit_parameters`. The forecast is made at that cosmology.
    method : str
        The estimator of the band powers, as for `band_powers`.
    rng : numpy.random.Generator
        The source of the probes of large maps. Without it, they are the same in every call.

    Returns
    -------
    Constraints
        The `errors` by name, the `covariance`, and the `values` at which they hold.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> sky = rf.observations.SkyMap(
    ...     np.zeros(768), rf.Sphere(8, lmax=9), lambda ell: 1 / (1 + ell) ** 2,
    ...     noise=1e-3, pixel_window=False,
    ... )
    >>> error = rf.forecast(sky, [2, 6, 10], "amplitude").errors["amplitude"]
    >>> round(error, 2), round((2 / 96) ** 0.5, 2)
    (0.14, 0.14)
    """
    if not isinstance(observation, Sky):
        kind = type(observation).__name__
        raise InputError(f"A forecast needs a SkyMap, SkyFields or Shear first, not a {kind}.")
    pivot = wavenumber(Argument(pivot, "forecast: `pivot`", None, None))
    options: dict[str, Any] = {"theory": theory, "redshift": redshift, "cosmology": cosmology}
    options |= {"bins": bands, "parameters": parameters, "pivot": pivot, "method": method}
    return run("forecast", observation, rng=rng or np.random.default_rng(0), **options).result


@checked(pivot=wavenumber)
def fit_parameters(
    band_powers: BandPowers | Fit,
    model: str | Sequence[str] | Callable[..., Any],
    start: Mapping[str, float] | Sequence[float] | None = None,
    *,
    theory: str | None = None,
    redshift: float | Sequence[float] | None = None,
    cosmology: Cosmology | Mapping[str, float] | None = None,
    pivot: float | None = None,
    steps: Mapping[str, float] | None = None,
) -> Constraints:
    """Fit the parameters of a model to band powers, through their windows and covariance.

    The covariance follows the model's signal plus noise. The fit so finds the peak of the skewed
    likelihood of bands with few modes, and does not rest on the fiducial spectrum.

    Parameters
    ----------
    band_powers : BandPowers or Fit
        From `band_powers`, `joint_band_powers`, a workspace, or `refield.methods.run`.
    model : str, sequence of str or function
        The names of parameters, as for `forecast`. Or your own ``model(k, **parameters)``, which
        returns the power at k or l; a pair for E and B; or a dictionary of spectra by name, such
        as ``"TE"``. Without an argument k, it returns functions of k. Spectra that it leaves out
        are not fitted.
    start : dict or sequence of float
        The first value of each parameter. Named parameters need none.
    theory : str
        What cosmological parameters are those of: ``cmb``, ``convergence``, ``matter`` or
        ``linear-matter``. A spectrum from `refield.spectra` knows that itself, and its redshift
        and cosmology too. Otherwise it is guessed, and the guess is compared with the spectrum.
    redshift : float or sequence of float
        That of the matter, or of the sources of each field that has no n(z).
    cosmology : Cosmology or dict
        The values of the parameters that are not fitted; by default Planck 2018's.
    pivot : float
        The k or l at which ``tilt`` has no effect; by default the geometric mean of the modes.
    steps : dict
        For your own model, the changes over which derivatives are taken. By default they are 1%
        of each value, or 0.01 for a parameter that starts at 0.

    Returns
    -------
    Constraints
        The `values`, `errors` and 68% `intervals` by name, the `covariance`, and `chi2`.

    Raises
    ------
    InputError
        If a parameter has no effect, or several are degenerate.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((32, 32), size=100.0)
    >>> def model(k, level, index):
    ...     return level * (1 + (k / 0.2) ** 2) ** (index / 2)
    >>> data = rf.mocks.gaussian_field(grid, lambda k: model(k, 100, -3), rng=rng)
    >>> data += rng.normal(0, 0.1, grid.shape)
    >>> bands, fiducial = rf.Bands([0.1, 0.3, 0.6, 1.0]), lambda k: model(k, 50, -2.5)
    >>> result = rf.band_powers(data, grid, fiducial, bands, noise=0.1, rng=rng)
    >>> fit = rf.fit_parameters(result, model, {"level": 50, "index": -2.5})
    >>> abs(fit["index"] + 3) < 3 * fit.errors["index"]
    True
    """
    result, sky = _band_powers_of(band_powers)
    wanted = Wanted((), theory, redshift, cosmology, pivot)
    own: Model
    if callable(model):
        if any(each is not None for each in (theory, redshift, cosmology, pivot)):
            raise InputError("A model of your own takes no theory, redshift, cosmology or pivot.")
        return fit_model(
            result, OwnModel(result, model, start, steps or {}, sky.signs if sky else {})
        )
    if steps or not isinstance(model, str | list | tuple):
        raise InputError(
            "The model is a function, which may have steps, or names such as 'amplitude,tilt'."
        )
    assert result.basis is not None and result.space is not None
    parametrised = replace(wanted, parameters=model).on(
        result.basis.spectra, result.space, result.bands, sky
    )
    own = parametrised.model(result)
    if start is not None and not isinstance(start, Mapping):
        if np.size(start) != len(own.start):
            raise InputError(f"start needs one value for each of {', '.join(own.start)}.")
        start = dict(zip(own.start, np.ravel(start).tolist(), strict=True))
    for name, value in (start or {}).items():
        if name not in own.start:
            raise InputError(f"start has '{name}', which is not fitted. {suggest(name, own.start)}")
        own.start[name] = float(value)
    return fit_model(result, own)


def _band_powers_of(given: Any) -> tuple[BandPowers, Sky | None]:
    """The band powers with their windows, and the data behind them if those are known."""
    result, sky = (given.result, given.observation) if isinstance(given, Fit) else (given, None)
    if sky is not None and hasattr(result, "amplitudes"):
        # A chain has no windows. The quadratic estimator gives them, for the same likelihood.
        result = run("band-powers", sky, bins=result.bands, seed=0).result
    if not isinstance(result, BandPowers) or result.basis is None:
        raise InputError(
            "A fit needs band powers with their windows, from band_powers, joint_band_powers or "
            f"methods.run, and not a {type(result).__name__}. For files, run refield bandpowers "
            "with --parameters."
        )
    return result, sky
