"""The conventional analysis: casewise deletion, averaging and a repeated-measures ANOVA."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from mne.utils import verbose
from scipy import special

from mne_lme.model.design.columns import as_factor
from mne_lme.model.lmm.estimates import Estimates
from mne_lme.model.stats import means
from mne_lme.model.stats.means import Names
from mne_lme.roi.anova.error_terms import Strata
from mne_lme.roi.conditions import (
    as_names,
    check_table,
    deletion_note,
    enough_trials,
    gather,
    note_lost,
)
from mne_lme.runtime.arguments import fill_doc
from mne_lme.runtime.history import warn
from mne_lme.runtime.messages import check_option, listing, suggest

_MOST_CONDITIONS = 1000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RMAnova:
    """A repeated-measures ANOVA, as :func:`rm_anova` returns it.

    Attributes
    ----------
    averages : pandas.DataFrame
        What was analysed, with one row a subject and one column a condition.
    excluded : list
        The subjects whom casewise deletion removed.
    min_trials : int
        The number of trials that a subject needed in every condition.
    """

    averages: pd.DataFrame
    excluded: list
    min_trials: int
    _strata: Strata

    def anova(self, *, correction: str = "gg") -> pd.DataFrame:
        """Give type III F tests.

        Parameters
        ----------
        correction : "gg" | "hf" | "none"
            How to allow for a lack of sphericity: by Greenhouse and Geisser's epsilon, as afex
            does by default, by Huynh and Feldt's, or not at all.

        Returns
        -------
        pandas.DataFrame
            One row a term: ``F``; ``df_num``, ``df_den`` and ``p`` after the correction; its
            ``epsilon``; ``p_uncorrected``; ``ss`` and ``ss_error``; and partial and generalised
            eta squared, ``pes`` and ``ges``. The last takes every factor as manipulated.
        """
        check_option("correction", correction, ("gg", "hf", "none"))
        tests = self._strata.tests()
        ss, error, df_num, df_den = (tests[c] for c in ("ss", "ss_error", "df_num", "df_den"))
        f = (ss / df_num) / (error / df_den)
        epsilon = 1.0 if correction == "none" else tests[correction]
        return pd.DataFrame(
            {
                "F": f,
                "df_num": epsilon * df_num,
                "df_den": epsilon * df_den,
                "p": special.fdtrc(epsilon * df_num, epsilon * df_den, f),
                "epsilon": epsilon,
                "p_uncorrected": special.fdtrc(df_num, df_den, f),
                "ss": ss,
                "ss_error": error,
                "pes": ss / (ss + error),
                "ges": ss / (ss + np.square(self._strata.residuals).sum()),
            }
        )

    def sphericity(self) -> pd.DataFrame:
        """Test sphericity, for the terms with more than one within-subject contrast.

        Returns
        -------
        pandas.DataFrame
            One row a term: Mauchly's ``W`` and its ``p``, which are NaN if there are too few
            subjects for the test, and the epsilons ``gg`` and ``hf``.
        """
        tests = self._strata.tests().rename(columns={"p_mauchly": "p"})
        return tests.loc[tests["k"] > 1, ["W", "p", "gg", "hf"]]

    @fill_doc
    def emmeans(
        self,
        factor: str | Sequence[str],
        *,
        by: Names = None,
        model: str = "multivariate",
        weights: str = "equal",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Give marginal means.

        Parameters
        ----------
        factor : str | list of str
            A factor, or several, as a list or as ``"emotion:age"``.
        %(by)s
        model : "multivariate" | "univariate"
            Whether standard errors come from the full covariance of the conditions, as in afex
            today, or from the ANOVA's pooled errors, which assume sphericity, as in Heise et al.
            (2022). The estimates are the same.
        weights : "equal" | "proportional"
            Whether the groups that are averaged over count equally, or by their sizes.
        %(level)s

        Returns
        -------
        pandas.DataFrame
            One row a level: ``estimate``, ``se``, ``df``, ``t``, ``p``, ``ci_low``, ``ci_high``.
        """
        return means.means_table(self._fit(model), self._cells(factor, by, weights), level)

    @fill_doc
    def pairwise(
        self,
        factor: str | Sequence[str],
        adjust: str = "tukey",
        *,
        by: Names = None,
        model: str = "multivariate",
        weights: str = "equal",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Compare every two marginal means.

        Parameters
        ----------
        factor : str | list of str
            A factor, or several whose cells are compared.
        adjust : "tukey" | "sidak" | "holm" | "bonferroni" | "fdr" | "none"
            How to adjust for the number of pairs, within each level of ``by``.
        %(by:compare)s
        model : "multivariate" | "univariate"
            The source of the standard errors; see :meth:`emmeans`.
        weights : "equal" | "proportional"
            Whether the groups that are averaged over count equally, or by their sizes.
        %(level)s

        Returns
        -------
        pandas.DataFrame
            One row a pair, with the columns of :meth:`emmeans` and ``p_unadjusted``.
        """
        cells = self._cells(factor, by, weights)
        return means.pairs_table(self._fit(model), cells, level, adjust)

    def _fit(self, model: str) -> Estimates:
        check_option("model", model, ("multivariate", "univariate"))
        return self._strata.estimates(pooled=model == "univariate")

    def _cells(self, factor: Names, by: Names, weights: str) -> means.Cells:
        check_option("weights", weights, ("equal", "proportional"))
        levels = {**self._strata.between, **self._strata.within}
        inner, outer = (means.split_names(names, levels) for names in (factor, by))
        for name in inner + outer:
            if name not in levels:
                raise ValueError(f"The ANOVA has no factor {name!r}. {suggest(name, levels)}")
        if not inner or len({*inner, *outer}) < len(inner + outer):
            raise ValueError(f"Name at least one factor, and none twice, from {listing(levels)}.")
        matrix = self._strata.averaging(outer + inner, weights == "proportional")
        n_cells = int(np.prod([len(levels[name]) for name in inner]))
        return means.Cells(
            {name: levels[name] for name in inner},
            {name: levels[name] for name in outer},
            matrix.reshape(-1, n_cells, matrix.shape[1]),
        )

    def __repr__(self) -> str:
        table = self.anova()[["F", "df_num", "df_den", "p", "epsilon", "ges"]]
        return (
            f"<RMAnova | {len(self.averages)} subjects, after {len(self.excluded)} were excluded "
            f"by a minimum of {self.min_trials} a condition>\n"
            f"Type III tests, with the Greenhouse-Geisser correction:\n"
            f"{table.to_string(float_format='{:.4g}'.format)}"
        )


@verbose
@fill_doc
def rm_anova(
    table: pd.DataFrame,
    *,
    within: Names = None,
    between: Names = None,
    response: str = "amplitude",
    subject: str = "subject",
    min_trials: int = 1,
    channel: str | None = "channel",
    counts: str | None = None,
    verbose: bool | str | int | None = None,
) -> RMAnova:
    """Delete subjects casewise, average their trials and fit a repeated-measures ANOVA.

    This is the analysis that Heise et al. (2022) compare the mixed model with. All factors are
    crossed, and are read as labels even if they hold numbers.

    Parameters
    ----------
    table : pandas.DataFrame
        Trials, or averages. Rows without a response are lost trials.
    within : str | list of str | None
        The within-subject factors. Channels are averaged unless they are named here.
    between : str | list of str | None
        The between-subject factors. Groups may differ in size.
    response : str
        The column to analyse.
    %(subject)s
    min_trials : int
        The number of trials that a subject needs in every condition; 10 and 15 are common. With
        the default, only subjects with an empty condition are left out, with a warning.
    %(channel)s
    %(counts)s
    %(verbose)s

    Returns
    -------
    RMAnova
        The tests, the marginal means and who was excluded.
    """
    inner, outer = as_names(within), as_names(between)
    if not inner + outer:
        raise ValueError("There is no factor to test. Name one in within= or between=.")
    if min_trials == 1 and counts is None and "n_trials" not in (response, subject, *inner, *outer):
        check_table(table, [])
        table = table.drop(columns="n_trials", errors="ignore")  # Nothing depends on the counts.
    cells = gather(table, inner, subject, response, channel, counts, between=outer)
    groups = {name: as_factor(column) for name, column in cells.groups.items()}
    levels = {name: factor.categories.tolist() for name, factor in groups.items()}
    _check_levels(levels | cells.levels, cells.counts.shape[1])

    note_lost(table, response)
    kept = enough_trials(cells, min_trials)
    group = np.zeros(len(kept), int)
    for factor in groups.values():
        group = group * len(factor.categories) + factor.codes
    strata = Strata.of(cells.means[kept], group[kept], levels, cells.levels)
    _check_errors(strata, response)
    if not kept.all():
        warn("left out" if min_trials == 1 else "note", deletion_note(cells, kept, min_trials))
    columns = cells.conditions if inner else [response]
    return RMAnova(
        averages=pd.DataFrame(cells.means[kept], cells.subjects[kept], columns),
        excluded=cells.subjects[~kept].tolist(),
        min_trials=min_trials,
        _strata=strata,
    )


def _check_levels(levels: dict[str, list], n_conditions: int) -> None:
    for name, values in levels.items():
        if len(values) < 2:
            raise ValueError(
                f"The factor {name!r} has only one level, {str(values[0])!r}, so it has no effect "
                "to test. Leave it out."
            )
    if n_conditions > _MOST_CONDITIONS:
        raise ValueError(
            f"The within-subject factors make {n_conditions} conditions; the limit is "
            f"{_MOST_CONDITIONS}. Is one of them a continuous variable?"
        )


def _check_errors(strata: Strata, response: str) -> None:
    """Refuse an error term that is only rounding, as its F would be a ratio of two such errors."""
    size = max(np.abs(strata.means).max(), np.abs(strata.residuals).max())
    for term, _, scatter in strata.errors():
        if np.sqrt(np.trace(scatter) / strata.residuals.size) <= 1e-13 * size:
            what = f"effect of {':'.join(term)!r} on" if term else "mean"
            raise ValueError(
                f"The {what} {response!r} is the same in every subject of a group, so there is no "
                "error to test against. Check that this is the right column."
            )
