"""What has to be known of a sweep before its jobs run."""

from refield.studies.points import expand
from refield.studies.settings import SweepSettings
from refield.support.errors import InputError, suggest


def plot_axes(sweep: SweepSettings) -> list[str]:
    """The parameters to plot against; by default the one with most values, a number if possible."""
    values: dict[str, set[object]] = {}
    wanted = sweep.plot.against
    for point in expand(sweep):
        for name, value in point.columns.items():
            values.setdefault(name, set()).update([] if value is None else [value])
    for name in wanted:
        if name not in values:
            raise InputError(f"The sweep has no '{name}' to plot against. {suggest(name, values)}")

    def merit(name: str) -> tuple[bool, int, bool]:
        numbers = all(type(value) in (int, float) for value in values[name])
        return numbers and len(values[name]) > 1, len(values[name]), name == "estimator"

    return list(dict.fromkeys(wanted)) or [max(values, key=merit)]
