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
        finest=name == "gravity",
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
hold the whole box."""

paper.figure(
    "fig01",
    "figures:radial_selections",
    caption="""The radial selections, w = exp(-(r / r0)^falloff). The paper only draws its own; r0
    is set to leave the configured number of galaxies on average.""",
    survey=surveys["gravity"],
    box=universe.box,
)
paper.figure(
    "fig02",
    "figures:sampling",
    caption=f"""Galaxy counts against the matter in {source}. (a) A power-law bias of index
    {settings.galaxies.bias:g}, in place of the paper's semi-analytic galaxies. (b) No bias.""",
    truth=evolved,
    survey=surveys["gravity"],
    **light,
)
paper.figure(
    "fig03",
    "figures:estimators",
    caption=f"""A Gaussian prior with the Poisson likelihood, for the uniform sample: as
    printed (a, b), and with refield's bound of delta >= -1 (c, d). {setting}""",
    truth=evolved,
    maps=maps,
    selection="uniform",
    keys=["gaussian", "bounded"],
    slab=slab,
    **light,
)
uniform = paper.figure(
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
    and the posterior mean, which the paper does not run, are on the coarsest grid alone. On the
    finest, the Gaussian prior is applied only to the uniform sample, and the lognormal
    truth, which is ours, is left out.""",
    **both,
)
histories = paper.data(
    "schemes",
    "trials:race_histories",
    universe=universe,
    gravity=settings.gravity,
    galaxies=settings.galaxies,
    solving=settings.solving,
    schemes=settings.schemes,
    mocks=settings.changed(settings.ensembles["race"].smaller).mocks,
)
paper.figure(
    "schemes",
    "figures:race",
    caption="""The two schemes of section 3.1, as printed, for the uniform sample of a small
    particle-mesh box. Each is stopped at an error of 1%. Newton-Raphson's inverse comes from
    conjugate gradients, to the relative residual in the legend. The paper has no such figure.""",
    histories=histories,
)

reads = "universe gravity galaxies solving mocks"
# An ensemble reads the snapshot by its name, so a change to the file must be declared.
stamp = [str(settings.snapshot.stat().st_mtime_ns)] if settings.snapshot else []
whole = settings.snapshot or any(x.full_size_seeds for x in settings.ensembles.values())
needs = {"memory_mb": evolved.memory_mb + 300 * megacells if whole else 2000, "minutes": 20}
ensembles = [
    paper.ensemble(
        name,
        f"trials:{name}",
        f"claims:{name.upper()}",
        reads=f"{reads} snapshot",
        depends_on=stamp,
        **needs,
    )
    for name in ("peaks", "filters", "volume", "derivations")
]
race = paper.ensemble("race", "trials:race", "claims:RACE", reads=f"{reads} schemes", **needs)
paper.judge("claims", *ensembles, race)
paper.close(
    picture=uniform,
    summary="""The most probable matter density, given Poisson counts of galaxies and a lognormal
    prior. The paper tests it on a simulation, in cells of 2 Mpc/h, against inverse weighting, the
    Wiener filter and a Gaussian prior.""",
)
