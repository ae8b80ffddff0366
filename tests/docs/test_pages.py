"""The site's build runs the manual's examples. These tests see that none escapes it."""

import re
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.model.lmm.test_pymer4 import r  # noqa: F401

ROOT = Path(__file__).parents[2]
sys.path.insert(0, str(ROOT / "docs/_ext"))

from page_examples import LANGUAGES, LEFT_TO_TESTS, fenced_blocks, run_blocks  # noqa: E402

PAGES = sorted((ROOT / "docs").glob("*.md"))


def python_blocks(path):
    return [code for kind, code in fenced_blocks(path.read_text("utf-8")) if kind == "python"]


def run_page(name):
    blocks = python_blocks(ROOT / f"docs/{name}.md")
    assert blocks
    return list(run_blocks(blocks, name))


def test_blocks_share_a_namespace_and_give_their_own_output():
    blocks = ["import matplotlib.pyplot as plt; x = 2; plt.figure()", "print(x * 3)"]
    outputs = [(one.text, len(one.figures)) for one in run_blocks(blocks, "page")]
    assert outputs == [("", 1), ("6\n", 0)]


@pytest.mark.parametrize(
    ("block", "error"),
    [
        ("epochs", NameError),
        ("open('README.md')", FileNotFoundError),
        ("import warnings; warnings.warn('unsound', RuntimeWarning)", RuntimeWarning),
        ("pass  # warns", AssertionError),
    ],
)
def test_a_broken_block_fails(block, error):
    with pytest.raises(error):
        list(run_blocks(["pass", block], "page"))


def test_an_announced_warning_is_shown():
    (output,) = run_blocks(
        ["import warnings; warnings.warn('odd', RuntimeWarning)  # warns"], "page"
    )
    assert output.text == "Warning: odd\n"


def test_no_block_hides_under_another_language():
    for page in [ROOT / "README.md", *PAGES]:
        for kind, code in fenced_blocks(page.read_text("utf-8")):
            assert kind in LANGUAGES or re.match(r"\{(toctree|include|note|warning)\}", kind), page
            assert kind == "python" or not re.search(r"mne_lme\.\w+\(|^>>> ", code, re.M), page


def test_the_front_page_runs_all_of_the_readme():
    end = re.search(r':end-before: "(.+)"', (ROOT / "docs/index.md").read_text("utf-8"))[1]
    assert "```python" not in (ROOT / "README.md").read_text("utf-8").split(end)[1]


def test_the_readme_lists_every_page():
    table = (ROOT / "README.md").read_text("utf-8").split("## Manual")[1]
    listed = {name.lower() for name in re.findall(r"\((?:docs/)?([\w-]+)\.md\)", table)}
    assert listed == {page.stem for page in PAGES} - {"index", "guide", "background"}


def test_the_pages_that_the_build_leaves_out_are_run_below():
    assert {f"test_{name}_page" for name in LEFT_TO_TESTS} <= globals().keys()


def test_speed_page(monkeypatch):
    distributed = pytest.importorskip("distributed")
    clusters = []

    def in_place_of_slurm(**_):
        options = {"processes": False, "dashboard_address": None, "host": "127.0.0.1"}
        options["protocol"] = "tcp"
        options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
        cluster = distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options)
        clusters.append(cluster)
        monkeypatch.setattr(cluster, "scale", lambda *_, **__: None)
        return cluster

    monkeypatch.setitem(
        sys.modules, "dask_jobqueue", SimpleNamespace(SLURMCluster=in_place_of_slurm)
    )
    try:
        assert "<StatMap" in run_page("speed")[-1].text
    finally:
        for cluster in clusters:
            cluster.close()
    assert len(clusters) == 1


@pytest.mark.usefixtures("r")
def test_pymer4_page():
    differences = [float(one.text.split()[-1]) for one in run_page("pymer4")]
    assert max(differences) < 1e-3
