"""The jobs of the target ``real``: the commands on public data, and figures of their results."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from refield.real.settings import RealSettings
from refield.support.jobs import Section, unloaded
from refield.support.options import load

if TYPE_CHECKING:
    from refield.real import commands, local_figures, sky_figures
else:
    globals().update(unloaded(__package__))


def declare(real: Section, settings: RealSettings, downloads: Path) -> None:
    """Add them all to the section. The data are in the user's folder, or else in `downloads`."""
    real.title = "The commands on real data"
    for survey in (_wmap, _cosmos, _cosmicflows, _two_mrs, _fermi):
        survey(real, settings, settings.folder or downloads)


def _command(
    real: Section,
    result: str,
    words: str,
    files: dict[str, Path],
    *,
    memory_mb: float = 1000,
    seconds: float = 10,
    twins: int | None,
    **options: Any,
) -> Path:
    """Run the command line that starts with `words`. It returns the path of its result.

    With `twins`, the result is validated, and that gets a figure.
    """
    path = real.folder / "products" / result
    # The job starts the command line as a user would, and must rerun if its code changes.
    modules_of_command = load("refield.cli.commands:modules_of_command")
    real.add(
        "real spectrum" if path.suffix == ".ecsv" else "real map",
        "files",
        path.stem,
        commands.run_command,
        outputs=[str(path), str(path.with_suffix(".txt"))],
        words=words.split(),
        files=files,
        options=options | {"validate": twins},
        imports=modules_of_command(words.split()[0], options.get("method"), validated=bool(twins)),
        memory_mb=memory_mb,
        seconds=seconds * (1 + (twins or 0)),
    )
    if twins:
        real.figure(
            f"{path.stem}_validation",
            commands.validation_figure,
            caption=f"""The check of {result} on {twins} twins of its survey: the pulls of their
            fits, and where the residuals of the data lie among theirs.""",
            result=path,
        )
    return path


def _wmap(real: Section, settings: RealSettings, data: Path) -> None:
    wmap = {
        "sky": data / "wmap7_nside32/wmap_band_iqumap_r9_7yr_W_v4_udgraded32.fits",
        "mask": data / "wmap7_nside32/wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits",
        "spectrum": data / "camb_planck2018/planck_2018_lensedCls.dat",
    }
    wmap_options: dict[str, Any] = {
        "unit": "mK",
        "noise": "5uK",
        "tolerance": settings.wmap.tolerance,
        "twins": settings.wmap.twins,
    }
    wmap_credit = """Data: NASA/WMAP, seven years, degraded to nside 32 by the healpy authors.
        Spectrum: CAMB, for Planck 2018."""
    real.figure(
        "wmap_maps",
        sky_figures.wmap_maps,
        caption=f"""The microwave sky in Galactic coordinates, less its mean, and filled in under
        the mask. The error is the scatter of {settings.wmap.samples} constrained realisations.
        {wmap_credit}""",
        result=_command(
            real,
            "wmap_wiener.fits",
            "wiener sky",
            wmap,
            samples=settings.wmap.samples,
            **wmap_options,
        ),
        data=wmap["sky"],
        mask=wmap["mask"],
    )
    unknown_noise: dict[str, Any] = wmap_options | {"noise": None}
    bands: dict[str, Any] = {
        "bins": ",".join(map(str, settings.wmap.bins)),
        "samples": settings.wmap.probes,
        "parameters": "amplitude,tilt",
    }
    v_band = data / "wmap7_nside32/wmap_band_iqumap_r9_7yr_V_v4_udgraded32.fits"
    auto = _command(real, "wmap_bandpowers.ecsv", "bandpowers sky", wmap, **bands, **wmap_options)
    cross = _command(
        real,
        "wmap_cross.ecsv",
        "bandpowers sky",
        wmap | {"cross": v_band},
        **bands,
        **unknown_noise,
    )
    real.figure(
        "wmap_spectrum",
        sky_figures.wmap_spectrum,
        caption=f"""Band powers of the masked map: each band's amplitude times the model at its
        centre. The W band alone takes a noise of 5 uK a pixel; its cross spectrum with the V band
        needs none. No foreground is subtracted. {wmap_credit}""",
        result=auto,
        cross=cross,
        spectrum=wmap["spectrum"],
    )
    real.figure(
        "wmap_parameters",
        sky_figures.wmap_parameters,
        caption=f"""The amplitude and the tilt of those band powers, relative to Planck 2018
        (dotted). The ellipses hold 68% and 95%. {wmap_credit}""",
        result=auto,
        cross=cross,
    )


def _cosmos(real: Section, settings: RealSettings, data: Path) -> None:
    cosmos = {
        name: data / f"cosmos_hst/cosmos_full_{name}_0.29arcmin360.fits"
        for name in ("e1", "e2", "mask")
    }
    cosmos_model = {
        "noise": data / "cosmos_hst/std1.fits",
        "noise2": data / "cosmos_hst/std2.fits",
        "spectrum": data / "cosmos_hst/ktng_PS_theory.npy",
    }
    real.figure(
        "cosmos",
        sky_figures.cosmos_maps,
        caption=f"""The lensing convergence of the COSMOS field. Kaiser-Squires is smoothed by a
        Gaussian of sigma = {settings.cosmos.smoothing_arcmin:g} arcmin; its B modes show the noise.
        The Wiener filter's error is from {settings.cosmos.samples} realisations. Circles mark the
        15 brightest X-ray groups of Finoguenov et al. Data: HST shapes of Schrabback et al. (2010),
        binned by Remy et al., who also give the spectrum.""",
        direct=_command(
            real,
            "cosmos_ks.fits",
            "shear e1 e2",
            cosmos | cosmos_model,
            pixel="0.29arcmin",
            spectrum_kind="cl",
            twins=settings.cosmos.twins,
            samples=settings.cosmos.samples,
            method="ks",
            smooth=f"{settings.cosmos.smoothing_arcmin:g}arcmin",
        ),
        wiener=_command(
            real,
            "cosmos_wiener.fits",
            "shear e1 e2",
            cosmos | cosmos_model,
            pixel="0.29arcmin",
            spectrum_kind="cl",
            twins=settings.cosmos.twins,
            samples=settings.cosmos.samples,
        ),
        mask=cosmos["mask"],
        groups=data / "cosmos_hst/xray.txt",
    )


def _cosmicflows(real: Section, settings: RealSettings, data: Path) -> None:
    flows = settings.cosmicflows
    real.figure(
        "cosmicflows",
        local_figures.cosmicflows,
        caption=f"""Density and flow in the supergalactic plane, smoothed by 9 Mpc/h, from the
        distances of groups out to {flows.max_cz:g} km/s; and the bulk flow within spheres about us,
        with its 1-sigma error. Clusters are projected onto the plane. Data: Cosmicflows-3 (Tully et
        al. 2016), tabulated by Lilow and Nusser (2021). Spectrum: CLASS.""",
        result=_command(
            real,
            "cosmicflows.fits",
            "velocity groups",
            {
                "groups": data / "cosmicflows3/CF3_group_catalog.dat",
                "spectrum": data / "class_explanatory/explanatory00_pk.dat",
            },
            method="wiener",
            smooth=9,
            h0=75,
            **dict(flows),
            memory_mb=3000,
            seconds=flows.grid**3 / 300,
        ),
        radius=flows.radius,
    )


def _two_mrs(real: Section, settings: RealSettings, data: Path) -> None:
    survey, galaxies = settings.two_mrs, data / "2mrs/2MRS_group_member_catalog.dat"
    mask = real.folder / "data/2mrs_mask.fits"
    real.add("footprint", "files", "footprint", commands.two_mrs_footprint, outputs=[str(mask)])
    spectrum = data / "2mrs/CosmicEmu_spectrum_Planck18.dat"

    def sample(result: str, **changes: Any) -> Path:
        options = dict(survey) | changes
        return _command(
            real,
            result,
            "density galaxies",
            {"galaxies": galaxies, "mask": mask, "spectrum": spectrum},
            method="joint",
            frame="helio",
            bias_model="power-law",
            little_h=0.6736,
            **options,
            memory_mb=1000 + 2e-3 * options["grid"] ** 3,
            seconds=7e-5 * options["samples"] * options["grid"] ** 3,
        )

    local_map, bands = sample("two_mrs.fits"), settings.two_mrs_spectrum
    two_mrs_credit = """2MRS (Huchra et al. 2012; Macri et al. 2019), tabulated by Lilow and Nusser
        (2021), who also give the CosmicEmu spectrum."""
    real.figure(
        "two_mrs",
        local_figures.two_mrs,
        caption=f"""The density of matter and its flow in the supergalactic plane, in real space and
        the frame of the CMB, from {survey.samples} samples in cells of
        {survey.box / survey.grid:.2g} Mpc/h. The galaxies within half a cell of the plane are shown
        at their redshifts. The Milky Way hides a wedge along SGY = 0. Clusters are projected onto
        the plane. Data: {two_mrs_credit}""",
        result=local_map,
        galaxies=galaxies,
        radius=survey.box / 2,
    )
    real.figure(
        "two_mrs_velocities",
        local_figures.two_mrs_velocities,
        caption=f"""Radial velocities from distances, in bins of those that the map of the galaxies
        predicts for a bias of {survey.bias:g}. A uniform flow from outside the map, on Galactic
        axes, and H0 are fitted with the slope. Their errors are from a jackknife over the sky; the
        bars take the groups to be independent. Data: Cosmicflows-3 (Tully et al. 2016), and
        {two_mrs_credit}""",
        result=local_map,
        groups=data / "cosmicflows3/CF3_group_catalog.dat",
    )
    real.figure(
        "two_mrs_spectrum",
        local_figures.two_mrs_spectrum,
        caption=f"""The spectrum of matter in real space for a bias of {survey.bias:g}, sampled with
        the density and its flow in cells of {survey.box / bands.grid:.2g} Mpc/h. The points are
        posterior medians. The chains start from the given spectrum. Data: {two_mrs_credit}""",
        result=sample(
            "two_mrs_spectrum.fits",
            **dict(bands) | {"bins": ",".join(map(str, bands.bins)), "sample_spectrum": True},
        ),
    )


def _fermi(real: Section, settings: RealSettings, data: Path) -> None:
    fermi = {
        name: data / f"fermi_3fhl_gc/fermi-3fhl-gc-{name}.fits.gz"
        for name in ("counts", "exposure", "psf")
    }
    photons: dict[str, Any] = {
        "result": _command(real, "fermi.fits", "photons counts", fermi, **dict(settings.fermi)),
        "catalogue": data / "fermi_3fhl_gc/gll_psch_v13.fit.gz",
    }
    fermi_credit = """Data: NASA Fermi-LAT, prepared by Gammapy (CC BY-NC-SA 4.0). Catalogue: 3FHL
        (Ajello et al. 2017)."""
    real.figure(
        "fermi_maps",
        sky_figures.fermi_maps,
        caption=f"""The Galactic centre above 10 GeV, split into diffuse emission and point sources
        with no template for either. Errors that are found by probing show its noise as speckle.
        {fermi_credit}""",
        counts=fermi["counts"],
        **photons,
    )
    real.figure(
        "fermi_fluxes",
        sky_figures.fermi_fluxes,
        caption=f"""The fluxes of the sources that lie within 0.1 degrees of a 3FHL entry. The line
        marks equality. {fermi_credit}""",
        **photons,
    )
