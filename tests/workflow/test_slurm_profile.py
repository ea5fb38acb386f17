"""What the profile asks of Slurm. scripts/with-slurm runs it against a real one."""

import os
import re
import subprocess
import sys

import pytest

STAND_INS = {
    "sbatch": 'echo "$@" >> submitted; exit 1',
    "scontrol": "echo 'MinJobAge = 300 sec'; echo 'MaxArraySize = 1001'",
    "sinfo": "echo 'main*'",
    "sacct": "",
    "squeue": "",
}


def test_requests_follow_the_problem_not_this_machine_and_double_on_a_retry(tmp_path):
    pytest.importorskip("snakemake_executor_plugin_slurm")
    for name, body in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    record = tmp_path / "results/default/zaroubi2002/data/catalogue.npz"
    record.parent.mkdir(parents=True)
    record.touch()
    done = subprocess.run(
        [
            *(sys.executable, "-m", "refield", "workflow", "zaroubi2002_data_density_plain"),
            *("--workflow-profile", "slurm", "--slurm-init-seconds-before-status-checks", "1"),
            *("--set-resources", "zaroubi2002_data_density_plain:slurm_partition=large"),
            *("--config", "papers=zaroubi2002", "zaroubi2002={catalogue: {objects: 200000}}"),
        ],
        cwd=tmp_path,
        env=os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"},
        capture_output=True,
        text=True,
    )
    assert "cpus=0, local_mb=0" in done.stderr, done.stderr
    submitted = (tmp_path / "submitted").read_text()
    assert "large" in submitted
    for flag in ("--mem", "-t"):
        first, *retries = map(int, re.findall(rf" {flag} (\d+) ", submitted))
        assert retries == [2 * first, 4 * first]
        assert first > (1e6 if flag == "--mem" else 0)
