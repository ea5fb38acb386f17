"""The jobs of this paper: its mocks, fits, figures, tables and ensembles.

`Section` explains how they are declared. The guesses at their time and memory were fitted to runs
at the default scale.
"""

from typing import TYPE_CHECKING, Any

from refield.papers.paper import Paper
from refield.papers.selig2015.settings import PaperSettings
from refield.support.jobs import Job, unloaded

if TYPE_CHECKING:
    from refield.papers.selig2015 import (
        claims,
        detection,
        experiments,
        figures,
        measures,
        prior_claims,
        tables,
        trials,
    )
else:
    globals().update(unloaded(__package__))


def declare(paper: Paper, settings: PaperSettings) -> None:
    """Add them all to the paper's section."""
    picture, shown = _exhibits(paper, settings)
    _ensembles(paper, settings, shown)
    paper.close(
        title="Selig and Ensslin (2015): denoising, deconvolving and decomposing photons",
        picture=picture,
        summary="""D3PO splits an image of photon counts into diffuse emission and point sources,
        removes the noise and the instrument's blur from both, and learns the diffuse spectrum.""",
    )


def _exhibits(paper: Paper, settings: PaperSettings) -> tuple[Job, dict[str, Job]]:
    """The mocks, fits, figures and tables.

    It returns the figure for the report's card, and the job that measures each exhibit's mock.
    """
    how: dict[str, Any] = {"priors": settings.priors, "scheme": settings.scheme}
    line = paper.fit(
        "line",
        experiments.line,
        settings=settings.line,
        probes=settings.probes,
        blurs=settings.blurs,
        **how,
    )
    mock = paper.mock("mock", experiments.simulate_image, settings=settings.image)
    fits = paper.fit(
        "fits",
        experiments.reconstruct,
        mock=mock,
        probes=settings.probes,
        blurs=settings.blurs,
        **how,
        **_needs(settings.image.pixels, 4),
    )
    weak = paper.fit(
        "weak_fits",
        experiments.reconstruct,
        mock=mock,
        priors=settings.priors.model_copy(update={"sigma": settings.weak_sigma}),
        scheme=settings.scheme,
        probes=0,  # Only its spectra are shown.
        blurs=settings.blurs,
        **_needs(settings.image.pixels, 4),
    )
    parts = [
        paper.fit(
            f"sweep_{number}",
            experiments.sweep,
            mock=mock,
            settings=settings.sweep,
            beta=beta,
            blurs=settings.blurs,
            **how,
            **_needs(settings.image.pixels, _fits_in_table(settings, beta)),
        )
        for number, beta in enumerate(settings.sweep.beta)
    ]
    measured = paper.fit(
        "measures",
        measures.of_exhibits,
        mock=mock,
        record=fits,
        weak=weak,
        parts=parts,
        priors=settings.priors,
    )
    found = paper.fit(
        "detection",
        detection.survey,
        settings=settings.detection,
        image=settings.image,
        # The sky is simulated on pixels three times finer.
        **_needs(
            3 * settings.detection.pixels,
            (settings.detection.mocks + settings.detection.empty_mocks) / 3,
        ),
    )

    paper.figure(
        "fig01",
        figures.line,
        caption="""One dimension: (a) the truth, (b) the data, (c) the Gibbs solution, (d) its
        response.""",
        mock=line,
    )
    picture = paper.figure(
        "fig03",
        figures.responses,
        caption="""The mock, and the response to each reconstruction. The paper gives neither its
        exposure nor its fluxes, so ours only resemble them.""",
        mock=mock,
        record=fits,
    )
    paper.figure(
        "fig04",
        figures.diffuse_flux,
        caption="""The diffuse flux from the paper's three methods, and its difference from the
        truth.""",
        mock=mock,
        record=fits,
    )
    paper.figure(
        "fig05",
        figures.diffuse_field,
        caption="""The logarithm s of the diffuse flux, and its uncertainty. Panels (g) and (h)
        show the relative uncertainty, and give the share of pixels that are off by over twice that;
        right error bars would leave 5%. Their mottling is the noise of probing. Panel (i) is not in
        the paper: it shows refield's own decomposition.""",
        mock=mock,
        record=fits,
    )
    paper.figure(
        "fig06",
        figures.spectra,
        caption="""The spectrum of s under two smoothness priors. The second-order corrections
        apply eq. 53 once to the field of MAP. Gibbs starts from k^-2, and is iterated until its
        spectrum has converged wherever the PSF passes a tenth of the amplitude: below 4 per
        arcmin for the paper's PSF. refield's own decomposition is not in the paper.""",
        mock=mock,
        record=fits,
        weak=weak,
    )
    paper.figure(
        "fig07",
        figures.point_sources,
        caption="""Point sources over contours of the diffuse flux, and their fluxes against the
        truth. A source's flux is the sum of its bright pixels that touch. As in the paper, the
        error bars hold the diffuse field fixed. Panels (d) and (e) leave out found sources that
        have no true one within 3 pixels, or lie beside a gap.""",
        mock=mock,
        record=fits,
    )
    paper.figure(
        "detection",
        figures.detection,
        caption="""Not in the paper: the source list of refield's own decomposition, on mocks whose
        sources lie between pixel centres. Dotted lines show the coverage of Gaussian errors.""",
        found=found,
    )
    paper.table(
        "table1",
        tables.methods,
        caption="""The errors of eqs. 59 and 60. We take the latter as a mean over n, where the
        paper prints an integral without 1 / N, and leave out sources in or beside the gaps. The
        last column is refield's own decomposition: MAP fields, with the spectrum of eq. 53.""",
        record=fits,
    )
    paper.table(
        "table2",
        tables.parameters,
        caption="""MAP-delta under other priors, each beside the paper's number. Below the paper
        scale, only one parameter is changed at a time. A fit that has not converged is left blank.
        Those at beta = 1 stop after the usual cycles, since their errors only grow with more.
        The paper's Tables 1 and 2 disagree at the same parameters, and its row for beta = 2, eta =
        1 resembles those for beta = 1.""",
        parts=parts,
    )
    paper.table(
        "detection",
        tables.by_brightness,
        caption="""The source list of refield's own decomposition against brightness: means over
        each bin of flux.""",
        found=found,
    )
    exhibits = ("fig03", "fig04", "fig05", "fig06", "fig07", "table1", "table2")
    return picture, dict.fromkeys(exhibits, measured) | {"fig01": line}


def _ensembles(paper: Paper, settings: PaperSettings, shown: dict[str, Job]) -> None:
    needs = _needs(settings.image.pixels, 5)
    needs["size"] = lambda own: f"{own.image.pixels}^2"
    paper.score(
        "claims",
        paper.ensemble(
            "lines",
            trials.lines,
            claims.LINES,
            reads="line priors scheme probes blurs",
            size=lambda own: f"a line of {own.line.pixels}",
            seconds=0.2,
        ),
        paper.ensemble(
            "images", trials.images, claims.IMAGES, reads="image priors scheme blurs", **needs
        ),
        paper.ensemble(
            "parameters",
            trials.parameters,
            prior_claims.PARAMETERS,
            reads="image priors scheme sweep blurs",
            **needs,
        ),
        shown=shown,
    )


def _needs(pixels: int, fits: float) -> dict[str, Any]:
    """For this many fits of an image with `pixels` on a side."""
    return {"memory_mb": 600 + 9e-4 * pixels**2, "seconds": 0.5 + 1.5e-5 * fits * pixels**2}


def _fits_in_table(settings: PaperSettings, beta: float) -> int:
    """Those of Table 2 that have this beta."""
    sweep = settings.sweep
    if sweep.full:
        return len(sweep.eta) * len(sweep.sigma)
    return len(sweep.eta) + len(sweep.sigma) - 1 if beta == settings.priors.beta else 1
