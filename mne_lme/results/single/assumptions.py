"""The checks and plots of a table's model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mne_lme.figures import model_checks, model_means
from mne_lme.model.design import grid
from mne_lme.model.design.columns import Grouping, as_factor, as_predictor, require_columns
from mne_lme.model.design.reference import Reference
from mne_lme.model.stats import means, predictions
from mne_lme.model.stats.fitted_model import FittedModel
from mne_lme.runtime.arguments import fill_doc
from mne_lme.runtime.history import warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Royston's (1995) approximation of the p-value was made for samples up to this size.
_SHAPIRO_LIMIT = 5000
_CURVE_POINTS = 25


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CheckedModel(FittedModel):
    """The part of ``LMMFit`` that checks and draws the fit."""

    def shapiro(self, group: str | None = None) -> pd.DataFrame:
        """Test the scaled residuals, or random effects, for normality (Shapiro-Wilk).

        Parameters
        ----------
        group : str | None
            A grouping factor whose random effects to test. None tests the residuals.

        Returns
        -------
        pandas.DataFrame
            ``n``, ``W``, ``p``, ``skewness`` and excess ``kurtosis``. Beyond 5,000 values the test
            has no valid p-value, so ``p`` is NaN, with a warning: use :meth:`plot_qq`.
        """
        from scipy import stats

        samples, rows = self._samples(group), []
        if not 3 <= len(samples) <= _SHAPIRO_LIMIT:
            warn(
                "usage",
                f"The Shapiro-Wilk test holds for 3 to {_SHAPIRO_LIMIT} values, and there are "
                f"{len(samples)}, so it has no p-value. Judge normality from plot_qq().",
            )
        for _, values in samples.items():
            test, shape = (np.nan, np.nan), (np.nan, np.nan)
            if values.std() > 0:
                shape = stats.skew(values), stats.kurtosis(values)
                if 3 <= len(values) <= _SHAPIRO_LIMIT:
                    test = tuple(stats.shapiro(values / values.std()))
            rows.append((len(values), *test, *shape))
        return pd.DataFrame(rows, samples.columns, ["n", "W", "p", "skewness", "kurtosis"])

    def levene(self, by: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Test whether the scaled residuals spread alike in all groups (Levene, on medians).

        Parameters
        ----------
        by : str | list of str | None
            A column of the table, or several whose cells are the groups. None tests each
            categorical fixed effect in turn.

        Returns
        -------
        pandas.DataFrame
            ``F``, ``df_num``, ``df_den`` and ``p``, one row a test.
        """
        from scipy import stats

        tests: list[tuple[str, ...]]
        if by is None:
            tests = [(name,) for name in self.design.levels if name in self.design.table]
        else:
            tests = [(by,) if isinstance(by, str) else tuple(by)]
        if not tests or not tests[0]:
            raise ValueError("There is no factor to compare the spread over. Name one in by=.")
        residuals, rows = self.scaled_residuals.to_numpy(), {}
        for columns in tests:
            cells = Grouping.of(self.design.table, columns)
            if cells.size < 2 or np.bincount(cells.codes).max() < 3:
                raise ValueError(
                    f"Levene's test needs two groups or more, and several trials in a group; "
                    f"{cells.name!r} has {cells.size} for {self.n_trials} trials."
                )
            f, p = stats.levene(*(residuals[cells.codes == cell] for cell in range(cells.size)))
            rows[cells.name] = f, cells.size - 1, self.n_trials - cells.size, p
        return pd.DataFrame.from_dict(rows, "index", columns=["F", "df_num", "df_den", "p"])

    @fill_doc
    def plot_residuals(
        self, x: str | None = None, *, axes: Axes | None = None, show: bool = True
    ) -> Figure:
        """Plot the scaled residuals, to judge linearity and equal spread.

        Parameters
        ----------
        x : str | None
            A column of the table to plot them against; a factor gives box plots. None takes the
            fitted values.
        %(axes)s
        %(show)s

        %(returns_figure)s
        """
        across = self.fitted.rename("Fitted value") if x is None else self._column(x)
        return model_checks.plot_residuals(across, self.scaled_residuals.to_numpy(), axes, show)

    @fill_doc
    def plot_qq(self, group: str | None = None, *, axes: Any = None, show: bool = True) -> Figure:
        """Plot the scaled residuals, or random effects, against normal quantiles.

        Parameters
        ----------
        group : str | None
            A grouping factor whose random effects to plot. None plots the residuals.
        axes : matplotlib.axes.Axes | list of matplotlib.axes.Axes | None
            Where to draw, one for each effect. None makes a figure.
        %(show)s

        %(returns_figure)s
        """
        samples = self._samples(group)
        samples.columns = [f"{group}: {name}" for name in samples] if group else ["Scaled residual"]
        return model_checks.plot_qq(samples, axes, show)

    @fill_doc
    def plot_emmeans(
        self,
        factor: str,
        at: grid.Settings | None = None,
        by: means.Names = None,
        *,
        level: float = 0.95,
        axes: Axes | None = None,
        show: bool = True,
    ) -> Figure:
        """Plot marginal means with their confidence intervals.

        Parameters
        ----------
        factor : str
            The predictor along the x axis. A covariate gives a curve over its range, unless
            ``at`` names values.
        %(at)s
        by : str | list of str | None
            Predictors whose levels each get a colour.
        %(level)s
        %(axes)s
        %(show)s

        %(returns_figure)s
        """
        name = grid.find_predictor(self.design, factor)
        named = {grid.find_predictor(self.design, key) for key in at or ()}
        curve = not self._is_factor(name) and name not in named
        at = {**(at or {}), name: self._range(name)} if curve else at
        cells = means.find_cells(self.design, [name], at, by)
        found = means.means_table(self.estimates, cells, level)
        label = f"{self.response.name} (marginal mean, {100 * level:g}% CI)"
        return model_means.plot_means(found, label, curve, axes, show)

    @fill_doc
    def plot_slopes(
        self,
        predictor: str,
        group: str | None = None,
        *,
        axes: Axes | None = None,
        show: bool = True,
    ) -> Figure:
        """Plot each subject's fitted line over a predictor, with the marginal means on top.

        A subject's line is the mean prediction for its own trials with the predictor set to each
        value. It includes that subject's random effects and those nested in it, but no item's.

        Parameters
        ----------
        predictor : str
            A covariate or factor that varies within subjects.
        group : str | None
            The grouping factor whose levels get a line each. None takes the formula's first.
        %(axes)s
        %(show)s

        %(returns_figure)s
        """
        design = self.design
        name, group = grid.find_predictor(design, predictor), predictions.find_group(design, group)
        if not any(name in factor.columns for factor in design.fixed.factors):
            raise ValueError(f"plot_slopes needs a column, not {name!r}. Use plot_emmeans().")
        codes = design.groupings[group].codes
        if design.predictors[name].groupby(codes).nunique().max() == 1:
            raise ValueError(
                f"{name!r} does not vary within {group!r}, so no level has a slope of its own. "
                "Use plot_emmeans()."
            )
        # A term such as (1|subject:emotion) is the subject's own too.
        terms = [term for term in design.random if term.grouping.is_within(design.groupings[group])]
        values, groups = self._range(name), [term.grouping.name for term in terms]
        own = [
            self.predict(design.table.assign(**{name: v}), random=groups, allow_new_levels=True)
            for v in values
        ]
        lines = pd.concat(own, axis=1).groupby(codes).mean().to_numpy()
        cells = means.find_cells(design, [name], {name: values}, None)
        found = means.means_table(self.estimates, cells, 0.95)["estimate"]
        has_slope = any(
            name in term.bar.group or any(name in f.columns for f in term.effects.factors)
            for term in terms
        )
        label = f"Each {group}" + ("" if has_slope else " (no random slope)")
        curve = not self._is_factor(name)
        return model_means.plot_lines(
            found, lines, label, str(self.response.name), curve, axes, show
        )

    def _samples(self, group: str | None) -> pd.DataFrame:
        return self.scaled_residuals.to_frame() if group is None else self.random_effects(group)

    def _is_factor(self, name: str) -> bool:
        return Reference(self.design).is_categorical(name)

    def _range(self, name: str) -> list:
        if self._is_factor(name):
            return grid.reference_values(self.design)[name]
        column = Reference(self.design).in_trials(name)
        return np.linspace(column.min(), column.max(), _CURVE_POINTS).tolist()

    def _column(self, name: str) -> pd.Series:
        require_columns(self.design.table, [name])
        column = self.design.table[name]
        if name in self.design.levels or name in self.design.groupings:
            return pd.Series(as_factor(column), name=name)
        return as_predictor(column).rename(name)
