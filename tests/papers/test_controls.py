"""Every experiment, on one mock of the smoke scale."""

import pytest

from refield.papers import ensembles as trials
from refield.papers.claims import Tally
from verdicts import PAPERS, ensembles, planned

pytestmark = pytest.mark.filterwarnings("ignore::refield.RefieldWarning")
CASES = {name: each for paper in PAPERS for name, each in ensembles(paper).items()}


@pytest.mark.parametrize("arguments", CASES.values(), ids=CASES)
def test_each_control_fails_its_rule(arguments):
    mocks = []
    for seed in range(4):  # A tiny mock may lack what a rule needs, such as a faint source.
        record = trials.repeat(**arguments | {"seed": arguments["seed"] + seed, "cases": []})
        mocks += trials.trials_of(record)
        tallies = {x.claim: Tally.of(x.holds, mocks, x.control) for x in trials.claims_of(record)}
        if all(tally.judged for tally in tallies.values()):
            break
    for claim in trials.claims_of(record):
        control = tallies[claim.claim]
        assert control.judged, claim.claim
        assert not control.met, claim.claim
        assert not claim.cause or claim.cause.run in trials.trials_of(record)[0]

    exhibits = {
        job.name.split("_", 2)[2] for job in planned(arguments["experiment"].split(".")[2]).jobs
    }
    assert {row["exhibit"] for row in trials.scorecard_rows(ensembles=[record])} <= exhibits
