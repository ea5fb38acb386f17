"""The inputs and the picture of ``refield shear``."""

from dataclasses import dataclass, replace

import numpy as np
from matplotlib.figure import Figure

from refield.cli.shared.load_map import LoadedMap, load_map
from refield.cli.shared.options import MapOptions, SpectrumOptions
from refield.cli.shared.quick_look import quick_look
from refield.cli.shared.run import Run
from refield.estimators.shear.catalogue import BinnedShear, bin_shear
from refield.io.catalogues import read_catalogue
from refield.io.geometry import Geometry
from refield.io.maps import Map
from refield.io.quantities import parse_angle, parse_size
from refield.io.tables.formats import is_catalogue
from refield.plots.maps import ColourScale, Panel
from refield.spaces.grid import Grid
from refield.spaces.sphere import Sphere
from refield.spectra.evaluate import Spectra
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.memory import require_memory

# The peak of binning, in bytes for each HEALPix pixel.
_BYTES_A_PIXEL = 100


@dataclass(frozen=True)
class Sources:
    """Two maps or one catalogue, and how to read them."""

    first: str
    second: str | None
    signs: tuple[int, int]
    nside: int | None
    columns: str | None
    noise2: str | None

    def load(
        self, options: MapOptions, spectrum: SpectrumOptions, run: Run, *, model: bool
    ) -> tuple[LoadedMap, dict[str, Array]]:
        """The observation; and for a catalogue, the binned maps that go into the result."""
        if self.second is not None:
            pair = [self.first, self.second]
            seen = load_map(pair, options, spectrum, run, noise2=self.noise2, model=model)
            if seen.geometry.nside:
                run.say("Signs: those of HEALPix's Q and U, with x to the south and y to the east")
            return replace(seen, data=(seen.data.T * self.signs).T), {}

        binned = self._bin(options, run)
        space = binned.space
        geometry = Geometry.healpix(self.nside or 0, "equatorial")
        if isinstance(space, Grid) and binned.centre:
            geometry = Geometry.sky(
                space.pixel_shape, space.pixel, centre=binned.centre, longitude_grows=True
            )
        maps = [
            Map(np.where(binned.mask, g, np.nan), geometry, None, self.first) for g in binned.shear
        ]
        seen = load_map(
            maps,
            replace(options, pixel=None),
            spectrum,
            run,
            noise2=self.noise2,
            noise=None if options.noise else binned.noise,
            model=model,
        )
        g1, g2 = binned.shear
        return seen, {"G1": g1, "G2": g2, "NOISE": binned.noise, "COUNTS": binned.counts}

    def _bin(self, options: MapOptions, run: Run) -> BinnedShear:
        if not is_catalogue(self.first):
            raise InputError(
                f"{self.first} is not a catalogue. Give the maps of both g1 and g2; for two "
                "parts of one file, as in shear.fits[G1] shear.fits[G2]."
            )
        if self.nside and options.pixel:
            raise InputError("Give --pixel for a flat map, or --nside for HEALPix, but not both.")
        if self.nside:
            need = _BYTES_A_PIXEL * 12 * self.nside**2
            require_memory(need, f"A map of nside {self.nside}", remedy="Lower --nside.")
        pixel = parse_angle(options.pixel, "--pixel") if options.pixel else None
        table = read_catalogue(
            self.first, "ra dec", "e1 e2", optional=["weight"], columns=self.columns
        )
        try:
            binned = bin_shear(
                table["ra"],
                table["dec"],
                self.signs[0] * table["e1"],
                self.signs[1] * table["e2"],
                weight=table["weight"] if "weight" in table else None,  # noqa: SIM401
                pixel=pixel,
                sphere=Sphere(self.nside) if self.nside else None,
            )
        except InputError as error:
            raise InputError(f"{self.first}: {error}") from None
        side = np.degrees(np.sqrt(binned.space.pixel_volume)) * 60
        run.say(f"Catalogue: {table.description}")
        run.say(
            f"Binned: a pixel of {side:.3g} arcmin holds {np.median(binned.counts[binned.mask]):g} "
            f"galaxies and noise of {np.median(binned.noise[binned.mask]):.3g} (medians)"
        )
        return binned


def prior(seen: LoadedMap, *, b_modes: bool) -> Spectra:
    """The spectrum of E; with `b_modes` also that of B, which is E's if the table has none."""
    e, b = seen.table.spectrum, seen.table.b_spectrum
    has_b = b is not None and b.power.any()
    if seen.geometry.nside:
        e, b = seen.spectrum  # With the pixel window.
    return (e, b if has_b else e) if b_modes else e


def unresolved_variance(seen: LoadedMap) -> float:
    """What the sky above lmax adds to the mean convergence of a HEALPix pixel."""
    if seen.sky is None:
        return 0.0
    e, b = (np.sum(each[seen.space.wavenumbers == seen.sky.space.lmax]) for each in seen.spectrum)
    # The variance of one component of the shear is the mean of those of E and B.
    return 2 * seen.sky.beam_free_variance * float(e / (e + b or 1.0))


def smoothing_length(text: str | None, seen: LoadedMap, h: float | None) -> float:
    """``--smooth``, in the unit of the map's lengths."""
    if text is None:
        return 0.0
    size = parse_size(text, "--smooth", h=h)
    angular = seen.geometry.angular or bool(seen.table and seen.table.angular)
    if size.value and angular and size.kind != "angle":
        raise InputError(f"--smooth {text}: it must be an angle, such as 2arcmin.")
    if size.value and not angular and size.kind == "angle":
        raise InputError(f"--smooth {text}: the map's pixels are not angles. Give --pixel as one.")
    return size.value


def picture(seen: LoadedMap, maps: dict[str, Array]) -> Figure:
    """The data beside E and B, which share a colour scale."""
    g1 = np.where(seen.mask, seen.data[0], np.nan)
    scale = ColourScale.signed(maps["KAPPA_E"], r"$\kappa$")
    panels = [
        Panel("Data", g1, ColourScale.signed(g1, r"$\gamma_1$")),
        Panel("E mode", maps["KAPPA_E"], scale),
        Panel("B mode", maps["KAPPA_B"], scale),
    ]
    if "STD" in maps:
        panels.append(
            Panel("Error of E", maps["STD"], ColourScale.positive(maps["STD"], scale.label))
        )
    return quick_look(panels, seen.geometry)
