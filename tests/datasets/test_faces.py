import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from mne_lme.datasets.faces import simulate_faces
from mne_lme.study.events.decoding import decode_events
from tests.study.builders import load

SMALL = {"n_channels": 16, "sfreq": 20.0}


def test_one_seed_gives_one_study():
    first, again, other = (simulate_faces(rng=rng, n_subjects=2, **SMALL) for rng in (1, 1, 2))
    assert list(first) == ["sub-01", "sub-02"]
    assert_array_equal(first["sub-02"].get_data(), again["sub-02"].get_data())
    assert not np.array_equal(first["sub-02"].get_data()[0], other["sub-02"].get_data()[0])
    assert first["sub-01"].metadata is None
    assert first["sub-01"].get_montage().ch_names == first["sub-01"].ch_names


def test_without_loss_every_face_is_shown_equally_and_counted():
    subjects = simulate_faces(rng=0, n_subjects=1, n_actors=11, n_presentations=3, loss=0, **SMALL)
    table = decode_events(subjects["sub-01"]).metadata
    assert (
        table.groupby(["emotion", "actor"])["presentation"].agg(list).tolist() == [[1, 2, 3]] * 44
    )


def test_loss_is_uneven_and_grows_with_time():
    subjects = simulate_faces(rng=0, n_subjects=60, loss=0.5, **SMALL)
    counts = np.array([len(epochs) for epochs in subjects.values()])
    assert counts.mean() / 120 == pytest.approx(0.5, abs=0.08)
    assert counts.std() > 2 * np.sqrt(120 * 0.25)
    kept = np.concatenate([epochs.selection for epochs in subjects.values()])
    assert (kept < 30).sum() > 1.3 * (kept >= 90).sum()
    assert {len(epochs.drop_log) for epochs in subjects.values()} == {120}


@pytest.mark.parametrize("effect", [0.0, 6.0])
def test_least_squares_recovers_the_truth(effect):
    subjects, truth = simulate_faces(
        rng=0, n_subjects=40, loss=0, effect=effect, age_effect=20.0, return_truth=True, **SMALL
    )
    trials = load(decode_events(subjects))
    table = trials.table
    columns = {"Intercept": 1.0, "presentation": table["presentation"]}
    columns |= {f"emotion[T.{n}]": table["emotion"] == n for n in ("fear", "happy", "neutral")}
    columns["age[T.younger]"] = table["age"] == "younger"
    design = pd.DataFrame(columns).to_numpy(float)
    betas = np.linalg.lstsq(design, 1e6 * trials.data.read(0, trials.data.shape[1]))[0]
    errors = 10 * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))

    assert truth.keys() == columns.keys()
    for name, beta, error in zip(columns, betas, errors, strict=True):
        # Subjects and actors add to the error of the terms that do not vary within them.
        error = 1.5 if name in ("Intercept", "age[T.younger]") else error
        miss = beta - 1e6 * truth[name].data.ravel()
        assert np.abs(miss).max() < 4.5 * error
    fear_minus_neutral = truth["emotion[T.fear]"].data - truth["emotion[T.neutral]"].data
    assert 1e6 * fear_minus_neutral.min() == pytest.approx(-effect)


@pytest.mark.parametrize(
    "option",
    [{"n_subjects": 0}, {"n_actors": 100}, {"loss": 1}, {"n_channels": 20}, {"sfreq": 0}],
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        simulate_faces(**option)


def test_uneven_noise_and_blinks_leave_the_rest_alone():
    def volts(**options):
        subjects = simulate_faces(rng=0, n_subjects=6, n_channels=16, sfreq=50.0, **options)
        return np.concatenate([epochs.get_data() for epochs in subjects.values()])

    plain, blinks = volts(), volts(artifacts=0.2) - volts()
    assert blinks.min() > -1e-12
    peaks = blinks.max(axis=(1, 2))
    assert (peaks > 0).mean() == pytest.approx(0.2, abs=0.05)
    assert peaks[peaks > 0].mean() == pytest.approx(150e-6, rel=0.15)
    assert blinks.sum(axis=(0, 2)).argmax() < 2  # Fp1 or Fp2
    sizes = np.log(volts(noise_spread=0.3).std(axis=(1, 2)) / plain.std(axis=(1, 2)))
    assert 0.25 < sizes.std() < 0.55
    for bad in ({"artifacts": 5}, {"noise_spread": -1}):
        with pytest.raises(ValueError, match=next(iter(bad))):
            volts(**bad)
