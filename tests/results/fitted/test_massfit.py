import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_lme import fit_mass, read_result
from mne_lme.results import storage
from tests.results import stored_fit
from tests.results.stored_fit import FULL, lme4

VERSION_1 = stored_fit.DATA / "massfit-v1.h5"
KINDS = ("beta", "se", "t", "df", "p", "variance", "sd", "correlation", "icc", "diagnostics")
SIMPLE = "~ emotion + (1|subject)"
NO_EMOTION = "~ group + x + (x|subject) + (1|item)"


@pytest.fixture(params=["fresh", "version 1 file"])
def fit(request):
    return stored_fit.fit() if request.param == "fresh" else read_result(VERSION_1)


@pytest.fixture
def again(tmp_path):
    def save_and_read(fit):
        fit.save(tmp_path / "fit.h5", overwrite=True)
        return read_result(tmp_path / "fit.h5")

    return save_and_read


def array_fit(formula=SIMPLE, change=lambda y: y, table=None, **options):
    table = stored_fit.table() if table is None else table
    return fit_mass(
        change(table[["y1", "y2"]].to_numpy(copy=True)), formula, metadata=table, **options
    )


def test_variances_and_criteria_are_lme4s(fit):
    variances = fit.variance_components
    assert list(variances) == ["Intercept|subject", "x|subject", "Intercept|item", "Residual"]
    assert_allclose(list(variances.values()), lme4("variance"), rtol=2e-3)
    assert_allclose(list(fit.maps("sd").values()), lme4("variance") ** 0.5, rtol=1e-3)
    assert_allclose(fit.random_correlations["Intercept, x|subject"], lme4("correlation"), atol=1e-3)
    shares = fit.icc()
    assert_allclose([shares["subject"], shares["item"]], lme4("icc"), rtol=2e-3)
    assert_allclose(shares["Total"], lme4("icc").sum(axis=0), rtol=1e-3)
    assert_allclose([fit.aic, fit.bic], [lme4("aic"), lme4("bic")], atol=1e-4)


@pytest.mark.parametrize(
    "key, options", [("means", {}), ("means_by", dict(at={"x": 1}, by="group"))]
)
def test_marginal_means_are_those_of_emmeans(fit, key, options):
    means = fit.emmeans("emotion", level=0.9, **options)
    for kind in ("estimate", "se", "df", "ci_low", "ci_high"):
        evokeds = means.to_mne(kind).values()
        assert_allclose([e.data for e in evokeds], lme4(key, kind), rtol=2e-3, atol=1e-3)


def test_means_by_name(fit):
    means, table = fit.emmeans("emotion", at={"x": 1}, by="group"), stored_fit.table()
    evoked = means["fear/young"]
    assert isinstance(evoked, mne.Evoked) and evoked.comment == "fear/young"
    assert evoked.nave == len(table.query("emotion == 'fear' and group == 'young'"))
    assert_allclose(means["fear", "young"].data, lme4("means_by", "estimate")[4], atol=1e-3)
    rows = means.to_data_frame().query("emotion == 'fear' and group == 'young'")
    assert_array_equal(rows[["time", "estimate"]].T, [evoked.times, evoked.data[0]])
    with pytest.raises(KeyError, match="Did you mean 'fear/young'"):
        means["fear/yung"]
    with pytest.raises(ValueError, match="between 0 and 1"):
        fit.emmeans("emotion", level=95)


def test_the_plot_shows_the_means_and_bands_in_microvolts(fit):
    figure = fit.emmeans("emotion", at={"x": 1}, by="group", level=0.9).plot("Cz")
    ax = figure.axes[1]
    assert (ax.get_title(), ax.get_ylabel()) == ("Cz, group = young", "µV")
    assert_allclose(ax.lines[1].get_ydata() / 1e6, lme4("means_by", "estimate")[4, 0], atol=1e-3)
    band = ax.collections[1].get_paths()[0].vertices[:, 1] / 1e6
    limits = lme4("means_by", "ci_low")[4].min(), lme4("means_by", "ci_high")[4].max()
    assert_allclose([band.min(), band.max()], limits, atol=5e-3)
    assert [text.get_text() for text in ax.get_legend().texts] == ["angry", "fear", "happy"]
    for other in figure.axes:
        low, high = other.get_ylim()
        assert (
            low
            < 1e6 * lme4("means_by", "ci_low").min()
            < 1e6 * lme4("means_by", "ci_high").max()
            < high
        )
    with pytest.raises(ValueError, match="no channel or channel type 'Fz'"):
        fit.emmeans("emotion").plot("Fz")


def test_maps_as_mne_objects_and_tables(fit):
    assert (fit.ch_names, fit.info["sfreq"], fit.times.tolist()) == (["Cz"], 100, [0, 0.01, 0.02])
    row = fit.coef_names.index("x")
    assert_array_equal(fit.to_mne("t", "x").data, fit.t[row])
    assert_allclose(fit.to_mne("aic").data, lme4("aic"), atol=1e-4)
    assert_array_equal(fit.to_data_frame().query("coefficient == 'x'").se, fit.se[row, 0])
    assert_allclose(fit.icc().to_data_frame()["item"], lme4("icc")[1, 0], rtol=2e-3)
    image = fit.icc().plot_image("item").axes[0].images[-1]
    assert_allclose(image.get_array(), lme4("icc")[1], rtol=2e-3)
    assert "significant" not in plt.gcf().get_supxlabel()
    fit.icc()["item"][:] = 0
    assert fit.icc()["item"].all()
    with pytest.raises(ValueError, match="Name one map of 'icc': 'subject'"):
        fit.to_mne("icc")


def test_predictors_named_like_a_table_column():
    epochs = stored_fit.epochs()
    epochs.metadata = epochs.metadata.rename(columns={"x": "time"})
    fit = fit_mass(epochs, "~ time + (1|subject)", nan="missing")
    assert_array_equal(fit.maps("t").to_data_frame()["time (t)"], fit.t[1, 0])
    table = fit.emmeans("time", at={"time": 2}).to_data_frame()
    assert table["time (predictor)"].tolist() == [2] * 3 and table.time.tolist() == [0, 0.01, 0.02]


def check_comparison(found, key):
    assert found.nested and found.df == lme4(key, "df")[0, 0]
    assert_allclose(found.aic, lme4(key, "aic"), atol=1e-4)
    assert_allclose(found["delta_aic"], np.diff(lme4(key, "aic"), axis=0)[0], atol=1e-4)
    for name in ("chi2", "delta_bic"):
        assert_allclose(found[name], lme4(key, name), atol=1e-4)
    assert_allclose(found["p"], lme4(key, "p"), rtol=1e-3)
    assert "not corrected" in repr(found)


def test_likelihood_ratio_of_fixed_effects(again):
    full, small = stored_fit.fit(), stored_fit.fit(NO_EMOTION)
    saved = [again(stored_fit.fit(formula, reml=False)) for formula in (FULL, NO_EMOTION)]
    for found in (full.compare(NO_EMOTION), small.compare(full), saved[0].compare(saved[1])):
        check_comparison(found, "fixed")
        assert found.formulas == (NO_EMOTION, FULL) and not (found.boundary or found.reml)
    with pytest.raises(ValueError, match="same fixed effects"):
        full.compare(small, refit=False)


def test_a_test_of_a_variance_says_that_it_is_conservative():
    found = stored_fit.fit().compare("~ emotion * group + x + (x|subject)", refit=False)
    check_comparison(found, "random")
    assert found.boundary and found.reml and "boundary" in repr(found)
    assert "conservative" in found.plot_image("p").get_supxlabel()


def test_models_are_compared_on_the_trials_they_share():
    with pytest.warns(RuntimeWarning, match="Dropped"):
        by_text = stored_fit.fit().compare(FULL + " + rt")
    with pytest.warns(RuntimeWarning, match="Dropped"):
        timed = fit_mass(stored_fit.epochs(), FULL + " + rt", weights="w", nan="missing")
    for found in (by_text, timed.compare(FULL), timed.compare(stored_fit.fit())):
        check_comparison(found, "timed")
        assert found.n_trials == stored_fit.table().rt.count()
    assert "that they share" in repr(by_text)


@pytest.mark.parametrize(
    "other, nested",
    [
        ("~ x + I(x**2) + group + (1|subject)", False),
        ("~ emotion + x + (1|item)", False),
        ("~ 0 + emotion + (1|subject)", False),
        ("~ 0 + emotion + x + (1|item) + (x|subject)", True),
    ],
)
def test_only_nested_models_get_a_p(other, nested):
    found = array_fit().compare(other)
    assert found.nested == ("p" in found) == nested
    assert np.isfinite(found["delta_aic"]).all()
    if not nested:
        with pytest.raises(KeyError, match="Compare their AIC"):
            found["p"]


def test_fits_to_other_data_are_not_compared(again):
    first = array_fit(reml=False)
    for change in (lambda y: y[::-1], lambda y: y * [1, 2]):
        other = array_fit(FULL, change, reml=False)
        for pair in ((first, other), (again(first), again(other))):
            with pytest.raises(ValueError, match="different data"):
                pair[0].compare(pair[1])
    with pytest.raises(ValueError, match="different features"):
        first.compare(stored_fit.fit())


def test_flat_features(again):
    with pytest.warns(RuntimeWarning, match="flat"):
        fit = array_fit(FULL, lambda y: y * [1, 0] + 2)
    found, fit = fit.compare(SIMPLE), again(fit)
    assert (found["chi2"][1], found["p"][1]) == (0, 1) and np.isnan(found["delta_aic"][1])
    assert [values[1] for values in fit.variance_components.values()] == [0] * 4
    assert np.isnan(
        [fit.icc()["Total"][1], fit.random_correlations["Intercept, x|subject"][1]]
    ).all()
    means = fit.emmeans("emotion")
    assert_allclose([means.ci_low[:, 1], means.ci_high[:, 1]], 2)
    assert "flat" in fit.notes[0]


def test_a_fit_that_did_not_converge_gives_no_p(again, tmp_path):
    stored_fit.fit(reml=False).save(tmp_path / "full.h5")
    stuck = np.array([True, False, True])
    full = rewritten(
        tmp_path, lambda p: p["estimates"].update(converged=stuck), tmp_path / "full.h5"
    )
    with pytest.warns(RuntimeWarning, match="did not converge at 1 of 3"):
        found = full.compare(again(stored_fit.fit(NO_EMOTION, reml=False)))
    assert_allclose(found["p"], np.where(stuck, lme4("fixed", "p"), np.nan), rtol=1e-3)


def test_round_trip(again):
    fit = stored_fit.fit()
    loaded = again(fit)
    for kind in KINDS:
        assert loaded.maps(kind).to_data_frame().equals(fit.maps(kind).to_data_frame())
    assert repr(loaded) == repr(fit) == repr(again(loaded))
    assert loaded.levels == {"emotion": ["angry", "fear", "happy"], "group": ["old", "young"]}
    assert loaded.versions["pandas"] == pd.__version__
    for call in (lambda: loaded.test("x"), lambda: loaded.compare(SIMPLE)):
        with pytest.raises(ValueError, match="holds no trials"):
            call()
    with pytest.raises(ValueError, match="refitted by ML"):
        loaded.compare(stored_fit.fit(NO_EMOTION))


@pytest.mark.parametrize(
    "column, term",
    [
        (lambda t: pd.cut(t.x, [-1, 1, 2, 5]), "f"),
        (lambda t: t.x > 2, "f"),
        (lambda t: t.w, "C(f, contr.sum)"),
        (lambda t: pd.Categorical(t.w, [4, 2, 3, 1], ordered=True), "f"),
        (lambda t: t.x, "poly(f, 2)"),
        (lambda t: t.x, "scale(f) * emotion"),
    ],
)
def test_means_of_a_loaded_fit_with_any_kind_of_predictor(column, term, again):
    fit = array_fit(f"~ {term} + (1|subject)", table=stored_fit.table().assign(f=column))
    ours, loaded = fit.emmeans("f"), again(fit).emmeans("f")
    assert list(ours) == list(loaded)
    assert_allclose([loaded.estimate, loaded.se], [ours.estimate, ours.se], rtol=1e-9)


def rewritten(tmp_path, edit, source=VERSION_1):
    kind, payload = storage.read(source)
    edit(payload)
    storage.write(tmp_path / "edited.h5", kind, payload)
    return read_result(tmp_path / "edited.h5")


def test_a_file_that_named_and_coded_columns_otherwise(tmp_path):
    def edit(payload):
        payload["fixed"]["names"] = list("abcdefg")
        payload["formula"] = "~ x + C(group, contr.sum) * C(emotion, contr.helmert) + (1|subject)"

    loaded = rewritten(tmp_path, edit)
    assert_array_equal(loaded.maps("t")["g"], read_result(VERSION_1).t[6])
    means = loaded.emmeans("emotion", level=0.9)
    assert_allclose(means.ci_low, lme4("means", "ci_low"), atol=2e-3)


@pytest.mark.parametrize("fixed", ["emotion * group + I(x**2)", "open(x)"])
def test_maps_outlive_a_formula_that_no_longer_works(tmp_path, fixed):
    loaded = rewritten(tmp_path, lambda p: p.update(formula=f"~ {fixed} + (1|subject)"))
    assert_allclose(loaded.aic, lme4("aic"), atol=1e-4)
    with pytest.raises(ValueError, match="no longer gives|open"):
        loaded.emmeans("emotion")


def test_a_file_with_a_field_missing(tmp_path):
    with pytest.raises(ValueError, match="damaged.*sigma2"):
        rewritten(tmp_path, lambda payload: payload["estimates"].pop("sigma2"))
