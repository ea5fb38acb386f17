"""Galaxies and distances on N-body truth: the tables of the manual's pages on their methods.

``python -m benchmarks.hard_surveys [cells] [samplers] [placement] [--mocks N]``
"""

import argparse
import warnings
from collections import defaultdict
from typing import Any

import numpy as np

import refield as rf
from refield.papers.kitaura2008.haloes import Survey
from refield.papers.kitaura2008.settings import VelocityChainSettings
from refield.scenarios.registry import scenario_of
from refield.studies.scores import score

_COSMOLOGY = {"h": 0.7, "omega_matter": 0.3, "omega_baryon": 0.045, "spectral_index": 1.0}
_CHAIN = {"dispersion": 150, "index": 0.3, "smoothing": 5, "samples": 40, "burn_in": 20}
#: Cells, side, particles along a cell, galaxies in one, and the linking length of haloes.
_BOXES = {"no haloes": (40, 280, 3, 3, 1e-4), "fingers of God": (32, 160, 2, 2, 0.22)}


def cells(mocks: int) -> None:
    """The joint sampler's errors on wedges that keep their cells, and grow with them."""
    for size in (0.35, 0.7, 1.4):
        shape = {"far": 0.5 + 0.06 * size, "width": 7 * size, "height": 6 * size}
        wedge = scenario_of("wedge", shape | {"galaxies": round(4000 * size**3) + 300, "bias": 1.2})
        rows = defaultdict(list)
        for seed in range(mocks):
            mock = wedge.realise(np.random.default_rng(seed))
            fit = rf.methods.run("joint", mock.observation, samples=40, burn_in=20, seed=seed)
            for estimate in fit.estimates:
                row = score(estimate, mock.truth, mock.observed)
                scores = row["bias"] / row["stated_error"], row["pull_rms"], row["coverage_68"]
                rows[row["quantity"]].append(scores)
        seen = mock.observation
        title = (
            f"cells of {seen.space.pixel[0]:.1f} Mpc/h, {fit.header['NBAR']:.1f} galaxies in one"
        )
        _report(f"{title}: bias, rms pull, within 1 sigma", rows)


def samplers(mocks: int) -> None:
    """Pearson's r with the real-space truth of periodic boxes, seen from their centres."""
    cosmology = rf.spectra.Cosmology(sigma8=0.8, **_COSMOLOGY)
    flow = rf.FlowModel(growth_rate=cosmology.omega_matter**0.55)
    keys = ("cells", "box", "particles_per_cell_side", "mean_count", "linking_length")
    for name, box in _BOXES.items():
        given: dict[str, Any] = dict(zip(keys, box, strict=True)) | _CHAIN
        settings, rows = VelocityChainSettings(solver="conjugate-gradient", **given), []
        for seed in range(mocks):
            rng = np.random.default_rng(seed)
            survey = Survey.draw(settings, cosmology, rng)
            grid, positions = survey.grid, survey.apparent
            model = grid, rf.spectra.peacock_dodds_spectrum(cosmology)
            counts = rf.operators.count_in_cells(positions, grid)
            chain: dict[str, Any] = {"flow": flow, "burn_in": 20, "rng": rng, "pixel_window": True}
            joint = rf.sample_density_and_flow(
                counts, *model, positions=positions, samples=60, chains=1, **chain
            )
            maps = [rf.least_squares_density(counts, *model, pixel_window=True).delta]
            maps += [rf.sample_real_space(positions, *model, samples=60, **chain).mean, joint.mean]
            found = [rf.validation.correlation(each, survey.truth) for each in maps]
            pulls = (joint.velocities - survey.speeds) / joint.velocity_errors
            rows.append([*found, found[2] - found[1], np.sqrt(np.mean(pulls**2))])
        _report("Wiener, real-space, joint, their gap, pull of the velocities", {name: rows})


def placement(mocks: int) -> None:
    """The Wiener filter within 50 Mpc/h, for objects placed either way. H0 is known."""
    for truth in ("linear", "nbody"):
        cube = {"radius": 50, "grid": 8}
        given = {"moduli": True, "truth": truth, "objects": 1000, "distance_error": 0.19}
        flow, rows = scenario_of("velocities", given | cube), defaultdict(list)
        for seed in range(10 * mocks):
            mock = flow.realise(np.random.default_rng(seed))
            for place in ("redshift", "flow"):
                seen = rf.observations.Velocities.from_catalogue(
                    mock.data, placement=place, h0=75, **cube
                )
                fit, near = rf.methods.run("wiener", seen), np.linalg.norm(seen.points, axis=1) < 50
                scores = [score(each, mock.truth, near) for each in fit.estimates[:2]]
                rows[place].append([scores[0]["bias"], *(each["pull_rms"] for each in scores)])
        _report(f"{truth} flow: bias of delta, rms pull of delta and of velocity", rows)


def _report(title: str, rows: dict[str, Any]) -> None:
    print(title)
    for name, values in rows.items():
        errors = np.std(values, axis=0, ddof=1) / np.sqrt(len(values))
        pairs = zip(np.mean(values, axis=0), errors, strict=True)
        print(f"| {name} |", *(f"{mean:.3f} ± {error:.3f} |" for mean, error in pairs), flush=True)


def main() -> None:
    tables = {each.__name__: each for each in (cells, samplers, placement)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of: {', '.join(tables)}")
    parser.add_argument("--mocks", type=int, default=6)
    options = parser.parse_args()
    warnings.simplefilter("ignore", rf.RefieldWarning)
    for name in options.tables or tables:
        tables[name](options.mocks)


if __name__ == "__main__":
    main()
