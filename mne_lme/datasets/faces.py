"""A simulated study of children who view emotional faces."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_lme.runtime.arguments import fill_doc
from mne_lme.runtime.messages import check_option
from mne_lme.study.events.codes import FACES
from mne_lme.study.recordings.subjects import set_metadata

# The share of ``effect`` by which each emotion deepens the Nc.
_EMOTION_SHARE = {"angry": 0.5, "fear": 1.0, "happy": 0.25, "neutral": 0.0}
_NC = -10.0  # All amplitudes are in µV, at the peak of their component.
_HABITUATION = 0.6
_SUBJECT_SD = 4.0
_ACTOR_SD = 1.5
_NOISE_SD = 10.0
_BLINK = 150.0


@dataclass(frozen=True)
class _Head:
    """The sensors and times, with unit waveforms (n_channels, n_times) and noise filters."""

    info: mne.Info
    times: np.ndarray
    nc: np.ndarray
    p1: np.ndarray
    forehead: np.ndarray  # (n_channels,) a blink's spread
    spatial: np.ndarray
    temporal: np.ndarray

    def background(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draw maps of unit variance that are smooth over the scalp and over time."""
        white = rng.standard_normal((count, *self.nc.shape))
        return self.spatial @ white @ self.temporal.T

    def blinks(self, rng: np.random.Generator, count: int, share: float) -> np.ndarray:
        """Draw a positive frontal wave of 0.4 s, at any time, for some share of the trials."""
        sizes = rng.gamma(4, _BLINK / 4, count) * (rng.random(count) < share)
        peaks = rng.uniform(self.times[0], self.times[-1], (count, 1))
        waves = sizes[:, None] * _bump((self.times - peaks) / 0.2)
        return self.forehead[:, None] * waves[:, None]


@fill_doc
def simulate_faces(
    *,
    rng: int | np.random.Generator | None = None,
    n_subjects: int = 24,
    n_actors: int = 5,
    n_presentations: int = 6,
    n_channels: int = 32,
    sfreq: float = 100.0,
    effect: float = 6.0,
    slope_sd: float = 0.0,
    loss: float = 0.35,
    age_effect: float | None = None,
    noise_spread: float = 0.0,
    artifacts: float = 0.0,
    return_truth: bool = False,
) -> Any:
    """Simulate children who view actors with angry, fearful, happy and neutral faces.

    Each trial holds an occipital P1 and a fronto-central Nc, a negative wave that peaks at
    0.45 s. The Nc is -10 µV for the first neutral face, shrinks by 0.6 µV with each further
    presentation, and varies between children (SD 4 µV) and actors (SD 1.5 µV). The noise
    (SD 10 µV) is smooth in space and time. Epochs run from -0.1 to 0.8 s.

    Parameters
    ----------
    %(rng)s
    n_subjects : int
        The number of children.
    n_actors : int
        The number of actors, up to 99. Each shows all four emotions.
    n_presentations : int
        How often each face is shown, up to 99.
    n_channels : 16 | 32 | 64 | 128
        The size of the BioSemi montage.
    sfreq : float
        The sampling rate in hertz.
    effect : float
        How much deeper the Nc's peak is for fear than for neutral, in µV. Angry has half of this
        and happy a quarter. With 0, emotion has no effect on average.
    slope_sd : float
        The standard deviation between children of each emotion's Nc, in µV. Above 0, the right
        model has ``(emotion|subject)``.
    loss : float
        The expected share of trials lost, below 1. It varies widely between children, and later
        trials are lost more often. Every child keeps at least one trial.
    age_effect : float | None
        If given, every second child is ``"older"`` rather than ``"younger"`` in a metadata
        column ``age``, and has an Nc that is deeper by this many µV.
    noise_spread : float
        How uneven the noise is: the SD of the logarithm of its size, both between children and
        between one child's trials. 0.3 is like uncleaned EEG from a headband.
    artifacts : float
        The share of trials with a blink that was not rejected: a positive frontal wave of about
        150 µV. With one ``rng``, this and ``noise_spread`` leave all else in the data as it is.
    return_truth : bool
        Whether to return the true effects too.

    Returns
    -------
    epochs : dict
        ``{subject: mne.Epochs}``. Events are named by five-digit codes, which
        :func:`mne_lme.decode_events` turns into metadata.
    truth : dict
        Only with ``return_truth=True``. An :class:`mne.Evoked`, in volts, for each coefficient of
        ``~ emotion + presentation`` (and ``age``), by its name. ``"emotion[T.fear]"``, for
        one, is fear minus angry, the reference level.
    """
    _check_options(n_subjects, n_actors, n_presentations, sfreq, slope_sd, loss)
    check_option("n_channels", n_channels, (16, 32, 64, 128))
    if not 0 <= noise_spread < np.inf:
        raise ValueError(f"noise_spread must be 0 or more; got {noise_spread!r}.")
    if not 0 <= artifacts <= 1:
        raise ValueError(f"artifacts is a share, from 0 to 1; got {artifacts!r}.")
    generator = np.random.default_rng(rng)
    of_noise, of_blinks = generator.spawn(2) if noise_spread or artifacts else (generator,) * 2
    head = _make_head(n_channels, sfreq)
    actors = _ACTOR_SD * generator.standard_normal(n_actors)
    emotions = FACES.labels["emotion"]
    by_digit = np.zeros(10)
    by_digit[list(emotions)] = [-effect * _EMOTION_SHARE[name] for name in emotions.values()]

    subjects = {}
    for index in range(n_subjects):
        older = index % 2 == 1
        emotion, actor, presentation = _schedule(generator, n_actors, n_presentations)
        kept = _kept_trials(generator, len(emotion), loss)
        own = by_digit + slope_sd * generator.standard_normal(10)
        depth = _NC + _SUBJECT_SD * generator.standard_normal() - older * (age_effect or 0.0)
        depths = depth + own[emotion] + actors[actor - 1] + _HABITUATION * (presentation - 1)
        data = depths[kept, None, None] * head.nc + head.p1
        data += 0.5 * _SUBJECT_SD * head.background(generator, 1)
        noise = _NOISE_SD * head.background(generator, len(kept))
        if noise_spread:
            logs = of_noise.standard_normal() + of_noise.standard_normal((len(kept), 1, 1))
            noise *= np.exp(noise_spread * logs)
        data += noise
        if artifacts:
            data += head.blinks(of_blinks, len(kept), artifacts)
        epochs = _make_epochs(head, data, 10000 * emotion + 100 * actor + presentation, kept)
        if age_effect is not None:
            set_metadata(
                epochs, pd.DataFrame({"age": ["older" if older else "younger"] * len(kept)})
            )
        subjects[f"sub-{index + 1:0{max(2, len(str(n_subjects)))}d}"] = epochs
    return (subjects, _truth(head, effect, age_effect)) if return_truth else subjects


def _check_options(
    n_subjects: int, n_actors: int, n_presentations: int, sfreq: float, slope_sd: float, loss: float
) -> None:
    if not isinstance(n_subjects, Integral) or n_subjects < 1:
        raise ValueError(f"n_subjects must be a whole number above 0; got {n_subjects!r}.")
    for name, count in (("n_actors", n_actors), ("n_presentations", n_presentations)):
        if not isinstance(count, Integral) or not 1 <= count <= 99:
            raise ValueError(f"{name} must be from 1 to 99, to fit two digits; got {count!r}.")
    if not sfreq >= 10:
        raise ValueError(f"sfreq must be at least 10 Hz; got {sfreq!r}.")
    if not slope_sd >= 0:
        raise ValueError(f"slope_sd must be 0 or more; got {slope_sd!r}.")
    if not 0 <= loss < 1:
        raise ValueError(f"loss is a share, from 0 up to but not including 1; got {loss!r}.")


def _make_head(n_channels: int, sfreq: float) -> _Head:
    montage = mne.channels.make_standard_montage(f"biosemi{n_channels}")
    info = mne.create_info(montage.ch_names, sfreq, "eeg").set_montage(montage)
    places = np.array(list(montage.get_positions()["ch_pos"].values()))
    places /= np.linalg.norm(places, axis=1, keepdims=True)
    times = np.arange(round(-0.1 * sfreq), round(0.8 * sfreq) + 1) / sfreq

    def component(towards: list[float], spread: float, peak: float, width: float) -> np.ndarray:
        distance = np.linalg.norm(places - np.array(towards) / np.linalg.norm(towards), axis=1)
        scalp = _bump(distance / spread)
        return np.outer(scalp / scalp.max(), _bump((times - peak) / width))

    spatial = np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 0.35)
    temporal = np.exp(-np.abs(times[:, None] - times) / 0.025)
    return _Head(
        info,
        times,
        nc=component([0.0, 0.4, 0.9], 1.1, 0.45, 0.2),
        p1=8.0 * component([0.0, -1.0, 0.1], 0.9, 0.14, 0.06),
        forehead=component([0.0, 1.0, 0.0], 1.6, 0.0, 1.0).max(axis=1),
        spatial=spatial / np.linalg.norm(spatial, axis=1, keepdims=True),
        temporal=temporal / np.linalg.norm(temporal, axis=1, keepdims=True),
    )


def _bump(x: np.ndarray) -> np.ndarray:
    """Fall from 1 at 0 to exactly 0 at 1, so that the true effect has a definite extent."""
    return np.where(np.abs(x) < 1 - 1e-9, np.cos(np.pi / 2 * x) ** 2, 0.0)


def _schedule(rng: np.random.Generator, n_actors: int, n_presentations: int) -> np.ndarray:
    """Show every face once a block, in random order: rows emotion, actor and presentation."""
    faces = [(digit, actor + 1) for digit in FACES.labels["emotion"] for actor in range(n_actors)]
    blocks = range(1, n_presentations + 1)
    return np.array([(*face, block) for block in blocks for face in rng.permutation(faces)]).T


def _kept_trials(rng: np.random.Generator, count: int, loss: float) -> np.ndarray:
    if loss == 0:
        return np.arange(count)
    own = rng.beta(5 * loss, 5 * (1 - loss))
    chance = own + 0.8 * min(own, 1 - own) * np.linspace(-1, 1, count)
    kept = np.flatnonzero(rng.random(count) >= chance)
    return kept if kept.size else np.array([0])


def _make_epochs(head: _Head, data: np.ndarray, codes: np.ndarray, kept: np.ndarray) -> mne.Epochs:
    onsets = round(2 * head.info["sfreq"]) * (kept + 1)
    return mne.EpochsArray(
        1e-6 * data,
        head.info,
        np.column_stack([onsets, np.zeros_like(kept), codes[kept]]),
        tmin=head.times[0],
        event_id={str(code): int(code) for code in np.sort(codes[kept])},
        selection=kept,
        drop_log=tuple(() if shown in kept else ("artifact",) for shown in range(len(codes))),
        verbose="error",
    )


def _truth(head: _Head, effect: float, age_effect: float | None) -> dict[str, mne.Evoked]:
    angry = -effect * _EMOTION_SHARE["angry"]
    depths = {"Intercept": _NC + angry - _HABITUATION - (age_effect or 0.0)}
    for name in ("fear", "happy", "neutral"):
        depths[f"emotion[T.{name}]"] = -effect * _EMOTION_SHARE[name] - angry
    depths["presentation"] = _HABITUATION
    if age_effect is not None:
        depths["age[T.younger]"] = age_effect
    return {
        name: mne.EvokedArray(
            1e-6 * (depth * head.nc + (name == "Intercept") * head.p1),
            head.info,
            tmin=head.times[0],
            comment=name,
            verbose="error",
        )
        for name, depth in depths.items()
    }
