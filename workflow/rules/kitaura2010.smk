paper = Paper(
    plan, "kitaura2010", "Kitaura, Jasche and Metcalf (2010): the Poisson-lognormal filter"
)
settings = paper.settings
universe, slab = settings.universe, settings.slab
megacells = universe.grids[0] ** 3 / 2**20
light = {"memory_mb": 600 + 100 * megacells}

if settings.snapshot:
    evolved = paper.data(
        "truth_snapshot",
        "surveys:snapshot_truth",
        universe=universe,
        path=settings.snapshot,
        memory_mb=light["memory_mb"] + 8 * settings.snapshot.stat().st_size / 2**20,
    )
else:
    megaparticles = megacells * settings.gravity.refinement**3
    evolved = paper.data(
        "truth_gravity",
        "surveys:gravity_truth",
        universe=universe,
        gravity=settings.gravity,
        memory_mb=600 + 90 * megaparticles,
        minutes=10 + megaparticles * settings.gravity.steps / 50,
    )
truths = {
    "gravity": evolved,
    "lognormal": paper.data(
        "truth_lognormal", "surveys:lognormal_truth", universe=universe, **light
    ),
}
surveys = {
    name: paper.data(
        f"survey_{name}", "surveys:observe", truth=truth, galaxies=settings.galaxies, **light
    )
    for name, truth in truths.items()
}
fits = {
    name: paper.data(
        f"maps_{name}",
        "reconstructions:reconstruct",
        survey=survey,
        universe=universe,
        solving=settings.solving,
        memory_mb=600 + 300 * megacells,
        minutes=10 + 2 * megacells,
    )
    for name, survey in surveys.items()
}
maps = fits["gravity"]
moments = paper.data("statistics", "scores:matter_statistics", truth=evolved, maps=maps, **light)

source = "your snapshot" if settings.snapshot else "a particle-mesh run"
setting = f"""The matter is {source}, not the Millennium simulation, on {universe.grids[0]} cells
a side. Maps are means over a slab about {slab.thickness:g} Mpc/h thick. The cell-to-cell panels
hold the whole box; values beyond an axis are drawn at its end."""

paper.figure(
    "fig01",
    "figures:radial_selections",
    caption="""The radial selections, w = exp(-r / r0). The paper only draws its own; r0 is set
    to leave the configured number of galaxies on average.""",
    survey=surveys["gravity"],
    box=universe.box,
)
paper.figure(
    "fig02",
    "figures:sampling",
    caption=f"""Galaxy counts against the matter in {source}. (a) A power-law bias of index
    {settings.galaxies.bias:g}, in place of the paper's semi-analytic galaxies. (b) No bias.
    Empty cells are drawn in the bottom row.""",
    truth=evolved,
    survey=surveys["gravity"],
    **light,
)
paper.figure(
    "fig03",
    "figures:estimators",
    caption=f"""A Gaussian prior with the Poisson likelihood, for the uniform sample. Unlike the
    paper's, this solution may not fall below delta = -1. {setting}""",
    truth=evolved,
    maps=maps,
    selection="uniform",
    keys=["gaussian"],
    slab=slab,
    **light,
)
paper.figure(
    "fig04",
    "figures:uniform_sample",
    caption=f"The lognormal and LSQ filters for the uniform sample. {setting}",
    truth=evolved,
    maps=maps,
    slab=slab,
    **light,
)
for number, selection in (("fig05", "soft"), ("fig06", "steep")):
    paper.figure(
        number,
        "figures:estimators",
        caption=f"Three estimators for the {selection} radial selection. {setting}",
        truth=evolved,
        maps=maps,
        selection=selection,
        keys=["weighting", "lsq", "lognormal"],
        slab=slab,
        **light,
    )
for number, chosen, words in (
    ("fig07", ["uniform"], "the uniform sample"),
    ("fig08", ["soft", "steep"], "both radial selections"),
):
    paper.figure(
        number,
        "figures:coarser_grids",
        caption=f"The lognormal filter on the two coarser grids, for {words}.",
        truth=evolved,
        maps=maps,
        selections=chosen,
        slab=slab,
    )
paper.figure(
    "fig09",
    "figures:statistics",
    caption="""The distribution of ln(1 + delta) for the matter and for the lognormal filter's
    maps, with its skewness s and excess kurtosis k. Bins are 0.2 wide, and bars show their shot
    noise. Cells without matter are left out, and the lowest densities of a simulation are
    the noise of its particles.""",
    moments=moments,
)
both = {"truths": list(truths.values()), "fits": list(fits.values()), **light}
paper.table(
    "scores",
    "tables:all_scores",
    caption="""r and D_Euc (eqs. 49 and 50), and the mean of each map. The filter of appendix B
    and the posterior mean, which the paper does not run, are on the coarsest grid alone.""",
    **both,
)
paper.claims("claims", "claims:all_claims", moments=moments, **both)
