"""What a method returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from refield.support import ledger
from refield.support.errors import InputError, suggest
from refield.support.objects import PublicObject

if TYPE_CHECKING:
    from refield.io.results import File
    from refield.io.sources import FileName
    from refield.solvers.result import Convergence
    from refield.support.arrays import Array

#: The tables that ``--validate`` adds to a fit.
VALIDATION_TABLES = ("VALIDATION", "PULLS", "NULL_TESTS", "NULL_BINS")


@dataclass(frozen=True)
class Estimate(PublicObject):
    """An estimate with its error: what your own estimator returns to a sweep or a command.

    Parameters
    ----------
    value : array
        The estimate, in the shape and the unit of the truth. It is NaN where there is none.
    error : float or array
        Its standard deviation, as one number or one for each element, if it is known.
    quantity : str
        The name of the mock's truth that it estimates, such as ``log_density``; by default
        the first.
    convergence : Convergence
        The report of the solver, if there was one.
    mixed : bool
        False if it comes from Markov chains that have not mixed.
    at : any
        Where the truth is to be evaluated, if that depends on the estimate: the bands of a
        spectrum, for example, or the positions of sources. Maps need none.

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


@dataclass(frozen=True)
class Fit(PublicObject):
    """The result of `refield.methods.run`: all that its command would print and write.

    Index it by name for a map (``fit["MEAN"]``), a table (``fit["SOURCES"]``) or a column of
    band powers (``fit["amplitude"]``). ``fit.write(path)`` writes the command's files.

    Attributes
    ----------
    maps : dict of arrays
        The maps on the observation's pixels, by their names in the command's file.
    tables : dict
        The tables by name. Each is a dictionary of columns.
    header : dict
        The cards of the file's header, such as ``METHOD``.
    units : dict
        The unit of each map or column that has one.
    notes : list of str
        The lines of the summary, which ``print(fit)`` shows.
    estimates : list of Estimate
        Each quantity with its error, as sweeps and the calibration score them.
    convergence : Convergence or None
        The report of the solver.
    goodness : object or None
        The goodness of fit of the data to the model.
    result : object
        What the estimator on plain arrays returned, such as a `WienerFit`.
    observation : Observation
        The data that were fitted.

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
    #: What the method assumed beyond the observation, as options of the twins that suit it.
    model: dict[str, Any] = field(default_factory=dict)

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
        """Write the command's file and those beside it. Existing ones are replaced.

        Parameters
        ----------
        path : str or path
            A FITS file for maps. For band powers it is an ECSV file, or a SACC file if the
            name ends in ``.sacc.fits``.
        """
        from refield.io.results import write_files

        write_files(self.files(Path(path)))

    def files(self, path: Path) -> dict[Path, File]:
        """Maps share one FITS file with their tables. Without maps, each table has a file.

        The exception is the ledger, which goes into the main file.
        """
        from refield.io.results import File, beside, inputs_card
        from refield.io.sacc_files import SACC_ENDING, write_sacc

        shared: dict[str, Any] = {"units": self.units, "header": self.header}
        if self.maps:
            geometry = self.observation.geometry
            return {path: File.of_maps(self.maps, geometry, tables=self.tables, **shared)}
        tables = dict(self.tables)
        inputs = tables.pop(ledger.TABLE, None)
        (_, main), *others = tables.items()
        first = File.of_table(main, inputs=inputs, **shared)
        if path.name.lower().endswith(SACC_ENDING):
            if self.sacc is None:
                raise InputError(f"{path}: SACC holds angular band powers, which these are not.")
            first = File(write_sacc, self.sacc | {"header": self.header | inputs_card(inputs)})
        return {path: first} | {
            beside(path, f"_{name.lower()}.ecsv"): File.of_table(table) for name, table in others
        }
