"""What the config of every paper has: how its claims are tried."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, NonNegativeInt, PositiveInt

from refield.support.errors import InputError, suggest
from refield.support.settings import Settings, merged, validated

#: The setting of the case that tries the figures' own size.
SIZE = "size"
#: That of a case which changes several choices. Its value lists them, as ``a = 1; b = 2``.
TOGETHER = "together"
#: Unstated choices are varied for all claims, or only for headline claims and those that differ.
ChoicesFor = Literal["headline", "all"]


def _without_nulls(block: Any) -> Any:
    """In a config that is merged over another, null drops an entry."""
    if isinstance(block, Mapping):
        return {key: value for key, value in block.items() if value is not None}
    return {} if block is None else block


#: Settings by their dotted keys, such as ``catalogue.smoothing``, each with the values to try.
Ranges = Annotated[dict[str, list[Any]], BeforeValidator(_without_nulls)]


class Ensemble(Settings):
    """The mocks on which one experiment is repeated; ``docs/workflow.md`` explains each key."""

    seeds: PositiveInt = 10
    #: These two replace the paper's.
    least_seeds: PositiveInt | None = None
    choices_for: ChoicesFor | None = None
    control_seeds: PositiveInt = 5
    smaller: Annotated[dict[str, Any], BeforeValidator(lambda block: block or {})] = Field(
        default={}
    )
    full_size_seeds: NonNegativeInt = 3
    choices: Ranges = Field(default={})
    corners: list[dict[str, Any]] = Field(default=[])
    choice_seeds: NonNegativeInt = 9


class BaseSettings(Settings):
    """The base of each paper's ``PaperSettings``, whose fields are the keys of its config.

    It is a frozen pydantic model. It has the keys `ensembles`, `vary`, `least_seeds` and
    `choices_for`, which the manual's page on the workflow explains.

    Examples
    --------
    >>> import refield as rf
    >>> class PaperSettings(rf.papers.BaseSettings):
    ...     noise: float = 0.5
    >>> PaperSettings(noise="2").noise
    2.0
    """

    #: An ensemble stops once its verdicts are plain, but not before this many mocks. None runs all.
    least_seeds: PositiveInt | None = None
    choices_for: ChoicesFor = "all"
    ensembles: dict[str, Ensemble] = Field(default={})
    vary: Ranges = Field(default={})

    def changed(self, changes: Mapping[str, Any], where: str = "") -> Self:
        """These settings with other values at some dotted keys. An error names `where` they are."""
        values = self.model_dump(mode="json", exclude=set(BaseSettings.model_fields))
        for key, value in changes.items():
            if (first := key.partition(".")[0]) not in values:
                raise InputError(
                    f"{where}: there is no setting '{first}'. {suggest(first, values)}"
                )
            for part in reversed(key.split(".")):
                value = {part: value}
            values = merged(values, value)
        return validated(type(self), values, where)
