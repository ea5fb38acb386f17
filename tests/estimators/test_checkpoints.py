"""A chain that is stopped resumes to the same result."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import refield as rf
from refield import Bands, Grid, InputError, sample_spectrum
from refield.estimators.density.sampling import _DensityKernel
from refield.sampling.driver import Draw, run_chains
from refield.solvers import ConjugateGradient
from refield.support.sampling import RunningMoments

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")

KILLED_RUN = """
import itertools, os, runpy, signal, sys
from refield import Checkpoint
module, solves = runpy.run_path(sys.argv[1]), itertools.count()
def die(iteration, x):
    if iteration == 1 and next(solves) == 21:
        os.kill(os.getpid(), signal.SIGKILL)
module["run"](Checkpoint(sys.argv[2], seconds=0), callback=die)
"""


def run(checkpoint=None, *, seed=1, callback=None, **options):
    data = np.random.default_rng(0).standard_normal(64)
    return sample_spectrum(
        data,
        Grid(64),
        1.0,
        Bands([0, 1.5, 4]),
        checkpoint=checkpoint,
        solver=ConjugateGradient(callback=callback),
        rng=seed and np.random.default_rng(seed),
        **{"noise": np.linspace(0.2, 0.6, 64), "samples": 15, "burn_in": 5} | options,
    )


def assert_same(one, other):
    for name in ("amplitudes", "mean", "std"):
        np.testing.assert_allclose(getattr(one, name), getattr(other, name), rtol=0, atol=1e-10)


def test_a_killed_process_resumes_to_the_same_result(tmp_path):
    path = tmp_path / "chain.npz"
    killed = subprocess.run([sys.executable, "-c", KILLED_RUN, Path(__file__), path], check=False)
    assert killed.returncode == -9
    iterations = []
    resumed = run(path, callback=lambda iteration, x: iterations.append(iteration))
    assert iterations.count(1) == 20  # Of 40 sweeps, 10 in each chain were already made.
    assert_same(resumed, run())


def test_a_finished_chain_is_extended_and_keeps_its_seed(tmp_path):
    run(tmp_path / "chain", samples=6)
    assert_same(run(tmp_path / "chain", seed=None), run())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": 2}, "another seed"),
        ({"noise": 0.5}, "other data or options"),
        ({"beam": 1.0}, "other data or options"),
        ({"burn_in": 6}, "other data or options"),
        ({"samples": 4}, "already holds 2 more"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused_and_kept(options, message, tmp_path):
    path = tmp_path / "chain.npz"
    run(path, samples=6)
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        run(path, **options)
    assert path.read_bytes() == before


def test_unusable_files_are_refused(tmp_path):
    (tmp_path / "notes").write_text("not a chain")
    with pytest.raises(InputError, match="not a readable checkpoint"):
        run(tmp_path / "notes")
    with pytest.raises(InputError, match="cannot write"):
        run(tmp_path / "missing" / "chain.npz")


def test_running_moments_are_those_of_the_kept_samples(rng):
    class Autoregression:
        def start(self, rng):
            return {"x": np.zeros(3)}

        def step(self, state, number, rng):
            state["x"] = x = 0.5 * state["x"] + rng.standard_normal(3)
            # The values x - 1 and x + 1, as one batch.
            return Draw(x, {"x": x, "pair": RunningMoments(2, x, np.full(3, 2.0))})

    options = {"problem": [], "samples": 20, "burn_in": 3, "chains": 2, "checkpoint": None}
    chains = run_chains(Autoregression(), rng=rng, **options)
    np.testing.assert_allclose(chains.mean["x"], chains.trace.mean(axis=(0, 1)))
    np.testing.assert_allclose(chains.std["x"], chains.trace.std(axis=(0, 1), ddof=1))
    pairs = np.concatenate([chains.trace - 1, chains.trace + 1])
    np.testing.assert_allclose(chains.std["pair"], pairs.std(axis=(0, 1), ddof=1))
    np.testing.assert_array_equal([state["x"] for state in chains.states], chains.trace[:, -1])


def test_a_chain_from_before_a_correction_goes_on_with_a_warning(tmp_path):
    class Walk:
        def start(self, rng):
            return {"x": np.zeros(1)}

        def step(self, state, number, rng):
            state["x"] = x = state["x"] + rng.standard_normal(1)
            return Draw(x, {"x": x})

    def walk(name, samples, correction):
        options = {"problem": [1], "burn_in": 0, "chains": 1, "rng": None}
        file = tmp_path / name
        return run_chains(
            Walk(), samples=samples, correction=correction, checkpoint=file, **options
        ).trace

    old = walk("old.npz", 4, "")
    with pytest.warns(rf.RefieldWarning, match="release in which it limped"):
        assert np.array_equal(walk("old.npz", 6, "it limped")[:, :4], old)
    new = walk("new.npz", 4, "it limped")
    assert np.array_equal(walk("new.npz", 6, "it limped")[:, :4], new)


def density_chains(kind, checkpoint, *, seed=1, extra=0, **options):
    rng, grid = np.random.default_rng(0), Grid((6, 6, 6), size=120.0)
    spectrum = rf.spectra.matern(amplitude=2e4, knee=0.08, index=-3)
    delta = rf.mocks.lognormal_field(grid, spectrum, rng=rng)
    galaxies = rf.mocks.galaxy_catalogue(delta, grid, mean_count=5, rng=rng).positions[extra:]
    counts = rf.operators.count_in_cells(galaxies, grid)
    options = {"samples": 6, "burn_in": 4, "keep": 3, "checkpoint": checkpoint} | options
    options["rng"] = seed and np.random.default_rng(seed)
    if kind == "joint":
        flow = rf.FlowModel(growth_rate=0.5)
        return rf.sample_density_and_flow(
            counts, grid, spectrum, flow=flow, positions=galaxies, **options
        )
    fit = rf.lognormal_map(counts, grid, spectrum)
    return fit.sample_posterior(adjusted=kind == "hamiltonian", **options)


@pytest.mark.parametrize("stop", [5, 15], ids=["in the burn-in", "later"])
@pytest.mark.parametrize("kind", ["langevin", "hamiltonian", "joint"])
def test_chains_on_a_density_resume_to_the_same_result(kind, stop, tmp_path, monkeypatch):
    whole, file = density_chains(kind, None), rf.Checkpoint(tmp_path / "chain.npz", seconds=0)
    made, step = [], _DensityKernel.step

    def interrupted(*arguments):
        made.append(1)
        if len(made) == stop:
            raise KeyboardInterrupt
        return step(*arguments)

    monkeypatch.setattr(_DensityKernel, "step", interrupted)
    with pytest.raises(KeyboardInterrupt):
        density_chains(kind, file)
    resumed = density_chains(kind, file, seed=None)
    assert len(made) == 21
    for name in (
        "mean",
        "log_std",
        "samples",
        *(["flow", "velocities"] if kind == "joint" else []),
    ):
        np.testing.assert_allclose(getattr(resumed, name), getattr(whole, name), atol=1e-9)
    with pytest.raises(InputError, match="other data or options"):
        density_chains(kind, file, extra=1)
