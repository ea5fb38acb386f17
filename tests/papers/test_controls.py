"""Every experiment, on one mock of the smoke scale."""

import pytest

from refield.papers import ensembles as trials
from refield.papers.claims import Tally
from verdicts import PAPERS, ensembles, planned

pytestmark = pytest.mark.filterwarnings("ignore::refield.RefieldWarning")
CASES = {name: each for paper in PAPERS for name, each in ensembles(paper).items()}


@pytest.mark.parametrize("arguments", CASES.values(), ids=CASES)
def test_each_control_fails_its_rule(arguments):
    record = trials.repeat(**arguments | {"seeds": 1, "cases": []})
    for claim in trials.claims_of(record):
        control = Tally.of(claim.holds, trials.trials_of(record), claim.control)
        assert control == Tally(met=0, judged=1, tried=1), claim.claim
        assert not claim.cause or claim.cause.run in trials.trials_of(record)[0]

    exhibits = {
        job.name.split("_", 2)[2] for job in planned(arguments["experiment"].split(".")[2]).jobs
    }
    assert {row["exhibit"] for row in trials.scorecard_rows(ensembles=[record])} <= exhibits
