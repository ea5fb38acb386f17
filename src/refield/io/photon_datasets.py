"""The files that make up one observation of photons, some of which a Gammapy dataset may hold."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from refield.io.energy_cubes import Cube, read_cube
from refield.io.sources import Source
from refield.support import ledger
from refield.support.arrays import divide_or_zero
from refield.support.files import is_file_name

_RESPONSES = ("psf", "exposure", "background")
_MASKS = ("MASK_SAFE", "MASK_FIT")
_ON_OFF = ("COUNTS_OFF", "ACCEPTANCE", "ACCEPTANCE_OFF")
# Extensions that change nothing, though their names might suggest it.
_NEEDLESS = {
    "PSF_EXPOSURE": "it only serves to stack datasets",
    "EDISP_EXPOSURE": "it only serves to stack datasets",
    "GTI": "the exposure holds the times",
}
# The responses that the event lists of air-shower telescopes carry, in the camera's coordinates.
_IN_THE_CAMERA = ("AEFF", "EDISP", "PSF", "BKG")
# From this ratio of the acceptances, the noise of the off counts adds a tenth to the errors.
_NOISY_BACKGROUND = 0.2


@dataclass(frozen=True)
class PhotonFiles:
    """What each part of an observation is read from: a file, an array, a number or None."""

    counts: Any
    psf: Any = None
    exposure: Any = None
    background: Any = None
    masks: tuple[Any, ...] = ()
    dispersion: str | None = None


def photon_files(counts: Any, given: Mapping[str, Any]) -> PhotonFiles:
    """The options that were `given`; and for a Gammapy dataset, its own parts for the rest."""
    masks = () if given["mask"] is None else (given["mask"],)
    files = PhotonFiles(counts, masks=masks, **{key: given[key] for key in _RESPONSES})
    held = _extensions(counts)
    if "COUNTS" in held and not Source.find(counts).parts:
        files = _with_own_parts(files, held)
    elif "EVENTS" in held:
        _pass_over_camera(Source.find(counts), held, files)
    # An exposure against true energy needs the dispersion that was stored with it.
    files = replace(files, dispersion=_extensions(files.exposure).get("EDISP"))
    if "COUNTS" in held and "EDISP" in held and not files.dispersion:
        source, cause = Source.find(counts), "it goes with the file's own EXPOSURE"
        warning = (
            f"{source.path}: its energy dispersion, EDISP, was not used, since {cause}. To use it, "
            "store it in the file of --exposure."
        )
        _pass_over(source, held, "EDISP", cause, warning)
    for each in (counts, files.psf, files.exposure, files.background):
        own = held if each is counts else _extensions(each)
        for name, reason in _NEEDLESS.items():
            if name in own:
                _pass_over(Source.find(each), own, name, reason)
    return files


def _with_own_parts(files: PhotonFiles, held: dict[str, str]) -> PhotonFiles:
    source, own = Source.find(files.counts), dict[str, Any]()
    for key in _RESPONSES:
        if getattr(files, key) is None:
            own[key] = held.get(key.upper())
        else:
            for name in (key.upper(), *(_ON_OFF if key == "background" else ())):
                _pass_over(source, held, name, f"--{key} takes its place")
    if "background" in own and not own["background"] and "COUNTS_OFF" in held:
        own["background"] = _on_off_background(source, held)
    masks = tuple(held[name] for name in _MASKS if name in held)
    return replace(files, masks=files.masks + masks, **own)


def _on_off_background(source: Source, held: dict[str, str]) -> Cube:
    """The off counts times the ratio of the acceptances; NaN where there is no off region."""
    if missing := [name for name in _ON_OFF if name not in held]:
        raise source.error(
            f"it has COUNTS_OFF but no {' or '.join(missing)} to scale them. Give a --background."
        )
    off = read_cube(held["COUNTS_OFF"], "background", summed=True)
    on, around = (
        read_cube(held[name], "acceptance").on_pixels_of(off, "acceptance").values
        for name in _ON_OFF[1:]
    )
    if not {len(on), len(around)} <= {1, len(off.values)}:
        raise source.error("its acceptances lack the planes of COUNTS_OFF. Give a --background.")
    ratio = np.where(around > 0, divide_or_zero(on, around), np.nan)
    background = ratio * off.values
    # The variance that the off counts add to a pixel, over the pixel's own.
    added = float(divide_or_zero(np.nansum(ratio * background), np.nansum(background)))
    warning = (
        f"{source}: the noise of COUNTS_OFF is not in the errors, which are too small by up to "
        f"{np.sqrt(1 + added) - 1:.0%}. Give a smooth model as --background."
    )
    ledger.assumed(
        source,
        "background",
        "COUNTS_OFF x ACCEPTANCE / ACCEPTANCE_OFF, taken as exact",
        warning=warning if added > _NOISY_BACKGROUND else "",
    )
    return replace(off, values=background)


def _pass_over_camera(source: Source, held: dict[str, str], files: PhotonFiles) -> None:
    if "AEFF" not in held:
        return
    names = [name for name in _IN_THE_CAMERA if name in held]
    warning = (
        f"{source.path}: its responses {', '.join(names)} are in the camera's coordinates, and "
        "were not used. Make a dataset of them with Gammapy, or give --exposure and --background."
    )
    for name in names:
        told = warning if name == "AEFF" and files.exposure is None else ""
        _pass_over(source, held, name, "it is in the camera's coordinates", told)


def _pass_over(
    source: Source, held: dict[str, str], name: str, reason: str, warning: str = ""
) -> None:
    """Tell the ledger why an extension and its table of bands are not used, if they are there."""
    for each in filter(held.__contains__, (name, f"{name}_BANDS")):
        told = warning if each == name else ""
        ledger.passed_over(source, "extension", each, reason, warning=told)


def _extensions(given: Any) -> dict[str, str]:
    """How to address each extension, if this names a FITS file."""
    if not is_file_name(given) or not Source.split(given).is_file():
        return {}
    if (source := Source.find(given)).format() != "fits":
        return {}
    with source.open_fits() as hdus:
        return {hdu.name: f"{source.path}[{hdu.name}]" for hdu in hdus}
