"""Public names, which load on first use and show a signature that a person can read."""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any

import lazy_loader

_WIDTH = 72


class _Readable(inspect.Signature):
    """As ``help`` prints it: wrapped, and without the types, which the docstring gives in words."""

    def __str__(self) -> str:
        bare = [each.replace(annotation=each.empty) for each in self.parameters.values()]
        line = str(inspect.Signature(bare))
        if len(line) < _WIDTH - 20:
            return line
        rows = textwrap.wrap(line[1:-1], _WIDTH, break_on_hyphens=False)
        return "\n    ".join(["(", *rows]) + "\n)"

    def format(self, **options: Any) -> str:
        """What ``help`` calls from Python 3.13 on."""
        return str(self)


def attach(package: str, file: str) -> tuple[Callable[[str], Any], Callable[[], Any], Any]:
    """The ``__getattr__``, ``__dir__`` and ``__all__`` of a package, from its ``.pyi`` file."""
    load, names, listed = lazy_loader.attach_stub(package, file)

    def get(name: str) -> Any:
        found = load(name)
        owners = found.__mro__ if inspect.isclass(found) else ()
        members = [
            x for c in owners if c.__module__.startswith("refield") for x in vars(c).values()
        ]
        for each in (getattr(x, "__func__", x) for x in (found, *members)):
            if inspect.isfunction(each) and "__signature__" not in vars(each):
                given = inspect.signature(each)
                vars(each)["__signature__"] = _Readable(
                    list(given.parameters.values()), return_annotation=given.return_annotation
                )
        return found

    return get, names, listed
