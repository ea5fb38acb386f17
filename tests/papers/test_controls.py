"""Every experiment, on one mock of the smoke scale."""

import pytest

from refield.papers import ensembles as trials
from refield.papers.claims import Tally
from verdicts import PAPERS, ensembles, planned

pytestmark = pytest.mark.filterwarnings("ignore::refield.RefieldWarning")
CASES = {name: each for paper in PAPERS for name, each in ensembles(paper).items()}


@pytest.mark.parametrize("arguments", CASES.values(), ids=CASES)
def test_each_control_fails_its_rule(arguments):
    def controls(record):
        mocks = trials.trials_of(record)
        return {x.claim: Tally.of(x.holds, mocks, x.control) for x in trials.claims_of(record)}

    record = trials.repeat(**arguments | {"seeds": 1, "cases": []})
    if not all(tally.judged for tally in controls(record).values()):
        # A tiny mock may lack what a rule needs, such as a faint source.
        counts = dict.fromkeys(("seeds", "least_seeds", "control_seeds"), 4)
        record = trials.repeat(**arguments | counts | {"cases": []})
    tallies = controls(record)
    for claim in trials.claims_of(record):
        control = tallies[claim.claim]
        assert control.judged, claim.claim
        assert not control.met, claim.claim
        assert not claim.cause or claim.cause.run in trials.trials_of(record)[0]

    exhibits = {
        job.name.split("_", 2)[2] for job in planned(arguments["experiment"].split(".")[2]).jobs
    }
    assert {row["exhibit"] for row in trials.scorecard_rows(ensembles=[record])} <= exhibits
