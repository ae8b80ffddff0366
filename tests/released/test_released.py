"""The two promises: programs written for a release give its numbers, and its files open whole."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_lme import read_result
from tests.released import programs

RELEASE = Path(__file__).with_name("1b1f16a")
NAMES = json.loads((RELEASE / "names.json").read_text())
FILES = sorted(path.name for path in RELEASE.glob("*.h5"))


def assert_as_released(name, found, tolerance):
    with np.load(RELEASE / "numbers.npz") as stored:
        keys = [key for key in stored if key.startswith(f"{name}: ")]
        assert keys
        for key in keys:
            expected, value = stored[key], found[key.removeprefix(f"{name}: ")]
            if expected.dtype.kind == "f":
                size = np.abs(np.nan_to_num(expected)).max(initial=0)
                assert_allclose(value, expected, tolerance, tolerance * size / 100, err_msg=key)
            else:
                assert_array_equal(value, expected, err_msg=key)


def breaks(released, current):
    """List the ways in which a call to the released signature could fail or change."""
    now = {name: (kind, default) for name, kind, default in current}
    found = [name for name, kind, _ in released if now.get(name, [None])[0] != kind]
    found += [n for n, _, default in released if default and n in now and now[n][1] != default]
    by_place = [one[0] for one in released if one[1] == "POSITIONAL_OR_KEYWORD"]
    if list(now)[: len(by_place)] != by_place:
        found.append("order")
    added = now.keys() - {one[0] for one in released}
    return found + [name for name in added if now[name][1] is None and "VAR" not in now[name][0]]


def test_released_names_keep_their_arguments():
    current = programs.public_names()
    assert sorted(NAMES.keys() - current.keys()) == []
    found = {name: breaks(given, current[name]) for name, given in NAMES.items() if given}
    assert {name: faults for name, faults in found.items() if faults} == {}


def test_a_changed_signature_is_noticed():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert breaks([a, b], [a, b, ["c", "KEYWORD_ONLY", "0"]]) == []
    assert breaks([a, b], [b, a]) == ["order"]
    assert breaks([a, b], [a, [*b[:2], "2"]]) == ["b"]
    assert breaks([a], [a, ["c", "KEYWORD_ONLY", None]]) == ["c"]


@pytest.mark.parametrize("name", programs.ANALYSES)
def test_analyses_give_the_released_numbers(name):
    # The solver stops within 1e-7 of the best criterion, which leaves estimates this much room.
    assert_as_released(name, programs.ANALYSES[name](), 1e-4)


@pytest.mark.parametrize("name", FILES)
def test_released_files_open_whole(name):
    assert_as_released(name, programs.contents(read_result(RELEASE / name)), 1e-9)
