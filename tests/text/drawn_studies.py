"""Studies drawn at random, and a reader that ticks off each number of a text."""

import re
import warnings
from dataclasses import dataclass

import mne
import numpy as np
import pandas as pd

from mne_lme import Contrast, mass_test
from tests.results import handmade

CHANNELS = ["Fz", "Cz", "Pz", "Oz"]
ODD_LEVELS = ["slope of hill", "a - b", "n/a?", "x) x (y", "left: up", "root mean square", "A|B"]
EFFECTS = ["difference", "simple", "slope", "omnibus", "pair"]
NUMBER = r"(-?\d[\d,]*(?:\.\d+)?(?:e-?\d+)?)"


@dataclass
class Study:
    effect: str
    levels: list
    table: pd.DataFrame  # a row for each trial or average
    rests_on: pd.Series  # marks its rows in the compared conditions
    inst: dict
    result: object
    lacks_cz: int | None  # a subject


def draw(seed):
    rng, effect = np.random.default_rng(seed), EFFECTS[seed % len(EFFECTS)]
    levels = sorted(
        rng.permutation(ODD_LEVELS)[: 3 if effect in ("omnibus", "pair") else 2].tolist()
    )
    averaged, n_subjects = effect != "slope" and rng.random() < 0.4, int(rng.integers(16, 21))
    lacks_cz = int(rng.integers(7)) if rng.random() < 0.4 else None
    size, info = (0, -3, 3, 5)[seed // len(EFFECTS) % 4], handmade.eeg_info(CHANNELS)
    inst, tables = {}, []
    for subject in range(n_subjects):
        codes = np.r_[
            np.arange(6) % len(levels), rng.integers(len(levels), size=rng.integers(4, 30))
        ]
        table = pd.DataFrame(
            {"event": np.array(levels)[codes], "dose": rng.uniform(0, 2, codes.size)}
        )
        data = rng.normal(0, 2, (codes.size, 4, 8)) + rng.normal(0, 2)
        wave = table["dose"].to_numpy() if effect == "slope" else codes == 1
        data[:, 1:3, 3:6] += (wave * rng.normal(size, 0.7))[:, None, None]
        epochs = mne.EpochsArray(1e-6 * data, info, metadata=table)
        epochs.info["bads"] = ["Cz"] * (subject == lacks_cz)
        inst[subject] = epochs
        if averaged:
            inst[subject] = [
                epochs[codes == code].average(picks="all") for code in range(len(levels))
            ]
            table = pd.DataFrame({"event": levels, "n_trials": np.bincount(codes)})
        tables.append(table.assign(subject=subject, group="few" if subject < 7 else "many"))
    table = pd.concat(tables, ignore_index=True)
    pair = {levels[1]: 1, levels[0]: -1}
    fixed, terms, rests_on = {
        "difference": ("event", "event", table.subject >= 0),
        "simple": (
            "event * group",
            Contrast("event", pair, at={"group": "few"}),
            table.subject < 7,
        ),
        "slope": ("dose", "dose", table.subject >= 0),
        "omnibus": ("event", "event", table.subject >= 0),
        "pair": ("event", Contrast("event", pair), table.event.isin(pair)),
    }[effect]
    options = {"correction": rng.choice(["tfce", "cluster", "max", "fdr", "depth"]).item()}
    if options["correction"] != "depth" and rng.random() < 0.3:
        options["windows"] = {"early": (0, 0.02), "late": (0.03, 0.05)}
    random = "(1|subject)" if averaged else f"({fixed.split()[0]}|subject)"
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        (result,) = mass_test(
            inst,
            f"~ {fixed} + {random}",
            metadata=table,
            terms=terms,
            weights="n_trials" if averaged else None,
            bads="missing",
            n_permutations=299,
            rng=seed,
            **options,
        ).values()
    return Study(effect, levels, table, rests_on, inst, result, lacks_cz)


class Reader:
    """A text from which each phrase is struck out once its numbers have been checked."""

    def __init__(self, text):
        self.whole = self.left = text

    def numbers(self, phrase):
        """Strike out the first such phrase, in which # is a number and … any words."""
        pattern = re.escape(phrase).replace(r"\#", NUMBER).replace("…", r"\D*?")
        found = re.search(pattern, self.left)
        assert found, f"{phrase!r} is not in: {self.left}\n\nof: {self.whole}"
        self.left = self.left[: found.start()] + self.left[found.end() :]
        return [one.replace(",", "") for one in found.groups()]

    def check(self, phrase, *expected):
        """The numbers must be the expected ones, to the digits that are printed."""
        for text, value in zip(self.numbers(phrase), expected, strict=True):
            digits, _, power = text.partition("e")
            step = 10.0 ** (int(power or 0) - len(digits.partition(".")[2]))
            assert abs(float(text) - value) <= 0.501 * step, (phrase, text, value, self.whole)

    def check_p(self, before, p):
        self.check(f"{before}p < 0.001") if p < 0.001 else self.check(f"{before}p = #", p)

    def assert_all_read(self):
        rest = re.sub(r"[A-Z][a-z]+, \d{4}|E = 0.667, H = 2|threshold z = 1.96", "", self.left)
        assert not re.search(r"\d", rest), f"Unchecked numbers in: {rest}"
