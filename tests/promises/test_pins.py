"""Seeded commands and sweeps give the numbers that they always gave."""

import json

import pytest

import pins

PINNED = json.loads((pins.FOLDER / "pins.json").read_text())
# Another FFT plan changes round-off, and with it the step at which a solver stops.
TOLERANCE = 2e-3


def moved(pinned, found):
    def same(was, now):
        gaps = [abs(a - b) for a, b in zip(was[1:], now[1:], strict=True)]
        return was[0] == now[0] and max(gaps) <= TOLERANCE * was[1]

    return [name for name, was in pinned.items() if not (name in found and same(was, found[name]))]


def test_commands_and_mocks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = pins.pin_commands()
    files = [name for name in PINNED if not name.startswith("sweep ")]
    assert not {name: each for name in files if (each := moved(PINNED[name], found[name]))}


@pytest.mark.parametrize("name", pins.SWEEPS)
def test_sweeps(name, tmp_path):
    assert not moved(PINNED[f"sweep {name}"], pins.pin_sweep(name, tmp_path))
