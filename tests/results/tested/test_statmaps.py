"""What a result carries beside its test, and all terms in one table and one file."""

import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from mne_lme import Pairwise, read_result
from tests.results.tested.paired_study import (
    CROSSED,
    QUIET,
    SHAPE,
    SLOPE,
    as_epochs,
    averages,
    differences,
    run,
    study,
)

pytestmark = QUIET
RELEASED = Path(__file__).parents[2] / "released" / "1b1f16a"


def test_conditions_are_the_marginal_means_of_the_compared_cells():
    table, data = study()
    terms = {"both": "cond:colour", "mean": "Intercept", "pair": Pairwise("colour")}
    terms |= {"weights": {"cond[T.b]": 1}}
    maps = run(table, data, "~ cond * colour + (1|subject)", terms=terms)
    means, both = averages(table, data, "cond", "colour"), maps["both"].conditions
    assert list(both)[:2] == ["a/blue", "a/green"]
    assert_allclose(list(both.values()), means.reshape(8, *SHAPE), atol=1e-9)
    assert_allclose(maps["mean"].conditions["grand mean"], data.mean(axis=0), atol=1e-9)
    pair = maps["pair: blue - red"].conditions
    assert list(pair) == ["blue", "red"]
    assert_allclose(list(pair.values()), means.mean(axis=0)[[0, 2]], atol=1e-9)
    assert maps["weights"].conditions == {}


@pytest.mark.parametrize(("term", "function"), [("rt", float), ("log(rt)", np.log)])
def test_a_covariate_is_shown_at_three_percentiles(term, function):
    table, data = study()
    result = run(table, data, f"~ {term} + (1|subject)")[term]
    values = [float(label.removeprefix("rt = ")) for label in result.conditions]
    assert_allclose(values, np.percentile(table.rt, [10, 50, 90]), atol=10)
    low, _, high = result.conditions.values()
    assert_allclose((high - low) / (function(values[2]) - function(values[0])), result.effect)


def test_computed_predictors_are_shown_and_held_as_they_enter_the_model():
    table, data = study()
    table["rt"] = np.where(table.subject < 4, 400, 700) + 10 * table.item
    formula = "~ cond * between(rt, subject) + I(item > 3) + (1|subject)"
    maps = run(table, data, formula)
    assert list(maps["I(item > 3)"].conditions) == ["I(item > 3) = False", "I(item > 3) = True"]
    between = maps["between(rt, subject)"].conditions
    assert list(between) == ["between(rt, subject) = 435", "between(rt, subject) = 735"]
    assert_allclose(list(between.values()), averages(table, data, "group"), atol=1e-9)
    own = list(maps["cond"].subject_effects().values())
    assert_allclose(own, differences(table, data), atol=1e-6)


def test_z_has_the_p_of_the_statistic(paired):
    result = paired[0]
    assert_allclose(stats.norm.sf(result.z), stats.t.sf(result.stat, 9), 1e-4)


def test_all_terms_share_a_table_and_a_file(tmp_path):
    table, data = study(12, kept=0.8)
    data[table.subject == 3, 0] = np.nan
    formula = f"~ cond * group + colour + {CROSSED}"
    maps = run(table, as_epochs(data), formula, nan="missing", noise="subject")
    maps.save(tmp_path / "all.h5")
    for again in (read_result(tmp_path / "all.h5"), pickle.loads(pickle.dumps(maps))):
        assert list(again) == list(maps)
        assert again["group:cond"].analysis == maps["cond:group"].analysis
        for term, result in maps.items():
            assert_array_equal(again[term].band(0.9), result.band(0.9))
            assert_array_equal(again[term].z, result.z)
            np.testing.assert_equal(again[term].conditions, result.conditions)
            assert again[term].influence().equals(result.influence())
            assert again[term].intervals().equals(result.intervals())
        np.testing.assert_equal(again["cond"].subject_effects(), maps["cond"].subject_effects())
        assert again["cond"].noise.table.equals(maps["cond"].noise.table)

    summary, cond = maps.summary().set_index("term"), maps["cond"]
    assert list(summary.index) == list(maps)
    assert_array_equal(summary.p_value, [one.p_values.min() for one in maps.values()])
    peak = np.abs(cond.stat * cond.clusters[0]).argmax()
    assert summary.ci_low["cond"] == cond.band()[0].flat[peak]
    assert summary.channel["cond"] == cond.ch_names[peak // 5]
    clusters = maps.cluster_table()
    assert list(clusters.term) == [term for term, one in maps.items() for _ in one.clusters]
    assert_array_equal(maps.to_data_frame().query("term == 'cond'").stat, cond.stat.ravel())


def test_other_programs_find_the_error_in_the_file(paired, tmp_path):
    paired[0].save(tmp_path / "one.h5")
    with h5py.File(tmp_path / "one.h5") as file:
        assert_allclose(file["mne_lme/key_arrays/key_se"][()], stats.sem(paired[1]), 1e-6)


def test_results_without_scores_say_why(tmp_path):
    old = read_result(RELEASED / "evoked.h5")
    old.save(tmp_path / "again.h5")
    shuffled = run(*study(), SLOPE, method="lmeeeg")
    assert list(shuffled["cond"].conditions) == ["a", "b"]
    assert shuffled.summary().se.isna().all()
    assert (old.z, old.conditions, old.noise) == (None, None, None)
    reasons = "format version 1", "format version 1", "method='score'"
    results = old, read_result(tmp_path / "again.h5"), shuffled["cond"]
    for result, reason in zip(results, reasons, strict=True):
        for name in ("se", "band", "influence", "intervals", "subject_effects", "standardized"):
            with pytest.raises(ValueError, match=f"no standard errors.*{reason}"):
                getattr(result, name)()
