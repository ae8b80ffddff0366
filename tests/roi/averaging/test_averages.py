import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mne_lme import decode_events, trial_table
from mne_lme.datasets import simulate_faces
from mne_lme.roi import average_table, average_trials

WINDOW = {"picks": ["Cz", "Fz"], "tmin": 0.2, "tmax": 0.7}


@pytest.fixture(scope="module")
def epochs():
    return decode_events(simulate_faces(rng=0, n_subjects=3, n_channels=16, age_effect=1.0))


def evoked_of(epochs, row):
    own = epochs[row.subject]
    return own[np.flatnonzero(own.metadata["emotion"] == row.emotion)].average().crop(0.2, 0.7)


@pytest.mark.parametrize("polarity", ["neg", "pos", "abs"])
@pytest.mark.filterwarnings("ignore:.*on the edge")
def test_peaks_match_mne(epochs, polarity):
    table = average_table(epochs, "emotion", polarity=polarity, **WINDOW)
    assert len(table) == 3 * 4 * 2
    for row in table.iloc[::3].itertuples():
        evoked = evoked_of(epochs, row).pick(row.channel)
        _, latency, peak = evoked.get_peak(mode=polarity, return_amplitude=True, strict=False)
        assert row.n_trials == evoked.nave
        assert row.peak_on_edge == (latency in evoked.times[[0, -1]])
        assert_allclose(
            [row.peak_latency, row.peak_amplitude, row.amplitude],
            [latency, 1e6 * peak, 1e6 * evoked.data.mean()],
        )


def test_combined_channels_are_averaged_before_the_peak_is_found(epochs):
    table = average_table(epochs, "emotion", polarity="neg", combine=True, **WINDOW)
    assert set(table["channel"]) == {"Cz+Fz"}
    for row in table.iloc[::3].itertuples():
        wave = evoked_of(epochs, row).get_data(["Cz", "Fz"]).mean(axis=0)
        assert_allclose(row.peak_amplitude, 1e6 * wave.min())


def test_the_mean_of_trials_is_the_mean_of_the_average(epochs):
    trials = trial_table(epochs, **WINDOW)
    keys = ["subject", "age", "emotion", "channel"]
    expected = trials.groupby(keys, observed=True)["amplitude"].agg(["size", "mean"])
    direct = average_table(epochs, "emotion", **WINDOW)
    for table in (direct, average_trials(trials, ["emotion", "channel"])):
        assert list(table) == [*keys, "n_trials", "amplitude"]
        assert_allclose(table.set_index(keys).loc[expected.index], expected)
    pooled = average_trials(trials, "emotion")
    assert_allclose(pooled["n_trials"], direct["n_trials"][::2])
    assert_allclose(pooled["amplitude"], direct["amplitude"].to_numpy().reshape(-1, 2).mean(axis=1))


def ramps(**columns):
    data = np.arange(1.0, 5)[:, None, None] * np.ones((2, 1)) * np.arange(5) * 1e-6
    metadata = pd.DataFrame({"subject": "s", "kind": ["a", "a", "a", "b"], **columns})
    return mne.EpochsArray(data, mne.create_info(2, 10, "eeg"), metadata=metadata)


def test_a_trial_with_nan_is_left_out_at_that_channel_only():
    epochs = ramps(flags=[[1], [2], [3], [4]])
    epochs.get_data(copy=False)[[2, 3], 0, 1] = np.nan
    with pytest.raises(ValueError, match="NaN in trial 2"):
        average_table(epochs, "kind", picks=None, tmin=None, tmax=None)
    table = average_table(epochs, "kind", picks=None, tmin=None, tmax=None, nan="missing")
    assert (table["kind"] + table["channel"]).tolist() == ["a0", "a1", "b1"]
    assert_allclose(table[["n_trials", "amplitude"]], [[2, 3], [3, 4], [1, 8]])


def test_peaks_that_are_mostly_edges_give_a_warning():
    with pytest.warns(RuntimeWarning, match="4 of 4 peaks lie on the edge"):
        table = average_table(ramps(), "kind", picks=None, tmin=0.1, tmax=None, polarity="neg")
    assert_allclose(table["peak_amplitude"], [2, 2, 4, 4])


def test_bad_input_names_its_cause():
    whole = {"picks": None, "tmin": None, "tmax": None}
    with pytest.raises(ValueError, match="polarity must be one of"):
        average_table(ramps(), "kind", polarity="negative", **whole)
    with pytest.raises(ValueError, match="already a column 'amplitude'"):
        average_table(ramps(amplitude=1), "kind", **whole)
    with pytest.raises(TypeError, match="must be a pandas DataFrame"):
        average_trials(ramps(), "kind")


def test_verbose_governs_the_whole_call(epochs):
    for level, said in (("info", True), ("error", False)):
        with mne.utils.catch_logging("info") as log:
            average_table(epochs, "emotion", verbose=level, **WINDOW)
        assert ("Window:" in log.getvalue()) == said
