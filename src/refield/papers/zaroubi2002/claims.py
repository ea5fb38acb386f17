"""The paper's claims."""

from refield.papers.claims import Cause, Claim
from refield.papers.zaroubi2002 import catalogue, series
from refield.papers.zaroubi2002.measures import A_FEW, BIAS, GOOD, LEAST_SHARE, VERY_GOOD

SERIES = [
    Claim(
        item="Fig. 1",
        claim="The Wiener reconstruction of a time series is much smoother than the signal",
        paper_value="much smoother, with a smaller variance",
        rule="over many signals and noises, its mean square gradient is under half of the signal's",
        holds=lambda m: m["wiener_roughness"] < 0.5,
        measured="it has {wiener_roughness:.2f} of the signal's mean square gradient, and "
        "{wiener_power:.2f} of its variance",
        control=series.UMV_FOR_WIENER,
        exhibit="fig01",
        note="UMV has {umv_roughness:.1f} and {umv_power:.1f} times the signal's.",
        in_exhibit="this one series has {first_wiener_roughness:.2f} of the mean square gradient, "
        "and {first_wiener_power:.2f} of the variance",
    ),
    Claim(
        item="Fig. 2",
        claim="Adding a small fraction of the noise stabilises the UMV deconvolution",
        paper_value="the inversion is unstable without it",
        rule="the rms error is below that of the raw data with it, and above that without",
        holds=lambda m: m["umv_error"] < m["raw_error"] < m["plain_error"],
        measured="the rms error is {umv_error:.1f} times the signal's rms, against "
        "{plain_error:.0f} without it and {raw_error:.1f} for the raw data",
        control=series.ROUND_OFF,
        exhibit="fig02",
        note="The singular values drop after mode {knee:.0f}. That is no test, since we chose the "
        "signal's correlation to match the paper's 10.",
    ),
    Claim(
        item="Fig. 3",
        claim="UMV is unbiased: averaged over noise, it returns a blurred time series with a gap "
        "at its true amplitude",
        paper_value="a negligible bias in the mean of 500 reconstructions",
        rule=f"the mean estimate has a slope within {BIAS} of 1 against the signal",
        holds=lambda m: abs(m["umv_slope"] - 1) < BIAS,
        measured="the mean has a slope of {umv_slope:.2f} against the signal",
        control=series.WIENER_FOR_UMV,
        exhibit="fig03",
        headline=True,
    ),
    Claim(
        item="Fig. 3",
        claim="The Wiener filter is biased: averaged over noise, it suppresses the time series",
        paper_value="an evident bias",
        rule=f"the mean estimate has a slope of 0 to {1 - BIAS} against the signal",
        holds=lambda m: 0 < m["wiener_slope"] < 1 - BIAS,
        measured="the mean has a slope of {wiener_slope:.2f} against the signal",
        control=series.UMV_FOR_WIENER,
        exhibit="fig03",
        headline=True,
    ),
    Claim(
        item="Sec. 6",
        claim="UMV pays for its lack of bias with a larger error than the Wiener filter's",
        paper_value="the Wiener filter has the least variance",
        rule="over many signals and noises, the Wiener filter has the smaller rms error",
        holds=lambda m: m["wiener_error"] < m["umv_error"],
        measured="the rms error is {umv_error:.2f} of the signal's rms for UMV, and "
        "{wiener_error:.2f} for the Wiener filter",
        control=series.RAW_DATA,
        exhibit="regularisations",
    ),
    Claim(
        item="Sec. 2",
        claim="Given a noise model, the variance of the residual predicts UMV's errors",
        paper_value="derived, but not tested",
        rule="the predicted rms error is within 10% of that over many signals and noises",
        holds=lambda m: abs(m["formula_error"] / m["umv_error"] - 1) < 0.1,
        measured="it predicts an rms error of {formula_error:.2f}, and the mocks have "
        "{umv_error:.2f}",
        control=series.NOISE_IGNORED,
        exhibit="regularisations",
        kind="extension",
    ),
    Claim(
        item="Sec. 3.1",
        claim="Cutting the singular values at their knee stabilises the UMV deconvolution too",
        paper_value="outlined, but not tested",
        rule="the rms error is below that of the raw data with the cut, and above that without",
        holds=lambda m: m["truncated_error"] < m["raw_error"] < m["plain_error"],
        measured="the rms error is {truncated_error:.1f} times the signal's rms, and the slope "
        "{truncated_slope:.2f}",
        control=series.ROUND_OFF,
        exhibit="regularisations",
        kind="extension",
    ),
    Claim(
        item="Sec. 4",
        claim="A noisy constrained realisation fills a gap with the variance of signal plus noise",
        paper_value="outlined, but not tested",
        rule="for the series without its window, the variance in the gap is within 10% of that",
        holds=lambda m: abs(m["gap_variance"] - 1) < 0.1,
        measured="the gap has {gap_variance:.2f} times that variance",
        control=series.NOISE_FREE_DRAWS,
        exhibit="regularisations",
        kind="extension",
        cause=Cause(
            "UMV carries the noise of both the data and the realisation into the gap. In closed "
            "form, that raises the variance {formula_gap_variance:.2f} times",
            shown_by=lambda m: (
                abs(m["gap_variance"] - m["formula_gap_variance"]) < abs(m["gap_variance"] - 1)
            ),
        ),
        note="With the estimator for signal and noise together, which the paper gives for "
        "correlated noise, the ratio is {joint_gap_variance:.2f}.",
    ),
]

_NOISE = "the distance errors leave too much noise in the map; with a fifth of them, "

CATALOGUE = [
    Claim(
        item="Sec. 2",
        claim="Without regularisation, UMV keeps the measured values at the data points",
        paper_value="it keeps them exactly",
        rule="the radial velocities of the objects are returned to 1e-6 of their errors",
        holds=lambda m: m["misfit"] < 1e-6,
        measured="it moves the velocities by {misfit:.0e} of their errors, and the Wiener filter "
        "by {wiener_misfit:.2f}",
        control=catalogue.WIENER_FOR_UMV,
        exhibit="fig04",
    ),
    Claim(
        item="Fig. 4",
        claim="Without noise, the catalogue's radial velocities suffice to recover the density",
        paper_value="very good agreement",
        rule=f"in the plane, the correlation with the target exceeds {VERY_GOOD}",
        holds=lambda m: m["coverage"] > VERY_GOOD,
        measured="the map correlates with the target at r = {coverage:.2f} in the plane, and "
        "{sphere_coverage:.2f} in the whole sphere",
        control=catalogue.RAW_DATA,
        exhibit="fig04",
    ),
    # The likeness of the maps in Fig. 5 and the area of small errors follow from the same noise.
    Claim(
        item="Figs. 4, 5",
        claim="With realistic distance errors, UMV gives a trustworthy map of the density",
        paper_value="good agreement with the target, and similar maps from different noise",
        rule=f"in the plane, noisy maps correlate with the target above {GOOD} on average",
        holds=lambda m: m["agreement"] > GOOD,
        measured="maps correlate with the target at r = {agreement:.2f}, and with each other at "
        "{likeness:.2f}",
        control=catalogue.RAW_DATA,
        exhibit="fig04",
        headline=True,
        cause=Cause(_NOISE + "r = {agreement:.2f}", catalogue.SMALL_ERRORS),
        note="The region that Fig. 4 shades for its small error is {shaded:.0%} of the plane. "
        "The smoothed data alone give r = {raw_agreement:.2f}.",
        in_exhibit="r = {agreement:.2f} with the target ({regularised_agreement:.2f} with "
        "refield's regularisation)",
    ),
    Claim(
        item="Fig. 4",
        claim="The signal-to-noise ratio of the UMV density exceeds a few in most of the plane",
        paper_value="more than a few in most of the map, and up to 15",
        rule=f"the median of |target| / rms error is above {A_FEW:g}",
        holds=lambda m: m["ratio"] > A_FEW,
        measured="its median is {ratio:.1f}, and it reaches {peak_ratio:.0f}",
        control=catalogue.RAW_DATA,
        exhibit="fig04",
        cause=Cause(_NOISE + "the median is {ratio:.1f}", catalogue.SMALL_ERRORS),
        note="The target's rms is {signal:.2f}, and the median error {error:.2f}. The Wiener "
        "filter, which has the least error, has a median ratio of {wiener_ratio:.1f}.",
    ),
    Claim(
        item="Fig. 5",
        claim="The Wiener density roughly recovers the features of the target",
        paper_value="a rough agreement",
        rule="in the plane, its maps correlate with the target above 0.5 on average",
        holds=lambda m: m["wiener_agreement"] > 0.5,
        measured="its maps correlate with the target at r = {wiener_agreement:.2f}",
        control=catalogue.RAW_DATA,
        exhibit="fig05",
    ),
    Claim(
        item="Fig. 5",
        claim="The amplitude of the Wiener density is suppressed",
        paper_value="it is suppressed throughout the plane",
        rule="in the plane, its maps have a smaller rms than the target",
        holds=lambda m: m["wiener_amplitude"] < 1,
        measured="it has {wiener_amplitude:.2f} of the target's rms and a slope of "
        "{wiener_slope:.2f} against it, where UMV's slope is {slope:.2f}",
        control=catalogue.UMV_FOR_WIENER,
        exhibit="fig05",
    ),
    Claim(
        item="Fig. 6",
        claim="Where its error is small, the UMV density from noisy velocities is nearly unbiased",
        paper_value="a slope slightly below 1 against the true density",
        rule=f"averaged over all flows and noise, the slope is above {1 - BIAS} at the points that "
        f"Fig. 6 selects; it is not judged if they fill under {LEAST_SHARE:.0%} of the sphere",
        holds=lambda m: m["mean_slope"] > 1 - BIAS,
        measured="the slope is {mean_slope:.2f} on average, in {best_share:.0%} of the sphere; the "
        "Wiener filter has {wiener_mean_slope:.2f} there",
        control=catalogue.WIENER_FOR_UMV,
        exhibit="fig06",
        headline=True,
        note="That average is exact. Fits to the mocks, with a free intercept, give "
        "{best_slope:.2f}, and the noise of one catalogue moves them by {best_slope_scatter:.2f}.",
        in_exhibit="a mean slope of {best_slope:.2f}, with a scatter of {best_slope_scatter:.2f} "
        "between catalogues, in {best_share:.0%} of the sphere",
    ),
    Claim(
        item="Abstract",
        claim="UMV recovers the 3-D velocity field from noisy radial velocities",
        paper_value="stated, but not drawn",
        rule=f"in the plane, its vectors correlate with the target's above {GOOD} on average, "
        "bulk flow apart",
        holds=lambda m: m["flow"] > GOOD,
        measured="the vectors correlate with the true ones at r = {flow:.2f}, and at "
        "{noise_free_flow:.2f} without noise",
        control=catalogue.RAW_DATA,
        exhibit="velocity",
        headline=True,
        cause=Cause(_NOISE + "r = {flow:.2f}", catalogue.SMALL_ERRORS),
        note="The Wiener filter gives r = {wiener_flow:.2f}, and the smoothed data alone "
        "{raw_flow:.2f}.",
    ),
    Claim(
        item="Abstract",
        claim="Without noise, UMV predicts the density in the zone of avoidance",
        paper_value="outlined, but not tested",
        rule=f"in that zone, the correlation with the target exceeds {GOOD}",
        holds=lambda m: m["hidden"] > GOOD,
        measured="the map correlates with the target at r = {hidden:.2f} in that zone",
        control=catalogue.RAW_DATA,
        exhibit="fig04",
        kind="extension",
    ),
]
