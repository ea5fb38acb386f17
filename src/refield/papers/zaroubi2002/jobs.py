"""The jobs of this paper: its mocks, fits, figures, tables and ensembles.

`Section` explains how they are declared. The guesses at their time and memory were fitted to runs
at the default scale.
"""

from typing import TYPE_CHECKING, Any

from refield.papers.paper import Paper
from refield.papers.zaroubi2002.settings import PaperSettings
from refield.support.jobs import Job, unloaded

if TYPE_CHECKING:
    from refield.papers.zaroubi2002 import catalogue, claims, figures, series
else:
    globals().update(unloaded(__package__))


def declare(paper: Paper, settings: PaperSettings) -> None:
    """Add them all to the paper's section."""
    _time_series(paper, settings)
    picture = _catalogue(paper, settings)
    paper.close(
        title="Zaroubi (2002): the unbiased minimal variance estimator",
        picture=picture,
        summary="""A linear estimator that, unlike the Wiener filter, keeps the amplitude of the
        signal. It is tried on a time series with a gap, and on a mock catalogue of peculiar
        velocities.""",
    )


def _time_series(paper: Paper, settings: PaperSettings) -> None:
    fits = paper.fit("series", series.reconstruct, settings=settings.series)
    paper.figure(
        "fig01",
        figures.one_series,
        caption="""A convolved, noisy time series with a gap, and its UMV and Wiener
        reconstructions.""",
        series=fits,
        settings=settings.series,
    )
    paper.figure(
        "fig02",
        figures.singular_values,
        caption="""The singular values of the signal's covariance between the data, alone and with
        the noise that each estimator adds.""",
        series=fits,
        settings=settings.series,
    )
    paper.figure(
        "fig03",
        figures.mean_series,
        caption="The two reconstructions of one signal, averaged over realisations of the noise.",
        series=fits,
        settings=settings.series,
    )
    paper.table(
        "regularisations",
        series.compare_regularisations,
        caption="""Not in the paper: what each regularisation leaves of the time series, expected
        over signals and noise. Errors are in standard deviations of the signal. The last row drops
        only the modes that are round-off.""",
        settings=settings.series,
    )
    paper.score(
        "series",
        paper.ensemble(
            "series",
            series.trial,
            claims.SERIES,
            reads="series",
            size=lambda own: f"{own.series.samples} times",
            seconds=0.05,
        ),
        shown=dict.fromkeys(("fig01", "fig03"), fits),
    )


def _catalogue(paper: Paper, settings: PaperSettings) -> Job:
    """It returns the figure for the report's card."""
    memory_mb = 600 + 50e-6 * settings.catalogue.objects**2
    size = (settings.catalogue.objects / 2050) ** 2
    mock = paper.mock("catalogue", catalogue.simulate, settings=settings.catalogue)
    umv, regularised, wiener = (
        paper.fit(
            f"density_{estimator}",
            catalogue.reconstruct,
            mock=mock,
            settings=settings.catalogue,
            estimator=estimator,
            memory_mb=memory_mb,
        )
        for estimator in ("plain", "regularised", "wiener")
    )
    picture = paper.figure(
        "fig04",
        figures.density_test,
        caption=f"""The density in the supergalactic plane, smoothed over
        {settings.catalogue.smoothing:g} Mpc/h, from a mock SEcat catalogue by UMV without
        regularisation. Contours are 0.25 apart, without the one at zero. In (d) the error is the
        rms over {settings.catalogue.mocks} noisy catalogues; contours are 1 apart, the heavy one
        marks a ratio of 1, and hatching an error below {settings.limits.shaded:g}.""",
        mock=mock,
        umv=umv,
        limits=settings.limits,
    )
    paper.figure(
        "fig05",
        figures.noise_realisations,
        caption="""UMV densities from three more noisy catalogues of the flow in Fig. 4, and the
        Wiener filter of the first. We add (e), UMV with refield's automatic regularisation, and the
        target.""",
        regularised=regularised,
        mock=mock,
        umv=umv,
        wiener=wiener,
    )
    paper.figure(
        "fig06",
        figures.scatter,
        caption=f"""UMV against the true density, at the points of the sphere where noisy maps
        scatter by under {settings.limits.scatter:g}, or at the best tenth of them if that is more.
        The slope's error in (a) is from a jackknife over octants. In (b) it is the scatter over
        {settings.catalogue.mocks} noisy catalogues.""",
        mock=mock,
        umv=umv,
        limits=settings.limits,
    )
    paper.figure(
        "velocity",
        figures.velocity,
        caption="""Not drawn in the paper: the smoothed 3-D velocity of the flow in Fig. 4. Arrows
        show the two components in the supergalactic plane, and colours the third.""",
        mock=mock,
        umv=umv,
        wiener=wiener,
    )
    varied: dict[str, Any] = {"dependence": settings.dependence, "limits": settings.limits}
    grid = paper.fit(
        "dependence",
        catalogue.vary,
        settings=settings.catalogue,
        memory_mb=memory_mb,
        seconds=1 + 14 * size,
        **varied,
    )
    paper.figure(
        "dependence",
        figures.dependences,
        caption="""Not in the paper: how UMV's maps of the plane, from noisy catalogues, depend on
        the smoothing and on the radial profile of the catalogue. Objects are spread evenly out to
        some radius, and thin out as 1/r^2 beyond it. Each point is one trial of the ensemble.""",
        grid=grid,
        **varied,
    )
    trials = paper.ensemble(
        "catalogue",
        catalogue.trial,
        claims.CATALOGUE,
        reads="catalogue limits",
        size=lambda own: f"{own.catalogue.objects} objects",
        memory_mb=memory_mb,
        seconds=0.4 * size * settings.catalogue.flows,
    )
    measured = paper.fit(
        "measures",
        catalogue.measure_figures,
        mock=mock,
        umv=umv,
        wiener=wiener,
        regularised=regularised,
        settings=settings.catalogue,
        limits=settings.limits,
    )
    exhibits = ("fig04", "fig05", "fig06", "velocity")
    paper.score("catalogue", trials, shown=dict.fromkeys(exhibits, measured))
    return picture
