"""Small spaces and maps made by hand, so that tests of results need no model."""

from functools import cache

import mne
import numpy as np
from scipy import ndimage

from mne_lme.facts.analysis import Analysis
from mne_lme.facts.context import Context, Sample
from mne_lme.model.design.hypotheses import EffectKind
from mne_lme.results.tested.statmap import StatMap
from mne_lme.runtime.history import History, Problem
from mne_lme.study.space import FeatureSpace
from mne_lme.text.methods import methods as write_methods

EEG = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 Oz O2".split()  # noqa: SIM905
TIMES = np.arange(-5, 25) / 100
FREQS = np.array([4.0, 8.0, 16.0, 32.0])
KINDS = ("evoked", "tfr", "spectrum", "surface", "volume", "mixed", "array")


@cache
def _montage():
    return mne.channels.make_standard_montage("easycap-M1")


def eeg_info(names=EEG):
    return mne.create_info(list(names), 100.0, "eeg").set_montage(_montage())


def mixed_info():
    """EEG, an EOG channel, and a magnetometer and two gradiometers above each electrode."""
    meg = [f"M{place:02}{coil}" for place in range(len(EEG)) for coil in (1, 2, 3)]
    types = ["eeg"] * len(EEG) + ["eog"] + ["mag", "grad", "grad"] * len(EEG)
    info = mne.create_info([*EEG, "EOG", *meg], 100.0, types).set_montage(_montage())
    info["dev_head_t"] = mne.Transform("meg", "head")
    for number, channel in enumerate(info["chs"][len(EEG) + 1 :]):
        channel["loc"][:] = np.r_[1.1 * info["chs"][number // 3]["loc"][:3], np.eye(3).ravel()]
    return info


def surface(side=-1):
    """An octahedron: each vertex touches all others but its opposite (0-1, 2-3, 4-5)."""
    points = np.repeat(np.eye(3), 2, axis=0) * np.tile([[1], [-1]], (3, 1))
    triangles = np.array([[x, y, z] for x in (0, 1) for y in (2, 3) for z in (4, 5)])
    return dict(
        type="surf",
        rr=0.03 * points + [0.04 * side, 0, 0],
        np=6,
        nuse=6,
        vertno=np.arange(6),
        tris=triangles,
        use_tris=triangles,
    )


@cache
def volume():
    sphere = (0.0, 0.0, 0.0, 0.05)
    return mne.setup_volume_source_space(pos=20.0, sphere=sphere, mindist=0.0, exclude=0.0)


def source_space(kind):
    parts = [] if kind == "volume" else [surface(-1), surface(1)]
    return mne.SourceSpaces(parts + ([] if kind == "surface" else list(volume())))


def source_estimate(kind):
    vertices = [part["vertno"] for part in source_space(kind)]
    cls = {"surface": mne.SourceEstimate, "volume": mne.VolSourceEstimate}
    data = np.zeros((sum(map(len, vertices)), TIMES.size))
    return cls.get(kind, mne.MixedSourceEstimate)(data, vertices, TIMES[0], 0.01, subject="head")


def space(kind="evoked", info=None, picks=None):
    if kind == "array":
        return FeatureSpace.for_array((7, 9))
    if kind in ("surface", "volume", "mixed"):
        return FeatureSpace.for_sources(source_estimate(kind), TIMES)
    info = info or eeg_info()
    return FeatureSpace.for_sensors(
        info,
        picks or info["ch_names"],
        times=None if kind == "spectrum" else TIMES,
        freqs=None if kind == "evoked" else FREQS,
    )


def analysis(**changes):
    fields = dict(
        formula="~ emotion + (1|subject) + (1|actor)",
        method="score",
        correction="tfce",
        stat_name="t",
        df_num=1,
        df_den=19.0,
        alpha=0.05,
        tail=0,
        n_permutations=2000,
        exact=False,
        seed=2**100 + 1,
        units={"subject": 20, "actor": 5},
        n_trials=1200,
        levels={"emotion": ["angry", "happy"]},
        effect_label="happy - angry",
        options={"e_power": 0.5, "threshold": None, "reml": True},
        groups={"subject": 20, "actor": 5},
        trial_counts={
            "by": "subject",
            "labels": [f"s{n}" for n in range(20)],
            "total": [60] * 20,
            "factors": {"emotion": {"angry": [25] * 20, "happy": [35] * 20}},
        },
        diagnostics={
            "singular": 7,
            "not_converged": 0,
            "flat": 0,
            "incomplete": 0,
            "icc": {"subject": [0.1, 0.2, 0.3]},
        },
    )
    return Analysis(**{**fields, **changes})


def statmap(where, stat=None, *, term="emotion", effect=None, meld=None, **changes):
    """Make a map that is significant where |stat| > 4, with an effect of half a µV for each t."""
    if stat is None:
        stat = np.sin(np.arange(where.size)).reshape(where.shape)
        stat[(slice(0, 2),) * stat.ndim] = 6.0
    labels, count = ndimage.label(np.atleast_1d(np.abs(stat) > 4))
    labels = labels.reshape(where.shape)
    p_values = np.minimum(0.01 * np.arange(1, count + 1), 0.05)
    record = analysis(**changes)
    cells = tuple((level,) for level in record.levels["emotion"])
    kind = EffectKind(
        term, "difference" if record.signed else "omnibus", record.effect_label, cells=cells
    )
    history = History(problems=tuple(Problem("validity", None, note) for note in record.notes))
    return StatMap(
        term=term,
        stat=stat,
        effect=stat * 0.5e-6 if effect is None else effect,
        p_values=np.r_[0.4, p_values][labels],
        H0=np.linspace(1, 4, 7),
        cluster_labels=labels,
        cluster_p_values=p_values,
        space=where,
        analysis=record,
        _context=Context(kind, Sample("trial", record.n_trials), history),
        meld=meld,
    )


def two_effects(where):
    """Make a map with t = 8 at Cz at 0.10 s (6 beside it) and t = -5 at Oz at 0.20 s."""
    stat = 0.5 * np.sin(np.arange(where.size)).reshape(where.shape)
    stat[where.ch_names.index("Cz"), 14:17] = [6, 8, 6]
    stat[where.ch_names.index("Oz"), 25] = -5
    return statmap(where, stat)


def methods(results):
    """Return the report's methods paragraph and its works."""
    noise = results[0].noise
    return write_methods([one._findings() for one in results], noise and noise.weights.to_numpy())
