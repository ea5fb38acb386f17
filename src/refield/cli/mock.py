"""``refield mock``."""

from collections.abc import Callable

from refield.cli.flags import Given, as_command, in_effect, keywords, shown
from refield.cli.run import Run, RunOptions
from refield.scenarios.commands import command_of
from refield.scenarios.registry import mock_by
from refield.support import start_up


def build(kind: str) -> tuple[Callable[..., None], str]:
    """The command that simulates this kind of data, and its help."""
    model = command_of(kind)

    def action(arguments: dict[str, str], given: Given) -> None:
        run = Run(f"mock {kind}", arguments, given)
        with run.started():
            values = keywords(model, given)
            options = model(**values)
            folder = run.folder("mock", options.file_names())
            run.record(in_effect(model, values))
            start_up.end()
            mock = mock_by(kind, options, run.seed)
            run.record({key: getattr(mock.scenario, key) for key in model.own_defaults.split()})
            run.write({folder / name: file for name, file in mock.scenario.files(mock).items()})
            run.plot(mock)
            run.say(*options.summary(mock))
            if reader := mock.scenario.reading_command(mock, folder):
                run.suggest(reader)

    return as_command(action, (), shown(model) | shown(RunOptions)), str(model.__doc__)
