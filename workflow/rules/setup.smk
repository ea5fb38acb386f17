# Check the config, and plan the jobs that the other files' rules run.

from pathlib import Path

from refield.workflow.rules import RUN_JOB, Rules

refield_rules = Rules(workflow, config)
plan = refield_rules.plan
# The folder of this scale, such as results/default.
SCALE_FOLDER = plan.folder


onstart:
    refield_rules.start()


onsuccess:
    refield_rules.finish()
