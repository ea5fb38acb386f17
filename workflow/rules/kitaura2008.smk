paper = Paper(
    plan, "kitaura2008", "Kitaura and Ensslin (2008): solvers, estimators and Gibbs samplers"
)
settings = paper.settings

cosmology, accuracy = settings.cosmology, settings.curves.accuracy
area = settings.cases.pixels**2
mocks = paper.data("mocks", "cases:simulate", settings=settings.cases, cosmology=cosmology)
fits = paper.data("fits", "cases:reconstruct", mocks=mocks, solver=settings.cases.solver)
curves = paper.data(
    "curves",
    "races:curves",
    mocks=mocks,
    fits=fits,
    settings=settings.curves,
    memory_mb=600 + 20e-6 * area * settings.curves.iterations,
    minutes=10 + 5e-7 * area * settings.curves.iterations,
)
formulae = paper.data(
    "formulae", "races:formulae", mocks=mocks, accuracy=accuracy, minutes=10 + 1e-4 * area
)
times = paper.data(
    "scaling",
    "races:scaling",
    settings=settings.scaling,
    cases=settings.cases,
    cosmology=cosmology,
    memory_mb=500 + 400e-6 * settings.scaling.most_pixels,
    minutes=10 + 1e-6 * settings.scaling.most_pixels * settings.scaling.repeats,
)
comparison = paper.data(
    "comparison",
    "comparison:compare",
    settings=settings.comparison,
    cosmology=cosmology,
    minutes=10 + 6e-4 * settings.comparison.pixels**2,
)
sampler = settings.spectrum_chain
spectra = paper.data(
    "spectrum_chain",
    "chains:spectrum_chain",
    settings=sampler,
    cosmology=cosmology,
    minutes=10 + 5e-7 * sampler.pixels**2 * (sampler.samples + sampler.burn_in),
)
sampler = settings.velocity_chain
velocities = paper.data(
    "velocity_chain",
    "chains:velocity_chain",
    settings=sampler,
    cosmology=cosmology,
    memory_mb=600 + 200e-6 * (sampler.cells * sampler.particles_per_cell_side) ** 3,
    minutes=10 + 4e-7 * sampler.cells**3 * (sampler.samples + sampler.burn_in),
)

paper.figure(
    "fig03",
    "case_figures:lines",
    caption="""A line with a gap, under structured and Poisson noise. Ignoring the window means
    taking the gap as data that are zero.""",
    mocks=mocks,
    fits=fits,
)
progress = """From the top: the change between successive maps (eq. 144), the distance from the
    truth (eq. 143) and the correlation with it (eq. 141). Curves of equivalent solvers coincide;
    the paper's CJ variant is the same filter, and has none of its own."""
for name, cases, caption in (
    ("fig04", "noise", "Noise that rises outwards, with a random factor in each pixel."),
    ("fig05", ["noise", "plain"], "The solvers with and without the paper's preconditioner."),
    ("fig06", "poisson", "A Poisson sample of the field; its noise is from the smoothed counts."),
    ("fig07", ["poisson", "blur"], "The solvers under Poisson noise and under blurring."),
    ("fig08", "blur", "A Gaussian blur, with little noise."),
    ("fig09", "selection", "A radial selection of signal and noise (eq. 147)."),
    ("fig09b", "signal_selection", "The same selection, of the signal alone (eq. 148)."),
    (
        "fig10",
        ["selection", "signal_selection", "window"],
        "The solvers under both selections and under a window.",
    ),
    ("fig11", "window", "Stripes without data, and the noise of Fig. 4."),
):
    shared = {"mocks": mocks, "fits": fits}
    if isinstance(cases, str):
        paper.figure(name, "case_figures:maps", caption=caption, case=cases, **shared)
    else:
        shared |= {"caption": f"{caption} {progress}", "curves": curves}
        paper.figure(name, "case_figures:convergence", cases=cases, **shared)

paper.figure(
    "scaling",
    "method_figures:scaling",
    caption="""The CPU time of the filter of Fig. 4 on grids of one pixel size, in one to three
    dimensions. It depends on the machine.""",
    times=times,
)
paper.figure(
    "estimators",
    "method_figures:estimators",
    caption="""Every estimator on blurred counts from a lognormal field, with a completeness that
    falls outwards. Only Wiener and GAPMAP know the spectrum; each alpha maximises the evidence.
    Values below the colour scale, negative ones too, are black.""",
    fits=comparison,
)
paper.figure(
    "spectrum_sampler",
    "method_figures:spectrum_chain",
    caption="""Field and spectrum sampled together from a masked, noisy map: medians with 68%
    intervals, and the chains with and without the rescaling move.""",
    chain=spectra,
)
paper.figure(
    "velocity_sampler",
    "method_figures:velocity_chain",
    caption="""Density and velocities sampled together, for galaxies of an N-body box seen from its
    centre. The quadrupole is that of one sample's galaxies; the sampler's map is the mean.""",
    chain=velocities,
)
paper.table(
    "table2",
    "races:formula_table",
    caption=f"""The 16 formulae for beta, run to an estimated error of {accuracy:g}: on the windowed
    case, and without a clamp on a maximum-entropy deconvolution of the blurred case. A blank count
    means no convergence.""",
    formulae=formulae,
)
paper.claims(
    "claims",
    "claims:all_claims",
    mocks=mocks,
    fits=fits,
    curves=curves,
    formulae=formulae,
    times=times,
    comparison=comparison,
    spectra=spectra,
    velocities=velocities,
    accuracy=accuracy,
)
