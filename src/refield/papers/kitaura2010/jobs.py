"""The jobs of this paper: its mocks, fits, figures, tables and ensembles.

`Section` explains how they are declared. The guesses at their time and memory were fitted to runs
at the default scale.
"""

from typing import TYPE_CHECKING, Any

from refield.papers.kitaura2010.settings import PaperSettings
from refield.papers.paper import Paper
from refield.support.jobs import Job, unloaded

if TYPE_CHECKING:
    from refield.papers.kitaura2010 import (
        claims,
        figures,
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
    picture = _exhibits(paper, settings)
    _ensembles(paper, settings)
    paper.close(
        title="Kitaura, Jasche and Metcalf (2010): the Poisson-lognormal filter",
        picture=picture,
        summary="""The most probable matter density, given Poisson counts of galaxies and a
        lognormal prior. The paper tests it on a simulation, in cells of 2 Mpc/h, against inverse
        weighting, the Wiener filter and a Gaussian prior.""",
    )


def _exhibits(paper: Paper, settings: PaperSettings) -> Job:
    """The mocks, fits, figures and tables. It returns the figure for the report's card."""
    universe, slab = settings.universe, settings.slab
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
        evolved = paper.mock(
            "truth_gravity",
            surveys.gravity_truth,
            universe=universe,
            gravity=settings.gravity,
            memory_mb=600 + 90 * megaparticles,
            seconds=0.5 + megaparticles * settings.gravity.steps / 5,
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

    source = "your snapshot" if settings.snapshot else "a particle-mesh run"
    setting = f"""The matter is {source}, not the Millennium simulation, on {universe.grids[0]}
    cells a side. Maps are means over a slab about {slab.thickness:g} Mpc/h thick. The cell-to-cell
    panels hold the whole box."""

    paper.figure(
        "fig01",
        figures.radial_selections,
        caption="""The radial selections, w = exp(-(r / r0)^falloff). The paper only draws its own;
        r0 is set to leave the configured number of galaxies on average.""",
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
        printed (a, b), and with refield's bound of delta >= -1 (c, d). {setting}""",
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
    for number, selection in (("fig05", "soft"), ("fig06", "steep")):
        paper.figure(
            number,
            figures.estimators,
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
            figures.coarser_grids,
            caption=f"The lognormal filter on the two coarser grids, for {words}.",
            truth=evolved,
            maps=maps,
            selections=chosen,
            slab=slab,
        )
    paper.figure(
        "fig09",
        figures.statistics,
        caption="""The distribution of ln(1 + delta) for the matter and for the lognormal filter's
        maps, with its skewness s and excess kurtosis k. Bins are 0.2 wide, and bars show their shot
        noise. Cells without matter are left out, and the lowest densities of a simulation are
        the noise of its particles.""",
        moments=moments,
    )
    both = {"truths": list(truths.values()), "fits": list(fits.values()), **light}
    paper.table(
        "scores",
        tables.all_scores,
        caption="""r and D_Euc (eqs. 49 and 50), and the mean of each map. The filter of appendix B
        and the posterior mean, which the paper does not run, are on the coarsest grid alone. On the
        finest, the Gaussian prior is applied only to the uniform sample, and the lognormal
        truth, which is ours, is left out.""",
        **both,
    )
    histories = paper.fit(
        "schemes",
        trials.race_histories,
        universe=universe,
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
    return picture


def _ensembles(paper: Paper, settings: PaperSettings) -> None:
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
            size=_size,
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
        size=_size,
        memory_mb=memory_mb,
        seconds=2,
    )
    paper.score("claims", *ensembles, race)


def _size(settings: PaperSettings) -> str:
    """That of the finest grid of an ensemble's mocks."""
    return f"{settings.mocks.cells or settings.universe.grids[0]}^3"
