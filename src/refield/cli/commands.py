"""The commands that read data, run a method on them, and write its result."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from refield.cli.flags import Given, Shown, as_command, flattened, in_effect, keywords, shown
from refield.cli.run import ReadingOptions, Run, RunOptions
from refield.methods.fit import VALIDATION_TABLES
from refield.methods.method import Method
from refield.methods.options import checked_checkpoint
from refield.methods.registry import KINDS, METHODS, find, names, seeded
from refield.observations.readers import READERS
from refield.scenarios.registry import TWINS
from refield.support import ledger, start_up
from refield.support.errors import InputError, suggest, warn
from refield.support.memory import describe_need
from refield.support.options import load

_SELF_CHECK = "refield.studies.self_check"
_MAP = Shown(
    "[MAP]", "A FITS image or npy array of 1 to 3 axes, or a HEALPix map. --fields replaces it."
)


@dataclass(frozen=True)
class Command:
    """The help of a command. Its flags are those of its reader and of its methods."""

    summary: str
    arguments: dict[str, Shown]
    ending: str = ".fits"
    #: Whether the data are checked against a spectrum that the method does not need.
    checks_spectrum: bool = False


COMMANDS = {
    "bandpowers": Command(
        """Estimate band powers by the quadratic estimator (QML), MASTER or Gibbs.

        Writes an ECSV table, and beside it the covariance and the windows of its amplitudes.
        With --out NAME.sacc.fits the table is in SACC. The default, auto, chooses among exact,
        probing and fixed-filter. Those and simulations are ways to compute QML, and pseudo is
        MASTER. Flags for band-powers serve them all.
        """,
        {
            "map-file": Shown(_MAP.metavar, f"{_MAP.help} It may be a shear catalogue."),
            "second-file": Shown("[MAP2]", "A second map. The two are then Q and U, or g1 and g2."),
        },
        ".ecsv",
    ),
    "density": Command(
        """Reconstruct the density of matter from counts or a catalogue of galaxies.

        Writes DELTA, COUNTS and COMPLETENESS to a FITS file, and with --samples also MEAN and STD.
        The lognormal DELTA is the most probable map, which is too low where galaxies are sparse.
        The posterior MEAN does not have that bias.
        """,
        {
            "galaxies": Shown(
                "COUNTS|CATALOGUE",
                "Counts on a grid of 1 to 3 axes or on HEALPix; or a catalogue of x y z, or of "
                "sky positions and redshifts.",
            )
        },
        checks_spectrum=True,
    ),
    "photons": Command(
        """Split photon counts into diffuse emission and point sources (D3PO).

        Writes DIFFUSE, POINT, their _STD, UPPER_LIMIT, MODEL, and the tables SOURCES and SPECTRUM
        to a FITS file. Fluxes are counts over exposure, in each pixel.
        """,
        {
            "counts": Shown(
                "COUNTS...",
                "An image, an energy cube, HEALPix, events or a Gammapy dataset. Several are "
                "fitted together, and --psf, --exposure, --background and --mask may be repeated.",
                repeated=True,
            )
        },
    ),
    "shear": Command(
        """Make a mass map (the convergence) from shear maps or galaxy ellipticities.

        Writes KAPPA_E and KAPPA_B to a FITS file, and with --samples also STD.
        """,
        {
            "first": Shown(
                "G1|CATALOGUE", "A map of g1, or a catalogue with ra, dec, e1, e2 and weight."
            ),
            "second": Shown("[G2]", "The map of g2."),
        },
    ),
    "velocity": Command(
        """Reconstruct density, 3-D velocity and bulk flow from peculiar velocities.

        Writes DELTA, VX, VY and VZ on Galactic axes, each with its _STD, and the table BULK.
        With --samples, it adds constrained realisations, as DELTA_SAMPLES and so on.
        Objects are placed by their redshifts and the flow, which avoids Malmquist bias.
        """,
        {
            "catalogue": Shown(
                "CATALOGUE",
                "A table with positions (ra dec, l b or sgl sgb), redshifts (redshift or cz), and "
                "one of mu, velocity or logdist with its error (such as mu_error).",
            )
        },
    ),
    "wiener": Command(
        """Wiener-filter a map: remove the noise and the beam, and inpaint the mask.

        Writes MEAN to a FITS file. With --samples it also writes the error map STD and the
        constrained realisations SAMPLES. With --stokes, each is there for I, Q, U, E and B, as in
        MEAN_E.
        """,
        {"map-file": _MAP},
    ),
}


def build(name: str) -> Callable[..., None]:
    """The command, with the flags of its observation, of all its methods, and of every run."""
    command, choices = COMMANDS[name], list(names(name))
    first = METHODS[name][0]
    default = first.options.model_fields["method"].default if first.variants else first.name
    flags = shown(READERS[name].options)
    flags["--method"] = Shown("NAME", f"One of {', '.join(choices)}. Default: {default}.")
    flags |= {flag: line for flag, line in method_flags(name).items() if flag not in flags}

    def action(arguments: dict[str, str], given: Given) -> None:
        _estimate(name, arguments, {"--method": default} | given)

    flags |= shown(ReadingOptions) | shown(RunOptions)
    return as_command(action, command.arguments.items(), flags)


def method_flags(name: str) -> dict[str, Shown]:
    """The flags of a command's methods. Each says which of them it is for, unless all."""
    users: dict[str, dict[Shown, list[str]]] = {}
    for method in METHODS[name]:
        for flag, line in shown(method.options).items():
            users.setdefault(flag, {}).setdefault(line, []).append(method.name)
    return {
        flag: Shown(
            next(iter(lines)).metavar,
            " ".join(_scope(some, METHODS[name]) + line.help for line, some in lines.items()),
        )
        for flag, lines in users.items()
    }


def _scope(users: list[str], methods: list[Method]) -> str:
    """The words before a flag's help that say which methods take it."""
    others = [method.name for method in methods if method.name not in users]
    if not others:
        return ""
    if len(users) > 3 * len(others):
        return f"For all but {', '.join(others)}: "
    return f"For {', '.join(users)}: "


def modules_of_command(name: str, method: str | None, *, validated: bool = False) -> list[str]:
    """All that a run of this command starts from, for the workflow to watch."""
    chosen = find(method, (name,), name)[0] if method else METHODS[name][0]
    kinds = [kind for kind, entry in KINDS.items() if name in entry.commands]
    twins = [_SELF_CHECK, *(TWINS[kind].partition(":")[0] for kind in kinds)] if validated else []
    return ["refield.__main__", READERS[name].module, chosen.path, *twins]


def _estimate(name: str, arguments: dict[str, str], given: Given) -> None:
    command, reader, run = COMMANDS[name], READERS[name], Run(name, arguments, given)
    with run.started():
        out = run.output(name + command.ending)
        method, options = _choose(name, given)
        for table in method.side_tables:
            run.side_file(f"_{table}.ecsv")
        twins, picture = keywords(ReadingOptions, given).get("twins"), None
        for table in VALIDATION_TABLES if twins and method.side_tables else ():
            run.side_file(f"_{table.lower()}.ecsv")
        if twins and not run.options.no_plot:
            picture = run.side_file("_validation.png")
        inputs = keywords(reader.options, given)
        unread = method in METHODS[name] and not (method.spectrum or command.checks_spectrum)
        if unread and "spectrum" in inputs and not twins:
            warn(f"--spectrum was ignored: --method {given['--method']} needs none.")
            inputs = {key: x for key, x in inputs.items() if not key.startswith("spectrum")}
        run.record(in_effect(reader.options, inputs) | {"method": given["--method"]})
        excused = {"unused": given["--unused"]} if "--unused" in given else {}
        run.record(in_effect(method.options, options) | excused)

        read = reader.loaded()
        start_up.end()
        with run.reading():
            observation = read(*flattened(arguments.values()), **inputs, **excused)
        run.say(*observation.notes)
        if given.get("--dry-run"):
            needed = load("refield.methods.needs:memory_needed")(observation, method.name, options)
            run.say("", *ledger.in_full(observation.inputs), "", describe_need(needed))
            return
        records = _records(run, given) if twins else None
        if path := options.get("checkpoint"):
            options["checkpoint"] = checked_checkpoint(path, f"--seed {run.seed}")
            run.say(f"Checkpoint: {path}")
        if twins:
            run.record({"validate": twins})
            fit = load(f"{_SELF_CHECK}:validated_fit")(method, observation, options, twins, records)
        else:
            fit = method.fit(observation, options, seeded(run.seed))
        run.say(*fit.notes)
        run.write(fit.files(out))
        run.plot(fit)
        if "NULL_TESTS" in fit.tables:
            run.plot(fit, picture, "refield.plots.validation:plot_validation")


def _records(run: Run, given: Given) -> Any:
    """The twins that an interrupted run has left. Without ``--seed``, this takes that run's."""
    path, any_seed = run.work_file("_twins.json"), "--seed" not in given
    records = load(f"{_SELF_CHECK}:Records").resumed(path, run.problem, run.seed, any_seed=any_seed)
    run.seed = records.seed
    if records.twins:
        run.say(f"Twins: {len(records.twins)} are taken from the interrupted run")
    return records


def _choose(name: str, given: Given) -> tuple[Method, dict[str, Any]]:
    """The method and its options. A flag of another method is an error, or if lenient a warning."""
    chosen, known = given["--method"], names(name)
    if chosen not in known and ":" not in chosen:
        raise InputError(f"--method {chosen}: there is no such method. {suggest(chosen, known)}")
    method, implied = find(chosen, (name,), name)
    for flag in sorted(given.keys() - {*method.options.flags(), *READERS[name].options.flags()}):
        users = [each for each in METHODS[name] if flag in each.options.flags()]
        if not users or (flag, given[flag]) in (("--samples", "0"), ("--regularise", "auto")):
            continue  # Those two values ask for nothing, so any method takes them.
        able = " or ".join(each.name for each in users)
        if flag == "--samples" and not method.errors:
            raise InputError(f"--method {chosen} has no errors. Drop --samples, or use {able}.")
        if not any(each.options.shown(each.options.flags()[flag]).lenient for each in users):
            raise InputError(f"--method {chosen} has no use for {flag}. Drop it, or use {able}.")
        _require_valid(users, {flag: given[flag]})
        warn(f"{flag} was ignored: --method {chosen} has no use for it.")
    return method, method.checked(implied | keywords(method.options, given))


def _require_valid(methods: list[Method], given: Given) -> None:
    """Refuse a value that none of these methods would take."""
    errors = []
    for method in methods:
        try:
            method.checked(keywords(method.options, given))
        except InputError as error:
            errors.append(error)
    if len(errors) == len(methods):
        raise errors[0]
