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
    over signals and noise. Errors are in standard deviations of the signal.""",
    settings=settings.series,
)
paper.claims("series", "claims:series_claims", series=series)

mock = paper.data("catalogue", "catalogue:simulate", settings=settings.catalogue)
umv, regularised, wiener = (
    paper.data(
        f"density_{estimator}",
        "catalogue:reconstruct",
        mock=mock,
        settings=settings.catalogue,
        estimator=estimator,
        memory_mb=600 + 50e-6 * settings.catalogue.objects**2,
    )
    for estimator in ("plain", "regularised", "wiener")
)
paper.figure(
    "fig04",
    "figures:density_test",
    caption=f"""The smoothed density in the supergalactic plane, from a mock SEcat catalogue by
    UMV without regularisation. In (d) the error is the rms over {settings.catalogue.mocks} noisy
    catalogues; the white line marks a ratio of 1, and dots an error below
    {settings.limits.shaded:g}.""",
    mock=mock,
    umv=umv,
    limits=settings.limits,
)
paper.figure(
    "fig05",
    "figures:noise_realisations",
    caption="The same with other noise, and the Wiener filter of the catalogue in (a).",
    mock=mock,
    umv=umv,
    wiener=wiener,
)
paper.figure(
    "fig06",
    "figures:scatter",
    caption="UMV against the true density, at the points of the sphere where the error is small.",
    mock=mock,
    umv=umv,
    limits=settings.limits,
)
paper.claims(
    "catalogue",
    "claims:catalogue_claims",
    mock=mock,
    umv=umv,
    regularised=regularised,
    wiener=wiener,
    limits=settings.limits,
)
