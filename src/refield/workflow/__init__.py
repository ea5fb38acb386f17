"""The machinery behind the Snakemake workflow: config, jobs and the report."""

from pathlib import Path

from refield.support.errors import InputError


def snakefile() -> Path:
    """The workflow's Snakefile, for ``include:`` in one of your own.

    Returns
    -------
    Path
        The file's place in the installed package.

    Examples
    --------
    >>> import refield as rf
    >>> rf.snakefile().name
    'Snakefile'
    """
    # An installed wheel holds the Snakefile, and a checkout has it at its root.
    package = Path(__file__).parents[1]
    for folder in (package / "workflow" / "files", package.parents[1]):
        if (folder / "Snakefile").is_file():
            return folder / "Snakefile"
    raise InputError("This installation of refield has no Snakefile. Install it again with pip.")
