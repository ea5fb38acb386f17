"""What the mocks of Figs. 3 to 11 give for each claim. The scorecard prints it beside them."""

from refield.io.records import Record
from refield.papers.kitaura2008 import krylov_claims, map_claims, solver_claims
from refield.papers.kitaura2008.cases import Mock
from refield.papers.kitaura2008.measures import RACED
from refield.papers.kitaura2008.races import Race
from refield.papers.kitaura2008.settings import CurveSettings


def measure(*, mocks: Record, fits: Record, settings: CurveSettings) -> Record:
    races = {name: Race.on(Mock.stored(mocks, name), fits[f"{name}_proper"]) for name in RACED}
    return {
        **map_claims.in_figures(mocks, fits),
        **krylov_claims.in_figures(races, settings),
        **solver_claims.in_figures(races, Mock.stored(mocks, "window").case, settings),
    }
