"""Estimators of the spectrum of a noisy map. Amplitudes are relative to the given spectrum."""

from __future__ import annotations

import math
from dataclasses import replace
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
from refield.support.errors import InputError, suggest, warn
from refield.support.options import Flag

if TYPE_CHECKING:
    from numpy.random import Generator

    from refield.estimators.bandpowers.result import BandPowers
    from refield.estimators.bandpowers.workspace import Workspace
    from refield.estimators.parameters.fit import Constraints
    from refield.methods.theories import Parametrised, Wanted
    from refield.observations.fields import SkyFields
    from refield.observations.maps import SkyMap
    from refield.spaces.bands import Bands
    from refield.spaces.space import Space

# Up to this lmax, a CAR map is measured on the sphere even if it is as good as flat.
_CHEAP_LMAX = 128
# A map of so few values stays on the sphere up to this higher lmax: its dense matrices are quick.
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
Draws = Annotated[
    int | None,
    Field(ge=1),
    Flag(
        "The number of probes (12 by default), of simulations (1), or of the mocks that "
        "give the errors of pseudo.",
        "K",
        flag="",
        aliases=("samples",),
    ),
]
Parameters = Annotated[
    Any,
    Flag(
        "The parameters of the spectrum: amplitude (a factor on it), tilt, and those of the "
        "cosmology, such as r, sigma8, omega_matter, w and A_s.",
        "A,B",
    ),
]
TheoryName = Annotated[
    Literal["cmb", "convergence", "matter", "linear-matter"] | None,
    Flag(
        "What cosmological parameters are those of: cmb, convergence, matter or linear-matter. "
        "By default it is guessed, and compared with the spectrum.",
        "KIND",
    ),
]
Redshift = Annotated[
    Any, Flag("For the theory: that of the matter, or of each field's sources without --nz.", "Z")
]
FixedCosmology = Annotated[
    Any,
    Flag("Where the theory's cosmology is not Planck 2018's, as in h=0.7,w=-0.9.", "NAME=X,..."),
]
Pivot = Annotated[
    float | None,
    Field(gt=0),
    Flag("The l or k at which tilt has no effect; by default the modes' geometric mean.", "L"),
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
    draws: Draws = None,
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
    parameters: Parameters = None,
    theory: TheoryName = None,
    redshift: Redshift = None,
    cosmology: FixedCosmology = None,
    pivot: Pivot = None,
    covariance_mocks: Annotated[
        Any,
        Flag(
            "Take the covariance from mocks: lognormal, or your own noisy maps as 'mocks/*.fits'. "
            "Several maps may each have a pattern, with commas between them.",
            "MOCKS",
        ),
    ] = None,
    mock_count: Annotated[
        int | None,
        Field(ge=1),
        Flag("The number of those mocks; by default all of yours, or 400 or more.", "N"),
    ] = None,
    shift: Annotated[
        Any,
        Flag(
            "For lognormal mocks, how far below 0 each field can reach. By default it is 1 for "
            "galaxies, and else follows from the spectrum and the data's skewness.",
            "X",
        ),
    ] = None,
    solver: LinearSolver | None = None,
    rng: Generator,
) -> Fit:
    """The optimal quadratic estimator (QML), or with pseudo the pseudo-spectrum (MASTER)."""
    from refield.estimators.bandpowers.estimate import measure
    from refield.estimators.bandpowers.mock_covariance import require_enough
    from refield.estimators.bandpowers.workspace import SETTLED
    from refield.methods.band_tables import BandReport, mock_report
    from refield.methods.mock_maps import mocks_for
    from refield.methods.theories import Wanted

    if solver and method in ("pseudo", "fixed-filter"):
        warn(f"The solver's options were ignored: the method {method} solves nothing.")
    if apodisation is not None and method != "pseudo":
        warn("--apodisation was ignored: only the method pseudo needs one.")
    space = _modes_for(observation, method)
    edges = choose_bands(observation, bins, bands, spacing, space)
    wanted = Wanted(parameters, theory, redshift, cosmology, pivot)
    parametrised, mocks = _parametrised(wanted, observation, space, edges), None
    if covariance_mocks is not None:
        count = len(observation.spectra.names)
        size = len(edges) * (count * (count + 1) // 2 if observation.crossed else count)
        mocks = mocks_for(observation, covariance_mocks, mock_count, shift, size, rng)
        require_enough(mocks.count, size)
    elif mock_count or shift is not None:
        warn("--mock-count and --shift were ignored: there are no --covariance-mocks.")
    own = {"apodisation": apodisation} if method == "pseudo" else {}
    options = {"follows_data": iterate, "solver": solver, "rng": rng}
    workspace = observation.prepared(
        "workspace",
        lambda: _workspace(observation, space, edges, _method(method, draws, own), options),
    )
    data = [each.data for each in (*observation.channels, *observation.cross)]
    fit = measure(workspace, data, iterate=iterate, mocks=mocks)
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
    if mocks:
        note, cards = mock_report(fit, getattr(mocks, "shifts", {}))
        parts["notes"].append(note)
        header |= cards
    if fit.noise_factors is not None:
        parts["model"] = {"noise_factors": fit.noise_factors}
    done = Fit(report.estimates(), header=header, goodness=fit.goodness, result=fit, **parts)
    return _with_fitted(done, fit, parametrised) if parametrised else done


def forecast(
    observation: SkyMap | SkyFields,
    *,
    parameters: Parameters = "amplitude",
    theory: TheoryName = None,
    redshift: Redshift = None,
    cosmology: FixedCosmology = None,
    pivot: Pivot = None,
    # As a Literal, its values would become names of this method, and they are taken.
    method: Annotated[str, Flag("The estimator of band powers that it is for.", flag="")] = "auto",
    bins: Bins = None,
    bands: BandCount = None,
    spacing: Spacing = "linear",
    draws: Draws = None,
    rng: Generator,
) -> Fit:
    """The Fisher errors of parameters, from the mask, noise and beam. It uses no data."""
    from refield.estimators.parameters.fit import fisher_errors
    from refield.methods.theories import Wanted

    space = _modes_for(observation, method)
    edges = choose_bands(observation, bins, bands, spacing, space)
    wanted = Wanted(parameters or (), theory, redshift, cosmology, pivot)
    parametrised = wanted.on(observation.spectra, space, edges, observation)
    workspace = _workspace(observation, space, edges, _method(method, draws, {}), {"rng": rng})
    expected = workspace.expected()
    errors = fisher_errors(expected, parametrised.model(expected))
    return _with_parameters(Fit([], result=errors), errors, parametrised)


def _modes_for(observation: SkyMap | SkyFields, method: str) -> Space:
    """The space on which this method measures the band powers."""
    from refield.estimators.bandpowers.exact import MOST_ELEMENTS

    # The modes of a CAR map may reach twice the default lmax, but rarely more than 1.3 times.
    values = observation.mask.sum() * (observation.data.size / observation.mask.size) ** 2
    room = MOST_ELEMENTS / values / 1.7 if method == "exact" else math.inf
    cheap_lmax = _CHEAP_LMAX
    few = observation.mask.sum() * observation.data.size / observation.mask.size <= _FEW_VALUES
    if few and method in ("auto", "exact"):
        room, cheap_lmax = math.inf, _CHEAP_LMAX_FOR_FEW
    return observation.best_space(cheap_lmax=cheap_lmax, most_modes=room)


def _method(name: str, draws: int | None, own: dict[str, Any]) -> Any:
    """One of the estimator's methods, with so many draws of whatever it draws."""
    from refield.estimators.bandpowers.workspace import METHODS

    if name not in METHODS:
        raise InputError(f"There is no method '{name}' of band powers. {suggest(name, METHODS)}")
    if draws and name == "exact":
        warn("--samples was ignored: the method exact draws none.")
    elif draws:
        own = own | {"realisations" if name in ("simulations", "pseudo") else "probes": draws}
    return METHODS[name](**own)


def _workspace(
    observation: SkyMap | SkyFields, space: Space, bands: Bands, method: Any, more: dict[str, Any]
) -> Workspace:
    from refield.estimators.bandpowers.workspace import Workspace

    return Workspace(
        observation.channels,
        space,
        observation.spectra,
        bands,
        named=observation.names_fields,
        cross=observation.cross,
        crossed=observation.crossed,
        periodic=observation.periodic,
        pixel_window=bool(observation.pixel_window),
        method=method,
        **more,
    )


def _parametrised(
    wanted: Wanted, observation: SkyMap | SkyFields, space: Space, bands: Bands
) -> Parametrised | None:
    """The model of the parameters to fit, if there are any."""
    if wanted.parameters is not None:
        return wanted.on(observation.spectra, space, bands, observation)
    for key in ("theory", "redshift", "cosmology", "pivot"):
        if getattr(wanted, key) is not None:
            warn(f"--{key} was ignored: there are no --parameters.")
    return None


def _with_fitted(fit: Fit, band_powers: BandPowers, parametrised: Parametrised) -> Fit:
    from refield.estimators.parameters.fit import fit_model

    found = fit_model(band_powers, parametrised.model(band_powers))
    return _with_parameters(fit, found, parametrised)


def _with_parameters(fit: Fit, found: Constraints, parametrised: Parametrised) -> Fit:
    """The result with the table, the estimates, the cards and the lines of these parameters."""
    import numpy as np

    header = parametrised.header | ({"PIVOT": found.pivot} if found.pivot else {})
    line = f"Parameters of {header['THEORY']}, from {', '.join(found.spectra)}"
    if found.pivot:
        line += f"; the pivot is {found.pivot:g}"
    if found.chi2 is not None:
        line += f"; chi2 = {found.chi2:.3g} for {found.dof} degrees of freedom"
        header |= {"PARCHI2": found.chi2, "PARDOF": found.dof}
    convergence = fit.estimates[0].convergence if fit.estimates else None
    estimates = [
        Estimate(np.array([found[name]]), error, name, convergence)
        for name, error in found.errors.items()
    ]
    return replace(
        fit,
        estimates=[*fit.estimates, *estimates],
        tables=fit.tables | {"PARAMETERS": found.table()},
        header=fit.header | header,
        notes=[*fit.notes, line, *(f"  {each}" for each in str(found).splitlines())],
    )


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
    parameters: Parameters = None,
    theory: TheoryName = None,
    redshift: Redshift = None,
    cosmology: FixedCosmology = None,
    pivot: Pivot = None,
    solver: LinearSolver | None = None,
    rng: Generator,
) -> Fit:
    """Gibbs samples of the field and its spectrum. The power outside the bands is sampled too."""
    import numpy as np

    from refield.estimators.bandpowers.gibbs import sample_spectrum
    from refield.methods.band_tables import BandReport
    from refield.methods.theories import Wanted

    model = observation.white_noise_model
    edges = choose_bands(observation, bins, bands, spacing)
    wanted = Wanted(parameters, theory, redshift, cosmology, pivot)
    parametrised = _parametrised(wanted, observation, observation.space, edges)
    samples = chain_length(samples, draws, chains, 500)
    chain = sample_spectrum(
        observation.data,
        observation.flat_space(),
        observation.spectrum,
        edges,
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
    done = Fit(estimates, header=header, goodness=goodness, result=chain, **report)
    if parametrised is None:
        return done
    # A chain has no windows. The quadratic estimator gives them, for the same likelihood.
    done.notes.append("The parameters are fitted to the quadratic estimate in the same bands.")
    return _with_fitted(done, quadratic(observation, bins=edges, rng=rng).result, parametrised)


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
