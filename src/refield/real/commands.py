"""Running the command line as a user would, and the one input that is made rather than fetched."""

import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np

from refield.real.sources import check_copy
from refield.support.files import atomic_path, write_text

_MASK_NSIDE = 64


def run_command(
    *,
    words: list[str],
    files: dict[str, Path],
    options: dict[str, str | bool | int | float | None],
    outputs: list[str],
    rng: np.random.Generator,
) -> None:
    """Run ``refield``, and keep the command line with what it printed in the last output.

    `words` start the line; each that is a key of `files` stands for that file. The other `files`,
    and the `options` that are not None, follow as flags.
    """
    for path in files.values():
        check_copy(path)
    flags = {key: path for key, path in files.items() if key not in words}
    given = {**flags, **options, "seed": rng.integers(2**31), "out": outputs[0]}
    line = [str(files.get(word, word)) for word in words]
    for flag, value in given.items():
        if value is True:
            line.append(f"--{flag.replace('_', '-')}")
        elif value is not None:
            line += [f"--{flag.replace('_', '-')}", str(value)]
    line += ["--no-plot", "--overwrite"]
    done = subprocess.run(
        [sys.executable, "-m", "refield", *line],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    transcript = f"$ refield {shlex.join(line)}\n{done.stdout}"
    print(transcript)
    if done.returncode:
        sys.exit(done.returncode)
    write_text(outputs[-1], transcript)


def two_mrs_footprint(*, outputs: list[str]) -> None:
    """2MRS covers |b| > 5 degrees, and |b| > 8 within 30 of the centre (Huchra et al. 2012)."""
    import healpy

    longitude, latitude = healpy.pix2ang(_MASK_NSIDE, np.arange(12 * _MASK_NSIDE**2), lonlat=True)
    surveyed = np.abs(latitude) > np.where(np.abs(longitude - 180) > 150, 8, 5)
    with atomic_path(outputs[0]) as temporary:
        healpy.write_map(temporary, surveyed, coord="G", dtype="f4")
