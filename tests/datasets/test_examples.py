import runpy
from pathlib import Path

import pytest
from pandas.testing import assert_frame_equal

from mne_lme.study.tables.table_files import read_table

FOLDER = Path(__file__).parents[2] / "datasets"


@pytest.mark.skipif(not FOLDER.exists(), reason="needs the repository's datasets folder")
def test_the_example_files_are_what_the_script_writes(tmp_path):
    runpy.run_path(str(FOLDER / "make_examples.py"))["main"](tmp_path)
    names = sorted(path.name for path in tmp_path.iterdir())
    assert names == sorted(path.name for path in FOLDER.glob("*.?sv"))
    for name in names:
        assert_frame_equal(read_table(tmp_path / name), read_table(FOLDER / name), atol=0.002)
