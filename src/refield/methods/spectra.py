"""Estimators of the spectrum of a noisy map. Amplitudes are relative to the given spectrum."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field

from refield.methods.fit import Estimate, Fit
from refield.methods.options import (
    BurnIn,
    ChainLength,
    Chains,
    CheckpointFile,
    LinearSolver,
    bands_of,
    chain_length,
    checked_checkpoint,
)
from refield.support.errors import InputError, warn
from refield.support.options import Flag

if TYPE_CHECKING:
    from numpy.random import Generator

    from refield.estimators.bandpowers.result import BandPowers
    from refield.observations.fields import SkyFields
    from refield.observations.maps import SkyMap
    from refield.spaces.bands import Bands
    from refield.spaces.space import Space

# Up to this lmax, a CAR map is measured on the sphere even if it is as good as flat.
_CHEAP_LMAX = 128
# So it is up to the second, if it has so few values that dense matrices among them are quick.
_FEW_VALUES, _CHEAP_LMAX_FOR_FEW = 2000, 800


Bins = Annotated[
    Any,
    Flag(
        "The edges of the bands in l or k; a band excludes its upper edge. A single number asks "
        "for that many equal bands, up to the Nyquist frequency or l = 2 nside. By default, or "
        "with auto, there are up to 10 such bands.",
        "2,10,20",
    ),
]
BandCount = Annotated[
    int | None,
    Field(ge=1),
    Flag("In place of bins: this many bands, which together hold every mode.", "N"),
]
Spacing = Annotated[
    Literal["linear", "logarithmic"],
    Flag("The spacing of the edges, when bands gives their number."),
]


def quadratic(
    observation: SkyMap | SkyFields,
    *,
    method: Annotated[
        Literal["auto", "probing", "fixed-filter", "simulations", "exact", "pseudo"],
        Flag("How QML finds its noise bias and Fisher matrix; or pseudo, for MASTER.", flag=""),
    ] = "auto",
    bins: Bins = None,
    bands: BandCount = None,
    spacing: Spacing = "linear",
    draws: Annotated[
        int | None,
        Field(ge=1),
        Flag(
            "The number of probes (12 by default), of simulations (1), or of the mocks that "
            "give the errors of pseudo.",
            "K",
            flag="",
            aliases=("samples",),
        ),
    ] = None,
    apodisation: Annotated[
        float | None,
        Field(ge=0),
        Flag(
            "The width over which pseudo tapers the mask. By default the spectrum sets it.",
            "PIXELS",
        ),
    ] = None,
    iterate: Annotated[
        bool,
        Flag("Keep the given spectrum as the fiducial one, whatever the data say.", lenient=True),
    ] = True,
    solver: LinearSolver | None = None,
    rng: Generator,
) -> Fit:
    """The optimal quadratic estimator (QML), or with pseudo the pseudo-spectrum (MASTER)."""
    from refield.estimators.bandpowers.estimate import measure
    from refield.estimators.bandpowers.exact import MOST_ELEMENTS
    from refield.estimators.bandpowers.workspace import METHODS, SETTLED, Workspace
    from refield.methods.band_tables import BandReport

    if draws and method == "exact":
        warn("--samples was ignored: the method exact draws none.")
    if solver and method in ("pseudo", "fixed-filter"):
        warn(f"The solver's options were ignored: the method {method} solves nothing.")
    if apodisation is not None and method != "pseudo":
        warn("--apodisation was ignored: only the method pseudo needs one.")
    # The modes of a CAR map may reach twice the default lmax, but rarely more than 1.3 times.
    values = observation.mask.sum() * (observation.data.size / observation.mask.size) ** 2
    room = MOST_ELEMENTS / values / 1.7 if method == "exact" else math.inf
    cheap_lmax = _CHEAP_LMAX
    few = observation.mask.sum() * observation.data.size / observation.mask.size <= _FEW_VALUES
    if few and method in ("auto", "exact"):
        room, cheap_lmax = math.inf, _CHEAP_LMAX_FOR_FEW
    space = observation.best_space(cheap_lmax=cheap_lmax, most_modes=room)
    own: dict[str, Any] = {"apodisation": apodisation} if method == "pseudo" else {}
    if draws and method != "exact":
        own["realisations" if method in ("simulations", "pseudo") else "probes"] = draws
    workspace = Workspace(
        observation.channels,
        space,
        observation.spectra,
        choose_bands(observation, bins, bands, spacing, space),
        named=observation.names_fields,
        cross=observation.cross,
        follows_data=iterate,
        crossed=observation.crossed,
        periodic=observation.periodic,
        pixel_window=bool(observation.pixel_window),
        method=METHODS[method](**own),
        solver=solver,
        rng=rng,
    )
    data = [each.data for each in (*observation.channels, *observation.cross)]
    fit = measure(workspace, data, iterate=iterate)
    if fit.drift > 4 * SETTLED:
        warn(
            "The errors are those that --spectrum would have; the data suggest some that differ by "
            f"{fit.drift:.0%}. Leave out --no-iterate to have those."
        )
    report = BandReport(fit, observation)
    columns = {"monte_carlo_share": fit.monte_carlo_share}
    if any(report.spins.values()):
        columns["leakage"] = fit.leakage
    if method != "pseudo":
        columns["excess_error"] = fit.excess_error
    parts = report.parts(columns)
    parts["tables"]["WINDOWS"] = report.windows()
    parts["notes"].append(
        f"Passes: {fit.passes}, with {fit.solves} solves; Monte Carlo noise makes up to "
        f"{fit.monte_carlo_share.max():.1%} of a variance"
    )
    if fit.noise_factors is not None:
        levels = ", ".join(f"{each:.3g}" for each in fit.noise_factors**0.5)
        parts["notes"].append(
            f"The noise of each map, fitted from the splits, over the first guess: {levels}"
        )
    header: dict[str, Any] = {"METHOD": fit.method, "PASSES": fit.passes}
    if method != "pseudo":
        header["EXCESS"] = float(fit.excess_error.max())
        parts["notes"].append(_method_note(fit, chosen=method == "auto"))
    return Fit(report.estimates(), header=header, goodness=fit.goodness, result=fit, **parts)


def _method_note(fit: BandPowers, *, chosen: bool) -> str:
    """Which method it was, and how far its errors are from the optimal ones."""
    import numpy as np

    from refield.estimators.bandpowers.automatic import NEARLY_OPTIMAL

    name, excess = (
        f"Method: {fit.method}{', chosen by default' if chosen else ''}",
        fit.excess_error,
    )
    if not excess.any():
        return f"{name}; its errors are the optimal ones"
    note = (
        f"{name}; its errors are about {np.median(excess):.1%} above the optimal ones, and "
        f"{excess.max():.1%} in the worst band"
    )
    if np.max(fit.filter_excess) > NEARLY_OPTIMAL:
        note += ". --method probing is optimal, and slower"
    return note


def gibbs(
    observation: SkyMap,
    *,
    bins: Bins = None,
    bands: BandCount = None,
    spacing: Spacing = "linear",
    prior: Annotated[
        Literal["flat", "jeffreys"], Flag("The prior of each band's amplitude.")
    ] = "flat",
    samples: ChainLength = None,
    draws: Annotated[
        int | None,
        Field(ge=1),
        Flag(
            "The number of samples in all chains together; by default 500 in each.", "K", "samples"
        ),
    ] = None,
    burn_in: BurnIn = 50,
    chains: Chains = 2,
    checkpoint: CheckpointFile = None,
    solver: LinearSolver | None = None,
    rng: Generator,
) -> Fit:
    """Gibbs samples of the field and its spectrum. The power outside the bands is sampled too."""
    import numpy as np

    from refield.estimators.bandpowers.gibbs import sample_spectrum
    from refield.methods.band_tables import BandReport

    observation.require_white_noise()
    model = {
        key: x for key, x in observation.model.items() if key not in ("noise_spectrum", "templates")
    }
    samples = chain_length(samples, draws, chains, 500)
    chain = sample_spectrum(
        observation.data,
        observation.flat_space(),
        observation.spectrum,
        choose_bands(observation, bins, bands, spacing),
        prior=prior,
        guards=True,
        b_modes=True,
        samples=samples,
        burn_in=burn_in,
        chains=chains,
        checkpoint=checked_checkpoint(checkpoint),
        solver=solver,
        rng=rng,
        **model,
    )
    columns = chain.summary_columns()
    columns |= {"amplitude_mode": chain.mode, "power_mode": chain.mode * chain.reference}
    report = BandReport(chain, observation).parts(columns)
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

    mixed, at = chain.mixed, (chain.bands, observation.spectrum)
    estimates = [
        Estimate(chain.amplitude, chain.amplitude_error, "band_amplitude", None, mixed, at),
        Estimate(chain.mode, chain.amplitude_error, "band_mode", None, mixed, at),
    ]
    # The chain's field is neither a convergence, nor the averages of HEALPix pixels.
    if observation.quantity == "field" and not observation.pixel_window:
        estimates.append(Estimate(chain.mean, chain.std, mixed=mixed))
    goodness = f"chi2 of a sample = {chain.reduced_chi2:.3g} a pixel"
    return Fit(estimates, header=header, goodness=goodness, result=chain, **report)


def choose_bands(
    observation: SkyMap | SkyFields,
    bins: Any,
    bands: int | None,
    spacing: str,
    modes: Space | None = None,
) -> Bands:
    """The bands that the three options ask for. In Python, `bins` may be a list or a `Bands`."""
    from refield.spaces.bands import Bands

    space = observation.resolved
    if bands and str(bins) not in ("None", "auto"):
        raise InputError("Give --bins or --bands, but not both.")
    if bands:
        return getattr(Bands, spacing)(modes if modes and observation.curvature else space, bands)
    if spacing != "linear":
        raise InputError("--spacing is that of --bands. Give their number.")
    return bands_of(bins, space, observation.mask.mean())
