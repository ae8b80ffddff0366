"""Bands over crossed factors, against a balanced analysis of variance and flips of its means."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.fields import crossed
from mne_lme import mass_test

SUBJECTS, ITEMS, FEATURES = 16, 24, 6
# Copies of each feature leave the flips as they are, but lift Bonferroni's bound out of the way.
COPIES = 20


@pytest.fixture(scope="module")
def study():
    """A term between items, most of whose variance comes from the noise within cells."""
    rng, table = np.random.default_rng(0), crossed(subject=SUBJECTS, item=ITEMS)
    table["x"] = table.item % 2 - 0.5
    data = rng.standard_normal((len(table), FEATURES))
    data += 0.15 * rng.standard_normal((ITEMS, FEATURES))[table.item]
    data += 0.25 * rng.standard_normal((SUBJECTS, FEATURES))[table.subject] * table[["x"]].values
    formula, copies = "~ x + (x|subject) + (1|item)", np.tile(data, COPIES)
    result = mass_test(copies, formula, metadata=table, n_permutations=99, rng=0)["x"]
    return result, data.reshape(SUBJECTS, ITEMS // 2, 2, FEATURES)


def analysis_of_variance(cells):
    """Return the subjects' and the items' r_g / sqrt(1 - h_g), and V_c."""
    by_subject, by_item = cells.mean(axis=1), cells.mean(axis=0)
    effects, items = by_subject[:, 1] - by_subject[:, 0], by_item - by_item.mean(axis=0)
    subjects = (effects - effects.mean(axis=0)) / SUBJECTS / np.sqrt(1 - 1 / SUBJECTS)
    noise = np.square(cells - by_subject[:, None] - items).sum(axis=(0, 1, 2))
    v_cells = noise / ((SUBJECTS - 1) * (ITEMS - 2)) * 4 / (SUBJECTS * ITEMS)
    items = (items * [[-1], [1]]).reshape(ITEMS, -1) / (ITEMS / 2) / np.sqrt(1 - 2 / ITEMS)
    return subjects, items, v_cells


def quasi_f_error(v_subjects, v_items, v_cells):
    return np.sqrt(np.max([v_subjects + v_items - v_cells, v_subjects, v_items], axis=0))


def half_width(result, level, simultaneous):
    return np.ptp(result.band(level, simultaneous), axis=0)[:FEATURES] / 2


def test_the_pointwise_band_counts_the_cells_once(study):
    result, cells = study
    subjects, items, v_cells = analysis_of_variance(cells)
    se = quasi_f_error((subjects**2).sum(axis=0), (items**2).sum(axis=0), v_cells)
    assert_allclose(result.se[:FEATURES], se, 0.01)
    assert_allclose(half_width(result, 0.95, False), stats.t.isf(0.025, SUBJECTS - 1) * se, 0.01)


def test_the_simultaneous_band_counts_the_cells_once(study):
    result, cells = study
    *scores, v_cells = analysis_of_variance(cells)
    rng, variances = np.random.default_rng(1), [(r**2).sum(axis=0) for r in scores]
    subjects, items = (rng.choice([-1, 1], (20_000, len(r), 1)) * r for r in scores)
    beyond_cells = np.sqrt(np.maximum(1 - v_cells / variances[1], 0))
    flipped = subjects.sum(axis=1) + beyond_cells * items.sum(axis=1)
    anew = [one.shape[1] * one.var(axis=1, ddof=1) for one in (subjects, items)]
    largest = np.abs(flipped / quasi_f_error(*anew, v_cells)).max(axis=1)
    expected = np.quantile(largest, 0.8) * quasi_f_error(*variances, v_cells)
    # The package's 2,047 draws leave this quantile uncertain by about 1%.
    assert_allclose(half_width(result, 0.8, True), expected, 0.04)
