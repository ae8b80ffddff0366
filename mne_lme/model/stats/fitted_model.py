"""What one fitted model consists of: its estimates, variances and predictions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mne_lme.model.design.design import Design
from mne_lme.model.lmm.estimates import Estimates
from mne_lme.model.lmm.model import MixedModel
from mne_lme.model.stats import predictions, variance_tables, variances
from mne_lme.model.stats.multiplicity import t_table
from mne_lme.runtime.arguments import fill_doc
from mne_lme.runtime.history import History


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FittedModel:
    """The part of ``LMMFit`` that describes the fit; see there for the fields."""

    design: Design
    response: pd.Series
    estimates: Estimates
    reml: bool
    engine: str
    _history: History = History()

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self.design.formula.text

    @property
    def n_trials(self) -> int:
        """The number of rows that were used."""
        return self.design.n_trials

    @property
    def n_parameters(self) -> int:
        """The number of coefficients, variances and correlations."""
        return variances.n_parameters(self.design)

    @property
    def converged(self) -> bool:
        """Whether the search reached a minimum."""
        return bool(self.estimates.converged[0])

    @property
    def singular(self) -> bool:
        """Whether a variance is zero, or some random effects are perfectly correlated."""
        return bool(self.estimates.singular[0])

    @property
    def deviance(self) -> float:
        """The criterion of lme4: REML's, or minus twice the log-likelihood."""
        return float(self.estimates.deviance[0])

    @property
    def loglik(self) -> float:
        """The log-likelihood, restricted if the fit is by REML."""
        return -self.deviance / 2

    @property
    def aic(self) -> float:
        """Akaike's criterion. By REML, it compares only models with the same fixed effects."""
        return self.deviance + 2 * self.n_parameters

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, counting trials as lme4 does."""
        return self.deviance + float(np.log(self.n_trials)) * self.n_parameters

    @property
    def sigma(self) -> float:
        """The residual standard deviation of a trial with weight 1."""
        return float(np.sqrt(self.estimates.sigma2[0]))

    @property
    def coefs(self) -> pd.DataFrame:
        """The fixed effects: ``estimate``, ``se``, ``df``, ``t`` and ``p``."""
        table = t_table(self.estimates, np.eye(len(self._names))).set_axis(self._names)
        return table.drop(columns=["ci_low", "ci_high"])

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance of the fixed effects."""
        return pd.DataFrame(self.estimates.cov[0], self._names, self._names, copy=True)

    @property
    def variance_components(self) -> pd.DataFrame:
        """The ``variance`` and ``sd`` of each random effect and the residual, by group."""
        return variance_tables.components(self.design, self.estimates)

    @property
    def random_correlations(self) -> pd.DataFrame:
        """The ``covariance`` and ``correlation`` of each two effects of one random term."""
        return variance_tables.correlations(self.design, self.estimates)

    @property
    def fitted(self) -> pd.Series:
        """The fitted values, random effects included, labelled as the table's rows are."""
        values = self.design.fixed.values @ self.estimates.beta[0]
        if self.design.offset is not None:
            values += self.design.offset
        for term, modes in zip(self.design.random, self._modes, strict=True):
            values += (term.effects.values * modes[term.grouping.codes]).sum(axis=1)
        return pd.Series(values, self.response.index, name="fitted")

    @property
    def residuals(self) -> pd.Series:
        """The response less the fitted values."""
        values = self.response.to_numpy() - self.fitted.to_numpy()
        return pd.Series(values, self.response.index, name="residual")

    @property
    def scaled_residuals(self) -> pd.Series:
        """The residuals, each over the standard deviation that its weight implies."""
        return self.residuals * np.sqrt(self.design.weights) / self.sigma

    @property
    def _names(self) -> pd.Index:
        return pd.Index(self.design.fixed.names, name="coefficient")

    @cached_property
    def _modes(self) -> list[np.ndarray]:
        """The conditional modes of each random term, shaped ``(n_levels, width)``."""
        model = MixedModel(self.design, self.reml)
        solution = model.solve(modelled(self)[:, None], self.estimates.relative_cov)
        return [modes[0] for modes in model.random_effects(solution.modes)]

    def random_effects(self, group: str | None = None, *, add_fixed: bool = False) -> pd.DataFrame:
        """Give each level's random effects: the conditional modes, as lme4's ``ranef``.

        Parameters
        ----------
        group : str | None
            A grouping factor. None takes the formula's first.
        add_fixed : bool
            Whether to add the fixed effect of the same name to each, as lme4's ``coef`` does,
            which gives each level's own intercept and slopes.

        Returns
        -------
        pandas.DataFrame
            One row a level, and one column an effect.
        """
        table = predictions.modes_table(self.design, self._modes, group)
        if add_fixed:
            table += predictions.matching_fixed(self.design, self.estimates, group, table.columns)
        return table

    def icc(self) -> pd.DataFrame:
        """Give each grouping factor's share of the variance that the fixed effects leave.

        With random slopes or weights, a variance is the mean over the trials (Johnson 2014).

        Returns
        -------
        pandas.DataFrame
            ``variance`` and ``icc`` for each grouping factor, and for all of them as ``Total``.
        """
        return variance_tables.icc(self.design, self.estimates)

    def r2(self) -> pd.DataFrame:
        """Give the marginal and conditional R² of Nakagawa and Schielzeth (2013).

        Returns
        -------
        pandas.DataFrame
            The column ``r2``: the share of variance due to the fixed effects (``marginal``), and
            to the fixed and random effects together (``conditional``).
        """
        return variance_tables.r_squared(self.design, self.estimates)

    @fill_doc
    def standardized_coefs(self, *, level: float = 0.95) -> pd.DataFrame:
        """Give each coefficient times its column's standard deviation, over the response's.

        Columns that code a factor or an interaction are scaled like any other, and the intercept
        is left out. The tests are those of ``coefs``.

        Parameters
        ----------
        %(level)s

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``df``, ``t``, ``p``, ``ci_low`` and ``ci_high``.
        """
        values = self.design.fixed.values
        varies = np.ptp(values, axis=0) > 0
        scales = np.diag(values.std(axis=0, ddof=1) / self.response.std())
        return t_table(self.estimates, scales[varies], level).set_axis(self._names[varies])

    def predict(
        self,
        table: pd.DataFrame | None = None,
        *,
        random: bool | str | Sequence[str] = True,
        allow_new_levels: bool = False,
    ) -> pd.Series:
        """Predict the response.

        Parameters
        ----------
        table : pandas.DataFrame | None
            New rows. None takes those that were fitted.
        random : bool | str | list of str
            The grouping factors whose random effects to add: all, none, or those named.
        allow_new_levels : bool
            Whether a subject or item that was not in the fit counts as an average one, or is an
            error.

        Returns
        -------
        pandas.Series
            One value a row, with the table's index. It is NaN where a needed value is missing.
        """
        table = self.design.table.set_axis(self.response.index) if table is None else table
        values = predictions.predict(
            self.design, self.estimates, self._modes, table, random, allow_new_levels
        )
        return pd.Series(values, table.index, name="predicted")

    def to_data_frame(self) -> pd.DataFrame:
        """Give the rows that were used, with the model's values for them.

        Returns
        -------
        pandas.DataFrame
            A copy of those rows, with ``fitted``, ``residual`` and ``scaled_residual``.
        """
        added = {
            "fitted": self.fitted.to_numpy(),
            "residual": self.residuals.to_numpy(),
            "scaled_residual": self.scaled_residuals.to_numpy(),
        }
        for name in added:
            if name in self.design.table:
                raise ValueError(
                    f"The table already has a column {name!r}. Rename it and fit again, or use "
                    ".fitted and .residuals."
                )
        return self.design.table.set_axis(self.response.index).assign(**added)


def modelled(fit: FittedModel) -> np.ndarray:
    """Return what the effects were fitted to: the response, less any offset."""
    y, offset = fit.response.to_numpy(), fit.design.offset
    return y if offset is None else y - offset
