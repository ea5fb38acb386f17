"""Counting event lists: the pixels and energy bins that they share, and what those leave out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from refield.io.energy_cubes import Cube, parse_range
from refield.io.events import Events, pixels_around
from refield.io.geometry import Geometry
from refield.observations.options import InstrumentOptions
from refield.support import ledger
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.quantities import parse_angle, radians_in, split_quantity

# Energy bins in a decade and at most, and pixels across the PSF's FWHM.
_BINS_A_DECADE, _MOST_BINS, _PIXELS_A_FWHM = 4, 10, 2.5
# This many events at either end do not set the range of energy if they lie this factor beyond.
_STRAYS, _FAR = 5, 3.0
# A list was cut in energy if it lacks this many events that the other lists lead one to expect.
_MISSING = 15.0
# Energies within this factor of each other count as the same edge of a bin.
_SAME = 1.02
# A loss of this share of a list's events draws a warning, unless the user chose it.
_NOTABLE = 0.02
# The reasons for leaving events out. The user did not choose those that have a remedy.
_ASKED, _EDGE = "outside --energy", "in pixels at the edge of the field"
_OUTSIDE_MAP = "outside the pixels of the exposure or background"
_OUTSIDE_FIRST = "outside the pixels of the first observation"
_OUTSIDE_BINS = "outside the energy bins"
_PARTIAL_BINS = "in energy bins that the list covers only in part"
_REMEDIES = {
    _OUTSIDE_FIRST: "Give the first observation maps that cover all, or give --pixel.",
    _OUTSIDE_BINS: "Check the range of the responses, or choose one with --energy.",
    _PARTIAL_BINS: "Put an edge of the background's bins where the list was cut.",
}


@dataclass(frozen=True)
class EventList:
    """An observation that consists of events, with its options."""

    events: Events
    exposure: Cube | float
    background: Cube | float
    psf: Any


def count_events(
    lists: Sequence[EventList], options: InstrumentOptions, first: Cube | None
) -> list[tuple[Cube, list[str]]]:
    """The counts of each list, and the summary's lines on the events that they lack.

    `first` is the first observation if that is an image, whose pixels and bins then hold.
    """
    maps = (first, lists[0].background, lists[0].exposure)
    like = next((each for each in maps if isinstance(each, Cube)), None)
    pixel = _pixel(lists, options)
    lists = [_without_strays(each, pixel) for each in lists]
    if like and (like is not lists[0].exposure or options.pixel is None or like.geometry.nside):
        if not (first or like.geometry.nside):
            options.ignore("pixel", f"events are counted on the pixels of {like.source}")
        geometry = like.geometry
    else:
        geometry = pixels_around([each.events for each in lists], pixel)
    edges = _edges(lists, options, first)
    ranges = [_own_range(each, lists) for each in lists]
    if edges is not None and not (like and like is not lists[0].exposure):
        edges = _through(edges, ranges)
    return [
        _counted(each, geometry, edges, own, options, is_first=not (first or number))
        for number, (each, own) in enumerate(zip(lists, ranges, strict=True))
    ]


def _pixel(lists: Sequence[EventList], options: InstrumentOptions) -> float | None:
    """The side of a pixel in radians, from the option or from the narrowest Gaussian PSF."""
    if options.pixel and isinstance(lists[0].background, float):
        return parse_angle(options.pixel, "--pixel")
    widths = filter(None, (split_quantity(str(each.psf)) for each in lists))
    angles = [value * (radians_in(unit) or 0) for value, unit in widths]
    return min((each / _PIXELS_A_FWHM for each in angles if each > 0), default=None)


def _without_strays(each: EventList, pixel: float | None) -> EventList:
    """Where no exposure map gives the field, a few events far outside it must not set it."""
    if isinstance(each.exposure, Cube):
        return each
    strays, radius = each.events.strays(pixel)
    if not strays.any():
        return each
    reason = f"strays, over {radius:.3g} deg from the middle"
    return replace(each, events=each.events.only(~strays, reason))


def _edges(
    lists: Sequence[EventList], options: InstrumentOptions, first: Cube | None
) -> Array | None:
    """The edges of the energy bins; None if the events are counted together."""
    backgrounds = [each.background for each in lists]
    binned = [x for x in (first, *backgrounds) if isinstance(x, Cube)]
    if lacking := [each.events for each in lists if each.events.energies is None]:
        cubes = [*binned, *(each.exposure for each in lists if isinstance(each.exposure, Cube))]
        _check_unneeded(lacking, options, any(x.energies.centres is not None for x in cubes))
        return None
    for cube in binned:
        if cube.energies.edges is not None:
            edges = np.unique(cube.energies.edges.astype("f4")).astype(float)
            if edges.size != len(cube.values) + 1 or cube.energies.edges[0, 0] > edges[1]:
                raise InputError(
                    f"{cube.source}: to count events in its energy bins, these must rise and touch."
                )
            return np.append(cube.energies.edges[:, 0], cube.energies.edges[-1, 1])
    if options.energy:
        (low, high), physical = parse_range(options.energy)
        if not physical:
            raise InputError(f"--energy {options.energy}: give events a range with its unit.")
    else:
        low, high = _common_range(lists)
    count = int(np.clip(round(_BINS_A_DECADE * math.log10(high / low)), 1, _MOST_BINS))
    # A background without energies cannot be shared out among bins.
    flat = any(x != 0 if isinstance(x, float) else not x.stacked for x in (*backgrounds, *binned))
    return np.geomspace(low, high, 2 if flat else count + 1)


def _check_unneeded(lacking: list[Events], options: InstrumentOptions, needed: bool) -> None:
    """Refuse lists whose energies cannot be used, if the options or the responses need them."""
    for events in lacking:
        if not events.unusable:
            options.ignore("energy", f"{events.source} has no column ENERGY; see --columns")
        elif options.energy or needed:
            raise InputError(f"{events.source}: {events.unusable}.")
        else:
            warning = f"{events.source}: all events are counted together, since {events.unusable}."
            ledger.assumed(events.source, "energies", "none that can be used", warning=warning)


def _common_range(lists: Sequence[EventList]) -> tuple[float, float]:
    """The energies of all the lists, as far as their exposures reach."""
    energies = np.sort(np.concatenate([_positive(each) for each in lists]))
    few = min(_STRAYS, energies.size // 20)
    usual = energies[(energies > energies[few] / _FAR) & (energies < _FAR * energies[-1 - few])]
    low, high = usual[0], 1.001 * usual[-1]
    for exposure in (each.exposure for each in lists if isinstance(each.exposure, Cube)):
        known = exposure.energies
        if known.centres is not None and (known.edges is not None or known.centres.size > 1):
            covered = known.centres if known.edges is None else known.edges
            if covered.min() >= high or covered.max() <= low:
                raise InputError(
                    f"{exposure.source}: it covers {covered.min():.5g} to {covered.max():.5g} MeV, "
                    f"and the events {low:.5g} to {high:.5g} MeV. Check their units."
                )
            low, high = max(low, covered.min()), min(high, covered.max())
    return low, high


def _positive(each: EventList) -> Array:
    energies = each.events.energies
    return np.empty(0) if energies is None else energies[energies > 0]


def _own_range(each: EventList, lists: Sequence[EventList]) -> tuple[float, float]:
    """The energies to which one of several lists was cut.

    Beyond them it has no data. To count that as no photons would lower every flux.
    """
    own, limits = _positive(each), [0.0, math.inf]
    others = np.concatenate([np.empty(0), *(_positive(x) for x in lists if x is not each)])
    if not own.size or not others.size:
        return 0.0, math.inf
    for end, (limit, beyond) in enumerate(
        [(own.min(), others < own.min()), (1.001 * own.max(), others > 1.001 * own.max())]
    ):
        if beyond.mean() * min(own.size, others.size) > _MISSING:
            limits[end] = limit
    return limits[0], limits[1]


def _through(edges: Array, ranges: Sequence[tuple[float, float]]) -> Array:
    """The edges, with one at each energy where a list was cut."""
    cuts = np.array([x for own in ranges for x in own if _SAME * edges[0] < x < edges[-1] / _SAME])
    if edges.size == 2 or not cuts.size:
        return edges
    cuts = np.sort(cuts)
    cuts = cuts[np.append(True, cuts[1:] > _SAME * cuts[:-1])]
    step = np.log(edges[1] / edges[0])
    apart = np.abs(np.log(edges[1:-1, None] / cuts)).min(axis=1) > step / 2
    return np.sort(np.concatenate([edges[[0, -1]], edges[1:-1][apart], cuts]))


def _counted(
    each: EventList,
    geometry: Geometry,
    edges: Array | None,
    own_range: tuple[float, float],
    options: InstrumentOptions,
    *,
    is_first: bool,
) -> tuple[Cube, list[str]]:
    events = each.events.placed_on(geometry)
    if not events.within(geometry).any():
        raise InputError(_elsewhere(events, geometry))
    field = np.ones(geometry.shape, bool)
    if not (isinstance(each.exposure, Cube) or geometry.nside):
        field = events.hull(geometry)
    covered = np.ones(1, bool)
    if edges is not None:
        events, covered = _in_bins(events, edges, own_range, options.energy)
    events = events.only(events.within(geometry), _OUTSIDE_MAP if is_first else _OUTSIDE_FIRST)
    if not field.all():
        pixels = np.floor(events.places(geometry) + 0.5).astype(int)
        events = events.only(field[tuple(pixels.T)], _EDGE)
    if not len(events):
        raise InputError(f"{events.source}: no event is left: {_losses(events)}.")
    counts = events.counted(geometry, edges)
    counts.values[:, ~field] = counts.values[~covered] = np.nan
    return counts, _reported(events)


def _in_bins(
    events: Events, edges: Array, own_range: tuple[float, float], energy: str | None
) -> tuple[Events, Array]:
    """The events in the bins that are used, and whether the list covers each bin."""
    assert events.energies is not None
    held = f"{events.energies.min():.5g} to {events.energies.max():.5g} MeV"
    if energy and (asked := parse_range(energy))[1]:
        # As for a cube, the option takes the bins whose centres lie in its range.
        centres, (low, high) = np.sqrt(edges[1:] * edges[:-1]), asked[0]
        if (chosen := np.flatnonzero((centres >= low) & (centres <= high))).size:
            low, high = min(low, edges[chosen[0]]), max(high, edges[chosen[-1] + 1])
        events = _between(events, low, high, _ASKED)
    events = _between(events, edges[0], edges[-1], _OUTSIDE_BINS)
    covered = (_SAME * edges[:-1] >= own_range[0]) & (edges[1:] <= _SAME * own_range[1])
    if not covered.any():
        warning = (
            f"{events.source}: it holds only {held}, unlike the other lists, so the fluxes are too "
            "low. Choose a range that all cover with --energy."
        )
        ledger.assumed(events.source, "energies", "those of the other lists", warning=warning)
        return events, ~covered
    if not covered.all():
        ledger.assumed(events.source, "energies", f"it was cut to {held}, and has no data beyond")
        events = _between(events, edges[:-1][covered][0], edges[1:][covered][-1], _PARTIAL_BINS)
    return events, covered


def _between(events: Events, low: float, high: float, reason: str) -> Events:
    """Those with these energies."""
    assert events.energies is not None
    if not (keep := (events.energies >= low) & (events.energies <= high)).any():
        raise InputError(
            f"{events.source}: none of its events has {low:.5g} to {high:.5g} MeV. They have "
            f"{events.energies.min():.5g} to {events.energies.max():.5g} MeV."
        )
    return events.only(keep, reason)


def _elsewhere(events: Events, geometry: Geometry) -> str:
    distance = np.median(geometry.middle().separation(events.sky).deg)
    return (
        f"{events.source}: no event lies on the pixels of the exposure, the background or the "
        f"first observation. They are about {distance:.3g} deg from their middle. Check that the "
        "files are of one field."
    )


def _losses(events: Events) -> str:
    return "; ".join(f"{count} {reason}" for reason, count in events.left_out.items())


def _reported(events: Events) -> list[str]:
    """Enter the events that are left out in the ledger, and return a line for the summary."""
    total = len(events) + sum(events.left_out.values())
    for reason, count in events.left_out.items():
        remedy = _REMEDIES.get(reason) if count > _NOTABLE * total else None
        if reason.startswith("strays"):
            remedy = "To keep them, give an --exposure map."
        warning = f"{events.source}: left out {count} of {total} events ({reason}). {remedy}"
        name = f"{count} of {total}, {reason}"
        ledger.passed_over(events.source, "events", name, reason, warning=warning if remedy else "")
    return [f"Left out of {total} events: {_losses(events)}"] if events.left_out else []
