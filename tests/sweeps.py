"""Running a study without Snakemake."""

from refield.studies.batches import run_batch
from refield.studies.settings import Study


def run_studies(store, *, jobs=1, seed=0, **studies):
    """The records of all batches, which run last to first."""
    checked = {name: Study.model_validate(study) for name, study in studies.items()}
    shared = {"studies": checked, "batches": jobs, "seed": seed, "store": store}
    return [run_batch(batch=batch, **shared) for batch in reversed(range(jobs))]
