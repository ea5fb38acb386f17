"""The rule of every claim: measures that meet it, and then each way to fail it."""

from verdicts import check_rules


def either(key, good, *bad):
    return [{key: good}, *({key: each} for each in bad)]


def each_of(good, *bad):
    """Measures, of which each one alone fails the rule at the value in its place."""
    return [good, *({key: value} for key, value in zip(good, bad, strict=True))]


def test_zaroubi2002():
    def stabilised(key):
        return [{key: 2, "plain_error": 100}, {key: 3.5}, {"plain_error": 15}]

    examples = {
        "less variance": either("wiener_power", 0.6, 0.95),
        "much smoother": either("wiener_roughness", 0.3, 0.7),
        "drop abruptly": each_of({"knee_share": 0.1, "knee_signal": 0.99}, 0.3, 0.9),
        "small fraction of the noise": stabilised("umv_error"),
        "returns the time series": either("umv_slope", 0.95, 0.85, 1.15),
        "suppresses the time series": either("wiener_slope", 0.6, 0.95, -0.1),
        "pays for": [{"wiener_error": 0.6, "umv_error": 0.9}, {"umv_error": 0.5}],
        "predicts UMV's errors": [
            {"formula_error": 2.1, "umv_error": 2},
            {"umv_error": 1.8},
            {"umv_error": 2.5},
        ],
        "at their knee": stabilised("truncated_error"),
        "fills a gap": either("gap_variance", 1.05, 0.85, 1.2),
        "keeps the measured values": either("misfit", 1e-9, 1e-3),
        "suffice to recover": either("coverage", 0.95, 0.85),
        "still agrees well": either("agreement", 0.8, 0.6),
        "exceeds a few": either("ratio", 3, 1.5),
        "reaches 15": either("peak_ratio", 15, 8, 30),
        "very large part": either("shaded", 0.7, 0.4),
        "is stable": either("likeness", 0.7, 0.3),
        "roughly recovers": either("wiener_agreement", 0.6, 0.4),
        "is suppressed": [{"wiener_slope": 0.4, "slope": 0.6}, {"slope": 0.45}],
        "just below 1": either("best_slope", 0.95, 0.8, 1.1),
        "3-D velocity": either("flow", 0.8, 0.6),
        "across the line of sight": either("across", 0.8, 0.6),
        "zone of avoidance": either("hidden", 0.8, 0.6),
    }
    check_rules("zaroubi2002", examples)


def test_horowitz2019():
    accurate, recovered = either("quiet", 0.2, 0.4), either("pull", 1.5, 2.5)
    examples = {
        "density map is accurate": accurate,
        "just inside the mask": either("border", 0.7, 0.4),
        "Small holes": either("holes", 0.4, 0.6),
        "lacks much": either("kept", 0.5, 0.8),
        "starting point": either("restarted", 1.2, 0.6, 1.6),
        "Conjugate gradients": either("rival", 0.9, 0.4, 2.5),
        "grow with the map": either("factor", 3, 0.9, 6),
        "the density's spectrum": recovered,
        "is the covariance": either("chance", 0.4, 0.001, 0.999),
        "A few rows": either("shift", 0.5, 1.5),
        "suppressed on all scales": either("most_kept", 0.6, 0.8),
        "still recover": recovered,
        "to 1e-4": either("seen", 5e-5, 2e-4),
        "further from direct": [{"hidden": 2, "seen": 1}, {"hidden": 0.5}],
        "As epsilon falls": either("least_gain", 5, 1.5),
        "a fraction of direct": either("cost", 0.05, 0.2),
        "within one sigma": either("worst", 0.8, 1.2),
        "errors of the band powers": either("errors", 0.1, 0.3),
        "One simulation": either("change", 0.005, 0.02),
        "One pass": either("from_best", 0.5, 1.5),
        "peaks on its diagonal": either("rises", 0, 1),
        "CMB map is accurate": either("residual", 0.05, 0.15),
        "long modes in the hole": either("explained", 0.3, 0.05),
        "red spectrum": [{"iterations": 300, "blue": 100}, {"iterations": 100}],
        "little more": [{"iterations": 150, "blue": 100}, {"iterations": 250}],
        "suffices for the CMB map": either("seen", 0.005, 0.02),
        "converges last": each_of({"hole": 0.5, "seen": 0.01, "tight_hole": 0.1}, 0.15, 0.1, 0.3),
        "suffices for the power": either("power", 0.5, 1.5),
        "Without a mask": [{"unmasked": 40, "iterations": 100}, {"unmasked": 60}],
        "fewer iterations than": each_of(
            {"lbfgs": 100, "messenger": 500, "dual": 200}, 150, 140, 140
        ),
        "faster of the two": [{"lbfgs": 100, "messenger": 500, "dual": 200}, {"dual": 400}],
        "map from shear": accurate,
        "Kaiser-Squires": [{"error": 0.4, "direct": 0.5}, {"error": 0.6}],
        "the shear's spectrum": recovered,
        "together with B": accurate,
        "more power than the true B": either("excess", 30, 0.5),
        "mostly from E into B": each_of({"into_b": 0.9, "into_e": 1e-4}, 0.3, -0.05),
        "removes the E power": either("left", 0.2, 0.8),
        "Noise hides": either("b_error", 10, 0.5),
    }
    check_rules("horowitz2019", examples)


def test_kitaura2008():
    def beats(*names):
        good = {"": 0.3, "_naive": 0.4, "_r": 0.8, "_r_naive": 0.7}
        return [
            {name + key: value for name in names for key, value in good.items()},
            *(change for name in names for change in ({name: 0.5}, {f"{name}_r": 0.6})),
        ]

    def lower(key, rival):
        return [{key: 0.3, rival: 0.4}, {key: 0.5}]

    effects = [f"cube_{name}" for name in ("blur", "selection", "window")]
    slopes = {"blur_slope": 1.05, "selection_slope": 0.95}
    slopes |= {"blur_slope_naive": 1.3, "selection_slope_naive": 2}
    examples = {
        "gap and structured": lower("line_noise", "line_noise_naive"),
        "gap and Poisson": lower("line_poisson", "line_poisson_naive"),
        "(CJ)": either("cj_gain", 1e-3, 1e-14, -0.1),
        "structure of the noise": beats("noise"),
        "copes with Poisson": each_of(
            {"poisson_slope": 1.05, "poisson": 0.31, "gaussian": 0.3}, 0.8, 0.35, 0.25
        ),
        "Deblurring with": beats("blur"),
        "of signal and noise": beats("selection"),
        "fallen to 10%": either("contour", 0.6, 0.9),
        "understates": each_of(slopes, 1.2, 0.8, 1.05, 0.5),
        "of the signal alone": beats("signal_selection"),
        "unobserved stripes": beats("window", "gaps"),
        "observed stripes too": lower("stripes", "stripes_naive"),
        "three dimensions as in two": [
            dict.fromkeys(effects, 0.3) | {f"{key}_naive": 0.4 for key in effects},
            *({key: 0.5} for key in effects),
        ],
        "EXP is superior": either("wins", 4, 3),
        "twelve unnamed": either("agreeing", 12, 9),
        "speeds up": each_of(
            {"noise_sd": 40, "plain_sd": 100, "noise_exp": 10, "plain_exp": 30}, 70, 50, 25, 12
        ),
        "only with preconditioning": each_of(
            {"error_j": 1e-4, "plain_error_j": 0.07, "accuracy": 1e-3}, 0.01, 1e-4, 0.1
        ),
        "under ten iterations": either("excess", 0.01, 0.05),
        "compete with EXP": each_of({"poisson_j": 9, "poisson_sd": 8, "poisson_exp": 5}, 11, 11, 4),
        "In deblurring": each_of({"blur_j": 90, "blur_sd": 60, "blur_exp": 20}, 25, 25, 50),
        "much more slowly": [{"selection_j": 50, "selection_sd": 20}, {"selection_j": 25}],
        "after three": lower("third", "converged"),
        "diverges": either("peak", 1e4, 3),
        "n log n": each_of({"slope1": 1.0, "slope2": 1.1, "slope3": 0.9}, 1.8, 1.2, 0.8),
        "COBE": lower("wiener", "cobe"),
        "amplifies noise": [{"early": 0.4, "late": 2}, {"late": 0.5}],
        "GAPMAP": [{"gapmap": 0.32, "blurred": 0.3}, {"gapmap": 0.35}],
        "recovers the power spectrum": each_of({"held": 0.9, "narrowest": 2}, 0.5, 10),
        "Plain Gibbs": either("sweeps", 5, 50),
        "linear redshift": [
            {"infall": 0.1, "infall_before": 0.5},
            {"infall": 0.3},
            {"infall": -0.3},
        ],
        "fingers of God": [
            {"fingers": -0.1, "fingers_before": -0.5},
            {"fingers": -0.3},
            {"fingers": 0.3},
        ],
        "nearer to real space": [{"r": 0.8, "r_before": 0.7}, {"r": 0.6}],
    }
    check_rules("kitaura2008", examples)


def test_kitaura2010():
    def radial(pattern, good, rival, bad):
        """For both selections, the LSQ filter against inverse weighting."""
        own, other = (
            [pattern.format(x, y) for x in ("soft", "steep")] for y in ("lsq", "weighting")
        )
        return [dict.fromkeys(own, good) | dict.fromkeys(other, rival), *({k: bad} for k in own)]

    voids = {"void_soft": 0.3, "void_steep": 0.2, "void_matter": 0.5}
    voids |= {"void_slope_soft": 0.2, "void_slope_steep": 0.1}
    examples = {
        "above delta = 1000": either("extreme", 0.9, 0.7, 1.3),
        "suppresses the peaks": either("gaussian", 0.2, 0.7),
        "negative densities": either("negative", 0.1, 0.001),
        "without bias": either("sampling_slope", 1.02, 0.8, 1.2),
        "beats inverse weighting": each_of({"rival_r_gain": 0.1, "rival_d_ratio": 0.8}, -0.01, 1.1),
        "underestimates densities": either("high_lsq", 0.5, 0.9),
        "overestimates the density": [
            {"boost_steep": 10, "boost_uniform": 3},
            {"boost_steep": 5},
            {"boost_steep": 1.5, "boost_uniform": 0.5},
        ],
        "smooths more strongly": [{"far_kept": 0.2, "near_kept": 0.6}, {"far_kept": 0.55}],
        "lower D_Euc than": radial("d_{}_{}", 5, 10, 9.5),
        "lower correlation": radial("r_{}_{}", 0.4, 0.5, 0.6),
        "tends to the mean": either("corner_delta", -0.05, -0.7, 0.2),
        "coarser grids": each_of({"coarser_r_gain": 0.02, "coarser_d_rise": -0.5}, -0.01, 0.1),
        "positive tail": each_of({"tail_soft": 0.8, "tail_steep": 1.2}, 0.4, 2.5),
        "below delta = -0.6": each_of(voids, 0.6, 0.6, 0.25, 0.7, 0.7),
        "near the mean density": each_of(
            {"middle_matter": 0.2, "middle_soft": 0.3, "middle_steep": 0.4}, 0.35, 0.5, 0.25
        ),
        "does not make": each_of({"skewness_soft": 1, "skewness_steep": 2}, 0.2, -1),
        "nearly the same distribution": [{"gap_soft": 0.1, "gap_matter": 0.3}, {"gap_soft": 0.4}],
        "close to lognormal": each_of({"skewness_10": 0.4, "kurtosis_10": 0.5}, 1.5, 1.5),
        "over 5 Mpc/h": each_of({"skewness_rise": 0.1, "kurtosis_rise": 0.2}, -0.1, -0.1),
        "always gives": each_of({f"k2_less_k1_{s}": 0.1 for s in (0, 5, 10)}, -0.1, -0.1, -0.1),
        "best linear filter": [{"d_lsq": 1, "d_other_linear": 1.1}, {"d_lsq": 1.2}],
        "non-linear bias": [{"d_known_bias": 1, "d_unit_bias": 1.1}, {"d_known_bias": 1.2}],
        "additive Gaussian": [{"d_additive": 1, "d_wiener": 1.1}, {"d_additive": 1.2}],
        "Newton-Krylov": [{"raphson": 1000, "krylov": 200}, {"krylov": 500}],
    }
    check_rules("kitaura2010", examples)


def test_selig2015():
    def errors(part, values):
        return dict(zip((f"{x}_{part}" for x in ("map", "gauss", "gibbs")), values, strict=True))

    def alike(*keys):
        return [dict.fromkeys(("usual", *keys), 2.2), *({key: 2.8} for key in keys), {"usual": 1.7}]

    def worse(key, bad):
        return [{"usual": 2.2, key: 6}, {key: bad}]

    diffuse, point = errors("diffuse", (4.4, 4.4, 2.1)), errors("point", (1.5, 1.5, 1.1))
    varied = [
        "sigma_1",
        "sigma_1000",
        "sigma_inf",
        "eta_1",
        "eta_small",
        "eta_large",
        "beta_1",
        "beta_125",
        "beta_2",
    ]
    examples = {
        "D3PO splits": each_of(diffuse | point, *[20] * 6),
        "agrees with the counts": each_of({"least_chi2": 0.95, "most_chi2": 1.05}, 0.8, 1.2),
        "nearly the same diffuse": each_of({"map_diffuse": 4.4, "gauss_diffuse": 4.5}, 4.9, 4.9),
        "printed errors of the diffuse": each_of(diffuse, 10, 1, 4.5),
        "lower error of the diffuse": each_of(diffuse, 2.15, 2.15, 4.3),
        "printed errors of the point": each_of(point, 3.5, 0.6, 2.5),
        "lower error of the point": each_of(point, 1.1, 1.1, 1.45),
        "least accurate": either("dim_over_bright", 2, 1.2),
        "MAP recovers the spectrum": either("map_reach", 0.4, 0.1, 1),
        "Gibbs recovers the spectrum": either("gibbs_reach", 0.4, 0.1, 1),
        "of MAP falls": either("map_left", 1e-4, 0.5),
        "of Gibbs falls": either("gibbs_left", 1e-4, 0.5),
        "more power than Gibbs": either("log_map_over_gibbs", 0.3, 0, -1),
        "located to 0.1": either("located", 0.97, 0.9),
        "more precisely": [{"bright_offset": 0.01, "faint_offset": 0.05}, {"bright_offset": 0.04}],
        "of bright point sources": either("bright_bias", 0.01, 0.1, -0.1),
        "of faint point sources": either("faint_bias", 0.05, 0.38, -0.2),
        "shot noise": either("shot_chance", 1e-6, 0.1),
        "in general consistent": either("beyond", 0.07, 0, 0.3),
        "larger relative": [{"faint_error": 0.2, "bright_error": 0.05}, {"faint_error": 0.08}],
        "are too small": either("worst_pull", 5, 3),
        "flux in one dimension": each_of({"diffuse": 5, "point": 3}, 20, 20),
        "holds the truth": either("covered", 0.93, 0.7),
        "merged pixels": either("chance", 0.3, 1e-5),
        "From 10 upwards": alike("sigma_1000", "sigma_inf"),
        "too stiff": worse("sigma_1", 3),
        "much the same at sigma": [
            {"reach": 0.4, "weak_reach": 0.45},
            {"weak_reach": 0.2},
            {"weak_reach": 0.7},
        ],
        "Up to 0.01": alike("eta_small", "eta_large"),
        "eta = 1 is too large": worse("eta_1", 4),
        "5/4": each_of(
            {"beta_125": 1.9, "beta_1": 5.5, "usual": 2.2, "beta_2": 4.6}, 2.15, 1, 1, 1
        ),
        "too steep": worse("beta_2", 3),
        "more noise": [{"false_at_1": 50, "false": 10}, {"false_at_1": 24}, {"false": 25}],
        "Even drastic": each_of(dict.fromkeys(["usual", *varied], 3), *[40] * 10),
        "starting spectrum": alike("other_start"),
    }
    check_rules("selig2015", examples)
