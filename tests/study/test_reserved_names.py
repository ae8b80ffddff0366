"""A region, window or channel may be named like one of MNE's picks."""

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_lme import fit_mass, mass_test, read_result, roi, trial_table

NAMES = ["all", "data", "eeg", "meg", "mag", "eog"]
CHANNELS = ["Fz", "Cz", "Pz", "C3", "C4", "Oz", "F3", "F4", "P3", "P4", "O1", "O2", "T7", "T8"]
FORMULA = "~ event + (1|subject)"


def study(first="Fz"):
    rng, found = np.random.default_rng(0), {}
    for subject in range(8):
        codes = np.tile([1, 2], 6)
        data = rng.normal(size=(12, len(CHANNELS), 8)) + rng.normal() + codes[:, None, None]
        info = mne.create_info(CHANNELS, 50.0, "eeg").set_montage("biosemi64")
        events = np.c_[np.arange(12), 0 * codes, codes]
        epochs = mne.EpochsArray(1e-6 * data, info, events, 0, {"a": 1, "b": 2})
        found[f"s{subject}"] = epochs.rename_channels({"Fz": first})
    return found


def drawn(figures):
    """Collect the numbers in a figure's curves and images."""
    axes = [ax for figure in np.ravel(figures) for ax in figure.axes]
    found = [np.ravel(line.get_ydata()) for ax in axes for line in ax.lines]
    found += [np.ma.filled(image.get_array(), 0).ravel() for ax in axes for image in ax.images]
    plt.close("all")
    return np.concatenate([[], *found]).astype(float)


def outcomes(inst, folder, **where):
    mass_test(inst, FORMULA, n_permutations=128, rng=0, **where)["event"].save(
        folder / "map.h5", overwrite=True
    )
    result, fit = read_result(folder / "map.h5"), fit_mass(inst, FORMULA, **where)
    grand, means = roi.grand_average(inst, "event", **where), fit.emmeans("event")
    whole = {"picks": None, "tmin": None, "tmax": None} | where
    result.describe()
    found = {
        "p": result.p_values,
        "table": result.to_data_frame().select_dtypes(float),
        "evoked": result.to_evoked().data,
        "fit": fit.to_data_frame().select_dtypes(float),
        "means": means.to_mne()["a"].data,
        "trials": trial_table(inst, **whole)["amplitude"],
        "averages": roi.average_table(inst, "event", **whole, combine=True)["amplitude"],
        "grand": grand.to_evokeds()["a"].data,
    }
    plots = [result.plot, result.plot_image, result.plot_erp, means.plot, grand.plot]
    plots += [] if "regions" in where else [result.plot_topomap, result.plot_joint]
    return found | {plot.__qualname__: drawn(plot(show=False)) for plot in plots}


CASES = {
    "region": lambda name: (study(), {"regions": {name: "eeg", "back": ["Pz", "Oz"]}}),
    "window": lambda name: (study(), {"windows": {name: (0.0, 0.06), "late": (0.08, 0.14)}}),
    "channel": lambda name: (study(name), {}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_name_changes_nothing(case, tmp_path):
    def under(name):
        inst, where = CASES[case](name)
        return outcomes(inst, tmp_path, **where)

    expected = under("plain")
    # MNE's own plots of Evokeds refuse a channel named "all".
    for name in {"region": NAMES, "window": NAMES[:3], "channel": NAMES[1:4]}[case]:
        for key, values in under(name).items():
            assert_allclose(values, expected[key], err_msg=f"{name}: {key}")


def test_epochs_with_a_channel_named_all():
    found, expected = (fit_mass(study(name), FORMULA).to_data_frame() for name in ("all", "Fz"))
    assert_allclose(found.select_dtypes(float), expected.select_dtypes(float))
    found, expected = (
        mass_test(study(name), FORMULA, n_permutations=128, rng=0)["event"]
        for name in ("all", "Fz")
    )
    for plot in ("plot_topomap", "plot_erp", "plot_image", "plot", "plot_joint"):
        assert_allclose(*(drawn(getattr(one, plot)(show=False)) for one in (found, expected)))


@pytest.mark.parametrize("name", NAMES)
def test_waveforms_of_a_region_can_be_read_again(name):
    grand = roi.grand_average(study(), "event", regions={name: "eeg"})
    evokeds = {"s1": list(grand.to_evokeds().values())}
    long = grand.to_data_frame().drop(columns=["se", "n_subjects"])
    for given in (evokeds, long):
        table = trial_table(given, picks=None, tmin=None, tmax=None)
        assert set(table["channel"]) == {name}
        assert_allclose(table["amplitude"], 1e6 * grand.subject_means.mean(axis=(1, 2, 3)))
