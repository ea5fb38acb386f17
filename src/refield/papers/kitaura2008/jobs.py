"""The jobs of this paper: its mocks, fits, figures, tables and ensembles.

`Section` explains how they are declared. The guesses at their time and memory were fitted to runs
at the default scale.
"""

from functools import partial
from typing import TYPE_CHECKING, Any

from refield.papers.kitaura2008.settings import PaperSettings
from refield.papers.paper import Paper
from refield.support.jobs import Job, unloaded

if TYPE_CHECKING:
    from refield.papers.kitaura2008 import (
        case_figures,
        cases,
        comparison,
        cost,
        figure_measures,
        krylov_claims,
        map_claims,
        method_figures,
        races,
        solver_claims,
        spectrum_sampler,
        velocity_sampler,
    )
else:
    globals().update(unloaded(__package__))


def declare(paper: Paper, settings: PaperSettings) -> None:
    """Add them all to the paper's section."""
    picture, shown = _exhibits(paper, settings)
    paper.score("claims", *_ensembles(paper, settings), shown=shown)
    paper.close(
        title="Kitaura and Ensslin (2008): solvers, estimators and Gibbs samplers",
        picture=picture,
        summary="""The paper writes the Wiener filter as FFT-based operators, and races iterative
        solvers on maps with noise, blur, a selection and a window. It also outlines Gibbs samplers
        for the power spectrum and for peculiar velocities.""",
    )


def _exhibits(paper: Paper, settings: PaperSettings) -> tuple[Job, dict[str, Job]]:
    """The mocks, fits, figures and tables.

    It returns the figure for the report's card, and the job that has each exhibit's own measures.
    """
    cosmology, accuracy = settings.cosmology, settings.curves.accuracy
    area = settings.cases.pixels**2
    mocks = paper.mock("mocks", cases.simulate, settings=settings.cases, cosmology=cosmology)
    fits = paper.fit("fits", cases.reconstruct, mocks=mocks, solver=settings.cases.solver)
    curves = paper.fit(
        "curves",
        races.curves,
        mocks=mocks,
        fits=fits,
        settings=settings.curves,
        seconds=6e-6 * area * settings.curves.iterations,
    )
    formulae = paper.fit(
        "formulae",
        races.formulae,
        mocks=mocks,
        fits=fits,
        settings=settings.curves,
        seconds=1e-3 * area,
    )
    times = paper.fit(
        "scaling",
        cost.scaling,
        settings=settings.scaling,
        cases=settings.cases,
        cosmology=cosmology,
        memory_mb=500 + 400e-6 * settings.scaling.most_pixels,
        seconds=2e-5 * settings.scaling.most_pixels * settings.scaling.repeats,
    )
    compared = paper.fit(
        "comparison",
        comparison.compare,
        settings=settings.comparison,
        cosmology=cosmology,
        seconds=2e-3 * settings.comparison.pixels**2,
    )
    spectral = settings.spectrum_chain
    spectra = paper.fit(
        "spectrum_chain",
        spectrum_sampler.spectrum_chain,
        settings=spectral,
        cosmology=cosmology,
        seconds=1e-5 * spectral.pixels**2 * (spectral.samples + spectral.burn_in),
    )
    sampler = settings.velocity_chain
    velocities = paper.fit(
        "velocity_chain",
        velocity_sampler.velocity_chain,
        settings=sampler,
        cosmology=cosmology,
        memory_mb=600 + 400e-6 * (sampler.cells * sampler.particles_per_cell_side) ** 3,
        seconds=2e-6 * sampler.cells**3 * (sampler.samples + sampler.burn_in),
    )

    paper.figure(
        "fig03",
        case_figures.lines,
        caption="""A line with a gap, under structured and Poisson noise. Ignoring the window means
        taking the gap as data that are zero, which changes the map only in and near the gap. The
        lower panels, which the paper lacks, show that part, and each filter's error there, averaged
        over all possible lines.""",
        mocks=mocks,
        fits=fits,
    )
    progress = """From the top: the change between successive maps (eq. 144), the distance from the
    truth (eq. 143) and the correlation with it (eq. 141). We add the error against the converged
    map, by which the claims count iterations. Solvers with the same first maps share a curve, and
    the paper's CJ variant is the same filter. On an ill-conditioned system the maps of Jacobi and
    steepest descent overshoot to either side in turn, so their curves oscillate."""
    figures = {}
    for name, shown, caption in (
        ("fig04", "noise", "Noise that rises outwards, with a random factor in each pixel."),
        ("fig05", ["noise", "plain"], "The solvers with and without the paper's preconditioner."),
        (
            "fig06",
            "poisson",
            "A Poisson sample of the field; its noise is from the smoothed counts.",
        ),
        ("fig07", ["poisson", "blur"], "The solvers under Poisson noise and under blurring."),
        ("fig08", "blur", "A Gaussian blur, with little noise."),
        (
            "fig09",
            "selection",
            "A radial selection of signal and noise (eq. 147), with its contours.",
        ),
        ("fig09b", "signal_selection", "The same selection, of the signal alone (eq. 148)."),
        ("fig10", ["selection", "window"], "The solvers under a selection and under a window."),
        (
            "fig11",
            "window",
            "Stripes without data, and the noise of Fig. 4. The dots are a sample.",
        ),
    ):
        shared = {"mocks": mocks, "fits": fits}
        if isinstance(shown, str):
            figures[name] = paper.figure(
                name, case_figures.maps, caption=caption, case=shown, **shared
            )
        else:
            shared |= {"curves": curves}
            caption = f"{caption} {progress}"
            paper.figure(name, case_figures.convergence, caption=caption, cases=shown, **shared)

    paper.figure(
        "other_solvers",
        case_figures.other_solvers,
        caption="""The solvers that Figs. 5, 7 and 10 of the paper lack, on the same cases, by their
        distance from the converged map. PR+ clamps beta at zero. FR and PR are also run with the
        sign of beta reversed, which is our guess at why they lag behind EXP in the paper.""",
        curves=curves,
    )
    paper.figure(
        "scaling",
        method_figures.scaling,
        caption="""The filter of Fig. 4 on grids of one pixel size, in one to three dimensions. The
        times depend on the machine and its load; the scorecard counts iterations.""",
        times=times,
    )
    paper.figure(
        "estimators",
        method_figures.estimators,
        caption="""Every estimator on blurred counts from a lognormal field, with a completeness
        that falls outwards. Only Wiener and GAPMAP know the spectrum; each alpha maximises the
        evidence. Values below the colour scale, negative ones too, are black.""",
        fits=compared,
    )
    paper.figure(
        "spectrum_sampler",
        method_figures.spectrum_chain,
        caption="""Field and spectrum sampled together from a masked, noisy map: medians with 68%
        intervals, and the chains with and without the rescaling move.""",
        chain=spectra,
    )
    paper.figure(
        "velocity_sampler",
        method_figures.velocity_chain,
        caption="""Density and velocities sampled together, for an N-body box with virialised
        haloes, seen from its centre: by the paper's eq. 57, and by refield's sampler, which also
        weights each position by its density. The maps are slices of the Wiener filter and of the
        samplers' means. The quadrupole is that of one sample's galaxies.""",
        chain=velocities,
    )
    paper.table(
        "table2",
        races.formula_grid,
        caption=f"""The 16 formulae for beta, each a numerator N over a denominator D, with the
        iterations that they need on the windowed case for a map error of {accuracy:g}. The paper
        prints no numbers here. Its D5 has the opposite sign.""",
        formulae=formulae,
    )
    paper.table(
        "formulae",
        races.formula_table,
        caption=f"""The 16 formulae for beta, run to a map error of {accuracy:g}: on the windowed
        case, and without a clamp on a maximum-entropy deconvolution of the blurred case. The sign
        of D5 is corrected in all but the first count. A blank means no convergence in
        {settings.curves.most_iterations} iterations.""",
        formulae=formulae,
    )

    measures = paper.fit(
        "measures",
        figure_measures.measure,
        mocks=mocks,
        fits=fits,
        settings=settings.curves,
        seconds=2e-4 * area,
    )
    measured = dict.fromkeys(("fig03", *figures, "fig05", "fig07", "fig10", "table2"), measures)
    measured |= {"scaling": times, "estimators": compared}
    measured |= {"spectrum_sampler": spectra, "velocity_sampler": velocities}
    return figures["fig11"], measured


def _ensembles(paper: Paper, settings: PaperSettings) -> list[Job]:
    # Each experiment with its claims, the settings that it reads and the seconds of a mock.
    size = (settings.cases.pixels / 128) ** 2
    experiments: dict[str, tuple[Any, ...]] = {
        "lines": (map_claims.line_trial, map_claims.LINE_CLAIMS, "cases", 0.1),
        "maps": (map_claims.map_trial, map_claims.MAP_CLAIMS, "cases", 0.5),
        "krylov": (krylov_claims.trial, krylov_claims.CLAIMS, "cases curves", 2.5),
        "solvers": (solver_claims.trial, solver_claims.CLAIMS, "cases curves", 3),
        "cost": (cost.trial, cost.CLAIMS, "scaling cases", 0.5),
        "estimators": (comparison.trial, comparison.CLAIMS, "comparison", 0.2),
        "spectrum": (spectrum_sampler.trial, spectrum_sampler.CLAIMS, "spectrum_chain", 3),
        "velocity": (velocity_sampler.trial, velocity_sampler.CLAIMS, "velocity_chain", 1.5),
    }
    return [
        paper.ensemble(
            name,
            task,
            claims,
            reads=f"{reads} cosmology",
            size=partial(_size, name),
            seconds=0.5 + size * seconds,
        )
        for name, (task, claims, reads, seconds) in experiments.items()
    ]


def _size(ensemble: str, settings: PaperSettings) -> str:
    """That of an ensemble's mocks."""
    side = settings.cases.pixels
    sizes = {
        "lines": f"lines of {side}",
        "maps": f"{side}^2 and {settings.cases.cube}^3",
        "cost": f"up to {settings.scaling.most_pixels} pixels",
        "estimators": f"{settings.comparison.pixels}^2",
        "spectrum": f"{settings.spectrum_chain.pixels}^2",
        "velocity": f"{settings.velocity_chain.cells}^3",
    }
    return sizes.get(ensemble, f"{side}^2")
