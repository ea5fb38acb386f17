import subprocess
import sys

import pytest

import refield as package
from command_line import refield
from refield import cli


def test_help_and_version_load_nothing_numerical():
    script = (
        "import sys; from refield.cli.main import main\n"
        "assert main(['--help']) == main(['mock', '--help']) == main(['wiener', '-h']) == 0\n"
        "assert main(['--version']) == 0\n"
        "assert not {'numpy', 'scipy', 'astropy', 'matplotlib'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert f"refield {package.__version__}" in done.stdout
    assert "Cannot be loaded" not in done.stdout


def test_the_module_runs_and_passes_on_the_exit_code():
    done = subprocess.run(
        [sys.executable, "-m", "refield", "weiner"], capture_output=True, text=True
    )
    assert done.returncode == 2 and "wiener" in done.stderr


def test_a_broken_command_leaves_the_others_working(tmp_path, monkeypatch):
    (tmp_path / "broken.py").write_text("import a_library_that_is_absent")
    monkeypatch.setattr(cli, "__path__", [*cli.__path__, str(tmp_path)])
    assert "--spectrum" in refield("wiener", "--help").out
    with pytest.raises(ModuleNotFoundError, match="a_library_that_is_absent"):
        refield("broken", "--any", "option")
