"""The one driver of all Markov chains, with a checkpoint from which they resume."""

import hashlib
import os
import time
import zipfile
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np

from refield.sampling.diagnostics import FEWEST_DRAWS
from refield.support.arrays import Array
from refield.support.errors import InputError, warn
from refield.support.files import atomic_path
from refield.support.progress import track
from refield.support.sampling import FEWER_SAMPLES, RunningMoments
from refield.support.version import FORMAT_VERSION

# What ends the digest of a problem whose kernel has had a correction.
_CORRECTED = " corrected"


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


#: All that one chain needs to go on. Its position is under ``x``.
State = dict[str, Any]


@dataclass(frozen=True)
class Draw:
    """What one step of a chain gives."""

    #: The few numbers that are kept for every sample.
    trace: Array
    #: The arrays of which only the mean and scatter are kept. A step may give the moments of many.
    averaged: Mapping[str, Array | RunningMoments]
    #: The map that is stored, if this draw is among those to keep.
    sample: Callable[[], Array] | None = None


class Kernel(Protocol):
    """The moves of a chain. It holds nothing of any one chain, so that a checkpoint is whole."""

    def start(self, rng: np.random.Generator) -> State:
        """The first state of a chain."""

    def step(self, state: State, number: int, rng: np.random.Generator) -> Draw | None:
        """Update the state. Steps count from 0, and those of the burn-in may return None."""


@dataclass(frozen=True)
class Chains:
    """The outcome of a run, without the burn-in."""

    #: Of shape (chains, samples, numbers).
    trace: Array
    mean: dict[str, Array]
    std: dict[str, Array]
    #: The last state of each chain.
    states: list[State]
    #: The stored samples, one chain after the other.
    kept: list[Array]


def check_lengths(samples: int, burn_in: int, chains: int, keep: int) -> None:
    """Refuse counts that no run can have."""
    total = chains * samples
    if samples < FEWEST_DRAWS or burn_in < 0 or chains < 1:
        raise InputError(
            f"A run needs at least {FEWEST_DRAWS} samples, 1 chain, and a burn-in that is not "
            f"negative; not {samples}, {chains} and {burn_in}."
        )
    if not 0 <= keep <= total:
        raise InputError(f"keep must be between 0 and the {total} draws of all chains, not {keep}.")


def run_chains(
    kernel: Kernel,
    *,
    problem: Iterable[Any],
    samples: int,
    burn_in: int,
    chains: int,
    keep: int = 0,
    correction: str = "",
    checkpoint: Checkpoint | str | os.PathLike[str] | None,
    rng: np.random.Generator | None,
) -> Chains:
    """Advance all chains in step. Each step has its own seed, so a stop changes nothing.

    `problem` lists the arrays, numbers and strings that define the target. A checkpoint is
    refused if they differ, or if `rng` is given and differs. `keep` of the draws are stored,
    evenly spaced. `correction` names a fault that the kernel had in a release. A checkpoint
    from then is resumed, with a warning that quotes it.
    """
    check_lengths(samples, burn_in, chains, keep)
    total = chains * samples
    if checkpoint is not None and not isinstance(checkpoint, Checkpoint):
        checkpoint = Checkpoint(checkpoint)
    # Which draws are stored depends on their number, so such a run cannot be extended.
    options = [burn_in, chains, keep, samples] if keep else [burn_in, chains]
    seed = int(np.random.default_rng(rng).integers(2**63))
    digest = _digest([*problem, *options]) if checkpoint else ""
    run = _Run(digest + _CORRECTED if correction else digest, seed)
    if checkpoint and Path(checkpoint.path).exists():
        run = _resume(Path(checkpoint.path), run, burn_in + samples, same_seed=rng is not None)
        if correction and run.problem == digest:
            warn(
                f"{checkpoint.path} was begun by a release in which {correction}. Its draws are "
                "kept. Delete it for the corrected result."
            )
    else:
        run.seed_note = checkpoint.seed_note if checkpoint else ""
        run.states = [kernel.start(run.stream(chain, 0)) for chain in range(chains)]
        _save(checkpoint, run)  # A path that cannot be written should fail now.

    saved, wanted = time.monotonic(), set(np.linspace(0, total - 1, keep).round().astype(int))
    for step in track(range(run.done, burn_in + samples), "chains", faster=FEWER_SAMPLES):
        for chain, state in enumerate(run.states):
            draw = kernel.step(state, step, run.stream(chain, step + 1))
            if step < burn_in:
                continue
            assert draw is not None
            run.add(draw)
            if draw.sample and (place := chain * samples + step - burn_in) in wanted:
                run.kept[place] = draw.sample()
        run.done = step + 1
        if checkpoint and time.monotonic() - saved >= checkpoint.seconds:
            _save(checkpoint, run)
            saved = time.monotonic()
    _save(checkpoint, run)
    return Chains(
        trace=np.reshape(run.trace, (samples, chains, -1)).swapaxes(0, 1),
        mean={name: each.mean for name, each in run.moments.items()},
        std={name: each.std for name, each in run.moments.items()},
        states=run.states,
        kept=[run.kept[place] for place in sorted(run.kept)],
    )


@dataclass
class _Run:
    """All that a checkpoint holds."""

    problem: str
    seed: int
    seed_note: str = ""
    #: The steps that each chain has made.
    done: int = 0
    states: list[State] = field(default_factory=list)
    trace: list[Array] = field(default_factory=list)
    moments: dict[str, RunningMoments] = field(default_factory=dict)
    kept: dict[int, Array] = field(default_factory=dict)

    def stream(self, chain: int, step: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(chain, step)))

    def add(self, draw: Draw) -> None:
        self.trace.append(draw.trace)
        for name, value in draw.averaged.items():
            moments = self.moments.setdefault(name, RunningMoments())
            if isinstance(value, RunningMoments):
                moments.merge(value)
            else:
                moments.add(value)

    def as_arrays(self) -> dict[str, Any]:
        arrays: dict[str, Any] = {"format_version": FORMAT_VERSION, "trace": np.array(self.trace)}
        arrays |= {name: getattr(self, name) for name in ("problem", "seed", "seed_note", "done")}
        for name in self.states[0]:
            key = "states" if name == "x" else f"states_{name}"
            arrays[key] = np.stack([state[name] for state in self.states])
        for name, each in self.moments.items():
            arrays |= {f"{part}_{name}": value for part, value in vars(each).items()}
        return arrays | {f"kept_{place}": sample for place, sample in self.kept.items()}

    @classmethod
    def of_arrays(cls, arrays: dict[str, Array]) -> Self:
        def under(prefix: str) -> dict[str, Array]:
            return {
                key.removeprefix(prefix): x for key, x in arrays.items() if key.startswith(prefix)
            }

        stacks, trace = {"x": arrays["states"]} | under("states_"), list(arrays["trace"])
        states = [
            {name: x[chain] if x.ndim > 1 else x[chain].item() for name, x in stacks.items()}
            for chain in range(len(arrays["states"]))
        ]
        # A checkpoint without counts has one value for each draw.
        moments = {
            name: RunningMoments(
                int(arrays.get(f"count_{name}", len(trace))), mean, arrays[f"squares_{name}"]
            )
            for name, mean in under("mean_").items()
        }
        kept = {int(place): sample for place, sample in under("kept_").items()}
        head = str(arrays["problem"]), int(arrays["seed"]), str(arrays["seed_note"])
        return cls(*head, int(arrays["done"]), states, trace, moments, kept)


def _digest(parts: list[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        # Single precision hides the round-off by which two machines or FFT plans differ.
        is_array = isinstance(part, np.ndarray)
        digest.update(part.astype(np.float32).tobytes() if is_array else repr(part).encode())
    return digest.hexdigest()


def _save(checkpoint: Checkpoint | None, run: _Run) -> None:
    if checkpoint is None:
        return
    try:
        with atomic_path(checkpoint.path) as temporary, temporary.open("wb") as file:
            np.savez(file, **run.as_arrays())
    except OSError as error:
        raise InputError(
            f"{checkpoint.path}: cannot write the checkpoint ({error.strerror})."
        ) from error


def _resume(path: Path, fresh: _Run, steps: int, *, same_seed: bool) -> _Run:
    remedy = "Delete it, or name another file."
    try:
        with np.load(path) as file:
            arrays = dict(file)
        version = int(arrays["format_version"])
        run = fresh if version > FORMAT_VERSION else _Run.of_arrays(arrays)
    except (OSError, ValueError, EOFError, KeyError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: not a readable checkpoint. {remedy}") from error
    if version > FORMAT_VERSION:
        raise InputError(f"{path}: a newer refield wrote this checkpoint. Upgrade to resume it.")
    if run.problem not in (fresh.problem, fresh.problem.removesuffix(_CORRECTED)):
        raise OtherProblemError(f"{path}: this checkpoint is of other data or options. {remedy}")
    if same_seed and run.seed != fresh.seed:
        again = f"resume it with {run.seed_note}" if run.seed_note else "give that one"
        raise InputError(f"{path}: this checkpoint has another seed. Delete it, or {again}.")
    if run.done > steps:
        raise InputError(
            f"{path}: this checkpoint already holds {run.done - steps} more samples a chain than "
            "were asked for. Ask for at least as many, or name another file."
        )
    return run
