"""A tested map as tables: a row a feature, and a row a cluster."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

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
    rows = [
        _row(result, number, p_value, members)
        for number, (p_value, members) in enumerate(
            zip(result.cluster_p_values, groups, strict=True), start=1
        )
    ]
    # A stand-in row gives an empty table its columns and their types.
    return pd.DataFrame(rows or [_row(result, 0, 1.0, np.zeros(1, int))]).iloc[: len(rows)]


def _row(result: TestedValues, number: int, p_value: float, members: np.ndarray) -> dict[str, Any]:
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
        "mass": stat.sum(),
        "peak_stat": stat[peak],
        "peak_effect": effect[peak],
        "mean_effect": fitted.mean() if fitted.size else np.nan,
        **{f"peak_{axis}": values[peak].item() for axis, values in places.items()},
    }
    for axis, values in places.items():
        if axis == "channel":
            names = list(dict.fromkeys(values.tolist()))
            listed = {"n_channels": len(names), "channels": ", ".join(names)}
        elif axis == "vertex":
            row["n_vertices"] = np.unique(members // result.space.shape[1]).size
        elif axis != "part":
            low, high = _RANGES.get(axis, (f"{axis}_min", f"{axis}_max"))
            row[low], row[high] = values.min(), values.max()
    # The long list of names goes last, where it hides no other column.
    return row | listed if "channel" in places else row
