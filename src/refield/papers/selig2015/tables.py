"""Tables 1 and 2 beside the paper's numbers, and the quality of the source list."""

import math
from typing import Any

import numpy as np
import pandas as pd

from refield.io.records import Record
from refield.papers.selig2015.records import by_method

#: Table 1: the diffuse and the point-like error, in per cent.
TABLE_1 = {"MAP-delta": (4.442, 1.540), "MAP-G": (4.441, 1.540), "Gibbs": (2.078, 1.089)}

_SIGMAS = (1, 10, 100, 1000, math.inf)
# Table 2 in units of 1e-5, by eta and beta: the diffuse error at each sigma, then the point-like.
# Zeros stand for entries that are illegible in the copy that was used.
_TABLE_2 = {
    (1e-6, 1.00): (6710, 5406, 5323, 5383, 5359, 2000, 1941, 1602, 1946, 1898),
    (1e-6, 1.25): (2874, 1929, 1974, 2096, 1991, 1207, 1102, 1090, 1123, 1104),
    (1e-6, 1.50): (5890, 2237, 2318, 2238, 2344, 2741, 1343, 1346, 1342, 1351),
    (1e-6, 1.75): (10864, 4304, 3234, 3248, 3263, 4840, 2767, 2142, 2143, 2167),
    (1e-6, 2.00): (11870, 4614, 4527, 4522, 4500, 5360, 2926, 2924, 2926, 2915),
    (1e-4, 1.00): (6660, 5474, 5377, 5474, 5423, 2157, 1903, 1657, 1986, 2055),
    (1e-4, 1.25): (2874, 1929, 1974, 2096, 1991, 1207, 1100, 1103, 1123, 1102),
    (1e-4, 1.50): (5890, 2237, 2318, 2238, 2344, 2743, 1343, 1346, 1340, 1352),
    (1e-4, 1.75): (10864, 4304, 3234, 3248, 3263, 4840, 2766, 2145, 2142, 2166),
    (1e-4, 2.00): (11870, 4614, 4527, 4522, 4500, 5358, 2926, 2926, 2927, 2916),
    (1e-2, 1.00): (7271, 6209, 6192, 6291, 6265, 2252, 2047, 2109, 1764, 2068),
    (1e-2, 1.25): (2335, 1934, 2042, 1999, 1930, 1139, 1112, 1097, 1124, 1102),
    (1e-2, 1.50): (5999, 2227, 2347, 2266, 2274, 2745, 1341, 1356, 1332, 1351),
    (1e-2, 1.75): (10715, 4304, 3254, 3264, 3258, 4833, 2766, 2140, 2144, 2163),
    (1e-2, 2.00): (0, 4614, 4497, 4528, 4500, 0, 2927, 2915, 2914, 2915),
    (1.0, 1.00): (15328, 14544, 14138, 14181, 14185, 3250, 3291, 2905, 3087, 2876),
    (1.0, 1.25): (15473, 14406, 14357, 14465, 13964, 3217, 3166, 3089, 3101, 3160),
    (1.0, 1.50): (15360, 14216, 14248, 14208, 14233, 3262, 3063, 2534, 2872, 3095),
    (1.0, 1.75): (15206, 14156, 13772, 14160, 14390, 3262, 3065, 3174, 3141, 3178),
    (1.0, 2.00): (6421, 5479, 5365, 5499, 5429, 2043, 1966, 1676, 2070, 1996),
}
_ERRORS = ("diffuse", "point-like")


def methods(*, record: Record) -> pd.DataFrame:
    """As in the paper, a column for each method; and beside each, the printed one."""
    table: dict[str, Any] = {"error [%]": _ERRORS}
    for name, fit in by_method(record).items():
        table[name] = 100 * fit["diffuse_error"], 100 * fit["point_error"]
        if name in TABLE_1:
            table[f"paper's {name}"] = TABLE_1[name]
    return pd.DataFrame(table)


def parameters(*, parts: list[Record]) -> pd.DataFrame:
    """As in the paper, two rows for each eta and beta, and a column for each sigma."""
    fits = np.concatenate([part["rows"] for part in parts])
    found = {(eta, beta, sigma): rest for beta, eta, sigma, *rest in fits}
    sigmas, rows = sorted({key[2] for key in found}), []
    for eta, beta in sorted({key[:2] for key in found}):
        own = {sigma: found[eta, beta, sigma] for sigma in sigmas if (eta, beta, sigma) in found}
        failed = [sigma for sigma, (*_, converged) in own.items() if not converged]
        for part, name in enumerate(_ERRORS):
            row: dict[str, Any] = {"eta": eta, "beta": beta, "error [%]": name}
            for sigma in sigmas:
                usable = sigma in own and sigma not in failed
                row[f"sigma = {sigma:g}"] = 100 * own[sigma][part] if usable else math.nan
                row[f"paper's at {sigma:g}"] = _printed(eta, beta, sigma, part)
            rows.append(row | {"not converged at sigma": ", ".join(f"{x:g}" for x in failed)})
    table = pd.DataFrame(rows)
    return table.iloc[:, :-1] if fits[:, -1].all() else table


def _printed(eta: float, beta: float, sigma: float, part: int) -> float:
    """An entry of Table 2 in per cent, or NaN if it has none."""
    if (eta, beta) not in _TABLE_2 or sigma not in _SIGMAS:
        return math.nan
    return _TABLE_2[eta, beta][part * len(_SIGMAS) + _SIGMAS.index(sigma)] / 1000 or math.nan


def by_brightness(*, found: Record) -> pd.DataFrame:
    """A row for each bin of flux: the true flux, but for the purity the listed one."""
    edges, true, flux = found["edges"], found["true_flux"], found["flux"]
    pull = np.abs(flux - true) / found["flux_error"]
    matched = np.where(np.isfinite(flux), 1.0, np.nan)
    truth = pd.DataFrame(
        {
            "completeness": np.isfinite(flux),
            "flux / true": flux / true,
            "within 1 sigma": (pull < 1) * matched,
            "within 2 sigma": (pull < 2) * matched,
            "offset [arcmin]": found["distance"],
        }
    ).groupby(np.digitize(true, edges[1:-1]))
    listed = pd.Series(found["real"]).groupby(np.digitize(found["listed_flux"], edges[1:-1]))
    columns = {
        "counts from": pd.Series(edges[:-1]),
        "to": pd.Series(edges[1:]),
        "sources": truth.size(),
        "listed": listed.size(),
        "purity": listed.mean(),
    }
    return pd.DataFrame(columns).join(truth.mean())
