"""The jobs of this paper: its mocks, fits, figures, tables and ensembles.

`Section` explains how they are declared. The guesses at their time and memory were fitted to runs
at the default scale.
"""

from functools import partial
from typing import TYPE_CHECKING, Any

from refield.papers.kitaura2010.settings import PaperSettings, resized
from refield.papers.paper import Paper
from refield.support.jobs import Job, unloaded

if TYPE_CHECKING:
    from refield.papers.kitaura2010 import (
        claims,
        figures,
        measures,
        reconstructions,
        scores,
        surveys,
        tables,
        trials,
    )
else:
    globals().update(unloaded(__package__))

# An ensemble of the whole box does the work of these jobs.
_WHOLE_BOX = ("truth_snapshot", "truth_gravity", "maps_gravity")


def declare(paper: Paper, settings: PaperSettings) -> None:
    """Add them all to the paper's section."""
    picture, measured = _exhibits(paper, settings.of_figures())
    shown = dict.fromkeys(("fig03", "fig04", "fig05", "fig06", "fig08", "fig09"), measured)
    shown["schemes"] = _schemes(paper, settings)
    paper.score("claims", *_ensembles(paper, settings), shown=shown)
    paper.close(
        title="Kitaura, Jasche and Metcalf (2010): the Poisson-lognormal filter",
        picture=picture,
        summary="""The most probable matter density, given Poisson counts of galaxies and a
        lognormal prior. The paper tests it on a simulation, in cells of 2 Mpc/h, against inverse
        weighting, the Wiener filter and a Gaussian prior.""",
    )


def _exhibits(paper: Paper, settings: PaperSettings) -> tuple[Job, Job]:
    """The paper's figures. It returns that for the report's card, and their mock's measures."""
    universe, slab, zoomed = settings.universe, settings.slab, settings.zoom < 1
    megacells = universe.grids[0] ** 3 / 2**20
    light: dict[str, Any] = {"memory_mb": 600 + 100 * megacells}

    if settings.snapshot:
        evolved = paper.mock(
            "truth_snapshot",
            surveys.snapshot_truth,
            universe=universe,
            path=settings.snapshot,
            memory_mb=light["memory_mb"] + 8 * settings.snapshot.stat().st_size / 2**20,
        )
    else:
        megaparticles = megacells * settings.gravity.refinement**3
        placed: dict[str, Any] = {"slab": slab} if zoomed else {}
        evolved = paper.mock(
            "truth_gravity",
            surveys.cluster_in_slab if zoomed else surveys.gravity_truth,
            universe=universe,
            gravity=settings.gravity,
            memory_mb=600 + 90 * megaparticles,
            seconds=0.5 + megaparticles * settings.gravity.steps / 5,
            **placed,
        )
    truths = {
        "gravity": evolved,
        "lognormal": paper.mock(
            "truth_lognormal", surveys.lognormal_truth, universe=universe, **light
        ),
    }
    observed = {
        name: paper.mock(
            f"survey_{name}", surveys.observe, truth=truth, galaxies=settings.galaxies, **light
        )
        for name, truth in truths.items()
    }
    fits = {
        name: paper.fit(
            f"maps_{name}",
            reconstructions.reconstruct,
            survey=survey,
            universe=universe,
            solving=settings.solving,
            finest=name == "gravity",
            memory_mb=600 + 300 * megacells,
            seconds=1 + (16 if name == "gravity" else 5) * megacells,
        )
        for name, survey in observed.items()
    }
    maps = fits["gravity"]
    moments = paper.fit("statistics", scores.matter_statistics, truth=evolved, maps=maps, **light)
    measured = paper.fit(
        "measures",
        measures.of_figures,
        truth=evolved,
        survey=observed["gravity"],
        maps=maps,
        statistics=moments,
        memory_mb=600 + 150 * megacells,
    )

    source = "your snapshot" if settings.snapshot else "a particle-mesh run"
    cluster = ", constrained and selected to hold a rich cluster" if zoomed else ""
    matter = f"""In place of the Millennium simulation, the matter is {source} of
    {universe.box:g} Mpc/h{cluster}. The finest cells are {universe.box / universe.grids[0]:.3g}
    Mpc/h wide."""
    setting = f"""{matter} Maps are means over a slab about
    {slab.thickness:g} Mpc/h thick. The cell-to-cell panels hold the whole box."""

    paper.figure(
        "fig01",
        figures.radial_selections,
        caption=f"""The radial selections, w = exp(-(r / r0)^{settings.galaxies.falloff:g}), in a
        box of {universe.box:g} Mpc/h. The paper only draws its own. Our r0 leaves on average
        {settings.galaxies.soft / settings.galaxies.uniform:.0%} and
        {settings.galaxies.steep / settings.galaxies.uniform:.0%} of the uniform sample.""",
        survey=observed["gravity"],
        box=universe.box,
    )
    paper.figure(
        "fig02",
        figures.sampling,
        caption=f"""Galaxy counts against the matter in {source}. (a) A power-law bias of index
        {settings.galaxies.bias:g}, in place of the paper's semi-analytic galaxies. (b) No bias.""",
        truth=evolved,
        survey=observed["gravity"],
        **light,
    )
    paper.figure(
        "fig03",
        figures.estimators,
        caption=f"""A Gaussian prior with the Poisson likelihood, for the uniform sample: as
        printed (a, b), and with refield's bound of delta >= -1 (c, d). Negative densities are
        black. {setting}""",
        truth=evolved,
        maps=maps,
        selection="uniform",
        keys=["gaussian", "bounded"],
        slab=slab,
        **light,
    )
    picture = paper.figure(
        "fig04",
        figures.uniform_sample,
        caption=f"The lognormal and LSQ filters for the uniform sample. {setting}",
        truth=evolved,
        maps=maps,
        slab=slab,
        **light,
    )
    for number, selection, words in (
        ("fig05", "soft", "softer radial selection, w1"),
        ("fig06", "steep", "steeper radial selection, w2"),
    ):
        paper.figure(
            number,
            figures.estimators,
            caption=f"Three estimators for the {words}. {setting}",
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
            figures.coarser_grids,
            caption=f"The lognormal filter on the two coarser grids, for {words}. {setting}",
            truth=evolved,
            maps=maps,
            selections=chosen,
            slab=slab,
        )
    paper.figure(
        "fig09",
        figures.statistics,
        caption=f"""The distribution of ln(1 + delta) for the matter and for the lognormal filter's
        maps of the two radial selections, with its skewness s and excess kurtosis k. The grey curve
        is the lognormal with the matter's mean and variance of ln(1 + delta). Bins are 0.2 wide,
        and bars show their shot noise. Cells without matter are left out, and the lowest densities
        of a simulation are the noise of its particles. {matter}""",
        moments=moments,
    )
    both = {"truths": list(truths.values()), "fits": list(fits.values()), **light}
    paper.table(
        "scores",
        tables.all_scores,
        caption="""r and D_Euc (eqs. 49 and 50), and the mean of each map. The filter of appendix B
        and the posterior mean, which the paper does not run, are on the coarsest grid alone. On the
        others, the Gaussian prior is applied only to the uniform sample. The lognormal truth, which
        is ours, is left out on the finest.""",
        **both,
    )
    return picture, measured


def _schemes(paper: Paper, settings: PaperSettings) -> Job:
    """The figure of the two iterative schemes. It returns the job that runs them."""
    histories = paper.fit(
        "schemes",
        trials.race_histories,
        universe=settings.universe,
        gravity=settings.gravity,
        galaxies=settings.galaxies,
        solving=settings.solving,
        schemes=settings.schemes,
        mocks=settings.changed(settings.ensembles["race"].smaller).mocks,
    )
    paper.figure(
        "schemes",
        figures.race,
        caption="""The two schemes of section 3.1, as printed, for the uniform sample of a small
        particle-mesh box. Each is stopped at an error of 1%. Newton-Raphson's inverse comes from
        conjugate gradients, to the relative residual in the legend. The paper has no such
        figure.""",
        histories=histories,
    )
    return histories


def _ensembles(paper: Paper, settings: PaperSettings) -> list[Job]:
    reads = "universe gravity galaxies solving mocks"
    # An ensemble reads the snapshot by its name, so a change to the file must be declared.
    stamp = [str(settings.snapshot.stat().st_mtime_ns)] if settings.snapshot else []
    whole = settings.snapshot or any(x.full_size_seeds for x in settings.ensembles.values())
    memory_mb = (
        sum(job.memory_mb for job in paper.jobs if job.stem in _WHOLE_BOX) if whole else 2000
    )
    # Each experiment with its claims, and the seconds of a mock.
    experiments: dict[str, tuple[Any, ...]] = {
        "peaks": (trials.peaks, claims.PEAKS, 2),
        "filters": (trials.filters, claims.FILTERS, 7),
        "volume": (trials.volume, claims.VOLUME, 3),
        "derivations": (trials.derivations, claims.DERIVATIONS, 1),
    }
    ensembles = [
        paper.ensemble(
            name,
            task,
            tested,
            reads=f"{reads} snapshot",
            size=partial(_size, level=2 if name in ("volume", "derivations") else 0),
            depends_on=stamp,
            memory_mb=memory_mb,
            seconds=seconds,
        )
        for name, (task, tested, seconds) in experiments.items()
    ]
    race = paper.ensemble(
        "race",
        trials.race,
        claims.RACE,
        reads=f"{reads} schemes",
        size=lambda own: _size(own.changed({"snapshot": None})),
        memory_mb=memory_mb,
        seconds=2,
    )
    return [*ensembles, race]


def _size(settings: PaperSettings, level: int = 0) -> str:
    """The grid of an ensemble's mocks."""
    universe = settings.universe
    if not settings.snapshot:
        universe, _ = resized(universe, settings.galaxies, settings.mocks)
    return f"{universe.grids[level]}^3"
