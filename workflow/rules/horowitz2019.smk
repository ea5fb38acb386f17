paper = Paper(
    plan, "horowitz2019", "Horowitz, Seljak and Aslanyan (2019): optimal maps and band powers"
)
settings = paper.settings

rule_of_paper = {"epsilon": settings.epsilon}
large = {"settings": settings.density, **rule_of_paper}
tiny = {"settings": settings.small, **rule_of_paper}
# Bytes for each pixel: the vectors of L-BFGS, and the maps that are kept.
large_mb = 600 + 800 * settings.density.pixels**2 / 2**20

density = paper.data("density", "density:large", memory_mb=large_mb, **large)
sizes = paper.data(
    "sizes",
    "density:sizes",
    sides=settings.sizes,
    memory_mb=600 + 400 * max(settings.sizes) ** 2 / 2**20,
    **large,
)
small = paper.data(
    "small",
    "density:small",
    realisations=settings.realisations,
    memory_mb=600 + 40 * settings.small.pixels**4 / 2**20,
    **tiny,
)
noisy = paper.data("noisy", "density:noisy", case=small, variance=settings.noisy_variance, **tiny)
cmb = paper.data(
    "cmb",
    "cmb:reconstruct",
    settings=settings.cmb,
    memory_mb=600 + (40 * settings.cmb.lmax**2 + 1500 * settings.cmb.pixels**2) / 2**20,
    minutes=10 + settings.cmb.max_iterations // 400,
    **rule_of_paper,
)
shear, joint = (
    paper.data(name, "shear:reconstruct", case=density, b_share=share, memory_mb=large_mb, **large)
    for name, share in (("shear", 0.0), ("joint", settings.b_share))
)

paper.figure(
    "fig01",
    "map_figures:reconstruction",
    caption="""The Wiener filter of a projected density field, by L-BFGS. The paper gives neither
    its mask nor its noise, so ours only resemble them. Grey is masked.""",
    case=density,
)
paper.figure(
    "fig02",
    "curve_figures:band_powers",
    caption="""Its band powers by the paper's recipe and by probing, refield's default. The errors
    include cosmic variance and Monte Carlo noise.""",
    case=density,
)
paper.figure(
    "fig03",
    "curve_figures:sizes",
    caption="Iterations against the size of the map, for a fixed pixel and noise in a pixel.",
    case=sizes,
)
paper.figure(
    "fig04", "map_figures:reconstruction", caption="As Fig. 1, for a small map.", case=small
)
paper.figure(
    "fig05",
    "map_figures:difference",
    caption="The same map, stopped by the paper's rule, against direct inversion.",
    case=small,
)
paper.figure(
    "fig06",
    "curve_figures:band_powers",
    caption="Its band powers against those of direct inversion. Points are offset in k.",
    case=small,
)
paper.figure(
    "fig07",
    "curve_figures:noise_dominated",
    caption=f"""The same mask, with uniform noise of {settings.noisy_variance:g} times the field's
    variance.""",
    case=noisy,
)
paper.figure(
    "fig08",
    "map_figures:reconstruction",
    caption="""A patch cut from a full CMB sky. It is not periodic, so the filter pads it. L-BFGS
    works on modes scaled by their curvature in an unmasked map.""",
    case=cmb,
    cmb=True,
)
paper.figure(
    "fig09",
    "map_figures:shear",
    caption="The field of Fig. 1 from its shear, with the same mask and noise, and E alone.",
    case=shear,
)
paper.figure(
    "fig10",
    "curve_figures:band_powers",
    caption="Its band powers. Unlike the paper's, they are marginalised over the power of B.",
    case=shear,
)
paper.figure(
    "fig11",
    "curve_figures:convergence",
    caption="L-BFGS in the four cases. The grey line is the paper's rule.",
    cases={"Density": density, "CMB": cmb, "Shear, E": shear, "Shear, E and B": joint},
    **rule_of_paper,
)
paper.figure(
    "fig12",
    "map_figures:stages",
    caption=f"""The CMB map as L-BFGS goes on, until chi^2 changes by
    {settings.cmb.tight_epsilon:g} or for {settings.cmb.max_iterations} iterations.""",
    case=cmb,
)
paper.figure(
    "fig13",
    "curve_figures:convergence_by_scale",
    caption="The power of those iterates against that of the converged map.",
    case=cmb,
)
paper.figure(
    "fig14",
    "map_figures:e_and_b",
    caption="E and B fitted together, as convergences. Note the two scales of B.",
    case=joint,
)
paper.figure(
    "fig15",
    "curve_figures:fisher",
    caption="Their Fisher matrix by the paper's recipe, and three of its columns.",
    case=joint,
)
paper.figure(
    "fig16",
    "curve_figures:e_and_b_power",
    caption="Their band powers. Triangles are two-sigma limits on negative estimates.",
    case=joint,
)
paper.table(
    "pulls",
    "density:ensemble",
    caption=f"""Band amplitudes of {settings.mocks} small maps, whose truth is 1: by probing, and by
    a mode-decoupled pseudo-spectrum. All maps share one Monte Carlo bias, which the means inherit.
    The pseudo-spectrum's stated errors come from mocks, and scatter by a few per cent. The paper
    has no such table.""",
    settings=settings.small,
    mocks=settings.mocks,
)
paper.claims(
    "claims",
    "claims:score",
    cases={
        job.name.rpartition("_")[2]: job
        for job in (density, sizes, small, noisy, cmb, shear, joint)
    },
)
