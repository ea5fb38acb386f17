import subprocess
import sys

from command_line import refield


def test_the_workflow_takes_a_windows_config_in_any_folder(tmp_path):
    config = "scale: smoke\r\nresults: résultats\r\npapers: [horowitz2019]\r\n"
    (tmp_path / "mine.yaml").write_bytes(config.encode("utf-16"))
    command = [
        sys.executable,
        "-m",
        "refield",
        "workflow",
        "--configfile",
        "mine.yaml",
        "--dry-run",
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "résultats/smoke/index.html" in done.stdout + done.stderr


def test_a_bad_config_is_refused_before_snakemake_starts(tmp_path):
    (tmp_path / "mine.yaml").write_text("seed: 1\nseed: 2\n")
    outcome = refield("workflow", f"--configfile={tmp_path / 'mine.yaml'}", code=2)
    assert "mine.yaml: line 2" in outcome.err
