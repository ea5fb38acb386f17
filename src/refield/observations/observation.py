"""What all kinds of data share, and the simplest of them."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from refield.io.geometry import Geometry
from refield.spaces.arguments import checked
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError
from refield.support.ledger import Entry
from refield.support.objects import PublicObject
from refield.support.options import load
from refield.support.quantities import in_unit_of, units_of

Prepared = TypeVar("Prepared")


@dataclass(frozen=True)
class Observation(PublicObject):
    """Data, with all that an estimator is told about them."""

    #: The quantity that an estimate is of unless it names another; and its map and error in files.
    quantity: ClassVar[str] = "field"
    map_names: ClassVar[tuple[str, str]] = ("MAP", "STD")
    #: Whether results name each field, and lay the fields along a first axis.
    names_fields: ClassVar[bool] = False

    data: Array = field(repr=False)
    _: KW_ONLY
    #: Where the pixels of results lie, and the unit of their values.
    geometry: Geometry = field(default=Geometry(()), repr=False)
    unit: str | None = None
    #: How the input was understood: in lines for the reader, and in cards and tables for a result.
    notes: tuple[str, ...] = field(default=(), repr=False)
    header: dict[str, Any] = field(default_factory=dict, repr=False)
    tables: dict[str, dict[str, Array]] = field(default_factory=dict, repr=False)
    #: The ledger of the files that were read: what was used, assumed and passed over.
    inputs: tuple[Entry, ...] = field(default=(), repr=False)

    def __str__(self) -> str:
        return "\n".join(self.notes) or repr(self)

    @property
    def goodness(self) -> object:
        """How the data compare with the model, if that can be told without a fit."""
        return None

    def simulate(
        self, *, rng: np.random.Generator | None = None, **model: Any
    ) -> tuple[Self, dict[str, Array]]:
        """Draw a twin: the same pixels, mask, noise, beam, selection or exposure, with a new sky.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of randomness; without it, every call differs.
        **model
            For shear, a `shift` makes the convergence lognormal. For galaxies in 3-D, a `flow`,
            which is a `FlowModel`, puts them in redshift space.

        Returns
        -------
        twin : Observation
            It differs from this one only in its data.
        truth : dict of arrays
            What estimators aim at, by the names that `refield.scenarios.draw` gives.

        Examples
        --------
        >>> import refield as rf
        >>> observation, _ = rf.scenarios.draw("gaussian", grid=16)
        >>> twin, truth = observation.simulate()
        >>> truth["field"].shape
        (16, 16)
        """
        # Twins need the estimators' models, and so lie in a later layer.
        twins = load("refield.scenarios.twins.kinds:twins_of")(self, **model)
        twin, truth = twins.draw(np.random.default_rng(rng))
        return twin, {name: x for name, x in truth.items() if not callable(x)}

    def prepared(self, name: str, prepare: Callable[[], Prepared]) -> Prepared:
        """What `prepare` returns, which must serve any data of this survey alike.

        While a result is validated, the data and all their twins share it.
        """
        shared = vars(self).get("_shared", {})
        if name not in shared:
            shared[name] = prepare()
        return shared[name]

    @contextmanager
    def sharing(self) -> Iterator[Callable[[Any], Any]]:
        """Yield a function that copies these data or a twin. All copies share what is `prepared`.

        All of them must be fitted by one method, with the same options.
        """
        shared: dict[str, Any] = {}
        copies = []

        def share(observation: Observation) -> Observation:
            own = copy.copy(observation)
            own._set(_shared=shared)
            if observation is self:
                copies.append(own)
            return own

        try:
            yield share
        finally:
            for each in copies:
                del vars(each)["_shared"]

    def with_default_spectrum(self) -> tuple[Self, list[str]]:
        """These data with a spectrum, for a method that needs one; and lines on its source."""
        if getattr(self, "spectrum", True) is None:
            raise InputError("Give the power spectrum of the field with --spectrum TABLE.")
        return self, []

    def describe_model(self, result: Any) -> tuple[list[str], dict[str, Any]]:
        """Lines and cards on the model behind what an estimator returned."""
        return [], {}

    def with_inputs(self, maps: dict[str, Array]) -> dict[str, Array]:
        """The maps of a result, and those that were made from the input on the way."""
        return maps

    def _set(self, **values: Any) -> None:
        """Fill in defaults, from ``__post_init__``."""
        for name, value in values.items():
            object.__setattr__(self, name, value)


@checked()
@dataclass(frozen=True)
class Series(Observation):
    """Noisy values at scattered times.

    Parameters
    ----------
    data, positions : array (values,)
        The values, and their times.
    noise : float, array or Noise
        The standard deviation of each value.
    correlation : function
        The correlation function of the signal, of the lag in the unit of the times.
    points : array (points,)
        The times at which the signal is wanted.
    unit : str
        The unit of the data, which labels the results and their pictures.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> times = rng.uniform(0, 10, 40)
    >>> data = np.sin(times) + rng.normal(0, 0.1, 40)
    >>> def correlation(lag):
    ...     return np.exp(-(lag**2) / 4)
    >>> observation = rf.observations.Series(
    ...     data, times, 0.1, correlation, np.linspace(0, 10, 5)
    ... )
    >>> rf.methods.run("wiener", observation).estimates[0].value.shape
    (5,)
    """

    positions: Array = field(repr=False)
    noise: Array | float = field(repr=False)
    correlation: ArrayFunction
    points: Array = field(repr=False)

    def __post_init__(self) -> None:
        unit = next(iter(units_of(self.positions)), None)
        self._set(
            positions=in_unit_of(self.positions, unit, "Series: some `positions`"),
            points=in_unit_of(self.points, unit, "Series: the `points`"),
            geometry=Geometry((len(self.points),)),
        )
