paper, settings = plan.paper(
    "selig2015", "Selig and Ensslin (2015): denoising, deconvolving and decomposing photons"
)


def photon_fit(name, mock, method, corrected, priors=settings.priors, probes=settings.probes):
    return paper.data(
        name,
        "experiments:reconstruct",
        mock=mock,
        priors=priors,
        method=method,
        corrected=corrected,
        probes=probes,
        blurs=settings.blurs,
    )


line = paper.data("line_mock", "experiments:simulate_line", settings=settings.line)
line_fit = photon_fit("line_fit", line, "gibbs", True)
mock = paper.data("mock", "experiments:simulate_image", settings=settings.image)
fits = {
    "MAP-delta": photon_fit("map", mock, "map", False),
    "MAP-G": photon_fit("map_gauss", mock, "map-gauss", False),
    "Gibbs": photon_fit("gibbs", mock, "gibbs", True),
    "MAP, corrected": photon_fit("map_corrected", mock, "map", True),
}
loose = settings.priors.model_copy(update={"sigma": settings.weak_sigma})
weak = {
    "MAP-delta": photon_fit("weak_map", mock, "map", False, loose, probes=0),
    "Gibbs": photon_fit("weak_gibbs", mock, "gibbs", True, loose),
    "MAP, corrected": photon_fit("weak_map_corrected", mock, "map", True, loose),
}
parts = [
    paper.data(
        f"sweep_{number}",
        "experiments:sweep",
        mock=mock,
        priors=settings.priors,
        settings=settings.sweep,
        beta=beta,
        blurs=settings.blurs,
        minutes=30,
    )
    for number, beta in enumerate(settings.sweep.beta)
]
found = paper.data(
    "detection", "detection:survey", settings=settings.detection, image=settings.image
)

paper.figure(
    "fig01",
    "figures:line",
    caption="One dimension: (a) the truth, (b) the data, (c) the Gibbs solution, (d) its response.",
    mock=line,
    fit=line_fit,
)
paper.figure(
    "fig03",
    "figures:responses",
    caption="""The mock, and the response to each reconstruction. The paper gives neither its
    exposure nor its fluxes, so ours only resemble them.""",
    mock=mock,
    fits=fits,
)
paper.figure(
    "fig04",
    "figures:diffuse_flux",
    caption="The diffuse flux, and its difference from the truth.",
    mock=mock,
    fits=fits,
)
paper.figure(
    "fig05",
    "figures:diffuse_field",
    caption="""The logarithm s of the diffuse flux, and its uncertainty. As in the paper, MAP uses
    the uncorrected spectrum. The mottling in (g) and (h) is the noise of probing.""",
    mock=mock,
    fits=fits,
)
paper.figure(
    "fig06",
    "figures:spectra",
    caption="The spectrum of s under two smoothness priors.",
    mock=mock,
    fits=fits,
    weak=weak,
)
paper.figure(
    "fig07",
    "figures:point_sources",
    caption="""Point sources over contours of the diffuse flux, and their fluxes against the truth.
    As in the paper, the error bars hold the diffuse field fixed.""",
    mock=mock,
    fits=fits,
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
    fits=fits,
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
    "detection:by_brightness",
    caption="The source list against brightness: means over each bin of flux.",
    found=found,
)
paper.claims(
    "claims",
    "claims:all_claims",
    mock=mock,
    fits=fits,
    parts=parts,
    found=found,
    priors=settings.priors,
)
