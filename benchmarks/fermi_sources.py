"""How many 3FHL sources refield and Gammapy's TS map find, at the same number of false ones.

``python -m benchmarks.fermi_sources FOLDER``, where the folder holds the files of
``fermi_3fhl_gc``. Gammapy is the extra ``gammapy``. Both get the cubes of counts, exposure and PSF,
and the model of the background; each lists what it finds, the most significant first.
"""

import argparse
import importlib.util
import time
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

import refield as rf

_FALSE = (0, 1, 2, 3, 5)
# In degrees: a point entry is found by a detection this close, and an extended one from further.
_MATCH, _EXTENDED_MATCH = 0.1, 0.5


def _file(folder: Path, name: str) -> Path:
    return folder / f"fermi-3fhl-gc-{name}.fits.gz"


def ours(folder: Path, background: bool, threshold: float | None) -> Table:
    """Below 3.8 sigma the prior's barrier ends the list, whatever the threshold."""
    files = {name: _file(folder, f"{name}-cube") for name in ("exposure", "psf")}
    files |= {"background": _file(folder, "background")} if background else {}
    photons = rf.observations.Photons.from_files(_file(folder, "counts-cube"), **files)
    fit = rf.methods.run("d3po", photons, threshold=threshold, probes=0, seed=1)
    return Table(fit.tables["SOURCES"])


def gammapy(folder: Path) -> Table:
    """The peaks of the TS map of a point source with an index of 2."""
    from astropy import units
    from gammapy.datasets import MapDataset
    from gammapy.estimators import TSMapEstimator
    from gammapy.estimators.utils import find_peaks
    from gammapy.irf import EDispKernelMap, PSFMap
    from gammapy.maps import Map
    from gammapy.modeling import models

    counts = Map.read(_file(folder, "counts-cube")).sum_over_axes()
    exposure = Map.read(_file(folder, "exposure-cube"))
    background = Map.read(_file(folder, "background")).data.reshape(counts.data.shape)
    dataset = MapDataset(
        counts=counts,
        background=Map.from_geom(counts.geom, data=background),
        exposure=exposure,
        psf=PSFMap.read(_file(folder, "psf-cube"), format="gtpsf"),
        edisp=EDispKernelMap.from_diagonal_response(
            counts.geom.axes["energy"], exposure.geom.axes["energy_true"]
        ),
    )
    model = models.SkyModel(
        spatial_model=models.PointSpatialModel(),
        spectral_model=models.PowerLawSpectralModel(amplitude="1e-22 cm-2 s-1 keV-1", index=2),
    )
    estimator = TSMapEstimator(
        model, kernel_width="1 deg", energy_edges=[10, 500] * units.GeV, selection_optional=[]
    )
    peaks = find_peaks(estimator.run(dataset)["sqrt_ts"], threshold=3.5, min_distance="0.25 deg")
    sky = SkyCoord(peaks["ra"], peaks["dec"]).galactic
    return Table({"l": sky.l.deg, "b": sky.b.deg, "significance": peaks["value"]})


def report(name: str, found: Table, known: Table) -> None:
    """A line for all entries, and one for the point-like ones that lie on no extended source."""
    found = found[np.argsort(-found["significance"])]
    theirs = SkyCoord(known["GLON"], known["GLAT"], unit="deg")
    apart = SkyCoord(found["l"], found["b"], unit="deg")[:, None].separation(theirs).deg
    extended = np.array([name.strip().endswith("e") for name in known["Source_Name"]])
    clear = theirs[:, None].separation(theirs[extended]).deg.min(axis=1) > _EXTENDED_MATCH
    flagged = (
        np.asarray(found["flag"] > 0) if "flag" in found.colnames else np.zeros(len(found), bool)
    )
    matches = np.where(extended, apart < _EXTENDED_MATCH, (apart < _MATCH) & ~flagged[:, None])
    false = np.cumsum(~matches.any(axis=1) & ~flagged)
    for label, entries in (("all", np.ones(len(known), bool)), ("clear points", clear)):
        counts = [matches[false <= most][:, entries].any(axis=0).sum() for most in _FALSE]
        print(f"{name:24} {label:12} of {entries.sum():2}:", *(f"{count:3}" for count in counts))
    if "flux" in found.colnames:
        rows, entries = np.nonzero(matches & ~extended & (false <= 1)[:, None])
        pulls = (found["flux"][rows] - known["Flux"][entries]) / found["flux_error"][rows]
        print("    (flux - 3FHL) / our error:", *(f"{pull:.1f}" for pull in pulls))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    known = Table.read(folder / "gll_psch_v13.fit.gz", 1, unit_parse_strict="silent")
    known = known[(np.abs((known["GLON"] + 180) % 360 - 180) < 10) & (np.abs(known["GLAT"]) < 5)]
    finders = {
        "refield": lambda: ours(folder, True, None),
        "refield, to 3.8 sigma": lambda: ours(folder, True, 3.8),
        "refield, no background": lambda: ours(folder, False, 3.8),
    }
    if importlib.util.find_spec("gammapy"):
        finders["Gammapy"] = lambda: gammapy(folder)
    else:
        print('Gammapy is left out. Install it with: pip install ".[gammapy]"')
    print(f"{'false sources allowed:':>44}", *(f"{most:3}" for most in _FALSE))
    for name, find in finders.items():
        start = time.process_time()
        report(name, find(), known)
        print(f"    {time.process_time() - start:.0f} CPU s")


if __name__ == "__main__":
    main()
