paper, settings = plan.paper(
    "horowitz2019", "Horowitz, Seljak and Aslanyan (2019): optimal maps and band powers"
)

mock = paper.data("small_mock", "small_map:simulate", settings=settings.small)
fit = paper.data(
    "small_fit",
    "small_map:reconstruct",
    mock=mock,
    settings=settings.small,
    epsilon=settings.epsilon,
)
exact = paper.data("small_exact", "small_map:invert_directly", mock=mock, settings=settings.small)

paper.figure(
    "fig04",
    "figures:reconstruction",
    caption="""The Wiener filter of a small projected density field. The paper gives neither
    its mask nor its noise, so ours only resemble them.""",
    mock=mock,
    fit=fit,
)
paper.figure(
    "fig05",
    "figures:difference",
    caption="The same map, stopped by the paper's rule, against direct inversion.",
    mock=mock,
    fit=fit,
    exact=exact,
)
paper.claims("direct_inversion", "claims:direct_inversion", mock=mock, fit=fit, exact=exact)
