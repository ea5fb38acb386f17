"""The same bands in NaMaster, with an apodised mask, and for spin 2 a purified B."""

import time
from collections.abc import Mapping
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pymaster as nmt

from benchmarks import problems
from benchmarks.judge import REPEATS, Outcome


def band_powers(case: Mapping[str, Any]) -> Outcome:
    """The taper, the coupling and one map. It is not asked for a covariance."""
    problem, times = problems.build(case), []
    sphere = problem.space
    edges = np.append(problem.sky_edges(), sphere.lmax + 1).astype(int)
    for _ in range(REPEATS):
        started = time.perf_counter()
        width = (4 if sphere.spin else 2) * np.degrees(np.sqrt(sphere.pixel_volume))
        mask = nmt.mask_apodization(1.0 * problem.mask, width, apotype="C2")
        beam = problem.beam_gain()[: sphere.lmax + 1]
        maps = np.array(case["data"], ndmin=2)
        field = nmt.NmtField(mask, maps, beam=beam, purify_b=bool(sphere.spin))
        bins = nmt.NmtBin.from_edges(edges[:-1], edges[1:])
        workspace = nmt.NmtWorkspace.from_fields(field, field, bins)
        workspace.decouple_cell(nmt.compute_coupled_cell(field, field))
        times.append(time.perf_counter() - started)
    return Outcome(float(np.median(times)), np.nan, 0)


def fields_bands(case: Mapping[str, Any]) -> Outcome:
    """All spectra of several fields under one mask, which needs three couplings; no covariance."""
    problem, started = problems.build(case), time.perf_counter()
    edges = np.unique([2, *problem.edges, problem.space.lmax + 1]).astype(int)
    bins, workspaces = nmt.NmtBin.from_edges(edges[:-1], edges[1:]), {}
    maps = problem.maps(case["data"]).values()
    fields = [nmt.NmtField(1.0 * problem.mask, np.atleast_2d(each)) for each in maps]
    for first, second in combinations_with_replacement(fields, 2):
        if (spins := (first.spin, second.spin)) not in workspaces:
            workspaces[spins] = nmt.NmtWorkspace.from_fields(first, second, bins)
        workspaces[spins].decouple_cell(nmt.compute_coupled_cell(first, second))
    return Outcome(time.perf_counter() - started, np.nan, 0)
