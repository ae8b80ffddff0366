"""Over many units, the flips' variances come by another route than over few."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_lme.inference.score.statistic import working_model as working
from mne_lme.model.design.design import build_design
from mne_lme.model.lmm.model import MixedModel
from tests import brute


@pytest.mark.parametrize("k", [1, 2])
def test_the_route_for_many_units_agrees_with_the_exact_form(k, monkeypatch):
    table, data = brute.study(subjects=40, keep=0.8)
    design = build_design("~ group + x + (1|subject) + (1|item)", table)
    model = MixedModel(design)
    cov = model.fit(data.reshape(len(data), -1)[:, :1]).relative_cov[0]
    described = working.WorkingModel(design, model, cov, np.eye(3)[1 : 1 + k])
    signs = np.random.default_rng(0).choice([-1, 1], (300, 40))
    signs[0] = 1

    exact, expected = described.stratum(design.groupings["subject"], signs)
    monkeypatch.setattr(working, "_EXACT_TRACE", 0)
    probed, found = described.stratum(design.groupings["subject"], signs)

    assert expected[0] == pytest.approx(1)  # with no flip, the sum is the estimate
    assert_allclose(found, expected, rtol=1e-9)
    assert probed.df == pytest.approx(exact.df, rel=0.01)
