paper = Paper(
    plan, "selig2015", "Selig and Ensslin (2015): denoising, deconvolving and decomposing photons"
)
settings = paper.settings


def photon_needs(pixels, fits):
    return {"memory_mb": 600 + 9e-4 * pixels**2, "minutes": 5 + 1e-5 * fits * pixels**2}


how = {"priors": settings.priors, "scheme": settings.scheme}
line = paper.data("line", "experiments:line", settings=settings.line, probes=settings.probes, **how)
mock = paper.data("mock", "experiments:simulate_image", settings=settings.image)
fits = paper.data(
    "fits",
    "experiments:reconstruct",
    mock=mock,
    probes=settings.probes,
    blurs=settings.blurs,
    **how,
    **photon_needs(settings.image.pixels, 4),
)
weak = paper.data(
    "weak_fits",
    "experiments:reconstruct",
    mock=mock,
    priors=settings.priors.model_copy(update={"sigma": settings.weak_sigma}),
    scheme=settings.scheme,
    probes=0,  # Only its spectra are shown.
    blurs=settings.blurs,
    **photon_needs(settings.image.pixels, 4),
)
parts = [
    paper.data(
        f"sweep_{number}",
        "experiments:sweep",
        mock=mock,
        settings=settings.sweep,
        beta=beta,
        blurs=settings.blurs,
        **how,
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
responses = paper.figure(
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
    caption="The diffuse flux from the paper's three methods, and its difference from the truth.",
    mock=mock,
    record=fits,
)
paper.figure(
    "fig05",
    "figures:diffuse_field",
    caption="""The logarithm s of the diffuse flux, and its uncertainty. Panel (i) is not in the
    paper: it shows refield's own decomposition. The mottling in (g) and (h) is the noise of probing.""",
    mock=mock,
    record=fits,
)
paper.figure(
    "fig06",
    "figures:spectra",
    caption="""The spectrum of s under two smoothness priors. Gibbs and refield's own decomposition
    are drawn only as far as the data fix a tenth of a band's modes; MAP is drawn to its floor.""",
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
    caption="""Not in the paper: the source list of refield's own decomposition, on mocks whose
    sources lie between pixel centres. Dotted lines show the coverage of Gaussian errors.""",
    found=found,
)
paper.table(
    "table1",
    "tables:methods",
    caption="""The errors of eqs. 59 and 60; the latter leaves out sources in or beside the gaps.
    The last row is refield's own decomposition: MAP fields, with the spectrum of eq. 53.""",
    record=fits,
)
paper.table(
    "table2",
    "tables:parameters",
    caption="""MAP-delta under other priors. A fit has converged if its last cycle changed the
    diffuse flux by less than `scheme.settled`; one that has not gives no errors. The paper's
    Tables 1 and 2 disagree at the same parameters, and its row for beta = 2, eta = 1 resembles
    those for beta = 1.""",
    parts=parts,
)
paper.table(
    "detection",
    "tables:by_brightness",
    caption="The source list of refield's own decomposition against brightness: means over each bin of flux.",
    found=found,
)

needs = photon_needs(settings.image.pixels, 40)
paper.judge(
    "claims",
    paper.ensemble(
        "lines", "trials:lines", "claims:LINES", reads="line priors scheme probes blurs"
    ),
    paper.ensemble(
        "images", "trials:images", "claims:IMAGES", reads="image priors scheme blurs", **needs
    ),
    paper.ensemble(
        "parameters",
        "trials:parameters",
        "prior_claims:PARAMETERS",
        reads="image priors scheme sweep",
        **needs,
    ),
)
paper.close(
    picture=responses,
    summary="""D3PO splits an image of photon counts into diffuse emission and point sources,
    removes the noise and the instrument's blur from both, and learns the diffuse spectrum.""",
)
