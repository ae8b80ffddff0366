"""MELD against a slow transcription of Nielson and Sederberg (2017), "MELD in detail"."""

import warnings
from types import SimpleNamespace

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, optimize, stats

import mne_lme
from mne_lme.inference.shuffles.meld import bootstrap_weights
from mne_lme.inference.shuffles.permutations import shuffle

SHAPE, SEED, N_BOOTSTRAP = (4, 5), 3, 200
SIMPLE = "~ beh + (1|subject)"


def make_study(seed=0, n_subjects=6, n_trials=12, effect=1.5):
    """Crossed subjects and items in no order, with effects of ``beh`` and ``cont``."""
    rng = np.random.default_rng(seed)
    subject, item = np.divmod(rng.permutation(n_subjects * n_trials), n_trials)
    beh, cont = (subject + item) % 2 - 0.5, rng.standard_normal(subject.size)
    data = rng.standard_normal((subject.size, *SHAPE)) * rng.uniform(0.7, 1.4, SHAPE)
    data += rng.standard_normal((n_subjects, *SHAPE))[subject]
    data += 0.5 * rng.standard_normal((n_trials, *SHAPE))[item]
    data[:, :2, :3] += effect * beh[:, None, None]
    data[:, 2:, 3:] -= 0.6 * effect * cont[:, None, None]
    return data, pd.DataFrame({"subject": subject, "item": item, "beh": beh, "cont": cont})


def meld(data, table, formula=SIMPLE, *, n_permutations=19, **options):
    """Run the product, less the warnings that have tests of their own."""
    options = {"n_permutations": n_permutations, "n_bootstrap": N_BOOTSTRAP, "rng": SEED} | options
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "method='meld' is not valid|MELD|The data are flat")
        return mne_lme.mass_test(data, formula, metadata=table, method="meld", **options)


def slow_tfce(z, e_power=2 / 3, h_power=2):
    """Label the clusters anew between each two heights, where no extent can change."""
    enhanced = np.zeros(SHAPE)
    for sign in (1, -1):
        side = sign * z.reshape(SHAPE)
        heights = [0.0, *np.unique(side[side > 0])]
        for low, high in zip(heights, heights[1:], strict=False):
            labels = ndimage.label(side >= high)[0]
            extent = np.bincount(labels.ravel())[labels] * (labels > 0)
            slab = (high ** (h_power + 1) - low ** (h_power + 1)) / (h_power + 1)
            enhanced += sign * extent**e_power * slab
    return enhanced.ravel()


def dense_fit(y, table, columns):
    """Fit ``columns + (1|subject)`` by REML on the full covariance; return beta and its own."""
    x = np.column_stack([np.ones(len(y)), table[columns]])
    subject = table["subject"].to_numpy()
    shared, vectors = np.linalg.eigh(subject[:, None] == subject)
    x, y, dof = vectors.T @ x, vectors.T @ y, len(y) - x.shape[1]

    def gls(theta):
        variances = 1 + theta**2 * shared
        information = x.T / variances @ x
        beta = np.linalg.solve(information, x.T / variances @ y)
        rss = ((y - x @ beta) ** 2 / variances).sum()
        criterion = np.log(variances).sum() + np.linalg.slogdet(information)[1] + dof * np.log(rss)
        return criterion, beta[1:], rss / dof * np.linalg.inv(information)[1:, 1:]

    return gls(optimize.fminbound(lambda theta: gls(theta)[0], 0, 20, xtol=1e-6))[1:]


def dense_t(y, table, columns):
    beta, cov = dense_fit(y, table, columns)
    return beta / np.sqrt(np.diag(cov))


def slow_steps(y, table, columns, fit, enhance, threshold):
    """Steps 1 to 6, without the division by the sum of S."""
    r_s, stable = [], []
    for column in columns:
        r = []
        for rows in table.groupby("subject").indices.values():  # step 1
            x = table[column].to_numpy()[rows]
            if len(rows) >= 4 and np.ptp(x):
                r.append([np.corrcoef(x, f)[0, 1] if np.ptp(f) else 0.0 for f in y[rows].T])
        r_e = np.array([enhance(np.arctanh(row)) for row in r])  # step 2

        n = len(r_e)  # step 3
        counts = np.rint(n * bootstrap_weights(n, N_BOOTSTRAP, SEED)).astype(int)
        means = [r_e[np.repeat(np.arange(n), sample)].mean(axis=0) for sample in counts]
        with np.errstate(invalid="ignore"):
            t = r_e.mean(axis=0) / np.std(means, axis=0)
        stable.append(2 * stats.t.sf(np.abs(t), n - 1) < threshold)
        r_s.extend(np.where(stable[-1], r_e, 0.0))

    rank = np.linalg.matrix_rank(r_s)  # step 4
    _, s, v_t = np.linalg.svd(r_s)
    s, v_t = s[:rank], v_t[:rank]
    y_w = y @ v_t.T  # step 5
    t_s = np.array([fit(component, table, columns) for component in y_w.T])  # step 6
    t_s = t_s.reshape(rank, len(columns))
    # The mask is not in the paper, but in its authors' program.
    t_f = np.where(stable, t_s.T @ np.diag(s) @ v_t, 0.0)
    return SimpleNamespace(stable=stable, s=s, v_t=v_t, t_s=t_s, t_f=t_f)


def slow_meld(data, table, columns, *, fit=dense_t, enhance=slow_tfce, threshold=0.05):
    """Step 7, with 19 shuffles."""
    y, codes = data.reshape(len(data), -1), table["subject"].to_numpy()
    orders = [np.arange(len(y)), *(shuffle(codes, SEED, draw) for draw in range(19))]
    runs = [slow_steps(y[order], table, columns, fit, enhance, threshold) for order in orders]
    maps = np.array([run.t_f for run in runs]) / (runs[0].s.sum() or 1)
    extremes = np.abs(maps).max(axis=2)
    p = np.mean([np.abs(maps) <= extreme[:, None] for extreme in extremes], axis=0)
    smallest = p.min(axis=(1, 2))
    final = np.mean([one <= p[0] for one in smallest], axis=0)
    return SimpleNamespace(observed=runs[0], maps=maps[0], null=extremes[1:].T, p=final)


def assert_same(found, slow, columns):
    assert list(found) == columns
    for i, one in enumerate(found.values()):
        assert_allclose(one.stat.ravel(), slow.maps[i], rtol=1e-3, atol=1e-4)
        assert_allclose(one.H0, slow.null[i], rtol=1e-3)
        assert_allclose(one.p_values.ravel(), slow.p[i])
        assert_array_equal(one.meld.stable.ravel(), slow.observed.stable[i])


@pytest.mark.parametrize("columns", [["beh"], ["beh", "cont"]])
def test_the_seven_steps(columns):
    data, table = make_study()
    found = meld(data, table, f"~ {' + '.join(columns)} + (1|subject)", alpha=0.1)
    slow = slow_meld(data, table, columns)
    assert_same(found, slow, columns)
    assert found["beh"].mask[:2, :3].any()

    for i, details in enumerate(one.meld for one in found.values()):
        components = details.components.reshape(len(slow.observed.s), -1)
        signs = np.sign((components * slow.observed.v_t).sum(axis=1))
        assert_allclose(details.singular_values, slow.observed.s)
        assert_allclose(components, signs[:, None] * slow.observed.v_t, atol=1e-8)
        assert_allclose(details.component_t, signs * slow.observed.t_s[:, i], atol=1e-3)
        assert_array_equal(components.max(axis=1), np.abs(components).max(axis=1))


def test_components_get_the_full_formula():
    data, table = make_study(1)
    formula = "~ beh + (beh|subject) + (1|item)"

    def fit(y, table, columns):
        return mne_lme.fit_lmm(table.assign(y=y), "y " + formula).coefs.loc[columns, "t"]

    found = meld(data, table, formula)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?is).*singular")
        assert_same(found, slow_meld(data, table, ["beh"], fit=fit), ["beh"])
    assert not np.allclose(found["beh"].stat, meld(data, table)["beh"].stat, rtol=0.01)


@pytest.mark.parametrize("options", [{"adjacency": False}, {"correction": "max"}])
def test_without_tfce(options):
    data, table = make_study(2)
    found = meld(data, table, **options)
    assert_same(found, slow_meld(data, table, ["beh"], enhance=lambda z: z), ["beh"])
    assert not found["beh"].analysis.options["tfce"]


def test_without_adjacency_the_order_of_features_is_nothing():
    data, table = make_study(2)
    data, order = data.reshape(len(data), -1), np.random.default_rng(0).permutation(20)
    plain, mixed = (meld(y, table, adjacency=False)["beh"] for y in (data, data[:, order]))
    assert_allclose(mixed.stat, plain.stat[order], atol=1e-6)
    assert_array_equal(mixed.p_values, plain.p_values[order])


def test_the_settings_reach_the_selection():
    data, table = make_study(3)
    found = meld(data, table, stability=0.3, e_power=1, h_power=0.5)
    slow = slow_meld(data, table, ["beh"], enhance=lambda z: slow_tfce(z, 1, 0.5), threshold=0.3)
    assert_same(found, slow, ["beh"])


def test_subjects_who_lack_a_condition_or_have_few_trials():
    data, table = make_study(4, n_subjects=8)
    lost = table.eval("subject == 1 and beh > 0 or subject == 4 and item > 2")
    lost |= table.eval("subject == 6 and item > 4")
    data, table = data[~lost], table[~lost].reset_index(drop=True)
    formula = "~ beh + cont + (1|subject)"
    found = meld(data, table, formula)
    assert_same(found, slow_meld(data, table, ["beh", "cont"]), ["beh", "cont"])
    with pytest.warns(RuntimeWarning, match=r"(?s)'beh' without subject '1', '4',.*'cont' w.* '4'"):
        mne_lme.mass_test(data, formula, metadata=table, method="meld", n_permutations=19, rng=0)


def test_too_few_trials_in_all_subjects_are_refused():
    data, table = make_study(n_subjects=12, n_trials=3)
    with pytest.raises(ValueError, match="'beh' to vary within two or more .* 4 trials each"):
        meld(data, table)


def test_a_shuffle_with_no_stable_feature_gives_a_zero_map():
    data, table = make_study(5, effect=3.0)
    found = meld(data, table)
    assert 0 < (found["beh"].H0 == 0).sum() < 19
    assert_same(found, slow_meld(data, table, ["beh"]), ["beh"])


def test_data_with_no_stable_feature(tmp_path):
    data, table = make_study(6, effect=0.0)
    found = meld(data, table, stability=1e-3)["beh"]
    found.save(tmp_path / "none-stat.h5")
    for one in (found, mne_lme.read_result(tmp_path / "none-stat.h5")):
        assert not one.meld.stable.any() and not one.stat.any()
        assert_array_equal(one.p_values, 1)
        assert one.meld.components.shape == (0, *SHAPE)
        assert one.meld.component_t.shape == one.meld.singular_values.shape == (0,)


def test_flat_features():
    data, table = make_study(7)
    data[:, 0, 0], data[:, 3, 0] = 0.0, 0.1
    data[table["subject"] == 2, 1, 1] = 0.3
    found = meld(data, table)
    assert_same(found, slow_meld(data, table, ["beh"]), ["beh"])
    assert_array_equal(found["beh"].p_values[[0, 3], 0], 1)
    assert_array_equal(meld(np.ones_like(data), table)["beh"].p_values, 1)


def test_a_feature_that_equals_the_predictor_in_one_subject():
    data, table = make_study(7)
    own = table["subject"] == 0
    data[own, 0, 0] = table["beh"][own]
    found = meld(data, table)["beh"]
    assert np.isfinite(found.stat).all() and found.stat.any()


def test_a_term_with_several_contrasts():
    data, table = make_study(8, n_trials=18, effect=0.0)
    table["kind"] = np.array(list("abc"))[(table["subject"] + table["item"]) % 3]
    data[:, :2, :3] += 2.0 * (table["kind"] == "c").to_numpy()[:, None, None]
    found = meld(data, table, "~ kind + (1|subject)")["kind"]
    assert found.mask[:2, :3].sum() == found.mask.sum() > 0
    assert (found.stat >= 0).all()

    table = table.assign(b=1.0 * (table["kind"] == "b"), c=1.0 * (table["kind"] == "c"))
    for component, t in zip(found.meld.components, found.meld.component_t, strict=True):
        beta, cov = dense_fit((data * component).sum(axis=(1, 2)), table, ["b", "c"])
        assert t**2 == pytest.approx(beta @ np.linalg.solve(cov, beta) / 2, rel=1e-3)


def test_units_offsets_and_signs_of_the_data():
    data, table = make_study(9)
    plain, other = meld(data, table)["beh"], meld(0.02 - 1e-6 * data, table)["beh"]
    assert_allclose(other.stat, -plain.stat, atol=1e-4)
    assert_array_equal(other.p_values, plain.p_values)


def test_one_tail():
    data, table = make_study(9)
    assert meld(data, table, tail=1)["beh"].mask[:2, :3].any()
    assert not meld(data, table, tail=-1)["beh"].mask[:2, :3].any()


def test_the_bootstrap_resamples_subjects_with_replacement():
    weights = bootstrap_weights(9, 20_000, 0)
    assert_allclose(weights.sum(axis=1), 1)
    assert_allclose(9 * weights, np.rint(9 * weights))
    z = np.random.default_rng(0).exponential(size=9)
    assert (weights @ z).std() == pytest.approx(z.std() / 3, rel=0.02)


def test_a_between_subject_term_is_refused():
    data, table = make_study()
    table["age"] = table["subject"] % 2
    formula = "~ beh + age + (1|subject)"
    with pytest.raises(ValueError, match="cannot test 'age'.*method='score'"):
        meld(data, table, formula)
    # As a covariate it is in the models, but not in the selection.
    found = meld(data, table, formula, terms="beh")["beh"]
    assert_array_equal(found.meld.components, meld(data, table)["beh"].meld.components)


def test_weights_and_missing_values_are_refused():
    data, table = make_study()
    with pytest.raises(ValueError, match="takes no weights"):
        meld(data, table, weights=1 + table["item"].to_numpy())
    data[0, 0, 0] = np.nan
    with pytest.raises(ValueError, match="cannot treat values as missing"):
        meld(data, table, nan="missing")


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        ("~ beh + (beh|subject)", "lets its effect differ between levels of 'subject'"),
        ("~ long + (1|subject) + (1|item)", "varies between levels of 'item'"),
    ],
)
def test_an_invalid_design_gets_one_warning(formula, reason):
    data, table = make_study()
    table["long"] = table["item"] % 2
    with pytest.warns(RuntimeWarning, match=f"method='meld' is not valid .*{reason}") as caught:
        mne_lme.mass_test(data, formula, metadata=table, method="meld", n_permutations=19, rng=0)
    assert len(caught) == 1


def test_a_valid_design_gets_no_warning():
    data, table = make_study(effect=0.0)
    assert meld(data, table, "~ beh + (1|subject) + (1|item)")["beh"].analysis.notes == ()


def test_one_seed_gives_one_result_whatever_the_jobs_or_batches(monkeypatch):
    data, table = make_study()
    given, options = data.copy(), {"formula": "~ beh + cont + (1|subject)", "n_permutations": 70}
    one, two = (meld(data, table, n_jobs=n_jobs, **options) for n_jobs in (1, 2))
    monkeypatch.setattr("mne_lme.inference.shuffles.meld._BATCH_VALUES", 1)
    single = meld(data, table, **options)
    for term in one:
        assert_array_equal(two[term].H0, one[term].H0)
        assert_allclose(single[term].H0, one[term].H0, rtol=1e-6)
        assert_array_equal(two[term].p_values, one[term].p_values)
        assert_array_equal(single[term].p_values, one[term].p_values)
    assert not np.allclose(meld(data, table, rng=4, **options)["beh"].H0, one["beh"].H0)
    assert_array_equal(data, given)


def test_real_epochs_and_their_plot(data_dir):
    epochs = mne.read_epochs(data_dir / "uci_visual_memory" / "visual_memory-epo.fif")
    epochs = epochs["condition != 'first'"]
    found = meld(epochs, None, "~ condition + (1|subject)", tmin=0.2, tmax=0.3, n_permutations=99)
    found = found["condition"]
    assert found.mask.any() and found.meld.stable[found.mask].all()
    assert found.plot_image(show=False).axes
