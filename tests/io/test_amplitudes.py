import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mne_lme.io.amplitudes import trial_table
from tests.io.builders import make_epochs


def test_window_means_in_microvolts():
    subjects = {"a": make_epochs(0, 2), "b": make_epochs(1, 3)}
    table = trial_table(subjects, picks=["Pz", "Fz"], tmin=0.02, tmax=0.07)
    expected = [
        e.copy().crop(0.02, 0.07).get_data(["Pz", "Fz"], units="uV") for e in subjects.values()
    ]
    assert list(table) == ["subject", "x", "event", "channel", "amplitude"]
    assert table["channel"].tolist() == ["Pz", "Fz"] * 5
    assert table["x"].tolist() == [0, 0, 1, 1, 100, 100, 101, 101, 102, 102]
    assert_allclose(table["amplitude"], np.concatenate(expected).mean(axis=2).ravel())


def test_each_channel_type_has_its_own_unit():
    info = mne.create_info(3, 100.0, ["eeg", "mag", "grad"])
    epochs = mne.EpochsArray(np.array([[[2e-6], [3e-15], [4e-13]]]), info)
    table = trial_table(epochs, picks=None, tmin=0, tmax=0, metadata=pd.DataFrame({"x": [1]}))
    assert_allclose(table["amplitude"], [2, 3, 4])


def test_missing_values():
    subjects = {"a": make_epochs(0, 2), "b": make_epochs(1, 2)}
    subjects["a"].info["bads"] = ["Fp1"]
    subjects["b"].get_data(copy=False)[1, 0, 0] = np.nan
    options = {"picks": "Fp1", "tmax": None, "bads": "missing"}
    with pytest.raises(ValueError, match=r"NaN in trial 1 .*'b'"):
        trial_table(subjects, tmin=None, **options)
    whole = trial_table(subjects, tmin=None, nan="missing", **options)
    assert whole["amplitude"].isna().tolist() == [True, True, False, True]
    later = trial_table(subjects, tmin=0, **options)
    assert later["amplitude"].isna().tolist() == [True, True, False, False]


def test_what_cannot_be_tabulated():
    epochs = make_epochs()
    with pytest.raises(TypeError, match="measured on Epochs"):
        trial_table(epochs.compute_psd("welch", n_fft=20), picks="Cz", tmin=None, tmax=None)
    epochs.metadata["amplitude"] = 1
    with pytest.raises(ValueError, match="already has a column 'amplitude'"):
        trial_table(epochs, picks="Cz", tmin=0, tmax=0.1)


def test_the_p3_of_erp_core(data_dir):
    table = trial_table((data_dir / "erpcore_p3").glob("*.fif"), picks="Pz", tmin=0.3, tmax=0.6)
    means = table.pivot_table("amplitude", "subject", "Trial type")
    assert (means["Rare"] - means["Frequent"]).mean() == pytest.approx(4.0, abs=0.1)
