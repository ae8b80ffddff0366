"""Choose the channels of a tested map's ERP figure, and work out their waves."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mne_lme.figures.topomaps import has_scalp
from mne_lme.figures.traces import Scalp, Trace
from mne_lme.measures.places import pick_rows
from mne_lme.results.tested import map_focus, map_text
from mne_lme.results.tested.tested_values import TestedValues
from mne_lme.runtime.history import warn
from mne_lme.runtime.messages import listing
from mne_lme.study.space import FeatureSpace
from mne_lme.text.wording import channel_list, count, milliseconds, window_names

_MOST_PANELS = 12
_MOST_UNASKED = 6


@dataclass(frozen=True)
class Site:
    """Rows of a map to average."""

    name: str
    rows: np.ndarray
    marks: np.ndarray  # (n_rows, n_samples) the significant points that they are shown for
    chosen: bool = False  # by the data


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """What the user asked of the figure."""

    picks: Any
    regions: Any
    cluster: int | None
    subjects: bool
    level: float
    simultaneous: bool
    inset: bool


def as_points(space: FeatureSpace) -> bool:
    """Tell whether a map has windows or one sample, which make points and no waves."""
    return bool(space.windows) or space.shape[-1] == 1


def shows_all(space: FeatureSpace) -> bool:
    """Tell whether a map's rows were chosen in advance, and are few enough to draw unasked."""
    rows = space.size // space.shape[-1]
    return rows == 1 or (rows <= _MOST_UNASKED and bool(space.regions or as_points(space)))


def _flat(result: TestedValues, values: np.ndarray) -> np.ndarray:
    return values.reshape(-1, result.space.shape[-1])


def traces(result: TestedValues, wanted: Wanted) -> list[list[Trace]]:
    """Return the traces of each panel: one wave, or the sites of one window."""
    space = result.space
    if len(space.shape) not in (1, 2):
        raise TypeError(
            f"plot_erp draws waves along one axis, and this map has {space.extent}. Use "
            f"{'plot_joint() or ' * (space.kind == 'tfr')}plot_image()."
        )
    if result.conditions is None:
        warn("usage", f"The figure has no conditions and no band. {result._lacks()}")
    sites = _asked(result, wanted)
    if not as_points(space):
        sites = sites or [_telling(result, np.ones(space.shape, bool))]
        if len(sites) > _MOST_PANELS:
            raise ValueError(
                f"That would take {len(sites)} panels. Pick at most {_MOST_PANELS} channels, or "
                "average them, as with regions={'name': channels}."
            )
        return [[_trace(result, site, wanted)] for site in sites]
    panels = []
    shared = [_trace(result, site, wanted) for site in sites]
    for column in range(space.shape[-1]):
        inside = np.broadcast_to(np.arange(space.shape[-1]) == column, space.shape)
        own = sites or [_telling(result, inside)]
        found = shared or [_trace(result, own[0], wanted)]
        panels.append([_at(result, *pair, column) for pair in zip(found, own, strict=True)])
    return panels


def panel_titles(space: FeatureSpace) -> list[str]:
    """Name each window of a map that is drawn as points."""
    if space.windows:
        return window_names(space)
    if space.times is not None:
        return [milliseconds(space.times[0])]
    return ["" if space.freqs is None else f"{space.freqs[0]:.3g} Hz"]


def _asked(result: TestedValues, wanted: Wanted) -> list[Site]:
    """Return the sites that the user named, or all of a few that were chosen in advance."""
    space, mask = result.space, _flat(result, result.mask)
    if wanted.cluster is not None:
        if wanted.picks is not None or wanted.regions is not None:
            raise ValueError("cluster chooses the channels, so leave out picks and regions.")
        total = result.cluster_p_values.size
        if not isinstance(wanted.cluster, int | np.integer) or not 1 <= wanted.cluster <= total:
            raise ValueError(
                f"cluster is a number from cluster_table(), counted from 1. This map has "
                f"{count(total, 'cluster')}; got {wanted.cluster!r}."
            )
        return [_cluster(result, int(wanted.cluster), np.ones(space.shape, bool))]
    if not isinstance(wanted.regions, Mapping | None) or wanted.regions == {}:
        raise TypeError("regions must be a dict such as {'left': ['P7', 'PO7']}.")
    rows = [] if wanted.picks is None else pick_rows(space, wanted.picks, len(mask)).tolist()
    if not rows and not wanted.regions and shows_all(space):
        rows = list(range(len(mask)))
    sites = [Site(_names(space, [row]), np.array([row]), mask[[row]]) for row in rows]
    for name, members in (wanted.regions or {}).items():
        inside = pick_rows(space, members, len(mask))
        if len(types := {space.ch_types[row] for row in inside if space.ch_types}) > 1:
            raise ValueError(
                f"The region {name!r} mixes the channel types {listing(sorted(types))}, whose "
                "units differ. Give each type a region."
            )
        sites.append(Site(str(name), inside, mask[inside]))
    return sites


def _names(space: FeatureSpace, rows: list[int]) -> str:
    if space.ch_names is not None:
        return channel_list(space, [space.ch_names[row] for row in rows])
    if len(space.shape) == 1:
        return ""
    if space.sources is None:
        return f"Row {rows[0]}" if len(rows) == 1 else count(len(rows), "row")
    one = space.describe(rows[0] * space.shape[-1]).split(" at ")[0].split(" in ")[0]
    return one.capitalize() if len(rows) == 1 else f"{len(rows):,} vertices"


def _telling(result: TestedValues, inside: np.ndarray) -> Site:
    """Take the most significant cluster in a part of the map, or else its strongest point."""
    numbers = result.cluster_labels[inside & result.mask]
    if numbers.size:
        return _cluster(result, int(numbers.min()), inside)
    row = map_focus.strongest(result, inside) // result.space.shape[-1]
    marks = np.zeros((1, result.space.shape[-1]), bool)
    return Site(_names(result.space, [row]), np.array([row]), marks, chosen=True)


def _cluster(result: TestedValues, number: int, inside: np.ndarray) -> Site:
    members = (result.cluster_labels == number) & inside
    kept = _flat(result, map_focus.alike(result, members))
    rows = np.flatnonzero(kept.any(axis=1))
    name, total = _names(result.space, rows.tolist()), _flat(result, members).any(axis=1).sum()
    if rows.size < total:
        name += f" (of {total})"
    name = ": ".join(filter(None, (f"Cluster {number}", name)))
    return Site(name, rows, (kept & _flat(result, result.mask))[rows], chosen=True)


def _trace(result: TestedValues, site: Site, wanted: Wanted) -> Trace:
    space = result.space
    ch_type = map_focus.type_at(result, site.rows[0] * space.shape[-1])
    scale, unit = map_focus.mean_unit(result, ch_type)
    factor, effect_unit = map_focus.unit(result, ch_type)

    def mean(values: np.ndarray) -> np.ndarray:
        own = _flat(result, values)[site.rows]
        known = np.isfinite(own).sum(axis=0)
        return np.nansum(own, axis=0) / np.where(known, known, np.nan)

    effect, band, each = mean(result.effect), None, None
    if not result._lacks() or wanted.subjects:
        inside = np.zeros(space.shape, bool)
        _flat(result, inside)[site.rows] = True
        scores = result._mean(inside, keep=(-1,))
        if as_points(space) and site.rows.size == 1:  # to agree with the corrected p beside it
            limits = [mean(one) for one in result.band(wanted.level, wanted.simultaneous)]
        else:
            limits = list(scores.band(wanted.level, wanted.simultaneous))
        effect, band = scores.estimate, factor * np.array(limits)
        # A flat channel has no subjects' effects. If the whole map has none, this says why.
        if wanted.subjects and (
            scores.has_subject_effects or not result._effect.has_subject_effects
        ):
            each = factor * np.array(list(scores.subject_effects().values()))
    return Trace(
        name=site.name,
        conditions={name: scale * mean(one) for name, one in (result.conditions or {}).items()},
        unit=unit,
        effect=factor * effect,
        band=band,
        subjects=each,
        effect_unit=effect_unit,
        share=_flat(result, result.mask)[site.rows].mean(axis=0),
        p_values=_flat(result, result.p_values)[site.rows[0]] if site.rows.size == 1 else None,
        n_rows=site.rows.size,
        chosen=site.chosen,
        scalp=_scalp(result, site, _moments(result, site)) if wanted.inset else None,
    )


def _at(result: TestedValues, trace: Trace, site: Site, column: int) -> Trace:
    """Cut a trace down to one window."""
    cut = slice(column, column + 1)
    return replace(
        trace,
        conditions={name: wave[cut] for name, wave in trace.conditions.items()},
        effect=trace.effect[cut],
        share=trace.share[cut],
        scalp=trace.scalp and _scalp(result, site, np.array([column])),
        band=None if trace.band is None else trace.band[:, cut],
        subjects=None if trace.subjects is None else trace.subjects[:, cut],
        p_values=None if trace.p_values is None else trace.p_values[cut],
    )


def _moments(result: TestedValues, site: Site) -> np.ndarray:
    """Return the unbroken significant samples around a site's strongest, or that one alone."""
    inside = np.zeros(result.space.shape, bool)
    _flat(result, inside)[site.rows] = site.marks if site.marks.any() else True
    top, counts = map_focus.strongest(result, inside) % inside.shape[-1], site.marks.sum(axis=0)
    if not counts[top]:
        return np.array([top])
    top = int(counts.argmax()) if site.rows.size > 1 else top
    stretch = np.cumsum(2 * counts < counts[top])
    return np.flatnonzero((stretch == stretch[top]) & (2 * counts >= counts[top]))


def _scalp(result: TestedValues, site: Site, samples: np.ndarray) -> Scalp | None:
    """Describe the inset: where the site lies and, if the map has channels, the effect there."""
    space = result.space
    if space.ch_names is None:
        return None
    ch_type, names = space.ch_types[site.rows[0]], [space.ch_names[row] for row in site.rows]
    if space.regions and space.montage is not None:
        info = space.montage.to_info(space.montage.names)
        members = [channel for name in names for channel in space.regions[name]]
        whole = FeatureSpace.for_sensors(info, info["ch_names"], times=np.zeros(1))
        marked = np.isin(info["ch_names"], members)
        return Scalp(whole, ch_type, marked, None, "", "") if has_scalp(whole, ch_type) else None
    if not has_scalp(space, ch_type):
        return None
    if space.times is None:
        assert space.freqs is not None
        when = "–".join(dict.fromkeys(f"{f:.3g}" for f in space.freqs[samples[[0, -1]]])) + " Hz"
    else:
        when = "" if as_points(space) else milliseconds(*space.times[samples[[0, -1]]])
    factor, unit = map_focus.unit(result, ch_type)
    one = replace(space, shape=(space.shape[0], 1), times=np.zeros(1), freqs=None, windows=None)
    values = factor * result.effect[:, samples].mean(axis=1)
    marked = np.isin(space.ch_names, names)
    found = bool(site.marks[:, samples].any())
    return Scalp(replace(one, kind="evoked"), ch_type, marked, values, unit, when, found)


def caption(result: TestedValues, panels: list[list[Trace]], wanted: Wanted) -> str:
    """Say what the band and the marks are, and who chose the channels."""
    space, every = result.space, [trace for panel in panels for trace in panel]
    points, criterion = as_points(space), map_text.criterion(result.analysis)
    if space.size == 1 and not result.analysis.options.get("family", [])[1:]:
        criterion = f"p ≤ {result.analysis.alpha:g}"
    along = "time" if space.times is not None else "frequency" if space.freqs is not None else "x"
    averaged = any(trace.n_rows > 1 for trace in every)
    rows = "regions" if space.regions else "channels" if space.ch_names else "rows"
    rows = "vertices" if space.sources else rows
    if result._lacks():
        reason = "the file" if result.conditions is None else "this method"
        parts = [f"No confidence {'interval' if points else 'band'}: {reason} has none"]
    else:
        parts = [f"{'Whiskers' if points else 'Band'}: {100 * wanted.level:g}% confidence"]
        if not wanted.simultaneous:
            parts[0] += " at each point"
        elif space.size > 1:
            parts[0] += ", simultaneous" + f" over {along}" * (not points)
    if wanted.subjects:
        parts.append(f"Grey {'dots' if points else 'lines'}: subjects")
    if not any(trace.share.any() for trace in every):
        nothing_here = f"Nothing is significant here ({criterion})"
        parts.append(nothing_here if result.mask.any() else map_text.nothing_found(result))
    elif points:
        parts.append(f"Filled: {criterion}" + f", in any of the {rows}" * averaged)
    else:
        parts.append(
            f"Bar: {criterion}" + f", in at least half of the {rows} (pale: in any)" * averaged
        )
    if not points and any(trace.scalp for trace in every):
        parts.append("Dots on the head: the channels shown")
    if any(trace.chosen for trace in every):
        parts.append(f"The data chose the {rows}, which overstates the effect")
    return ". ".join(parts) + "."
