"""The scores of every map."""

from itertools import product

import pandas as pd

from refield.io.records import Record
from refield.papers.kitaura2010.scores import ESTIMATORS, score
from refield.papers.kitaura2010.settings import SELECTIONS


def all_scores(*, truths: list[Record], fits: list[Record]) -> pd.DataFrame:
    rows = []
    for truth, maps in zip(truths, fits, strict=True):
        for cells, selection, key in product(truth["grids"], SELECTIONS, ESTIMATORS):
            if (name := f"{selection}_{key}_{cells}") in list(maps):
                labels = (truth["name"], cells, selection, ESTIMATORS[key])
                delta = maps[name]
                rows.append((*labels, *score(delta, truth[str(cells)]), delta.mean(dtype=float)))
    names = ("truth", "cells", "selection", "estimator", "r", "D_Euc", "mean_delta")
    return pd.DataFrame(rows, columns=names)
