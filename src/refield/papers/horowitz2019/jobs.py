"""The jobs of this paper: its mocks, fits, figures, tables and ensembles.

`Section` explains how they are declared. The guesses at their time and memory were fitted to runs
at the default scale.
"""

from functools import partial
from typing import TYPE_CHECKING, Any

from refield.papers.horowitz2019.settings import PaperSettings
from refield.papers.paper import Paper
from refield.support.jobs import Job, unloaded

if TYPE_CHECKING:
    from refield.papers.horowitz2019 import (
        cmb,
        cmb_claims,
        cmb_trials,
        curve_figures,
        density,
        density_claims,
        density_trials,
        map_figures,
        shear,
        shear_claims,
    )
else:
    globals().update(unloaded(__package__))


def declare(paper: Paper, settings: PaperSettings) -> None:
    """Add them all to the paper's section."""
    picture, shown = _exhibits(paper, settings)
    paper.score("claims", *_ensembles(paper, settings), shown=shown)
    paper.close(
        title="Horowitz, Seljak and Aslanyan (2019): optimal maps and band powers",
        picture=picture,
        summary="""The paper finds the Wiener filter of a masked, noisy map by L-BFGS, and its band
        powers from that map and from simulations. It tries this on density, CMB and shear maps.""",
    )


def _exhibits(paper: Paper, settings: PaperSettings) -> tuple[Job, dict[str, Job]]:
    """The mocks, fits, figures and tables.

    It returns the figure for the report's card, and the fit that each figure shows.
    """
    rule_of_paper: dict[str, Any] = {
        "optimiser": {
            "epsilon": settings.epsilon,
            "memory": settings.memory,
            "streak": settings.streak,
        }
    }
    large = {"settings": settings.density, **rule_of_paper}
    tiny = {"settings": settings.small, **rule_of_paper}
    large_mb, area = _large_mb(settings), (settings.density.pixels / 256) ** 2

    field = paper.fit("density", density.large, memory_mb=large_mb, seconds=12 * area, **large)
    sizes = paper.fit(
        "sizes",
        density.sizes,
        sides=settings.sizes,
        memory_mb=_sizes_mb(settings),
        **large,
    )
    small = paper.fit(
        "small",
        density.small,
        realisations=settings.realisations,
        memory_mb=_dense_mb(settings),
        **tiny,
    )
    noisy = paper.fit("noisy", density.noisy, case=small, variance=settings.noisy_variance, **tiny)
    patch = paper.fit(
        "cmb",
        cmb.reconstruct,
        settings=settings.cmb,
        memory_mb=_cmb_mb(settings),
        seconds=50 * (settings.cmb.pixels / 256) ** 2,
        **rule_of_paper,
    )
    e_alone, joint = (
        paper.fit(
            name,
            shear.reconstruct,
            case=field,
            b_share=share,
            b_priors=[settings.b_prior, settings.loose_b_prior],
            memory_mb=large_mb,
            seconds=12 * area,
            **large,
        )
        for name, share in (("shear", 0.0), ("joint", settings.b_share))
    )

    picture = paper.figure(
        "fig01",
        map_figures.reconstruction,
        caption="""The Wiener filter of a projected density field, by L-BFGS with the true spectrum.
        The mask, the noise and the units of the spectrum are those of the authors' public code.
        Grey is masked. The paper has no panel (f).""",
        case=field,
    )
    paper.figure(
        "fig02",
        curve_figures.band_powers,
        caption="""Its band powers by the paper's recipe with each form of the noise bias, in one
        pass from the scrambled fiducial; their errors are those of eq. 2.6 at the true spectrum.
        Probing is refield's own method, from the true spectrum. Points are offset in k.""",
        case=field,
    )
    paper.figure(
        "fig03",
        curve_figures.sizes,
        caption="Iterations against the size of the map, for a fixed pixel and noise in a pixel.",
        case=sizes,
    )
    paper.figure(
        "fig04", map_figures.reconstruction, caption="As Fig. 1, for a small map.", case=small
    )
    paper.figure(
        "fig05",
        map_figures.difference,
        caption="""The same map, stopped by the paper's rule, against direct inversion. The line is
        the edge of the mask, which hides the centre and the corners.""",
        case=small,
    )
    paper.figure(
        "fig06",
        curve_figures.against_direct_inversion,
        caption="""Its band powers with each form of the noise bias, against those of direct
        inversion. The fiducial is the true spectrum, as in the authors' code. Points are offset
        in k, and a triangle is the 2-sigma limit of a negative one.""",
        case=small,
    )
    paper.figure(
        "fig07",
        curve_figures.noise_dominated,
        caption=f"""The same mask, with uniform noise of {settings.noisy_variance:g} times the
        field's variance. The band powers are as in Fig. 2; the first may lie off the ratio's
        scale.""",
        case=noisy,
    )
    paper.figure(
        "fig08",
        map_figures.reconstruction,
        caption="""A patch cut from a full CMB sky. It is not periodic, so the filter pads it.
        L-BFGS stops by the paper's rule. Panel (f), which the paper lacks, shows the most that can
        be recovered of the hole.""",
        case=patch,
        cmb=True,
    )
    paper.figure(
        "fig09",
        map_figures.shear,
        caption=f"""The field of Fig. 1 from its shear, with E alone. The mask is the same, and the
        noise {settings.density.shear_noise:g} times as strong.""",
        case=e_alone,
    )
    paper.figure(
        "fig10",
        curve_figures.band_powers,
        caption="Its band powers by the paper's recipe, with errors as in Fig. 2.",
        case=e_alone,
    )
    paper.figure(
        "fig11",
        curve_figures.convergence,
        caption="""(a) L-BFGS in the four cases. The grey line is the paper's rule. (b) Other
        solvers on the CMB, until they reach the chi^2 at which L-BFGS stops. The paper has no such
        panel.""",
        cases={"Density": field, "CMB": patch, "Shear, E": e_alone, "Shear, E and B": joint},
        epsilon=settings.epsilon,
    )
    paper.figure(
        "fig12",
        map_figures.stages,
        caption=f"""The CMB map as L-BFGS goes on, until chi^2 changes by
        {settings.cmb.tight_epsilon:g} or for {settings.cmb.max_iterations} iterations.""",
        case=patch,
    )
    paper.figure(
        "fig13",
        curve_figures.convergence_by_scale,
        caption="The power of those iterates against that of the converged map.",
        case=patch,
    )
    paper.figure(
        "fig14",
        map_figures.e_and_b,
        caption="""E and B fitted together, as convergences. B is filtered under two priors, and
        each of its maps has a scale of its own.""",
        case=joint,
    )
    paper.figure(
        "fig15",
        curve_figures.fisher,
        caption="""Their Fisher matrix by the paper's recipe, and three of its columns. The solves
        are converged, since chi^2 hardly depends on so weak a B.""",
        case=joint,
    )
    paper.figure(
        "fig16",
        curve_figures.e_and_b_power,
        caption="""Their band powers by the paper's recipe. Those of B are upper limits. Whether its
        map has too much power or too little depends on the prior.""",
        case=joint,
    )
    paper.table(
        "pulls",
        density.ensemble,
        caption=f"""Band amplitudes of {settings.mocks} small maps, whose truth is 1: by probing,
        and by a mode-decoupled pseudo-spectrum. All maps share one Monte Carlo bias, which the
        means inherit. The paper has no such table.""",
        settings=settings.small,
        mocks=settings.mocks,
    )
    figures = {
        (1, 2): field,
        (3,): sizes,
        (4, 5, 6): small,
        (7,): noisy,
        (8, 11, 12, 13): patch,
        (9, 10): e_alone,
        (14, 15, 16): joint,
    }
    return picture, {f"fig{n:02}": fit for numbers, fit in figures.items() for n in numbers}


def _ensembles(paper: Paper, settings: PaperSettings) -> list[Job]:
    large_mb, small_mb, cmb_mb = _large_mb(settings), _dense_mb(settings), _cmb_mb(settings)
    # Each experiment with its claims, the settings that it reads, its memory, and a mock's seconds.
    experiments: dict[str, tuple[Any, ...]] = {
        "maps": (density_trials.maps, density_claims.MAPS, "density", large_mb, 0.1),
        "spectra": (
            density_trials.spectra,
            density_claims.SPECTRA,
            "density few_rows",
            large_mb,
            1.2,
        ),
        "growth": (
            density_trials.growth,
            density_claims.GROWTH,
            "density sizes",
            _sizes_mb(settings),
            1,
        ),
        "direct_maps": (
            density_trials.direct_maps,
            density_claims.DIRECT_MAPS,
            "small",
            small_mb,
            0.3,
        ),
        "direct_spectra": (
            density_trials.direct_spectra,
            density_claims.DIRECT_SPECTRA,
            "small realisations",
            small_mb,
            0.7,
        ),
        "simulations": (
            density_trials.simulations,
            density_claims.SIMULATIONS,
            "small realisations",
            600,
            0.7,
        ),
        "noisy": (
            density_trials.noise_dominated,
            density_claims.NOISE_DOMINATED,
            "small noisy_variance",
            600,
            0.1,
        ),
        "cmb": (cmb_trials.maps, cmb_claims.MAPS, "cmb density", cmb_mb, 5),
        "race": (cmb_trials.rivals, cmb_claims.RIVALS, "cmb", cmb_mb, 1.5),
        "shear": (shear.e_alone, shear_claims.E_ALONE, "density", large_mb, 0.3),
        "joint_maps": (
            shear.joint_maps,
            shear_claims.JOINT_MAPS,
            "density b_share b_prior",
            large_mb,
            0.1,
        ),
        "joint_spectra": (
            shear.joint_spectra,
            shear_claims.JOINT_SPECTRA,
            "density b_share",
            large_mb,
            0.3,
        ),
    }
    return [
        paper.ensemble(
            name,
            task,
            claims,
            reads=f"{reads} epsilon memory streak",
            size=partial(_size, name, reads.split()[0]),
            memory_mb=memory,
            seconds=seconds,
        )
        for name, (task, claims, reads, memory, seconds) in experiments.items()
    ]


def _size(ensemble: str, block: str, settings: PaperSettings) -> str:
    """That of the maps which the first block of an experiment's settings describes."""
    if ensemble == "growth":
        return f"{min(settings.sizes)}^2 and {max(settings.sizes)}^2"
    return f"{getattr(settings, block).pixels}^2"


def _large_mb(settings: PaperSettings) -> float:
    """The vectors of L-BFGS, and the maps that are kept."""
    return 600 + 800 * settings.density.pixels**2 / 2**20


def _sizes_mb(settings: PaperSettings) -> float:
    return 600 + 400 * max(settings.sizes) ** 2 / 2**20


def _dense_mb(settings: PaperSettings) -> float:
    """The matrices of direct inversion."""
    return 600 + 40 * settings.small.pixels**4 / 2**20


def _cmb_mb(settings: PaperSettings) -> float:
    return 600 + (40 * settings.cmb.lmax**2 + 1500 * settings.cmb.pixels**2) / 2**20
