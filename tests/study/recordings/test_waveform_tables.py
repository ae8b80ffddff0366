import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.study.builders import load, make_epochs, values

EPOCHS = make_epochs(names=["a", "b", "a"], channels=["Fz", "Cz", "Pz"], sfreq=256.0, tmin=-5 / 256)
LONG = EPOCHS.to_data_frame(long_format=True)

FORMS = {
    "MNE's long": LONG,
    "MNE's wide": EPOCHS.to_data_frame(),
    "volts": EPOCHS.to_data_frame(long_format=True, scalings={"eeg": 1}),
    "by time": LONG.sort_values("time", kind="stable"),
    "whole ms": LONG.assign(time=(LONG.time * 1000).round()).rename(columns={"time": "Time (ms)"}),
    "other names": LONG.rename(columns={"channel": "site", "value": "Amplitude (µV)"}),
    "columns of axes": LONG.assign(front=LONG.channel == "Fz", late=LONG.time > 0).reset_index(),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_gives_back_its_epochs(form):
    trials = load(FORMS[form])
    assert_allclose(values(trials), EPOCHS.get_data())
    assert_allclose(trials.space.times, EPOCHS.times, atol=1e-9)
    assert trials.space.ch_names == EPOCHS.ch_names
    assert trials.table["condition"].tolist() == ["a", "b", "a"]


def test_a_missing_row_is_a_missing_value():
    table = LONG.drop(LONG.query("epoch == 1 and channel == 'Cz' and time == 0").index)
    with pytest.raises(ValueError, match=r"NaN in trial 1 .* 'Cz' at 0.000 s"):
        list(load(table).channels())


def test_milliseconds_are_a_guess():
    with pytest.warns(RuntimeWarning, match="read as milliseconds"):
        assert_allclose(load(LONG.assign(time=LONG.time * 1000)).space.times, EPOCHS.times)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (LONG.drop(columns="epoch"), "repeats the time and channel"),
        (LONG.assign(se=np.linspace(1, 2, len(LONG))), "such as 'se' changes within a waveform"),
        (LONG.query("time != 0"), "not evenly spaced"),
        (LONG.rename(columns={"value": "y"}), "needs the columns 'time', 'channel' and 'value'"),
        (LONG.assign(value="high"), "'value' must hold numbers"),
    ],
)
def test_a_table_that_holds_no_waveforms(table, message):
    with pytest.raises(ValueError, match=message):
        load(table)


def test_a_table_without_channels_says_so():
    with pytest.warns(RuntimeWarning, match="no column of channels"):
        trials = load(LONG.query("channel == 'Cz'").drop(columns="channel"))
    assert_allclose(values(trials), EPOCHS.get_data("Cz"))
