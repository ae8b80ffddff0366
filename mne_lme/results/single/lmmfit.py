"""One mixed model, fitted to a table of trials."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mne_lme.model.design.design import Design
from mne_lme.model.stats import means, term_tests, variance_tables
from mne_lme.model.stats.fitted_model import modelled
from mne_lme.model.stats.means import Names
from mne_lme.model.stats.multiplicity import check_level, t_table
from mne_lme.results import storage
from mne_lme.results.noise_weights import NoiseWeights, noise_weights
from mne_lme.results.single import fit_fields, printout
from mne_lme.results.single.assumptions import CheckedModel
from mne_lme.runtime.arguments import fill_doc
from mne_lme.runtime.history import so_far
from mne_lme.runtime.messages import check_option, logger


def fit_design(
    design: Design,
    y: np.ndarray,
    *,
    reml: bool,
    engine: str = "native",
    index: pd.Index | None = None,
) -> LMMFit:
    """Fit ``y``, the response less any offset, without a word about convergence.

    ``index`` labels the design's trials.
    """
    check_option("reml", reml, (True, False))
    name = design.formula.response_name
    estimates = term_tests.estimate(design, y, bool(reml), engine)
    if estimates.flat[0]:
        raise ValueError(
            f"The response {name!r} is constant, or follows exactly from the fixed effects, so "
            "there is no variance to model. Is it from a flat channel, or also a predictor?"
        )
    y = y if design.offset is None else y + design.offset
    response = pd.Series(y, design.rows if index is None else index, name=name, copy=True)
    return LMMFit(
        design=design,
        response=response,
        estimates=estimates,
        reml=bool(reml),
        engine=engine,
        _history=so_far(),
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LMMFit(CheckedModel):
    """A linear mixed model fitted to a table of trials.

    :func:`mne_lme.fit_lmm` makes these. Print one for its summary. All tests and intervals use
    Satterthwaite's degrees of freedom, unless a method says otherwise.

    Attributes
    ----------
    response : pandas.Series
        The response in those rows, labelled as the table's rows are.
    reml : bool
        Whether the fit is by restricted maximum likelihood, or by maximum likelihood.
    engine : str
        ``"native"`` or ``"pymer4"``.
    """

    def __repr__(self) -> str:
        return self.summary()

    @property
    def noise(self) -> NoiseWeights | None:
        """Each subject's estimated noise and weight, or None with ``noise="equal"``."""
        return noise_weights(self.design, self.response.index)

    def summary(self) -> str:
        """Describe the model, its data and its estimates.

        Returns
        -------
        str
            The text that printing the fit shows.
        """
        return printout.summary(self)

    @fill_doc
    def save(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write the fit to one HDF5 file, which ``read_result`` opens.

        The file holds the rows that were used, with all their columns, so the loaded fit does
        everything that this one does. Drop any column that must not be shared before the fit.

        Parameters
        ----------
        %(path:save)s
        %(overwrite)s
        """
        storage.write(path, "LMMFit", fit_fields.to_payload(self), overwrite)

    @fill_doc
    def confint(self, parameters: str = "fixed", *, level: float = 0.95) -> pd.DataFrame:
        """Give confidence intervals.

        Parameters
        ----------
        parameters : "fixed" | "random"
            The coefficients get t intervals. The standard deviations and correlations of the
            random part get profile intervals, as from lme4's ``confint``: these come from the
            ML likelihood even if the estimates beside them are REML's, and can take some seconds.
        %(level)s

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``ci_low`` and ``ci_high``.
        """
        check_option("parameters", parameters, ("fixed", "random"))
        check_level(level)
        if parameters == "random":
            return variance_tables.intervals(self.design, self.estimates, modelled(self), level)
        table = t_table(self.estimates, np.eye(len(self._names)), level).set_axis(self._names)
        return table[["estimate", "ci_low", "ci_high"]]

    def anova(self, *, method: str = "F", covariates: str = "zero") -> pd.DataFrame:
        """Test each fixed term given all the others (type III), however factors are coded.

        Parameters
        ----------
        method : "F" | "lrt"
            F tests as lmerTest gives them, or likelihood-ratio tests of ML fits as from
            ``afex::mixed(method="LRT")``. The latter are too liberal with few subjects or items.
        covariates : "zero" | "mean"
            Where to test a term that interacts with a covariate: where that is zero, as lmerTest
            does, or at its mean, as if it were centred.

        Returns
        -------
        pandas.DataFrame
            By term: ``F``, ``df_num``, ``df_den`` and ``p``; or ``chi2``, ``df`` and ``p``.
            ``attrs["held"]`` has the values of the covariates that matter to a test, if any do.
            ``attrs["notes"]``, which are also logged, name any test that is not lmerTest's.
        """
        check_option("method", method, ("F", "lrt"))
        table = term_tests.f_table if method == "F" else term_tests.ratio_table
        found = table(self, term_tests.type_three(self.design, covariates))
        if method == "F" and (notes := term_tests.unlike_lmertest(self, found)):
            found.attrs["notes"] = notes
            logger.warning(" ".join(notes))
        if held := term_tests.held_in_tests(self.design, covariates):
            found.attrs["held"] = held
        return found

    def compare(self, *others: LMMFit, refit: bool = True) -> pd.DataFrame:
        """Compare models of the same trials by AIC, BIC and likelihood-ratio tests.

        Parameters
        ----------
        *others : LMMFit
            The other models.
        refit : bool
            Whether to refit REML models by ML. Without it, REML models must have the same fixed
            effects.

        Returns
        -------
        pandas.DataFrame
            One row a model, smallest first: ``n_parameters``, ``aic``, ``bic``, ``loglik`` and
            ``deviance``; then ``chi2``, ``df`` and ``p`` against the row above, which are NaN
            unless that model is a special case of this one. A test of a variance is conservative.
        """
        return term_tests.comparison([self, *others], refit)

    @fill_doc
    def emmeans(
        self,
        factor: Names,
        at: Mapping[str, Any] | None = None,
        by: Names = None,
        *,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Give estimated marginal means.

        Other factors are averaged over with equal weights, and covariates are at their means, or
        at their centre if the formula centres them. The table's ``attrs["held"]`` says where.

        Parameters
        ----------
        factor : str | list of str
            A predictor, or several whose cells are wanted, as a list or as ``"emotion:group"``.
        %(at)s
        %(by)s
        %(level)s

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``df``, ``t``, ``p``, ``ci_low`` and ``ci_high``, indexed by the
            levels of ``factor`` and then of ``by``. The test is against zero.
        """
        cells = means.find_cells(self.design, factor, at, by)
        return means.means_table(self.estimates, cells, level)

    @fill_doc
    def pairwise(
        self,
        factor: Names,
        adjust: str = "tukey",
        *,
        at: Mapping[str, Any] | None = None,
        by: Names = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Compare every two marginal means.

        Parameters
        ----------
        factor : str | list of str
            A predictor, or several whose cells are compared.
        adjust : "tukey" | "sidak" | "holm" | "bonferroni" | "fdr" | "none"
            How to adjust p-values and intervals for the number of contrasts. As in emmeans, each
            level of ``by`` is a family of its own, and ``"holm"`` and ``"fdr"`` get Bonferroni's
            intervals.
        %(at)s
        %(by:compare)s
        %(level)s

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``df``, ``t``, the adjusted ``p``, ``ci_low`` and ``ci_high``,
            and ``p_unadjusted``, indexed by names such as ``"angry - happy"`` and then by ``by``.
        """
        cells = means.find_cells(self.design, factor, at, by)
        return means.pairs_table(self.estimates, cells, level, adjust)

    @fill_doc
    def interaction_contrasts(
        self,
        factors: Names,
        adjust: str = "sidak",
        *,
        at: Mapping[str, Any] | None = None,
        by: Names = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Test differences of differences, as whether ``angry - happy`` differs between groups.

        Parameters
        ----------
        factors : str | list of str
            Two predictors or more, as a list or as ``"emotion:group"``.
        adjust : "sidak" | "holm" | "bonferroni" | "fdr" | "none"
            How to adjust for the number of contrasts, as in :meth:`pairwise`. Tukey's method does
            not hold for these.
        %(at)s
        %(by:compare)s
        %(level)s

        Returns
        -------
        pandas.DataFrame
            The columns of :meth:`pairwise`, indexed by one pair of levels of each factor.
        """
        cells = means.find_cells(self.design, factors, at, by)
        return means.interaction_table(self.estimates, cells, level, adjust)

    @fill_doc
    def contrast(
        self,
        factor: Names,
        contrasts: Mapping[str, Mapping[Any, float]],
        adjust: str = "sidak",
        *,
        at: Mapping[str, Any] | None = None,
        by: Names = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Test planned contrasts of marginal means.

        Parameters
        ----------
        factor : str | list of str
            A predictor, or several whose cells are weighted.
        contrasts : dict
            For each contrast's name, a weight for each level (a tuple of levels for a cell), as
            in ``{"threat": {"angry": 0.5, "fear": 0.5, "happy": -1}}``. Others get zero.
        adjust : "sidak" | "holm" | "bonferroni" | "fdr" | "none"
            How to adjust for the number of contrasts, as in :meth:`pairwise`.
        %(at)s
        %(by:compare)s
        %(level)s

        Returns
        -------
        pandas.DataFrame
            The columns of :meth:`pairwise`, indexed by the names and then by ``by``.
        """
        cells = means.find_cells(self.design, factor, at, by)
        return means.weighted_table(self.estimates, cells, contrasts, level, adjust)

    @fill_doc
    def slopes(
        self,
        covariate: str,
        at: Mapping[str, Any] | None = None,
        by: Names = None,
        *,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Give the slope of the marginal mean over a covariate, as emmeans' ``emtrends``.

        Parameters
        ----------
        covariate : str
            A numeric predictor.
        at : dict | None
            Levels or values of predictors, as in :meth:`emmeans`. The covariate's own value
            matters if its effect is curved.
        by : str | list of str | None
            Predictors within whose levels to give the slope.
        %(level)s

        Returns
        -------
        pandas.DataFrame
            The columns of :meth:`emmeans`, indexed by ``by``. The covariate's value comes first if
            there are several, or no ``by``.
        """
        cells = means.slope_cells(self.design, covariate, by, at)
        return means.means_table(self.estimates, cells, level)
