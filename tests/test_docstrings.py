"""Each public function and class is described in full, with an example that runs."""

import doctest
import inspect
import pydoc
import re

import pytest

import refield as rf

PACKAGES = [rf, *(getattr(rf, name) for name in rf.__all__ if inspect.ismodule(getattr(rf, name)))]
PUBLIC = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in PACKAGES
    for name in package.__all__
    if callable(getattr(package, name))
}
# What readers of files fill in, and callers leave alone.
NOT_FOR_CALLERS = {"geometry", "notes", "header", "tables", "table", "little_h", "curvature"}
NOT_FOR_CALLERS |= {"frame", "frames", "stokes", "kind", "kinds", "units", "channels", "crossed"}
NOT_FOR_CALLERS |= {"binned", "redshifts", "distributions", "inputs", "rows"}


def run_example(name, text):
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert outcome.attempted
    assert not outcome.failed


@pytest.mark.parametrize("name", PUBLIC)
def test_it_is_described_and_its_example_runs(name, tmp_path, monkeypatch):
    subject = PUBLIC[name]
    text = inspect.getdoc(subject)
    if inspect.isfunction(subject) or "Parameters\n" in text:
        signature = inspect.signature(subject)
        entries = re.findall(r"^([\w*, ]+?)(?: : .*)?\n    \S", text, re.MULTILINE)
        described = {word.strip("*") for entry in entries for word in entry.split(", ")}
        hidden = NOT_FOR_CALLERS if ".observations." in name else set()
        assert not set(signature.parameters) - described - hidden
        if inspect.isfunction(subject) and signature.return_annotation not in (None, "None"):
            assert "Returns\n" in text

    monkeypatch.chdir(tmp_path)
    run_example(name, text)


METHODS = {
    f"{name}.{key}": method
    for name, subject in PUBLIC.items()
    if inspect.isclass(subject)
    for key in vars(subject)
    if not key.startswith("_") and inspect.isroutine(method := getattr(subject, key))
    if method.__module__.startswith("refield") and ">>>" in (inspect.getdoc(method) or "")
}


@pytest.mark.parametrize("name", METHODS)
def test_the_example_of_a_method_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_example(name, inspect.getdoc(METHODS[name]))


def test_help_fits_a_screen():
    for subject in filter(inspect.isfunction, PUBLIC.values()):
        text = pydoc.render_doc(subject, "%s", renderer=pydoc.plaintext)
        assert max(map(len, text.splitlines()[1:])) <= 100, subject
