import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mne_lme.roi.averaging.grand_average import grand_average

TRIALS = {"s1": "aaaaabbb", "s2": "ab", "s3": "a", "s4": "abbb"}


@pytest.fixture
def epochs():
    rng, info = np.random.default_rng(0), mne.create_info(["C3", "Cz"], 100.0, "eeg")
    return {
        name: mne.EpochsArray(
            1e-6 * rng.normal(size=(len(kinds), 2, 8)),
            info,
            tmin=-0.02,
            metadata=pd.DataFrame({"kind": list(kinds)}),
        )
        for name, kinds in TRIALS.items()
    }


def averages(epochs, kind):
    return [epochs[name][f"kind == '{kind}'"].average() for name in TRIALS if kind in TRIALS[name]]


@pytest.mark.parametrize("weighting, weights", [("subjects", "equal"), ("trials", "nave")])
def test_agrees_with_mne_and_keeps_every_subject(epochs, weighting, weights):
    result = grand_average(epochs, "kind", weighting=weighting)
    assert result.counts.to_numpy().tolist() == [[5, 3], [1, 1], [1, 0], [1, 3]]
    for kind, evoked in result.to_evokeds().items():
        expected = mne.combine_evoked(averages(epochs, kind), weights)
        assert_allclose(evoked.data, expected.data)
        assert_allclose(evoked.times, expected.times, atol=1e-12)
    assert "a (N = 4, 8 trials); b (N = 3, 7 trials)" in repr(result)


def test_table_and_plot_show_microvolts_with_errors_over_subjects(epochs):
    result = grand_average(epochs, "kind")
    waves = 1e6 * np.array([evoked.data for evoked in averages(epochs, "b")])
    rows = result.to_data_frame().query("condition == 'b' and channel == 'Cz'")
    assert_allclose(rows["amplitude"], waves[:, 1].mean(axis=0))
    assert_allclose(rows["se"], stats.sem(waves[:, 1]))
    ax = result.plot(negative_up=True, window=(0.01, 0.03)).axes[0]
    cluster = waves.mean(axis=1)
    assert_allclose(ax.lines[-1].get_ydata(), cluster.mean(axis=0))
    top = stats.t.interval(0.95, 2, cluster.mean(axis=0), stats.sem(cluster))[1].max()
    assert ax.collections[-1].get_paths()[0].vertices[:, 1].max() == pytest.approx(top)
    assert ax.yaxis_inverted() and "µV" in ax.get_ylabel()


def test_a_bad_channel_costs_a_subject_only_that_channel(epochs):
    others = [evoked.data[0] for evoked in averages(epochs, "a")[1:]]
    epochs["s1"].info["bads"] = ["C3"]
    table = grand_average(epochs, "kind", bads="missing").to_data_frame().query("condition == 'a'")
    assert table.groupby("channel")["n_subjects"].max().to_dict() == {"C3": 3, "Cz": 4}
    assert_allclose(table.query("channel == 'C3'")["amplitude"], 1e6 * np.mean(others, axis=0))


def test_trials_without_a_condition_are_counted(epochs):
    epochs["s2"].metadata = pd.DataFrame({"kind": [None, "b"]})
    with pytest.warns(RuntimeWarning, match="Left out 1 of 15"):
        assert grand_average(epochs, "kind").counts.loc["s2"].tolist() == [0, 1]


def test_bad_input(epochs):
    with pytest.raises(ValueError, match="Did you mean 'kind'"):
        grand_average(epochs, "kinds")
    with pytest.raises(ValueError, match="no channel or channel type 'Pz'"):
        grand_average(epochs, "kind").plot("Pz")
    with pytest.raises(TypeError, match="made from Epochs"):
        grand_average(
            np.zeros((2, 3)), "kind", metadata=pd.DataFrame({"kind": [1, 2], "subject": 1})
        )


def test_windows_are_drawn_as_points_with_intervals(epochs):
    result = grand_average(epochs, "kind", windows={"late": (0.02, 0.05), "early": (None, 0.0)})
    ax = result.plot("Cz").axes[0]
    assert [text.get_text().split()[0] for text in ax.get_xticklabels()] == ["late", "early"]
    late = [1e6 * one.crop(0.02, 0.05).data[1].mean() for one in averages(epochs, "b")]
    points, _, (bars,) = ax.containers[1]
    assert points.get_ydata()[0] == pytest.approx(np.mean(late))
    limits = stats.t.interval(0.95, 2, np.mean(late), stats.sem(late))
    assert_allclose(bars.get_segments()[0][:, 1], limits)
    result.plot(level=None)
    with pytest.raises(ValueError, match="means over windows"):
        result.plot(window=(0, 0.1))
