"""What users of a notebook expect: pickles, short reprs, astropy's units, and clear errors."""

import copy
import inspect
import itertools
import pickle
import subprocess
import sys
import warnings
from dataclasses import replace
from functools import cache

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import Angle
from astropy.cosmology.units import littleh
from astropy.table import Column

import refield as rf
from refield.methods.registry import METHODS
from refield.scenarios.registry import SCENARIOS, scenario_of
from refield.support.objects import PublicObject
from surface import _SMALL

MPC = u.Mpc / littleh
KM_S = u.km / u.s
GRID = rf.Grid((8, 8), size=80.0)
SKY = rf.Grid((8, 8), pixel=2 * u.arcmin)
BOX = rf.Grid((4, 4, 4), size=80.0)
SPECTRUM = rf.spectra.matern(amplitude=30.0, knee=0.2, index=-3)
DATA = np.random.default_rng(1).normal(0, 0.4, GRID.shape)
POSITIONS = np.random.default_rng(2).uniform(5, 30, (6, 3))


def public_callables():
    """Each public function and class by name, and the public methods of each class."""
    found = {}
    for package in (rf, *filter(inspect.ismodule, (getattr(rf, name) for name in rf.__all__))):
        if package.__name__ == "refield.plots":
            continue
        for name in package.__all__:
            subject = getattr(package, name)
            if inspect.isfunction(subject):
                found[name] = subject
            elif inspect.isclass(subject) and not issubclass(subject, Exception | str):
                found[name] = subject
                for key, method in inspect.getmembers(subject, inspect.isroutine):
                    if key[0] != "_" and str(getattr(method, "__module__", "")).startswith("ref"):
                        found[f"{name}.{key}"] = method
    return found


PUBLIC = public_callables()


def parameters(name):
    return inspect.signature(PUBLIC[name]).parameters


# Pickles and reprs

#: The mock on which the methods of each command are run.
MOCKS = {"wiener": "gaussian", "bandpowers": "gaussian", "shear": "shear", "series": "series"}
MOCKS |= {"density": "redshifts", "velocity": "velocities", "photons": "photons"}
QUICK = {"samples": 4, "burn_in": 1, "chains": 1, "bins": 2, "probes": 4, "tolerance": 0.3}

# Both processes run this: all that a user might still ask of an object.
USE = """
import warnings
import numpy as np
import refield as rf

def use(subject):
    if hasattr(subject, "scenario"):
        return [subject.observation.data, *(x for x in subject.truth.values() if not callable(x))]
    if isinstance(subject, rf.observations.SkyMap) and isinstance(subject.space, rf.Grid):
        with warnings.catch_warnings(action="ignore"):
            return list(rf.methods.run("wiener", subject).maps.values())
    if isinstance(subject, rf.methods.Fit):
        return [*subject.maps.values(), subject.estimates[0].value, *use(subject.result)]
    if isinstance(subject, rf.WienerFilter):
        return use(subject.fit(np.random.default_rng(1).normal(0, 0.6, (8, 8))))
    if callable(subject):
        return [subject(np.array([2.0, 3.0]))]
    rng, found = np.random.default_rng(1), [getattr(subject, "data", 0)]
    if callable(getattr(subject, "std", None)):
        found.append(subject.std(4, rng=rng))
    if hasattr(subject, "sample"):
        points = [np.eye(3)] if hasattr(subject, "bulk_flow") else []
        found.append(subject.sample(*points, rng=rng))
    return found
"""


@pytest.fixture(scope="module")
def objects(tmp_path_factory):
    """A mock of each scenario, a fit by each method, spectra, and objects that hold closures."""
    made = {}
    with warnings.catch_warnings(action="ignore"):
        for name in SCENARIOS:
            scenario = scenario_of(name, _SMALL.get(name, {"grid": 8}))
            made[name] = scenario.realise(np.random.default_rng(1))
            made[name, "observation"] = made[name].observation
        for command, methods in METHODS.items():
            observation = made[MOCKS[command]].observation
            for method in methods:
                options = {k: x for k, x in QUICK.items() if k in method.options.model_fields}
                options |= (
                    {"sample_spectrum": True} if command == "density" and "bins" in options else {}
                )
                made[command, method.name] = rf.methods.run(
                    method.name, observation, seed=1, **options
                )
        stokes, _ = rf.scenarios.draw("stokes", grid=8, nside=None, rng=np.random.default_rng(1))
        made["joint"] = rf.methods.run("wiener", stokes)

        folder = tmp_path_factory.mktemp("mock")
        rf.scenarios.mock("gaussian", shape="8,8", seed=1).write(folder)
        made["files"] = rf.observations.SkyMap.from_files(
            folder / "data.fits", noise=0.3, spectrum=folder / "spectrum.txt", pixel=1
        )
    made["photons from files"] = rf.observations.Photons.from_files(np.ones((8, 8)), psf="2pix")
    columns = dict(zip(["x", "y", "z"], POSITIONS.T, strict=True))
    made["catalogue"] = rf.io.read_catalogue(columns, "x", "y", "z")
    made["map"] = rf.io.read_map(folder / "data.fits")
    made["table"] = rf.io.read_spectrum(folder / "spectrum.txt", dimensions=2)
    made["lambdas"] = rf.observations.SkyMap(
        DATA, GRID, lambda k: SPECTRUM(k), noise=0.3, beam=cached_beam()
    )
    shapes = {"input_shape": GRID.shape, "output_shape": GRID.shape}
    response = rf.operators.FunctionOperator(lambda x: 2 * x, lambda y: 2 * y, **shapes)
    solver = rf.solvers.ConjugateGradient(callback=lambda count, x: None)
    made["filter"] = rf.WienerFilter(GRID, SPECTRUM, noise=0.3, response=response, solver=solver)
    made["solver"], made["system"] = solver, rf.solvers.LinearSystem(lambda x: x, np.ones(99))
    made["workspace"] = rf.BandPowerWorkspace(
        GRID, SPECTRUM, rf.Bands([0.05, 0.5]), noise=0.3, method="exact"
    )
    made["umv"] = made["wiener", "umv"].result.filter
    made["flow"] = made["velocity", "umv"].result.filter
    made["bands"] = rf.Bands(np.geomspace(1, 100, 200))
    made["matern"], made["power law"] = SPECTRUM, rf.spectra.power_law(index=-2)
    made["broken"] = rf.spectra.broken_power_law(knee=1.0, low_index=1, high_index=-2)
    made["CAMB"] = rf.spectra.matter_spectrum()
    made["Peacock-Dodds"] = rf.spectra.peacock_dodds_spectrum(rf.spectra.Cosmology(sigma8=0.8))
    made["lognormal"] = rf.spectra.lognormal_spectrum(BOX, SPECTRUM)
    return made


def cached_beam():
    width = cache(lambda: 5.0)
    return lambda k: np.exp(-((width() * k) ** 2))


def test_everything_works_in_a_fresh_process(objects):
    script = USE + "import pickle, sys\ngiven = pickle.load(sys.stdin.buffer)\n"
    script += "pickle.dump({key: use(x) for key, x in given.items()}, sys.stdout.buffer)"
    done = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(objects), capture_output=True
    )
    assert not done.returncode, done.stderr.decode()
    here = {}
    exec(USE, here)
    for key, theirs in pickle.loads(done.stdout).items():
        for got, expected in zip(theirs, here["use"](objects[key]), strict=True):
            np.testing.assert_allclose(got, expected, rtol=1e-7, atol=1e-12, err_msg=str(key))


def test_copies_share_functions_and_pickles_share_arrays(objects):
    sky = objects["lambdas"]
    shallow, deep, changed = copy.copy(sky), copy.deepcopy(sky), replace(sky, noise=0.5)
    assert shallow.spectrum is deep.spectrum is changed.spectrum is sky.spectrum
    assert shallow is not sky
    assert shallow.data is sky.data
    assert not np.shares_memory(deep.data, sky.data)
    first, second = pickle.loads(pickle.dumps([sky, shallow]))
    assert first.data is second.data


def test_reprs_are_short_and_readable(objects):
    inner = ("observation", "result", "geometry", "convergence")
    blur = rf.operators.Blur(GRID, lambda k: 1 + k)
    subjects = [
        *objects.values(),
        blur,
        (blur @ blur - 2 * blur).T,
        rf.operators.PixelNoise(DATA**2),
    ]
    subjects += [getattr(each, name, None) for each in subjects for name in inner]
    for text in map(repr, subjects):
        assert len(text) < 300
        assert not any(sign in text for sign in (" at 0x", "array(", "\n", "<locals>")), text
    assert repr(SPECTRUM) == "Matern(amplitude=30.0, knee=0.2, index=-3)"
    assert repr(objects["filter"]).startswith(f"WienerFilter(space={GRID}, ")


def test_no_public_class_or_result_is_forgotten():
    # These hold a few numbers and no functions, and have reprs of their own.
    plain = {"Grid", "Sphere", "PlateCarree", "Bands", "Cosmology", "Checkpoint", "FlowModel"}
    plain |= {"AddedNoise", "Truncation", "SignalToNoiseCut"}
    plain |= {"Probing", "Simulations", "PseudoSpectrum", "BaseSettings"}
    classes = set(filter(inspect.isclass, PUBLIC.values()))
    for name, subject in PUBLIC.items():
        if "." not in name or name.endswith((".fit", ".estimate", ".covariances", ".solve")):
            hint = inspect.signature(subject).return_annotation
            if inspect.isclass(hint) and hint.__module__.startswith("refield"):
                classes.add(hint)
    for each in classes:
        if not inspect.isabstract(each):
            assert issubclass(each, PublicObject) or each.__name__ in plain, each


# The order of arguments

#: A suitable value for each positional parameter of the callables that take a space.
SUITABLE = dict.fromkeys(["data", "counts", "shear", "field", "delta", "values", "kernel"], DATA)
SUITABLE |= {"estimate": DATA, "truth": DATA}
SUITABLE |= {"space": GRID, "grid": GRID, "spectrum": SPECTRUM, "bands": rf.Bands([0.1, 0.3])}
SUITABLE |= {"channels": [rf.Channel(DATA, noise=1.0)], "spectra": {"T": SPECTRUM}}
SUITABLE |= {"fields": {"T": 0}, "positions": POSITIONS, "count": 3, "beam": 1.0, "psf": 1.0}
TAKE_A_SPACE = [name for name in PUBLIC if {"space", "grid"} & set(parameters(name))]
TAKE_A_SPACE.remove("BandPowers")  # A result, which users do not make.


@pytest.mark.parametrize("name", TAKE_A_SPACE)
def test_swapped_arguments_are_named(name):
    order = [
        key
        for key, each in parameters(name).items()
        if each.kind is each.POSITIONAL_OR_KEYWORD and key != "self"
        if each.default is each.empty or key == "spectrum"
    ]
    instance = [None] if "self" in parameters(name) else []
    # A lone space has nothing to be swapped with, so it gets a map.
    wrong = list(itertools.permutations(order))[1:] or [["data"]]
    for keys in wrong:
        if "psf" in order and keys[1] == "space":  # Counts and a PSF may both be arrays.
            continue
        if "truth" in order and keys[2] == "space":  # So are an estimate and its truth.
            continue
        with pytest.raises(rf.InputError, match=rf"must be .* order .*\({', '.join(order)}\)"):
            PUBLIC[name](*instance, *(SUITABLE[key] for key in keys))


# Units

SIZED = """size pixel latitude step beam psf smoothing sigma fwhm radius radii points positions
velocity_points separations observer depth nearest core avoidance ra dec centre dispersion velocity
velocities observer_velocity expansion_rate h0 edges k knee pivot k_max apodisation corner"""
#: Parameters with those names that have no unit of their own, and helpers that users do not call.
NOT_SIZED = {
    *(
        "decompose_photons sigma",
        "PixelNoise sigma",
        "Simulations step",
        "Step step",
        "Paper.ensemble size",
        "BandPowers k",
    ),
    *("RadialPSF.normalised radius", "RadialPSF.in_round_pixels radii"),
}
#: These are converted in the body, which needs true arguments. They have tests of their own.
IN_THE_BODY = ("Grid", "Sphere", "PlateCarree.", "RadialPSF", "Channel", "Series", "ScatteredF")
IN_THE_BODY += ("Geometry.box", "forecast")
SIZES = [
    (name, key)
    for name in PUBLIC
    for key in parameters(name)
    if key in SIZED.split() and f"{name} {key}" not in NOT_SIZED
    if not name.startswith(IN_THE_BODY)
]


@pytest.mark.parametrize(("name", "key"), SIZES)
def test_a_temperature_is_no_size(name, key):
    space = {each: GRID for each in ("space", "grid") if each in parameters(name)}
    with pytest.raises(rf.InputError, match=rf"`{key}` must be .* its unit is K\."):
        PUBLIC[name](**space, **{key: 3 * u.K})


def seeded():
    return {"rng": np.random.default_rng(1)}


def flow_filter(positions, noise, smoothing):
    return rf.VelocityFilter(positions, SPECTRUM, noise=noise, growth_rate=0.5, smoothing=smoothing)


def sky_map(beam):
    observation = rf.observations.SkyMap(DATA, SKY, 1e-8, 0.4, None, beam, True)
    return rf.methods.run("wiener", observation)["MEAN"]


def from_files(**options):
    sky = rf.observations.SkyMap.from_files(DATA, noise=0.4, **options)
    return [*sky.space.pixel, sky.beam]


def mass_map(smoothing):
    shear = rf.observations.Shear(np.stack([DATA, DATA.T]), SKY, noise=0.4)
    return rf.methods.run("ks", shear, smoothing=smoothing)["KAPPA_E"]


def scattered(positions, points):
    fit = rf.ScatteredFilter(positions, lambda r: np.exp(-r), noise=0.1).fit(np.ones(3))
    return [fit.map(points), fit.std(points), fit.sample(points, **seeded())]


ARCMIN = np.pi / 10800
THREE = np.array([1.0, 2.0, 4.0])
#: A function, its arguments with units, and the same as plain numbers.
SAME = {
    "grid": (lambda x: rf.Grid((4, 8), x).size, [(2 * u.deg, 60 * u.arcmin)], [np.radians([2, 1])]),
    "littleh": (lambda x: rf.Grid(4, x).size, [2 * u.Gpc / littleh], [2000]),
    "column": (lambda x: rf.Grid((4, 4), x).size, [Column([1, 2], unit="Mpc/h")], [[1, 2]]),
    "CAR": (
        lambda a, b: rf.PlateCarree((4, 4), latitude=a, step=b).areas,
        [Angle("-10d30m"), [1, 2] * u.deg],
        [np.radians(-10.5), np.radians([1, 2])],
    ),
    "smooth": (lambda x: GRID.smooth(DATA, sigma=x), [5000 * u.kpc / littleh], [5]),
    "sphere": (rf.Sphere(2).gaussian_beam, [20 * u.deg], [np.radians(20)]),
    "observation": (sky_map, [3 * u.arcmin], [3 * ARCMIN]),
    "channel": (
        lambda x: (
            rf.joint_wiener_filter([rf.Channel(DATA, noise=0.4, beam=x)], SKY, {"T": 1e-8}).map
        ),
        [3 * u.arcmin],
        [3 * ARCMIN],
    ),
    "PSF": (lambda x: rf.operators.RadialPSF.gaussian(x).kernel(SKY), [u.arcmin * 3], [3 * ARCMIN]),
    "catalogue": (
        lambda a, b, c: rf.bin_shear(a, b, THREE / 9, THREE / 9, pixel=c).counts,
        [THREE * u.hourangle / 15, Column(THREE, unit="degrees"), 30 * u.arcmin],
        [THREE, THREE, 30 * ARCMIN],
    ),
    "flow": (
        lambda a, b, c, d, e: flow_filter(a, b, c).fit(d).fields(e),
        [
            POSITIONS * MPC,
            5e4 * u.m / u.s,
            9e3 * u.kpc / littleh,
            DATA[0, :6] * KM_S,
            [THREE * MPC],
        ],
        [POSITIONS, 50.0, 9.0, DATA[0, :6], [THREE]],
    ),
    "scattered": (scattered, [THREE * u.day, [36, 72] * u.hour], [THREE, [1.5, 3]]),
    "series": (
        lambda a, b: rf.observations.Series(THREE, a, 0.1, np.exp, b).points,
        [THREE * u.day, [36, 72] * u.hour],
        [THREE, [1.5, 3]],
    ),
    "table": (
        lambda k, power: rf.spectra.TabulatedSpectrum(k, power)(THREE),
        [THREE * 1e3 * littleh / u.Gpc, THREE * 1e-9 * (u.Gpc / littleh) ** 3],
        [THREE, THREE],
    ),
    "expansion": (
        lambda x: rf.FlowModel(growth_rate=0.5, expansion_rate=x).expansion_rate,
        [1e5 * u.m / u.s / MPC],
        [100],
    ),
    "files": (
        lambda a, b: from_files(pixel=a, beam=b),
        [[1, 2] * u.arcmin, Angle("0d03m30s")],
        ["1arcmin,2arcmin", "3.5arcmin"],
    ),
    "files with h": (
        lambda a, b: from_files(pixel=a, beam=b, little_h=0.5),
        [(4 * u.Mpc).to("lyr"), 3 * MPC],
        ["2Mpc/h", "3Mpc/h"],
    ),
    "option": (mass_map, [Angle("0d03m")], [3.0]),
    "geometry": (lambda x: rf.io.Geometry.box((2, 2), x).pixel, [1 * u.Gpc / littleh], [1000]),
}


@pytest.mark.parametrize(("function", "quantities", "numbers"), SAME.values(), ids=SAME)
def test_quantities_give_what_plain_numbers_give(function, quantities, numbers):
    found = function(*quantities)
    assert not isinstance(found, u.Quantity)
    np.testing.assert_allclose(found, function(*numbers), rtol=1e-9, atol=1e-14)


def test_plain_megaparsecs_convert_as_on_the_command_line():
    with pytest.warns(rf.RefieldWarning, match="h = 0.6736"):
        assert rf.Grid(4, 100 * u.Mpc).size == pytest.approx([67.36])
    counts, observer = np.ones(BOX.shape), THREE * u.Mpc
    galaxies = rf.observations.Galaxies(counts, BOX, observer=observer, little_h=0.5)
    np.testing.assert_allclose(galaxies.observer, THREE / 2)


def test_a_grid_in_angles_gives_maps_in_angles():
    geometry = rf.observations.SkyMap(DATA, SKY).geometry
    assert geometry.angular
    assert geometry.pixel == pytest.approx([2 * ARCMIN] * 2)


def read_grid():
    return rf.observations.SkyMap.from_files(DATA, pixel="2arcmin").space


def blur(space, beam):
    return rf.operators.Blur(space, beam)


WRONG_KIND = {
    "is a length, but the sizes of Sphere": lambda: blur(rf.Sphere(2), 5 * MPC),
    "is a length, but the sizes of Grid": lambda: blur(read_grid().with_spin(2), 5 * MPC),
    "is an angle, .* are lengths": lambda: blur(rf.Grid(4, 1 * MPC), 5 * u.deg),
    "have no unit": lambda: blur(rf.Grid(4), 5 * u.deg),
    "too large to be in radians": lambda: blur(GRID, 5 * u.deg),
    "`size` must be a length or an angle": lambda: rf.Grid(4, 3 * u.K),
    "must be an angle, but": lambda: rf.Grid((4, 4), pixel=(1 * u.deg, 1 * MPC)),
    "`sigma` is a length": lambda: SKY.smooth(DATA, sigma=1 * MPC),
    "must lie on the sky": lambda: rf.mocks.lensing_field(rf.Grid((4, 4), 9 * MPC), SPECTRUM),
    "its size in Mpc/h": lambda: rf.mocks.linear_velocity(DATA, SKY, growth_rate=0.5),
    "PSF's radius is a length": lambda: rf.observations.Photons(
        np.ones(SKY.shape), SKY, rf.operators.RadialPSF(THREE * MPC, 1 / THREE)
    ),
    "channel's `beam` is a length": lambda: rf.observations.SkyFields(
        [rf.Channel(DATA, noise=1.0, beam=1 * MPC)], SKY
    ),
    "the positions have no unit": lambda: scattered(THREE, THREE * u.day),
    "unknown unit 'K'": lambda: from_files(pixel=3 * u.K),
    "unknown unit 's'": lambda: from_files(pixel=3 * u.day),
}


@pytest.mark.parametrize("message", WRONG_KIND)
def test_a_quantity_of_the_wrong_kind_is_refused(message):
    with pytest.raises(rf.InputError, match=message):
        WRONG_KIND[message]()


def test_plain_numbers_load_no_astropy():
    script = (
        "import sys, refield as rf\n"
        "rf.WienerFilter(rf.Grid((4, 4), 9.0), rf.spectra.power_law(index=1), noise=1, beam=2)\n"
        "assert not {'astropy', 'cloudpickle'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
