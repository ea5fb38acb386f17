paper = Paper(plan, "zaroubi2002", "Zaroubi (2002): the unbiased minimal variance estimator")
settings = paper.settings

series = paper.data("series", "series:reconstruct", settings=settings.series)
paper.figure(
    "fig01",
    "figures:one_series",
    caption="A convolved, noisy time series with a gap, and its UMV and Wiener reconstructions.",
    series=series,
    settings=settings.series,
)
paper.figure(
    "fig02",
    "figures:singular_values",
    caption="""The singular values of the signal's covariance between the data, alone and with
    the noise that each estimator adds.""",
    series=series,
    settings=settings.series,
)
paper.figure(
    "fig03",
    "figures:mean_series",
    caption="The two reconstructions of one signal, averaged over realisations of the noise.",
    series=series,
    settings=settings.series,
)
paper.table(
    "regularisations",
    "series:compare_regularisations",
    caption="""Not in the paper: what each regularisation leaves of the time series, expected
    over signals and noise. Errors are in standard deviations of the signal. The last row drops
    only the modes that are round-off.""",
    settings=settings.series,
)
paper.judge("series", paper.ensemble("series", "series:trial", "claims:SERIES", reads="series"))

memory_mb = 600 + 50e-6 * settings.catalogue.objects**2
mock = paper.data("catalogue", "catalogue:simulate", settings=settings.catalogue)
umv, regularised, wiener = (
    paper.data(
        f"density_{estimator}",
        "catalogue:reconstruct",
        mock=mock,
        settings=settings.catalogue,
        estimator=estimator,
        memory_mb=memory_mb,
    )
    for estimator in ("plain", "regularised", "wiener")
)
picture = paper.figure(
    "fig04",
    "figures:density_test",
    caption=f"""The density in the supergalactic plane, smoothed over
    {settings.catalogue.smoothing:g} Mpc/h, from a mock SEcat catalogue by UMV without
    regularisation. Contours are 0.5 apart, without the one at zero. In (d) the error is the rms
    over {settings.catalogue.mocks} noisy catalogues; the black line marks a ratio of 1, and
    hatching an error below {settings.limits.shaded:g}.""",
    mock=mock,
    umv=umv,
    limits=settings.limits,
)
paper.figure(
    "fig05",
    "figures:noise_realisations",
    caption="""UMV densities from three more noisy catalogues of the flow in Fig. 4, and the Wiener
    filter of the first. We add (e), UMV with refield's automatic regularisation, and the target.""",
    regularised=regularised,
    mock=mock,
    umv=umv,
    wiener=wiener,
)
paper.figure(
    "fig06",
    "figures:scatter",
    caption=f"""UMV against the true density, at the points of the sphere where the error is below
    {settings.limits.scatter:g}, or at the best twentieth of them if that is more.""",
    mock=mock,
    umv=umv,
    limits=settings.limits,
)
paper.figure(
    "velocity",
    "figures:velocity",
    caption="""Not drawn in the paper: the smoothed 3-D velocity of the flow in Fig. 4. Arrows show
    the two components in the supergalactic plane, and colours the third.""",
    mock=mock,
    umv=umv,
    wiener=wiener,
)
varied = {"dependence": settings.dependence, "limits": settings.limits}
grid = paper.data(
    "dependence", "catalogue:vary", settings=settings.catalogue, memory_mb=memory_mb, **varied
)
paper.figure(
    "dependence",
    "figures:dependences",
    caption="""Not in the paper: how UMV's maps of the plane, from noisy catalogues, depend on the
    smoothing and on the radial profile of the catalogue. Objects are spread evenly out to some
    radius, and thin out as 1/r^2 beyond it. Each point is one trial of the ensemble.""",
    grid=grid,
    **varied,
)
trials = paper.ensemble(
    "catalogue",
    "catalogue:trial",
    "claims:CATALOGUE",
    reads="catalogue limits",
    memory_mb=memory_mb,
    minutes=15,
)
paper.judge("catalogue", trials)
paper.close(
    picture=picture,
    summary="""A linear estimator that, unlike the Wiener filter, keeps the amplitude of the signal.
    It is tried on a time series with a gap, and on a mock catalogue of peculiar velocities.""",
)
