import pandas as pd
import pytest

from mne_lme.study.joins import join_table
from tests.study.builders import load, make_epochs


@pytest.mark.parametrize("ours", [[1, 2], ["01", "02"], ["sub-01", "sub-02"]])
@pytest.mark.parametrize("theirs", [[2, 3, 1], [2.0, 3.0, 1.0], ["02 ", "03", "SUB-001"]])
def test_a_subject_is_found_however_it_is_written(ours, theirs):
    subjects = {label: make_epochs(n=2) for label in ours}
    joined = join_table(subjects, pd.DataFrame({"SUBJECTID": theirs, "age": [20, 30, 10]}))
    assert list(joined) == ours
    assert load(joined).table["age"].tolist() == [10, 10, 20, 20]
    assert list(subjects[ours[0]].metadata) == ["x"]


def test_bids_participants_and_paths(tmp_path):
    (tmp_path / "participants.tsv").write_text("participant_id\tage\nsub-02\tn/a\nsub-01\t0.5\n")
    paths = [tmp_path / f"sub-0{n}_task-faces_epo.fif" for n in (1, 2)]
    for path in paths:
        make_epochs(n=1).save(path)
    table = load(join_table(paths, tmp_path / "participants.tsv")).table
    assert table["age"].fillna(-1).tolist() == [0.5, -1]


def test_a_log_that_still_has_the_rejected_trials():
    subjects = {"a": make_epochs(n=3).drop([1]), "b": make_epochs(n=2)}
    log = pd.DataFrame({"subject": list("bbaaa"), "Trial": [1, 0, 0, 1, 2], "rt": [5, 4, 1, 2, 3]})
    joined = join_table(subjects, log, on={"subject": "subject", "x": "Trial"})
    assert joined["a"].metadata["rt"].to_dict() == {0: 1, 2: 3}
    assert joined["b"].metadata["rt"].tolist() == [4, 5]
    with pytest.raises(ValueError, match="more than one row for subject = 'b', 'a'"):
        join_table(subjects, log)


def test_mismatches_are_named_on_both_sides():
    trials = pd.DataFrame({"subject": ["p1", "p2", None]}, index=[7, 7, 3])
    ages = pd.DataFrame({"subject": ["p1", "p22", None], "age": [4, 5, 6]})
    with pytest.raises(ValueError, match=r"2 trials have no row.*'p2'.*no trial.*'p22'"):
        join_table(trials, ages)
    with pytest.warns(RuntimeWarning, match="2 trials have no row"):
        joined = join_table(trials, ages, unmatched="missing")
    assert joined["age"].fillna(0).tolist() == [4, 0, 0]
    assert joined.index.tolist() == [7, 7, 3]


def test_keys_that_one_side_keeps_apart_are_not_merged():
    letters = pd.DataFrame({"item": ["A", "a"], "case": ["upper", "lower"]})
    joined = join_table(pd.DataFrame({"item": ["a", "A"]}), letters, on="item")
    assert joined["case"].tolist() == ["lower", "upper"]
    with pytest.raises(ValueError, match="no row in the table: subject = '01'"):
        join_table(pd.DataFrame({"subject": ["1", "01"]}), pd.DataFrame({"subject": [1], "a": [0]}))


def test_a_column_on_both_sides_must_agree():
    trials = pd.DataFrame({"subject": [1, 2], "age": [4, 5]})
    assert join_table(trials, trials[::-1]).equals(trials)
    with pytest.raises(ValueError, match="'age' is both"):
        join_table(trials, trials.assign(age=[5, 4]))


def test_a_place_in_a_list_is_not_a_subject():
    with pytest.raises(ValueError, match=r"no column 'subject'.*item 0 of the list"):
        join_table([make_epochs(), make_epochs()], pd.DataFrame({"subject": [0, 1], "a": [1, 2]}))


def test_an_unknown_key_gets_a_suggestion():
    with pytest.raises(ValueError, match="Did you mean 'trial'"):
        join_table(make_epochs(), pd.DataFrame({"trial": [0]}), on="trail")


def test_the_key_may_be_the_index_of_the_table():
    ages = pd.DataFrame({"age": [6, 9]}, pd.Index(["sub-01", "sub-02"], name="participant_id"))
    assert join_table(pd.DataFrame({"subject": [2, 1, 2]}), ages)["age"].tolist() == [9, 6, 9]
