"""The options of the Gibbs samplers. Nothing numerical is imported here."""

from dataclasses import dataclass, fields
from typing import Annotated, Any

from typer import Option

from refield.cli.shared.run import Run
from refield.support.errors import InputError

_CHAINS = 2


@dataclass(frozen=True)
class ChainOptions:
    """How a chain is run."""

    burn_in: Annotated[
        int | None,
        Option("--burn-in", metavar="N", min=0, help="Gibbs sweeps to discard first; 50."),
    ] = None
    chains: Annotated[
        int | None, Option("--chains", metavar="N", min=1, help="Gibbs chains to run; 2.")
    ] = None
    checkpoint: Annotated[
        str | None,
        Option(
            "--checkpoint", metavar="FILE.npz", help="Keep the chains here; resume if it exists."
        ),
    ] = None

    def keywords(self, samples: int | None, run: Run) -> dict[str, Any]:
        """The arguments of a sampler, for those options that were given."""
        from refield.estimators.markov_chain import Checkpoint

        keywords = given(self) | {"rng": run.rng}
        if samples:
            keywords["samples"] = per_chain(samples, self.chains)
        if self.checkpoint is not None:
            if not self.checkpoint.endswith(".npz"):
                raise InputError(f"--checkpoint {self.checkpoint}: the name must end in .npz.")
            keywords["checkpoint"] = Checkpoint(self.checkpoint, seed_note=f"--seed {run.seed}")
            run.say(f"Checkpoint: {self.checkpoint}")
        return keywords


def per_chain(samples: int, chains: int | None = None) -> int:
    """The length of each chain, for ``--samples``, which counts the draws of all."""
    from refield.estimators.chain_diagnostics import FEWEST_DRAWS

    return max(-(-samples // (chains or _CHAINS)), FEWEST_DRAWS)


def given(*groups: Any) -> dict[str, Any]:
    """The options of these groups that are not None."""
    values = {each.name: getattr(group, each.name) for group in groups for each in fields(group)}
    return {name: value for name, value in values.items() if value is not None}


def refuse_others(options: dict[str, Any], accepted: tuple[str, ...], method: str) -> None:
    """Refuse an option that `method` would ignore."""
    for name in sorted(options.keys() - set(accepted)):
        raise InputError(f"--method {method} has no use for --{name.replace('_', '-')}. Drop it.")
