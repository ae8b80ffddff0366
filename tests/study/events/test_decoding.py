import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from mne_lme.study.events.codes import CodeScheme
from mne_lme.study.events.decoding import decode_events
from mne_lme.study.joins import join_table
from mne_lme.study.tables.table_files import read_table
from tests.study.builders import load, make_epochs


def test_the_default_scheme():
    epochs = make_epochs(names=["30101", "51210", "60203", "89999"])
    decoded = decode_events(epochs)
    assert decoded.metadata.to_dict("list") == {
        "emotion": ["angry", "fear", "happy", "neutral"],
        "actor": ["01", "12", "02", "99"],
        "presentation": [1, 10, 3, 99],
    }
    assert epochs.metadata is None
    assert not np.shares_memory(decoded.get_data(copy=False), epochs.get_data(copy=False))


def test_names_decide_where_each_file_numbers_its_events_anew():
    a, b = make_epochs(names=["30101", "50101"]), make_epochs(names=["S50101", "B2(30101)"])
    assert_array_equal(a.events, b.events)
    table = load(decode_events({"a": a, "b": b})).table
    assert table["emotion"].tolist() == ["angry", "fear", "fear", "angry"]


def test_other_events_are_left_out_with_one_count():
    epochs = make_epochs(names=["fix", "30101", "fix", "50102", "201"])
    with pytest.warns(RuntimeWarning, match=r"6 of 10 trials.*'fix' \(4\), '201' \(2\)") as record:
        first, _ = decode_events([epochs, epochs])
    assert len(record) == 1
    assert_array_equal(first.get_data(), epochs.get_data()[[1, 3]])
    assert len(epochs) == 5


def test_a_code_that_does_not_decode():
    subjects = {"s7": make_epochs(names=["30101", "40101"])}
    with pytest.raises(ValueError, match=r"Epoch 1 .*'s7'.*40101 has emotion 4.*unknown='drop'"):
        decode_events(subjects)
    with pytest.warns(RuntimeWarning, match=r"'40101' \(1\)"):
        assert len(decode_events(subjects, unknown="drop")["s7"]) == 1


def test_no_codes_at_all():
    with pytest.raises(ValueError, match=r"No event of subject 's'.*'Stimulus/S 50'.*encode_e"):
        decode_events({"s": make_epochs(names=["Stimulus/S 50"])})
    with pytest.raises(TypeError, match="got ndarray"):
        decode_events(np.ones(3))
    with pytest.raises(TypeError, match="key must be"):
        decode_events(make_epochs(), key={3: "angry"})


def test_fields_line_up_with_metadata_after_drops():
    epochs = make_epochs(names=["30101", "50101", "60101", "80101"])
    epochs.metadata = pd.DataFrame({"rt": [3, 5, 6, 8]})
    decoded = decode_events(epochs.drop([0, 2]))
    assert decoded.metadata[["rt", "emotion"]].to_numpy().tolist() == [[5, "fear"], [8, "neutral"]]


def test_a_column_is_never_replaced_silently():
    epochs = decode_events(make_epochs(names=["30101", "50101"]))
    assert decode_events(epochs).metadata.equals(epochs.metadata)
    epochs.metadata["emotion"] = ["x", "y"]
    with pytest.warns(RuntimeWarning, match="'emotion' replaced"):
        assert decode_events(epochs).metadata["emotion"].tolist() == ["angry", "fear"]


@pytest.mark.parametrize("kind", ["tfr", "spectrum"])
def test_power_is_decoded_without_touching_the_metadata_that_it_shares(kind):
    epochs = make_epochs(names=["30101", "fix", "50101"], n_times=60)
    epochs.metadata = pd.DataFrame({"rt": [1, 2, 3]})
    power = (
        epochs.compute_tfr("morlet", [20.0], n_cycles=2) if kind == "tfr" else epochs.compute_psd()
    )
    with pytest.warns(RuntimeWarning, match="1 of 3"):
        decoded = decode_events(power)
    assert decoded.metadata[["rt", "emotion"]].to_numpy().tolist() == [[1, "angry"], [3, "fear"]]
    assert_array_equal(decoded.data, power.data[[0, 2]])
    assert list(epochs.metadata) == list(power.metadata) == ["rt"]


def test_a_pending_rejection_takes_the_right_rows_along():
    data = np.zeros((1, 500))
    data[0, 205] = 1.0
    raw = mne.io.RawArray(data, mne.create_info(1, 100.0, "eeg"))
    events = np.array([[100, 0, 30101], [200, 0, 50101], [300, 0, 60101]])
    decoded = decode_events(mne.Epochs(raw, events, reject={"eeg": 0.5}))
    assert load(decoded).table["emotion"].tolist() == ["angry", "happy"]


def test_paths_keep_their_subjects(tmp_path):
    paths = [tmp_path / "p07-epo.fif", tmp_path / "p09-epo.fif"]
    for path in paths:
        make_epochs(names=["121", "232"]).save(path)
    scheme = CodeScheme({"side": 1, "item": 2}, labels={"side": {1: "left", 2: "right"}})
    assert load(decode_events(paths, key=scheme)).table.to_dict("list") == {
        "subject": ["p07", "p07", "p09", "p09"],
        "side": ["left", "right"] * 2,
        "item": ["21", "32"] * 2,
        "event": ["121", "232"] * 2,
    }


def test_a_table_takes_its_subject_from_the_erp_set():
    table = pd.DataFrame({"binlabel": [30101, 50102], "ERPset": ["p1", "p2"]})
    decoded = decode_events(table)
    assert decoded[["subject", "emotion"]].to_numpy().tolist() == [["p1", "angry"], ["p2", "fear"]]
    assert list(table) == ["binlabel", "ERPset"]
    with pytest.raises(ValueError, match="no column of codes"):
        decode_events(table[["ERPset"]])


def test_an_erplab_export_gives_the_authors_merged_table(data_dir):
    folder = data_dir / "heise2022"
    table = read_table(folder / "Sample0443-MeanAmpOutput_PreMerge.txt")
    table = decode_events(table, key=folder / "LMESimulation_EventMarkerMappingKey.xlsx")
    table = join_table(table, folder / "Sample0443-SubjectDataLog.txt")
    ours = table[["subject", "age", "emotion", "actor", "presentation", "value"]]
    theirs = pd.read_csv(folder / "Sample0443-MeanAmpOutput.csv", dtype={"SUBJECTID": str})
    assert len(theirs) == 5000
    pd.testing.assert_frame_equal(
        ours.astype({"actor": int}).set_axis(theirs.columns, axis=1), theirs
    )
