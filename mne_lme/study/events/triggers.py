"""From raw triggers to codes that count presentations."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Mapping

import mne
import numpy as np
import pandas as pd
from mne.utils import verbose

from mne_lme.runtime.arguments import fill_doc
from mne_lme.runtime.messages import listing, logger
from mne_lme.study.events.codes import CodeScheme, trigger_of
from mne_lme.study.events.keys import as_scheme
from mne_lme.study.events.stim_channels import stim_events


@verbose
@fill_doc
def encode_events(
    inst: mne.io.BaseRaw | np.ndarray,
    *,
    key: str | os.PathLike | pd.DataFrame | CodeScheme,
    event_id: Mapping[str, int] | None = None,
    verbose: bool | str | int | None = None,
) -> tuple[np.ndarray, dict[str, int]]:
    """Turn raw triggers into codes that end in the presentation number.

    Every showing of a stimulus counts, also one inside a bad segment, so call this on a subject's
    whole recording (runs concatenated), before cropping and before any rejection. Triggers that
    the key lacks are left out, and counted in the log.

    Parameters
    ----------
    inst : mne.io.Raw | ndarray of int, shape (n_events, 3)
        A recording, or its events. Triggers are read from the annotations; if none of those is in
        the key, from the stimulus channel, less any status bits such as BioSemi's.
    key : path-like | pandas.DataFrame | CodeScheme
        A mapping key with the raw triggers (see :func:`read_key`), or a scheme with ``triggers``.
    event_id : dict | None
        The names of an array's ids. Pass it with the events of
        :func:`mne.events_from_annotations`, whose ids are not the triggers.
    %(verbose)s

    Returns
    -------
    events : ndarray of int, shape (n_stimuli, 3)
        The stimuli in order of time, with their codes as ids.
    event_id : dict
        Each code's name and id. Pass both to :class:`mne.Epochs`.
    """
    scheme = as_scheme(key)
    if not scheme.triggers:
        raise ValueError(
            "The key has no raw triggers. Give it a column NumericalValue, or give the CodeScheme "
            "triggers=."
        )
    if isinstance(inst, mne.io.BaseRaw):
        if event_id is not None:
            raise ValueError("event_id names the ids of an events array. Leave it out for a Raw.")
        inst, event_id = _events_of(inst, scheme)
    events = _in_order(inst)
    names = {number: trigger_of(name) for name, number in (event_id or {}).items()}
    if event_id is not None and (unnamed := set(events[:, 2].tolist()) - names.keys()):
        raise ValueError(f"event_id has no name for the ids {listing(sorted(unnamed))}. Add them.")
    triggers = [names.get(number, number) for number in events[:, 2].tolist()]
    stimuli = [scheme.triggers[trigger] for trigger in triggers if trigger in scheme.triggers]
    others = Counter(trigger for trigger in triggers if trigger not in scheme.triggers)
    if not stimuli:
        raise ValueError(
            f"None of the triggers found ({listing(others) or 'there are none'}) is in the key "
            f"({listing(scheme.triggers)}). Check the key; with events made from annotations, "
            "pass their event_id too."
        )
    if others:
        logger.info(f"{others.total()} events are not in the key, left out: {listing(others)}.")
    events = events[[trigger in scheme.triggers for trigger in triggers]]
    if (together := events[1:, 0][np.diff(events[:, 0]) == 0]).size:
        raise ValueError(
            f"Two stimuli are marked at sample {together[0]}, so their count is in doubt. Remove "
            "the repeated marker."
        )
    events[:, 2] = _number(stimuli, list(scheme.digits.values())[-1])
    codes = np.unique(events[:, 2]).tolist()
    return events, {str(code).zfill(scheme.n_digits): code for code in codes}


def _events_of(raw: mne.io.BaseRaw, scheme: CodeScheme) -> tuple[np.ndarray, dict[str, int] | None]:
    names = sorted(set(map(str, raw.annotations.description)))
    annotated = any(trigger_of(name) in scheme.triggers for name in names)
    if not annotated and "stim" in raw.get_channel_types():
        return stim_events(raw, [t for t in scheme.triggers if isinstance(t, int)]), None
    if not names:
        return np.empty((0, 3), int), None
    ids = {name: number for number, name in enumerate(names, 1)}
    return mne.events_from_annotations(raw, ids, regexp=None, verbose="warning")


def _in_order(inst: object) -> np.ndarray:
    if not isinstance(inst, np.ndarray | list):
        raise TypeError(
            f"Expected a Raw or an events array; got {type(inst).__name__}. Presentations are "
            "counted before epochs are cut, since rejected showings count too."
        )
    events = np.asarray(inst)
    if events.ndim != 2 or events.shape[1] != 3 or events.dtype.kind not in "iu":
        raise ValueError(
            f"Events are integers of shape (n_events, 3); got {events.dtype} {events.shape}."
        )
    return events[np.argsort(events[:, 0], kind="stable")].astype(np.int64)


def _number(stimuli: list[int], width: int) -> list[int]:
    shown: Counter[int] = Counter()
    codes = []
    for stimulus in stimuli:
        shown[stimulus] += 1
        if shown[stimulus] >= 10**width:
            raise ValueError(
                f"Stimulus {stimulus} was shown {stimuli.count(stimulus)} times, too many for "
                f"{width} digits. Pass key=read_key(path, presentation_digits={width + 1})."
            )
        codes.append(stimulus * 10**width + shown[stimulus])
    return codes
