"""Estimators of the spectrum of a noisy map. Amplitudes are relative to the given spectrum."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field

from refield.methods.fit import Estimate, Fit
from refield.methods.options import (
    BurnIn,
    ChainLength,
    Chains,
    CheckpointFile,
    chain_length,
    checked_checkpoint,
)
from refield.support.errors import InputError, warn
from refield.support.options import Flag

if TYPE_CHECKING:
    from numpy.random import Generator

    from refield.estimators.bandpowers.gibbs import SpectrumChain
    from refield.estimators.bandpowers.result import BandPowers
    from refield.observations.maps import SkyMap
    from refield.solvers.linear import LinearSolver
    from refield.spaces.bands import Bands

_DEFAULT_BANDS = 10
# In fundamentals or multipoles, for a complete map. Narrower bands are hard to tell apart.
_NARROWEST_DEFAULT = 2
_MOST_LINES = 24
_QUANTILES = {"amplitude_16": 0.16, "amplitude_50": 0.5, "amplitude_84": 0.84, "amplitude_95": 0.95}

Bins = Annotated[
    Any,
    Flag(
        "Edges in l or k; a band excludes its upper one. One number is a count of equal bands, up "
        "to the Nyquist frequency or l = 2 nside. By default, or with auto, up to 10 of those.",
        "2,10,20",
    ),
]
BandCount = Annotated[
    int | None, Field(ge=1), Flag("In place of bins: this many bands, which hold every mode.", "N")
]
Spacing = Annotated[Literal["linear", "logarithmic"], Flag("That of those bands.")]


def quadratic(
    seen: SkyMap,
    *,
    method: Annotated[
        Literal["probing", "simulations", "exact", "pseudo"],
        Flag("How bias and Fisher matrix are found.", flag=""),
    ] = "probing",
    bins: Bins = None,
    bands: BandCount = None,
    spacing: Spacing = "linear",
    draws: Annotated[
        int | None,
        Field(ge=1),
        Flag("Probes (12), simulations (1) or mocks for pseudo (400).", "K", "", ("samples",)),
    ] = None,
    iterate: Annotated[
        bool, Flag("Keep the spectrum as the fiducial, whatever the data say.", lenient=True)
    ] = True,
    solver: LinearSolver | None = None,
    rng: Generator,
) -> Fit:
    """The optimal quadratic estimator, or a pseudo-spectrum."""
    import numpy as np

    from refield.estimators.bandpowers.estimate import band_powers
    from refield.estimators.bandpowers.workspace import METHODS, SETTLED

    if draws and method == "exact":
        warn("--samples was ignored: the method exact draws none.")
    if solver and method == "pseudo":
        warn("The solver's options were ignored: the method pseudo solves nothing.")
    count = "probes" if method == "probing" else "realisations"
    fit = band_powers(
        seen.data,
        seen.space,
        seen.spectrum,
        choose_bands(seen, bins, bands, spacing),
        method=METHODS[method](**{count: draws} if draws and method != "exact" else {}),
        iterate=iterate,
        solver=solver,
        rng=rng,
        **seen.model,
    )
    if fit.drift > 4 * SETTLED:
        warn(
            "The errors are those that --spectrum would have; the data suggest some that differ by "
            f"{fit.drift:.0%}. Leave out --no-iterate to have those."
        )
    columns = {"monte_carlo_share": fit.monte_carlo_share}
    report = _report(fit, seen, columns | ({"leakage": fit.leakage} if seen.space.spin else {}))
    spectra, windows = _spectra(seen), fit.windows.reshape(fit.amplitude.size, -1)
    report["tables"]["WINDOWS"] = {
        "spectrum": np.repeat(spectra, fit.window_k.size),
        _abscissa(seen): np.tile(fit.window_k, len(spectra)),
        **dict(zip(report["tables"]["COVARIANCE"], windows, strict=True)),
    }
    report["notes"].append(
        f"Passes: {fit.passes}, with {fit.solves} solves; Monte Carlo noise makes up to "
        f"{fit.monte_carlo_share.max():.1%} of a variance"
    )
    at = fit.bands, seen.spectrum
    power = Estimate(fit.amplitude, fit.amplitude_error, "band_amplitude", fit.convergence, at=at)
    header = {"METHOD": method, "PASSES": fit.passes}
    return Fit([power], header=header, goodness=fit.goodness, result=fit, **report)


def gibbs(
    seen: SkyMap,
    *,
    bins: Bins = None,
    bands: BandCount = None,
    spacing: Spacing = "linear",
    prior: Annotated[Literal["flat", "jeffreys"], Flag("That of each amplitude.")] = "flat",
    samples: ChainLength = None,
    draws: Annotated[
        int | None, Field(ge=1), Flag("The sweeps of all chains; else 500 each.", "K", "samples")
    ] = None,
    burn_in: BurnIn = 50,
    chains: Chains = 2,
    checkpoint: CheckpointFile = None,
    solver: LinearSolver | None = None,
    rng: Generator,
) -> Fit:
    """Samples of the field and its spectrum. Power outside the bands is sampled too."""
    import numpy as np

    from refield.estimators.bandpowers.gibbs import sample_spectrum

    samples = chain_length(samples, draws, chains, 500)
    chain = sample_spectrum(
        seen.data,
        seen.space,
        seen.spectrum,
        choose_bands(seen, bins, bands, spacing),
        prior=prior,
        guards=True,
        b_modes=True,
        samples=samples,
        burn_in=burn_in,
        chains=chains,
        checkpoint=checked_checkpoint(checkpoint),
        solver=solver,
        rng=rng,
        **seen.model,
    )
    columns = {name: chain.quantile(share) for name, share in _QUANTILES.items()}
    columns |= {"r_hat": chain.r_hat, "effective_samples": chain.effective_samples}
    report = _report(chain, seen, columns)
    sweeps = chain.amplitudes.reshape(chains * samples, -1).T
    report["tables"]["CHAIN"] = {
        "chain": np.repeat(np.arange(chains), samples),
        **dict(zip(report["tables"]["COVARIANCE"], sweeps, strict=True)),
    }
    sampled = chain.reference > 0
    r_hat, effective = chain.r_hat[sampled].max(), chain.effective_samples[sampled].min()
    report["notes"].append(
        f"Samples: {chains} x {samples}, worth {effective:.0f} or more; R-hat up to {r_hat:.2f}"
    )
    header = {"PRIOR": prior, "NSAMPLES": chains * samples, "ESSMIN": effective, "RHATMAX": r_hat}

    mixed, at = chain.mixed, (chain.bands, seen.spectrum)
    estimates = [
        Estimate(chain.amplitude, chain.amplitude_error, "band_amplitude", None, mixed, at)
    ]
    # The chain's field is neither a convergence, nor the averages of HEALPix pixels.
    if seen.quantity == "field" and not seen.pixel_window:
        estimates.append(Estimate(chain.mean, chain.std, mixed=mixed))
    goodness = f"chi2 of a sample = {chain.reduced_chi2:.3g} a pixel"
    return Fit(estimates, header=header, goodness=goodness, result=chain, **report)


def choose_bands(seen: SkyMap, bins: Any, bands: int | None, spacing: str) -> Bands:
    """The bands of those three options. In Python, `bins` may be a list or a `Bands`."""
    import numpy as np

    from refield.spaces.bands import Bands
    from refield.spaces.grid import Grid
    from refield.spaces.sphere import Sphere

    space = seen.resolved[0]
    if bands and str(bins) not in ("None", "auto"):
        raise InputError("Give --bins or --bands, but not both.")
    if bands:
        return getattr(Bands, spacing)(space, bands)
    if spacing != "linear":
        raise InputError("--spacing is that of --bands. Give their number.")
    if isinstance(bins, Bands):
        return bins
    parts = bins.split(",") if isinstance(bins, str) else np.ravel(bins).tolist()
    try:
        numbers = [] if parts in ([None], ["auto"]) else [float(part) for part in parts]
    except (TypeError, ValueError):
        numbers = [np.nan]
    is_count = len(numbers) == 1 and numbers[0].is_integer() and 1 <= numbers[0] <= 10_000
    if len(numbers) > 1 and np.isfinite(numbers).all() and np.all(np.diff([-1e-300, *numbers]) > 0):
        return Bands(numbers)
    if numbers and not is_count:
        raise InputError(f"--bins {bins}: give rising edges, as in 2,10,20, or a count of bands.")

    if isinstance(space, Grid):
        step, low, high = 2 * np.pi / min(space.size), space.fundamental / 2, space.nyquist
    else:
        assert isinstance(space, Sphere)
        # Above 2 nside, aliased power matters.
        step, low, high = 1.0, 2.0, min(2 * space.nside, space.lmax) + 1.0
    fitting = (high - low) * np.sqrt(seen.mask.mean()) / (_NARROWEST_DEFAULT * step)
    count = int(numbers[0]) if numbers else int(np.clip(fitting, 1, _DEFAULT_BANDS))
    edges = np.linspace(low, high, count + 1)
    return Bands(np.unique(np.round(edges)) if isinstance(space, Sphere) else edges)


def b_in_units_of_e(seen: SkyMap) -> bool:
    """Whether B has no spectrum of its own."""
    from refield.spectra.shear import with_b_modes

    e, b = with_b_modes(seen.spectrum)
    given = isinstance(seen.spectrum, tuple) and seen.spectrum[1] is e
    return bool(seen.space.spin) and b is e and not given


def _report(fit: BandPowers | SpectrumChain, seen: SkyMap, more: dict[str, Any]) -> dict[str, Any]:
    """The ``tables``, ``units`` and ``notes`` that both methods have."""
    import numpy as np

    spectra, abscissa, count = _spectra(seen), _abscissa(seen), len(fit.bands)
    columns = {
        "spectrum": np.repeat(spectra, count),
        "low": np.tile(fit.bands.low, len(spectra)),
        "high": np.tile(fit.bands.high, len(spectra)),
        "amplitude": fit.amplitude,
        "amplitude_error": fit.amplitude_error,
        "power": fit.power,
        "power_error": fit.power_error,
        abscissa: fit.k,
    }
    columns = {name: values.ravel() for name, values in (columns | more).items()}
    dimensions = seen.table and seen.table.dimensions
    power = f"{seen.unit}^2" * bool(seen.unit) + f" (Mpc/h)^{dimensions}" * bool(dimensions)
    units = dict.fromkeys(("power", "power_error") if power else (), power.strip())
    units |= dict.fromkeys(("low", "high", abscissa) if dimensions else (), "h/Mpc")

    rows = list(zip(*list(columns.values())[:5], strict=True))
    notes = ["  {} {:9.4g} to {:<9.4g} {:9.4g} +- {:.2g}".format(*row) for row in rows]
    if len(rows) > _MOST_LINES:
        notes[_MOST_LINES:] = [f"  and {len(rows) - _MOST_LINES} more bands"]
    if b_in_units_of_e(seen):
        notes.append("The spectrum has no BB, so the amplitudes of BB are relative to EE.")
    names = [f"{name}_{n}" for name in spectra for n in range(count)]
    tables = {"TABLE": columns, "COVARIANCE": dict(zip(names, fit.covariance, strict=True))}
    return {"tables": tables, "units": units, "notes": notes}


def _spectra(seen: SkyMap) -> list[str]:
    return ["EE", "BB"] if seen.space.spin else ["TT"]


def _abscissa(seen: SkyMap) -> str:
    return "ell" if seen.angular else "k"
