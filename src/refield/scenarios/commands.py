"""The kinds of ``refield mock``. Each has its flags, and turns them into a scenario."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from pydantic import Field

from refield.observations.options import (
    OMEGA_MATTER,
    FlowOptions,
    MapOptions,
    OmegaMatter,
    SpectrumOptions,
    TracerOptions,
    bias_of,
)
from refield.scenarios.registry import scenario_of
from refield.support.errors import InputError, warn
from refield.support.options import FileOrArray, Flag, Options, Text

if TYPE_CHECKING:
    from pathlib import Path

    from refield.io.spectra import SpectrumTable
    from refield.scenarios.scenario import Mock, Scenario

Masked = Annotated[float, Field(ge=0, le=0.99)]
_NOTABLE_BIAS = 0.05


class MockCommand(Options):
    """The flags of one kind. The docstring of each subclass is its help."""

    #: The files that it writes, which are checked before the work.
    written: ClassVar[str]

    def file_names(self) -> list[str]:
        return self.written.split()

    def draw(self, seed: int | None) -> Mock:
        """The realisation of this seed."""
        import numpy as np

        return self.scenario().realise(np.random.default_rng(seed))

    @abstractmethod
    def scenario(self) -> Scenario:
        """What to simulate."""

    @abstractmethod
    def summary(self, mock: Mock) -> list[str]:
        """Lines on what was drawn."""

    @abstractmethod
    def next_command(self, mock: Mock, folder: Path) -> list[Any]:
        """The arguments of the command that reads the files."""


class GaussianCommand(MapOptions, MockCommand):
    """A Gaussian field on a grid or HEALPix, with beam, noise and mask.

    Without --spectrum it is the CMB on the sky, linear matter in a 3-D box of given pixel length,
    and else a field of unit variance. Without --noise, the noise is a third of the field's scatter.
    """

    written = "data.fits mask.fits noise.fits truth.fits spectrum.txt"

    shape: Annotated[
        Text | None, Flag("Pixels on 1 to 3 axes; 128,128 by default.", "NX,NY,NZ")
    ] = None
    nside: Annotated[int | None, Field(ge=1), Flag("A HEALPix map, not a grid.", "N")] = None
    masked: Annotated[Masked, Flag("Masked, without --mask.", "SHARE")] = 0.2
    noise: Annotated[
        FileOrArray, Flag("Per pixel: a number, a quantity (5uK) or a map.", "SIGMA")
    ] = None
    beam: Annotated[Text | None, Flag("A Gaussian beam, such as 5arcmin.", "FWHM")] = None
    pixel_window: Annotated[bool, Flag("HEALPix: pixels sample a sky that ends at lmax.")] = True

    def scenario(self) -> Scenario:
        from refield.observations.sizes import parse_shape

        if self.nside and (self.shape or self.pixel):
            raise InputError("Give --nside for HEALPix, or --shape and --pixel for a grid.")
        if self.lmax and not self.nside:
            raise InputError("--lmax is for HEALPix. Give --nside, or leave it out.")
        shape = self.shape or "128,128"
        sides = (12 * self.nside**2,) if self.nside else parse_shape(shape)
        _require_memory(16 * 8 * math.prod(sides))
        table = self.table(dimensions=len(sides))
        given: dict[str, Any] = {"nside": self.nside, "pixel_window": self.pixel_window}
        if not self.nside:
            pixel = self.pixel or ("2arcmin" if table and table.angular else "1")
            given = {"shape": shape, "pixel": pixel, "periodic": self.periodic}
            given |= {"little_h": self.little_h, "margin": "correlation"}
        table = table or _usual_spectrum(_scenario("gaussian", **given))
        if self.nside and not self.pixel_window and table.spectrum.k[-1] < 3 * self.nside - 1:
            given["lmax"] = int(table.spectrum.k[-1])
        return _scenario(
            "gaussian",
            table=table.in_unit(self.unit) if self.unit else table,
            noise=None if self.noise is None else str(self.noise),
            beam=self.beam or 0.0,
            masked=self.masked,
            mask_file=self.mask,
            **given | ({"lmax": self.lmax} if self.lmax else {}),
        )

    def summary(self, mock: Mock) -> list[str]:
        import numpy as np

        made: Any = mock.scenario
        noise = np.median((made.sigma(mock.truth, mock.observed) + 0 * mock.data)[mock.observed])
        return [
            f"Spectrum: {made.table.description}",
            f"{_observed(mock)}; the field scatters by {mock.truth['field'].std():.3g} and the "
            f"noise by {noise:.3g} {made.table.unit or ''}".rstrip(),
        ]

    def next_command(self, mock: Mock, folder: Path) -> list[Any]:
        made: Any = mock.scenario
        plain = not self.nside and made.lengths() == "plain"
        return _words(
            "wiener",
            folder / "data.fits",
            noise=folder / "noise.fits",
            mask=folder / "mask.fits",
            spectrum=folder / "spectrum.txt",
            beam=self.beam,
            no_pixel_window=bool(self.nside) and not self.pixel_window,
            lmax=self.lmax,
            pixel=plain and made.pixel,
            periodic=self.periodic and not self.nside,
            little_h=self.little_h,
        )


class CMBCommand(MockCommand):
    """The CMB of Planck 2015: a patch with a central hole, or the sky without the Galaxy."""

    nside: Annotated[int | None, Field(ge=4, le=512), Flag("The full sky, not a patch.", "N")] = (
        None
    )
    grid: Annotated[int, Field(ge=16, le=2048), Flag("Pixels a side of the patch.", "N")] = 64
    size: Annotated[Text, Flag("The patch's side.", "ANGLE")] = "10deg"
    depth: Annotated[float, Field(ge=1e-3), Flag("White noise, in uK arcmin.")] = 6.0
    polarisation: Annotated[bool, Flag("Q and U, not T.")] = False

    def file_names(self) -> list[str]:
        maps = [prefix + name for prefix in ("", "truth_") for name in self._components()]
        return [*(f"{name}.fits" for name in (*maps, "mask")), "spectrum.txt"]

    def scenario(self) -> Scenario:
        from refield.mocks.cmb import planck_2015_spectra

        lmax = 4000
        spectra = planck_2015_spectra(lmax=lmax, spin=2 * self.polarisation)
        if self.nside:
            self.ignore("grid size", "--nside gives the full sky")
            pixel, given = _healpix_arcmin(self.nside), _galaxy_cut(self.nside, 15) | {"beam": 0}
        else:
            pixel = _arcmin(self.size, "--size") / self.grid
            given = {"grid": self.grid, "pixel": pixel, "periodic": False, "curved": True}
            # A beam of 2.5 pixels leaves 1e-5 of the power at the Nyquist frequency to alias.
            beam = float(f"{2.5 * pixel:.3g}") if 180 * 60 / pixel < lmax else 0.0
            given |= {"beam": beam, "footprint": "square", "masked": 0.3**2}
        table = _table(spectra, "the lensed CMB, from CAMB", angular=True, unit="uK")
        noise = float(f"{self.depth / pixel:.4g}")
        return _scenario("cmb", table=table, noise=noise, polarised=self.polarisation, **given)

    def summary(self, mock: Mock) -> list[str]:
        made: Any = mock.scenario
        return [f"{_observed(mock)}, with {made.noise:g} uK of noise a pixel"]

    def next_command(self, mock: Mock, folder: Path) -> list[Any]:
        made: Any = mock.scenario
        return _words(
            "bandpowers",
            *(folder / f"{name}.fits" for name in self._components()),
            beam=made.beam and f"{made.beam:g}arcmin",
            noise=f"{made.noise:g}uK",
            spectrum=folder / "spectrum.txt",
        )

    def _components(self) -> str:
        return "qu" if self.polarisation else "t"


class ShearCommand(MockCommand):
    """Gaussian cosmic shear of sources at redshift 1, with shape noise and a mask."""

    grid: Annotated[int, Field(ge=16), Flag("Pixels a side.", "N")] = 64
    pixel: Annotated[Text, Flag("An angle.", "SIZE")] = "2arcmin"
    nside: Annotated[int | None, Field(ge=4), Flag("A HEALPix map, not a patch.", "N")] = None
    density: Annotated[float, Field(ge=1e-6), Flag("Galaxies a square arcmin.")] = 30.0
    b_share: Annotated[float, Field(ge=0), Flag("The power of B over that of E.")] = 0.0
    catalogue: Annotated[bool, Flag("A patch's galaxies, not maps of their shear.")] = False

    def file_names(self) -> list[str]:
        data = ["catalogue.fits"] if self.catalogue else ["g1.fits", "g2.fits"]
        return [*data, "truth.fits", "spectrum.txt"]

    def scenario(self) -> Scenario:
        if self.catalogue and self.nside:
            raise InputError("A mock catalogue covers a flat patch. Leave out --nside.")
        # A patch is cut from nine times as many pixels.
        _require_memory(1000 * (12 * self.nside**2 if self.nside else self.grid**2))
        if self.nside:
            self.ignore("grid pixel", "--nside gives the full sky")
            given = _galaxy_cut(self.nside, 20)
        else:
            given = {"grid": self.grid, "pixel": self._side(), "periodic": False}
            given["footprint"] = "stars"
        if self.catalogue:
            count = round(self.density * (self.grid * self._side()) ** 2)
            _require_memory(400 * count, f"{count} galaxies", "Lower --density.")
            return _scenario("shear-catalogue", density=self.density, b_share=self.b_share, **given)
        noise = float(f"{0.26 / math.sqrt(self.density) / self._side():.4g}")
        return _scenario("shear", noise=noise, b_share=self.b_share, **given)

    def summary(self, mock: Mock) -> list[str]:
        return [f"{_observed(mock)}, {self.density * self._side() ** 2:.3g} galaxies a pixel"]

    def next_command(self, mock: Mock, folder: Path) -> list[Any]:
        made: Any = mock.scenario
        return _words(
            "shear",
            *(folder / name for name in self.file_names()[:-2]),
            pixel=self.catalogue and self.pixel,
            noise=not self.catalogue and f"{made.noise:g}",
            spectrum=folder / "spectrum.txt",
            b_modes=bool(self.b_share),
        )

    def _side(self) -> float:
        return _healpix_arcmin(self.nside) if self.nside else _arcmin(self.pixel, "--pixel")


class LognormalCommand(SpectrumOptions, MockCommand):
    """A lognormal density with a given spectrum, in a cube or on HEALPix, and counts from it.

    achieved.ecsv compares the spectrum that was requested, the one that a lognormal field can
    achieve, and the one measured in this field. Without --spectrum it is non-linear matter.
    """

    written = "truth.fits counts.fits spectrum.txt achieved.ecsv"

    box: Annotated[Text | None, Flag("The periodic cube's side; 250Mpc/h.", "SIZE")] = None
    grid: Annotated[int | None, Field(ge=2), Flag("Cells a side; 64.", "N")] = None
    nside: Annotated[int | None, Field(ge=1), Flag("A HEALPix map, from a C_l.", "N")] = None
    mean_count: Annotated[float, Field(gt=0), Flag("Galaxies in a cell of counts.fits.", "N")] = 1.0
    pixel_window: Annotated[bool, Flag("Cells average a field that has this spectrum.")] = False

    def scenario(self) -> Scenario:
        if not self.nside:
            cube = _cube(self, self.box or "250", self.grid or 64, arrays=14, nonlinear=True)
            density = self.mean_count / (cube["box"] / cube["grid"]) ** 3
            return _scenario("galaxies", density=density, pixel_window=self.pixel_window, **cube)
        table = self.table(dimensions=2)
        if self.box or self.grid or not (table and table.angular):
            raise InputError("--nside needs a C_l or D_l as --spectrum, and no --box or --grid.")
        _require_memory(16 * 8 * 12 * self.nside**2, remedy="Lower --nside.")
        given = self.model_dump(include={"nside", "mean_count", "pixel_window"})
        return _scenario("sky-galaxies", table=table, masked=0, **given)

    def summary(self, mock: Mock) -> list[str]:
        return _density_summary(mock, f"{mock.data.sum()} galaxies")

    def next_command(self, mock: Mock, folder: Path) -> list[Any]:
        return _words(
            "density",
            folder / "counts.fits",
            spectrum=folder / "spectrum.txt",
            periodic=not self.nside,
            no_pixel_window=not self.pixel_window,
        )


class NBodyCommand(SpectrumOptions, MockCommand):
    """Dark matter evolved by gravity: 2LPT, a particle-mesh run and a correction of its haloes.

    --spectrum is the linear spectrum at the final time; without it, Planck's today.
    """

    written = "truth.fits particles.fits"

    box: Annotated[Text, Flag("The cube's side.", "SIZE")] = "250Mpc/h"
    grid: Annotated[int, Field(ge=4), Flag("Cells, and saved particles, a side.", "N")] = 64
    refinement: Annotated[int, Field(ge=1), Flag("Particles run along a cell's side.", "N")] = 2
    steps: Annotated[int, Field(ge=0), Flag("With 0, 2LPT alone.", "N")] = 10
    omega_matter: OmegaMatter = OMEGA_MATTER

    def scenario(self) -> Scenario:
        given = _cube(self, self.box, self.grid, arrays=20 * self.refinement**3, nonlinear=False)
        given |= self.model_dump(include={"refinement", "steps", "omega_matter"})
        return _scenario("galaxies", truth="nbody", **given)

    def summary(self, mock: Mock) -> list[str]:
        return _density_summary(
            mock, f"{self.grid**3} of {(self.refinement * self.grid) ** 3} particles saved"
        )

    def next_command(self, mock: Mock, folder: Path) -> list[Any]:
        made: Any = mock.scenario
        cells = self.grid if self.grid % 2 else self.grid // 2
        return _words(
            "mock",
            "survey",
            field=folder / "truth.fits",
            box=f"{made.box:g}",
            grid=cells,
            out="survey",
        )


class SurveyCommand(TracerOptions, MockCommand):
    """Galaxies drawn from a periodic density field, seen from the centre of its box.

    Writes them as counts, as x y z and as a sky catalogue, with the truth and the selection.
    """

    written = (
        "truth.fits counts.fits completeness.fits mask.fits catalogue.fits sky.fits "
        "selection.ecsv spectrum.txt"
    )

    box: Annotated[Text, Flag("The cube's side.", "SIZE")] = "250Mpc/h"
    grid: Annotated[int, Field(ge=2), Flag("Cells a side.", "N")] = 32
    field: Annotated[
        Text | None,
        Flag("A density cube, particles or a Gadget snapshot, not a lognormal field.", "FILE"),
    ] = None
    galaxies: Annotated[int, Field(ge=1), Flag("How many are seen, on average.", "N")] = 20_000
    depth: Annotated[Text | None, Flag("The completeness falls as exp(-r / SIZE).", "SIZE")] = None
    mask: Annotated[FileOrArray, Flag("A HEALPix mask, with z as its pole.", "MAP")] = None
    masked: Annotated[Masked, Flag("Sky hidden along the equator.", "SHARE")] = 0.0
    redshift_space: Annotated[bool, Flag("Displace galaxies by linear theory's flow.")] = False
    dispersion: Annotated[Text, Flag("Random motions, such as 300km/s.", "SPEED")] = "0km/s"

    def scenario(self) -> Scenario:
        from refield.io.quantities import parse_length, parse_speed

        given = _cube(self, self.box, self.grid, arrays=14, nonlinear=True)
        _require_memory(250 * self.galaxies, "This catalogue", "Lower --galaxies.")
        given["depth"] = self.depth and parse_length(self.depth, "--depth", h=self.little_h)
        if given["depth"] == 0:
            raise InputError("--depth must be above 0.")
        bias_of(self.bias, self.bias_model)
        same = {"galaxies", "masked", "bias", "bias_model", "omega_matter", "pixel_window"}
        return _scenario(
            "redshifts",
            field_file=self.field,
            mask_file=self.mask,
            flow=self.redshift_space,
            dispersion=parse_speed(self.dispersion, "--dispersion"),
            **given | self.model_dump(include=same),
        )

    def summary(self, mock: Mock) -> list[str]:
        mean, achieved = mock.extras["mean_count"], mock.extras["achieved_bias"]
        line = f"The galaxies' bias on large scales is {achieved:.2f}, for --bias {self.bias:g}"
        if abs(achieved / self.bias - 1) > _NOTABLE_BIAS and self.bias_model == "linear":
            warn(f"{line}: 1 + B delta is cut at 0. Try larger cells, or --bias-model power-law.")
        counted = f"{mock.data.sum()} galaxies; a complete cell has {mean:.4g}"
        return _density_summary(mock, counted) + [line] * (self.bias != 1)

    def next_command(self, mock: Mock, folder: Path) -> list[Any]:
        return _words(
            "density",
            folder / "counts.fits",
            completeness=folder / "completeness.fits",
            spectrum=folder / "spectrum.txt",
            periodic=True,
            no_pixel_window=not self.pixel_window,
            bias=self.bias != 1 and f"{self.bias:g}",
            bias_model=self.bias != 1 and self.bias_model,
        )


class WedgeCommand(MockCommand):
    """A distant survey in redshift space, as galaxies and randoms with weights.

    The field is finer than the cells of truth.fits, which are those of density --box fit.
    """

    written = "galaxies.fits randoms.fits truth.fits spectrum.txt"

    near: Annotated[float, Field(gt=0), Flag("The lowest redshift.", "Z")] = 0.45
    far: Annotated[float, Field(gt=0), Flag("The highest redshift.", "Z")] = 0.6
    width: Annotated[Text, Flag("In right ascension.", "ANGLE")] = "15deg"
    height: Annotated[Text, Flag("In declination.", "ANGLE")] = "10deg"
    galaxies: Annotated[int, Field(ge=100), Flag("How many are seen, on average.", "N")] = 30_000
    randoms: Annotated[float, Field(gt=0), Flag("How many for each galaxy.", "N")] = 20.0
    bias: Annotated[float, Field(gt=0), Flag("The galaxies' bias on large scales.", "B")] = 2.0
    grid: Annotated[int, Field(ge=4), Flag("Cells on the longest side.", "N")] = 32
    refinement: Annotated[int, Field(ge=1), Flag("Fine cells along a cell's side.", "N")] = 3
    nbody: Annotated[bool, Flag("Evolve the field by gravity; else it is lognormal.")] = False
    omega_matter: OmegaMatter = OMEGA_MATTER

    def scenario(self) -> Scenario:
        given = self.model_dump(exclude={"width", "height", "nbody"})
        given |= {key: _arcmin(getattr(self, key), f"--{key}") / 60 for key in ("width", "height")}
        made = _scenario("wedge", truth="nbody" if self.nbody else "lognormal", **given)
        _require_memory(160 * made.size + 150 * self.galaxies * (1 + self.randoms))
        return made

    def summary(self, mock: Mock) -> list[str]:
        made, tables = mock.extras, mock.extras["tables"]
        return [
            f"Mock: {len(tables['galaxies']['Z'])} galaxies and {len(tables['randoms']['Z'])} "
            f"randoms at z = {made['redshift']:g}; the truth has {mock.geometry}",
            f"The galaxies' bias on large scales is {made['achieved_bias']:.2f}",
        ]

    def next_command(self, mock: Mock, folder: Path) -> list[Any]:
        return _words(
            "density",
            folder / "galaxies.fits",
            randoms=folder / "randoms.fits",
            spectrum=folder / "spectrum.txt",
            box="fit",
            grid=self.grid,
            bias=f"{self.bias:g}",
            bias_model="power-law",
            **self.model_dump(include={"omega_matter"}, exclude_defaults=True),
        )


class VelocityCommand(FlowOptions, MockCommand):
    """Redshifts and distance moduli of objects in a linear flow.

    Without --like they fill a sphere out to --max-cz, 6000km/s by default, as in SEcat.
    """

    written = "catalogue.ecsv truth.fits spectrum.txt"

    objects: Annotated[int, Field(ge=1), Flag("How many.", "N")] = 2050
    avoidance: Annotated[Text, Flag("The lowest Galactic latitude.", "ANGLE")] = "15deg"
    distance_error: Annotated[float, Field(ge=0), Flag("Of each distance.", "SHARE")] = 0.19
    h0: Annotated[float, Field(ge=31, le=149), Flag("km/s/Mpc.", "H0")] = 75.0
    like: Annotated[
        FileOrArray, Flag("Take its positions, and its errors if any.", "CATALOGUE")
    ] = None

    def scenario(self) -> Scenario:
        from refield.observations.velocities import flow_spectrum, lengths, speeds
        from refield.spectra.velocity import HUBBLE

        (dispersion, low, high), (smoothing, radius) = speeds(self, moduli=True), lengths(self)
        given: dict[str, Any] = {"dispersion": dispersion, "smoothing": smoothing, "radius": radius}
        if self.like is None:
            self.ignore("frame columns", "without --like no catalogue is read")
            high = high if self.max_cz else 6000.0
            if not low < high:
                raise InputError(f"--max-cz must be above --min-cz, which is {low:g} km/s.")
            given |= {"depth": high / HUBBLE, "objects": self.objects}
            given["avoidance"] = _arcmin(self.avoidance, "--avoidance") / 60
        else:
            self.ignore("objects avoidance", "the objects are those of --like")
            given["like"] = self._objects()
        given |= self.model_dump(include={"distance_error", "h0", "omega_matter", "grid"})
        return _scenario("velocities", moduli=True, min_cz=low, table=flow_spectrum(self), **given)

    def summary(self, mock: Mock) -> list[str]:
        made: Any = mock.scenario
        cz = mock.data["cz_cmb"]
        return [
            *(made.like[3] if made.like else ()),
            f"Spectrum: {made.table.description}",
            f"Mock: {len(cz)} objects to c z = {cz.max():.0f} km/s, with H0 = {self.h0:g}",
        ]

    def next_command(self, mock: Mock, folder: Path) -> list[Any]:
        made: Any = mock.scenario
        cube = mock.extras["cube"]
        changed = {"min_cz", "dispersion", "omega_matter"}
        return _words(
            "velocity",
            folder / "catalogue.ecsv",
            spectrum=folder / "spectrum.txt",
            radius=f"{cube.radius:g}",
            grid=cube.cells,
            smooth=f"{made.smoothing:g}",
            placement=bool(made.like) and "redshift",
            **self.model_dump(include=changed, exclude_defaults=True),
        )

    def _objects(self) -> tuple[Any, ...]:
        from refield.io.catalogues import read_catalogue
        from refield.observations.velocities import POSITION_ROLES, select_objects
        from refield.operators.velocity.moduli import velocity_per_magnitude

        optional = ["mu_error", "velocity_error"]
        table = read_catalogue(self.like, *POSITION_ROLES, optional=optional, columns=self.columns)
        keep, directions, cz, notes = select_objects(table, self, moduli=True)
        if "velocity_error" in table and "mu_error" not in table:
            scale = velocity_per_magnitude(cz, self.omega_matter)
            return directions, cz, table["velocity_error"][keep] / scale, notes
        return directions, cz, table["mu_error"][keep] if "mu_error" in table else None, notes


class PhotonsCommand(MockCommand):
    """Photon counts of lognormal diffuse emission and point sources, on a grid or HEALPix.

    Brightnesses are given as counts at full exposure. The truth is written as flux.
    """

    written = "counts.fits exposure.fits truth.fits"

    shape: Annotated[Text | None, Flag("Pixels on 1 or 2 axes; 128,128 by default.", "NX,NY")] = (
        None
    )
    nside: Annotated[int | None, Field(ge=2), Flag("A HEALPix map, not a grid.", "N")] = None
    pixel: Annotated[Text, Flag("Of a 2-D grid.", "ANGLE")] = "0.1arcmin"
    psf: Annotated[Text, Flag("An angle, or pixels.", "FWHM")] = "2.5pix"
    exposure: Annotated[float, Field(gt=0), Flag("At the centre; it falls outwards.")] = 1.0
    diffuse: Annotated[float, Field(ge=0, le=1e9), Flag("The mean in a pixel.", "COUNTS")] = 5.0
    sources: Annotated[int, Field(ge=0), Flag("How many.", "N")] = 20
    faintest: Annotated[float, Field(gt=0), Flag("Of a source.", "COUNTS")] = 30.0
    brightest: Annotated[float, Field(gt=0, le=1e12), Flag("Of a source.", "COUNTS")] = 3000.0

    def scenario(self) -> Scenario:
        from refield.io.quantities import parse_angle, split_quantity
        from refield.observations.sizes import parse_shape, psf_length

        shape = self.shape or "128,128"
        sides = (12 * self.nside**2,) if self.nside else parse_shape(shape)
        if (self.nside and self.shape) or len(sides) > 2:
            raise InputError(
                "Give --nside for HEALPix, or a --shape of one or two axes for a grid."
            )
        _require_memory(200 * math.prod(sides))
        if (width := split_quantity(self.psf)) is None:
            raise InputError(f"--psf {self.psf}: give a FWHM, such as 0.2arcmin or 2pix.")
        given: dict[str, Any] = {"nside": self.nside} if self.nside else {"shape": shape}
        if len(sides) == 2:
            given["pixel"] = parse_angle(self.pixel, "--pixel")
        else:
            self.ignore("pixel", "it is that of a 2-D grid")
        space, side = _scenario("photons", **given).pixels()
        kind = "angle" if self.nside or len(sides) == 2 else "plain"
        knee = 4 if self.nside else 2 * space.fundamental
        return _scenario(
            "photons",
            psf=psf_length(*width, space, kind, f"--psf {self.psf}") / side if width[0] else 0,
            level=self.diffuse,
            amplitude=0.6**2,
            scale=1 / (knee * side),
            index=-len(sides) - 3,
            vignetting=0.5,
            **given | self.model_dump(include={"exposure", "sources", "faintest", "brightest"}),
        )

    def summary(self, mock: Mock) -> list[str]:
        return [f"Mock: {mock.data.sum()} photons in {mock.geometry}, with {self.sources} sources"]

    def next_command(self, mock: Mock, folder: Path) -> list[Any]:
        return _words(
            "photons", folder / "counts.fits", psf=self.psf, exposure=folder / "exposure.fits"
        )


class FieldsCommand(MockCommand):
    """The flags that the mocks of several fields share. They are the parameters of a sweep's."""

    name: ClassVar[str]
    nside: Annotated[int | None, Flag("A HEALPix map, not a flat one.", "N")] = None
    grid: Annotated[int | None, Flag("The pixels on a side of a flat map; 32.", "N")] = None
    pixel: Annotated[Text | None, Flag("Their side, such as 10arcmin.", "SIZE")] = None
    masked: Annotated[Masked, Flag("The share of pixels without data.", "SHARE")] = 0.25

    def parameters(self) -> dict[str, Any]:
        """Those of the scenario that were given, with angles in arcminutes."""
        given = {key: value for key, value in self if value is not None}
        angles = {key: _arcmin(given[key], f"--{key}") for key in given.keys() & {"pixel", "beam"}}
        return given | angles

    def scenario(self) -> Scenario:
        made = _scenario(self.name, **self.parameters())
        _require_memory(200 * len(made.fields()) * made.fine.pixel_count)
        return made

    def summary(self, mock: Mock) -> list[str]:
        made: Any = mock.scenario
        return [f"{', '.join(made.fields())} on {mock.geometry}, up to l = {made.last_multipole}"]

    def next_command(self, mock: Mock, folder: Path) -> list[Any]:
        sources, options = mock.scenario.options(folder)  # type: ignore[attr-defined]
        return _words("bandpowers", *sources, **options)


class StokesCommand(FieldsCommand):
    """I, Q and U of the CMB, drawn finely and averaged into pixels, with hits and 1/f noise."""

    name = "stokes"
    written = "data.fits split.fits truth.fits hits.fits mask.fits spectrum.ecsv noise.ecsv"
    latitude: Annotated[float | None, Flag("A CAR map about this latitude.", "DEGREES")] = None
    beam: Annotated[Text | None, Flag("A Gaussian beam, such as 20arcmin.", "FWHM")] = None
    noise: Annotated[float, Flag("That of I in uK arcmin.", "DEPTH")] = 10.0
    knee: Annotated[float, Flag("The l below which 1/f noise dominates.", "L")] = 0.0
    splits: Annotated[bool, Flag("Two maps with independent noise.")] = False


class TomographyCommand(FieldsCommand):
    """A shear catalogue in redshift bins, from lognormal fields; on HEALPix with lens galaxies."""

    name = "tomography"
    written = "shapes.fits lenses.fits mask.fits spectra.ecsv fields.yaml"
    source_redshifts: Annotated[Text, Flag("One for each bin.", "Z,Z")] = "0.6,1.2"
    sources: Annotated[float, Flag("Those of one bin in a pixel.", "N")] = 30.0
    shape_noise: Annotated[float, Flag("That of one component.", "SIGMA")] = 0.26
    lognormal: Annotated[bool, Flag("Draw Gaussian fields.")] = True

    def parameters(self) -> dict[str, Any]:
        own = {"source_redshifts": self.source_redshifts.split(",")}
        return super().parameters() | own | ({} if self.nside else {"lens_redshift": None})


COMMANDS: dict[str, type[MockCommand]] = {
    "cmb": CMBCommand,
    "gaussian": GaussianCommand,
    "lognormal": LognormalCommand,
    "nbody": NBodyCommand,
    "photons": PhotonsCommand,
    "shear": ShearCommand,
    "stokes": StokesCommand,
    "survey": SurveyCommand,
    "tomography": TomographyCommand,
    "velocity": VelocityCommand,
    "wedge": WedgeCommand,
}


def _scenario(name: str, /, **parameters: Any) -> Any:
    return scenario_of(name, parameters)


def _words(*first: Any, **flags: Any) -> list[Any]:
    """Then each flag with its value, or alone if that is True; none if it is false."""
    pairs = [(f"--{key.replace('_', '-')}", value) for key, value in flags.items() if value]
    return [*first, *(word for pair in pairs for word in pair if word is not True)]


def _observed(mock: Mock) -> str:
    assert mock.observed is not None
    return f"Mock: {mock.geometry}, {mock.observed.mean():.1%} observed"


def _require_memory(size: float, job: str = "This mock", remedy: str = "Make it smaller.") -> None:
    from refield.support.memory import require_memory

    require_memory(size, job, remedy=remedy)


def _arcmin(text: str, flag: str) -> float:
    from refield.io.quantities import parse_angle

    if not (angle := parse_angle(text, flag)) and flag != "--avoidance":
        raise InputError(f"{flag} {text}: it must be above 0.")
    return 60 * math.degrees(angle)


def _healpix_arcmin(nside: int) -> float:
    return 60 * math.degrees(math.sqrt(math.pi / 3) / nside)


def _galaxy_cut(nside: int, degrees: float) -> dict[str, Any]:
    masked = math.sin(math.radians(degrees))
    return {"nside": nside, "pixel_window": True, "footprint": "galaxy", "masked": masked}


def _table(
    spectra: Any, description: str, *, angular: bool, unit: str | None = None, lengths: int = 0
) -> SpectrumTable:
    from refield.io.spectra import SpectrumTable

    e, b = spectra if isinstance(spectra, tuple) else (spectra, None)
    return SpectrumTable(e, b, angular, unit, lengths or None, description)


def _usual_spectrum(pixels: Any) -> SpectrumTable:
    """That of a Gaussian mock without a table."""
    import numpy as np

    from refield.scenarios.scenario import matern_of_variance
    from refield.spectra.boltzmann import cmb_spectrum, matter_spectrum
    from refield.spectra.tabulated import TabulatedSpectrum

    grid, kind = pixels.space(), pixels.lengths()
    if pixels.nside or (kind, grid.ndim) == ("angle", 2):
        return _table(cmb_spectrum(), "the lensed CMB, from CAMB", angular=True, unit="uK")
    if (kind, grid.ndim) == ("length", 3):
        return _table(matter_spectrum(), "linear matter, from CAMB", angular=False, lengths=3)
    form = matern_of_variance(1.0, grid, 1 / (4 * grid.fundamental), -grid.ndim - 1)
    k = np.geomspace(grid.fundamental / 4, 2 * math.pi / min(grid.pixel), 200)
    spectrum, lengths = TabulatedSpectrum(k, form(k)), grid.ndim * (kind == "length")
    return _table(spectrum, "Matern, of unit variance", angular=False, lengths=lengths)


def _cube(
    options: SpectrumOptions, box: str, cells: int, *, arrays: int, nonlinear: bool
) -> dict[str, Any]:
    """A periodic cube, if this many float64 arrays fit; with the user's P(k) or Planck's."""
    from refield.observations.sizes import check_spectrum_fits, parse_box
    from refield.spectra.boltzmann import matter_spectrum

    if "," in box:
        raise InputError(f"--box {box}: a mock is a cube. Give one side.")
    _require_memory(8 * arrays * cells**3, remedy="Lower --grid.")
    side = parse_box(box, 3, options.little_h)[0]
    if table := options.table(dimensions=3):
        check_spectrum_fits(table, "length", 3, "The mock")
    else:
        description = f"{'non-linear' if nonlinear else 'linear'} matter, from CAMB"
        table = _table(matter_spectrum(nonlinear=nonlinear), description, angular=False, lengths=3)
    return {"box": side, "grid": cells, "table": table, "depth": None}


def _density_summary(mock: Mock, content: str) -> list[str]:
    made: Any = mock.scenario
    lines = [f"Spectrum: {made.table.description}"]
    if "lognormal" in mock.extras:
        lines.append(f"Lognormal field: {mock.extras['lognormal']}")
    return [
        *lines,
        f"Mock: {mock.geometry}, delta up to {mock.truth['density'].max():.4g}, {content}",
    ]
