import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mne_lme.tables import fit_lmm
from tests.results.from_r import R, fitted, trials


def test_residuals_against_fitted_values_and_columns():
    fit = fitted("weighted")
    points = fit.plot_residuals().axes[0].collections[0].get_offsets()
    expected = R["models"]["weighted"]
    assert_allclose(points[:12].T, [expected["fitted"], expected["scaled_residuals"]], atol=1e-4)
    assert_allclose(
        fit.plot_residuals("x").axes[0].collections[0].get_offsets()[:, 0], trials()["x"]
    )
    labels = fit.plot_residuals("subject").axes[0].get_xticklabels()
    assert [label.get_text() for label in labels] == [str(n) for n in range(1, 22)]


def test_qq_of_random_effects():
    figure = fitted("weighted").plot_qq("subject")
    assert [ax.get_ylabel() for ax in figure.axes] == ["subject: Intercept", "subject: x"]
    normal, slopes = figure.axes[1].collections[0].get_offsets().T
    assert_allclose(slopes, np.sort(np.array(R["ranef"]["subject"])[:, 1]), atol=1e-5)
    assert_allclose(normal, stats.norm.ppf((np.arange(21) + 0.5) / 21))


def test_error_bars_are_the_intervals_of_emmeans():
    _, ax = plt.subplots()
    assert fitted("slopes").plot_emmeans("emotion", {"x": 1}, "group", axes=ax) is ax.figure
    bars = np.vstack([bars.get_segments() for bars in ax.collections])[:, :, 1]
    expected = R["means"]["slopes"]["by"]
    assert_allclose(bars.T, [expected["ci_low"], expected["ci_high"]], atol=1e-4)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["mid", "old", "young"]


def test_a_covariate_gives_curves():
    lines = fitted("weighted").plot_emmeans("x", by="emotion").axes[0].lines
    slopes = [np.polyfit(*line.get_data(), 1)[0] for line in lines]
    assert_allclose(slopes, R["means"]["weighted"]["trends"]["estimate"], atol=1e-5)


def test_each_subject_has_its_own_slope():
    fit = fit_lmm(trials(), "y ~ group + x + (x|subject) + (1|item)")
    *own, mean = (np.polyfit(*line.get_data(), 1)[0] for line in fit.plot_slopes("x").axes[0].lines)
    assert_allclose(own, fit.random_effects(add_fixed=True)["x"])
    assert mean == pytest.approx(fit.coefs.loc["x", "estimate"])
    assert (
        "no random slope" in fit.plot_slopes("x", "item").axes[0].get_legend().texts[1].get_text()
    )
    with pytest.raises(ValueError, match="does not vary within 'subject'"):
        fit.plot_slopes("group")


def test_a_subjects_line_includes_effects_nested_in_it():
    fit = fit_lmm(trials(), "y ~ emotion + (1|subject/emotion)")
    ax = fit.plot_slopes("emotion").axes[0]
    first = fit.to_data_frame().query("subject == 1").groupby("emotion")["fitted"].mean()
    assert_allclose(ax.lines[0].get_ydata(), first)
    assert ax.get_legend().texts[1].get_text() == "Each subject"


def test_labels_stay_text():
    table = trials().rename(columns={"y": "$^$"})
    table = table.assign(emotion="$^$" + table["emotion"], group="_$^$" + table["group"])
    fit = fit_lmm(table, "`$^$` ~ emotion * group + (emotion|subject)")
    means = fit.plot_emmeans("emotion", by="group")
    others = fit.plot_slopes("emotion"), fit.plot_qq("subject"), fit.plot_residuals("group")
    for figure in (means, *others):
        figure.canvas.draw()  # matplotlib raises on "$^$" if it takes it for mathematics
    assert means.axes[0].get_legend().texts[0].get_text() == "_$^$mid"
