"""What an early call did or doubted reaches the result, by any route."""

import warnings

import mne
import numpy as np
import pandas as pd
import pytest

import mne_lme
from mne_lme.runtime.history import Problem, recording, so_far, warn
from mne_lme.study.history import history_of

FORMULA, TAGS = "~ side + (1|subject)", {"side": ["left", "right"]}
STEP = "Any epochs of events outside the design were left out."


def recorded(seed):
    info = mne.create_info(["Pz"], 100.0, "eeg")
    info["description"] = "Cap 2"
    events = np.c_[100 * np.arange(21), np.zeros(21, int), np.arange(21) % 3 + 1]
    data = np.random.default_rng(seed).normal(0, 1e-6, (21, 1, 40))
    return mne.EpochsArray(data, info, events, 0, {"go/left": 1, "go/right": 2, "rest": 3})


@pytest.fixture
def decoded():
    given = {f"s{n}": recorded(n) for n in range(8)}
    with warnings.catch_warnings(action="ignore"):  # a filter hides nothing from the result
        found = mne_lme.decode_events(given, tags=TAGS, unknown="drop")
    assert all(one.info["description"] == "Cap 2" for one in given.values())
    return found


def through_a_file(epochs, folder):
    epochs.save(path := folder / f"{id(epochs)}-epo.fif")
    return path


ROUTES = {
    "as they are": lambda epochs, folder: epochs,
    "cropped": lambda epochs, folder: epochs[2:].crop(0.1).resample(50),
    "a file": through_a_file,
    "power": lambda epochs, folder: epochs.compute_tfr("morlet", [20.0], n_cycles=2),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.filterwarnings("ignore:The data are positive")
def test_a_warning_of_decoding_reaches_the_map(decoded, route, tmp_path):
    study = {name: ROUTES[route](one, tmp_path) for name, one in decoded.items()}
    mne_lme.mass_test(study, FORMULA, n_permutations=39, rng=0).save(tmp_path / "maps.h5")
    result = mne_lme.read_result(tmp_path / "maps.h5")["side"]
    assert sum(note.startswith("56 of 168 trials") for note in result.analysis.notes) == 1
    assert STEP in result.describe() and "56 of 168" not in result.describe()
    assert result._context.history.problems[0].kind == "left out"


def test_it_reaches_fits_and_tables(decoded, tmp_path):
    joined = mne_lme.join_table(decoded, pd.DataFrame({"subject": list(decoded), "age": range(8)}))
    assert joined["s0"].info["description"].startswith("Cap 2\n")
    assert joined["s0"].info["description"].count("mne-lme history") == 1
    fit = mne_lme.fit_mass(joined, FORMULA)
    fit.save(tmp_path / "fit.h5")
    assert mne_lme.read_result(tmp_path / "fit.h5").notes[0].startswith("56 of 168")
    assert STEP in fit.test("side", n_permutations=39).describe()
    table = mne_lme.trial_table(joined, picks="Pz", tmin=0, tmax=0.1)
    lmm = mne_lme.fit_lmm(table[table.age > 0], f"amplitude {FORMULA}")
    assert "56 of 168" in lmm.summary() and STEP in lmm.describe()


def test_doubt_about_who_is_who_is_the_same_by_either_route(tmp_path):
    paths = [tmp_path / f"{name}-epo.fif" for name in ("a_1", "a_2", "b_1", "b_2", "c_1", "c_2")]
    for seed, path in enumerate(paths):
        recorded(seed)["go"].save(path)
    with warnings.catch_warnings(action="ignore"):
        direct = mne_lme.fit_mass(paths, "~ event + (1|subject)")
        later = mne_lme.fit_mass(mne_lme.decode_events(paths, tags=TAGS), FORMULA)
    assert "doubt who is who" in direct.notes[0] and later.notes[0] == direct.notes[0]


def test_a_sound_study_is_left_unmarked():
    found = mne_lme.decode_events(recorded(0)["go"], tags=TAGS)
    assert found.info["description"] == "Cap 2"


def test_a_damaged_history_is_reported(decoded):
    info = decoded["s0"].info
    info["description"] = info["description"][:-9]
    with pytest.warns(RuntimeWarning, match="record of earlier steps is damaged"):
        assert not history_of(info).steps


def test_a_call_inside_another_hands_its_problems_on():
    with recording():
        with recording():
            warn("note", "Quiet.", 3)
        assert so_far().problems == (Problem("note", "3", "Quiet."),)
    assert not so_far().problems


def test_the_user_may_write_around_the_line(decoded):
    info = decoded["s0"].info
    before = history_of(info)
    info["description"] = f"First. {info['description']} cleaned by me"
    assert history_of(info) == before and before.steps
    again = mne_lme.decode_events(decoded["s0"], tags={"task": ["go"]})
    assert history_of(again.info) == before


@pytest.mark.parametrize("dtype", [object, "Float64", "category"])
def test_a_measure_of_another_type_keeps_its_unit(decoded, dtype):
    table = mne_lme.trial_table(decoded, picks="Pz", tmin=0, tmax=0.1).astype({"amplitude": dtype})
    table.loc[0, "amplitude"] = None
    joined = mne_lme.join_table(table, pd.DataFrame({"subject": list(decoded), "age": range(8)}))
    assert history_of(joined).measure.units == {"amplitude": "µV"}
