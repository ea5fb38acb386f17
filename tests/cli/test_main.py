import subprocess
import sys

import pytest

import refield as package
from command_line import refield
from refield.methods.method import Method
from refield.methods.registry import METHODS


def test_help_and_version_load_nothing_numerical():
    script = (
        "import sys; from refield.cli.main import main\n"
        "assert main(['--help']) == main(['mock', '--help']) == main(['wiener', '-h']) == 0\n"
        "from refield.cli.commands import COMMANDS\n"
        "assert not any(main([name, '-h']) for name in COMMANDS)\n"
        "assert main(['--version']) == main(['mock', 'survey', '-h']) == 0\n"
        "assert not {'numpy', 'scipy', 'astropy', 'matplotlib'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert f"refield {package.__version__}" in done.stdout


def test_the_module_runs_and_passes_on_the_exit_code():
    done = subprocess.run(
        [sys.executable, "-m", "refield", "weiner"], capture_output=True, text=True
    )
    assert done.returncode == 2 and "wiener" in done.stderr


def test_a_broken_method_leaves_the_other_commands_working(monkeypatch):
    broken = Method("broken", "a_library_that_is_absent:estimate")
    monkeypatch.setitem(METHODS, "shear", [*METHODS["shear"], broken])
    assert "--spectrum" in refield("wiener", "--help").out
    with pytest.raises(ModuleNotFoundError, match="a_library_that_is_absent"):
        refield("shear", "--any", "option")
