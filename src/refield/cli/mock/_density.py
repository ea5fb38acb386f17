"""The box and the spectrum of the mocks of ``refield density``."""

from refield.cli.density.options import parse_box
from refield.cli.shared.options import SpectrumOptions
from refield.cli.shared.pixels import check_spectrum_fits
from refield.cli.shared.run import Run
from refield.spaces.grid import Grid
from refield.spectra.boltzmann import matter_spectrum
from refield.spectra.tabulated import TabulatedSpectrum
from refield.support.errors import InputError
from refield.support.memory import require_memory


def mock_grid(box: str, cells: int, h: float | None, *, arrays: int) -> Grid:
    """A cube, if there is memory for this many float64 arrays on it."""
    if "," in box:
        raise InputError(f"--box {box}: a mock is a cube. Give one side.")
    require_memory(8.0 * arrays * cells**3, "This mock", remedy="Lower --grid.")
    return Grid((cells,) * 3, parse_box(box, 3, h))


def mock_spectrum(options: SpectrumOptions, run: Run, *, nonlinear: bool) -> TabulatedSpectrum:
    """The user's P(k), or else Planck's."""
    if options.path is None:
        run.say(f"Spectrum: {'non-linear' if nonlinear else 'linear'} matter, from CAMB")
        return matter_spectrum(nonlinear=nonlinear)
    table = options.read(dimensions=3)
    check_spectrum_fits(table, "length", 3, "The mock")
    run.say(f"Spectrum: {table.description}")
    return table.spectrum
