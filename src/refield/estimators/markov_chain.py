"""Running Markov chains over a field, with a checkpoint from which they resume."""

import hashlib
import os
import time
import zipfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from refield.estimators.chain_diagnostics import FEWEST_DRAWS, HIGHEST_R_HAT, has_mixed, r_hat
from refield.support.arrays import Array
from refield.support.errors import InputError, warn
from refield.support.files import atomic_path
from refield.support.progress import track
from refield.support.sampling import RunningMoments
from refield.support.version import FORMAT_VERSION


class OtherProblemError(InputError):
    """A checkpoint belongs to other data or options."""


@dataclass(frozen=True)
class Checkpoint:
    """A file in which a sampler keeps its state. If it exists, the sampler resumes from it.

    It is replaced, whole or not at all, every `seconds` and at the end. Asking a finished
    chain for more samples extends it.

    Parameters
    ----------
    path : str or path
        The npz file.
    seconds : float
        The time between updates of the file.
    seed_note : str
        How to give this run's seed again. It is quoted to a later run that has another.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((32, 32), size=100.0)
    >>> spectrum = rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3)
    >>> truth = rf.mocks.gaussian_field(grid, spectrum, rng=rng)
    >>> data = truth + rng.normal(0, 0.3, grid.shape)
    >>> bands, file = rf.Bands([0.1, 1.0]), rf.Checkpoint("chain.npz")
    >>> options = {"noise": 0.3, "samples": 200, "checkpoint": file}
    >>> rf.sample_spectrum(data, grid, spectrum, bands, rng=rng, **options).amplitudes.shape
    (2, 200, 1)
    """

    path: str | os.PathLike[str]
    seconds: float = 30.0
    seed_note: str = ""


@dataclass(frozen=True)
class Draw:
    """What one sweep of a chain gives."""

    #: All that the next sweep needs.
    state: Array
    #: The few numbers that are kept for every sample.
    trace: Array
    #: The arrays of which only the mean and scatter are kept.
    averaged: dict[str, Array]


@dataclass(frozen=True)
class Chains:
    """The outcome of a run, without the burn-in."""

    #: Of shape (chains, samples, numbers).
    trace: Array
    mean: dict[str, Array]
    std: dict[str, Array]
    #: The last state of each chain.
    states: Array


def run_chains(
    sweep: Callable[[Array, np.random.Generator], Draw],
    start: Callable[[np.random.Generator], Array],
    *,
    problem: Iterable[Any],
    samples: int,
    burn_in: int,
    chains: int,
    checkpoint: Checkpoint | str | os.PathLike[str] | None,
    rng: np.random.Generator | None,
) -> Chains:
    """Advance all chains in step. Each sweep has its own seed, so a stop changes nothing.

    `problem` lists the arrays, numbers and strings that define the target. A checkpoint is
    refused if they differ, or if `rng` is given and differs.
    """
    if samples < FEWEST_DRAWS or burn_in < 0 or chains < 1:
        raise InputError(
            f"A run needs at least {FEWEST_DRAWS} samples, 1 chain, and a burn-in that is not "
            f"negative; not {samples}, {chains} and {burn_in}."
        )
    if checkpoint is not None and not isinstance(checkpoint, Checkpoint):
        checkpoint = Checkpoint(checkpoint)
    seed = int(np.random.default_rng(rng).integers(2**63))
    run: dict[str, Any] = {"problem": _digest([*problem, burn_in, chains]), "seed": seed, "done": 0}
    if checkpoint and Path(checkpoint.path).exists():
        run = _resume(Path(checkpoint.path), run, burn_in + samples, same_seed=rng is not None)
    else:
        run["format_version"] = FORMAT_VERSION
        run["seed_note"] = checkpoint.seed_note if checkpoint else ""
        run["states"] = np.stack([start(_stream(run, chain, 0)) for chain in range(chains)])
        _save(checkpoint, run, [])  # A path that cannot be written should fail now.
    trace = list(run.pop("trace", []))

    saved = time.monotonic()
    for step in track(range(int(run["done"]), burn_in + samples), "sampling"):
        for chain in range(chains):
            draw = sweep(run["states"][chain], _stream(run, chain, step + 1))
            run["states"][chain] = draw.state
            if step >= burn_in:
                for name, value in draw.averaged.items():
                    moments = _moments(run, name, len(trace))
                    moments.add(value)
                    run[f"mean_{name}"], run[f"squares_{name}"] = moments.mean, moments.squares
                trace.append(draw.trace)
        run["done"] = step + 1
        if checkpoint and time.monotonic() - saved >= checkpoint.seconds:
            _save(checkpoint, run, trace)
            saved = time.monotonic()
    _save(checkpoint, run, trace)

    names = [key.removeprefix("mean_") for key in run if key.startswith("mean_")]
    return Chains(
        trace=np.reshape(trace, (samples, chains, -1)).swapaxes(0, 1),
        mean={name: run[f"mean_{name}"] for name in names},
        std={name: _moments(run, name, len(trace)).std for name in names},
        states=run["states"],
    )


def warn_if_unmixed(draws: Array, what: str) -> None:
    """Warn if any R-hat of these draws, of shape (chains, samples, ...), is above 1.1."""
    if not has_mixed(ratios := r_hat(draws)):
        worst = np.where(np.isnan(ratios), np.inf, ratios).max()
        warn(
            f"The chains have not mixed: R-hat of the {what} reaches {worst:.2f}, where under "
            f"{HIGHEST_R_HAT} is needed. Their means and errors are unreliable; draw more samples."
        )


def _stream(run: dict[str, Any], chain: int, step: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(int(run["seed"]), spawn_key=(chain, step)))


def _moments(run: dict[str, Any], name: str, count: int) -> RunningMoments:
    if not count:
        return RunningMoments()
    return RunningMoments(count, run[f"mean_{name}"], run[f"squares_{name}"])


def _digest(parts: list[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        # Single precision hides the round-off by which two machines or FFT plans differ.
        is_array = isinstance(part, np.ndarray)
        digest.update(part.astype(np.float32).tobytes() if is_array else repr(part).encode())
    return digest.hexdigest()


def _save(checkpoint: Checkpoint | None, run: dict[str, Any], trace: list[Array]) -> None:
    if checkpoint is None:
        return
    try:
        with atomic_path(checkpoint.path) as temporary, temporary.open("wb") as file:
            np.savez(file, trace=np.array(trace), **run)
    except OSError as error:
        raise InputError(
            f"{checkpoint.path}: cannot write the checkpoint ({error.strerror})."
        ) from error


def _resume(path: Path, fresh: dict[str, Any], steps: int, *, same_seed: bool) -> dict[str, Any]:
    remedy = "Delete it, or name another file."
    try:
        with np.load(path) as file:
            run = dict(file)
        problem, seed, done = str(run["problem"]), int(run["seed"]), int(run["done"])
        version = int(run["format_version"])
    except (OSError, ValueError, EOFError, KeyError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: not a readable checkpoint. {remedy}") from error
    if version > FORMAT_VERSION:
        raise InputError(f"{path}: a newer refield wrote this checkpoint. Upgrade to resume it.")
    if problem != fresh["problem"]:
        raise OtherProblemError(f"{path}: this checkpoint is of other data or options. {remedy}")
    if same_seed and seed != fresh["seed"]:
        again = f"resume it with {run['seed_note']}" if str(run["seed_note"]) else "give that one"
        raise InputError(f"{path}: this checkpoint has another seed. Delete it, or {again}.")
    if done > steps:
        raise InputError(
            f"{path}: this checkpoint already holds {done - steps} more samples a chain than were "
            "asked for. Ask for at least as many, or name another file."
        )
    return run
