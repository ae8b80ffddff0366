"""The effect without each unit, against refits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.results.tested.paired_study import CROSSED, QUIET, SLOPE, run, study

pytestmark = QUIET


@pytest.mark.parametrize(
    ("formula", "term", "by", "kept", "least"),
    [
        ("~ cond * group + (cond|subject)", "cond", "subject", 1, 0.999999),
        ("~ group + (1|subject)", "group", "subject", 1, 0.999999),
        ("~ cond + (cond|subject) + (1|item)", "cond", "subject", 0.6, 0.95),
        ("~ colour + (1|subject)", "colour", "subject", 0.8, 0.95),
        (f"~ kind + {CROSSED}", "kind", "subject", 0.8, 0.95),
        (f"~ kind + {CROSSED}", "kind", "item", 0.8, 0.95),
    ],
)
def test_influence_agrees_with_refitting(formula, term, by, kept, least):
    table, data = study(10, 12, kept, shape=(4,))
    found = run(table, data, formula, terms=term)[term].influence(by, picks=3)
    keeps = [(table[by] != int(label)).to_numpy() for label in found[by]]
    refits = [run(table[keep], data[keep], formula, terms=term)[term] for keep in keeps]
    for column, name in (("estimate_without", "effect"), ("stat_without", "stat")):
        expected = np.array([getattr(one, name)[3] for one in refits])
        assert np.corrcoef(found[column], expected)[0, 1] > least
        assert_allclose(found[column], expected, atol=1e-5 if kept == 1 else np.ptp(expected) / 3)


def test_influence_finds_a_planted_outlier():
    table, data = study(14, kept=0.7)
    data[(table.subject == 9) & (table.cond == "b")] -= 6
    found = run(table, data, SLOPE)["cond"].influence().set_index("subject")
    assert_array_equal(found[["change", "stat_change", "map_change"]].idxmax(), "9")
    assert found.own_effect.idxmin() == "9"
    assert_allclose(found.weight.sum(), 1)


def test_influence_looks_at_the_first_cluster_by_default(paired):
    result, each = paired
    assert result.mask.any()
    assert_allclose(result.influence().own_effect, each[:, result.clusters[0]].mean(axis=1), 1e-5)


def test_the_only_subject_of_a_group_cannot_be_left_out():
    table, data = study()
    table["group"] = np.where(table.subject == 0, "old", "young")
    found = run(table, data, "~ group + (1|subject)")["group"].influence()
    assert_array_equal(found.change.isna(), np.arange(10) == 0)
