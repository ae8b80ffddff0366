"""What a table's model found of each planned effect."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from mne_lme.facts.context import Context
from mne_lme.facts.findings import Size
from mne_lme.model.design.hypotheses import Hypothesis, read_hypotheses
from mne_lme.model.design.tested_cells import conditions_of
from mne_lme.model.lmm.estimates import f_test
from mne_lme.model.stats.multiplicity import t_table
from mne_lme.model.stats.term_tests import TableFit, at_the_mean
from mne_lme.runtime.history import History


@dataclass(frozen=True)
class TableEffect:
    """One hypothesis, with Satterthwaite's test."""

    hypothesis: Hypothesis
    context: Context
    size: Size


def table_effects(fit: TableFit, history: History, terms: Any, level: float) -> list[TableEffect]:
    """Test terms or contrasts as ``anova(covariates="mean")`` and ``contrast`` do."""
    design, estimates, found = fit.design, fit.estimates, []
    for one in read_hypotheses(design, terms):
        conditions = conditions_of(design, one)
        values = conditions.rows @ estimates.beta[0] + conditions.offsets
        means = dict(zip(conditions.labels, values, strict=True))
        if one.df == 1:
            row = t_table(estimates, one.matrix, level).iloc[0].rename({"t": "stat"})
            size = Size(**row, means=means)
        else:
            rows = at_the_mean(design, one.term) if one.term and not one.at else one.matrix
            test = f_test(estimates, rows)
            size = Size(
                estimate=math.nan, stat=test.f[0], df=test.df_den[0], p=test.p[0], means=means
            )
        context = Context.of(
            design, one, conditions, history, units=design.groupings, otherwise="observation"
        )
        found.append(TableEffect(one, context, size))
    return found
