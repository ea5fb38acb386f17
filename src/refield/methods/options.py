"""The options that several methods share, and what they stand for."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import AfterValidator, Field

from refield.support.errors import InputError, warn
from refield.support.files import is_file_name
from refield.support.limits import COUNTS
from refield.support.options import Flag, Options
from refield.support.quantities import has_unit

if TYPE_CHECKING:
    from refield.estimators.minimal_variance.regularisation import Regularisation
    from refield.solvers.linear import LinearSolver as LinearSolver
    from refield.solvers.nonlinear import Minimiser as Minimiser
    from refield.spaces.bands import Bands
    from refield.spaces.space import Space
else:
    # The solvers load NumPy, which --help must not. All that it needs of them is this.
    class LinearSolver:
        look_up = "linear_solver"

    class Minimiser:
        look_up = "minimiser"


Samples = Annotated[
    int, Field(ge=0), Flag("The number of random samples from which errors are found.", "K")
]
Alpha = Annotated[
    float | None,
    Field(gt=0),
    Flag("The weight of the entropy or penalty. By default the evidence sets it."),
]
Steps = Annotated[int, Field(ge=1), Flag("The number of iterations.", "N", aliases=("iterations",))]

Tolerance = Annotated[
    float | None, Field(gt=0), Flag("The relative error that the solver may leave.", lenient=True)
]
MaxIterations = Annotated[
    int | None, Field(ge=1), Flag("The solver fails after this many iterations.", "N")
]
StoppingRule = Annotated[
    Literal["error", "residual", "step", "energy", "iterations"] | None,
    Flag("The quantity that the tolerance limits, to stop the solver."),
]


class SolverOptions(Options):
    """What a parameter ``solver`` is made from."""

    solver: Annotated[
        Any,
        Flag(
            "The solver, such as conjugate-gradient or l-bfgs; or yours, as module:Class.",
            "NAME",
            lenient=True,
        ),
    ] = None
    tolerance: Tolerance = None
    max_iterations: MaxIterations = None
    rule: StoppingRule = None


# On the command line --samples counts the draws of all chains; elsewhere, `samples` those of each.
ChainLength = Annotated[
    int | None, Field(ge=0), Flag("The number of samples in each chain.", "N", flag="")
]
Draws = Annotated[
    int | None,
    Field(ge=0),
    Flag("The number of samples in all chains together.", "K", flag="samples"),
]
Chains = Annotated[int, Field(ge=1), Flag("The number of Markov chains.", "N")]
BurnIn = Annotated[
    int, Field(ge=0), Flag("The number of steps that each chain first discards.", "N")
]
CheckpointFile = Annotated[
    Any, Flag("Save the chains in this file, and resume from it if it exists.", "FILE.npz")
]


def chain_length(samples: int | None, draws: int | None, chains: int, usual: int) -> int:
    """The draws of each chain, from either count."""
    from refield.sampling.diagnostics import FEWEST_DRAWS

    if samples and draws:
        raise InputError("Give samples, for each chain, or draws, for all; not both.")
    if usual and not (samples or draws) and 0 in (samples, draws):
        warn(f"--samples 0 was ignored: this method needs chains, and takes {usual} draws in each.")
    return max(-(-draws // chains), FEWEST_DRAWS) if draws else samples or usual


def checked_checkpoint(checkpoint: Any, seed_note: str = "") -> Any:
    """A `Checkpoint` from a file's name, which must not be that of a map or table."""
    from refield.sampling.driver import Checkpoint

    if not is_file_name(checkpoint):
        return checkpoint
    if not str(checkpoint).endswith(".npz"):
        raise InputError(f"--checkpoint {checkpoint}: the name must end in .npz.")
    return Checkpoint(checkpoint, seed_note=seed_note)


def bands_of(bins: Any, space: Space, observed: float) -> Bands:
    """The bands that ``--bins`` gives, for data in this share of the space."""
    import numpy as np

    from refield.spaces.bands import Bands, equal_bands

    if has_unit(bins):
        return Bands(bins)
    if isinstance(bins, Bands):
        return bins
    parts = bins.split(",") if isinstance(bins, str) else np.ravel(bins).tolist()
    try:
        numbers = [] if parts in ([None], ["auto"]) else [float(part) for part in parts]
    except (TypeError, ValueError):
        numbers = [np.nan]
    is_count = len(numbers) == 1 and numbers[0].is_integer() and 1 <= numbers[0] <= COUNTS["bins"]
    if len(numbers) > 1 and np.isfinite(numbers).all() and np.all(np.diff([-1e-300, *numbers]) > 0):
        return Bands(numbers)
    if numbers and not is_count:
        raise InputError(f"--bins {bins}: give rising edges, as in 2,10,20, or a count of bands.")
    return equal_bands(space, int(numbers[0]) if numbers else None, observed)


def accuracy_note(samples: int) -> list[str]:
    """How far an error map from this many samples can be trusted."""
    if not samples:
        return []
    return [f"Samples: {samples}, so STD is good to {(2 * samples) ** -0.5:.0%} or better"]


_RULES = {"noise": "added-noise", "modes": "truncation", "sn": "signal-to-noise"}
_NAMED_RULES = {"auto": "added-noise", "knee": "truncation", "none": "sn:0"}


def _split_rule(text: str) -> tuple[str, float | None]:
    kind, colon, number = _NAMED_RULES.get(text.lower(), text.lower()).partition(":")
    kind = _RULES.get(kind, kind) if colon else kind
    pattern = r"[-+]?\d+" if kind == "truncation" else r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?"
    if kind not in _RULES.values() or (colon and not re.fullmatch(pattern, number)):
        raise InputError("give one such as noise:0.03, knee, modes:200, sn:1, none.")
    return kind, float(number) if colon else None


def _valid_rule(text: str) -> str:
    _split_rule(text)
    return text


Regulariser = Annotated[
    str,
    AfterValidator(_valid_rule),
    Flag(
        "How UMV is regularised: added-noise, truncation or signal-to-noise. The short forms "
        "noise:FRACTION, modes:N, sn:THRESHOLD, knee and none include the strength.",
        "RULE",
        aliases=("regularise",),
    ),
]
Strength = Annotated[
    float | None,
    Field(ge=0),
    Flag(
        "The strength of the regularisation: its fraction of added noise, number of modes or "
        "signal-to-noise threshold. By default it is chosen for you."
    ),
]


def regularisation_of(rule: str, strength: float | None) -> Regularisation | None:
    """The regularisation of UMV; None lets the filter choose its added noise."""
    from refield.estimators.minimal_variance import regularisation as rules

    kind, number = _split_rule(rule)
    if None not in (number, strength):
        raise InputError(f"--regularise {rule} has its strength. Drop --strength.")
    strength = strength if number is None else number
    try:
        if kind == "truncation":
            return rules.Truncation(None if strength is None else round(strength))
        if kind == "signal-to-noise":
            return (
                rules.SignalToNoiseCut() if strength is None else rules.SignalToNoiseCut(strength)
            )
        return None if strength is None else rules.AddedNoise(strength)
    except InputError as error:
        raise InputError(f"--regularise {rule}: {error}") from None
