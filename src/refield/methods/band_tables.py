"""Band powers as the tables, lines and SACC entries of a result."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from refield.estimators.bandpowers.gibbs import SpectrumChain
from refield.estimators.bandpowers.result import BandPowers, hartlap_factor
from refield.io.sacc_files import SaccSpectrum, SaccTracer
from refield.methods.fit import Estimate
from refield.observations.sky import Sky
from refield.spaces.sphere import Sphere
from refield.spectra.matrix import all_pairs, component_names, pair_name
from refield.spectra.shear import with_b_modes
from refield.support.arrays import Array, divide_or_zero

_MOST_LINES = 24
# Larger tables of windows keep seven digits, which halves their files.
_MOST_DOUBLES = 10**6


def b_in_units_of_e(observation: Sky) -> bool:
    """Whether B has no spectrum of its own."""
    e, b = with_b_modes(observation.spectrum)
    given = isinstance(observation.spectrum, tuple) and observation.spectrum[1] is e
    return bool(observation.space.spin) and b is e and not given


def mock_report(fit: BandPowers, shifts: dict[str, float]) -> tuple[str, dict[str, Any]]:
    """The line and the cards on a covariance from mocks, which have `shifts` if lognormal."""
    factor = hartlap_factor(fit.mocks, fit.amplitude.size)
    cards: dict[str, Any] = {"NMOCKS": fit.mocks, "HARTLAP": factor}
    line = f"Covariance: that of {fit.mocks} mocks, times {factor:.3g} for their number"
    if shifts:
        cards["SHIFT"] = ",".join(f"{shift:.4g}" for shift in shifts.values())
        line += f"; they are lognormal, with the shift {cards['SHIFT']}"
    return line, cards


def _on_the_sky(fit: BandPowers, signs: Array) -> BandPowers:
    """The band powers of a mirrored map as those of the sky, whose spectra differ by `signs`."""
    assert fit.given is not None and fit.offset is not None and fit.own_offset is not None
    # An amplitude is a ratio, so it keeps its sign where its unit is the given spectrum itself.
    of_unit = np.where(fit.reference == fit.given, signs, 1.0)
    of_amplitude = signs * of_unit
    squares = np.outer(of_amplitude, of_amplitude)
    return replace(
        fit,
        amplitude=fit.amplitude * of_amplitude,
        reference=fit.reference * of_unit,
        given=fit.given * signs + 0.0,  # Adding 0 turns -0 into 0.
        covariance=fit.covariance * squares,
        monte_carlo_covariance=fit.monte_carlo_covariance * squares,
        windows=fit.windows * of_amplitude[:, :, None, None] * signs,
        fiducial=fit.fiducial * of_amplitude,
        offset=fit.offset * of_amplitude,
        own_offset=fit.own_offset * of_amplitude,
    )


class BandReport:
    """Band powers laid out in rows, which run over the spectra and within each over the bands."""

    def __init__(self, fit: BandPowers | SpectrumChain, observation: Sky) -> None:
        self.fit, self.observation = fit, observation
        #: The spin of each field.
        self.spins = observation.fields
        self._fields = {x: name for name, s in self.spins.items() for x in component_names(name, s)}
        names = list(self._fields)
        self._pairs = [(names[f], names[g]) for f, g in all_pairs(len(names))][
            : fit.amplitude.size // len(fit.bands)
        ]
        self.spectra = [pair_name(*pair) for pair in self._pairs]
        if observation.signs and isinstance(fit, BandPowers):
            signs = [
                observation.signs.get(a, 1.0) * observation.signs.get(b, 1.0)
                for a, b in self._pairs
            ]
            self.fit = _on_the_sky(fit, np.array(signs)[:, None])
        self._abscissa = "ell" if observation.angular else "k"
        self._names = [f"{name}_{n}" for name in self.spectra for n in range(len(fit.bands))]

    def parts(self, more: dict[str, Array]) -> dict[str, Any]:
        """The ``tables``, ``units``, ``notes`` and ``sacc`` of a `Fit`, with more columns."""
        observation, columns = (
            self.observation,
            self._columns | {key: x.ravel() for key, x in more.items()},
        )
        dimensions = observation.table and observation.table.dimensions
        power = (f"{observation.unit}^2" if observation.unit else "") + (
            f" (Mpc/h)^{dimensions}" if dimensions else ""
        )
        powers = [name for name in columns if "power" in name]
        if observation.names_fields:
            powers += ["reference", "given"]
        units = dict.fromkeys(powers if power else (), power.strip())
        units |= dict.fromkeys(("low", "high", self._abscissa) if dimensions else (), "h/Mpc")

        rows = list(zip(*list(columns.values())[:5], strict=True))
        notes = ["  {} {:9.4g} to {:<9.4g} {:9.4g} +- {:.2g}".format(*row) for row in rows]
        if len(rows) > _MOST_LINES:
            notes[_MOST_LINES:] = [f"  and {len(rows) - _MOST_LINES} more bands"]
        if observation.names_fields:
            columns["reference"] = self.fit.reference.ravel()
            columns["given"] = np.ravel(self.fit.given)  # type: ignore[union-attr, arg-type]
            columns["offset"] = np.ravel(self.fit.offset)  # type: ignore[union-attr, arg-type]
            notes.append(
                "Where no spectrum is given, amplitudes are relative to those of the autos."
            )
        elif b_in_units_of_e(observation):
            notes.append("The spectrum has no BB, so the amplitudes of BB are relative to EE.")
        if observation.distributions:
            notes.append(f"A SACC file has the n(z) of {', '.join(observation.distributions)}.")
        tables = {
            "TABLE": columns,
            "COVARIANCE": dict(zip(self._names, self.fit.covariance, strict=True)),
        }
        return {"tables": tables, "units": units, "notes": notes, "sacc": self._sacc()}

    def windows(self) -> dict[str, Array]:
        """The table of the windows, with a column for each band of each spectrum."""
        fit = self.fit
        assert isinstance(fit, BandPowers)
        windows = fit.windows.reshape(len(self._names), len(self.spectra), -1)
        k = fit.window_k
        if not fit.spectra and isinstance(sphere := self.observation.resolved, Sphere):
            # The file's rows reach the map's usual lmax whichever modes were fitted, so that one
            # theory vector serves every method. Modes that were not fitted have no window.
            more = np.arange(round(k[-1]), sphere.lmax) + 1.0
            k, windows = np.append(k, more), np.pad(windows, [(0, 0), (0, 0), (0, more.size)])
        columns = windows.reshape(len(windows), -1)
        if columns.size > _MOST_DOUBLES:
            columns = columns.astype(np.float32)
        table = {
            "spectrum": np.repeat(self.spectra, k.size),
            self._abscissa: np.tile(k, len(self.spectra)),
            **dict(zip(self._names, columns, strict=True)),
        }
        return table | ({"scale": np.ravel(fit.window_scale)} if fit.spectra else {})  # type: ignore[arg-type]

    def estimates(self) -> list[Estimate]:
        """Each spectrum in units of its autos, as sweeps score it."""
        fit, shape = self.fit, (len(self.spectra), -1)
        assert isinstance(fit, BandPowers)
        if not fit.spectra:
            at = fit.bands, self.observation.spectrum
            amplitudes = fit.amplitude, fit.amplitude_error
            return [Estimate(*amplitudes, "band_amplitude", fit.convergence, at=at)]
        powers, errors = (self._columns[name].reshape(shape) for name in ("power", "power_error"))
        autos = dict(zip(self._fields, fit.reference, strict=False))
        units = [np.sqrt(autos[a] * autos[b]) for a, b in self._pairs]
        return [
            Estimate(
                power / unit,
                error / unit,
                f"band_{name}",
                fit.convergence,
                at=(fit.bands, fit.space, unit),
            )
            for name, power, error, unit in zip(self.spectra, powers, errors, units, strict=True)
        ]

    @cached_property
    def _columns(self) -> dict[str, Array]:
        fit, count = self.fit, len(self.spectra)
        return {
            "spectrum": np.repeat(self.spectra, len(fit.bands)),
            "low": np.tile(fit.bands.low, count),
            "high": np.tile(fit.bands.high, count),
            "amplitude": fit.amplitude.ravel(),
            "amplitude_error": fit.amplitude_error.ravel(),
            "power": fit.power.ravel(),
            "power_error": fit.power_error.ravel(),
            self._abscissa: fit.k.ravel(),
        }

    def _sacc(self) -> dict[str, Any] | None:
        fit, observation, count = self.fit, self.observation, len(self.spectra)
        if not observation.angular:
            return None
        reference = fit.reference.reshape(count, -1)
        power, ell = (self._columns[name].reshape(count, -1) for name in ("power", "ell"))
        windows: list[Any] = [None] * count
        if isinstance(fit, BandPowers):
            # SACC has no place for an offset, or for the windows of one spectrum on another.
            own = np.einsum("sbsk->sbk", fit.windows.reshape(count, len(fit.bands), count, -1))
            own = divide_or_zero(own * reference[..., None], np.asarray(fit.window_scale)[:, None])
            windows = [(fit.window_k, each) for each in own]
            if fit.own_offset is not None:
                power = power - fit.own_offset * reference
        spectra = [
            SaccSpectrum(
                (self._fields[a], self._fields[b]),
                "".join(x[-1].lower() if self.spins[self._fields[x]] else "0" for x in (a, b)),
                at,
                values,
                window,
            )
            for (a, b), at, values, window in zip(self._pairs, ell, power, windows, strict=True)
        ]
        covariance = fit.covariance * np.outer(reference, reference)
        tracers = {
            name: SaccTracer(
                observation.kinds.get(name, "generic"),
                observation.unit_of(name),
                observation.distributions.get(name),
            )
            for name in self.spins
        }
        return {"spectra": spectra, "covariance": covariance, "tracers": tracers}
