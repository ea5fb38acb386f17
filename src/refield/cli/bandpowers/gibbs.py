"""``refield bandpowers --method gibbs``."""

from pathlib import Path
from typing import Any

import numpy as np

from refield.cli.bandpowers import report
from refield.cli.bandpowers.methods import Request
from refield.cli.shared.chain_options import ChainOptions
from refield.estimators.bandpowers.gibbs import sample_spectrum

_QUANTILES = {"amplitude_16": 0.16, "amplitude_50": 0.5, "amplitude_84": 0.84, "amplitude_95": 0.95}


def sample_and_write(
    request: Request, options: ChainOptions, prior: Any, paths: tuple[Path, Path, Path]
) -> None:
    """Run the chains, and write the table of bands, their covariance and the samples."""
    seen, run = request.seen, request.run
    spectra = seen.table.spectra
    if seen.space.spin and not (seen.table.b_spectrum and seen.table.b_spectrum.power.any()):
        spectra = (seen.table.spectrum,) * 2
    chain = sample_spectrum(
        seen.data,
        seen.space,
        spectra,
        request.bands,
        noise=seen.noise,
        mask=seen.mask,
        beam=request.beam,
        periodic=seen.periodic,
        prior=prior,
        guards=True,
        tolerance=request.tolerance,
        **options.keywords(request.samples, run),
    )
    chains, samples = chain.amplitudes.shape[:2]
    r_hat, effective = np.nanmax(chain.r_hat), np.nanmin(chain.effective_samples)
    report.list_bands(chain, seen, run)
    run.say(
        f"Samples: {chains} x {samples}, worth {effective:.0f} or more; R-hat up to {r_hat:.2f}"
    )

    columns, units = report.band_columns(chain, seen)
    columns |= {name: chain.quantile(share).ravel() for name, share in _QUANTILES.items()}
    columns |= {"r_hat": chain.r_hat.ravel(), "effective_samples": chain.effective_samples.ravel()}
    header = {"METHOD": "gibbs", "PRIOR": prior, "NSAMPLES": chains * samples}
    header |= {"ESSMIN": effective, "RHATMAX": r_hat}
    goodness = f"chi2 of a sample = {chain.reduced_chi2:.3g} a pixel"
    run.write_table(paths[0], columns, units=units, header=seen.header | header, goodness=goodness)
    covariance = report.covariance_columns(chain)
    run.write_table(paths[1], covariance)
    draws = dict(zip(covariance, chain.amplitudes.reshape(chains * samples, -1).T, strict=True))
    run.write_table(paths[2], {"chain": np.repeat(np.arange(chains), samples), **draws})
    run.plot(lambda: report.picture(chain, seen))
