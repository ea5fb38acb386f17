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
    minutes=10 + 5e-7 * area * settings.curves.iterations,
)
formulae = paper.data(
    "formulae",
    "races:formulae",
    mocks=mocks,
    fits=fits,
    settings=settings.curves,
    minutes=10 + 1e-4 * area,
)
times = paper.data(
    "scaling",
    "cost:scaling",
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
    "spectrum_sampler:spectrum_chain",
    settings=sampler,
    cosmology=cosmology,
    minutes=10 + 5e-7 * sampler.pixels**2 * (sampler.samples + sampler.burn_in),
)
sampler = settings.velocity_chain
velocities = paper.data(
    "velocity_chain",
    "velocity_sampler:velocity_chain",
    settings=sampler,
    cosmology=cosmology,
    memory_mb=600 + 400e-6 * (sampler.cells * sampler.particles_per_cell_side) ** 3,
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
    truth (eq. 143) and the correlation with it (eq. 141). Solvers with the same first maps
    share a curve. FR and PR are also run with the sign of beta reversed. The paper's CJ variant is
    the same filter, and has no curve of its own."""
figures = {}
for name, cases, caption in (
    ("fig04", "noise", "Noise that rises outwards, with a random factor in each pixel."),
    ("fig05", ["noise", "plain"], "The solvers with and without the paper's preconditioner."),
    ("fig06", "poisson", "A Poisson sample of the field; its noise is from the smoothed counts."),
    ("fig07", ["poisson", "blur"], "The solvers under Poisson noise and under blurring."),
    ("fig08", "blur", "A Gaussian blur, with little noise."),
    ("fig09", "selection", "A radial selection of signal and noise (eq. 147), with its contours."),
    ("fig09b", "signal_selection", "The same selection, of the signal alone (eq. 148)."),
    ("fig10", ["selection", "window"], "The solvers under a selection and under a window."),
    ("fig11", "window", "Stripes without data, and the noise of Fig. 4. The dots are a sample."),
):
    shared = {"mocks": mocks, "fits": fits}
    if isinstance(cases, str):
        task, shared = "case_figures:maps", shared | {"case": cases}
    else:
        task, caption = "case_figures:convergence", f"{caption} {progress}"
        shared |= {"cases": cases, "curves": curves}
    figures[name] = paper.figure(name, task, caption=caption, **shared)

paper.figure(
    "scaling",
    "method_figures:scaling",
    caption="""The filter of Fig. 4 on grids of one pixel size, in one to three dimensions. The
    times depend on the machine and its load; the scorecard counts operations.""",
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
    caption="""Density and velocities sampled together, for an N-body box with virialised haloes,
    seen from its centre: by the paper's eq. 57, and by refield's sampler, which also weights each
    position by its density. The maps are slices of the Wiener filter and of the samplers' means.
    The quadrupole is that of one sample's galaxies.""",
    chain=velocities,
)
paper.table(
    "table2",
    "races:formula_table",
    caption=f"""The 16 formulae for beta, run to a map error of {accuracy:g}: on the windowed
    case, and without a clamp on a maximum-entropy deconvolution of the blurred case. The sign of D5
    is corrected in all but the first count. A blank means no convergence in
    {settings.curves.most_iterations} iterations.""",
    formulae=formulae,
)

ensembles = [
    paper.ensemble(name, task, claims, reads=f"{reads} cosmology", minutes=30)
    for name, task, claims, reads in (
        ("lines", "map_claims:line_trial", "map_claims:LINE_CLAIMS", "cases"),
        ("maps", "map_claims:map_trial", "map_claims:MAP_CLAIMS", "cases"),
        ("krylov", "krylov_claims:trial", "krylov_claims:CLAIMS", "cases curves"),
        ("solvers", "solver_claims:trial", "solver_claims:CLAIMS", "cases curves"),
        ("cost", "cost:trial", "cost:CLAIMS", "scaling cases"),
        ("estimators", "comparison:trial", "comparison:CLAIMS", "comparison"),
        ("spectrum", "spectrum_sampler:trial", "spectrum_sampler:CLAIMS", "spectrum_chain"),
        ("velocity", "velocity_sampler:trial", "velocity_sampler:CLAIMS", "velocity_chain"),
    )
]
paper.judge("claims", *ensembles)
paper.close(
    picture=figures["fig11"],
    summary="""The paper writes the Wiener filter as FFT-based operators, and races iterative solvers
    on maps with noise, blur, a selection and a window. It also outlines Gibbs samplers for the power
    spectrum and for peculiar velocities.""",
)
