"""Add an analysis to an `mne.Report`.

MNE escapes titles and captions, but takes HTML as it is. So all HTML is made by `_tag` and
`_table`, which escape their text.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np

from mne_lme.facts.analysis import Analysis
from mne_lme.figures.topomaps import has_scalp
from mne_lme.results.fitted.massfit import MassFit
from mne_lme.results.report.methods_text import methods
from mne_lme.results.tested import map_focus, map_prose, map_text, map_waves
from mne_lme.results.tested.statmap import StatMap
from mne_lme.text.wording import feature_name, p_value

if TYPE_CHECKING:
    import mne
    from matplotlib.figure import Figure

_DPI = 120
_MOST_WAVES = 2
_MOST_CLUSTERS = 25
_MOST_CONDITIONS = 12
_TROUBLE = {
    "not_converged": ("Not converged", "The estimates cannot be trusted there."),
    "singular": ("Singular", "A variance is zero or a correlation perfect. Such a fit is valid."),
    "flat": ("Flat", "No variance, or too few values, to fit. There p = 1."),
    "incomplete": ("Incomplete", "Fitted on the trials that have a value there."),
}


def add_to_report(
    report: mne.Report,
    results: StatMap | Mapping[str, StatMap],
    *,
    fit: MassFit | None = None,
    title: str = "Mixed-effects analysis",
    tags: str | Sequence[str] = ("mixed-model",),
    replace: bool = False,
) -> None:
    """Add an analysis to a report: findings, figures, clusters, design, diagnostics and methods.

    Parameters
    ----------
    report : mne.Report
        The report, which gains one section. Its ``save`` method writes the HTML file.
    results : StatMap | dict of StatMap
        What :func:`mass_test` returned, or some maps of one model; saved ones serve too.
    fit : MassFit | None
        The same model on the same data, to add marginal means and maps of the ICC and of
        singular fits.
    title : str
        The title of the section. Give each analysis in a report its own.
    tags : str | list of str
        The tags by which the report can filter the section.
    replace : bool
        Whether to replace the parts of the same names in a section of this title.
    """
    import mne

    if not isinstance(report, mne.Report):
        raise TypeError(f"report must be an mne.Report; got {type(report).__name__}.")
    maps = _read(results, fit)
    first = maps[0].analysis
    where = {"section": title, "tags": tags, "replace": replace}

    def add_figure(figure: Figure, name: str) -> None:
        import matplotlib.pyplot as plt

        # Report.add_figure shears a figure whose width is not a whole number of pixels.
        with TemporaryDirectory() as folder:
            try:
                figure.savefig(path := Path(folder, "figure.png"), dpi=_DPI)
            finally:
                plt.close(figure)
            report.add_image(path, name, **where)

    report.add_html(_findings(maps), "Findings", **where)
    for result in maps:
        for name, figure in _figures(result, fit):
            add_figure(figure, f"{result.term}: {name}")
        report.add_html(_clusters(result), f"{result.term}: clusters", **where)
    report.add_html(_design(maps), "Design", **where)
    report.add_html(_counts(first), "Trial counts", **where)
    report.add_html(_diagnostics(maps), "Diagnostics", **where)
    if maps[0].noise is not None:
        add_figure(maps[0].noise.plot(show=False), "Noise weights")
    if fit is not None:
        shares = fit.icc()
        for name in list(shares)[:-1]:
            add_figure(shares.plot_image(name, show=False), f"ICC: {name}")
        for name, trouble in (("singular", fit.singular), ("converged", ~fit.converged)):
            if trouble.any():
                add_figure(fit.maps("diagnostics").plot_image(name, show=False), f"Fits: {name}")
    report.add_html(_methods(maps), "Methods", **where)


def _figures(result: StatMap, fit: MassFit | None) -> Iterator[tuple[str, Figure]]:
    """Draw one term, a figure at a time. All waves come from its significant clusters, if any."""
    space = result.space
    if len(space.shape) in (1, 2) and result.conditions is not None:
        points = map_waves.as_points(space)
        yield "means" if points else "waves", result.plot_erp(show=False)
        if not points and not map_waves.shows_all(space):
            for number in map_focus.significant_clusters(result)[1:_MOST_WAVES]:
                yield f"waves of cluster {number}", result.plot_erp(cluster=number, show=False)
    if has_scalp(space):
        yield "scalp maps", result.plot_topomap(show=False)
    yield "whole map", (result.plot if space.windows else result.plot_image)(show=False)
    factors, counted = result.term.split(":"), result.analysis.trial_counts.get("factors", {})
    n_cells = np.prod([len(counted.get(name, ())) for name in factors])
    has_rows = len(space.shape) in (1, 2) or space.kind == "tfr"
    if fit is not None and 0 < n_cells <= _MOST_CONDITIONS and has_rows:
        top = map_focus.strongest(result)
        if result.mask.any():
            top = map_focus.peak(result, result.cluster_labels == 1)
        *row, _ = np.unravel_index(top, space.shape)
        freq = space.freqs[row[1]] if space.kind == "tfr" and space.freqs is not None else None
        means = fit.emmeans(factors[0], by=factors[1:])
        yield "marginal means", means.plot(int(row[0]) if row else 0, freq=freq, show=False)


def _findings(maps: list[StatMap]) -> str:
    """Open with what was found, any warnings, and each term's results paragraph."""
    rows = [
        (
            map_text.heading(result),
            "yes" if result.mask.any() else "no",
            p_value(result.p_values.min(), result.analysis.alpha),
            map_text.criterion(result.analysis),
        )
        for result in maps
    ]
    parts = [_table(["Term", "Significant", "Smallest p", "Criterion"], rows), _warnings(maps)]
    for result in maps:
        # The warnings stand above, once for all terms.
        text = map_prose.describe(result, 0.95, with_notes=False)
        parts += [_tag("h5", result.term), _tag("p", text)]
    return "".join(parts)


def _warnings(maps: list[StatMap]) -> str:
    notes = dict.fromkeys(note for result in maps for note in result.analysis.notes)
    return "".join(_tag("p", note, "alert alert-warning") for note in notes)


def _read(results: Any, fit: Any) -> list[StatMap]:
    """Refuse, before the report is touched, what is not one analysis."""
    maps = list(results.values()) if isinstance(results, Mapping) else [results]
    if not maps or not all(isinstance(result, StatMap) for result in maps):
        raise TypeError(
            "results must be what mass_test returned, or a StatMap. A MassFit goes in fit=."
        )
    if not isinstance(fit, MassFit | None):
        raise TypeError(f"fit must be what fit_mass returned; got {type(fit).__name__}.")

    def model(result: StatMap) -> tuple:
        analysis = result.analysis
        fitting = [analysis.options.get(name) for name in ("reml", "weighted")]
        fitting += map_text.choices(result)
        return analysis.formula, analysis.trial_counts, fitting, map_text.extent(result.space)

    first = maps[0]
    if any(model(result) != model(first) for result in maps):
        raise ValueError(
            "These maps come from different models or data. Add each analysis with its own title."
        )
    if len({result.term for result in maps}) < len(maps):
        raise ValueError("Two maps test the same term. Add each analysis with its own title.")
    if fit is not None:
        ours = first.analysis.formula, first.analysis.n_trials, first.stat.shape
        theirs = fit.formula, fit.n_trials, fit.flat.shape
        same = ["".join(formula.split()) for formula in (ours[0], theirs[0])]
        axes = all(
            np.array_equal(getattr(fit, axis), getattr(first, axis))
            for axis in ("ch_names", "times", "freqs")
        )
        axes &= (fit.regions, fit.windows) == (first.regions, first.windows)
        if same[0] != same[1] or ours[1:] != theirs[1:] or not axes:
            raise ValueError(
                f"fit is not the model that was tested: its formula, trials and shape are "
                f"{theirs}, and the maps' are {ours}. Fit with the same data, picks and window."
            )
    return maps


def _tag(name: str, text: object, style: str = "") -> str:
    return f'<{name} class="{style}">{escape(str(text))}</{name}>'


def _cell(text: object) -> str:
    return _tag("td", text, "pe-3" + " text-nowrap" * (len(str(text)) <= 16))


def _table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    head = "".join(_tag("th", cell, "pe-3") for cell in header)
    body = "".join(f"<tr>{''.join(_cell(cell) for cell in row)}</tr>" for row in rows)
    return (
        '<div class="table-responsive"><table class="table table-sm table-striped w-auto">'
        f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>"
    )


def _design(maps: list[StatMap]) -> str:
    first = maps[0].analysis
    facts = [
        ("Formula", first.formula),
        ("Trials", f"{first.n_trials:,}"),
        *((f"Grouping factor {name}", f"{n:,} levels") for name, n in first.groups.items()),
        *((f"Factor {name}", ", ".join(levels)) for name, levels in first.levels.items()),
        ("Map", map_text.extent(maps[0].space)),
        *(("With", line) for line in map_text.settings(maps[0])),
    ]
    tests = [
        (
            map_text.heading(result),
            map_text.procedure(result.analysis),
            map_text.scope(result.analysis),
            map_text.findings(result)[0],
        )
        for result in maps
    ]
    return _table(["Model", ""], facts) + _table(
        ["Term", "Test", "Generalises over", "Found"], tests
    )


def _counts(analysis: Analysis) -> str:
    counts = analysis.trial_counts
    if not counts:
        return _tag("p", f"{analysis.n_trials:,} trials; this result does not count them further.")
    columns = {"All trials": counts["total"]}
    for factor, levels in counts["factors"].items():
        columns |= {f"{factor}: {level}": values for level, values in levels.items()}
    by, values = counts["by"], np.array(list(columns.values()))
    rows = []
    for name, row in zip(columns, values, strict=True):
        some = row[row > 0]
        spread = some.min(), f"{np.median(some):g}", some.max()
        rows.append((name, f"{row.sum():,}", f"{some.size} of {row.size}", *spread))
    header = ["", "Trials", f"Levels of {by} with any", "Fewest in those", "Median", "Most"]
    each = _table([by, *columns], zip(counts["labels"], *values, strict=True))
    return f"{_table(header, rows)}<details>{_tag('summary', f'Each {by}')}{each}</details>"


def _diagnostics(maps: list[StatMap]) -> str:
    found, size = maps[0].analysis.diagnostics, maps[0].space.size
    parts = []
    rows = [
        (name, f"{found[key]:,} of {size:,}", meaning)
        for key, (name, meaning) in _TROUBLE.items()
        if key in found
    ]
    shares = [(name, *(f"{q:.3f}" for q in own)) for name, own in found.get("icc", {}).items()]
    parts.append(_table(["Fits", "Features", "Meaning"], rows))
    parts.append(
        _table(["ICC over features", "Lower quartile", "Median", "Upper quartile"], shares)
    )
    return "".join(parts)


def _clusters(result: StatMap) -> str:
    table, space = result.cluster_table(), result.space
    said = _tag("p", map_text.findings(result)[0] + ".")
    if table.empty:
        return said
    rows, by_depth = [], "present_by" in table
    for row in table.head(_MOST_CLUSTERS).to_dict("records"):
        peak = map_focus.peak(result, result.cluster_labels == row["cluster"])
        scale, unit = map_focus.unit(result, map_focus.type_at(result, peak))
        rows.append(
            [
                row["cluster"],
                f"{row['p_value']:.3g}",
                "yes" if row["significant"] else "no",
                row["sign"],
                f"{row['size']:,}",
                f"{row['peak_stat']:.3g}",
                f"{scale * row['peak_effect']:.3g} {unit}",
                feature_name(space, peak),
                _span(row),
                *([_present_by(row)] if by_depth else []),
            ]
        )
    stat = f"Peak {result.analysis.stat_name}"
    header = ["", "p", "Significant", "Sign", "Features", stat, "Effect there", "Peak at", "Extent"]
    header += ["Present by"] * by_depth
    caution = (
        "The extent describes a cluster; it is no test of an onset or a place. The effect at a "
        "peak is overstated, as the test chose the peak."
    )
    if len(table) > _MOST_CLUSTERS:
        caution += f" cluster_table() lists {len(table) - _MOST_CLUSTERS} more."
    return said + _table(header, rows) + _tag("p", caution, "text-muted")


def _present_by(row: dict[str, Any]) -> str:
    value = row["present_by"]
    text = f"{value:z.3f} s" if "tmin" in row else f"{value:.4g}{' Hz' * ('fmin' in row)}"
    return text + ", tested from one side" * row["at_edge"]


def _span(row: dict[str, Any]) -> str:
    parts = []
    if "windows" in row:
        parts.append(row["windows"])
    elif "tmin" in row:
        ends = dict.fromkeys(f"{row[end]:z.3f}" for end in ("tmin", "tmax"))
        parts.append(f"{' to '.join(ends)} s")
    if "fmin" in row:
        parts.append(f"{row['fmin']:.4g} to {row['fmax']:.4g} Hz")
    if "channels" in row:
        count = row["n_channels"]
        parts.append(row["channels"] if count <= 8 else f"{count} channels")
    if "n_vertices" in row:
        parts.append(f"{row['n_vertices']:,} vertices")
    axes = [name.removesuffix("_min") for name in row if name.endswith("_min")]
    return "; ".join(parts + [f"{a} {row[f'{a}_min']} to {row[f'{a}_max']}" for a in axes])


def _methods(maps: list[StatMap]) -> str:
    text, works = methods(maps)
    entries = "".join(
        f'<li>{escape(w.entry)} <a href="https://doi.org/{w.doi}">doi:{w.doi}</a></li>'
        for w in works
    )
    versions = ", ".join(f"{name} {number}" for name, number in maps[0].analysis.versions.items())
    warned = any(result.analysis.notes for result in maps)
    notice = _tag("p", "Report the warnings under Findings too.", "alert alert-warning") * warned
    return f"{notice}{_tag('p', text)}<ul>{entries}</ul>{_tag('p', versions, 'text-muted')}"
