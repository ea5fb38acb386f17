"""What a method returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from refield.support.errors import InputError, suggest

if TYPE_CHECKING:
    from refield.io.results import File
    from refield.io.sources import FileName
    from refield.solvers.result import Convergence
    from refield.support.arrays import Array


@dataclass(frozen=True)
class Estimate:
    """One quantity that an estimator found, as a sweep or the calibration scores it.

    Parameters
    ----------
    value : array
        The estimate; NaN where there is none.
    error : float
        Its standard deviation, if the estimator gives one.
    quantity : str
        Which of the mock's truths it estimates; by default the first.
    convergence : Convergence
        How the solver fared.
    mixed : bool
        False if it comes from chains that have not mixed.
    at : any
        What a truth that is not fixed needs: the bands of a spectrum, the places of
        sources.

    Examples
    --------
    >>> import refield as rf
    >>> def keep_the_data(observation):
    ...     return rf.Estimate(observation.data, observation.noise)
    >>> observation, truth = rf.scenarios.draw("gaussian", grid=16, masked=0)
    >>> keep_the_data(observation).value.shape
    (16, 16)
    """

    value: Array
    error: Array | float | None = None
    quantity: str | None = None
    convergence: Convergence | None = None
    mixed: bool = True
    at: Any = None


@dataclass(frozen=True, repr=False)
class Fit:
    """What a command would print and write.

    ``fit["MEAN"]`` is a map, a table or a band's column, and ``fit.write(path)`` writes the
    command's files.

    Attributes
    ----------
    estimates
        Each quantity with its error, as sweeps and the calibration score them.
    maps, tables, header, units
        By the names that they have in the command's file. A table is a dictionary of
        columns.
    notes
        The lines of the summary, which ``print(fit)`` shows.
    convergence, goodness
        The solver's report and the goodness of fit; None where there is none.
    result
        What the estimator's own function returned.
    observation
        What was fitted.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> observation, truth = rf.scenarios.draw("gaussian", grid=32, rng=rng)
    >>> fit = rf.methods.run("wiener", observation, samples=4, seed=1)
    >>> fit["MEAN"].shape, fit["STD"].shape
    ((32, 32), (32, 32))
    """

    estimates: list[Estimate]
    maps: dict[str, Array] = field(default_factory=dict)
    tables: dict[str, dict[str, Array]] = field(default_factory=dict)
    header: dict[str, Any] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    convergence: Convergence | None = None
    goodness: Any = None
    result: Any = None
    observation: Any = None
    #: For band powers on the sky, the arguments of `write_sacc`.
    sacc: dict[str, Any] | None = None

    def __getitem__(self, name: str) -> Any:
        everything = {**self.tables.get("TABLE", {}), **self.tables, **self.maps}
        if name not in everything:
            raise KeyError(f"There is no '{name}'. {suggest(name, everything)}")
        return everything[name]

    def __repr__(self) -> str:
        return f"<Fit by {self.header.get('METHOD')}: {', '.join([*self.maps, *self.tables])}>"

    def __str__(self) -> str:
        return "\n".join(self.notes) or repr(self)

    def write(self, path: FileName) -> None:
        """Write the command's file and those beside it. Existing ones are replaced."""
        from refield.io.results import write_files

        write_files(self.files(Path(path)))

    def files(self, path: Path) -> dict[Path, File]:
        """Maps share one FITS file with their tables. Without maps, each table has a file."""
        from refield.io.results import File, beside
        from refield.io.sacc_files import SACC_ENDING, write_sacc

        shared: dict[str, Any] = {"units": self.units, "header": self.header}
        if self.maps:
            geometry = self.observation.geometry
            return {path: File.of_maps(self.maps, geometry, tables=self.tables, **shared)}
        (_, main), *others = self.tables.items()
        first = File.of_table(main, **shared)
        if path.name.lower().endswith(SACC_ENDING):
            if self.sacc is None:
                raise InputError(f"{path}: SACC holds angular band powers, which these are not.")
            first = File(write_sacc, self.sacc | {"header": self.header})
        return {path: first} | {
            beside(path, f"_{name.lower()}.ecsv"): File.of_table(table) for name, table in others
        }
