"""What all kinds of data share, and the simplest of them."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, Self

from refield.io.geometry import Geometry
from refield.spaces.arguments import checked
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError
from refield.support.ledger import Entry
from refield.support.objects import PublicObject
from refield.support.quantities import in_unit_of, units_of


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
