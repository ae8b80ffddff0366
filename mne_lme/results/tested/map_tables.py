"""A tested map as tables: a row a feature, and a row a cluster."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mne_lme.inference.corrections.depth import Runs
from mne_lme.inference.score.statistic.flips import to_z
from mne_lme.results.axes import place_table
from mne_lme.results.tested.tested_values import TestedValues

_RANGES = {"time": ("tmin", "tmax"), "freq": ("fmin", "fmax")}


def feature_table(result: TestedValues) -> pd.DataFrame:
    """Return a row for each feature, in C order."""
    return place_table(result.space).assign(
        stat=result.stat.ravel(),
        effect=result.effect.ravel(),
        p_value=result.p_values.ravel(),
        significant=result.mask.ravel(),
        cluster=result.cluster_labels.ravel(),
    )


def cluster_table(result: TestedValues) -> pd.DataFrame:
    """Return a row for each cluster; with none, the same columns and no rows."""
    labels = result.cluster_labels.ravel()
    inside = np.flatnonzero(labels)
    inside = inside[np.argsort(labels[inside], kind="stable")]
    groups = np.split(inside, np.cumsum(np.bincount(labels[inside])[1:]))[:-1]
    summed, edge = _summed(result), at_edge(result)
    rows = [
        _row(result, number, p_value, members, summed, edge)
        for number, (p_value, members) in enumerate(
            zip(result.cluster_p_values, groups, strict=True), start=1
        )
    ]
    # A stand-in row gives an empty table its columns and their types.
    stand_in = _row(result, 0, 1.0, np.zeros(1, int), summed, edge)
    return pd.DataFrame(rows or [stand_in]).iloc[: len(rows)]


def _summed(result: TestedValues) -> np.ndarray:
    """Return the map whose sum is a cluster's mass: the tested one, if masses were tested."""
    analysis = result.analysis
    if analysis.correction != "cluster":
        return result.stat
    if result.z is not None:
        return result.z
    # A file of format version 1 has no z, which its statistic gives back.
    if analysis.method == "lmeeeg" and analysis.signed:
        return result.stat
    root = result.stat.copy() if analysis.signed else np.sqrt(result.stat)
    return to_z(np.ascontiguousarray(root), analysis.df_num, analysis.df_den)


def at_edge(result: TestedValues) -> np.ndarray:
    """Mark the significant features that cluster depth could not test from both sides."""
    analysis, found = result.analysis, np.zeros(result.space.shape, bool)
    if analysis.correction == "depth" and result.z is not None:
        n_times = np.atleast_1d(result.z).shape[-1]
        runs = Runs.of(result.z, n_times, analysis.options["threshold"], analysis.tail)
        found.flat[runs.at_edge()] = True
    return found & result.mask


def first_feature(result: TestedValues, members: np.ndarray) -> int:
    """Return the earliest of some features, given as a mask; of several, the most significant."""
    features = np.flatnonzero(members)
    keys = -np.abs(result.stat.flat[features]), result.p_values.flat[features]
    return int(features[np.lexsort((*keys, features % (members.shape or (1,))[-1]))[0]])


def _presence(result: TestedValues, members: np.ndarray, edge: np.ndarray) -> dict[str, Any]:
    """Say by when, and where, cluster depth shows an effect to be present."""
    space, inside = result.space, np.zeros(result.space.shape, bool)
    inside.flat[members] = True
    first = space.coordinates(np.array([first_feature(result, inside)]))
    found = {"present_by": first[space.axes[-1]][0].item() if space.axes else 0}
    if space.kind != "array":
        found["present_at"] = first[space.axes[0]][0].item()
    return found | {"at_edge": bool(edge.flat[members].any())}


def _row(
    result: TestedValues,
    number: int,
    p_value: float,
    members: np.ndarray,
    summed: np.ndarray,
    edge: np.ndarray,
) -> dict[str, Any]:
    stat, effect = result.stat.flat[members], result.effect.flat[members]
    peak = int(np.argmax(np.abs(stat)))
    fitted = effect[~np.isnan(effect)]
    direction = "positive" if stat[peak] > 0 else "negative"
    places = result.space.coordinates(members)
    row = {
        "cluster": number,
        "p_value": p_value,
        "significant": p_value <= result.analysis.alpha,
        "sign": direction if result.analysis.signed else "unsigned",
        "size": members.size,
        "mass": summed.flat[members].sum(),
        "peak_stat": stat[peak],
        "peak_effect": effect[peak],
        "mean_effect": fitted.mean() if fitted.size else np.nan,
        **{f"peak_{axis}": values[peak].item() for axis, values in places.items()},
    }
    if result.analysis.correction == "depth":
        row |= _presence(result, members, edge)
    for axis, values in places.items():
        if axis == "window":
            row["windows"] = ", ".join(dict.fromkeys(values.tolist()))
        elif axis == "time" and (windows := result.space.windows):
            ends = np.array([windows[name] for name in set(places["window"].tolist())])
            row["tmin"], row["tmax"] = ends.min(), ends.max()
        elif axis == "channel":
            names = list(dict.fromkeys(values.tolist()))
            listed = {"n_channels": len(names), "channels": ", ".join(names)}
        elif axis == "vertex":
            row["n_vertices"] = np.unique(members // result.space.shape[1]).size
        elif axis != "part":
            low, high = _RANGES.get(axis, (f"{axis}_min", f"{axis}_max"))
            row[low], row[high] = values.min(), values.max()
    # The long list of names goes last, where it hides no other column.
    return row | listed if "channel" in places else row
