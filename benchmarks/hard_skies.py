"""Band powers of many hard mocks: bias and pulls, and the same maps through NaMaster.

``python -m benchmarks.hard_skies [CASE ...] [--mocks N]``. NaMaster is the extra ``namaster``.
One workspace, at the true spectra, serves all the mocks of a case.
"""

import argparse
import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np

import refield as rf
from refield.estimators.bandpowers.workspace import Workspace
from refield.scenarios.registry import scenario_of
from refield.scenarios.scenario import named_streams
from refield.spectra.matrix import SpectrumMatrix, all_pairs
from refield.support.arrays import Array

#: For NaMaster: the apodisation in pixels, and whether B is purified.
_MASKS = ((0, False), (1.5, False), (2, True), (4, True))
_DEEP = {"noise": 0.3, "b_share": 0.005}
#: The parameters of the mock ``stokes``, the bands, and what the estimator is wrongly told.
CASES: dict[str, tuple[dict[str, Any], list[float], dict[str, Any]]] = {
    "healpix": ({"nside": 16, **_DEEP}, [2, 9, 17, 25, 33], {}),
    "beam": ({"nside": 16, "noise": 1, "beam": 400}, [2, 9, 17, 25, 33], {}),
    "shallow": ({"nside": 16, "noise": 40, "beam": 400}, [2, 9, 17, 25, 33], {}),
    "splits": ({"nside": 16, "noise": 3, "splits": True}, [2, 9, 17, 25, 33], {"noise": 6}),
    "flat": ({"grid": 24, "pixel": 20, **_DEEP}, [45, 170, 290, 410, 540], {}),
    "car": (
        {"grid": 16, "pixel": 240, "latitude": -50, "beam": 480, "noise": 3, "knee": 10},
        [5, 18, 31, 44],
        {},
    ),
}


def run(name: str, mocks: int) -> None:
    """Print a row for each spectrum, with a number for each band."""
    parameters, edges, wrong = CASES[name]
    scenario: Any = scenario_of("stokes", parameters)
    told, bands = scenario_of("stokes", parameters | wrong), rf.Bands(edges)
    first = scenario.simulate(named_streams(1, 0))
    observed: Any = told.describe(first)
    space = observed.best_space(cheap_lmax=1000)
    options = {"cross": observed.cross, "follows_data": True, "rng": np.random.default_rng(0)}
    # Probes' noise would be shared by all mocks, and pass for a bias.
    workspace = Workspace(
        observed.channels,
        space,
        observed.spectrum,
        bands,
        method="exact",
        **options,
        **observed.model,
    )
    peers = []
    if scenario.nside and not scenario.knee and importlib.util.find_spec("pymaster"):
        peers = [_namaster(scenario, scenario.describe(first), bands, *each) for each in _MASKS]

    fits, others = [], []
    for number in range(mocks):
        mock: Any = told.describe(scenario.simulate(named_streams(1, number)))
        data = [each.data for each in (*mock.channels, *mock.cross)]
        fits.append(workspace.estimate(data))
        others += [[peer(data) for peer in peers]] * bool(peers)
    fit, power = fits[0], np.array([each.power for each in fits])
    error = np.sqrt(fit.power_error**2 * (1 - fit.monte_carlo_share))
    pulls = (power - fit.given) / error
    rows = {"bias / sigma": pulls.mean(axis=0), "rms pull": np.sqrt(np.mean(pulls**2, axis=0))}
    if others:
        # Each code is compared with what its own windows make of the true spectra.
        # In each band it has the mask that gives it the least rms error.
        best = np.mean(np.square(others), axis=0).argmin(axis=0)
        theirs = np.take_along_axis(np.array(others), best[None, None], 1)[:, 0]
        scatter = theirs.std(axis=0)
        rows["NaMaster's bias / its sigma"] = theirs.mean(axis=0) / scatter
        rows["its scatter / ours"] = scatter / power.std(axis=0)
        rows["rms gap / its sigma"] = np.std(theirs - power, axis=0) / scatter
    print(f"{name}: {mocks} mocks, so a bias is known to {mocks**-0.5:.2f}")
    for label, values in rows.items():
        cells = (
            f"{spectrum} " + " ".join(f"{x:5.2f}" for x in row)
            for spectrum, row in zip(fit.spectra, values, strict=True)
        )
        print(f"  {label:28}" + " | ".join(cells), flush=True)


def _namaster(
    scenario: Any, observed: Any, bands: rf.Bands, apodisation: float, pure: bool
) -> Callable[[list[Array]], Array]:
    """The function that gives NaMaster's band powers less its prediction, as [spectrum, band].

    It has no model of the sky above its lmax, which therefore shows as its bias.
    """
    import pymaster as nmt

    sphere = rf.Sphere(scenario.nside)
    top, ell = sphere.lmax + 1, np.arange(sphere.lmax + 1.0)
    edges = np.unique(np.r_[bands.edges, np.linspace(bands.edges[-1], top, 3)].astype(int))
    mask, side = 1.0 * observed.mask, np.degrees(np.sqrt(sphere.pixel_volume))
    mask = nmt.mask_apodization(mask, apodisation * side, apotype="C2") if apodisation else mask
    spaces = [sphere, sphere.with_spin(2)]
    beams = [
        (x.pixel_window() * x.gaussian_beam(np.radians(scenario.beam / 60)))[:top] for x in spaces
    ]

    def fields(data: list[Array]) -> list[Any]:
        maps = [np.nan_to_num(np.atleast_2d(each)) for each in data]
        return [
            nmt.NmtField(mask, each, beam=beams[n % 2], purify_b=pure and n % 2 == 1)
            for n, each in enumerate(maps)
        ]

    like, places = fields([each.data for each in observed.channels]), [[0], [1, 2]]
    true = SpectrumMatrix(scenario.fields(), scenario.spectra()).at(ell.clip(2)) * (ell >= 2)
    blocks, units, band = {}, {}, np.searchsorted(edges, ell[2:], side="right") - 1
    for a, b in all_pairs(2):
        # Steep spectra are flattened within each band, as its users do.
        shape, counts = np.sqrt(true[a, a] * true[b, b])[2:], 2 * ell[2:] + 1
        bins = nmt.NmtBin(
            bpws=band, ells=ell[2:].astype(int), weights=counts, f_ell=1 / shape, lmax=top - 1
        )
        blocks[a, b] = nmt.NmtWorkspace.from_fields(like[a], like[b], bins)
        units[a, b] = np.bincount(band, counts * shape) / np.bincount(band, counts)
    noise = [np.mean(mask**2 * each.noise**2) * sphere.pixel_volume for each in observed.channels]

    def estimate(data: list[Array]) -> Array:
        maps, found = fields(data), np.zeros((3, 3, edges.size - 1))
        for (a, b), workspace in blocks.items():
            rows = np.ix_(places[a], places[b])
            coupled = nmt.compute_coupled_cell(maps[a], maps[b - 2])
            coupled = (coupled + nmt.compute_coupled_cell(maps[a - 2], maps[b])) / 2
            if a == b and len(data) == 2:
                coupled -= np.outer(np.eye(a + 1), ell >= 2 * a) * noise[a]
            coupled -= workspace.couple_cell(true[rows].reshape(-1, top))
            found[rows] = workspace.decouple_cell(coupled).reshape(found[rows].shape) * units[a, b]
        return np.array([found[pair][: len(bands)] for pair in all_pairs(3)])

    return estimate


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE")
    parser.add_argument("--mocks", type=int, default=400)
    given = parser.parse_args()
    for case in given.cases:
        run(case, given.mocks)
