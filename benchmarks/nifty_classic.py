"""The problems in `nifty.cl`, with standardised coordinates and its default solver settings."""

from collections.abc import Callable, Mapping
from typing import Any

import nifty.cl as ift
import numpy as np

from benchmarks.judge import Judge, Outcome


class _Judged(ift.IterationController):
    def __init__(self, judge: Judge, to_map: Callable[[Any], Any]) -> None:
        super().__init__()
        self._judge, self._to_map = judge, to_map

    def start(self, energy: Any) -> int:
        return self.check(energy)

    def check(self, energy: Any) -> int:
        done = self._judge.finished(lambda: self._to_map(energy.position).asnumpy())
        return self.CONVERGED if done else self.CONTINUE


def _field_operator(case: Mapping[str, Any], amplitude: Any) -> Any:
    """From white harmonic coefficients to the map."""
    ift.set_nthreads(int(case["threads"]))
    if "lmax" in case:
        pixels = ift.HPSpace(round((case["data"].size / 12) ** 0.5))
        harmonic = ift.LMSpace(int(case["lmax"]))
        transform = ift.SHTOperator(harmonic, pixels)
        # NIFTy's transforms carry volume factors, and ours are orthonormal.
        scale = 4 * np.pi / np.sqrt(pixels.size)
    else:
        pixels = ift.RGSpace(case["data"].shape)
        harmonic = pixels.get_default_codomain()
        transform = ift.HartleyOperator(harmonic, pixels)
        scale = 1 / np.sqrt(pixels.size)
    return transform @ ift.makeOp(ift.makeField(harmonic, scale * amplitude))


def wiener(case: Mapping[str, Any]) -> Outcome:
    data, weights, amplitude, gain = (case[key] for key in ("data", "weights", "amplitude", "gain"))
    signal = _field_operator(case, amplitude)
    judge = Judge(case)
    response = _field_operator(case, gain)
    precision = ift.makeOp(ift.makeField(response.target, weights))
    curvature = ift.SandwichOperator.make(response, precision) + ift.ScalingOperator(
        response.domain, 1.0
    )
    source = response.adjoint(precision(ift.makeField(response.target, data)))
    energy = ift.QuadraticEnergy(ift.full(response.domain, 0.0), curvature, source)
    ift.ConjugateGradient(_Judged(judge, signal))(energy)
    return judge.outcome


def lognormal(case: Mapping[str, Any]) -> Outcome:
    counts, exposure, amplitude = (case[key] for key in ("data", "exposure", "amplitude"))
    judge = Judge(case)
    signal = _field_operator(case, amplitude)
    rate = ift.makeOp(ift.makeField(signal.target, exposure)) @ signal.exp()
    likelihood = ift.PoissonianEnergy(ift.makeField(signal.target, counts)) @ rate
    start = ift.full(signal.domain, 0.0)
    energy = ift.EnergyAdapter(start, ift.StandardHamiltonian(likelihood), want_metric=True)
    ift.NewtonCG(_Judged(judge, signal))(energy)
    return judge.outcome
