"""A paragraph names each choice that changed the result, and leaves warnings to the analyst."""

import re
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mne_lme import Contrast, Pairwise, fit_mass, mass_test, read_result
from tests.released import later_programs
from tests.results import handmade
from tests.results.tested.planted import analysed, epochs

RELEASED = Path(__file__).parents[1] / "released"
WITH_PARAGRAPHS = sorted(set(RELEASED.glob("*/*.h5")) - set(RELEASED.glob("*/massfit*")))
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:tests")
FOR_THE_ANALYST = re.compile(r"\w=[\w'\"]|\w\(\)|\b(you|your|Use|Write|Pass|Choose|Add)\b")


def with_a_bad_channel():
    each = {s: epochs()[f"subject == {s}"] for s in range(12)}
    each[2].info["bads"] = ["Oz"]
    return each


def with_gaps():
    data = epochs().copy()
    data.metadata = data.metadata.assign(dose=data.metadata.dose.mask(np.arange(288) < 5))
    return data


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"reml": False}, "by maximum likelihood"),
        ({"weights": "dose"}, "weighted by dose"),
        ({"weights": np.arange(1, 289)}, "weighted by given weights"),
        ({"noise": "trial"}, "each trial's noise variance"),
        ({"correction": "cluster", "threshold": 2.58}, "threshold z = 2.58"),
        ({"correction": "depth", "threshold": 2.3}, "threshold z = 2.3"),
        ({"e_power": 0.5, "h_power": 3}, "E = 0.5, H = 3"),
        ({"adjacency": False}, "had no neighbours"),
        ({"adjacency": np.ones((8, 8))}, "a given adjacency"),
        ({"tail": 1}, "positive effects only"),
        ({"alpha": 0.01}, "alpha was 0.01"),
        ({"rng": 77}, "seed 77"),
        ({"picks": ["Pz", "Oz"], "tmin": 0.05}, "(Pz and Oz; 50–240 ms)"),
        ({"units": ["subject", "dose"]}, "dose (n = 4)"),
        ({"data": with_gaps}, "lacked a value of the model (5 of 288)"),
        ({"data": with_a_bad_channel, "bads": "drop"}, "(1 of 8, in 1 of 12 recordings) were drop"),
        ({"data": with_a_bad_channel, "bads": "interpolate"}, "were interpolated"),
        ({"method": "lmeeeg", "blocks": False, "n_permutations": 39}, "shuffled freely"),
        (
            {"method": "meld", "stability": 0.2, "n_bootstrap": 20, "n_permutations": 19},
            "p < 0.2 in 20",
        ),
    ],
)
def test_each_choice_is_named_in_every_text(options, words):
    result = analysed(**{k: v() if callable(v) else v for k, v in options.items()})
    assert words not in analysed().describe()
    for text in (result.describe(), handmade.methods([result])[0]):
        assert words in text and not FOR_THE_ANALYST.search(text)


def test_a_policy_that_changed_nothing_is_not_named():
    assert analysed(bads="interpolate", nan="missing").describe() == analysed().describe()


def test_warnings_go_to_the_log_and_the_printout(capsys):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"subject": np.repeat(range(4), 40), "kind": ["a", "b"] * 80})
    table["age"] = table.subject + 9
    data = rng.normal(size=(160, 6)) * rng.lognormal(0, 0.6, (160, 1))
    result = mass_test(data, "~ kind * age + (1|subject)", metadata=table, terms="kind")["kind"]
    capsys.readouterr()
    text, logged = result.describe(), capsys.readouterr().out
    assert not FOR_THE_ANALYST.search(text) and "(b - a) at age = 10.5 was tested" in text
    assert "too few for alpha" in logged and "Write C(age)" not in logged
    assert len(result.analysis.notes) >= 3
    assert all(note in repr(result) and note not in text for note in result.analysis.notes)


@pytest.mark.parametrize("path", WITH_PARAGRAPHS, ids=lambda path: path.name)
def test_released_files_are_fit_to_paste(path):
    text = read_result(path).describe()
    assert not FOR_THE_ANALYST.search(text) and "nan" not in text and "format" not in text


@pytest.mark.parametrize(
    ("name", "said", "unsaid"),
    [
        ("odd_level", "the effect was 1.34 µV, simul", "per unit"),
        ("averages", "fitted to 20 observations by REML. The fit was weighted", "trials"),
        ("simple", "for group = old was", "n = 10"),
        ("missing", "t(8) = 8.82 over subject (n = 9)", "t(9)"),
        ("left_side", "log(abs(y))", "µV"),
    ],
)
def test_files_of_version_2_describe_themselves_rightly(name, said, unsaid):
    text = read_result(RELEASED / "52a9f6e" / f"{name}.h5").describe()
    assert said in text and unsaid not in text


def test_the_kinds_of_old_files_are_those_of_a_new_analysis():
    _, new = next(later_programs.results_to_save())
    for name, old in read_result(RELEASED / "52a9f6e" / "terms.h5").items():
        assert old._context.kind == new[name]._context.kind
        assert old._context.sample.n_rows == new[name]._context.sample.n_rows
    a, b = read_result(RELEASED / "52a9f6e" / "terms.h5")["cond"]._findings().means.values()
    assert_allclose(b - a, new["cond"].estimate, rtol=1e-4)
    assert not np.allclose(new["cond"].effect, new["cond"].estimate, rtol=1e-2, atol=0)


@pytest.mark.parametrize("level", ["slope of hill", "a]:x", "b) x (slope of c", "p|q"])
def test_a_levels_name_changes_no_unit(level, tmp_path):
    data = epochs().copy()
    data.metadata = data.metadata.assign(cond=data.metadata.cond.replace({"b": f"z {level}"}))
    for term in ("cond", Pairwise("cond"), {f"cond[T.z {level}]": 1}):
        assert "per unit" not in analysed(term, data).describe()
    fit_mass(data, "~ cond * dose + (cond|subject)", picks="Pz").save(tmp_path / "fit.h5")
    fit = read_result(tmp_path / "fit.h5")
    for kind in ("beta", "sd"):
        for name in fit.maps(kind):
            (panel,) = fit.maps(kind)._view(name, (None, None), None).panels()
            assert panel.label == ("µV per unit of dose" if name.endswith("dose") else "µV")


@pytest.mark.parametrize(
    ("fixed", "term", "n_subjects", "n_rows"),
    [
        ("cond * group + dose", Contrast("cond", at={"group": "old"}), 6, 144),
        ("cond * group", {"cond[T.b]": 1}, 6, 144),  # a simple effect in all but name
        ("cond + group", Contrast("cond", at={"group": "old"}), 12, None),
        ("third + cond", Contrast("third", {"x": 1, "y": -1}), 8, 192),
        ("cond * colour", Contrast("cond", at={"colour": "red"}), 12, 96),
        ("cond * group", "cond", 12, None),
    ],
)
def test_the_sample_is_the_one_that_the_effect_rests_on(fixed, term, n_subjects, n_rows):
    table = epochs().metadata.assign(third=lambda t: np.array([*"xyz"])[t.subject % 3])
    table["dose"] = table.dose + np.random.default_rng(0).normal(size=288)
    options = {"metadata": table, "terms": [term], "n_permutations": 39, "picks": "Pz"}
    (result,) = mass_test(epochs(), f"~ {fixed} + (1|subject)", **options).values()
    for text in (result.describe(), result.describe(windows={"w": (0, 0.1)}), repr(result)):
        assert f"over subject (n = {n_subjects})" in text
        assert re.findall(r"rests on (\d+)", text) == [str(n_rows)] * bool(n_rows)


def test_rows_are_called_what_they_are():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"subject": np.repeat(range(10), 2), "kind": ["a", "b"] * 10})
    data = rng.normal(size=(20, 5))

    def said(table, data, **options):
        return mass_test(data, "~ kind + (1|subject)", metadata=table, **options).describe()

    assert "fitted to 20 observations" in said(table, data)
    counted = table.assign(n_trials=np.arange(10, 30))
    assert "fitted to 20 averages of 390 trials" in said(counted, data, weights="n_trials")
    # A count beside single trials does not make them averages.
    assert "fitted to 60 trials" in said(pd.concat([counted] * 3), rng.normal(size=(60, 5)))


def test_an_interval_off_zero_beside_a_null_result_is_explained():
    table = pd.DataFrame({"subject": np.repeat(range(15), 20), "kind": ["a", "b"] * 150})
    explained = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        data = rng.normal(0, 2, (300, 80)) + rng.normal(0, 6, (300, 1))
        data[1::2, 16] += 3.5
        result = mass_test(data, "~ kind + (1|subject)", metadata=table, n_permutations=199, rng=0)
        row, text = result.summary().iloc[0], result.describe()
        disagree = not row.significant and row.ci_low * row.ci_high > 0
        assert ("excludes zero where the test is not significant" in text) == disagree
        explained += disagree
    assert explained


@pytest.mark.parametrize("sign", [1, -1])
def test_the_ruled_out_size_covers_both_limits(sign):
    data = mne.EpochsArray(sign * epochs().get_data(), epochs().info, metadata=epochs().metadata)
    result = analysed(data=data, tail=-sign, picks="Pz")  # the effect lies on the other side
    assert float(re.search(r"larger than (\S+) µV", result.describe())[1]) > 3


def test_subjects_are_counted_where_the_test_does_not_generalise_over_them():
    assert "288 trials over subject (n = 12)" in analysed(units="dose").describe()
    term, options = (
        Contrast("cond", at={"group": "old"}),
        {"method": "lmeeeg", "n_permutations": 39},
    )
    text = mass_test(epochs(), "~ cond * group + (1|subject)", terms=term, **options).describe()
    assert "rests on 144 trials over subject (n = 6)" in text
