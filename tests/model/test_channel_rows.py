import numpy as np
import pandas as pd
import pytest

from mne_lme.model.channel_rows import note_channels
from mne_lme.model.design.design import build_design
from mne_lme.roi import average_trials
from tests.notes import notes_of

FORMULA = "y ~ cond + (1|subject)"


def channels(shared, sites=("left", "middle", "right")):
    """Ten subjects with 24 trials, each at some sites that share a part of their noise."""
    rng = np.random.default_rng(0)
    trials = pd.DataFrame(
        {
            "subject": np.repeat(range(10), 24),
            "nr": np.tile(range(24), 10),
            "cond": rng.choice(["a", "b"], 240),
            "y": shared * rng.normal(size=240),
        }
    )
    table = trials.merge(pd.DataFrame({"where": sites}), how="cross")
    return table.assign(y=table["y"] + rng.normal(size=len(table)))


def notes(table, formula=FORMULA):
    design = build_design(formula, table, with_response=True)
    return notes_of(note_channels, design)


@pytest.mark.parametrize(
    "table",
    [
        channels(0),
        channels(0).sample(frac=1, random_state=0),
        channels(0, ["Fz", "Cz"]).drop(columns="nr"),
        channels(1).drop(columns="nr"),
        channels(1).drop(columns="nr").sort_values("where", kind="stable"),
        channels(1, [1, 2, 3]),
    ],
    ids=["numbered", "shuffled", "electrodes", "correlated", "melted", "indices"],
)
def test_channels_are_noticed_whatever_their_column_is_called(table):
    with pytest.warns(RuntimeWarning, match=r"channels .*\(in 'where'\).*separate trials"):
        assert len(notes(table)) == 1


def test_a_random_intercept_for_the_trial_settles_it():
    assert notes(channels(1), FORMULA + " + (1|subject:nr)") == ()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("formula", [FORMULA, FORMULA + " + (1|item)", "y ~ cond*b + (1|subject)"])
def test_a_crossed_design_is_not_taken_for_channels(seed, formula):
    rng = np.random.default_rng(seed)
    axes = {"subject": range(12), "cond": ["x", "y"], "b": ["p", "q"], "item": list("abcdefghij")}
    table = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    table["repeat"] = table.groupby(["subject", "cond"]).cumcount()
    table["y"] = rng.normal(size=len(table))
    for keys in (["subject"], ["item"], ["subject", "cond"], ["subject", "b"]):
        table["y"] += 2 * rng.normal(size=50)[table.groupby(keys).ngroup()]
    assert notes(table, formula) == ()
    assert notes(table.drop(columns="repeat"), formula) == ()


def test_the_rows_of_a_trial_count_once():
    table = channels(1).assign(epoch=lambda t: 24 * t["subject"] + t["nr"])
    table = table.merge(pd.DataFrame({"period": ["N1", "P2"]}), how="cross")
    assert average_trials(table, "cond", response="y")["n_trials"].sum() == 240
