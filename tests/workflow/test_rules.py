"""The workflow as a user of Snakemake meets it, on one paper at the smoke scale."""

import re
import shlex
import zipfile
from pathlib import Path

import pytest
import yaml
from PIL import Image

from verdicts import ROOT
from workflows import snakemake

CONFIG = ["--config", "scale=smoke", "papers=zaroubi2002"]
FOLDER = "results/smoke/zaroubi2002"
FIGURE = f"{FOLDER}/figures/fig01.png"


def outputs(printed):
    """The first file of each job in a dry run."""
    return re.findall(r"^ +output: ([^,\n]*)", printed, re.M)


@pytest.fixture(scope="module")
def drawn(tmp_path_factory):
    """A folder with some figures and a table, and what their run printed."""
    folder = tmp_path_factory.mktemp("drawn")
    targets = ["zaroubi2002_figure_fig03", FIGURE, f"{FOLDER}/tables/regularisations.csv"]
    return folder, snakemake(folder, *targets, *CONFIG, alone=True)


def test_every_rule_has_a_name_and_says_what_it_does():
    files = [ROOT / "Snakefile", *(ROOT / "workflow/rules").iterdir()]
    rules = re.findall(r"^rule (\w+):\n +(.)", "".join(x.read_text() for x in files), re.M)
    assert {"simulate_mock", "fit_mock", "score_claims", "draw_figure", "report"} <= dict(
        rules
    ).keys()
    assert [name for name, start in rules if start != '"'] == []


def test_a_run_says_how_long_is_left_and_ends_with_where_to_look(drawn):
    folder, printed = drawn
    assert re.search(r"\d+% of the work is done after \d+ s; about \d+ s left", printed)
    assert printed.splitlines()[-1] == f"The result is {FOLDER}/figures/fig03.png"
    costs = (folder / "results/smoke/benchmarks/zaroubi2002_figure_fig01.tsv").read_text()
    cost = dict(zip(*(line.split("\t") for line in costs.splitlines()), strict=True))
    assert float(cost["max_rss"]) > 50 and float(cost["cpu_time"]) > 0.05


def test_a_figures_settings_draw_it_again(drawn, tmp_path):
    settings = (drawn[0] / FIGURE).with_suffix(".yaml")
    assert Image.open(drawn[0] / FIGURE).text["Description"] == settings.read_text()
    assert b"/Subject" in settings.with_suffix(".pdf").read_bytes()
    assert yaml.safe_load(settings.read_text())["zaroubi2002"]["series"]["realisations"] == 100
    # Two jobs are too few for the server of workers, so this also shows that it changes nothing.
    snakemake(tmp_path, FIGURE, "--configfile", settings, alone=True)
    assert (tmp_path / FIGURE).read_bytes() == (drawn[0] / FIGURE).read_bytes()


def test_a_setting_that_does_not_reach_a_figure_leaves_it_alone(drawn):
    other = "zaroubi2002={catalogue: {objects: 300}}"
    assert "Nothing to be done" in snakemake(drawn[0], FIGURE, "-n", *CONFIG, other)


def test_a_jobs_name_still_forces_it_and_sets_its_resources(drawn):
    name = "zaroubi2002_figure_fig01"
    flags = ["--forcerun", name, "--set-resources", f"{name}:mem_mb=1234"]
    printed = snakemake(drawn[0], "zaroubi2002_figure_fig03", "-n", *flags, *CONFIG)
    assert outputs(printed) == [FIGURE]
    assert "mem_mb=1234" in printed
    printed = snakemake(
        drawn[0], "figures", "-n", "--omit-from", "zaroubi2002_data_catalogue", *CONFIG
    )
    assert outputs(printed) and not [path for path in outputs(printed) if "catalogue" in path]


def test_snakemakes_report_holds_figures_and_tables_with_their_captions(drawn):
    folder = drawn[0]
    targets = [FIGURE, f"{FOLDER}/tables/regularisations.csv"]
    snakemake(folder, *targets, "--report", "report.zip", *CONFIG)
    with zipfile.ZipFile(folder / "report.zip") as archive:
        names = {Path(name).name for name in archive.namelist()}
        page = archive.read("report/report.html").decode()
    assert {"fig01.png", "regularisations.csv"} <= names
    assert "<p>A convolved, noisy time series with a gap" in page.replace("\\u003c", "<").replace(
        "\\u003e", ">"
    )
    assert "Zaroubi (2002)" in page


def test_the_target_figures_runs_no_ensemble_and_no_calibration(tmp_path):
    made = outputs(snakemake(tmp_path, "figures", "-n", "--config", "papers=selig2015"))
    assert "results/default/selig2015/tables/table2.csv" in made
    assert all(path.startswith("results/default/selig2015/") for path in made)
    assert not [path for path in made if "trials" in path or "verdicts" in path]


@pytest.mark.parametrize(
    ("arguments", "ending"),
    [
        (["results/paper/selig2015/figures/fig03.png"], "give: --config scale=paper"),
        (["results/smoke/selig2015/figures/fig03.png", *CONFIG], "give: --config papers=selig2015"),
        (["--config", "scael=smoke"], "unknown key 'scael'. Did you mean 'scale'?"),
        (["sweep", *CONFIG], "config/sweeps/wrong_noise.yaml"),
    ],
    ids=["scale", "papers", "key", "sweep"],
)
def test_a_mistake_ends_with_its_remedy(arguments, ending, tmp_path):
    printed = snakemake(tmp_path, *arguments, code=1)
    assert printed.rstrip().endswith(ending)
    assert "Traceback" not in printed and 'File "' not in printed


def test_the_manuals_first_example_keeps_both_figures(tmp_path):
    page = (ROOT / "docs/workflow.md").read_text().replace("\\\n", " ")
    for line in re.findall(r"^snakemake (.*)", page, re.M)[:2]:
        snakemake(tmp_path, *shlex.split(line))
    first, second = (x.read_bytes() for x in tmp_path.glob("results/**/figures/fig01.csv"))
    assert first != second


def test_a_users_rule_may_read_a_file_that_another_scale_has_made(drawn):
    (drawn[0] / "mine.smk").write_text(
        f'include: "{ROOT / "Snakefile"}"\n'
        f'rule mine:\n    input: "{FIGURE}"\n    output: touch("done")'
    )
    printed = snakemake(drawn[0], "-s", "mine.smk", "done", "-n", "--forceall")
    assert outputs(printed) == ["done"]
