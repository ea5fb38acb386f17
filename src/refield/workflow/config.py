"""The workflow's config: shipped defaults, then the scale, then the user's own values."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import yaml
from pydantic import NonNegativeInt, PositiveInt

from refield.studies.settings import SweepSettings, with_missing_cases
from refield.support.errors import InputError, suggest
from refield.support.options import load
from refield.support.settings import Settings, merged, validated

#: Blocks that are not papers, each read from ``config/<name>.yaml``, and the model that checks it.
_EXTRAS = {
    "calibration": "refield.studies.settings:CalibrationSettings",
    "real": "refield.real.settings:RealSettings",
}


class RunSettings(Settings):
    """The keys that hold for a whole run; ``config/config.yaml`` explains them."""

    scale: Literal["smoke", "default", "paper"]
    seed: NonNegativeInt
    seeds: PositiveInt | None
    style: tuple[str, ...]
    results: Path
    papers: tuple[str, ...]


@dataclass(frozen=True)
class Config:
    """A validated config."""

    run: RunSettings
    papers: dict[str, Settings]
    extras: dict[str, Settings]
    #: Whether every paper is wanted, and with them the calibration.
    complete: bool
    sweep: SweepSettings | None

    def to_yaml(self) -> str:
        """Every value but the sweep's, in the form that ``--configfile`` takes."""
        blocks = {
            name: block.model_dump(mode="json")
            for name, block in (self.papers | self.extras).items()
        }
        return yaml.safe_dump(self.run.model_dump(mode="json") | blocks, sort_keys=False)


def load_config(folder: Path, overrides: Mapping[str, Any]) -> Config:
    """Read the shipped config in `folder`, apply the user's `overrides`, and check the result."""
    known = sorted(path.stem for path in (folder / "papers").glob("*.yaml"))
    for key in overrides:
        if key not in (valid := [*RunSettings.model_fields, *known, *_EXTRAS, "sweep"]):
            if key in SweepSettings.model_fields:
                raise InputError(f"Config: '{key}' belongs in a block 'sweep:'. Indent it there.")
            raise InputError(f"Config: unknown key '{key}'. {suggest(str(key), valid)}")
    defaults = {"papers": known} | _read(folder / "config.yaml")
    given = {key: value for key, value in _with_nulls(overrides).items() if value is not None}
    values = merged(defaults, given)
    for key in ("papers", "style"):
        if isinstance(values[key], str):
            values[key] = [name.strip() for name in values[key].split(",")]
    values["style"] = values["style"] or []
    run = validated(RunSettings, {key: values[key] for key in RunSettings.model_fields}, "Config")

    def block(name: str, path: Path, model: str) -> Settings:
        scales = _read(path)
        shipped = merged(scales["default"], scales.get(run.scale) or {})
        if name == "calibration":
            shipped["cases"] = with_missing_cases(shipped["cases"])
        return validated(load(model), merged(shipped, values.get(name) or {}), "Config", (name,))

    papers: dict[str, Settings] = {}
    for name in run.papers:
        if name not in known:
            raise InputError(f"Config: there is no paper '{name}'. {suggest(name, known)}")
        model = f"refield.papers.{name}.settings:PaperSettings"
        papers[name] = block(name, folder / "papers" / f"{name}.yaml", model)
    extras = {
        name: block(name, path, model)
        for name, model in _EXTRAS.items()
        if (path := folder / f"{name}.yaml").exists()
    }
    sweep = values.get("sweep")
    if sweep is not None:
        sweep = validated(SweepSettings, sweep, "Config", ("sweep",))
    return Config(run, papers, extras, set(run.papers) == set(known), sweep)


def _with_nulls(value: Any) -> Any:
    """Snakemake's ``--config`` hands YAML's null over as text."""
    if isinstance(value, Mapping):
        return {key: _with_nulls(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_with_nulls(each) for each in value]
    return None if isinstance(value, str) and value in ("null", "Null", "NULL", "") else value


def _read(path: Path) -> dict[str, Any]:
    try:
        return yaml.safe_load(path.read_bytes())
    except yaml.YAMLError as error:
        raise InputError(f"{path}: not valid YAML. {error}") from error
