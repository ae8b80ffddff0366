"""The results paragraph: its numbers against a t-test, and its claims against the correction."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mne_lme import read_result
from mne_lme.text.wording import distinct, p_value, rounded
from tests.results import handmade
from tests.results.handmade import methods
from tests.results.tested.planted import REGIONS, WINDOWS, analysed, averages, epochs, result_of

RELEASED = Path(__file__).parents[1] / "released" / "1b1f16a"


def numbers(pattern, text):
    found = re.search(pattern.replace("#", r"(-?[\d.]+)"), text)
    assert found, text
    return [float(number) for number in found.groups()]


def test_a_window_is_reported_as_its_paired_t_test():
    result = analysed(regions={"back": REGIONS["back"]}, windows={"late": WINDOWS["late"]})
    text, means = result.describe(level=0.9), averages(REGIONS["back"])[..., 15:21].mean(axis=2)
    test = stats.ttest_rel(means[:, 1], means[:, 0])
    expected = [np.diff(means).mean(), *test.confidence_interval(0.9), 11, test.statistic]
    said = numbers(r"was # µV, 90% CI \[#, #\], which is significant \(t\(#\) = #", text)
    assert_allclose(said, expected, atol=0.006)
    assert_allclose(numbers("were # µV for a and # µV for b", text), means.mean(axis=0), atol=0.006)
    assert_allclose(numbers("d_z = #", text), test.statistic / 12**0.5, atol=0.006)
    assert "late (100–150 ms)" in text and "back (Pz, Oz)" in text and "subject (n = 12)" in text
    assert "biased" not in text and "corrected" not in text


@pytest.mark.parametrize(
    ("options", "claim", "by_when"),
    [
        ({}, "does not establish where or when", False),
        ({"correction": "cluster"}, "does not establish where or when", False),
        ({"correction": "max"}, "holds for each significant point", True),
        ({"correction": "depth"}, "holds for each significant point", True),
        ({"correction": "fdr"}, "establishes no single point", False),
        ({"correction": "none"}, "establishes no effect", False),
        ({"method": "lmeeeg", "n_permutations": 39}, "these subjects and items only", False),
        ({"method": "meld", "n_permutations": 19, "n_bootstrap": 30}, "whole components", False),
    ],
)
@pytest.mark.filterwarnings("ignore:MELD's terms")
def test_the_claim_is_the_corrections(options, claim, by_when):
    text = result_of(**options).describe()
    assert claim in text and "biased upwards" in text and "nan" not in text
    assert ("present by 100 ms" in text) == ("present by" in text) == by_when
    assert ("CI" in text) == ("generalises over subject" in text) == ("method" not in options)


def test_a_clusters_numbers():
    result = result_of(correction="max")
    text, each = result.describe(), np.diff(averages(["Pz", "Oz"])[..., 15:21].mean(axis=2))[:, 0]
    assert "covered Pz and Oz at about 100–150 ms" in text
    said = numbers(r"over the cluster it was # µV, 95% CI \[#, #\]", text)
    expected = [each.mean(), *stats.ttest_1samp(each, 0).confidence_interval()]
    assert_allclose(said, expected, atol=0.006)
    low, high = (1e6 * limit.flat[result.stat.argmax()] for limit in result.band())
    assert_allclose(numbers(r"simultaneous 95% CI \[#, #\]", text), [low, high], atol=0.006)


def test_a_null_result_gives_the_size_that_it_rules_out():
    result = result_of("group")
    (bound,) = numbers("rules out effects larger than # µV", text := result.describe())
    assert result.equivalent(bound * 1e-6).all() and not result.equivalent(bound * 0.9e-6).all()
    assert "No significant effect" in text and "does not show that there is none" in text


def test_an_exact_test_counts_the_observed_pattern():
    assert "all 2,048 sign patterns" in analysed(n_permutations=5000, picks="Pz").describe()


def test_one_tail_does_not_report_the_other():
    text = result_of(tail=-1).describe()
    assert "No significant negative effect" in text and "other direction were not tested" in text
    assert numbers(r"t\(11\) = #", text)[0] < 0


def test_omnibus_tests_and_slopes_have_their_own_words():
    assert re.search(r"F\(2, 22\) = .*root mean square", result_of("colour").describe())
    for term in ("dose", {"dose": 1}, [0, 0, 0, 0, 1, 0]):
        slope = numbers("was # µV per unit of dose,", analysed(term, correction="max").describe())
        assert_allclose(slope, 1, atol=0.15)
    assert "per unit" not in analysed([0, 1, 0, 0, 0, 0]).describe()


def test_every_text_states_the_options():
    options = {"noise": "subject", "regress_baseline": (-0.05, 0), "regions": REGIONS}
    result = analysed(variances="pooled", correction="depth", **options)
    text, works = methods([result])
    for said in (repr(result), result.describe(), text):
        for words in ("noise", "pooled", "baseline (-50 to 0 ms)", "front (F3, F4)", "depth"):
            assert words in said
    assert {"Alday", "Frossard", "Smyth"} <= {work.entry.split(",")[0] for work in works}
    text = analysed("baseline", regress_baseline=(None, 0)).describe()
    assert "µV per µV" in text and " to 0 ms) was a covariate" in text


@pytest.mark.parametrize("name", ["evoked", "tfr", "spectrum", "mixed", "array", "meld"])
def test_old_files_say_that_they_have_no_intervals(name):
    text = read_result(RELEASED / f"{name}.h5").describe()
    assert "There are no intervals" in text and "CI" not in text and "nan" not in text


@pytest.mark.parametrize("shape", [(), (1,), (9,), (2, 3, 4)])
def test_arrays_of_any_shape(shape):
    space = handmade.FeatureSpace.for_array(shape)
    assert "t(19) = 6.00" in handmade.statmap(space, np.full(shape, 6.0)).describe()


def test_depth_says_by_when_and_marks_a_wave_that_lasts_to_the_end():
    row = result_of(correction="depth").cluster_table().iloc[0]
    assert (row.present_by, row.at_edge) == (pytest.approx(0.1), False)
    assert row.present_at in ("Pz", "Oz")
    cut = analysed(correction="depth", tmax=0.14)
    assert cut.cluster_table().at_edge[0] and "tested from their other side" in cut.describe()
    assert "present_by" in result_of("group", correction="depth").cluster_table()
    assert "present_by" not in result_of().cluster_table()


@pytest.mark.parametrize("method", ["score", "lmeeeg"])
@pytest.mark.parametrize("term", ["cond", "colour"])
def test_a_clusters_mass_gives_its_p_value_in_old_files_too(term, method):
    weak = epochs().copy().crop(tmax=0.09)
    result = analysed(term, weak, correction="cluster", method=method, n_permutations=99)
    for one in (result, replace(result, z=None)):
        table = one.cluster_table()
        exceeding = (table.mass.abs().to_numpy()[:, None] <= result.H0).sum(axis=1)
        assert len(table) > 2
        assert_allclose((1 + exceeding) / 100, table.p_value)


def test_numbers_in_print():
    assert [p_value(p, 0.05) for p in (0.0005, 0.0312, 0.0504)] == [
        "p < 0.001",
        "p = 0.031",
        "p = 0.0504",
    ]
    assert rounded([1000.12, 1000.31]) == ["1000.12", "1000.31"]
    assert rounded([-0.001, 2.345678]) == ["0.00", "2.35"]
    assert rounded([2.3456e-9]) == ["2.35e-09"]
    assert distinct([0.123456789, 2.0]) == ["0.12", "2"]
    assert distinct([1.0001, 1.0002]) == ["1.0001", "1.0002"]
