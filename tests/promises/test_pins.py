"""Seeded commands and sweeps give the numbers that they always gave, and chains the statistics."""

import json

import numpy as np
import pytest

import pins

PINNED = json.loads((pins.FOLDER / "pins.json").read_text())
# Another FFT plan changes round-off, and with it the step at which a solver stops.
TOLERANCE = 2e-3
POSTERIORS = json.loads((pins.FOLDER / "chains.json").read_text())
# How far a short chain may be from a long one: the rms shift of its means, in units of their
# errors, and the share by which its mean error differs.
SHIFT, WIDTH = 0.3, 0.12


def moved(pinned, found):
    def same(was, now):
        gaps = [abs(a - b) for a, b in zip(was[1:], now[1:], strict=True)]
        return was[0] == now[0] and all(gap <= TOLERANCE * was[1] for gap in gaps)

    return [name for name, was in pinned.items() if not (name in found and same(was, found[name]))]


def test_commands_and_mocks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = pins.pin_commands()
    files = [name for name in PINNED if not name.startswith("sweep ")]
    assert not {name: each for name in files if (each := moved(PINNED[name], found[name]))}


@pytest.mark.parametrize("name", pins.SWEEPS)
def test_sweeps(name, tmp_path):
    assert not moved(PINNED[f"sweep {name}"], pins.pin_sweep(name, tmp_path))


def strays(name, found):
    """The means of a chain that lie too far from the pinned ones, or have other errors."""
    faults = {}
    for key, pinned in POSTERIORS[name].items():
        (mean, error), (new_mean, new_error) = np.array(pinned), np.array(found[key])
        shift = np.sqrt(np.mean(((new_mean - mean) / error) ** 2))
        width = np.mean(new_error / error)
        if not (shift < SHIFT and abs(width - 1) < WIDTH):
            faults[key] = shift, width
    return faults


@pytest.mark.parametrize("name", pins.CHAINS)
def test_a_chain_with_other_draws_finds_the_same_posterior(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert not strays(name, pins.posterior_of(name, seed=1))


def test_a_chain_of_another_model_does_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert strays("lognormal", pins.posterior_of("lognormal", seed=1, flags=["--bias", 1]))
