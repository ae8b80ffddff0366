"""A correction is one record, and an option that no record reads is not passed over."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_lme import add_to_report, correct, read_result
from mne_lme.inference.corrections.correction import AT_EACH_POINT
from mne_lme.inference.corrections.pointwise import Uncorrected
from mne_lme.inference.corrections.table import CORRECTIONS
from mne_lme.model.stats.multiplicity import adjusted
from mne_lme.runtime.works import Work
from tests.results import handmade
from tests.results.tested.planted import REGIONS, WINDOWS, analysed

HOLM = Work("Holm, 1979", "Holm, S. (1979). A simple sequentially rejective procedure.", "10/x")


class Holm(Uncorrected):
    label, phrase = "Holm-corrected", f"corrected by Holm's method ({HOLM})"
    works, claim = (HOLM,), AT_EACH_POINT

    def adjust(self, p_values):
        return adjusted(p_values, "holm")


def test_a_new_correction_takes_one_class_and_one_line(monkeypatch, tmp_path):
    monkeypatch.setitem(CORRECTIONS, "holm", Holm)
    places = {"regions": REGIONS, "windows": WINDOWS}
    raw = analysed(correction="none", **places).p_values.ravel()
    analysed(correction="holm", **places).save(tmp_path / "holm.h5")
    result = read_result(tmp_path / "holm.h5")
    by_hand = [min(max((raw >= q).sum() * q for q in raw[raw <= p]), 1) for p in raw]
    assert_allclose(result.p_values.ravel(), by_hand)
    text, works = handmade.methods([result])
    for said in (text, result.describe(), repr(result)):
        assert "Holm's method" in said and "maximum statistic" not in said
    assert HOLM in works
    assert any("Holm-corrected" in one.get_text() for one in result.plot_erp().texts)
    add_to_report(mne.Report(), result)


@pytest.mark.parametrize(
    "options",
    [
        {"stability": 0.1},
        {"n_bootstrap": 50, "method": "lmeeeg"},
        {"e_power": 0.5, "correction": "max"},
        {"h_power": 1, "correction": "cluster"},
        {"e_power": 0.5, "method": "meld", "correction": "max", "n_bootstrap": 20},
    ],
)
@pytest.mark.filterwarnings("ignore:MELD's terms")
def test_an_idle_option_warns_and_the_result_keeps_that(options):
    name = next(iter(options))
    with pytest.warns(RuntimeWarning, match=f"{name} is for "):
        result = analysed(n_permutations=39, picks="Pz", **options)
    assert any(note.startswith(name) for note in result.analysis.notes)


def test_so_it_does_for_maps_of_ones_own():
    null = np.random.default_rng(0).normal(size=(40, 5))
    with pytest.warns(RuntimeWarning, match="h_power is for correction='tfce'"):
        correct(null[0], null[1:], correction="max", h_power=1)


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"correction": "cluster", "threshold": 0.01}, "p = 0.01, give threshold=2.58"),
        ({"correction": "cluster", "threshold": 0.95, "tail": 1}, "p = 0.05, give threshold=1.64"),
        ({"correction": "depth", "threshold": 0.05}, "p = 0.05, give threshold=1.96"),
    ],
)
@pytest.mark.filterwarnings("ignore:Some samples exceed")
def test_a_threshold_that_looks_like_a_probability(options, advice):
    with pytest.warns(RuntimeWarning, match=advice):
        analysed(picks="Pz", **options)
