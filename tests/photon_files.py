"""Photon files as observatories write them, for the tests of their readers."""

from astropy.io import fits
from astropy.table import Table

from command_line import refield
from refield.io import read_result

SIDE, PIXEL = 32, 0.05


def cards(side=SIDE, axes=("RA---TAN", "DEC--TAN"), pixel=PIXEL):
    middle = {"CRPIX1": (side + 1) / 2, "CRPIX2": (side + 1) / 2, "CRVAL1": 83.0, "CRVAL2": 20.0}
    types = dict(zip(("CTYPE1", "CTYPE2"), axes, strict=True))
    return fits.Header(types | middle | {"CDELT1": -pixel, "CDELT2": pixel})


def cube(name, values, edges, *, true=False, **geometry):
    names = ("ENERGY_TRUE_MIN", "ENERGY_TRUE_MAX") if true else ("E_MIN", "E_MAX")
    bands = Table([edges[:-1], edges[1:]], names=names, units=["TeV"] * 2)
    image = fits.ImageHDU(values, cards(values.shape[-1], **geometry), name=name)
    return [image, fits.BinTableHDU(bands, name=f"{name}_BANDS")]


def write(path, *hdus):
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path)
    return path


def run(*arguments, out, code=0):
    quick = "--no-plot", "--probes", 0, "--seed", 1, "--overwrite"
    outcome = refield("photons", *arguments, *quick, "--out", out, code=code)
    return outcome.err if code else read_result(out)
