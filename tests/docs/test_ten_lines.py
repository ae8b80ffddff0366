"""Real studies reach a figure and a results paragraph in ten lines, written from the manual."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

README = (Path(__file__).parents[2] / "README.md").read_text("utf-8")

ERP_CORE = """
from pathlib import Path
import mne_lme
paths = sorted(Path("derivatives").rglob("*_epo.fif"))
formula = "~ `Trial type` + (`Trial type`|subject) + (1|stimulus)"
maps = mne_lme.mass_test(paths, formula, tmin=0, rng=0)
maps["Trial type"].plot_erp("Pz")
print(maps["Trial type"].describe())
"""


def run(script, folder, capsys):
    assert len([line for line in script.splitlines() if line]) <= 10
    namespace = {}
    exec(script.replace('"derivatives"', repr(str(folder))), namespace)
    (number,) = plt.get_fignums()
    labels = [ax.get_ylabel() for ax in plt.figure(number).axes]
    assert any("Difference (µV)" in label for label in labels)
    return capsys.readouterr().out, namespace["maps"]


def test_the_readmes_lines_take_the_muse_study_as_it_lies(data_dir, capsys):
    block = re.findall(r"```python\n(.*?)```", README, re.S)[1]
    text, _ = run(f"import mne_lme\n{block}", data_dir / "muse_cueing", capsys)
    for fact in ("valid - invalid", "4,068 trials", "n = 62", "µV", "95% CI", "TFCE"):
        assert fact in text


def test_erp_core_gives_its_p3(data_dir, capsys):
    text, maps = run(ERP_CORE, data_dir / "erpcore_p3", capsys)
    for fact in ("Rare - Frequent", "n = 6", "was significant", "µV", "95% CI"):
        assert fact in text
    # The subjects' differences average 4.0 µV (paired t = 2.9), or 4.7 µV if weighted by their
    # trials. The model's weights lie between those two.
    p3 = maps["Trial type"].intervals({"Pz": ["Pz"]}, {"P3": (0.3, 0.6)}).iloc[0]
    assert 3.95e-6 < p3["estimate"] < 4.75e-6
    assert abs(p3["stat"] - 2.9) < 0.5
