"""The summary, tables and picture of ``refield bandpowers``."""

import re

import numpy as np
from matplotlib.figure import Figure

from refield.cli.shared.load_map import LoadedMap
from refield.cli.shared.run import Run
from refield.estimators.bandpowers.gibbs import SpectrumChain
from refield.estimators.bandpowers.result import BandPowers
from refield.plots.spectra import draw_band_powers, spectrum_with_ratio
from refield.support.arrays import Array

Estimate = BandPowers | SpectrumChain

_MOST_LINES = 24


def list_bands(result: Estimate, seen: LoadedMap, run: Run) -> None:
    """Print the amplitudes."""
    columns = band_columns(result, seen)[0]
    rows = list(zip(*list(columns.values())[:5], strict=True))
    for name, low, high, amplitude, error in rows[:_MOST_LINES]:
        run.say(f"  {name} {low:9.4g} to {high:<9.4g} {amplitude:9.4g} +- {error:.2g}")
    if len(rows) > _MOST_LINES:
        run.say(f"  and {len(rows) - _MOST_LINES} more bands")
    if _b_in_units_of_e(result, seen):
        run.say("The spectrum has no BB, so the amplitudes of BB are relative to EE.")


def summarise(result: BandPowers, seen: LoadedMap, run: Run) -> None:
    """Print the amplitudes, and what they cost."""
    list_bands(result, seen, run)
    run.say(
        f"Passes: {result.passes}, with {result.solves} solves; Monte Carlo noise makes up to "
        f"{result.monte_carlo_share.max():.1%} of a variance"
    )


def band_columns(result: Estimate, seen: LoadedMap) -> tuple[dict[str, Array], dict[str, str]]:
    """The main table, and the units of its columns."""
    names, abscissa = _spectra(result), _abscissa(seen)
    columns = {
        "spectrum": np.repeat(names, len(result.bands)),
        "low": np.tile(result.bands.low, len(names)),
        "high": np.tile(result.bands.high, len(names)),
        "amplitude": result.amplitude,
        "amplitude_error": result.amplitude_error,
        "power": result.power,
        "power_error": result.power_error,
        abscissa: result.k,
    }
    if isinstance(result, BandPowers):
        columns["monte_carlo_share"] = result.monte_carlo_share
        if len(names) > 1:
            columns["leakage"] = result.leakage
    units = dict.fromkeys(("power", "power_error"), _power_unit(seen))
    if seen.table.dimensions:
        units |= dict.fromkeys(("low", "high", abscissa), "h/Mpc")
    flat = {name: values.ravel() for name, values in columns.items()}
    return flat, {name: unit for name, unit in units.items() if unit}


def covariance_columns(result: Estimate) -> dict[str, Array]:
    """One column for each row of the main table."""
    return dict(zip(_band_names(result), result.covariance, strict=True))


def window_columns(result: BandPowers, seen: LoadedMap) -> dict[str, Array]:
    """One column for each row of the main table, and one row for each true spectrum and k."""
    names = _spectra(result)
    windows = result.windows.reshape(result.amplitude.size, -1)
    return {
        "spectrum": np.repeat(names, result.window_k.size),
        _abscissa(seen): np.tile(result.window_k, len(names)),
        **dict(zip(_band_names(result), windows, strict=True)),
    }


def picture(result: Estimate, seen: LoadedMap) -> Figure:
    """The band powers above their amplitudes, for each spectrum."""
    names = _spectra(result)
    figure, axes = spectrum_with_ratio(len(names))
    symbol, unit = r"$C_\ell$" if seen.table.angular else "$P(k)$", _power_unit(seen)
    unit = re.sub(r"\^(\d)", r"$^\1$", unit)
    arrays = (result.k, result.reference, result.amplitude, result.amplitude_error)
    for n, (k, reference, amplitude, error) in enumerate(
        zip(*map(np.atleast_2d, arrays), strict=True)
    ):
        upper, lower = axes[:, n]
        borrowed = n == 1 and _b_in_units_of_e(result, seen)
        upper.semilogy(k, reference, "k-", label="Given spectrum" + " of EE" * borrowed)
        draw_band_powers(upper, k, amplitude * reference, error * reference, label="Estimate")
        upper.set(ylabel=symbol + f" [{unit}]" * bool(unit), title=names[n] * (len(names) > 1))
        upper.legend()
        lower.axhline(0.0 if borrowed else 1.0, color="k", linewidth=0.6)
        draw_band_powers(lower, k, amplitude, error)
        length = r" [$h\,\mathrm{Mpc}^{-1}$]" * bool(seen.table.dimensions)
        lower.set(xlabel=r"$\ell$" if seen.table.angular else f"$k${length}", ylabel="Amplitude")
    return figure


def _spectra(result: Estimate) -> list[str]:
    return ["EE", "BB"] if result.amplitude.ndim == 2 else ["TT"]


def _band_names(result: Estimate) -> list[str]:
    return [f"{name}_{n}" for name in _spectra(result) for n in range(len(result.bands))]


def _abscissa(seen: LoadedMap) -> str:
    return "ell" if seen.table.angular else "k"


def _power_unit(seen: LoadedMap) -> str:
    lengths = f"(Mpc/h)^{seen.table.dimensions}" if seen.table.dimensions else ""
    return f"{f'{seen.unit}^2' if seen.unit else ''} {lengths}".strip()


def _b_in_units_of_e(result: Estimate, seen: LoadedMap) -> bool:
    b_spectrum = seen.table.b_spectrum
    return result.amplitude.ndim == 2 and (b_spectrum is None or not b_spectrum.power.any())
