"""Section 3.3 and appendix B: a patch of the CMB with a hole."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np
from scipy.signal.windows import tukey

from refield.estimators.wiener.filter import WienerFilter
from refield.estimators.wiener.messenger import DualMessenger, Messenger
from refield.io.records import Record
from refield.io.spectra import SpectrumTable
from refield.mocks.cmb import PLANCK_2015
from refield.model.posterior import WienerFit
from refield.papers.claims import Measures
from refield.papers.horowitz2019.measures import accuracy, explained, rms
from refield.papers.horowitz2019.optimiser import Optimiser, falls, race
from refield.papers.horowitz2019.settings import CMBSettings
from refield.scenarios.maps import CMB
from refield.solvers.conjugate_gradient import ConjugateGradient
from refield.solvers.linear import LinearSystem
from refield.spaces.bands import Bands, measure_spectrum
from refield.spaces.grid import Grid
from refield.spaces.padding import Padding, pad_space
from refield.spectra.boltzmann import cmb_spectrum
from refield.spectra.evaluate import mode_power
from refield.support.arrays import Array, dot

#: A rival is given up after this many times the iterations of L-BFGS, and one more.
PATIENCE = 10
MESSENGERS = {"messenger": Messenger, "dual": DualMessenger}
# The share of the patch's side over which its edges are tapered, before its power is taken.
_TAPER = 0.2


@dataclass(frozen=True)
class Descent:
    """One run of L-BFGS."""

    #: Some iterates, by their number.
    stages: dict[int, Array]
    #: The fall of chi^2 in each iteration.
    energy: list[float]
    #: The iteration that meets the paper's rule, or else the last.
    stop: int
    stopped: bool

    @property
    def fallen(self) -> float:
        """How far chi^2 has fallen at `stop`."""
        return sum(self.energy[: self.stop])


@dataclass(frozen=True)
class Patch:
    """A mock. `power`, `mask` and `data` are on the padded grid."""

    settings: CMBSettings
    optimiser: Optimiser
    padding: Padding[Grid]
    power: Array
    sigma: float
    mask: Array
    data: Array
    truth: Array

    @classmethod
    def draw(cls, settings: CMBSettings, optimiser: Optimiser, rng: np.random.Generator) -> "Patch":
        """A new sky, with its noise."""
        table = cmb_spectrum(PLANCK_2015, lmax=settings.lmax)
        pixel = 60 * settings.degrees / settings.pixels
        observation, fields = CMB(
            table=SpectrumTable(table, None, True, "uK", None, "Planck 2015"),
            lmax=settings.lmax,
            grid=settings.pixels,
            pixel=pixel,
            curved=settings.curved,
            periodic=False,
            beam=0,
            noise=settings.depth / pixel,
            footprint="square",
            masked=settings.hole**2,
        ).draw(rng)
        grid = observation.space

        def spectrum(ell: Array) -> Array:
            return np.where(ell <= settings.lmax, table(np.maximum(ell, grid.fundamental / 2)), 0.0)

        padding = pad_space(grid, round(settings.padding * settings.pixels))
        mask, data = padding.embed(observation.mask), padding.embed(np.nan_to_num(observation.data))
        power = mode_power(padding.outer, spectrum)
        return cls(
            settings, optimiser, padding, power, observation.noise, mask, data, fields["field"]
        )

    @cached_property
    def wiener(self) -> WienerFilter:
        """The paper's filter."""
        grid = self.padding.outer
        return self.optimiser.filter(grid, self.power, noise=self.sigma, mask=self.mask)

    @cached_property
    def system(self) -> LinearSystem:
        """What it solves."""
        return self.wiener.form.system(self.mask * self.data)

    @cached_property
    def exact(self) -> WienerFit:
        """The converged map, by refield's default solver."""
        grid = self.padding.outer
        wiener = WienerFilter(grid, self.power, noise=self.sigma, mask=self.mask, form="signal")
        return wiener.fit(self.data)

    @cached_property
    def bands(self) -> Bands:
        """Equal bands of the multipoles that have power."""
        top = min(self.settings.lmax, self.padding.inner.nyquist)
        return Bands(np.linspace(0, top, self.settings.bands + 1))

    @property
    def cosmic_variance(self) -> Array:
        """The relative scatter of each band's power."""
        observed = self.padding.crop(self.mask).mean()
        return np.sqrt(2 / (self.bands.counts(self.padding.inner) * observed))

    def map(self, modes: Array) -> Array:
        """The patch that white modes stand for."""
        return self.padding.crop(self.wiener.model.field(modes))

    def power_error(self, mean: Array) -> Array:
        """How far a map's power is from that of the converged map, relative to it."""
        window = np.outer(*[tukey(self.settings.pixels, _TAPER)] * 2)
        found, exact = (
            measure_spectrum(window * each, self.padding.inner, self.bands).power
            for each in (mean, self.padding.crop(self.exact.mean))
        )
        return np.abs(found / exact - 1)

    def quality(self, mean: Array, tight: Array) -> Measures:
        """That of a map, and of a `tight` one whose solve went on for longer."""
        truth, mask = self.truth, self.padding.crop(self.mask)
        exact, unit = self.padding.crop(self.exact.mean), rms(truth)
        return {
            **accuracy((mean - truth)[mask] / unit, self.sigma / unit),
            "explained": explained(mean[~mask], truth[~mask]),
            "best_explained": explained(exact[~mask], truth[~mask]),
            "gap_in_noise": rms((mean - exact)[mask]) / self.sigma,
            "observed": rms((mean - exact)[mask]) / rms(exact[mask]),
            "hole": rms((mean - exact)[~mask]) / rms(exact[~mask]),
            "tight_hole": rms((tight - exact)[~mask]) / rms(exact[~mask]),
            "power": np.max(self.power_error(mean) / self.cosmic_variance),
        }

    def excess(self, modes: Array) -> float:
        """chi^2 above its least value."""
        error = modes - self.exact.white_modes
        return dot(error, self.wiener.model.curvature(error))

    def descend(self, until: float = np.inf) -> Descent:
        """L-BFGS to the paper's rule, and on until chi^2 changes by no more than this."""
        stages, energy, stop = {}, [], 0
        steps = self.wiener.solver.steps(self.system, np.zeros_like(self.system.rhs))
        for count, step in enumerate(islice(steps, self.settings.max_iterations), 1):
            energy.append(step.energy)
            change = max(energy[-self.optimiser.streak :])
            if not stop and change <= self.optimiser.epsilon:
                stop = count
            if count == stop or count in self.settings.snapshots:
                stages[count] = step.x.copy()
            if stop and change <= until:
                break
        # Steps that run out early mean that the map is exact.
        stopped = bool(stop) or count < self.settings.max_iterations
        return Descent(stages | {count: step.x}, energy, stop or count, stopped)

    def messenger(self, method: type[Messenger], descent: Descent) -> list[float]:
        """The falls of chi^2 on its fastest way to where L-BFGS stopped."""
        model, most, best = self.wiener.model, self.patience(descent), list[float]()
        first = dot(self.data, model.weigh(self.data))
        for tolerance in self.settings.stage_tolerances:
            solver = method(cooling=self.settings.cooling, stage_tolerance=tolerance)
            fallen = (first - chi2 for _, chi2 in solver.iterates(model, self.data))
            run = race(fallen, descent.fallen, most)
            if not best or run[-1] >= descent.fallen:
                best, most = run, len(run)
        return best

    def rescalings(self, descent: Descent) -> dict[str, list[float]]:
        """The same for L-BFGS on rescaled modes, and for refield's default solver."""
        scaling = 1 / (1 + self.wiener.model.gain**2 / self.sigma**2)
        solvers = {
            "rescaled": (self.wiener.solver, scaling.__mul__),
            "default": (
                ConjugateGradient(),
                self.exact.filter.form.system(self.data).preconditioner,
            ),
        }
        most = self.patience(descent)
        return {
            name: race(falls(solver, replace(self.system, preconditioner=x)), descent.fallen, most)
            for name, (solver, x) in solvers.items()
        }

    def patience(self, descent: Descent) -> int:
        """The most iterations that a rival gets."""
        return min(PATIENCE * descent.stop + 1, self.settings.max_iterations)


def reconstruct(*, settings: CMBSettings, optimiser: Optimiser, rng: np.random.Generator) -> Record:
    """Figs. 8, 12 and 13, and the race of Fig. 11."""
    patch = Patch.draw(settings, optimiser, rng)
    descent, crop, grid = (
        patch.descend(settings.tight_epsilon),
        patch.padding.crop,
        patch.padding.inner,
    )
    maps = {count: patch.map(modes) for count, modes in descent.stages.items()}
    stop, excess = descent.stop, patch.excess(descent.stages[descent.stop])
    runs = {"lbfgs": np.cumsum(descent.energy[:stop]).tolist()}
    runs |= {name: patch.messenger(each, descent) for name, each in MESSENGERS.items()}
    runs |= patch.rescalings(descent)
    curves = {f"{name}_curve": excess + descent.fallen - np.array(x) for name, x in runs.items()}
    counts = {name: len(run) for name, run in runs.items()}
    return {
        **curves,
        **counts,
        **patch.quality(maps[stop], maps[max(maps)]),
        "box": settings.degrees,
        "mask": crop(patch.mask),
        "sigma": np.full(grid.shape, patch.sigma),
        "truth": patch.truth,
        "data": crop(np.where(patch.mask, patch.data, np.nan)),
        "mean": maps[stop],
        "converged": crop(patch.exact.mean),
        "energy": descent.energy[:stop],
        "stages": list(maps.values()),
        "stage_iterations": list(maps),
        "ell": patch.bands.average(grid, grid.wavenumbers),
        "power_errors": [patch.power_error(each) for each in maps.values()],
        "cosmic_variance": patch.cosmic_variance,
        "stopped_iterations": stop,
        "stopped_converged": descent.stopped,
    }
