"""The paper's claims."""

import numpy as np

from refield.io.records import Record
from refield.papers.zaroubi2002.measures import in_plane, in_sphere, slope, well_measured
from refield.papers.zaroubi2002.settings import ErrorLimits
from refield.validation.claims import Claim
from refield.validation.metrics import correlation


def series_claims(*, series: Record) -> list[Claim]:
    signal = series["signal"]
    umv, wiener = (
        series[key].mean(axis=0) @ signal / (signal @ signal) for key in ("umv", "wiener")
    )
    power = series["wiener_power"]
    return [
        Claim(
            item="Fig. 1",
            claim="The Wiener reconstruction has less variance than the signal",
            paper_value="smaller",
            measured=f"{power:.2f} of the signal's; UMV has {series['umv_power']:.2f}",
            rule="its variance, expected over signals and noise, is under 0.9 of the signal's",
            holds=bool(power < 0.9),
        ),
        Claim(
            item="Fig. 3",
            claim="Averaged over noise, UMV returns the signal and the Wiener filter suppresses it",
            paper_value="negligible bias for UMV alone",
            measured=f"slope {umv:.2f} for UMV, {wiener:.2f} for Wiener",
            rule="against the signal, the mean UMV has a slope of 0.9 to 1.1, and Wiener under 0.9",
            holds=bool(abs(umv - 1) < 0.1 and wiener < 0.9),
            note=f"Over all signals the slopes are {series['umv_slope']:.2f} and "
            f"{series['wiener_slope']:.2f}.",
        ),
    ]


def catalogue_claims(
    *, mock: Record, umv: Record, regularised: Record, wiener: Record, limits: ErrorLimits
) -> list[Claim]:
    truth = in_sphere(mock, mock["density"])
    good, limit = well_measured(mock, umv, limits.scatter)
    slopes = slope(truth[good], in_sphere(mock, umv["noisy"])[:, good])
    coverage = correlation(in_sphere(mock, umv["noise_free"]), truth)
    whole, tamed, suppressed = (
        slope(truth, in_sphere(mock, fit["noisy"]).mean(axis=0))
        for fit in (umv, regularised, wiener)
    )
    ratio, best = (in_plane(mock, np.abs(mock["density"]) / fit["error"]) for fit in (umv, wiener))
    raised = (
        f"Under 5% of the sphere has an error below {limits.scatter:g}, so the limit was raised."
    )
    return [
        Claim(
            item="Sec. 2",
            claim="UMV keeps the measured values at the data points",
            paper_value="exactly",
            measured=f"rms misfit {umv['misfit']:.0e} errors; Wiener {wiener['misfit']:.2f}",
            rule="the radial velocities at the objects are returned to 1e-6 of their errors",
            holds=umv["misfit"] < 1e-6,
            note=f"Only without regularisation: with {regularised['regularisation']} the misfit is "
            f"{regularised['misfit']:.2f}.",
        ),
        Claim(
            item="Fig. 4",
            claim="Without noise, the catalogue's coverage suffices to recover the density",
            paper_value="very good agreement",
            measured=f"r = {coverage:.3f}",
            rule="the correlation with the target exceeds 0.9 in the whole sphere",
            holds=coverage > 0.9,
        ),
        Claim(
            item="Fig. 4",
            claim="The signal-to-noise ratio exceeds a few in most of the plane",
            paper_value="a few, and up to 15",
            measured=f"median {np.nanmedian(ratio):.1f}, up to {np.nanmax(ratio):.1f}",
            rule="the median of |target| / rms error is above 2",
            holds=bool(np.nanmedian(ratio) > 2),
            note=f"The target's rms is {truth.std():.2f} and the median error "
            f"{np.median(in_sphere(mock, umv['error'])):.2f}. The Wiener filter, with the "
            f"least error, has a median ratio of {np.nanmedian(best):.1f}. SEcat's positions "
            "and the paper's spectrum are not known to us.",
        ),
        Claim(
            item="Fig. 5",
            claim="The Wiener density is suppressed, compared with UMV's",
            paper_value="suppressed throughout",
            measured=f"slope {suppressed:.2f} for Wiener, {whole:.2f} for UMV",
            rule="over the sphere, the mean Wiener map has under 0.8 of the mean UMV's slope",
            holds=bool(suppressed < 0.8 * whole),
            note=f"UMV with {regularised['regularisation']} has {tamed:.2f}.",
        ),
        Claim(
            item="Fig. 6",
            claim="Where the error is small, the noisy UMV density has a slope near 1",
            paper_value="slightly below 1",
            measured=f"{slopes.mean():.2f}, scattering by {slopes.std(ddof=1):.2f} between "
            f"catalogues, where the error is below {limit:.2g}",
            rule="at the paper's limit on the error, the mean slope is between 0.9 and 1.1",
            holds=None if limit > limits.scatter else bool(abs(slopes.mean() - 1) < 0.1),
            note=raised if limit > limits.scatter else "",
        ),
    ]
