"""A user's own survey as a mock."""

from functools import lru_cache
from typing import Annotated, Any, Self

from pydantic import Field, PositiveFloat, model_validator

from refield.observations.readers import files_of, read_command_line
from refield.scenarios.own import Own
from refield.scenarios.scenario import Mock, Streams, digest_of_files
from refield.scenarios.twins.kinds import twins_of
from refield.scenarios.twins.twins import Twins
from refield.support.options import Flag


class Like(Own):
    """Twins of your own survey: the same pixels, mask, noise, beam, selection or exposure.

    It is for sweeps and the calibration, and has no ``refield mock``. Its quantities are those of
    the mocks for the same kind of data.
    """

    refused = "amplitude"

    command: Annotated[
        str, Flag("The refield command that reads your data, without the flags of a method.")
    ]
    redshift_space: Annotated[
        bool, Flag("Move the galaxies of a 3-D survey by their flow and random motions.")
    ] = False
    shift: Annotated[
        PositiveFloat | None, Flag("Make the convergence lognormal, down to minus this.", "KAPPA")
    ] = None
    function: Any = Field(default="like", repr=False)
    arguments: dict[str, Any] = Field(default={}, repr=False)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if "amplitude" in self.model_fields_set:
            raise ValueError("its spectrum is the command's. Change that, or drop 'amplitude'.")
        return self

    @property
    def size(self) -> int:
        return 4 * self._prepared[0].data.size

    @property
    def source(self) -> str:
        return digest_of_files(files_of(self.command))

    def simulate(self, streams: Streams) -> Mock:
        twin, truth = self._prepared[1].draw(streams("signal"))
        return Mock(self, twin.data, truth, twin.geometry, None, {"observation": twin})

    @property
    def _prepared(self) -> tuple[Any, Twins]:
        return _prepare(self.command, self.source, self.redshift_space, self.shift)


@lru_cache(maxsize=2)
def _prepare(command: str, source: str, moving: bool, shift: float | None) -> tuple[Any, Twins]:
    observation = read_command_line(command)
    model: dict[str, Any] = {"shift": shift} if shift else {}
    if moving:
        # Other data have no flow, and their twins will say so.
        model["flow"] = observation.flow_model() if hasattr(observation, "flow_model") else None
    return observation, twins_of(observation, **model)
