paper = Paper(
    plan, "selig2015", "Selig and Ensslin (2015): denoising, deconvolving and decomposing photons"
)
settings = paper.settings


def photon_needs(pixels, fits):
    return {"memory_mb": 600 + 9e-4 * pixels**2, "minutes": 5 + 1e-5 * fits * pixels**2}


line = paper.data("line", "experiments:line", settings=settings.line)
mock = paper.data("mock", "experiments:simulate_image", settings=settings.image)
fits = paper.data(
    "fits",
    "experiments:reconstruct",
    mock=mock,
    priors=settings.priors,
    methods=["MAP-delta", "MAP-G", "Gibbs", "MAP, corrected"],
    probes=settings.probes,
    blurs=settings.blurs,
    **photon_needs(settings.image.pixels, 4),
)
weak = paper.data(
    "weak_fits",
    "experiments:reconstruct",
    mock=mock,
    priors=settings.priors.model_copy(update={"sigma": settings.weak_sigma}),
    methods=["MAP-delta", "Gibbs", "MAP, corrected"],
    probes=settings.probes,
    blurs=settings.blurs,
    **photon_needs(settings.image.pixels, 4),
)
parts = [
    paper.data(
        f"sweep_{number}",
        "experiments:sweep",
        mock=mock,
        priors=settings.priors,
        settings=settings.sweep,
        beta=beta,
        blurs=settings.blurs,
        **photon_needs(settings.image.pixels, len(settings.sweep.eta) * len(settings.sweep.sigma)),
    )
    for number, beta in enumerate(settings.sweep.beta)
]
found = paper.data(
    "detection",
    "detection:survey",
    settings=settings.detection,
    image=settings.image,
    # The sky is simulated on pixels three times finer.
    **photon_needs(
        3 * settings.detection.pixels,
        (settings.detection.mocks + settings.detection.empty_mocks) / 5,
    ),
)

paper.figure(
    "fig01",
    "figures:line",
    caption="One dimension: (a) the truth, (b) the data, (c) the Gibbs solution, (d) its response.",
    mock=line,
)
paper.figure(
    "fig03",
    "figures:responses",
    caption="""The mock, and the response to each reconstruction. The paper gives neither its
    exposure nor its fluxes, so ours only resemble them.""",
    mock=mock,
    record=fits,
)
paper.figure(
    "fig04",
    "figures:diffuse_flux",
    caption="The diffuse flux, and its difference from the truth.",
    mock=mock,
    record=fits,
)
paper.figure(
    "fig05",
    "figures:diffuse_field",
    caption="""The logarithm s of the diffuse flux, and its uncertainty. As in the paper, MAP uses
    the uncorrected spectrum. The mottling in (g) and (h) is the noise of probing.""",
    mock=mock,
    record=fits,
)
paper.figure(
    "fig06",
    "figures:spectra",
    caption="The spectrum of s under two smoothness priors.",
    mock=mock,
    record=fits,
    weak=weak,
)
paper.figure(
    "fig07",
    "figures:point_sources",
    caption="""Point sources over contours of the diffuse flux, and their fluxes against the truth.
    As in the paper, the error bars hold the diffuse field fixed.""",
    mock=mock,
    record=fits,
)
paper.figure(
    "detection",
    "figures:detection",
    caption="""Not in the paper: the source list at the default settings, on mocks whose sources
    lie between pixel centres. Dotted lines show the coverage of Gaussian errors.""",
    found=found,
)
paper.table(
    "table1",
    "tables:methods",
    caption="""The errors of eqs. 59 and 60; the latter leaves out sources in the gaps. The last
    row is refield's default, which the paper mentions but does not test.""",
    record=fits,
)
paper.table(
    "table2",
    "tables:parameters",
    caption="""MAP-delta under other priors. The paper's Tables 1 and 2 disagree at the same
    parameters, and its row for beta = 2, eta = 1 resembles those for beta = 1.""",
    parts=parts,
)
paper.table(
    "detection",
    "tables:by_brightness",
    caption="The source list against brightness: means over each bin of flux.",
    found=found,
)
paper.claims(
    "claims",
    "claims:all_claims",
    mock=mock,
    record=fits,
    parts=parts,
    found=found,
    priors=settings.priors,
)
