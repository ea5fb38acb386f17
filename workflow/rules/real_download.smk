# Fetch one pinned file of the target `real`.

import sys

from refield.real.sources import public_files


rule real_download:
    output:
        downloads / "{name}",
    log:
        downloads / "logs" / "{name}.log",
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
        address=settings.address,
    shell:
        "{params.python:q} -m refield.real.sources {params.address:q} {wildcards.name:q}"
        " {output:q} 2> {log:q} || {{ cat {log:q} >&2; exit 1; }}"
