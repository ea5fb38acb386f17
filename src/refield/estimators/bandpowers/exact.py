"""Bias and Fisher matrix by dense algebra, for small maps."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from refield.estimators.bandpowers.problem import BandProblem, Calibration, Method
from refield.operators.linear_model import LinearModel
from refield.support.arrays import Array, as_real_vector
from refield.support.errors import InputError

# About 3 GB, and minutes.
_MOST_ELEMENTS = 1.5e8
_BLOCK = 1024


@dataclass(frozen=True)
class Exact(Method):
    """b_a = tr(P_a G) / 2 and F_ab = tr(P_a G P_b G) / 2, at a cost of pixels cubed."""

    name = "exact"

    def calibrate(self, problem: BandProblem, rng: np.random.Generator) -> Calibration:
        layout = problem.layout
        root = whitened_response(problem.model)
        index = np.repeat(layout.index.ravel(), 2)

        def shell_totals(values: Array) -> Array:
            return layout.shell_totals(values.reshape(-1, 2).sum(axis=1)) / 2

        response = np.zeros(layout.membership.shape)
        for band in range(len(layout)):
            columns = np.flatnonzero(index == band)
            for block in np.split(columns, range(_BLOCK, columns.size, _BLOCK)):
                response[band] += shell_totals(np.sum((root[:, block].T @ root) ** 2, axis=0))
        bias = layout.membership @ shell_totals(np.einsum("ij,ij->j", root, root))
        fisher = response @ layout.membership.T
        return Calibration(bias, fisher, response, fisher, 0 * fisher, 0 * fisher)


def whitened_response(model: LinearModel) -> Array:
    """The matrix H with H' H = G. Its columns are the modes' real and imaginary parts."""
    pixels = np.flatnonzero(model.observed)
    columns = 2 * int(np.prod(model.space.mode_shape))
    if pixels.size * max(pixels.size, columns) > _MOST_ELEMENTS:
        raise InputError(
            f"The exact method cannot hold {pixels.size} observed values by {columns} modes in "
            "memory. Use the default method, or a coarser map."
        )
    response = np.empty((pixels.size, columns), order="F")
    for row, pixel in enumerate(pixels):
        unit = np.zeros(model.data_shape)
        unit.flat[pixel] = 1.0
        response[row] = as_real_vector(model.predict_adjoint(unit))
    # The free modes may keep their prior here, because they are projected out below.
    covariance = response @ response.T
    covariance[np.diag_indices(pixels.size)] += model.noise.variance.ravel()[pixels]
    try:
        factor = cholesky(covariance.T, lower=True, overwrite_a=True)
    except LinAlgError:
        raise InputError("The data's covariance is singular: give the noise a floor.") from None
    root = solve_triangular(factor, response, lower=True, overwrite_b=True)
    if free := [as_real_vector(vector) for vector in model.prior.free_basis()]:
        templates, _ = np.linalg.qr(root @ np.transpose(free))
        root -= templates @ (templates.T @ root)
    return root
