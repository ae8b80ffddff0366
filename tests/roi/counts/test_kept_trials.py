import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_lme import decode_events, trial_table
from mne_lme.datasets import simulate_faces, simulate_heise
from mne_lme.roi import count_trials, delete_casewise

TABLE = simulate_heise(rng=3, pattern=1, low_count=0.32)


def of_counts(counts):
    rows = [(s, c, n) for s, row in enumerate(counts) for c, n in enumerate(row)]
    table = pd.DataFrame(rows, columns=["subject", "condition", "n_trials"])
    return count_trials(table, "condition", counts="n_trials")


def test_the_tables_match_a_cross_tabulation():
    report = count_trials(TABLE, "emotion", between="age", n_planned=50)
    expected = pd.crosstab(TABLE["subject"], TABLE["emotion"])
    assert (expected == 0).any(axis=None)
    assert_array_equal(report.by_subject, expected)
    assert_allclose(report.by_condition["lost"], 1 - expected.sum() / 2500)
    for least in (10, 15):
        out = expected.index[(expected < least).any(axis=1)]
        assert report.excluded(least) == report.exclusions.loc[least, "subjects"] == list(out)
        assert report.exclusions.loc[least, "n_trials"] == TABLE["subject"].isin(out).sum()
        ages = TABLE[TABLE["subject"].isin(out)].groupby("age")["subject"].nunique()
        assert_array_equal(report.by_group[f"below_{least}"], ages)
    showings = TABLE.groupby(["emotion", "presentation"])["subject"]
    assert_allclose(report.by_presentation["lost"], 1 - showings.size() / 250)
    assert_array_equal(report.by_presentation["n_subjects"], showings.nunique())
    assert "excludes 16 of 50 subjects (32%)" in repr(report)


def test_epochs_and_their_table_at_three_channels_count_alike():
    epochs = decode_events(simulate_faces(rng=0, n_subjects=4, n_channels=16, sfreq=20))
    table = trial_table(epochs, picks=["C3", "Cz", "C4"], tmin=0.3, tmax=0.5)
    direct, tabled = count_trials(epochs, "emotion"), count_trials(table, "emotion")
    assert direct.by_subject.sum(axis=1).to_dict() == {k: len(v) for k, v in epochs.items()}
    assert_array_equal(direct.by_subject, tabled.by_subject)
    assert_array_equal(direct.by_presentation, tabled.by_presentation)
    erplab = count_trials(table.rename(columns={"channel": "chlabel"}), "emotion")
    assert_array_equal(direct.by_subject, erplab.by_subject)


def test_rows_without_a_response_are_planned_but_lost():
    table = simulate_heise(rng=0, n_subjects=4)
    table.loc[(table["presentation"] == 10) | (table["subject"] == "sub-02"), "amplitude"] = np.nan
    report = count_trials(table, "emotion")
    assert report.by_subject["A"].tolist() == [45, 0, 45, 45]
    assert report.by_condition["n_planned"].tolist() == [50, 50]
    assert report.by_presentation.loc["B", "lost"].tolist() == [0.25] * 9 + [1]


def test_rows_without_a_label_are_counted_in_a_warning():
    table = TABLE.assign(emotion=TABLE["emotion"].mask(TABLE.index < 3))
    with pytest.warns(RuntimeWarning, match="3 of .* 'emotion' in 3"):
        assert count_trials(table, "emotion").by_subject.sum().sum() == len(TABLE) - 3


def test_averages_are_not_taken_for_single_trials_in_silence():
    table = TABLE.groupby(["subject", "emotion"]).size().rename("n_trials").reset_index()
    with pytest.warns(RuntimeWarning, match="counts='n_trials'"):
        count_trials(table, "emotion")


def test_a_condition_that_nobody_has_is_named():
    table = TABLE.query("not (emotion == 'B' and actor == 'actor-2')")
    with pytest.warns(RuntimeWarning, match="No subject has a trial of .*B.*actor-2"):
        assert count_trials(table, ["emotion", "actor"]).exclusions["share"].tolist() == [1, 1]


def test_casewise_deletion_keeps_whole_subjects():
    counts = pd.crosstab(TABLE["subject"], TABLE["emotion"])
    expected = TABLE[TABLE["subject"].map(counts.min(axis=1)) >= 15]
    pd.testing.assert_frame_equal(delete_casewise(TABLE, "emotion", min_trials=15), expected)


def test_agreement_of_the_six_targets_of_shrout_and_fleiss():
    """Their Tables 2 to 4 (1979) give the mean squares 11.24, 32.49 and 1.02, and ICC(2,1)."""
    ratings = [[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]]
    found = of_counts(ratings).agreement()
    assert_allclose(found[["icc", "var_error"]], [0.29, 1.02], atol=0.005)
    assert_allclose(found["var_subject"], (11.24 - 1.02) / 4, atol=0.005)
    assert_allclose(found["var_condition"], (32.49 - 1.02) / 6, atol=0.005)
    assert_allclose(found[["F", "df_num", "df_den"]], [32.49 / 1.02, 3, 15], rtol=0.005)
    # The interval that R's irr package prints for these ratings.
    assert_allclose(found[["ci_low", "ci_high"]], [0.019, 0.761], atol=0.001)


def test_agreement_at_its_limits():
    same = of_counts([[3, 3, 3], [7, 7, 7], [11, 11, 11]]).agreement()
    assert same[["icc", "ci_low", "ci_high"]].tolist() == [1, 1, 1]
    with pytest.raises(ValueError, match="Every subject has 5 trials"):
        of_counts([[5, 5], [5, 5]]).agreement()
    with pytest.raises(ValueError, match="two subjects and two conditions"):
        of_counts([[5, 6]]).agreement()


def test_the_plot_draws_the_counts_and_keeps_labels_as_text():
    table = TABLE.replace({"emotion": {"A": r"$\oops$", "B": "_b"}, "subject": {"sub-01": r"$\x$"}})
    report = count_trials(table, "emotion")
    figure = report.plot()
    figure.canvas.draw()
    left, right = figure.axes
    assert sorted(left.lines[0].get_ydata()) == sorted(report.by_subject.iloc[:, 0])
    assert_allclose(right.lines[1].get_ydata(), 100 * report.by_presentation.loc["_b", "lost"])
    assert [text.get_text() for text in right.get_legend().get_texts()] == [r"$\oops$", "_b"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_planned": 40}, "a subject has 50 trials of 'A'"),
        ({"n_planned": {"A": 50}}, "no number for the condition 'B'"),
        ({"min_trials": [10, 2.5]}, "min_trials must be a whole number"),
        ({"presentation": "showing"}, "no column 'showing'"),
        ({"channel": "electrode"}, "no column 'electrode'"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        count_trials(TABLE, "emotion", **options)


def test_counting_needs_only_the_metadata(tmp_path):
    epochs = decode_events(simulate_faces(rng=0, n_subjects=2, n_channels=16, sfreq=20))
    expected = [own.metadata["emotion"].value_counts().sort_index() for own in epochs.values()]
    epochs["sub-01"].save(tmp_path / "one_epo.fif")
    epochs = {"sub-01": tmp_path / "one_epo.fif", "sub-02": epochs["sub-02"].resample(40)}
    assert np.array_equal(count_trials(epochs, "emotion").by_subject, expected)
