"""The problems in `nifty.re`. Compilation is done first, and is not counted."""

import contextlib
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import nifty.re as jft
import numpy as np
from nifty.re.correlated_field import get_sht, hartley

from benchmarks.judge import REPEATS, TIMED_ONCE_FROM, Judge, Outcome, relative_error

jax.config.update("jax_enable_x64", True)

_TRIAL_STEPS = 40


def _transform(case: Mapping[str, Any]) -> Callable[[Any], Any]:
    pixels = case["data"].size
    if "lmax" not in case:
        return lambda x: hartley(x) / np.sqrt(pixels)
    lmax = int(case["lmax"])
    synthesis = get_sht(round((pixels / 12) ** 0.5), 0, lmax, lmax, int(case["threads"]))
    return lambda x: synthesis(x) / np.sqrt(pixels)


def wiener(case: Mapping[str, Any]) -> Outcome:
    """The whole solve is one compiled loop, of as many iterations as `nifty.cl` needed.

    If that was given up on, the loop runs for about as long.
    """
    transform, iterations = _transform(case), int(case["iterations"])

    @jax.jit
    def solve(data: Any, weights: Any, amplitude: Any, gain: Any, steps: int) -> Any:
        def response(x: Any) -> Any:
            return transform(gain * x)

        adjoint = jax.linear_transpose(response, gain)
        x, _ = jft.static_cg(
            lambda x: x + adjoint(weights * response(x))[0],
            adjoint(weights * data)[0],
            miniter=steps,
            maxiter=steps,
        )
        return transform(amplitude * x)

    arrays = [jnp.asarray(case[key]) for key in ("data", "weights", "amplitude", "gain")]
    solve(*arrays, 1).block_until_ready()
    if case["error"] > case["accuracy"]:
        started = time.perf_counter()
        solve(*arrays, _TRIAL_STEPS).block_until_ready()
        iterations = round(
            case["time_limit"] * (_TRIAL_STEPS + 2) / (time.perf_counter() - started)
        )
    times: list[float] = []
    while len(times) < REPEATS and max(times, default=0) < TIMED_ONCE_FROM:
        started = time.perf_counter()
        mean = np.asarray(solve(*arrays, iterations))
        times.append(time.perf_counter() - started)
    return Outcome(float(np.median(times)), relative_error(mean, case["reference"]), iterations)


class _FinishedError(Exception):
    pass


def lognormal(case: Mapping[str, Any]) -> Outcome:
    transform = _transform(case)
    counts, exposure, amplitude = (jnp.asarray(case[k]) for k in ("data", "exposure", "amplitude"))
    signal = jax.jit(lambda x: transform(amplitude * x))
    domain = jft.ShapeWithDtype(counts.shape)
    model = jft.Model(lambda x: exposure * jnp.exp(signal(x)), domain=domain, white_init=True)
    likelihood = jft.Poissonian(counts).amend(model)
    value_and_gradient = jax.jit(jax.value_and_grad(lambda x: likelihood(x) + jnp.vdot(x, x) / 2))
    metric = jax.jit(lambda x, tangent: likelihood.metric(x, tangent) + tangent)
    start = jnp.zeros(counts.shape)

    def minimise(solver: Callable[..., Any], steps: int) -> None:
        jft.newton_cg(
            x0=start,
            fun_and_grad=value_and_gradient,
            hessp=metric,
            cg=solver,
            absdelta=1e-9,
            xtol=0.0,
            maxiter=steps,
        )

    def judged_cg(curvature: Any, gradient: Any, **options: Any) -> Any:
        # Each Newton step starts with a linear solve, whose operator holds the current position.
        position = jax.block_until_ready(curvature.args[0])
        if judge.finished(lambda: np.asarray(signal(position))):
            raise _FinishedError
        return jft.conjugate_gradient._cg(curvature, gradient, **options)

    minimise(jft.conjugate_gradient._cg, 2)
    judge = Judge(case)
    with contextlib.suppress(_FinishedError):
        minimise(judged_cg, 500)
    return judge.outcome
