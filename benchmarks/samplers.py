"""Gradients and CPU time for an effective sample of the lognormal posterior, on 64^3 cells.

``python -m benchmarks.samplers``. BlackJAX is the extra ``blackjax``. Each sampler is tuned first,
and then judged on 500 random cells and the 20 highest peaks, in every other step of its chain.
"""

import importlib.util
import time
from typing import Any

import numpy as np

from benchmarks import problems
from refield.operators.density.joint_posterior import DensityTarget
from refield.sampling.diagnostics import effective_sample_size
from refield.sampling.dynamics import Hamiltonian, Langevin
from refield.support.arrays import Array
from refield.support.threads import set_threads

_GRADIENTS, _PEAKS, _BURN_IN = 4000, 20, 40
#: The trace of the watched cells, the gradients that it took, and the CPU seconds of each.
Run = tuple[Array, int, float]


def burnt_in(kind: Any, fit: Any, rng: np.random.Generator) -> tuple[Any, dict[str, Any]]:
    """The dynamics, and the state of a chain after its burn-in."""
    dynamics = kind(DensityTarget(fit.posterior), fit.white_modes, _BURN_IN)
    state = dynamics.start(rng)
    for number in range(_BURN_IN):
        dynamics.advance(state, number, rng)
    return dynamics, state


def ours(fit: Any, watched: Array, adjusted: bool) -> Run:
    """The time is that of the public call, with its moments, tuning and diagnostics."""
    rng, trace, gradients = np.random.default_rng(0), [], 0
    dynamics, state = burnt_in(Hamiltonian if adjusted else Langevin, fit, rng)

    def watch(s: Array) -> None:
        trace.append(s.flat[watched])

    while gradients < _GRADIENTS:
        gradients += dynamics.advance(state, _BURN_IN, rng, watch)[1]
        if adjusted:
            watch(fit.posterior.prior.log_density(state["x"].reshape(fit.white_modes.shape)))
    start = time.process_time()
    report = fit.sample_posterior(100, chains=1, adjusted=adjusted, rng=rng).report
    return np.array(trace), gradients, (time.process_time() - start) / (report.draws * report.leaps)


def mclmc(fit: Any, watched: Array) -> Run:
    """With our diagonal mass, a typical start and single precision. Its tuning is not timed."""
    import blackjax
    import jax
    import jax.numpy as jnp

    prior, data = fit.posterior.prior, fit.posterior.data
    dynamics, typical = burnt_in(Langevin, fit, np.random.default_rng(0))
    root = np.sqrt(dynamics.inverse_mass)
    amplitude, scale, counts, exposure = (
        jnp.asarray(each, "float32")
        for each in (prior.gaussian.amplitude * root, root, data.likelihood.counts, data.exposure)
    )
    twice = jnp.asarray(prior.space.mode_counts / counts.size, "float32")

    def field(white: Any) -> Any:
        modes = amplitude * jnp.fft.rfftn(white.reshape(counts.shape))
        return jnp.fft.irfftn(modes, counts.shape) + float(prior.mean)

    def log_density(white: Any) -> Any:
        s = field(white)
        modes = scale * jnp.fft.rfftn(white.reshape(counts.shape))
        squares = jnp.sum(twice * (modes.real**2 + modes.imag**2))
        return jnp.sum(counts * s - exposure * jnp.exp(s)) - squares / 2

    keys = jax.random.split(jax.random.key(0), 3)
    start = prior.space.to_field(typical["x"].reshape(root.shape) / root).ravel()
    state = blackjax.mcmc.mclmc.init(jnp.asarray(start, "float32"), log_density, keys[0])
    kernel = blackjax.mcmc.mclmc.build_kernel(blackjax.mcmc.integrators.isokinetic_mclachlan)
    state, tuned, _ = blackjax.mclmc_find_L_and_step_size(
        mclmc_kernel=kernel,
        logdensity_fn=log_density,
        num_steps=2000,
        state=state,
        rng_key=keys[1],
        diagonal_preconditioning=False,
    )
    sampler = blackjax.mclmc(log_density, L=tuned.L, step_size=tuned.step_size)

    def step(state: Any, key: Any) -> tuple[Any, Any]:
        state = sampler.step(key, state)[0]
        return state, field(state.position).ravel()[watched]

    # A step takes two gradients.
    keys = jax.random.split(keys[2], _GRADIENTS // 2)
    run = jax.jit(lambda state: jax.lax.scan(step, state, keys)[1]).lower(state).compile()
    began = time.process_time()
    trace = np.array(run(state))
    return trace, _GRADIENTS, (time.process_time() - began) / _GRADIENTS


def main() -> None:
    set_threads(1)
    problem = problems.survey(64)
    fit = problem.solve(problem.observe(), 1e-4)
    cells = np.random.default_rng(0).integers(fit.delta.size, size=500)
    watched = np.append(np.argsort(fit.delta, axis=None)[-_PEAKS:], cells)
    samplers = {
        "Hamiltonian": lambda: ours(fit, watched, True),
        "Langevin": lambda: ours(fit, watched, False),
    }
    if importlib.util.find_spec("blackjax"):
        samplers["MCLMC"] = lambda: mclmc(fit, watched)
    else:
        print('BlackJAX is left out. Install it with: pip install ".[blackjax]"')
    print("| sampler | gradients: mean | variance | peaks | CPU s | shift of peaks | variances |")
    exact = None
    for name, sampler in samplers.items():
        trace, gradients, seconds = sampler()
        exact = trace if exact is None else exact
        squares = (trace - trace.mean(axis=0)) ** 2
        parts = trace[:, _PEAKS:], squares[:, _PEAKS:], trace[:, :_PEAKS]
        costs = [gradients / np.median(effective_sample_size(each[None])) for each in parts]
        shift = np.mean(((trace.mean(axis=0) - exact.mean(axis=0)) / exact.std(axis=0))[:_PEAKS])
        ratio = trace.var(axis=0).mean() / exact.var(axis=0).mean()
        print(f"| {name} |", *(f"{cost:.1f} |" for cost in costs), end=" ")
        print(f"{costs[0] * seconds:.3f} | {shift:.2f} | {ratio:.3f} |", flush=True)


if __name__ == "__main__":
    main()
