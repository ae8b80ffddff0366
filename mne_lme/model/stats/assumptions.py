"""Tests of what a mixed model assumes of its residuals and random effects."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mne_lme.model.design.columns import Grouping
from mne_lme.model.design.design import Design
from mne_lme.runtime.history import warn

# Royston's (1995) approximation of the p-value was made for samples up to this size.
_SHAPIRO_LIMIT = 5000


def shapiro(samples: pd.DataFrame) -> pd.DataFrame:
    """Test each column for normality (Shapiro and Wilk, 1965)."""
    from scipy import stats

    rows = []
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


def levene(design: Design, residuals: np.ndarray, by: str | Sequence[str] | None) -> pd.DataFrame:
    """Test for equal spread about the groups' medians (Brown and Forsythe, 1974)."""
    from scipy import stats

    tests: list[tuple[str, ...]]
    if by is None:
        tests = [(name,) for name in design.levels if name in design.table]
    else:
        tests = [(by,) if isinstance(by, str) else tuple(by)]
    if not tests or not tests[0]:
        raise ValueError("There is no factor to compare the spread over. Name one in by=.")
    rows = {}
    for columns in tests:
        cells = Grouping.of(design.table, columns)
        if cells.size < 2 or np.bincount(cells.codes).max() < 3:
            raise ValueError(
                f"Levene's test needs two groups or more, and several trials in a group; "
                f"{cells.name!r} has {cells.size} for {design.n_trials} trials."
            )
        f, p = stats.levene(*(residuals[cells.codes == cell] for cell in range(cells.size)))
        rows[cells.name] = f, cells.size - 1, design.n_trials - cells.size, p
    return pd.DataFrame.from_dict(rows, "index", columns=["F", "df_num", "df_den", "p"])
