import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mne_lme import decode_events, fit_lmm, fit_mass
from tests.study.builders import load, make_epochs, values


def averages(seed):
    epochs = make_epochs(seed, names=["go/left"] * (2 + seed) + ["stop/left"] * 3, n_times=8)
    return epochs.average(by_event_type=True)


def test_averages_in_lists_dicts_and_files(tmp_path):
    study = {f"s{seed}": averages(seed) for seed in range(3)}
    for subject, own in study.items():
        mne.write_evokeds(tmp_path / f"{subject}-ave.fif", own)
    by_name = {s: {one.comment: one for one in own} for s, own in study.items()}
    for inst in (study, by_name, tmp_path.glob("*.fif"), decode_events(study, tags=["a", "b"])):
        trials = load(inst)
        assert trials.table[["subject", "event", "n_trials"]].to_dict("list") == {
            "subject": ["s0", "s0", "s1", "s1", "s2", "s2"],
            "event": ["go/left", "stop/left"] * 3,
            "n_trials": [2, 3, 3, 3, 4, 3],
        }
        expected = [one.data for own in study.values() for one in own]
        assert_allclose(values(trials), expected, atol=1e-12)


def test_trial_counts_serve_as_weights():
    study = {seed: averages(seed) for seed in range(6)}
    fit = fit_mass(study, "~ event + (1|subject)", weights="n_trials", picks=[0], tmax=-0.05)
    rows = [(s, e.comment, e.nave, e.data[0, 0]) for s, own in study.items() for e in own]
    table = pd.DataFrame(rows, columns=["subject", "event", "n", "y"])
    single = fit_lmm(table, "y ~ event + (1|subject)", weights="n")
    assert_allclose(np.ravel(fit.beta), single.coefs["estimate"], rtol=1e-5)


def test_averages_of_power():
    evoked = averages(0)[0]
    power = mne.time_frequency.AverageTFRArray(
        evoked.info, evoked.data[:, None] ** 2, evoked.times, [10.0], nave=7
    )
    trials = load({"s": {"go": power}})
    assert trials.table.to_dict("list") == {"subject": ["s"], "event": ["go"], "n_trials": [7]}
    assert_allclose(values(trials)[0], power.data)


def test_averages_that_are_not_grouped_by_subject():
    study = [averages(seed) for seed in range(3)]
    with pytest.raises(ValueError, match="grouped by condition"):
        load({"go": [own[0] for own in study], "stop": [own[1] for own in study]})
    with pytest.warns(RuntimeWarning, match="Each of the 6 averages was taken as a subject"):
        load([one for own in study for one in own])


def test_an_average_of_no_trials_is_left_out():
    own = averages(0)
    own[0].nave, own[0].data[:] = 0, np.nan
    with pytest.warns(RuntimeWarning, match="A recording has no trials.*subject 's'"):
        trials = load(decode_events({"s": own}, tags=["a", "b"]))
    assert trials.table["a"].tolist() == ["stop"]
