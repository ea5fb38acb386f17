# The public data of the target `real`.

import sys

from refield.real.sources import public_files


rule real_download:
    """Fetch one file, which is pinned by its checksum."""
    output:
        plan.downloads / "{name}",
    log:
        plan.downloads / "logs" / "{name}.log",
    wildcard_constraints:
        name="|".join(public_files()),
    # A cluster's nodes often have no network.
    localrule: True
    conda:
        "../environment.yaml"
    resources:
        cpus=1,
    params:
        python=sys.executable,
        address=plan.config.real.address,
    shell:
        "{params.python:q} -m refield.real.sources {params.address:q} {wildcards.name:q}"
        " {output:q} 2> {log:q} || {{ cat {log:q} >&2; exit 1; }}"
