import pytest

from mne_lme.study.events.decoding import decode_events
from tests.study.builders import load, make_epochs


def decoded(names, tags, **options):
    return decode_events(make_epochs(names=names), tags=tags, **options).metadata


def test_every_epochs_has_an_event_column_unless_the_metadata_has():
    epochs = make_epochs(names=["standard", "deviant", "standard"]).drop([0])
    assert load(epochs).table["event"].tolist() == ["deviant", "standard"]
    assert epochs.metadata is None
    epochs.metadata = load(epochs).table.assign(event=[1, 2])
    assert load(epochs).table["event"].tolist() == [1, 2]


def test_tags_by_place():
    table = decoded(["face/face", "house/face"], ["prime", "target"])
    assert table.to_dict("list") == {"prime": ["face", "house"], "target": ["face", "face"]}


def test_tags_by_level_select_what_mne_selects():
    names = ["valid/left/7", "right/invalid", "cue/left/invalid"]
    epochs = make_epochs(names=names)
    levels = {"validity": ["valid", "invalid"], "side": ["right", "left"]}
    table = decode_events(epochs, tags=levels).metadata
    for column, own in levels.items():
        assert table[column].cat.categories.tolist() == own
        for level in own:
            assert table.index[table[column] == level].tolist() == epochs[level].selection.tolist()


def test_tags_that_change_places_are_pointed_out():
    with pytest.warns(RuntimeWarning, match="'left' has different places"):
        decoded(["valid/left", "left/invalid"], ["validity", "side"])


def test_a_name_that_does_not_fit_can_be_left_out():
    with pytest.warns(RuntimeWarning, match=r"1 of 2 trials have no tags that fit.*'catch' \(1\)"):
        assert len(decoded(["a/b", "catch"], ["x", "y"], unknown="drop")) == 1


@pytest.mark.parametrize(
    ("tags", "message"),
    [
        (["x"], r"Epoch 0 .*'a/b'.*2 tags for the 1 columns.*unknown='drop'"),
        ({"x": ["a", "b"]}, "2 of the levels of 'x'"),
        ({"x": ["c"]}, "0 of the levels of 'x'"),
        ({"x": "a"}, "must list the levels"),
        (["x", "x"], "names a column twice"),
        ([], "must name a column"),
    ],
)
def test_bad_tags(tags, message):
    with pytest.raises(ValueError, match=message):
        decoded(["a/b"], tags)
