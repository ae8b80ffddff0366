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

from mne_lme.facts.findings import Findings
from mne_lme.figures import map_waves
from mne_lme.figures.topomaps import has_scalp
from mne_lme.results.fitted.massfit import MassFit
from mne_lme.results.tested.statmap import StatMap
from mne_lme.text import methods, paragraph, phrases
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
    facts, noise = [result._findings() for result in maps], maps[0].noise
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

    report.add_html(_findings(facts), "Findings", **where)
    for result, found in zip(maps, facts, strict=True):
        for name, figure in _figures(result, found, fit):
            add_figure(figure, f"{result.term}: {name}")
        report.add_html(_clusters(found), f"{result.term}: clusters", **where)
    report.add_html(_design(facts), "Design", **where)
    report.add_html(_counts(facts[0]), "Trial counts", **where)
    report.add_html(_diagnostics(facts[0]), "Diagnostics", **where)
    if noise is not None:
        add_figure(noise.plot(show=False), "Noise weights")
    if fit is not None:
        shares = fit.icc()
        for name in list(shares)[:-1]:
            add_figure(shares.plot_image(name, show=False), f"ICC: {name}")
        for name, trouble in (("singular", fit.singular), ("converged", ~fit.converged)):
            if trouble.any():
                add_figure(fit.maps("diagnostics").plot_image(name, show=False), f"Fits: {name}")
    report.add_html(
        _methods(facts, None if noise is None else noise.weights.to_numpy()), "Methods", **where
    )


def _figures(result: StatMap, found: Findings, fit: MassFit | None) -> Iterator[tuple[str, Figure]]:
    """Draw one term, a figure at a time. All waves come from its significant clusters, if any."""
    space = result.space
    if len(space.shape) in (1, 2) and result.conditions is not None:
        points = map_waves.as_points(space)
        yield "means" if points else "waves", result.plot_erp(show=False)
        if not points and not map_waves.shows_all(space):
            for number in (cluster.number for cluster in found.significant[1:_MOST_WAVES]):
                yield f"waves of cluster {number}", result.plot_erp(cluster=number, show=False)
    if has_scalp(space):
        yield "scalp maps", result.plot_topomap(show=False)
    yield "whole map", (result.plot if space.windows else result.plot_image)(show=False)
    factors, counted = result.term.split(":"), result.analysis.trial_counts.get("factors", {})
    n_cells = np.prod([len(counted.get(name, ())) for name in factors])
    has_rows = len(space.shape) in (1, 2) or space.kind == "tfr"
    if fit is not None and 0 < n_cells <= _MOST_CONDITIONS and has_rows:
        *row, _ = np.unravel_index(found.top, space.shape)
        freq = space.freqs[row[1]] if space.kind == "tfr" and space.freqs is not None else None
        means = fit.emmeans(factors[0], by=factors[1:])
        yield "marginal means", means.plot(int(row[0]) if row else 0, freq=freq, show=False)


def _findings(maps: list[Findings]) -> str:
    """Open with what was found, any warnings, and each term's results paragraph."""
    rows = [
        (
            phrases.heading(found.context.kind),
            "yes" if found.mask.any() else "no",
            p_value(found.p_values.min(), found.analysis.alpha),
            phrases.criterion(found),
        )
        for found in maps
    ]
    parts = [_table(["Term", "Significant", "Smallest p", "Criterion"], rows)]
    for one in dict.fromkeys(one for found in maps for one in found.context.history.problems):
        parts.append(
            _tag("p", one.message, f"alert alert-{'info' if one.kind == 'note' else 'warning'}")
        )
    for found in maps:
        parts += [_tag("h5", found.term), _tag("p", paragraph.describe(found))]
    return "".join(parts)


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
        fitting = analysis.options.get("reml"), methods.choices(result._findings())
        return analysis.formula, analysis.trial_counts, fitting, phrases.map_extent(result.space)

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


def _design(maps: list[Findings]) -> str:
    first = maps[0].analysis
    facts = [
        ("Formula", first.formula),
        ("Data", phrases.rows(maps[0].context.sample)),
        *((f"Grouping factor {name}", f"{n:,} levels") for name, n in first.groups.items()),
        *((f"Factor {name}", ", ".join(levels)) for name, levels in first.levels.items()),
        ("Map", phrases.map_extent(maps[0].space)),
        *(("With", line) for line in methods.choices(maps[0])),
    ]
    columns = phrases.procedure, phrases.scope, phrases.amount_found
    tests = [(phrases.heading(one.context.kind), *(say(one) for say in columns)) for one in maps]
    return _table(["Model", ""], facts) + _table(["Term", "Test", "Scope", "Found"], tests)


def _counts(found: Findings) -> str:
    counts, sample = found.analysis.trial_counts, found.context.sample
    if not counts:
        return _tag("p", f"{phrases.rows(sample)}; this result does not count them further.")
    columns = {f"All {sample.noun}s": counts["total"]}
    for factor, levels in counts["factors"].items():
        columns |= {f"{factor}: {level}": values for level, values in levels.items()}
    by, values = counts["by"], np.array(list(columns.values()))
    rows = []
    for name, row in zip(columns, values, strict=True):
        some = row[row > 0]
        spread = some.min(), f"{np.median(some):g}", some.max()
        rows.append((name, f"{row.sum():,}", f"{some.size} of {row.size}", *spread))
    header = ["", "Number", f"Levels of {by} with any", "Fewest in those", "Median", "Most"]
    each = _table([by, *columns], zip(counts["labels"], *values, strict=True))
    return f"{_table(header, rows)}<details>{_tag('summary', f'Each {by}')}{each}</details>"


def _diagnostics(first: Findings) -> str:
    found, size = first.analysis.diagnostics, first.space.size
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


def _clusters(found: Findings) -> str:
    said, space, write = (
        _tag("p", phrases.amount_found(found) + "."),
        found.space,
        paragraph.numbers(found),
    )
    if not found.clusters:
        return said
    rows, shown = [], found.clusters[:_MOST_CLUSTERS]
    for one, peak in zip(shown, found.at([one.peak for one in shown]), strict=True):
        first = paragraph.present_by(found, one.features)
        first += ", tested from one side" * bool(found.at_edge[one.features].any())
        rows.append(
            [
                one.number,
                write.p(one.p).removeprefix("p ").removeprefix("= "),
                "yes" if one.significant else "no",
                one.sign,
                f"{one.features.size:,}",
                write.statistic(peak),
                write.estimate(peak),
                feature_name(space, one.peak),
                phrases.extent(space, one.features) + (first and f"; {first}"),
            ]
        )
    header = [
        "",
        "p",
        "Significant",
        "Sign",
        "Features",
        "Peak",
        "Effect there",
        "Peak at",
        "Extent",
    ]
    caution = (
        "The extent describes a cluster; it is no test of an onset or a place. The effect at a "
        "peak is overstated, as the test chose the peak."
    )
    if rest := found.clusters[_MOST_CLUSTERS:]:
        caution += f" cluster_table() lists {len(rest)} more."
    return said + _table(header, rows) + _tag("p", caution, "text-muted")


def _methods(maps: list[Findings], weights: np.ndarray | None) -> str:
    text, works = methods.methods(maps, weights)
    entries = "".join(
        f'<li>{escape(w.entry)} <a href="https://doi.org/{w.doi}">doi:{w.doi}</a></li>'
        for w in works
    )
    versions = ", ".join(f"{name} {number}" for name, number in maps[0].analysis.versions.items())
    warned = any(one.kind != "note" for found in maps for one in found.context.history.problems)
    notice = _tag("p", "Report the warnings under Findings too.", "alert alert-warning") * warned
    return f"{notice}{_tag('p', text)}<ul>{entries}</ul>{_tag('p', versions, 'text-muted')}"
