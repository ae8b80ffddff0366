import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from mne_lme.datasets import Detection, score_detection, simulate_meld


def cluster_sizes(pattern):
    truth = simulate_meld(pattern=pattern, n_subjects=1, n_trials=2, rng=0)[2]
    labels = ndimage.label(truth, np.ones((3, 3)))[0]
    return sorted(np.bincount(labels.ravel())[1:], reverse=True)


def test_the_patterns_of_experiment_a():
    assert cluster_sizes("central") == cluster_sizes(100) == [100]
    assert cluster_sizes("split") == [25] * 4
    assert cluster_sizes("dispersed") == cluster_sizes(4) == [4] * 25


def test_centrality_is_the_size_of_the_largest_cluster():
    for centrality in range(4, 101):
        largest, *others = cluster_sizes(centrality)
        assert largest == centrality
        assert sum(others) == 100 - centrality
        assert set(others[:-1]) <= {4}


def test_the_design_is_the_papers():
    data, table, truth = simulate_meld(rng=0)
    assert data.shape == (450, 100, 100)
    assert truth[45:55, 45:55].all()
    assert_array_equal(pd.crosstab(table["subject"], table["item"]), np.ones((9, 50)))
    assert_array_equal(pd.crosstab(table["subject"], table["beh"]), np.full((9, 2), 25))
    assert (table.groupby("item")["beh"].nunique() == 2).mean() > 0.9
    assert_allclose([data[:, ~truth].mean(), data[:, ~truth].std()], [0, 1], atol=0.002)


def signal(n_subjects, n_trials, **effects):
    """Return what some effects add to the noise, which is the same at each true feature."""
    none = {"slope": 0, "subject_sd": 0, "item_sd": 0, "rng": 1}
    none |= {"n_subjects": n_subjects, "n_trials": n_trials}
    data, table, _ = simulate_meld(**none | effects)
    data -= simulate_meld(**none)[0]
    assert_allclose(data[:, 45, 45], data[:, 54, 50], atol=1e-12)
    assert not data[:, :45].any()
    return table.assign(y=data[:, 45, 45])


def test_the_signal_follows_the_model():
    table = signal(2, 10, slope=0.7)
    assert_allclose(table["y"], 0.7 * table["beh"])
    # An SD from 300 values has a standard error of 4%.
    items = signal(2, 300, item_sd=2).groupby("item")["y"]
    assert items.std().max() < 1e-12
    assert items.mean().std() == pytest.approx(2, rel=0.15)
    means = signal(300, 2, subject_sd=0.1).pivot_table("y", "subject", "beh")
    assert_allclose([means.mean(axis=1).std(), (means[0.5] - means[-0.5]).std()], 0.1, rtol=0.15)


def test_one_seed_gives_one_data_set_and_no_slope_no_truth():
    first, again, other = (simulate_meld(slope=0, n_trials=2, rng=rng) for rng in (1, 1, 2))
    assert_array_equal(first[0], again[0])
    assert first[1].equals(again[1])
    assert not np.array_equal(first[0], other[0])
    assert not first[2].any()


@pytest.mark.parametrize(
    "option",
    [
        {"pattern": "centre"},
        {"pattern": 0.9},
        {"pattern": 101},
        {"slope": np.nan},
        {"n_subjects": 0},
        {"n_trials": 5},
        {"item_sd": -1},
    ],
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        simulate_meld(**option)


def test_scores_by_hand():
    truth, mask = np.arange(10) < 4, np.isin(np.arange(10), [0, 1, 2, 8, 9])
    mcc = (3 * 4 - 2 * 1) / np.sqrt(5 * 4 * 6 * 5)
    assert score_detection(mask, truth) == Detection(0.75, 0.6, pytest.approx(mcc))


def test_mcc_is_the_correlation_of_large_masks():
    rng = np.random.default_rng(0)
    truth = rng.random((600, 600)) < 0.5
    mask = truth ^ (rng.random(truth.shape) < 0.2)
    expected = np.corrcoef(mask.ravel(), truth.ravel())[0, 1]
    assert score_detection(mask, truth).mcc == pytest.approx(expected)


def test_empty_masks():
    some, none = np.arange(5) < 2, np.zeros(5, bool)
    missed, invented = score_detection(none, some), score_detection(some, none)
    assert_array_equal([missed.sensitivity, missed.precision, missed.mcc], [0, np.nan, 0])
    assert_array_equal([invented.sensitivity, invented.precision, invented.mcc], [np.nan, 0, 0])


def test_p_values_or_other_shapes_are_refused():
    with pytest.raises(TypeError, match="mask must be an array of bool"):
        score_detection(np.array([0.2, 0.01]), [False, True])
    with pytest.raises(ValueError, match=r"\(2, 1\), but truth has \(2,\)"):
        score_detection([[True], [False]], [False, True])
