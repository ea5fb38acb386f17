"""A paper's section: its figures, and the ensembles that judge its claims."""

from collections.abc import Iterator, Mapping
from typing import Any

from refield.papers.ensembles import SIZE
from refield.papers.settings import Judged
from refield.support.errors import InputError, suggest
from refield.workflow.plan import Job, Plan, Section

_ENSEMBLES = "refield.papers.ensembles"


class Paper(Section):
    """The section of the paper `name`. Its `settings` are that block of the config."""

    def __init__(self, plan: Plan, name: str, title: str) -> None:
        super().__init__(plan, name, title, f"refield.papers.{name}")
        self.settings: Any = plan.config.papers[name]
        self._ensembles: dict[str, list[Job]] = {}
        self._read: set[str] = set()

    def ensemble(self, name: str, task: str, claims: str, *, reads: str, **needs: Any) -> Job:
        """Repeat an experiment as ``ensembles.<name>`` of the config says.

        `task` yields `Runs`, and takes ``rng`` and the paper's settings that `reads` names.
        `claims` is a sequence of `Claim`, as ``module:name``.
        """
        paper: Judged = self.settings
        plan, run, keys = paper.ensembles[name], self._plan.config.run, set(reads.split())
        seeds, where = run.seeds or plan.seeds, f"Config, at {self.name}.ensembles.{name}"
        shared: dict[str, Any] = {
            "experiment": f"{self._package}.{task}",
            "claims": f"{self._package}.{claims}",
        }
        shared |= {"seed": run.seed, "imports": list(shared.values())} | needs
        usual = paper.changed(plan.smaller, f"{where}.smaller")
        own = usual.model_dump(mode="json", include=keys)

        def cases(ranges: Mapping[str, list[Any]], seeds: int, at: str) -> Iterator[dict[str, Any]]:
            for key, values in ranges.items():
                for value in values:
                    settings = usual.changed({key: value}, f"{at}.{key}")
                    dumped = settings.model_dump(mode="json", include=keys)
                    text = _text(_at(settings, key, value))
                    yield {"setting": key, "value": text, "seeds": seeds, "settings": dumped}

        for key in [*plan.choices, *plan.smaller]:
            if key.partition(".")[0] not in keys:
                raise InputError(f"{where}: this experiment does not read '{key}', only: {reads}.")
        choices = {
            key: _with_usual(x, _at(usual, key, x[0])) for key, x in plan.choices.items() if x
        }
        others = list(cases(choices, min(seeds, plan.choice_seeds), f"{where}.choices"))
        if (full := paper.model_dump(mode="json", include=keys)) != own:
            size = {"setting": SIZE, "seeds": min(seeds, plan.full_size_seeds)}
            others.append(size | {"value": "of the ensemble", "settings": own})
            others.append(size | {"value": "of the figures", "settings": full})
        others = [
            x | {"settings": None} if x["settings"] == own else x for x in others if x["seeds"]
        ]
        counts = {"seeds": seeds, "control_seeds": plan.control_seeds}
        given = counts | {"settings": own, "cases": others}
        jobs = [self.data(f"trials_{name}", f"{_ENSEMBLES}:repeat", **given, **shared)]

        ranges = {key: x for key, x in paper.vary.items() if key.partition(".")[0] in keys}
        if varied := list(cases(ranges, seeds, f"Config, at {self.name}.vary")):
            jobs.append(self.data(f"varied_{name}", f"{_ENSEMBLES}:vary", cases=varied, **shared))
        self._ensembles[name], self._read = jobs, self._read | keys
        return jobs[0]

    def judge(self, name: str, *ensembles: Job) -> Job:
        """The rows of the scorecard that these ensembles give."""
        return self.claims(name, f"{_ENSEMBLES}:scorecard_rows", ensembles=list(ensembles))

    def close(self, *, picture: Job, summary: str) -> None:
        """Chart all verdicts. The report's card shows the figure `picture`, and the `summary`."""
        for name in self.settings.ensembles.keys() - self._ensembles.keys():
            hint = suggest(name, self._ensembles)
            raise InputError(f"Config, at {self.name}.ensembles: there is no '{name}'. {hint}")
        for key, values in self.settings.vary.items():
            where = f"Config, at {self.name}.vary"
            if not values:
                raise InputError(f"{where}: '{key}' is an empty list. Give it a value.")
            self.settings.changed({key: values[0]}, where)
            if key.partition(".")[0] not in self._read:
                raise InputError(f"{where}: '{key}' shapes only figures, so no verdict can move.")
        self.card = {"picture": picture.name, "summary": " ".join(summary.split())}
        self.rows("verdicts", "refield.papers.verdicts:table", ensembles=self._ensembles)
        self.figure(
            "verdicts",
            "refield.papers.verdict_chart:chart",
            caption="""The mocks that meet each rule, out of those judged: as printed, in its broken
            control, and with one setting changed. An unstated choice is tried until its effect on
            each verdict is plain, and reverses one if most of its mocks do.""",
            ensembles=self._ensembles,
        )


def _at(settings: Judged, key: str, like: Any) -> Any:
    """The value at a dotted key; of a block, the entries that `like` has."""
    value: Any = settings.model_dump(mode="json")
    for part in key.split("."):
        value = value.get(part) if isinstance(value, dict) else None
    if isinstance(value, dict) and isinstance(like, dict):
        return {name: value.get(name) for name in like}
    return value


def _with_usual(values: list[Any], usual: Any) -> list[Any]:
    values = values if usual in values else [usual, *values]
    return sorted(values) if all(isinstance(x, int | float) for x in values) else values


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_text(each)}" for key, each in value.items())
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    if value is None:
        return "its default"
    return f"{value:g}" if isinstance(value, float) else str(value).lower()
