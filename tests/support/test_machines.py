"""Containers, batch systems and their environments."""

import os
import subprocess
import sys

import pytest

from refield.support import memory

TRANSFORMS = """
import numpy as np, refield as rf
from refield.support.threads import get_threads
rf.Sphere(4).to_modes(np.ones(192)), rf.Grid((300, 300)).to_modes(np.ones((300, 300)))
print(get_threads())
"""
LOOP = """
from refield.support.compiled import compiled

@compiled()
def double(x):
    return 2 * x

print(double(21))
"""


def python(*arguments, **variables):
    unset = ("XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "DUCC0_NUM_THREADS")
    env = {key: value for key, value in os.environ.items() if key not in unset}
    env |= {key: str(value) for key, value in variables.items()}
    return subprocess.check_output([sys.executable, *arguments], env=env, text=True).strip()


def test_an_empty_or_listed_thread_count():
    assert python("-c", TRANSFORMS, OMP_NUM_THREADS="1,2") == "1"
    assert int(python("-c", TRANSFORMS, OMP_NUM_THREADS="")) >= 1


@pytest.mark.parametrize("writable", [True, False])
def test_loops_compile_in_a_read_only_install_and_home(writable, tmp_path):
    (tmp_path / "loop.py").write_text(LOOP)
    # A file in a folder's place stops even root.
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()
    cache = tmp_path / ("cache" if writable else "home/cache")
    assert python(tmp_path / "loop.py", HOME=tmp_path / "home", REFIELD_CACHE=cache) == "42"
    assert any(tmp_path.rglob("*.nbi")) == writable


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/slurm/job_7/step_0/task_0",
            {
                "slurm/memory.max": "9000",
                "slurm/job_7/memory.max": "5000",
                "slurm/job_7/step_0/task_0/memory.max": "max",
                "slurm/job_8/memory.max": "10",
            },
        ),
        (
            "5:cpuset:/other\n4:memory:/slurm/job_7/step_0\n0::/",
            {
                "memory/memory.limit_in_bytes": str(2**63),
                "memory/slurm/job_7/memory.limit_in_bytes": "5000",
                "memory/other/memory.limit_in_bytes": "10",
            },
        ),
        ("0::/docker/hidden", {"memory.max": "5000"}),
    ],
    ids=["slurm", "version 1", "container"],
)
def test_the_least_limit_of_all_enclosing_groups_holds(membership, files, tmp_path, monkeypatch):
    for name, text in (files | {"own": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "own")
    monkeypatch.delenv("REFIELD_MEMORY_GB", raising=False)
    assert memory.memory_limit() == memory.memory_limit(free=False) == 5000
