"""ERPLAB's long export, in which a bin without accepted trials has the value zero."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import gammainc

from mne_lme.runtime.history import did, warn
from mne_lme.runtime.messages import logger


def without_empty_bins(table: pd.DataFrame) -> pd.DataFrame:
    """Make the values of empty bins missing. Any other table passes through."""
    columns = {str(name).casefold(): name for name in table.columns}
    keys = [columns[name] for name in ("erpset", "bini", "binlabel") if name in columns]
    if "value" not in columns or not {"bini", "binlabel"} & columns.keys():
        return table
    values = table[columns["value"]]
    if table.columns.has_duplicates or values.dtype.kind not in "fi" or not values.any():
        return table
    bins = (values == 0).groupby([table[key] for key in keys], dropna=False, observed=True)
    empty = bins.transform("all").to_numpy(bool)
    if not empty.any():
        return table
    several = bool((bins.transform("size").to_numpy()[empty] > 1).all())
    if not several and _by_chance(values.to_numpy(float, na_value=np.nan), int(empty.sum())):
        logger.info(f"{empty.sum()} values are exactly zero, as rounding explains: they were kept.")
        return table
    did("Bins that ERPLAB exported without a trial were left out.")
    warn(
        "left out",
        f"{empty.sum()} of {len(table)} rows are exactly zero at every channel, which is how "
        "ERPLAB exports an empty bin, one with no accepted trial. Their values were made missing.",
    )
    table = table.copy()
    table[columns["value"]] = values.mask(empty)
    return table


def _by_chance(values: np.ndarray, zeros: int) -> bool:
    """Tell whether so many values could round to zero, judging by how many lie near it."""
    others = values[(values != 0) & np.isfinite(values)]
    if not others.size:
        return False
    steps = (10.0**-digits for digits in range(7))
    step = next((s for s in steps if np.allclose(others / s, np.round(others / s), 0, 1e-4)), 0.0)
    reach = max(others.std() / 4, 2 * step, np.finfo(float).tiny)
    expected = (np.abs(others) <= reach).sum() * step / (2 * reach)
    return bool(gammainc(zeros, expected) > 0.01)  # The Poisson tail
