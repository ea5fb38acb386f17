"""Where a paper's code and config lie: in refield, or in a folder of the user's."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from refield.papers.settings import BaseSettings
from refield.support.errors import InputError, suggest
from refield.support.options import load
from refield.support.own_code import load_function

# A paper's name is also a target, a key of the config and a folder of the results.
_TAKEN = ("all", "figures", "calibration", "sweep", "real", "report", "logs", "benchmarks")


@dataclass(frozen=True)
class PaperFolder:
    """One entry of the config's ``papers``."""

    name: str
    #: Its defaults at each scale. A user's paper needs no such file.
    config: Path
    #: The user's folder, if it is not one of ours.
    own: Path | None = None

    @classmethod
    def find(cls, entry: str, configs: Path) -> "PaperFolder":
        """One of our papers by its name, or else a folder that holds a ``jobs.py``."""
        if entry in (known := paper_names(configs)):
            return cls(entry, configs / "papers" / f"{entry}.yaml")
        folder = Path(entry).expanduser().absolute()
        if not (folder / "jobs.py").is_file():
            raise InputError(
                f"Config: there is no paper '{entry}'. {suggest(entry, known)} "
                "One of your own is a folder with a jobs.py."
            )
        if not folder.name.isidentifier() or folder.name in (*known, *_TAKEN):
            raise InputError(
                f"Config: a paper cannot be called '{folder.name}'. Give its folder a name of "
                "letters, digits and underscores that no other paper or target has."
            )
        return cls(folder.name, folder / "config.yaml", folder)

    @property
    def declare(self) -> Callable[..., Any]:
        """The function that adds its jobs."""
        if self.own is None:
            return load(f"refield.papers.{self.name}.jobs:declare")
        if (parent := str(self.own.parent)) not in sys.path:
            sys.path.insert(0, parent)
        return load_function(f"{self.name}.jobs:declare", "paper")

    @property
    def settings(self) -> type[BaseSettings]:
        """The model of its block of the config."""
        if self.own is None:
            return load(f"refield.papers.{self.name}.settings:PaperSettings")
        _ = self.declare  # It says what is wrong with a module that cannot be imported.
        model = getattr(import_module(f"{self.name}.jobs"), "PaperSettings", BaseSettings)
        if not (isinstance(model, type) and issubclass(model, BaseSettings)):
            raise InputError(f"{self.own}: PaperSettings must derive from papers.BaseSettings.")
        return model


def paper_names(configs: Path) -> list[str]:
    """Those of ours, which have a config in this folder."""
    return sorted(path.stem for path in (configs / "papers").glob("*.yaml"))
