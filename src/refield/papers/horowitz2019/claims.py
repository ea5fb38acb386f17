"""The paper's claims."""

import numpy as np
from scipy.special import chdtrc

from refield.io.records import Record
from refield.validation.claims import Claim
from refield.validation.metrics import relative_error, rms_error

_LEAST_PROBABILITY = 0.001


def score(*, cases: dict[str, Record]) -> list[Claim]:
    small, cmb = cases["small"], cases["cmb"]
    return [
        _recovery("Fig. 2", "The corrected band powers recover the density's", cases["density"]),
        _growth(cases["sizes"]),
        *_direct_inversion(small),
        *_band_powers(small, cases["density"]),
        _noise_dominated(cases["noisy"]),
        *_cmb(cmb, cases["density"]),
        _recovery("Fig. 10", "The corrected band powers recover the shear's", cases["shear"]),
        _kaiser_squires(cases["shear"]),
        *_leakage(cases["joint"]),
    ]


def _fit(case: Record, rows: int = 1) -> tuple[str, bool]:
    """The recipe's first `rows` spectra against the model, in words, and whether they agree."""
    gap = np.atleast_2d(case["recipe"] - 1)[:rows].ravel()
    chi2 = gap @ np.linalg.solve(case["recipe_covariance"][: gap.size, : gap.size], gap)
    agrees = chi2 >= 0 and chdtrc(gap.size, chi2) > _LEAST_PROBABILITY
    return f"chi2 = {chi2:.1f} for {gap.size} bands", bool(agrees)


def _recovery(item: str, claim: str, case: Record) -> Claim:
    measured, agrees = _fit(case)
    return Claim(
        item=item,
        claim=f"{claim} spectrum",
        paper_value="by eye",
        measured=measured,
        rule="the chance of a higher chi2 against the input spectrum is above 0.001",
        holds=agrees,
        note="The covariance includes the noise of the one simulation.",
    )


def _growth(case: Record) -> Claim:
    sides, counts = case["sides"], case["lbfgs"]
    return Claim(
        item="Fig. 3",
        claim="The iterations grow with the map, but only by a factor of a few",
        paper_value="a few, from 64^2 to 1024^2",
        measured=f"{counts[0]} at {sides[0]}^2 and {counts[-1]} at {sides[-1]}^2",
        rule="the factor is above 1 and at most 5, over the paper's range of sizes",
        holds=bool(1 < counts[-1] / counts[0] <= 5) if sides[-1] >= 16 * sides[0] else None,
        note=f"Preconditioned conjugate gradients take {case['default'][0]} and "
        f"{case['default'][-1]}.",
    )


def _direct_inversion(case: Record) -> list[Claim]:
    mask, direct, epsilons = case["mask"], case["direct"], case["epsilons"]
    gaps = np.array([rms_error(each[mask], direct[mask]) for each in case["tighter"]])
    enough = epsilons[gaps < 1e-4]
    return [
        Claim(
            item="Fig. 5",
            claim="Outside the mask, the L-BFGS map matches direct inversion",
            paper_value="within 1e-4",
            measured=f"{gaps[0]:.1e} after {case['energy'].size} iterations",
            rule="the rms difference is under 1e-4 of the field's standard deviation",
            holds=bool(gaps[0] < 1e-4),
            note=f"The loosest epsilon tried that reaches it is {enough[0]:.0e}."
            if enough.size
            else "",
        ),
        Claim(
            item="Sec. 3.2",
            claim="A smaller epsilon brings the map closer to direct inversion",
            paper_value="asymptotically",
            measured=f"from {gaps[0]:.1e} to {gaps[-1]:.1e} at epsilon = {epsilons[-1]:.0e}",
            rule="the rms difference falls with each factor of 100 in epsilon",
            holds=bool(np.all(np.diff(gaps) < 0)),
        ),
    ]


def _band_powers(case: Record, large: Record) -> list[Claim]:
    exact, error = case["exact"], case["exact_error"]
    worst = {n: np.abs((case[n] - exact) / error).max() for n in ("recipe", "default", "once")}
    change = np.sqrt(np.mean((case["recipe"] - case["many"]) ** 2))
    expected = np.median(large["recipe_error"] * np.sqrt(large["recipe_share"]))
    stated = case["once_error"] / error
    return [
        Claim(
            item="Fig. 6",
            claim="The band powers match those of direct inversion",
            paper_value="all within one sigma",
            measured=f"up to {worst['recipe']:.2f} sigma apart",
            rule="every band is within one error of direct inversion",
            holds=bool(worst["recipe"] < 1),
            note="A bias from one simulation scatters by one sigma itself. Probing is up to "
            f"{worst['default']:.2f} sigma apart.",
        ),
        Claim(
            item="Sec. 3.2",
            claim="One realisation suffices for the noise bias",
            paper_value="more change the power by under 1%",
            measured=f"{case['realisations']} change it by {change:.1%} rms",
            rule="the rms change over the bands is under 1%",
            holds=bool(change < 0.01),
            note="One realisation doubles the variance at any size. On the large map its noise is "
            f"{expected:.1%} of the power in the median band.",
        ),
        Claim(
            item="Sec. 2.3",
            claim="One iteration suffices from a fiducial scaled at random by 0.01 to 1",
            paper_value="accurate",
            measured=f"up to {worst['once']:.2f} sigma from the optimal estimate, with errors "
            f"{stated.min():.2f} to {stated.max():.2f} of the right ones",
            rule="every band is within one sigma, and every error within 20%",
            holds=bool(worst["once"] < 1 and np.abs(stated - 1).max() < 0.2),
            note="Errors scale with the fiducial, and a low one magnifies the noise of the Fisher "
            f"matrix. It settles in {case['passes']} passes, with a "
            f"median error {np.median(case['settled_error'] / error):.2f} of the right one.",
        ),
    ]


def _noise_dominated(case: Record) -> Claim:
    measured, agrees = _fit(case)
    kept = np.max(case["map_power"] / case["truth_power"])
    return Claim(
        item="Fig. 7",
        claim="Under strong noise the map's power is suppressed on all scales, but recoverable",
        paper_value="by eye",
        measured=f"the map keeps at most {kept:.0%}; corrected, {measured}",
        rule="no band keeps 75% of its power, and the chance of a higher chi2 is above 0.001",
        holds=bool(kept < 0.75 and agrees),
    )


def _cmb(case: Record, density: Record) -> list[Claim]:
    mask, stop, messenger = case["mask"], case["stopped_iterations"], case["messenger_iterations"]
    # A run that hit the cap before the paper's rule says nothing about that rule.
    stopped = case["stopped_converged"]
    worst = np.max(case["power_errors"][case["stage_iterations"] == stop] / case["cosmic_variance"])
    seen, hole = (relative_error(case["mean"][m], case["exact"][m]) for m in (mask, ~mask))
    decided = stopped and (case["messenger_converged"] or messenger >= 2.5 * stop)
    return [
        Claim(
            item="Fig. 11",
            claim="The red spectrum of the CMB needs more iterations than the density",
            paper_value="more",
            measured=f"{stop} against {density['energy'].size}",
            rule="the CMB needs more, even with its modes rescaled",
            holds=bool(stop > density["energy"].size),
            note=f"Preconditioned conjugate gradients converge in {case['exact_iterations']}.",
        ),
        Claim(
            item="Fig. 13",
            claim="epsilon = 0.1 suffices for the power spectrum",
            paper_value="error under cosmic variance",
            measured=f"at most {worst:.2g} of cosmic variance",
            rule="in every band, the map's power is off by less than cosmic variance",
            holds=bool(worst < 1) if stopped else None,
        ),
        Claim(
            item="Sec. 3",
            claim="epsilon = 0.1 suffices for the map",
            paper_value="suitably similar to the exact one",
            measured=f"off by {seen:.1e} where observed and by {hole:.1%} in the hole",
            rule="the relative error of the CMB map is under 1%, inside and outside the hole",
            holds=bool(max(seen, hole) < 0.01) if stopped else None,
            note="The paper's appendix B notes that the hole converges last.",
        ),
        Claim(
            item="Sec. 4",
            claim="L-BFGS needs fewer iterations than the messenger method",
            paper_value="about 5 times fewer",
            measured=f"{stop} against {'' if case['messenger_converged'] else 'over '}{messenger}",
            rule="under the same rule, the messenger needs at least 2.5 times as many",
            holds=bool(messenger >= 2.5 * stop) if decided else None,
            note=f"They end {case['stopped_excess']:.3g} and {case['messenger_excess']:.3g} above "
            "the least chi2. The messenger's count depends on its cooling, which the config sets.",
        ),
    ]


def _kaiser_squires(case: Record) -> Claim:
    return Claim(
        item="Sec. 3.4",
        claim="The Wiener map handles mask and uneven noise better than Kaiser-Squires",
        paper_value="stated",
        measured=f"rms error {case['wiener_error']:.3f} against {case['direct_error']:.3f}",
        rule="where observed, its error is below that of the best Gaussian smoothing",
        holds=case["wiener_error"] < case["direct_error"],
    )


def _leakage(case: Record) -> list[Claim]:
    into_e, into_b = np.median(case["leakage"], axis=1)
    excess = np.median(case["map_power"][1] / case["truth_power"][1])
    measured, agrees = _fit(case, rows=2)
    return [
        Claim(
            item="Fig. 15",
            claim="Leakage is mostly from E into B",
            paper_value="dominant",
            measured=f"E makes {into_b:.2%} of the signal in the B map, and B {into_e:.1e} of E's",
            rule="in the median band, over half of B's signal is leaked, and under 1% of E's",
            holds=bool(into_b > 0.5 and into_e < 0.01),
        ),
        Claim(
            item="Fig. 16",
            claim="The reconstructed B map has too much power",
            paper_value="an over-abundance",
            measured=f"{excess:.1e} of the true power",
            rule="in the median band, the map has more power than the true B",
            holds=bool(excess > 1),
            note="With the right prior, a converged Wiener map has on average less power than the "
            "truth, whatever leaks into it.",
        ),
        Claim(
            item="Fig. 16",
            claim="The Fisher matrix undoes the leakage",
            paper_value="by eye",
            measured=measured,
            rule="the chance of a higher chi2 of E and B against the input is above 0.001",
            holds=agrees,
            note=f"The median error of B is {np.median(case['recipe_error'][1]):.2g} times B.",
        ),
    ]
