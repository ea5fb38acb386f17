"""The workflow's config: shipped defaults, then the scale, then the user's own values."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

import yaml
from pydantic import Field, NonNegativeInt
from pydantic_core import to_jsonable_python

from refield.papers.settings import BaseSettings
from refield.real.settings import RealSettings
from refield.studies.settings import CalibrationSettings, SweepSettings, with_missing_cases
from refield.support.errors import InputError, suggest
from refield.support.limits import COUNTS, require_modest_yaml
from refield.support.settings import Model, Settings, merged, validated
from refield.support.version import __version__
from refield.workflow.paper_folders import PaperFolder, paper_names

Scale = Literal["smoke", "default", "paper"]
SCALES: tuple[str, ...] = get_args(Scale)
# PyYAML's parts in C are ten times as fast, but may not be installed.
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_DUMPER = getattr(yaml, "CSafeDumper", yaml.SafeDumper)


class RunSettings(Settings):
    """The keys that hold for a whole run; ``config/config.yaml`` explains them."""

    scale: Scale
    seed: NonNegativeInt
    seeds: Annotated[int, Field(gt=0, le=COUNTS["realisations"])] | None
    style: tuple[str, ...]
    results: Path
    papers: tuple[str, ...]


@dataclass(frozen=True)
class Config:
    """A validated config."""

    run: RunSettings
    papers: dict[str, BaseSettings]
    calibration: CalibrationSettings
    real: RealSettings
    #: Whether every paper is wanted, and with them the calibration.
    complete: bool
    sweep: SweepSettings | None
    #: Whether the user has changed the calibration, whose cases must then be checked.
    own_calibration: bool = field(compare=False)
    folders: dict[str, PaperFolder] = field(compare=False)

    def to_yaml(self) -> str:
        """Every value but the sweep's, in the form that ``--configfile`` takes."""
        return _dump(dict(self.run) | self._blocks())

    def settings_of(self, section: str, figure: str) -> str:
        """The part of the config that draws a figure of this paper or study again."""
        blocks = self._blocks() | {"sweep": self.sweep}
        run = self.run.model_dump(exclude={"results", "papers"})
        if section in self.folders and (own := self.folders[section].own):
            run["papers"] = [
                next(x for x in self.run.papers if Path(x).absolute().name == own.name)
            ]
        return (
            f"# The settings with which refield {__version__} drew {figure}.\n"
            "# Give this file to --configfile to draw it again.\n"
        ) + _dump(run | {section: blocks[section]})

    def _blocks(self) -> dict[str, Any]:
        return {**self.papers, "calibration": self.calibration, "real": self.real}


def load_config(folder: Path, overrides: Mapping[str, Any]) -> Config:
    """Read the shipped config in `folder`, apply the user's `overrides`, and check the result."""
    known = paper_names(folder)
    defaults = {"papers": known} | _read(folder / "config.yaml")
    given = {key: value for key, value in _with_nulls(overrides).items() if value is not None}
    values = merged(defaults, given)
    for key in ("papers", "style"):
        if isinstance(values[key], str):
            values[key] = [name.strip() for name in values[key].split(",")]
    values["style"] = values["style"] or []
    run = validated(RunSettings, {key: values[key] for key in RunSettings.model_fields}, "Config")
    folders: dict[str, PaperFolder] = {}
    for entry in dict.fromkeys(run.papers):
        found = PaperFolder.find(entry, folder)
        if found.name in (*folders, *RunSettings.model_fields):
            raise InputError(
                f"Config: the name of the paper '{entry}' is taken. Rename its folder."
            )
        folders[found.name] = found
    _check_keys(overrides, [*RunSettings.model_fields, *known, *folders])

    def block(name: str, path: Path, model: type[Model]) -> Model:
        scales = _scales(path)
        shipped = merged(scales.get("default") or {}, scales.get(run.scale) or {})
        if name == "calibration":
            shipped["cases"] = with_missing_cases(shipped["cases"])
        own = _run_in_full(values.get(name) or {})
        return validated(model, merged(shipped, own), "Config", (name,))

    papers = {name: block(name, x.config, x.settings) for name, x in folders.items()}
    calibration = block("calibration", folder / "calibration.yaml", CalibrationSettings)
    real = block("real", folder / "real.yaml", RealSettings)
    sweep = values.get("sweep")
    if sweep is not None:
        sweep = validated(SweepSettings, sweep, "Config", ("sweep",))
    complete = folders.keys() >= set(known)
    return Config(run, papers, calibration, real, complete, sweep, "calibration" in given, folders)


def _check_keys(given: Mapping[str, Any], own: list[str]) -> None:
    for key in given:
        if key not in (valid := [*own, "calibration", "real", "sweep"]):
            if key in SweepSettings.model_fields:
                raise InputError(f"Config: '{key}' belongs in a block 'sweep:'. Indent it there.")
            raise InputError(f"Config: unknown key '{key}'. {suggest(str(key), valid)}")


def _scales(path: Path) -> dict[str, Any]:
    """The blocks of a paper's or a study's own config, by scale."""
    scales = (_read(path) if path.exists() else None) or {}
    for key in scales if isinstance(scales, dict) else [scales]:
        if key not in SCALES:
            raise InputError(f"{path}: '{key}' is no scale. Put the settings under 'default:'.")
    return scales


def _run_in_full(block: Any) -> Any:
    """A user's own number of mocks is run to its end, and their own choices bear on every claim.

    That holds unless they give the key that says otherwise.
    """

    def entries(key: str) -> Iterator[dict[str, Any]]:
        group = block.get(key) if isinstance(block, dict) else None
        values = group.values() if isinstance(group, dict) else ()
        return (each for each in values if isinstance(each, dict))

    for ensemble in entries("ensembles"):
        if "seeds" in ensemble:
            ensemble.setdefault("least_seeds", ensemble["seeds"])
        if "choices" in ensemble:
            ensemble.setdefault("choices_for", "all")
    for case in entries("cases"):
        if "realisations" in case:
            case.setdefault("least_realisations", case["realisations"])
    return block


def _dump(values: dict[str, Any]) -> str:
    return yaml.dump(to_jsonable_python(values), Dumper=_DUMPER, sort_keys=False)


def _with_nulls(value: Any) -> Any:
    """Snakemake's ``--config`` hands YAML's null over as text."""
    if isinstance(value, Mapping):
        return {key: _with_nulls(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_with_nulls(each) for each in value]
    return None if isinstance(value, str) and value in ("null", "Null", "NULL", "") else value


def _read(path: Path) -> dict[str, Any]:
    require_modest_yaml(text := path.read_bytes(), path, _LOADER)
    try:
        return yaml.load(text, _LOADER)
    except yaml.YAMLError as error:
        raise InputError(f"{path}: not valid YAML. {error}") from error
