"""The papers' jobs without Snakemake, and a check of their rules."""

import json
from pathlib import Path

from refield.papers.claims import outcome
from refield.support.options import load
from refield.workflow.config import load_config
from refield.workflow.plan import Plan

ROOT = Path(__file__).parents[1]
PAPERS = sorted(path.stem for path in (ROOT / "config/papers").glob("*.yaml"))


def planned(paper, **config):
    """The section that a paper declares."""
    plan = Plan(load_config(ROOT / "config", {"papers": paper, "scale": "smoke"} | config))
    return plan.papers[0]


def ensembles(paper, **config):
    """The arguments of `repeat` for each of its ensembles."""
    jobs = [job for job in planned(paper, **config).jobs if job.task.endswith(":repeat")]
    return {job.name: json.loads(job.description)["arguments"] for job in jobs}


def check_rules(paper, examples):
    """Each claim has, under some of its words, measures that meet its rule; and then, one for
    each way to fail, changes to them that do not."""
    claims = [claim for each in ensembles(paper).values() for claim in load(each["claims"])]
    for claim in claims:
        found = [each for words, each in examples.items() if words in claim.claim]
        assert len(found) == 1, f"{len(found)} examples for: {claim.claim}"
        good, *changes = found[0]
        assert outcome(claim.holds, good) is True, claim.claim
        assert changes, claim.claim
        for change in changes:
            assert outcome(claim.holds, good | change) is False, (claim.claim, change)
    assert len(examples) == len(claims)


def either(key, good, *bad):
    """For `check_rules`: one measure, at a value that meets the rule and at some that do not."""
    return [{key: good}, *({key: each} for each in bad)]


def each_of(good, *bad):
    """Measures, of which each one alone fails the rule at the value in its place."""
    return [good, *({key: value} for key, value in zip(good, bad, strict=True))]
