"""From fitted maps and a user's options to one `StatMap` for each hypothesis."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from scipy import sparse

from mne_lme.facts.analysis import Analysis
from mne_lme.inference.corrections.graph import Graph
from mne_lme.inference.method import Features, Options
from mne_lme.inference.testing import METHODS, Finding, run_method
from mne_lme.model.design.design import Design
from mne_lme.model.design.hypotheses import Hypothesis
from mne_lme.model.design.tested_cells import condition_rows
from mne_lme.model.lmm.baseline import COLUMN
from mne_lme.model.lmm.batch import MapFits
from mne_lme.model.stats import summaries
from mne_lme.results.noise_weights import noise_weights
from mne_lme.results.tested.statmap import StatMap
from mne_lme.results.tested.statmaps import StatMaps
from mne_lme.runtime.history import so_far
from mne_lme.runtime.messages import check_option
from mne_lme.study.space import FeatureSpace


class MapTest:
    """A test whose options were checked against a design, before any slow work."""

    def __init__(
        self, design: Design, space: FeatureSpace, hypotheses: list[Hypothesis], options: Options
    ) -> None:
        check_option("method", options.method, METHODS)
        if options.correction == "depth" and space.windows is not None:
            raise ValueError(
                "correction='depth' follows an effect from sample to sample, and windows have no "
                "samples. Use correction='max', or leave out windows."
            )
        self._space = space
        types = [] if space.info is None else space.ch_types
        graph = Graph.of(_adjacency(space, options), space.shape)
        features = Features(space.shape, graph, np.repeat(types, space.size // max(len(types), 1)))
        self._method = METHODS[options.method](design, hypotheses, features, options)

    def run(self, fits: MapFits, policies: dict[str, str]) -> StatMaps:
        """Test, and put each finding into the map's shape with the record of its analysis."""
        notes = so_far().notes
        findings, shape, maps = run_method(self._method, fits), self._space.shape, StatMaps()
        noise, beta = noise_weights(fits.design), fits.estimates.beta
        for hypothesis in self._method.hypotheses:
            finding, effects = findings[hypothesis.name], beta @ hypothesis.matrix.T
            effect = effects[:, 0] if hypothesis.df == 1 else np.sqrt((effects**2).mean(axis=1))
            maps[hypothesis.name] = StatMap(
                term=hypothesis.name,
                stat=finding.test.stat.reshape(shape),
                effect=effect.reshape(shape),
                p_values=finding.corrected.p_values.reshape(shape),
                H0=finding.corrected.H0,
                cluster_labels=finding.corrected.cluster_labels.reshape(shape),
                cluster_p_values=finding.corrected.cluster_p_values,
                space=self._space,
                analysis=self._analysis(fits, hypothesis, finding, notes, policies),
                z=finding.observed.reshape(shape),
                conditions=_conditions(fits, hypothesis, shape),
                noise=noise,
                **finding.test.extras,
            )
        return maps

    def _analysis(
        self, fits: MapFits, hypothesis: Hypothesis, finding: Finding, notes: tuple, policies: dict
    ) -> Analysis:
        method, test, correction = self._method, finding.test, self._method.correction
        options: dict[str, Any] = {"reml": fits.reml, "across_terms": bool(method.together)}
        options |= {**test.options, "weighted": bool(np.ptp(fits.design.weights))}
        given = method.options.adjacency
        options["adjacency"] = "default" if given is None else "none" if given is False else "given"
        if method.together:
            options["family"] = [one.name for one in method.hypotheses]
        if correction.name == "tfce":
            options |= method.powers
        if correction.name in ("cluster", "depth"):
            options["threshold"] = correction.threshold
        return Analysis(
            formula=fits.design.formula.text,
            method=method.options.method,
            correction=correction.name,
            stat_name=test.stat_name,
            df_num=hypothesis.df,
            df_den=test.df_den,
            alpha=float(method.options.alpha),
            tail=correction.tail,
            n_permutations=finding.n_draws,
            exact=test.exact,
            seed=method.seed,
            units=test.units,
            n_trials=fits.design.n_trials,
            levels=fits.design.levels,
            effect_label=hypothesis.label,
            options=options | policies,
            notes=(
                *notes,
                *filter(None, [hypothesis.note]),
                *(one.message for one in test.problems),
            ),
            groups={name: grouping.size for name, grouping in fits.design.groupings.items()},
            trial_counts=summaries.trial_counts(fits.design),
            diagnostics=summaries.diagnostics(fits),
        )


def _conditions(fits: MapFits, hypothesis: Hypothesis, shape: tuple) -> dict[str, np.ndarray]:
    """Return the marginal mean of each compared condition."""
    rows = condition_rows(fits.design, hypothesis)
    if fits.baseline is not None:  # the model has each channel's baseline about its own mean
        pattern = rf"(^|/){COLUMN} = "
        rows = {re.sub(pattern, rf"\1{COLUMN} - mean = ", k): row for k, row in rows.items()}
    return {label: (fits.estimates.beta @ row).reshape(shape) for label, row in rows.items()}


def _adjacency(space: FeatureSpace, options: Options) -> Any:
    try:
        return space.adjacency(options.adjacency)
    except ValueError:
        if options.adjacency is not None or options.correction in ("tfce", "cluster"):
            raise
    # The other corrections use neighbours only to list the significant regions.
    return None if len(space.shape) == 1 else space.adjacency(sparse.eye_array(space.shape[0]))
