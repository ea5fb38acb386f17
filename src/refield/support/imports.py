"""The code that a module imports, found without running it. Stored results are tied to its digest.

Imports are followed wherever they stand, inside functions too, through refield and through a user's
own modules. An installed library counts by its version, and Python's own not at all. Source
counts by its syntax tree, so that an edit to a comment or a docstring changes no digest.
"""

import ast
import hashlib
import json
import re
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from functools import cache
from importlib import metadata
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path
from pkgutil import iter_modules
from typing import Any

from refield.support.files import read_cache, store_in_cache

_PACKAGE = __name__.partition(".")[0]
# Templates and tables that lie beside a module of ours, which names them.
_DATA_FILE = re.compile(rb'"([\w-]+\.(?:html|tsv))"')
_MOST_KEPT_FILES = 2000


def code_digest(modules: Iterable[str], *, without: tuple[str, ...] = ()) -> str:
    """One digest, which changes when, and only when, any entry of `imported_code` does."""
    code = sorted(imported_code(modules, without=without).items())
    return hashlib.sha256(repr(code).encode()).hexdigest()[:16]


def imported_code(modules: Iterable[str], *, without: tuple[str, ...] = ()) -> dict[str, str]:
    """A digest of each of these modules and of all that they import, but for packages `without`."""
    waiting = list(modules)
    own = {_PACKAGE, *(name.partition(".")[0] for name in waiting)}
    code: dict[str, str] = {}
    visited: set[str] = set()
    while waiting:
        name = waiting.pop()
        top = name.partition(".")[0]
        if name in visited or name.startswith(without) or (spec := _spec(name)) is None:
            continue
        visited.add(name)
        if top not in own and (release := _release(top)) is not None:
            code |= {top: release} if release else {}
            continue
        if "." in name:
            waiting.append(name.rpartition(".")[0])
        if spec.has_location and spec.origin:
            code[name], reached = _code_of(Path(spec.origin), spec.parent or "")
            waiting += reached if top == _PACKAGE else [*reached, *_registered(reached)]
    _parsed().keep()
    return code


def _code_of(path: Path, package: str) -> tuple[str, frozenset[str]]:
    """A file's digest, and the modules that it reaches."""
    digest, imports = _read(path, package)
    return digest, _all_behind(tuple(imports), tuple(sys.path))


@cache
def _all_behind(names: tuple[str, ...], search: tuple[str, ...]) -> frozenset[str]:
    return frozenset(module for each in names for module in _modules_behind(each))


def _registered(modules: Iterable[str]) -> Iterator[str]:
    """All that a registry among these can load. Our own jobs name the entries that they use."""
    for package, _, leaf in (name.rpartition(".") for name in modules):
        if leaf == "registry" and package.startswith(f"{_PACKAGE}.") and (spec := _spec(package)):
            yield from (
                x.name for x in iter_modules(spec.submodule_search_locations, f"{package}.")
            )


@cache
def _found(name: str, search: tuple[str, ...]) -> ModuleSpec | None:
    parent = name.rpartition(".")[0]
    if not parent:
        try:
            return find_spec(name)
        except (ImportError, ValueError):
            return None
    # find_spec would import the parent.
    folders = (spec := _spec(parent)) and spec.submodule_search_locations
    try:
        return PathFinder.find_spec(name, list(folders)) if folders else None
    except KeyError:  # A folder without __init__.py, whose parent has not been imported.
        spec = ModuleSpec(name, None, is_package=True)
        leaf = name.rpartition(".")[2]
        spec.submodule_search_locations = [str(Path(each, leaf)) for each in folders or ()]
        return spec


def _spec(name: str) -> ModuleSpec | None:
    return _found(name, tuple(sys.path))


@cache
def _release(top: str) -> str | None:
    """The version of an installed library; empty for Python's own, and None for a user's code."""
    spec = _spec(top)
    if spec is None or spec.origin in ("built-in", "frozen"):
        return ""
    place = Path(spec.origin or next(iter(spec.submodule_search_locations or [""])))
    if not {"site-packages", "dist-packages"} & set(place.parts):
        return "" if place.is_relative_to(sysconfig.get_path("stdlib")) else None
    for name in _distributions(top):
        found = metadata.distribution(name)
        # One that was installed from a folder or a repository can change and keep its version.
        return None if found.read_text("direct_url.json") else found.version
    return None


def _distributions(top: str) -> Iterable[str]:
    if any(metadata.distributions(name=top)):
        return [top]
    return metadata.packages_distributions().get(top, [])  # This is slow.


def syntax_digest(source: bytes) -> str:
    """A digest of Python code that no comment, docstring or layout changes."""
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):  # The job will say what is wrong.
        return hashlib.sha256(source).hexdigest()
    for node in ast.walk(tree):
        if isinstance(body := getattr(node, "body", None), list):
            # A bare string does nothing, and neither does the `pass` whose place it can take.
            body[:] = [each for each in body if not _does_nothing(each)]
    return hashlib.sha256(ast.dump(tree).encode()).hexdigest()


def _does_nothing(node: ast.AST) -> bool:
    bare_value = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    return bare_value or isinstance(node, ast.Pass)


class _Parsed:
    """What was found in each source text, kept between runs: parsing them all takes seconds."""

    def __init__(self) -> None:
        # What is found also depends on this module, on Python, and on which packages are lazy.
        lazy = sorted(path.parent.name for path in Path(__file__).parents[1].rglob("*.pyi"))
        label = f"{sys.version} {lazy}".encode() + Path(__file__).read_bytes()
        self._name = f"code-{hashlib.sha256(label).hexdigest()[:24]}.json"
        self._changed = False
        try:
            self._found: dict[str, list[Any]] = json.loads(read_cache(self._name))
        except (OSError, ValueError):
            self._found = {}

    def of(self, content: bytes, package: str) -> tuple[str, list[str]]:
        """The digest of a file's code, and the names that it imports."""
        checksum = hashlib.sha256(package.encode() + content).hexdigest()
        if checksum not in self._found:
            self._found[checksum] = [syntax_digest(content), sorted(_names_in(content, package))]
            self._changed = True
        digest, names = self._found[checksum]
        return digest, names

    def keep(self) -> None:
        """Store what is new, at the cost of the oldest."""
        if self._changed:
            latest = dict(list(self._found.items())[-_MOST_KEPT_FILES:])
            store_in_cache(self._name, json.dumps(latest).encode())
            self._changed = False


_parsed = cache(_Parsed)


def _read(path: Path, package: str) -> tuple[str, list[str]]:
    """A file's digest, and the dotted names that it imports or reaches through a lazy package."""
    content = path.read_bytes()
    if path.suffix != ".py":
        return hashlib.sha256(content).hexdigest(), []
    digest, imports = _parsed().of(content, package)
    ours = package.partition(".")[0] == _PACKAGE
    for name in _DATA_FILE.findall(content) if ours else []:
        if (beside := path.with_name(name.decode())).is_file():
            digest += hashlib.sha256(beside.read_bytes()).hexdigest()
    return digest, imports


def _names_in(source: bytes, package: str) -> frozenset[str]:
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):
        return frozenset()
    names, bound = set(), {}
    for node in _statements(tree.body):
        if isinstance(node, ast.Import):
            for each in node.names:
                top = each.name.partition(".")[0]
                names.add(each.name)
                bound[each.asname or top] = each.name if each.asname else top
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            module = resolve_name("." * node.level + (node.module or ""), package)
            bound |= {each.asname or each.name: f"{module}.{each.name}" for each in node.names}
            names |= {f"{module}.{each.name}" for each in node.names}
    lazy = {key: name for key, name in bound.items() if _stub(name)}
    if lazy or b"import_module" in source or b"__import__" in source:
        names |= set(_reached(tree, lazy))
    return frozenset(names)


def _statements(body: list[ast.AST] | list[ast.stmt]) -> Iterator[ast.AST]:
    """All that can run, however deeply they are nested."""
    for node in body:
        yield node
        for_types = isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING")
        for part in ("body", "orelse", "finalbody", "handlers", "cases")[for_types:]:
            yield from _statements(getattr(node, part, []))


def _reached(node: ast.AST, lazy: dict[str, str]) -> Iterator[str]:
    """Names such as ``rf.io.read_map``, and the modules in calls such as ``import_module("x")``."""
    if isinstance(node, ast.Attribute | ast.Name):
        first, *rest = ast.unparse(node).split(".")
        if first in lazy and all(part.isidentifier() for part in rest):
            name = ".".join([lazy[first], *rest])
            yield f"{name}.*" if _stub(name) else name
            return
    if isinstance(node, ast.Call) and ast.unparse(node.func).endswith(
        ("import_module", "__import__")
    ):
        literals = [each.value for each in node.args[:1] if isinstance(each, ast.Constant)]
        yield from (each for each in literals if isinstance(each, str) and each[:1] not in ".")
    for child in ast.iter_child_nodes(node):
        yield from _reached(child, lazy)


def _modules_behind(name: str) -> Iterator[str]:
    """The module that a dotted name lies in; through a lazy package, the one that defines it."""
    module, *rest = name.split(".")
    while rest:
        part, *rest = rest
        exports = _stub(module)
        for target in exports.values() if part == "*" else ():
            yield from _modules_behind(f"{target}.*")
        if exports.get(part, f"{module}.{part}") != f"{module}.{part}":
            yield from _modules_behind(".".join([exports[part], *rest]))
        if _spec(f"{module}.{part}") is None:
            break
        module += f".{part}"
    yield module


@cache
def _stub(package: str) -> dict[str, str]:
    """What each name of one of our lazy packages stands for; nothing for any other module."""
    spec = _spec(package) if package.partition(".")[0] == _PACKAGE else None
    stub = Path(spec.origin).with_suffix(".pyi") if spec and spec.origin else None
    if stub is None or not stub.is_file():
        return {}
    return {
        each.name: f"{resolve_name('.' * node.level + (node.module or ''), package)}.{each.name}"
        for node in ast.parse(stub.read_bytes()).body
        if isinstance(node, ast.ImportFrom)
        for each in node.names
    }
