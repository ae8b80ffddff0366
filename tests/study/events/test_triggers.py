import dataclasses

import mne
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mne_lme.study.events.codes import FACES
from mne_lme.study.events.decoding import decode_events
from mne_lme.study.events.triggers import encode_events
from tests.study.builders import make_epochs

KEY = dataclasses.replace(FACES, triggers={50: 301, 10: 602})
EVENTS = np.column_stack([np.arange(1100, 1700, 100), [0] * 6, [50, 10, 7, 50, 50, 10]])
EXPECTED = np.column_stack(
    [[1100, 1200, 1400, 1500, 1600], [0] * 5, [30101, 60201, 30102, 30103, 60202]]
)


def make_raw(spelling=None):
    data = np.zeros((2, 800))
    raw = mne.io.RawArray(data, mne.create_info(2, 100.0, ["eeg", "stim"]), first_samp=1000)
    if spelling is None:
        raw.add_events(EVENTS, stim_channel="1")
    else:
        names = [spelling.format(trigger) for trigger in EVENTS[:, 2]]
        raw.set_annotations(mne.Annotations((EVENTS[:, 0] - 1000) / 100, 0, names))
    return raw


def test_an_array_is_numbered_in_order_of_time():
    given = EVENTS[::-1].copy()
    events, event_id = encode_events(given, key=KEY)
    assert_array_equal(events, EXPECTED)
    assert event_id == {str(code): code for code in EXPECTED[:, 2]}
    assert_array_equal(given, EVENTS[::-1])


@pytest.mark.parametrize("spelling", [None, "{}", "{}.0", "Stimulus/S{:3d}"])
def test_a_raw(spelling):
    assert_array_equal(encode_events(make_raw(spelling), key=KEY)[0], EXPECTED)


def test_triggers_that_are_names():
    key = dataclasses.replace(FACES, triggers={"DIN50": 301, "DIN10": 602})
    assert_array_equal(encode_events(make_raw("DIN{}"), key=key)[0], EXPECTED)


def test_renumbered_events_need_their_names():
    events, event_id = mne.events_from_annotations(make_raw("{}"))
    assert_array_equal(encode_events(events, key=KEY, event_id=event_id)[0], EXPECTED)
    with pytest.raises(ValueError, match=r"None of the triggers.*event_id"):
        encode_events(events, key=KEY)


def test_rejected_showings_count():
    raw = make_raw("{}")
    raw.annotations.append(raw.annotations.onset[3] - 0.1, 0.3, "BAD_fuss")
    epochs = mne.Epochs(raw, *encode_events(raw, key=KEY), preload=True)
    assert decode_events(epochs).metadata.query("emotion == 'angry'")["presentation"].tolist() == [
        1,
        3,
    ]


@pytest.mark.parametrize(
    ("inst", "key", "error", "message"),
    [
        (EVENTS, FACES, ValueError, "no raw triggers"),
        (EVENTS[:, 2], KEY, ValueError, r"\(n_events, 3\)"),
        (EVENTS[[0, 0]], KEY, ValueError, "at sample 1100"),
        (np.array([[i, 0, 50] for i in range(100)]), KEY, ValueError, "301 was shown 100 times"),
        (make_epochs(), KEY, TypeError, "before epochs are cut"),
    ],
)
def test_bad_input_names_its_cause(inst, key, error, message):
    with pytest.raises(error, match=message):
        encode_events(inst, key=key)


def onsets(*steps, added=0):
    """Encode a stimulus channel of (value, samples) steps, in which only 31 is a stimulus."""
    line = np.repeat(*zip((0, 5), *steps, (0, 5), strict=True)) | added
    raw = mne.io.RawArray(line[None], mne.create_info(["Status"], 100, "stim"))
    return encode_events(raw, key=dataclasses.replace(FACES, triggers={31: 301}))[0][:, 0].tolist()


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        ([(50, 5), (31, 5)], [10]),
        ([(31, 1), (0, 1), (31, 1)], [5, 7]),
        ([(31, 5), (31 + 256, 2), (31, 3)], [5]),
        ([(15, 1), (31, 5), (0, 2), (63, 5), (31, 1)], [6]),
    ],
    ids=["after a higher one", "of one sample", "under a response", "with slow lines"],
)
@pytest.mark.parametrize("added", [0, 2**20, 0xFF00, -(2**23)])
def test_triggers_as_amplifiers_write_them(steps, expected, added):
    assert onsets(*steps, added=added) == expected


def test_a_status_bit_that_changes_during_a_trigger():
    assert onsets((2**16, 3), (2**16 + 31, 3), (31, 3)) == [8]


def test_a_trigger_that_may_have_begun_under_another():
    with pytest.warns(RuntimeWarning, match="may have begun under another"):
        assert onsets((63, 5), (31, 5)) == [10]
