"""A paper's section: its figures, and the ensembles that judge its claims."""

import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from refield.papers.choices import Cases
from refield.papers.settings import SIZE, BaseSettings, Ensemble
from refield.support.errors import InputError, suggest
from refield.support.jobs import Job, Run, Section, Task, name_of, unloaded
from refield.support.objects import PublicObject

if TYPE_CHECKING:
    from refield.papers import ensembles, verdict_chart, verdicts
    from refield.papers.claims import Claim
else:
    globals().update(unloaded(__package__))

# The mocks that one value of a choice usually takes.
_MOCKS_FOR_A_CHOICE = 2


class Paper(Section, PublicObject):
    """What a paper's function ``declare(paper, settings)`` adds its jobs to.

    The workflow makes it. `mock`, `fit`, `figure` and `table` each take a name, a function and
    that function's arguments, among which may be earlier jobs. `ensemble` repeats an
    experiment, `score` judges its claims, and `close` ends the paper.

    Attributes
    ----------
    name : str
        That of its target, its folder of results, and its block of the config.
    settings : BaseSettings
        That block.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> def identity():
    ...     return rf.plots.plot_slices(np.eye(4))
    >>> def declare(paper: rf.papers.Paper, settings):
    ...     picture = paper.figure("fig01", identity, caption="A diagonal.")
    ...     paper.close(title="Mine", picture=picture, summary="One figure.")
    """

    def __init__(
        self, name: str, run: Run, settings: BaseSettings, seeds: int | None = None
    ) -> None:
        """With `seeds`, every claim is judged on just that many mocks."""
        super().__init__(name, run)
        self.settings, self._seeds = settings, seeds
        self._ensembles: dict[str, list[Job]] = {}
        self._read: set[str] = set()

    def __repr__(self) -> str:
        return f"<Paper {self.name}, with {len(self.jobs)} jobs>"

    def ensemble(
        self,
        name: str,
        experiment: Task,
        claims: "Sequence[Claim] | str",
        *,
        reads: str | None = None,
        seconds: float = 1.0,
        size: Callable[[Any], str] | None = None,
        **needs: Any,
    ) -> Job:
        """Repeat an experiment as ``ensembles.<name>`` of the config says.

        `experiment` takes ``rng`` and some of the paper's settings, by their names. It draws one
        mock, which takes about `seconds`, and yields the name and the measures of each run on it:
        first "as printed", then the controls. `claims` is a list in the experiment's module.
        `size` describes the mocks' grid for the scorecard, given the settings.

        Our own papers name functions and lists of `unloaded` modules, and so must say which
        settings an experiment `reads`.
        """
        paper, where = self.settings, f"Config, at {self.name}.ensembles.{name}"
        reads = self._settings_of(experiment) if reads is None else reads
        keys, plan = set(reads.split()), paper.ensembles.get(name, Ensemble())
        seeds = self._seeds or plan.seeds
        stops_early = paper.least_seeds is not None and not self._seeds
        least = min(plan.least_seeds or paper.least_seeds or seeds, seeds) if stops_early else seeds
        choices_for = plan.choices_for or paper.choices_for
        shared: dict[str, Any] = {
            "experiment": name_of(experiment),
            "claims": _path(claims, experiment),
        }
        shared |= {"seed": self.run.seed, "imports": list(shared.values())} | needs
        usual = paper.changed(plan.smaller, f"{where}.smaller")
        own = usual.model_dump(mode="json", include=keys)

        for key in [*plan.choices, *plan.smaller, *(key for x in plan.corners for key in x)]:
            if key.partition(".")[0] not in keys:
                raise InputError(f"{where}: this experiment does not read '{key}', only: {reads}.")
        maker = Cases(usual, keys, min(seeds, plan.choice_seeds))
        others = maker.of_choices(plan, thorough=choices_for == "all", where=where)
        if (full := paper.model_dump(mode="json", include=keys)) != own:
            sized = {"setting": SIZE, "seeds": min(seeds, plan.full_size_seeds)}
            others.append(sized | {"value": "of the ensemble", "settings": None})
            others.append(sized | {"value": "of the figures", "settings": full})
        others = [case for case in others if case["seeds"]]
        given: dict[str, Any] = {"seeds": seeds, "least_seeds": least, "choices_for": choices_for}
        given |= {"control_seeds": plan.control_seeds, "settings": own, "cases": others}
        given["size"] = size(usual) if size else ""
        varied_mocks = sum(min(x["seeds"], _MOCKS_FOR_A_CHOICE) for x in others if x["settings"])
        # Only some ensembles have a claim to vary, and planning does not load the claims to see.
        mocks = least + varied_mocks * (1 if choices_for == "all" else 0.5)
        jobs = [self._repeat(f"trials_{name}", ensembles.repeat, seconds * mocks, given | shared)]

        ranges = {key: x for key, x in paper.vary.items() if key.partition(".")[0] in keys}
        if varied := Cases(usual, keys, seeds).singly(ranges, f"Config, at {self.name}.vary"):
            total, given = seconds * seeds * len(varied), {"cases": varied}
            jobs.append(self._repeat(f"varied_{name}", ensembles.vary, total, given | shared))
        self._ensembles[name], self._read = jobs, self._read | keys
        return jobs[0]

    def score(self, name: str, *trials: Job, shown: Mapping[str, Job] | None = None) -> Job:
        """The rows of the scorecard that these ensembles give.

        `shown` gives, by the name of an exhibit, a job whose record has the measures of that
        exhibit's own mock. The report prints them beside the ensemble's.
        """
        given = {"ensembles": list(trials), "shown": dict(shown or {})}
        return self.add("score", "claims", name, ensembles.scorecard_rows, **given)

    def close(self, *, title: str, picture: Job, summary: str) -> None:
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
        self.title = title
        self.card = {"picture": picture.name, "summary": " ".join(summary.split())}
        if not self._ensembles:
            return
        self.add("verdicts", "rows", "verdicts", verdicts.table, ensembles=self._ensembles)
        self.figure(
            "verdicts",
            verdict_chart.chart,
            caption="""The mocks that meet each rule, out of those judged: as printed, in its
            control, and with other choices for what the paper leaves open, singly or together. A
            choice is tried until its effect on each verdict is plain, and reverses one if most of
            its mocks do. A blank was not tried.""",
            ensembles=self._ensembles,
        )

    def _settings_of(self, experiment: Any) -> str:
        """The names of the settings that an experiment takes."""
        known, parameters = (
            type(self.settings).model_fields,
            inspect.signature(experiment).parameters,
        )
        for key, each in parameters.items():
            if key != "rng" and key not in known and each.default is each.empty:
                raise InputError(
                    f"{name_of(experiment)} takes '{key}', which is no setting of {self.name}. "
                    + suggest(key, known.keys() - BaseSettings.model_fields.keys())
                )
        if "rng" not in parameters:
            raise InputError(f"{name_of(experiment)} needs a parameter rng, to draw its mock from.")
        return " ".join(key for key in parameters if key in known)

    def _repeat(self, name: str, task: Task, seconds: float, arguments: dict[str, Any]) -> Job:
        return self.add("ensemble", "data", name, task, seconds=seconds, **arguments)


def _path(claims: "Sequence[Claim] | str", experiment: Any) -> str:
    """``module:name``, by which a job finds a list of claims again."""
    if isinstance(claims, str):
        return claims
    module = experiment.__module__
    for name, value in vars(sys.modules[module]).items():
        if value is claims and isinstance(claims, Sequence):
            return f"{module}:{name}"
    raise InputError(f"The claims of {name_of(experiment)} must be a list with a name in {module}.")
